"""Compile a whole loop over small arrays into one native function on the CPU.

XLA's CPU runtime dispatches each operation of a loop's body separately, which costs far more than
the arithmetic when the arrays hold a few numbers. XLA merges only the very smallest loops by
itself, and marks them with the attribute used here. Other backends take no notice of it.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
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


def without_hoisting() -> AbstractContextManager[Any]:
    """Loops traced in this context keep their invariant work, which halves the time to compile.

    That holds for deep nests only: XLA lifts such work one level at a time, and copies every inner
    loop each time.
    """
    return set_xla_metadata(_xla_disable_loop_instr_hoisting="true")


def lockstep_pays() -> bool:
    """Whether a batch of such loops should run side by side, as on a GPU, rather than in turn."""
    return jax.default_backend() != "cpu"


@jax.custom_jvp
def cosine_of_turns(turns: Array) -> Array:
    """cos(2π · turns) in line. XLA calls the C library, which took 40% of an integration."""
    angle = 2 * math.pi * (0.25 - jnp.abs(turns - jnp.round(turns)))
    square, series = angle * angle, jnp.zeros(())
    for k in range(10, -1, -1):
        series = series * square + (-1) ** k / math.factorial(2 * k + 1)
    return jnp.clip(angle * series, -1.0, 1.0)


@cosine_of_turns.defjvp
def _cosine_of_turns_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    slope = 2 * math.pi * cosine_of_turns(primals[0] + 0.25)
    return cosine_of_turns(primals[0]), slope * tangents[0]
