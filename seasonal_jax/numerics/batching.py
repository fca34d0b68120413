"""Run a function only where it is needed, also under `vmap`, which would take both branches."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from .types import Flag

Result = TypeVar("Result")
Argument = TypeVar("Argument")


def zeros_like_result(function: Callable[..., Result], *arguments: object) -> Result:
    """Zeros in the shapes of `function(*arguments)`, to start a loop or to stand in for it."""
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(function, *arguments))


def where_needed(
    function: Callable[[list[Array]], Result], arrays: list[Array], needed: Flag, together: bool
) -> Result:
    """`function(arrays)`, or else zeros. It has no derivative.

    A batch runs side by side if `together` and any element needs it, and otherwise in turn.
    """
    function = jax.jit(function)  # So that its shapes and its branch share one trace.

    @custom_vmap
    def run(arrays: list[Array], needed: Flag) -> Result:
        return _or_zeros(needed, function, arrays)

    @run.def_vmap
    def over_batch(
        size: int, batched: tuple[list[bool], bool], arrays: list[Array], needed: Array
    ) -> tuple[Result, Result]:
        def element(row: tuple[dict[int, Array], Flag]) -> Result:
            own = [row[0].get(place, array) for place, array in enumerate(arrays)]
            return function(own) if together else run(own, row[1])

        def every(rows: tuple[dict[int, Array], Array]) -> Result:
            return jax.vmap(element)(rows) if together else lax.map(element, rows)

        varying = {place: array for place, array in enumerate(arrays) if batched[0][place]}
        rows = varying, jnp.broadcast_to(needed, (size,))
        results = _or_zeros(jnp.any(needed), jax.jit(every), rows)
        return results, jax.tree.map(lambda _: True, results)

    return run(arrays, needed)


def _or_zeros(needed: Flag, function: Callable[[Argument], Result], argument: Argument) -> Result:
    zeros = zeros_like_result(function, argument)
    return lax.cond(needed, function, lambda _: zeros, argument)


def lockstep_pays() -> bool:
    """Whether a batch of adaptive loops should run side by side, as on a GPU, or in turn."""
    return jax.default_backend() != "cpu"
