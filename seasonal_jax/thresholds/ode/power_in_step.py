"""The power method for a sweep, whose points go round the period in step.

They cross each cell together, so that the products with contacts that they share are matrix
products. `power` settles the vector anew for each μ. Here the vector and μ are corrected together
after every period, with the longest steps that are stable; near the root the steps shrink until
three results in a row agree. There are no derivatives, and `power` takes over if a check fails.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_max
from jax import lax

from ...numerics.attempts import Estimate
from ...numerics.propagators import STABLE_STEP, extrapolated_change
from ...numerics.types import Flag, Index, Scalar, Vector
from .linearise import OdeModel
from .period_map import LEAST_SHARE, Period, PeriodMap, entering, products_on
from .refinement import TOLERANCE

_MOST_STEPS, _MOST_PERIODS, _MOST_LEVELS = 1024, 20, 6
# A search that comes to the root without having seen the slope steps this far aside.
_ASIDE = 0.02
# Results on two levels can agree by chance. So this share of the change before counts as error.
_SHARE_OF_LAST_CHANGE = 1 / 32


class _Search(NamedTuple):
    """Where the next period starts, and what the last one showed."""

    log_x: Vector
    log_factor: Scalar
    level: Index
    is_finer: Flag
    """Whether its steps are shorter than the last one's."""
    last: Period
    off: Scalar
    """How far log ρ may have been from its aim, for those steps."""
    change: Scalar
    """What the last shortening of the steps did to log ρ."""
    anchor: Vector
    """An earlier log μ, its log ρ, and the width of that bracket, which is clear of 0."""
    least_slope: Scalar
    periods: Index
    done: Flag


def solve(model: OdeModel, growth: bool) -> Estimate:
    """R0, or with `growth` r, with an error estimate."""
    M = PeriodMap(model, STABLE_STEP * _MOST_STEPS)

    def iterate(now: _Search) -> _Search:
        ratios, period = _one_period(M, now.log_x, now.log_factor, now.level, _goes_on(now))
        value = jnp.zeros(()) if growth else period.log_radius
        off = jnp.abs(value) + period.width
        change = off + growth * jnp.abs(period.log_radius - now.last.log_radius)
        error = jnp.maximum(change, _SHARE_OF_LAST_CHANGE * now.change)
        period = period._replace(error=jnp.where(now.is_finer, error, now.last.error))

        # log ρ bends over distances of about 1 in log μ, and its slope is near `generations`.
        rise, run = value - now.anchor[1], now.log_factor - now.anchor[0]
        least = (jnp.abs(rise) - period.width - now.anchor[2]) / jnp.abs(run) / jnp.exp(abs(run))
        slope = jnp.where(least > 0, rise / run, period.generations)
        scale = period.scale_of_growth if growth else slope
        tells = jnp.abs(value) > 1.5 * period.width + 1e-4 * scale
        is_near = (off < 1e-4 * scale) & (off < 0.05 * now.off) | (off < 0.1 * TOLERANCE * scale)
        is_blind = is_near & ~(least > 0) & (not growth)
        is_near &= ~is_blind
        # Groups that hardly meet settle too slowly for this iteration.
        stalls = (now.periods > 6) & (off > 0.3 * now.off) & ~(is_near | now.is_finer | tells)
        return _Search(
            jax.nn.log_softmax(now.log_x + ratios),
            now.log_factor - jnp.clip(value / slope, -1.0, 1.0) + _ASIDE * is_blind,
            now.level + is_near,
            is_near,
            period,
            off,
            jnp.where(now.is_finer, change, now.change),
            jnp.where(tells, jnp.stack([now.log_factor, value, period.width]), now.anchor),
            least,
            jnp.where(stalls, _MOST_PERIODS, now.periods + 1),
            off + period.error <= 0.95 * TOLERANCE * (scale if growth else least),
        )

    guess = jnp.zeros(()) if growth else M.first_guess(growth)
    zero, no, far = jnp.zeros((), int), jnp.zeros((), bool), jnp.full((), jnp.inf)
    even, blank = jnp.full(M.system.size, -np.log(M.system.size)), Period.blank(None)
    known = blank._replace(error=far), far, far, jnp.full(3, jnp.nan), far
    found = lax.while_loop(_goes_on, iterate, _Search(even, guess, zero, no, *known, zero, no))
    last, slope = found.last, found.least_slope
    root = last.log_radius / M.period if growth else found.log_factor
    return M.estimate(root, growth, last, slope, jnp.abs(last.log_radius) / slope, found.done)


def _goes_on(now: _Search) -> Flag:
    within = (now.periods < _MOST_PERIODS) & (now.level <= _MOST_LEVELS)
    return ~now.done & within & ~jnp.isnan(now.off)


def _one_period(
    M: PeriodMap, log_x: Vector, log_factor: Scalar, level: Index, needed: Flag
) -> tuple[Vector, Period]:
    """The change in the log of each share of x, or NaN. Each level adds a third of the steps."""
    system, mesh, factor = M.system, M.linear.mesh, jnp.exp(log_factor)

    def next_cell(cell: Index, state: tuple[Vector, Index]) -> tuple[Vector, Index]:
        products, begin, length = products_on(system, mesh, cell)
        fewest = jnp.ceil(2 * M.fastest * length / STABLE_STEP)
        count = jnp.where(M.suited & needed, fewest + level * jnp.ceil(fewest / 3), 0).astype(int)
        h = length / jnp.maximum(count, 1)

        def field(t: Scalar, parts: list[Vector]) -> list[Vector]:
            Fx, Vx = map(system.parts, products(t, jnp.concatenate(parts)))
            return [factor * new - lost for new, lost in zip(Fx, Vx, strict=True)]

        def step(k: Index, z: Vector) -> Vector:
            x, t = z[:-2], begin + k * h
            after = x + jnp.concatenate(extrapolated_change(field, t, system.parts(x), h))
            growth = after.sum()
            totals = z[-2:] + jnp.stack([jnp.log(growth), h * factor * products(t, x)[0].sum()])
            totals = jnp.where(jnp.abs(after).min() > LEAST_SHARE, totals, jnp.nan)
            return jnp.where(k < count, jnp.append(after / growth, totals), z)

        z = lax.fori_loop(0, unvmap_max(count), step, state[0])
        return entering(system, mesh, cell + 1, log_factor, z), state[1] + count

    start = jnp.append(jnp.exp(log_x), np.zeros(2)), jnp.zeros((), int)
    z, steps = lax.fori_loop(0, unvmap_max(jnp.asarray(mesh.count)), next_cell, start)
    ratios = jnp.where(M.suited & jnp.isfinite(z[-2]), jnp.log(z[:-2]) - log_x, jnp.nan)
    return ratios, Period(z[-2], jnp.ptp(ratios), jnp.zeros(()), z[-1], steps, None)
