"""The formulas of Bacaër (2020), for an epidemic without seasons and a sudden intervention.

Their arguments may be arrays, which are broadcast.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..errors import SolveError
from ..models.durations.basic import Duration, require_duration
from ..numerics.checks import Check, all_hold, as_real, concrete, enforce, non_negative, positive
from ..numerics.roots import implicit_root
from ..numerics.special import ramp_mean
from ..numerics.types import Index, Numbers, RealLike

# Formulas (14) and (15) are refused when they are further than this from the equation behind both.
_LARGEST_DEVIATION = 0.01


@jax.jit
@jnp.vectorize
def attack_rate(number: Array, hazard: Array) -> Array:
    """The largest root z of 1 − z = exp(−number · z − hazard), to full relative accuracy."""

    def excess(y: Array, number: Array = number, hazard: Array = hazard) -> Array:
        # In the cumulative hazard y, with the terms that cancel at number = 1 taken out.
        return y * (1 - number + number * y * ramp_mean(y)) - hazard

    R, h = lax.stop_gradient((number, hazard))
    root = jnp.hypot(1 - R, jnp.sqrt(2 * R * h))
    quadratic = jnp.where(R < 1, 2 * h / (1 - R + root), (R - 1 + root) / R)

    def newton(_: Index, y: Array) -> Array:
        value, slope = jax.jvp(lambda y: excess(y, R, h), (y,), (jnp.ones(()),))
        return jnp.where(value == 0, y, y - value / slope)

    # The function is convex, so Newton's method converges from any point beyond the root.
    y = lax.fori_loop(0, 10, newton, jnp.where(quadratic < 0.5, 1.5 * quadratic, R + h))
    return -jnp.expm1(-implicit_root(excess, y))


def final_size_relation(reproduction_number: RealLike, initial_infected: RealLike = 0.0) -> Array:
    """The share z of a population that is ever infected: 1 − z = (1 − initial_infected) exp(−R0 z).

    Neither argument has a unit, and `initial_infected` is a share too. When it is 0, z is the
    limit for a vanishing seed: 0 up to R0 = 1, and the positive root beyond.

    >>> round(float(sj.final_size_relation(2.3275)), 4)
    0.8671
    """
    number = as_real(reproduction_number, "reproduction_number", None)
    seed = as_real(initial_infected, "initial_infected", None)
    checks = [
        non_negative(number, "reproduction_number"),
        Check((seed >= 0) & (seed <= 1), "initial_infected must be a share, from 0 to 1", seed),
    ]
    enforce(checks)
    return _or_nan(_relation(number, seed), checks)


@jax.jit
def _relation(number: Array, seed: Array) -> Array:
    # A small seed acts as a hazard, so that 1 − seed is not rounded. A large one is set apart.
    apart = jnp.where(seed > 0.5, seed, 0.0)
    hazard = number * apart - jnp.log1p(apart - seed)
    return apart + (1 - apart) * attack_rate(number * (1 - apart), hazard)


def final_size_after_intervention(
    cases: RealLike, reproduction_number: RealLike, q: RealLike, population: RealLike
) -> Array:
    """The final size, in people, if contacts are divided by `q` once `cases` have been removed.

    It is for SIR or SEIR in its exponential phase: formula (14), cases · R0 (1 − 1/q) / (1 − R0/q),
    when q > R0, and the final-size relation (15) for R0/q when q < R0. Both fail near q = R0. Where
    they are off by more than 1% the call raises, or gives NaN under `jit` and `vmap`.

    >>> round(float(sj.final_size_after_intervention(5415, 2.3275, q=4, population=65e6)))
    22607
    """
    names = ("cases", "reproduction_number", "q", "population")
    values = (cases, reproduction_number, q, population)
    cases, number, q, population = (as_real(x, n, None) for x, n in zip(values, names, strict=True))
    checks = [
        positive(cases, "cases"),
        positive(population, "population"),
        Check((number > 1) & (number < np.inf), "reproduction_number must be above 1", number),
        _divides(q),
        Check(number * cases < population, "cases times R0 must be less than the population"),
    ]
    enforce(checks)
    formula, parent = _after_intervention(cases / population, number, 1 / q)
    close = abs(formula - parent) <= _LARGEST_DEVIATION * parent
    if (known := concrete(close)) is not None and not known.all():
        worst = np.unravel_index(known.argmin(), known.shape)
        shown = [np.broadcast_to(concrete(x), known.shape)[worst] for x in (q, number)]  # type: ignore[arg-type]
        raise SolveError(
            f"q = {shown[0]:.6g} is too near R0 = {shown[1]:.6g} for formulas (14) and (15): with "
            "this many cases they are off by more than 1%. Use final_size on a model with an "
            "intervention, such as the example france_two_phase."
        )
    return _or_nan(population * formula, [*checks, Check(close, "")])


@jax.jit
def _after_intervention(removed: Array, number: Array, contacts: Array) -> tuple[Array, Array]:
    """As shares: (14) or (15), and the root of the equation of section 3 that both approximate."""
    later, infected = number * contacts, number * removed
    controlled = later < 1
    fourteen = infected * (1 - contacts) / (1 - jnp.where(controlled, later, 0.0))
    fifteen = attack_rate(jnp.where(controlled, 2.0, later), 0.0)
    rest = attack_rate(later * (1 - infected), later * (infected - removed))
    return jnp.where(controlled, fourteen, fifteen), infected + (1 - infected) * rest


def peak_delay(
    growth_rate: RealLike, latent: RealLike, infectious: RealLike, q: RealLike = np.inf
) -> Array:
    """The time from dividing contacts by `q` to the peak of I, for SEIR in its exponential phase.

    `latent` and `infectious` are the mean stays 1/b and 1/c, and `growth_rate` is per the same
    unit of time. By default contacts stop altogether. There is a peak only if q is above R0.

    >>> round(float(sj.peak_delay(0.225, latent=4, infectious=1)), 3)
    0.585
    """
    rate = as_real(growth_rate, "growth_rate", None)
    latent, infectious = as_real(latent, "latent", None), as_real(infectious, "infectious", None)
    q = as_real(q, "q", None)
    number = (1 + rate * latent) * (1 + rate * infectious)
    checks = [
        positive(rate, "growth_rate"),
        positive(latent, "latent"),
        positive(infectious, "infectious"),
        Check(q > number, "q must be above R0 = (1 + r latent)(1 + r infectious) for I to peak", q),
    ]
    enforce(checks)
    return _or_nan(_peak_delay(rate, 1 / latent, 1 / infectious, 1 / q), checks)


@jax.jit
def _peak_delay(rate: Array, b: Array, c: Array, contacts: Array) -> Array:
    # Afterwards I′ is exp(−(b + c) t / 2) (cosh δt − (m / δ) sinh δt), where 2δ is the gap between
    # the eigenvalues. Its root is written in δ², which is smooth where they meet.
    a = (rate + c) * (1 + rate / b)
    m = a * b * (1 - contacts) / rate - rate - (b + c) / 2
    square = ((b - c) ** 2 / 4 + a * b * contacts) / m**2
    small = square < 1e-2
    root = jnp.sqrt(jnp.where(small, 0.25, square))
    series = jnp.polyval(1 / np.arange(19.0, 0, -2), square)
    return jnp.where(small, series, jnp.arctanh(root) / root) / m


def lockdown_multiplier(growth_rate: RealLike, infectious: Duration) -> Array:
    """Everyone infected so far over those removed so far, during exponential growth; no unit.

    It multiplies the known cases into the final size if all contacts stop. `infectious` is the
    time from infection to removal (write `latent + infectious` if there are both), and
    `growth_rate` is per its unit of time. It equals R0 only for exponential stages.

    >>> round(float(sj.lockdown_multiplier(0.225, sj.Exponential(4) + sj.Exponential(1))), 4)
    2.3275
    """
    rate = as_real(growth_rate, "growth_rate", None)
    duration = require_duration(infectious, "infectious")
    checks = [non_negative(rate, "growth_rate")]
    enforce(checks)
    # The appendix's 1 + λ ∫ exp(−λx) s(x) dx / ∫ b(x) exp(−λx) s(x) dx, after one integration.
    multiplier = 1 / duration.laplace(rate)
    return _or_nan(multiplier, [*checks, Check(all_hold(duration.checks()), "")])


def _divides(q: Numbers) -> Check:
    return Check(q >= 1, "q divides the contacts, so it must be 1 or more", q)


def _or_nan(value: Array, checks: Sequence[Check]) -> Array:
    """NaN, gradient included, in each element for which a check fails."""
    for check in checks:
        value = value * jnp.where(check.ok, 1.0, jnp.nan)
    return value
