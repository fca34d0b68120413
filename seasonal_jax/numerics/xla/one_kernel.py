"""Compile a whole loop over small arrays into one native function on the CPU.

XLA's CPU runtime dispatches each operation of a loop's body separately, which costs far more than
the arithmetic when the arrays hold a few numbers. XLA merges only the very smallest loops by
itself, and marks them with the attribute used here. What such a kernel may hold depends on the
shapes after all derivatives and batches, so it is a primitive that is marked when it is lowered.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from .self_contained import self_contained


def in_one_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)` as one kernel, under `vmap` and forward derivatives too.

    The function returns arrays, and must not close over traced values or call LAPACK or the host.
    """
    arrays, static = eqx.partition(arguments, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def flat(*leaves: Array) -> Any:
        return function(*eqx.combine(jax.tree.unflatten(structure, leaves), static))

    jaxpr, shapes = jax.make_jaxpr(flat, return_shape=True)(*leaves)
    return jax.tree.unflatten(jax.tree.structure(shapes), _kernel.bind(*leaves, jaxpr=jaxpr))


def _as_it_is(*arrays: Array, jaxpr: ClosedJaxpr) -> Any:
    return jaxpr_as_fun(jaxpr)(*arrays)


def _merged(*arrays: Array, jaxpr: ClosedJaxpr) -> Any:
    if (plain := self_contained(jaxpr)) is None:
        return _as_it_is(*arrays, jaxpr=jaxpr)

    # XLA aborts the process if it optimises away every use of one of the kernel's arguments. So
    # their values are hidden from it, and every result would depend on them all if `never` held.
    def anchored(never: Array, given: list[Array | None]) -> list[Array]:
        anchor = sum((x.ravel()[0] for x in jax.tree.leaves(given)), jnp.zeros(()))
        pairs = zip(given, plain.in_avals, strict=True)
        whole = (jnp.zeros(kind.shape, kind.dtype) if x is None else x for x, kind in pairs)
        return [jnp.where(never, anchor.astype(x.dtype), x) for x in _as_it_is(*whole, jaxpr=plain)]

    hidden = [lax.optimization_barrier(x) if x.size else None for x in arrays]
    results = jax.jit(anchored)(lax.optimization_barrier(jnp.asarray(False)), hidden)
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")


def _forward(primals: Sequence[Array], tangents: Sequence[Any], jaxpr: ClosedJaxpr) -> Any:
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    real = [jnp.issubdtype(kind.dtype, jnp.inexact) for kind in jaxpr.out_avals]

    def extended(primals: list[Array], tangents: list[Array]) -> Any:
        def of_moving(*values: Array) -> Any:
            changed = dict(zip(moving, values, strict=True))
            results = _as_it_is(*(changed.get(i, x) for i, x in enumerate(primals)), jaxpr=jaxpr)
            return [x if flag else None for x, flag in zip(results, real, strict=True)], results

        return jax.jvp(of_moving, [primals[i] for i in moving], tangents, has_aux=True)[1:]

    slopes, results = in_one_kernel(extended, list(primals), [tangents[i] for i in moving])
    pairs = zip(slopes, jaxpr.out_avals, strict=True)
    return results, [ad.Zero(kind.to_tangent_aval()) if x is None else x for x, kind in pairs]


def _batched(arrays: Sequence[Array], axes: Sequence[Any], jaxpr: ClosedJaxpr) -> Any:
    # Results that do not vary stay unbatched, as a value does beside its many derivatives.
    found: list[Any] = []

    @jax.custom_batching.custom_vmap
    def noted(results: list[Array]) -> list[Array]:
        return results

    @noted.def_vmap
    def note(_: int, varying: list[list[bool]], results: list[Array]) -> Any:
        found.extend(varying[0])
        return results, varying[0]

    def whole(*arrays: Array) -> list[Array]:
        results = jax.vmap(lambda *x: noted(_as_it_is(*x, jaxpr=jaxpr)), tuple(axes))(*arrays)
        found.extend([False] * (len(results) - len(found)))
        return [x if varies else x[0] for x, varies in zip(results, found, strict=True)]

    return in_one_kernel(whole, *arrays), [0 if varies else None for varies in found]


_kernel = Primitive("one_kernel")
_kernel.multiple_results = True
_kernel.def_impl(_as_it_is)
_kernel.def_abstract_eval(lambda *_, jaxpr: jaxpr.out_avals)
ad.primitive_jvps[_kernel] = _forward
batching.primitive_batchers[_kernel] = _batched
mlir.register_lowering(_kernel, mlir.lower_fun(_as_it_is))
mlir.register_lowering(_kernel, mlir.lower_fun(_merged), platform="cpu")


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
