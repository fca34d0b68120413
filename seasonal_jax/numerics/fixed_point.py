"""A fixed point of a map that is too large for its Jacobian, by Broyden's (1965) second method.

With an empty memory this is plain iteration. Each step then corrects the inverse Jacobian along
one direction, so that slow modes are found as they are by a Krylov method.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from .types import Flag, Index, Vector

Workings = TypeVar("Workings")

MOST_ITERATIONS = 120
# The map is taken to be linear only over changes of this size, in the largest entry.
_TRUSTED = 1.0


class Iterate(NamedTuple):
    """A point, and the inverse Jacobian I + UᵀV from the first `count` iterations."""

    x: Vector
    U: Float[Array, "iterations n"]
    V: Float[Array, "iterations n"]
    count: Index  # type: ignore[assignment]

    @classmethod
    def first(cls, x: Vector) -> "Iterate":
        """With an empty memory."""
        empty = jnp.zeros((MOST_ITERATIONS, len(x)))
        return cls(x, empty, empty, jnp.zeros((), int))

    def step(self, residual: Vector) -> Vector:
        """The change that would remove this residual."""
        return residual + jnp.sum(self.U * jnp.sum(self.V * residual, axis=1)[:, None], axis=0)


# The iterate, the step to it, the residual before that, its workings, and whether it was accepted.
_State = tuple[Iterate, Vector, Vector, Workings, Flag]


def fixed_point(
    residual: Callable[[Vector, Workings], tuple[Vector, Flag, Workings]],
    start: Iterate,
    workings: Workings,
) -> tuple[Iterate, Workings, Flag]:
    """The next point to try, the workings at the last one, and whether that was accepted.

    `residual(x, workings)` gives map(x) − x, whether x is near enough, and new workings. The
    iterate of one search is a good start for that of a map nearby.
    """

    def iterate(state: _State[Workings]) -> _State[Workings]:
        now, last_step, last, workings, _ = state
        found, accepted, workings = residual(now.x, workings)
        change = found - last
        size = jnp.sum(change**2)
        usable = (jnp.abs(last).max() < _TRUSTED) & (size > 1e-26)
        rows = -last_step - now.step(change), change / size
        U, V = (
            lax.dynamic_update_index_in_dim(all_, jnp.where(usable, row, 0.0), now.count, 0)
            for all_, row in zip(now[1:3], rows, strict=True)
        )
        now = Iterate(now.x, U, V, jnp.where(jnp.isfinite(found).all(), now.count + 1, len(U)))
        extra = now.step(found) - found
        step = found + extra / jnp.maximum(jnp.abs(extra).max() / _TRUSTED, 1.0)
        return now._replace(x=now.x + step), step, found, workings, accepted

    unknown = jnp.full_like(start.x, jnp.inf)
    state = start, unknown, unknown, workings, jnp.zeros((), bool)
    now, *_, workings, accepted = lax.while_loop(
        lambda state: ~state[-1] & (state[0].count < MOST_ITERATIONS), iterate, state
    )
    return now, workings, accepted
