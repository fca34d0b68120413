"""How long the steps of an epidemic may be, how large their errors are, and what they refuse."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...numerics.polynomials import gauss_legendre
from ...numerics.sharpness import SHORTEST, hides_feature
from ...numerics.stepping import Progress, Rules, Step
from ...numerics.types import Scalar, Vector
from ...status import Status
from ..schedule import Regime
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

    uninfected: Scalar
    infected: Scalar
    counted: Scalar


class Notes(NamedTuple):
    """What passes from step to step."""

    last_jump: Scalar
    growth: Scalar
    fastest: Scalar
    """The greatest rate of turnover in the state that has been reached."""
    slowest: Scalar
    """The least rate at which a spreader is left there."""
    slack: Vector
    sunk: Array
    errors: Errors

    @classmethod
    def first(cls, start: Scalar, shares: int) -> "Notes":
        """At the start."""
        zero, each = jnp.zeros(()), jnp.zeros(shares)
        return cls(start, zero, zero, zero, each, each > 0, Errors(zero, zero, zero))


def turnover(equations: Equations, regime: Regime, t: Scalar, z: Vector) -> Array:
    """The slopes of outflow and of inflow, of each plain compartment and spreader in itself."""
    slopes = equations.variables.turnover(equations.inputs(regime, t, z))
    return jnp.where(jnp.isfinite(slopes), slopes, 0.0).reshape(2, -1)


def above_floor(equations: Equations, z: Vector) -> Vector:
    """z with no share between 0 and the least that is followed."""
    if not equations.is_share.any():
        return z
    return jnp.where(equations.is_share & (z != 0) & (jnp.abs(z) < _LEAST_SHARE), _LEAST_SHARE, z)


class EpidemicRules(Rules[Notes]):
    """For one regime. `moment` is the shortest time in which something happens at the start."""

    def __init__(self, equations: Equations, regime: Regime, reach: float, moment: Scalar) -> None:
        self.equations, self.variables = equations, equations.variables
        self.regime, self.reach, self.moment = lax.stop_gradient(regime), reach, moment

    def prepare(self, progress: Progress[Notes], y: Vector) -> tuple[Progress[Notes], Scalar]:
        variables, few = self.variables, self.equations.few
        if variables.level:
            negative = (y < -1e-8 * jnp.where(self.equations.is_share, 1.0, few))[: variables.level]
            progress = progress.failing(negative.any(), Status.NEGATIVE_STATE, jnp.argmax(negative))
        margins = self._margins(progress.t, y)
        broken = ~jnp.isfinite(margins)
        culprit = jnp.argmin(jnp.where(broken, -jnp.inf, margins))
        progress = progress.failing(broken.any(), Status.NOT_FINITE, culprit)
        progress = progress.failing((margins < 0).any(), Status.NEGATIVE_RATE, culprit)

        leaving, joining = both = turnover(self.equations, self.regime, progress.t, y)
        notes = progress.notes._replace(
            fastest=jnp.max(jnp.abs(both), initial=1 / self.moment),
            slowest=jnp.min(jnp.abs(leaving[len(variables.plain) :]), initial=1 / self.moment),
        )
        return progress._replace(notes=notes), self._longest(progress, joining - leaving)

    def _margins(self, t: Scalar, z: Vector) -> Vector:
        z = jnp.where(np.arange(len(z)) < self.variables.level, jnp.maximum(z, 0.0), z)
        return jnp.asarray(self.variables.margins(self.equations.inputs(self.regime, t, z)))

    def _longest(self, progress: Progress[Notes], own_rates: Vector) -> Scalar:
        """The longest step that is safe for derivatives too.

        Error control sees only the value. A derivative can follow a season whose amplitude is 0,
        or relax after an intervention that changes nothing, and needs steps that would resolve it.
        """
        variables, notes, t = self.variables, progress.notes, progress.t
        in_shares = self.equations.is_share[: variables.level]
        relaxation = own_rates[: variables.level] - notes.growth * in_shares
        shortest = 1 / jnp.max(jnp.abs(relaxation), initial=1e-300)
        longest = 0.7 * shortest + 0.3 * jnp.maximum(t - notes.last_jump, 0.0)
        if np.isfinite(self.reach):
            longest = jnp.minimum(longest, self.reach * shortest)
        waves = sum(forcing.degree for forcing in self.regime.forcings.values())
        period = self.equations.model.period
        if period is not None and (waves or variables.reads_time):
            longest = jnp.minimum(longest, period / (_STEPS_A_WAVE * max(waves, 1)))
        if variables.reads_time:
            longest = jnp.minimum(longest, self.moment + 0.1 * (t - self.equations.schedule.start))
        return lax.stop_gradient(longest)

    def review(self, progress: Progress[Notes], step: Step) -> tuple[Progress[Notes], Scalar]:
        variables, notes = self.variables, progress.notes
        error = self._scouted(step) if variables.reads_time else step.error
        slack = jnp.where(self._arriving(notes, step), _SLACK, notes.slack)
        relative, change = error / self._sizes(step, slack), step.after - step.before
        notes = notes._replace(
            slack=slack / 10,
            growth=jnp.where(step.h > 0, change[variables.level] / step.h, 0.0),
            errors=self._accumulate(notes, relative, error[-1], change[-1], step.h),
        )
        progress = self._with_sunk(progress._replace(notes=notes), step)
        if variables.may_dip:
            few = self.equations.model.spec.strata and not variables.reads_time
            times = step.t + step.h * (_SCOUTS[4::16] if few else _SCOUTS)
            least = jax.vmap(self._margins, (0, None))(times, step.before).min(axis=0)
            progress = progress.failing((least < 0).any(), Status.NEGATIVE_RATE, jnp.argmin(least))
        sharp = partial(self.equations.sharpness, self.regime)
        unseen = hides_feature(sharp, step.t + step.h * np.linspace(0, 1, 17))
        unseen &= step.h > SHORTEST * (jnp.abs(step.t) + self.moment)
        return progress, jnp.where(unseen, jnp.inf, relative.max())

    def _arriving(self, notes: Notes, step: Step) -> Array:
        """The shares that are 0, or that move in a step far too short for growth of their own."""
        before, after = step.before[self.variables.shares], step.after[self.variables.shares]
        leaps = (step.h * notes.fastest < 1e-6) & (jnp.abs(after - before) > 1e-3 * jnp.abs(before))
        return (before == 0) | leaps

    def _scouted(self, step: Step) -> Vector:
        """A step's error, or what it may have missed of a pulse: a fine rule against a coarse one.

        What the rounding of t itself causes is left out, since no shorter step would remove it.
        """
        nodes, weights = gauss_legendre(6)
        times = step.t + step.h * np.append(_SCOUTS, nodes)
        slopes = jax.vmap(lambda t: self.equations.field(self.regime, t, step.before))(times)
        missed = jnp.abs(step.h * (np.append(_SCOUT_WEIGHTS, -weights) @ slopes))
        rounding = 2e-15 * jnp.abs(step.t) * jnp.ptp(slopes, axis=0)
        return jnp.maximum(jnp.maximum(step.error, missed) - rounding, 0.0)

    def _sizes(self, step: Step, slack: Vector) -> Vector:
        """What each entry's error is measured against. An error in s is already relative."""
        variables, floor = self.variables, 1e-6 * self.equations.few
        sizes = jnp.maximum(jnp.abs(step.before), jnp.abs(step.after))
        plain, counters = sizes[: len(variables.plain)], sizes[variables.level + 1 :]
        return jnp.hstack([plain + floor, sizes[variables.shares] + slack, 1.0, counters + floor])

    def _accumulate(
        self, notes: Notes, relative: Vector, error: Scalar, counted: Scalar, h: Scalar
    ) -> Errors:
        """An error in the susceptibles is one in the growth rate of every later generation."""
        plain, level, errors = len(self.variables.plain), self.variables.level, notes.errors
        generations = h * (notes.slowest + jnp.maximum(notes.growth, 0.0))
        uninfected = errors.uninfected + jnp.max(relative[:plain], initial=0.0)
        infected = errors.infected + relative[plain : level + 1].max() + uninfected * generations
        return Errors(uninfected, infected, errors.counted + error + infected * counted)

    def _with_sunk(self, progress: Progress[Notes], step: Step) -> Progress[Notes]:
        shares = step.after[self.variables.shares]
        if not len(shares):
            return progress
        # Unaided growth is followed step by step, while arrivals from elsewhere come at one leap.
        sunk = (shares == _LEAST_SHARE) | (progress.notes.sunk & (shares < 1e50 * _LEAST_SHARE))
        if self.variables.imports.any():
            sunk &= jnp.all(self.equations.arrivals(self.regime, step.t, step.after) == 0)
        progress = progress._replace(notes=progress.notes._replace(sunk=sunk))
        regrown = jnp.any(sunk & (shares > 1e20 * _LEAST_SHARE))
        return progress.failing(regrown, Status.INTEGRATION_FAILED)
