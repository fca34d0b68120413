"""Integrate a compartment model until its epidemic is over for good.

Few infected is no proof of that, and neither is R0 < 1. After the last intervention the solution
is compared with itself across windows of whole periods. If every spreader has shrunk by a factor
ρ < 1 or more over a window, and nothing will favour infection more than it did then, the
linearised model is monotone and each later window holds at most ρ times the infections of the one
before (Collatz–Wielandt). That bounds all that is still to come.

Where births, waning or reinfection could keep it going, the same windows show whether they do.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...models.clocks import Clock, Staircase
from ...models.table import Table
from ...numerics.sharpness import probed
from ...numerics.sparse import Sparse
from ...numerics.types import Flag, Index, Truth, Vector
from ...status import Status
from ..schedule import Regime
from ..stopping import QUIET, TAIL, window_end
from .endless import outlook
from .equations import NOBODY, Rates
from .integration import Integration, Point

# An epidemic that has come back this often is taken to be endemic.
_MOST_RETURNS = 4
_MOST_SLOPES = 2**24


class _Course(NamedTuple):
    """Whether the infected fell in the last window, how often they have risen again, and for how
    many windows they have stayed level."""

    falling: Flag
    returns: Index
    steady: Index


class Ending:
    """The stopping rule for one integration, whose single counter is added to `initial`."""

    def __init__(self, integration: Integration, initial: Array) -> None:
        self.integration, self.initial = integration, lax.stop_gradient(initial)
        self.equations, self.variables = integration.equations, integration.equations.variables
        schedule, variables = integration.schedule, self.variables
        self.final = schedule.final
        # The final rates with every seasonal factor at 1, so that a closed season hides nothing.
        clocks = {
            name: f for name, f in self.final.forcings.items() if isinstance(f, Clock | Table)
        }
        seasons = self.equations.model.spec.unit_forcings(
            self.final.forcings.keys() - clocks.keys()
        )
        self.in_season = Regime({**self.final.parameters, **seasons}, clocks, {}, None)
        steps = [clock.period / 4 for clock in clocks.values() if isinstance(clock, Staircase)]
        self.has_tables = any(isinstance(each, Table) for each in clocks.values())
        self.moment = jnp.array([integration.moment, *steps]).max()
        self.switches = jnp.asarray(variables.switches(self.final.parameters))
        self.running = self.switches != 0
        self.counted = variables.counted
        self.at_most = outlook(variables, np.ones(len(variables.flows), bool))
        self.could_last = bool((self.at_most.endless & self.counted).any())
        limited = not (self.at_most.renewed & self.counted).any()
        self.outlook = self.at_most if limited else outlook(variables, self.running)
        timed = variables.reads_time or self.final.forcings
        self.period = self.equations.model.period if timed else None

    def finish(self, point: Point) -> Point:
        """The point at which the count is complete, or the point of failure."""
        integration, schedule = self.integration, self.integration.schedule

        def next_window(carry: tuple[Point, _Course, Array]) -> tuple[Point, _Course, Array]:
            before, course, _ = carry
            times = before.t, schedule.start, schedule.last_event
            after = integration.advance(before, window_end(*times, self.period, self.moment))
            ends = lax.stop_gradient([point._replace(tape=None) for point in (before, after)])
            over = self._is_over(*ends)
            if self.could_last:
                course, lasts = self._lasts(course, *ends)
                after = after.failing(~over & lasts, Status.NO_FINAL_SIZE)
            after = after.failing(~over & (after.t > 1e100), Status.INTEGRATION_FAILED)
            return after, course, ~over & after.progress.ok

        course = _Course(jnp.zeros((), bool), jnp.zeros((), int), jnp.zeros((), int))
        return lax.while_loop(lambda c: c[-1], next_window, (point, course, point.progress.ok))[0]

    def _is_final(self, point: Point) -> Flag:
        """Whether the last lasting change has come."""
        return point.position.passed.all() & (point.t >= self.integration.schedule.last_event)

    def _lasts(self, course: _Course, before: Point, after: Point) -> tuple[_Course, Flag]:
        """Whether infection keeps coming back, has settled at a level, or outgrows the people."""
        level, equations = self.variables.level, self.equations
        first, last = (p.z[level] + jnp.log(equations.shares(p.z).sum()) for p in (before, after))
        final, change = self._is_final(before), last - first
        course = _Course(
            final & (change < 0),
            course.returns + (course.falling & (change > 0)),
            jnp.where(final & (jnp.abs(change) < 1e-5), course.steady + 1, 0),
        )
        outgrown = final & (
            after.z[-1] > 1e3 * equations.model.initial_state().sum() + 1e6 * equations.few
        )
        lasts = (course.returns >= _MOST_RETURNS) | (course.steady >= 3) | outgrown
        return course, lasts & jnp.any(self.outlook.endless & self.counted)

    def _is_over(self, before: Point, after: Point) -> Array:
        variables, equations = self.variables, self.equations
        total = self.initial + after.z[-1]
        left = jnp.abs(jnp.where(variables.upstream, equations.compartments(after.z), 0.0)).sum()
        exhausted = ~jnp.any(self.outlook.renewed & self.counted) & (left <= TAIL * total)
        stopped = ~jnp.any(self.running & self.counted)

        levels = before.z[variables.level], after.z[variables.level]
        first, last = (jnp.abs(equations.shares(point.z)) for point in (before, after))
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
        if variables.imports.any():  # However slow, importation that goes on reaches everyone.
            regime = lax.stop_gradient(self.in_season)
            was, now = (jnp.abs(equations.arrivals(regime, p.t, p.z)) for p in (before, after))
            dying &= jnp.all(now <= was / 2)
        if variables.reads_time:
            dying &= self._time_settled(before, after, rho, people)
        over = self._is_final(before) & (dying | stopped)
        return over | (self._is_final(after) & exhausted) | (levels[1] == NOBODY)

    def _people_settled(self, before: Point, after: Point, people: Array) -> Truth:
        """Whether flows that need no infection have come to rest, or can only hinder it."""
        variables, count = self.variables, len(self.variables.plain)
        moves = variables.to_plain
        own = ~variables.driven & np.isin(np.arange(moves.shape[1]), moves.columns)
        if not own.any():
            return True
        first, last = before.z[:count], after.z[:count]
        noise = 100 * self.integration.stepping.tolerance
        noise = min(noise, 1e-9) if self.could_last else noise
        settled = jnp.all(jnp.abs(last - first) <= noise * (jnp.abs(last) + people))
        if (
            variables.reads_time
            or self.has_tables
            or moves.shape[1] * len(variables.spreaders) > _MOST_SLOPES
        ):
            return settled

        def spreading(plain: Array) -> Array:
            z = jnp.append(plain, after.z[count:])
            return self.equations.spreading(self._rates(after.t, z), z)

        slopes = jax.jacfwd(spreading)(last).T
        sizes = Sparse.of(moves.T.shape, moves.columns, moves.rows)
        helps = (moves.T @ slopes > 1e-12 * (sizes @ jnp.abs(slopes))).any(axis=1)
        net = np.array([flow.net for flow in variables.flows])[variables.flow_of]
        running = Sparse.picking(variables.flow_of, len(variables.flows)) @ (1.0 * self.running) > 0
        return settled | ~jnp.any(own & running & (helps | net))

    def _time_settled(self, before: Point, after: Point, rho: Array, people: Array) -> Array:
        """Whether rates written in t hold no surprise, up to a million times the time elapsed."""
        variables, z, length = self.variables, after.z, after.t - before.t

        def slopes(t: Array) -> Array:
            rates = self._rates(t, z)
            plain = self.equations.change(rates, z)[: len(variables.plain)]
            return jnp.hstack([self.equations.spreading(rates, z), plain, -plain])

        start = self.integration.schedule.start
        ahead = start + (after.t - start) * np.geomspace(1, 1e6, 2**14)
        future = jax.vmap(slopes)(ahead)
        decline = -jnp.log(jnp.maximum(rho, 1e-300)) / length * self.equations.shares(z)
        drift = TAIL * (jnp.abs(z[: len(variables.plain)]) + people) / length
        leeway = jnp.hstack([decline / 2, drift, drift])
        past = jax.vmap(slopes)(before.t + length * np.linspace(0, 1, 2**10))
        spread = past.max(axis=0) - past.min(axis=0)
        no_higher = future.max(axis=0) <= past.max(axis=0) + leeway + 1e-3 * spread
        means = future.reshape(16, -1, future.shape[1]).mean(axis=1).max(axis=0)
        in_people = np.arange(len(leeway)) >= len(variables.spreaders)
        no_longer = (means <= past.mean(axis=0) + leeway) | in_people
        settled = no_higher & no_longer
        if self.period is not None:
            same_season = jax.vmap(slopes)(before.t + jnp.mod(ahead - before.t, self.period))
            settled |= jnp.all(future <= same_season + leeway + 1e-6 * spread, axis=0)
        sharp = partial(self.equations.sharpness, lax.stop_gradient(self.in_season))
        if (coming := probed(sharp, ahead)) is None:
            return settled.all()
        # A short feature lies ahead, unless the window has met its like.
        met = jax.vmap(sharp, out_axes=-1)(before.t + length * np.linspace(0, 1, 2**10))
        familiar = met.leaps() | (met.least() < coming.least() + 1)
        return settled.all() & jnp.all(familiar | ~coming.leaps())

    def _rates(self, t: Array, z: Array) -> Rates:
        return self.equations.rates(lax.stop_gradient(self.in_season), t, z)

    def triggers(self, point: Point) -> tuple[Vector, Flag]:
        """Amounts that are 0, and whose least change starts an outbreak; and whether there are any.

        They seed a model without infection, let infection into a compartment where it does not die
        out, or turn on lasting importation, births or waning. The count has no derivative in them.
        """
        variables, equations = self.variables, self.equations
        level, shares = point.z[variables.level], equations.shares(point.z)
        unreached = lax.stop_gradient(jnp.exp(level)) * shares
        amounts = [jnp.where(level == NOBODY, equations.seeds, unreached)]
        live = [(level == NOBODY) | (shares == 0)]
        if variables.imports.any() and not variables.reads_time:
            amounts.append(
                equations.arrivals(self.in_season, *lax.stop_gradient((point.t, point.z)))
            )
            live.append(amounts[-1] == 0)
        if self.could_last:
            supplies = self.at_most.renewed & np.array(
                [f.target is not None for f in variables.flows]
            )
            amounts.append(self.switches)
            live.append(supplies & ~self.running & ~self.counted)
        return jnp.where(jnp.hstack(live), jnp.hstack(amounts), 0.0), jnp.hstack(live).any()
