"""Repeated application of a positive linear map, scaled at each turn so that nothing overflows."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from .types import Scalar, Vector

State = TypeVar("State")

# Over (turn, component): shares that sum to 1 or to 0, and the logs of their totals.
Lineage = tuple[Array, Array]


def descend(
    turn: Callable[[State, Scalar], tuple[State, Vector]], state: State, count: int
) -> Lineage:
    """`turn(state, total)` maps `state / total` to the next state, and gives that one's sizes."""

    def advance(carry: tuple[State, Scalar], _: None) -> tuple[tuple[State, Scalar], Lineage]:
        state, sizes = turn(*carry)
        total = lax.stop_gradient(jnp.where(sizes.sum() > 0, sizes.sum(), 1.0))
        return (state, total), (sizes / total, jnp.log(total))

    shares, growth = lax.scan(advance, (state, jnp.ones(())), length=count)[1]
    return shares, jnp.cumsum(growth)[:, None]


def disagreement(first: Lineage, second: Lineage) -> Array:
    """The largest relative difference. A share below 1e-9 is compared with that."""
    difference = jnp.abs(first[0] * jnp.exp(first[1] - second[1]) - second[0])
    return lax.stop_gradient(jnp.max(difference / (jnp.abs(second[0]) + 1e-9)))


def sizes_of(lineage: Lineage) -> Array:
    """The sizes themselves, which are infinite beyond the range of float64."""
    shares, scales = lineage
    return shares * jnp.exp(jnp.where(shares == 0, jnp.minimum(scales, 700.0), scales))
