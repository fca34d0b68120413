"""Compile a whole loop over small arrays into one native function on the CPU.

XLA's CPU runtime dispatches each operation of a loop's body separately, which costs far more than
the arithmetic when the arrays hold a few numbers. XLA merges only the very smallest loops by
itself, and marks them with the attribute used here. Other backends take no notice of it.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata


def in_one_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, whose first result must be an array that it computes.

    It must not sort, scatter to several places, or call LAPACK or the host: such a kernel cannot.
    Forward-mode derivatives stay in the kernel.
    """
    leaves, structure = jax.tree.flatten(jax.jit(function)(*arguments))
    leaves[0] = set_xla_metadata(leaves[0], xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(structure, leaves)


def lockstep_pays() -> bool:
    """Whether a batch of such loops should run side by side, as on a GPU, rather than in turn."""
    return jax.default_backend() != "cpu"
