"""A cosine in line. XLA calls the C library's, which took 40% of an integration."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from . import TUNED


def cosine_of_turns(turns: Array) -> Array:
    """cos(2π · turns)."""
    return _series(turns) if TUNED else jnp.cos(2 * math.pi * (turns - jnp.round(turns)))


@jax.custom_jvp
@jax.jit
def _series(turns: Array) -> Array:
    angle = 2 * math.pi * (0.25 - jnp.abs(turns - jnp.round(turns)))
    square, series = angle * angle, jnp.zeros(())
    for k in range(10, -1, -1):
        series = series * square + (-1) ** k / math.factorial(2 * k + 1)
    return jnp.clip(angle * series, -1.0, 1.0)


@_series.defjvp
def _series_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _series(primals[0]), 2 * math.pi * _series(primals[0] + 0.25) * tangents[0]
