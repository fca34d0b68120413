"""What the rules that end an epidemic share, for compartments and for renewal equations."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..numerics.types import Real, Scalar

# What may be left out, relative to the count. Its derivatives are up to a thousand times larger.
TAIL = 1e-10
# A window with fewer infections than this, relative to the count, leaves the rates as they were.
QUIET = 1e-4


def window_end(
    t: Scalar, start: Real, last_event: Scalar, period: Real | None, moment: Scalar
) -> Scalar:
    """The end of the window that begins at t. Windows grow, so a long tail needs few of them."""
    elapsed = t - start
    if period is None:
        length: Real = jnp.maximum(0.5 * elapsed, 8 * moment)
    else:
        length = period * jnp.maximum(jnp.floor(0.25 * elapsed / period), 1.0)
    return lax.stop_gradient(jnp.where(t < last_event, last_event, t + length))


@jax.custom_jvp
def unless_moved(value: Scalar, triggers: Array) -> Scalar:
    """`value`, whose forward derivative is NaN in any direction that moves one of `triggers`."""
    return value


@unless_moved.defjvp
def _unless_moved_jvp(
    primals: tuple[Scalar, Array], tangents: tuple[Scalar, Array]
) -> tuple[Scalar, Scalar]:
    negligible = jnp.all(jnp.abs(tangents[1]) <= 1e-7 * jnp.abs(tangents[0]))
    return primals[0], jnp.where(negligible, tangents[0], jnp.nan)
