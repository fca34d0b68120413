"""Special functions whose derivatives of every order exist, in every argument."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from .types import Numbers


def safe_log(x: Array) -> Array:
    """log x, which is −∞ with derivative 0 where x ≤ 0."""
    return jnp.where(x <= 0, -jnp.inf, jnp.log(jnp.where(x <= 0, 1.0, x)))


def not_negative(x: Array) -> Array:
    """x with its derivatives, but 0 where an error within the tolerance has left it below 0."""
    return x - lax.stop_gradient(jnp.minimum(x, 0.0))


def _series_near_zero(
    formula: Callable[[Array], Array], coefficients: list[float], radius: float, z: Array
) -> Array:
    """`formula(z)`, or Σ coefficients[k] (−z)^k where its singularity at 0 would lose digits."""
    small = z.real**2 + z.imag**2 < radius**2
    near = jnp.where(small, z, 0.0)
    series = jnp.zeros_like(near)
    for coefficient in reversed(coefficients):
        series = coefficient - near * series
    return jnp.where(small, series, formula(jnp.where(small, 1.0, z)))


def exponential_mean(z: Array) -> Array:
    """(1 − exp(−z)) / z, the integral of exp(−zx) over [0, 1], for real or complex z."""
    coefficients = [1 / math.factorial(k + 1) for k in range(14)]
    return _series_near_zero(lambda z: (1 - jnp.exp(-z)) / z, coefficients, 0.25, z)


def ramp_mean(z: Array) -> Array:
    """The integral of (1 − x) exp(−zx) over [0, 1], for real or complex z."""
    coefficients = [1 / math.factorial(k + 2) for k in range(14)]
    return _series_near_zero(lambda z: (z - 1 + jnp.exp(-z)) / z**2, coefficients, 0.25, z)


def log1p_over(z: Array) -> Array:
    """log(1 + z) / z, for real or complex z."""
    return _series_near_zero(lambda z: jnp.log(1 + z) / z, [1 / k for k in range(1, 16)], 0.05, z)


def log_upper_gamma(a: Array, x: Numbers) -> Array:
    """The logarithm of the regularised upper incomplete gamma function Q(a, x), for x > 0.

    JAX's own underflows in the tail and has no second derivative in `a`. This one integrates
    the smaller of the two tails by the double-exponential rule.
    """
    a, x = jnp.broadcast_arrays(a, x)
    h = 1 / 8
    u = np.arange(-28, 41) * h
    y = np.exp(u - np.exp(-u))
    weights = h * y * (1 + np.exp(-u))
    upper = x > a + 1
    # The integrand falls from its value at t = x over a relative distance `width`. Above x,
    # t = x (1 + v); below, t = x exp(−v), after one integration by parts for the sake of small a.
    width = lax.stop_gradient(1 / (jnp.abs(a + 1 - x) + jnp.sqrt(x)))
    v, power, scale = width[..., None] * y, a[..., None], x[..., None]
    above = (power - 1) * jnp.log1p(v) - scale * v
    exponent = jnp.where(upper[..., None], above, -(power + 1) * v - scale * jnp.expm1(-v))
    integral = width * (jnp.exp(exponent) @ weights)
    front = a * jnp.log(x) - x - gammaln(a)
    below = jnp.where(upper, 0.0, jnp.exp(front) * (1 + x * integral) / a)
    return jnp.where(upper, front + jnp.log(integral), jnp.log1p(-below))
