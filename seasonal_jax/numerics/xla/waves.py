"""Keep XLA from computing the same sine or cosine again for every use of it.

XLA takes both for as cheap as an addition, and copies them into each loop that reads them: once
for every entry of a matrix and every element of a batch, which can be nine tenths of a solve. It
does not copy a remainder, and the remainder of a cosine by 4 is that cosine.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import Var


def with_stored_waves(function: Callable[[Array], Any], t: Array) -> Any:
    """`function(t)`, with each array of sines or cosines in it computed once."""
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
