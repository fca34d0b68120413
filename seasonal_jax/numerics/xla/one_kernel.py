"""Compile a whole loop over small arrays into one native function on the CPU.

XLA's CPU runtime dispatches each operation of a loop's body separately, which costs far more than
the arithmetic when the arrays hold a few numbers. XLA merges only the very smallest loops by
itself, and marks them with the attribute used here. What such a kernel may hold depends on the
shapes after all derivatives and batches, so it is a primitive that is marked when it is lowered.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from . import TUNED
from .executables import effort_in_force
from .self_contained import self_contained

Result = TypeVar("Result")

# In a larger problem the arithmetic outweighs the dispatch, and wants XLA's libraries.
_LARGEST = 96


def in_one_kernel(function: Callable[[], Result], size: int = 0) -> Result:
    """`function()` as one kernel, under `vmap` and forward derivatives too.

    It returns arrays, and must not call LAPACK or the host. `size` is the length of its vectors.
    """
    if not TUNED or size > _LARGEST or effort_in_force.get() == "least":
        return function()
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    inputs = traced.jaxpr.constvars
    jaxpr = ClosedJaxpr(traced.jaxpr.replace(constvars=[], invars=inputs), [])
    return jax.tree.unflatten(jax.tree.structure(shapes), _kernel.bind(*traced.consts, jaxpr=jaxpr))


def _as_it_is(*arrays: Array, jaxpr: ClosedJaxpr) -> list[Array]:
    return jaxpr_as_fun(jaxpr)(*arrays)


def _merged(*arrays: Array, jaxpr: ClosedJaxpr) -> list[Array]:
    from jax.experimental.xla_metadata import set_xla_metadata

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


def _forward(
    primals: Sequence[Array], tangents: Sequence[Array | ad.Zero], jaxpr: ClosedJaxpr
) -> tuple[list[Array], list[Array | ad.Zero]]:
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    real = [jnp.issubdtype(kind.dtype, jnp.inexact) for kind in jaxpr.out_avals]

    def extended() -> tuple[list[Array | None], list[Array]]:
        def of_moving(*values: Array) -> tuple[list[Array | None], list[Array]]:
            changed = dict(zip(moving, values, strict=True))
            results = _as_it_is(*(changed.get(i, x) for i, x in enumerate(primals)), jaxpr=jaxpr)
            return [x if flag else None for x, flag in zip(results, real, strict=True)], results

        changes = [tangents[i] for i in moving]
        return jax.jvp(of_moving, [primals[i] for i in moving], changes, has_aux=True)[1:]

    slopes, results = in_one_kernel(extended)
    pairs = zip(slopes, jaxpr.out_avals, strict=True)
    return results, [ad.Zero(kind.to_tangent_aval()) if x is None else x for x, kind in pairs]


def _batched(
    arrays: Sequence[Array], axes: Sequence[int | None], jaxpr: ClosedJaxpr
) -> tuple[list[Array], list[int | None]]:
    # Results that do not vary stay unbatched, as a value does beside its many derivatives.
    found: list[bool] = []

    @jax.custom_batching.custom_vmap
    def noted(results: list[Array]) -> list[Array]:
        return results

    @noted.def_vmap
    def note(
        _: int, varying: list[list[bool]], results: list[Array]
    ) -> tuple[list[Array], list[bool]]:
        found.extend(varying[0])
        return results, varying[0]

    def whole() -> list[Array]:
        results = jax.vmap(lambda *x: noted(_as_it_is(*x, jaxpr=jaxpr)), tuple(axes))(*arrays)
        found.extend([False] * (len(results) - len(found)))
        return [x if varies else x[0] for x, varies in zip(results, found, strict=True)]

    return in_one_kernel(whole), [0 if varies else None for varies in found]


def _in_plain_operations(*arrays: Array, jaxpr: ClosedJaxpr) -> list[Array]:
    """From JAX 0.11 on, some operations are expanded into others before they are lowered."""
    from jax._src.interpreters import partial_eval

    plain = partial_eval.lower_jaxpr2(jaxpr)
    return in_one_kernel(lambda: _as_it_is(*arrays, jaxpr=plain))


_kernel = Primitive("one_kernel")
_kernel.multiple_results = True
_kernel.to_lojax = _in_plain_operations  # type: ignore[method-assign]
_kernel.def_impl(_as_it_is)
_kernel.def_abstract_eval(lambda *_, jaxpr: jaxpr.out_avals)
ad.primitive_jvps[_kernel] = _forward
batching.primitive_batchers[_kernel] = _batched
mlir.register_lowering(_kernel, mlir.lower_fun(_as_it_is))
mlir.register_lowering(_kernel, mlir.lower_fun(_merged), platform="cpu")
