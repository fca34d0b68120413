"""Compile a whole loop over small arrays into one native function on the CPU.

XLA's CPU runtime dispatches each operation of a loop's body separately, which costs far more than
the arithmetic when the arrays hold a few numbers. XLA merges only the very smallest loops by
itself, and marks them with the attribute used here. Other backends take no notice of it.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata


def in_one_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)` as one kernel, forward derivatives included. It returns arrays.

    It must not close over traced values, sort, scatter to several places, or call LAPACK or the
    host.
    """
    arrays, static = eqx.partition(arguments, eqx.is_array)

    # XLA aborts the process if it optimises away every use of one of the kernel's arguments. So
    # their values are hidden from it, and every result would depend on them all if `never` held.
    def anchored(never: Array, arrays: Any) -> Any:
        anchor = sum((jnp.sum(leaf) for leaf in jax.tree.leaves(arrays)), jnp.zeros(()))
        results = jax.tree.map(jnp.asarray, function(*eqx.combine(arrays, static)))
        return jax.tree.map(lambda x: jnp.where(never, anchor.astype(x.dtype), x), results)

    def hidden(leaf: Any) -> Any:
        return lax.optimization_barrier(jnp.asarray(leaf))

    results = jax.jit(anchored)(hidden(False), jax.tree.map(hidden, arrays))
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")


def lockstep_pays() -> bool:
    """Whether a batch of such loops should run side by side, as on a GPU, rather than in turn."""
    return jax.default_backend() != "cpu"
