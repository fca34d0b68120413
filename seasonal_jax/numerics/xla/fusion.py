"""Hints on what XLA should fuse into one loop, and on what it should compute once and keep."""

import contextlib
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import Var

from ..types import Real
from . import TUNED

Result = TypeVar("Result")


def stored(x: Result) -> Result:
    """`x`, computed once before whatever reads it."""
    return lax.optimization_barrier(x) if TUNED else x


def not_repeated(x: Array, cause: Real) -> Array:
    """`x`, which XLA would recompute in every loop that reads it. It never repeats a division."""
    return x / (1 + 0 * lax.stop_gradient(cause)) if TUNED else x


def tied_to(cause: Array) -> Array | float:
    """0. What it is added to seems to depend on `cause`, so it stays in the same fused loop."""
    return 0 * lax.stop_gradient(cause) if TUNED else 0.0


def without_hoisting() -> contextlib.AbstractContextManager[object]:
    """Loops traced in this context keep their invariant work, which halves the time to compile.

    That holds for deep nests only: XLA lifts such work one level at a time, and copies every inner
    loop each time.
    """
    if not TUNED:
        return contextlib.nullcontext()
    from jax.experimental.xla_metadata import set_xla_metadata

    return set_xla_metadata(_xla_disable_loop_instr_hoisting="true")


def with_stored_waves(function: Callable[[Array], Result], t: Array) -> Result:
    """`function(t)`, with each array of sines or cosines in it computed once.

    XLA takes both for as cheap as an addition, and copies them into each loop that reads them: once
    for every entry of a matrix and every element of a batch, which can be nine tenths of a solve.
    It does not copy a remainder, and the remainder of a cosine by 4 is that cosine.
    """
    if not TUNED:
        return function(t)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(t)
    remainder = jax.make_jaxpr(lambda x: lax.rem(x, 4.0))(np.zeros(1)).eqns[-1]
    equations = []
    for equation in closed.jaxpr.eqns:
        if equation.primitive in (lax.sin_p, lax.cos_p) and equation.outvars[0].aval.dtype == float:
            wave = Var(equation.outvars[0].aval)
            equations.append(equation.replace(outvars=[wave]))
            inputs = [wave, remainder.invars[1]]
            equations.append(remainder.replace(invars=inputs, outvars=equation.outvars))
        else:
            equations.append(equation)
    results = jax.core.eval_jaxpr(closed.jaxpr.replace(eqns=equations), closed.consts, t)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def with_constants_hoisted(function: Callable[..., Array], *like: Array) -> Callable[..., Array]:
    """The same function of such arrays, once the terms that read none of them are computed.

    XLA lifts those out of a loop too, but only after JAX has differentiated it. Reverse mode would
    then add to the gradient of each term of a sum of contact matrices at every turn.
    """
    if not TUNED:
        return function
    closed = jax.make_jaxpr(function)(*like)
    jaxpr, varying = closed.jaxpr, set(closed.jaxpr.invars)
    fixed, moving = [], []
    for equation in jaxpr.eqns:
        if any(isinstance(x, Var) and x in varying for x in equation.invars):
            varying.update(equation.outvars)
            moving.append(equation)
        else:
            fixed.append(equation)
    known = [*jaxpr.constvars, *(x for equation in fixed for x in equation.outvars)]
    read = {id(x) for x in (*jaxpr.outvars, *(x for each in moving for x in each.invars))}
    known = [x for x in known if id(x) in read]
    info = jaxpr.debug_info.with_unknown_names()
    before = jaxpr.replace(invars=[], outvars=known, eqns=fixed, debug_info=info)
    values = jax.core.eval_jaxpr(before, closed.consts)
    rest = jaxpr.replace(constvars=[], invars=[*known, *jaxpr.invars], eqns=moving, debug_info=info)
    return lambda *arrays: jax.core.eval_jaxpr(rest, [], *values, *arrays)[0]
