"""Carry a compartment model forward in time, one smooth piece after another.

Step sizes are constants as far as derivatives go. The last step of a piece is whatever remains of
it, which is how a result comes to depend on the times of jumps.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...numerics.polynomials import gauss_legendre
from ...numerics.steppers import Stepper, resized
from ...status import Status
from ..schedule import Piece, Position
from .equations import Equations

# A share never falls below this. If it later grows back from here unaided, the solve fails.
_LEAST_SHARE = 1e-220
# A share that has just left 0 grows as a power of time that no method follows in relative terms.
# Its error is judged against this much more than itself, and then ten times less at each step.
_SLACK = 1e-10
_STEPS_A_WAVE = 6
_SCOUTS = (np.arange(16)[:, None] + gauss_legendre(8)[0]).ravel() / 16
_SCOUT_WEIGHTS = np.tile(gauss_legendre(8)[1], 16) / 16


class Errors(NamedTuple):
    """Summed local errors: relative in the uninfected and the infected, absolute in the count."""

    uninfected: Array
    infected: Array
    counted: Array


class Point(NamedTuple):
    """Where an integration stands. `culprit` is the row or the flow that a failure is due to."""

    t: Array
    z: Array
    position: Position
    last_jump: Array
    h: Array
    growth: Array
    slack: Array
    sunk: Array
    errors: Errors
    steps_left: Array
    status: Array
    culprit: Array


class Integration:
    """One model under one stepper. It may take `more_steps` beyond the stepper's limit."""

    def __init__(self, equations: Equations, stepper: Stepper, more_steps: int = 0) -> None:
        self.equations, self.stepper = equations, stepper
        self.layout, self.schedule = equations.layout, equations.schedule
        self._shares = slice(len(self.layout.plain), self.layout.level)
        start, position, zero = self.schedule.start, self.schedule.first(), jnp.zeros(())
        piece = self.schedule.piece(position)
        leaving, joining = self._turnover(piece, start, lax.stop_gradient(equations.first))
        fastest = jnp.max(jnp.abs(jnp.stack([leaving, joining])), initial=0.0)
        # The shortest time in which something happens at the start.
        self.moment = lax.stop_gradient(1 / jnp.where(fastest > 0, fastest, 1.0))
        self.first = Point(
            t=start,
            z=equations.first,
            position=position,
            last_jump=lax.stop_gradient(start),
            h=self.moment,
            growth=zero,
            slack=jnp.zeros(len(self.layout.shares)),
            sunk=jnp.zeros(len(self.layout.shares), bool),
            errors=Errors(zero, zero, zero),
            steps_left=jnp.asarray(stepper.max_steps + more_steps),
            status=jnp.asarray(Status.OK.value),
            culprit=jnp.asarray(0),
        )

    def advance(self, point: Point, end: Array) -> Point:
        """The point at time `end`, past any jump at that very time, or the point of failure."""
        schedule = self.schedule
        if not len(schedule.events) and not point.position.jumps:
            return self._across(point, schedule.piece(point.position), end)

        def next_piece(carry: tuple[Point, Array]) -> tuple[Point, Array]:
            point, _ = carry
            piece = schedule.piece(point.position)
            stop, which = schedule.upcoming(point.position, piece, end)
            point = self._across(point, piece, stop)
            position = schedule.cross(point.position, which, stop)
            last_jump = jnp.where(which < 0, point.last_jump, lax.stop_gradient(stop))
            point = point._replace(position=position, last_jump=last_jump)
            return point, (which >= 0) & (point.status == Status.OK)

        return lax.while_loop(lambda carry: carry[1], next_piece, (point, jnp.asarray(True)))[0]

    def inspected(self, point: Point) -> Point:
        """The last point of an integration, whose rates no later step will look at."""
        piece = self.schedule.piece(point.position)
        return self._check_rates(point, *lax.stop_gradient((piece, point.t, point.z, 0.0)))

    def _across(self, point: Point, piece: Piece, stop: Array) -> Point:
        """Integrate to the end of a smooth piece. Time within it is counted from its beginning."""
        begin, length = point.t, stop - point.t
        still = lax.stop_gradient(piece)
        field = partial(self.equations.field, piece)

        def try_step(carry: tuple[Point, Array, Array]) -> tuple[Point, Array, Array]:
            point, elapsed, _ = carry
            t, z = lax.stop_gradient((begin + elapsed, point.z))
            turnover = self._turnover(still, t, z)
            h = jnp.minimum(point.h, self._longest(point, still, t, *turnover))
            last = ~(elapsed + 1.01 * h < length)
            taken = jnp.where(last, length - elapsed, h)
            following, error = self.stepper.step(field, begin + elapsed, point.z, taken)
            reached, error, taken = lax.stop_gradient((following, jnp.abs(error), taken))
            if self.layout.reads_time:
                error = self._scouted(error, still, t, z, taken)
            slack = jnp.where(self._arriving(z, reached, taken, turnover), _SLACK, point.slack)
            relative = error / self._sizes(z, reached, slack)
            ratio = jnp.where(jnp.isfinite(reached).all(), relative.max(), jnp.nan)
            ratio = ratio / self.stepper.tolerance
            accepted = ratio <= 1

            moved = point._replace(
                z=following,
                slack=slack / 10,
                growth=jnp.where(taken > 0, (reached - z)[self.layout.level] / taken, 0.0),
                errors=self._accumulate(point, relative, error, reached - z, taken, turnover[0]),
            )
            moved = self._check_state(self._keep_afloat(moved, still, t))
            point = self._check_rates(point, still, t, z, jnp.where(accepted, taken, 0.0))
            keep = accepted & (point.status == Status.OK)
            point = jax.tree.map(partial(jnp.where, keep), moved, point)
            proposal = resized(taken, ratio)
            stalled = ~accepted & ~(proposal > 1e-15 * elapsed + 1e-100 * self.moment)
            point = fail(point, stalled & jnp.isnan(ratio), Status.NOT_FINITE, -1)
            point = fail(point, stalled | (point.steps_left <= 0), Status.NOT_CONVERGED)
            point = point._replace(
                h=jnp.where(last & accepted, jnp.maximum(h, proposal), proposal),
                steps_left=point.steps_left - 1,
            )
            elapsed = elapsed + jnp.where(keep, taken, 0.0)
            going = ~(last & accepted) & (point.status == Status.OK)
            return point, elapsed, going

        carry = (point, jnp.zeros(()), point.status == Status.OK)
        point, elapsed, _ = lax.while_loop(lambda carry: carry[2], try_step, carry)
        return point._replace(t=jnp.where(point.status == Status.OK, stop, begin + elapsed))

    def _turnover(self, piece: Piece, t: Array, z: Array) -> tuple[Array, Array]:
        slopes = jnp.array(self.layout.turnover(self.equations.values(piece, t, z)))
        leaving, joining = jnp.where(jnp.isfinite(slopes), slopes, 0.0).reshape(2, -1)
        return leaving, joining

    def _arriving(self, z: Array, reached: Array, h: Array, turnover: tuple[Array, Array]) -> Array:
        """The shares that are 0, or that move in a step far too short for growth of their own."""
        before, after = z[self._shares], reached[self._shares]
        fastest = jnp.max(jnp.abs(jnp.stack(turnover)), initial=1 / self.moment)
        leaps = (h * fastest < 1e-6) & (jnp.abs(after - before) > 1e-3 * jnp.abs(before))
        return (before == 0) | leaps

    def _longest(self, point: Point, piece: Piece, t: Array, leaving: Array, joining: Array) -> Any:
        """The longest step that is safe for derivatives too.

        Error control sees only the value. A derivative can follow a season whose amplitude is 0,
        or relax after an intervention that changes nothing, and needs steps that would resolve it.
        """
        layout = self.layout
        in_shares = np.arange(layout.level) >= len(layout.plain)
        relaxation = (joining - leaving)[: layout.level] - point.growth * in_shares
        settling = 1 / jnp.max(jnp.abs(relaxation), initial=1e-300)
        longest = 0.7 * settling + 0.3 * jnp.maximum(t - point.last_jump, 0.0)
        if np.isfinite(self.stepper.reach):
            longest = jnp.minimum(longest, self.stepper.reach * settling)
        waves = sum(forcing.degree for forcing in piece.forcings.values())
        if (period := self.equations.model.period) is not None and (waves or layout.reads_time):
            longest = jnp.minimum(longest, period / (_STEPS_A_WAVE * max(waves, 1)))
        if layout.reads_time:
            longest = jnp.minimum(longest, self.moment + 0.1 * (t - self.schedule.start))
        return lax.stop_gradient(longest)

    def _scouted(self, error: Array, piece: Piece, t: Array, z: Array, h: Array) -> Array:
        """A step's error, or what it may have missed of a pulse: a fine rule against a coarse one.

        What the rounding of t itself causes is left out, since no shorter step would remove it.
        """
        nodes, weights = gauss_legendre(6)
        times = t + h * np.append(_SCOUTS, nodes)
        slopes = jax.vmap(lambda t: self.equations.field(piece, t, z))(times)
        missed = jnp.abs(h * (np.append(_SCOUT_WEIGHTS, -weights) @ slopes))
        rounding = 2e-15 * jnp.abs(t) * jnp.ptp(slopes, axis=0)
        return jnp.maximum(jnp.maximum(error, missed) - rounding, 0.0)

    def _sizes(self, z: Array, reached: Array, slack: Array) -> Array:
        """What each entry's error is measured against. An error in s is already relative."""
        layout, floor = self.layout, 1e-6 * self.equations.few
        sizes = jnp.maximum(jnp.abs(z), jnp.abs(reached))
        shares, counters = sizes[self._shares] + slack, sizes[layout.level + 1 :] + floor
        return jnp.hstack([sizes[: len(layout.plain)] + floor, shares, 1.0, counters])

    def _accumulate(
        self, point: Point, relative: Array, error: Array, change: Array, h: Array, leaving: Array
    ) -> Errors:
        """An error in the susceptibles is one in the growth rate of every later generation."""
        plain, level, errors = len(self.layout.plain), self.layout.level, point.errors
        leaving = jnp.min(jnp.abs(leaving[plain:]), initial=1 / self.moment)
        generations = h * (leaving + jnp.maximum(point.growth, 0.0))
        uninfected = errors.uninfected + jnp.max(relative[:plain], initial=0.0)
        infected = errors.infected + relative[plain : level + 1].max() + uninfected * generations
        return Errors(uninfected, infected, errors.counted + error[-1] + infected * change[-1])

    def _keep_afloat(self, point: Point, piece: Piece, t: Array) -> Point:
        layout, shares = self.layout, point.z[self._shares]
        if not layout.shares:
            return point
        sinking = (shares != 0) & (jnp.abs(shares) < _LEAST_SHARE)
        # Unaided growth is followed step by step, while arrivals from elsewhere come at one leap.
        sunk = sinking | (point.sunk & (shares < 1e50 * _LEAST_SHARE))
        if any(layout.imports):
            sunk &= jnp.all(self.equations.arrivals(piece, t, lax.stop_gradient(point.z)) == 0)
        z = point.z.at[self._shares].set(jnp.where(sinking, _LEAST_SHARE, shares))
        regrown = jnp.any(sunk & (shares > 1e20 * _LEAST_SHARE))
        return fail(point._replace(z=z, sunk=sunk), regrown, Status.INTEGRATION_FAILED)

    def _check_state(self, point: Point) -> Point:
        layout = self.layout
        if not layout.level:
            return point
        in_shares = np.arange(layout.level) >= len(layout.plain)
        negative = point.z[: layout.level] < -1e-8 * jnp.where(in_shares, 1.0, self.equations.few)
        return fail(point, negative.any(), Status.NEGATIVE_STATE, jnp.argmax(negative))

    def _check_rates(self, point: Point, piece: Piece, t: Array, z: Array, h: Any) -> Point:
        z = jnp.where(np.arange(len(z)) < self.layout.level, jnp.maximum(z, 0.0), z)

        def margins(t: Array) -> Array:
            return jnp.array(self.layout.margins(self.equations.values(piece, t, z)))

        least = margins(t)
        point = fail(point, ~jnp.isfinite(least).all(), Status.NOT_FINITE, jnp.argmax(least))
        if self.layout.may_dip:
            least = jnp.minimum(least, jax.vmap(margins)(t + h * _SCOUTS).min(axis=0))
        return fail(point, (least < 0).any(), Status.NEGATIVE_RATE, jnp.argmin(least))


def fail(point: Point, condition: Any, status: Status, culprit: Any = 0) -> Point:
    """The point with this status if the condition holds, unless it has failed already."""
    now = condition & (point.status == Status.OK)
    return point._replace(
        status=jnp.where(now, status.value, point.status),
        culprit=jnp.where(now, culprit, point.culprit),
    )
