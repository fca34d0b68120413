"""Mark the derivatives that do not exist, in forward and in reverse mode, and spare the others."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from .roots import is_perturbed


def without_derivative(parameters: PyTree, where: Callable[[PyTree], PyTree]) -> PyTree:
    """The parameters. A slope in those that `where(parameters)` marks is NaN, unless it is 0."""
    marks = where(lax.stop_gradient(jax.tree.map(jnp.asarray, parameters)))
    return jax.tree.map(_marked, parameters, marks)


@jax.custom_jvp
def _marked(x: Array, mark: Array) -> Array:
    return x


def _marked_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    x, mark = primals
    return _marked(x, mark), _spoil.bind(tangents[0], mark) if is_perturbed(
        tangents[0]
    ) else tangents[0]


_marked.defjvp(_marked_jvp, symbolic_zeros=True)


def _spoiled(change: Array, mark: Array) -> Array:
    return jnp.where(mark & (change != 0), jnp.nan, change)


def _batched(arrays: tuple[Array, Array], axes: tuple[int | None, ...]) -> tuple[Array, int]:
    pairs = list(zip(arrays, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    whole = (
        jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in pairs
    )
    return _spoil.bind(*whole), 0


# A product with NaN in which 0 stays 0. It counts as linear, and is its own transpose.
_spoil = Primitive("spoil")
_spoil.def_impl(_spoiled)
_spoil.def_abstract_eval(lambda change, _: change)
ad.defjvp(_spoil, lambda tangent, _, mark: _spoil.bind(tangent, mark), None)
ad.primitive_transposes[_spoil] = lambda cotangent, _, mark: (
    cotangent if isinstance(cotangent, ad.Zero) else _spoil.bind(cotangent, mark),
    None,
)
batching.primitive_batchers[_spoil] = _batched
mlir.register_lowering(_spoil, mlir.lower_fun(_spoiled, multiple_results=False))
