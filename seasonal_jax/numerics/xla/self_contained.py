"""Rewrite a traced program so that XLA's CPU compiler hands no part of it to a library.

XLA gives matrix products and large reductions to a library, and then cannot compile the call from
within a merged kernel. Here they become plain loops, which are as fast at the sizes in question.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

_Part = TypeVar("_Part")

# From this many entries on, a reduction goes to the library.
_LARGE = 4096
_REDUCTIONS: dict[str, Callable[[Array, Array], Array]] = {
    "reduce_sum": jnp.add,
    "reduce_prod": jnp.multiply,
    "reduce_max": jnp.maximum,
    "reduce_min": jnp.minimum,
    "reduce_and": jnp.bitwise_and,
    "reduce_or": jnp.bitwise_or,
}


class _NeedsRuntime(Exception):
    """An operation that only XLA's runtime can carry out."""


def self_contained(jaxpr: ClosedJaxpr) -> ClosedJaxpr | None:
    """The same program without library calls, or None if it sorts, accumulates or scatters."""
    try:
        return _rewritten(jaxpr, {})
    except _NeedsRuntime:
        return None


def _rewritten(part: _Part, done: dict[int, object]) -> _Part:
    """Any parameter of an operation, with the programs in it rewritten once each."""
    if isinstance(part, tuple) and any(isinstance(x, Jaxpr | ClosedJaxpr) for x in part):
        make = getattr(type(part), "_make", tuple)
        return cast(_Part, make(_rewritten(x, done) for x in part))
    if not isinstance(part, Jaxpr | ClosedJaxpr):
        return part
    if id(part) not in done:
        # From JAX 0.11 on, the two classes are one.
        if isinstance(part, ClosedJaxpr) and part.jaxpr is not part:
            done[id(part)] = part.replace(jaxpr=_rewritten(part.jaxpr, done))
        else:
            done[id(part)] = part.replace(eqns=[_operation(each, done) for each in part.eqns])
    return cast(_Part, done[id(part)])


def _operation(equation: JaxprEqn, done: dict[int, object]) -> JaxprEqn:
    name, settings = equation.primitive.name, equation.params
    kinds = [cast(ShapedArray, variable.aval) for variable in equation.invars]
    scatters = name.startswith("scatter") and math.prod(kinds[1].shape[:-1]) > 1
    if scatters or name == "sort" or name.startswith("cum"):
        raise _NeedsRuntime
    if name == "dot_general":
        result = cast(ShapedArray, equation.outvars[0].aval)
        plain = partial(_product, numbers=settings["dimension_numbers"], result=result)
    elif name in _REDUCTIONS and kinds[0].size >= _LARGE:
        plain = partial(_reduction, combine=_REDUCTIONS[name], axes=settings["axes"])
    elif name == "sparse_product" and settings["matrix"].largest_sum(kinds[0].shape) >= _LARGE:
        # Its sums would otherwise appear only when it is lowered, which is after this.
        (call,) = jax.make_jaxpr(jax.jit(partial(equation.primitive.impl, **settings)))(*kinds).eqns
        whole = call.replace(invars=equation.invars, outvars=equation.outvars)
        # `done` goes by identity, so it must not outlive the programs that are in it.
        return _operation(whole, {})
    else:
        return equation.replace(params={k: _rewritten(x, done) for k, x in settings.items()})
    (call,) = jax.make_jaxpr(jax.jit(plain))(*kinds).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _grouped(x: Array, *groups: Sequence[int]) -> Array:
    """x with one axis for each group of its axes, and a last one for all the others."""
    named = [axis for group in groups for axis in group]
    rest = [axis for axis in range(x.ndim) if axis not in named]
    sizes = [math.prod(x.shape[axis] for axis in group) for group in (*groups, rest)]
    return x.transpose([*named, *rest]).reshape(sizes)


def _reduction(x: Array, combine: Callable[[Array, Array], Array], axes: Sequence[int]) -> Array:
    rows = _grouped(x, axes)
    total = lax.fori_loop(1, len(rows), lambda i, total: combine(total, rows[i]), rows[0])
    return total.reshape([size for axis, size in enumerate(x.shape) if axis not in axes])


def _product(a: Array, b: Array, numbers: lax.DotDimensionNumbers, result: ShapedArray) -> Array:
    summed, batch = numbers
    left, right = _grouped(a, summed[0], batch[0]), _grouped(b, summed[1], batch[1])
    left, right = left[..., :, None].astype(result.dtype), right[..., None, :].astype(result.dtype)
    if len(left) * result.size < _LARGE:
        total = jnp.sum(left * right, axis=0, dtype=result.dtype)
    else:
        first = left[0] * right[0]
        total = lax.fori_loop(1, len(left), lambda i, total: total + left[i] * right[i], first)
    return total.reshape(result.shape)
