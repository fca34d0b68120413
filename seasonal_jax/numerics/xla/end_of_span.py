"""Spare XLA the way in which diffrax finds the end of its span.

diffrax steps back from the end by a hundred floats, one operation each. XLA expands these into
thousands of instructions and folds them again, which is a third of the time to compile a solve.
"""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
from jax.extend.core import JaxprEqn

from . import TUNED

Result = TypeVar("Result")


def with_exact_end(loop: Callable[[], Result]) -> Result:
    """diffrax's `loop()`, for a controller that itself lands its last step on the end."""
    if not TUNED:
        return loop()
    traced, shapes, static = eqx.filter_make_jaxpr(loop)()
    equations = traced.jaxpr.eqns
    if chain := [equation for equation in equations if _steps_back(equation)]:
        last = chain[-1].replace(invars=chain[0].invars)
        equations = [
            last if x is chain[-1] else x for x in equations if x is chain[-1] or not _steps_back(x)
        ]
    results = jax.core.eval_jaxpr(traced.jaxpr.replace(eqns=equations), traced.consts)
    return eqx.combine(jax.tree.unflatten(jax.tree.structure(shapes), results), static)


def _steps_back(equation: JaxprEqn) -> bool:
    called = equation.params.get("call_jaxpr")
    return called is not None and called.jaxpr.debug_info.func_name == "prevbefore"
