"""Integrate a compartment model until its epidemic is over for good.

Few infected is no proof of that, and neither is R0 < 1. After the last intervention the solution
is compared with itself across windows of whole periods. If every spreader has shrunk by a factor
ρ < 1 or more over a window, and nothing will favour infection more than it did then, the
linearised model is monotone and each later window holds at most ρ times the infections of the one
before (Collatz–Wielandt). That bounds all that is still to come.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...status import Status
from ..schedule import Piece
from .endless import outlook
from .equations import NOBODY
from .integration import Integration, Point, fail

# What may be left out, relative to the count. Its derivatives are up to a thousand times larger.
TAIL = 1e-10
# A window with fewer infections than this, relative to the count, leaves the rates as they were.
QUIET = 1e-4


def window_end(t: Array, start: Any, last_event: Array, period: Any, moment: Array) -> Array:
    """The end of the window that begins at t. Windows grow, so a long tail needs few of them."""
    elapsed = t - start
    if period is None:
        length = jnp.maximum(0.5 * elapsed, 8 * moment)
    else:
        length = period * jnp.maximum(jnp.floor(0.25 * elapsed / period), 1.0)
    return lax.stop_gradient(jnp.where(t < last_event, last_event, t + length))


class Ending:
    """The stopping rule for one integration, whose single counter is added to `initial`."""

    def __init__(self, integration: Integration, initial: Array) -> None:
        self.integration, self.initial = integration, lax.stop_gradient(initial)
        self.equations, self.layout = integration.equations, integration.layout
        schedule, layout = integration.schedule, self.layout
        position = integration.first.position
        self.final = schedule.piece(position._replace(passed=jnp.ones_like(position.passed)))
        # The final rates with every forcing at 1, so that a closed season hides nothing.
        seasons = dict.fromkeys(self.final.forcings, np.float64(1.0))
        self.in_season = Piece({**self.final.parameters, **seasons}, {}, {}, None)
        self.switches = jnp.array(layout.switches(self.final.parameters))
        self.running = self.switches != 0
        self.counted = np.array([flow.label in layout.counters[0] for flow in layout.flows])
        self.at_most = outlook(layout, np.ones(len(layout.flows), bool))
        limited = not (self.at_most.renewed & self.counted).any()
        self.outlook = self.at_most if limited else outlook(layout, self.running)
        timed = layout.reads_time or self.final.forcings
        self.period = self.equations.model.period if timed else None

    def finish(self, point: Point) -> Point:
        """The point at which the count is complete, or the point of failure."""
        integration, schedule = self.integration, self.integration.schedule
        point = fail(point, jnp.any(self.outlook.endless & self.counted), Status.NO_FINAL_SIZE)

        def next_window(carry: tuple[Point, Array]) -> tuple[Point, Array]:
            before, _ = carry
            times = before.t, schedule.start, schedule.last_event
            after = integration.advance(before, window_end(*times, self.period, integration.moment))
            over = self._is_over(*lax.stop_gradient((before, after)))
            after = fail(after, ~over & (after.t > 1e100), Status.INTEGRATION_FAILED)
            return after, ~over & (after.status == Status.OK)

        return lax.while_loop(lambda c: c[1], next_window, (point, point.status == Status.OK))[0]

    def _is_over(self, before: Point, after: Point) -> Array:
        layout, equations = self.layout, self.equations
        total = self.initial + after.z[-1]
        held = equations.compartments(after.z)
        left = sum(jnp.abs(held[name]) for name in sorted(layout.upstream))
        exhausted = ~jnp.any(self.outlook.renewed & self.counted) & (left <= TAIL * total)
        stopped = ~jnp.any(self.running & self.counted)

        levels = before.z[layout.level], after.z[layout.level]
        first, last = (jnp.abs(jnp.array(equations.shares(point.z))) for point in (before, after))
        shrinking = jnp.max(jnp.where(last == 0, 0.0, last / first), initial=0.0)
        rho = shrinking * jnp.exp(levels[1] - levels[0])
        recent, people = after.z[-1] - before.z[-1], total + equations.few
        dying = (
            (rho < 1)
            & (recent * rho <= TAIL * total * (1 - rho))
            & (recent <= QUIET * total)
            & (jnp.exp(levels[0]) * first.sum() <= QUIET * people)
            & (jnp.exp(levels[1]) * last.sum() <= TAIL * people)
        )
        dying &= self._people_settled(before, after, people)
        if any(layout.imports):  # However slow, importation that goes on reaches everyone.
            piece = lax.stop_gradient(self.in_season)
            was, now = (jnp.abs(equations.arrivals(piece, p.t, p.z)) for p in (before, after))
            dying &= jnp.all(now <= was / 2)
        if layout.reads_time:
            dying &= self._time_settled(before, after, rho, people)
        over = before.position.passed.all() & (dying | stopped)
        return over | (after.position.passed.all() & exhausted) | (levels[1] == NOBODY)

    def _people_settled(self, before: Point, after: Point, people: Array) -> Any:
        """Whether flows that need no infection have come to rest, or can only hinder it."""
        layout, count = self.layout, len(self.layout.plain)
        moves = layout.changes(layout.plain)
        own = ~np.array(layout.driven) & moves.any(axis=0)
        if not own.any():
            return True
        first, last = before.z[:count], after.z[:count]
        noise = 100 * self.integration.stepper.tolerance
        settled = jnp.all(jnp.abs(last - first) <= noise * (jnp.abs(last) + people))
        if layout.reads_time:
            return settled

        def spreading(plain: Array) -> Array:
            z = after.z.at[:count].set(plain)
            return jnp.array(self.equations.spreading(self._rates(after.t, z), z))

        slopes = jax.jacfwd(spreading)(last)
        helps = slopes @ moves > 1e-12 * (jnp.abs(slopes) @ np.abs(moves))
        either_way = np.array([layout.is_net(flow) for flow in layout.flows])
        return settled | ~jnp.any(own & self.running & (helps.any(axis=0) | either_way))

    def _time_settled(self, before: Point, after: Point, rho: Array, people: Array) -> Array:
        """Whether rates written in t hold no surprise, up to a million times the time elapsed."""
        layout, z, length = self.layout, after.z, after.t - before.t

        def slopes(t: Array) -> Array:
            rates = self._rates(t, z)
            plain = jnp.array(self.equations.change(rates, z)[: len(layout.plain)])
            return jnp.hstack([jnp.array(self.equations.spreading(rates, z)), plain, -plain])

        start = self.integration.schedule.start
        ahead = start + (after.t - start) * np.geomspace(1, 1e6, 2**14)
        future = jax.vmap(slopes)(ahead)
        decline = -jnp.log(jnp.maximum(rho, 1e-300)) / length * jnp.array(self.equations.shares(z))
        drift = TAIL * (jnp.abs(z[: len(layout.plain)]) + people) / length
        leeway = jnp.hstack([decline / 2, drift, drift])
        past = jax.vmap(slopes)(before.t + length * np.linspace(0, 1, 2**10))
        spread = past.max(axis=0) - past.min(axis=0)
        no_higher = future.max(axis=0) <= past.max(axis=0) + leeway + 1e-3 * spread
        means = future.reshape(16, -1, future.shape[1]).mean(axis=1).max(axis=0)
        in_people = np.arange(len(leeway)) >= len(layout.spreaders)
        no_longer = (means <= past.mean(axis=0) + leeway) | in_people
        settled = no_higher & no_longer
        if self.period is not None:
            same_season = jax.vmap(slopes)(before.t + jnp.mod(ahead - before.t, self.period))
            settled |= jnp.all(future <= same_season + leeway + 1e-6 * spread, axis=0)
        return settled.all()

    def _rates(self, t: Array, z: Array) -> list[Any]:
        return self.equations.rates(lax.stop_gradient(self.in_season), t, z)

    def guarded(self, count: Array, point: Point) -> Array:
        """The count, with a NaN derivative in any parameter whose least change starts an outbreak.

        That is one which seeds a model without infection, lets infection into a compartment where
        it does not die out, or turns on lasting importation, births or waning.
        """
        layout, equations = self.layout, self.equations
        level = point.z[layout.level]
        seeds = jnp.array([equations.initial[name] for name in layout.spreaders])
        shares = jnp.array(equations.shares(point.z))
        unreached = jnp.where(shares == 0, lax.stop_gradient(jnp.exp(level)) * shares, 0.0)
        triggers = [jnp.where(level == NOBODY, seeds, unreached)]
        if any(layout.imports) and not layout.reads_time:
            arrivals = equations.arrivals(self.in_season, *lax.stop_gradient((point.t, point.z)))
            triggers.append(jnp.where(arrivals == 0, arrivals, 0.0))
        if (self.at_most.endless & self.counted).any():
            supplies = self.at_most.renewed & np.array([f.target is not None for f in layout.flows])
            triggers.append(jnp.where(supplies & ~self.running & ~self.counted, self.switches, 0.0))
        return unless_moved(count, jnp.concatenate(triggers))


@jax.custom_jvp
def unless_moved(value: Array, triggers: Array) -> Array:
    """`value`, whose forward derivative is NaN in any direction that moves one of `triggers`."""
    return value


@unless_moved.defjvp
def _unless_moved_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    negligible = jnp.all(jnp.abs(tangents[1]) <= 1e-7 * jnp.abs(tangents[0]))
    return primals[0], jnp.where(negligible, tangents[0], jnp.nan)
