"""Piecewise polynomials through given points, in NumPy for plain numbers and in JAX otherwise."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from .types import Numbers

# Each sweep at least halves the error of a spline's second derivatives.
_SWEEPS = 56


def pieces_through(
    widths: Float[Numbers, " pieces"],
    values: Float[Numbers, "knots ..."],
    cubic: bool,
    periodic: bool,
) -> Float[Numbers, "pieces powers ..."]:
    """The coefficients of each piece, in the time since its first knot. There is one more value
    than pieces. A `cubic` spline that is not `periodic` is straight at both its ends."""
    xp = jnp if isinstance(widths, Array) or isinstance(values, Array) else np
    h = widths.reshape(-1, *[1] * (values.ndim - 1))
    slopes = xp.diff(values, axis=0) / h
    if not cubic:
        return xp.stack([values[:-1], slopes], axis=1)
    before, bends = xp.roll(h, 1, 0), 6 * (slopes - xp.roll(slopes, 1, 0))
    free = (np.arange(len(h)) > -periodic).reshape(h.shape)

    def sweep(_: object, second: Numbers) -> Numbers:
        neighbours = before * xp.roll(second, 1, 0) + h * xp.roll(second, -1, 0)
        return free * (bends - neighbours) / (2 * (before + h))

    second = xp.zeros_like(slopes)
    if xp is jnp:
        second = lax.fori_loop(0, _SWEEPS, sweep, second)
    for count in range(_SWEEPS if xp is np else 0):
        second = sweep(count, second)
    following = xp.roll(second, -1, 0)
    first = slopes - h * (2 * second + following) / 6
    return xp.stack([values[:-1], first, second / 2, (following - second) / (6 * h)], axis=1)


def polynomial_at(coefficients: list[Numbers], x: Numbers) -> Numbers:
    """By Horner's rule, from the coefficient of each power in turn."""
    value = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value
