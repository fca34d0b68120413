"""Roots of equations, differentiated through the equation and never through the iterations."""

from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr
from jaxtyping import PyTree

from . import linear
from .types import Flag, Index, Scalar

LinearSolve = Callable[[Callable[[Array], Array], Array], Array]
Workings = TypeVar("Workings")

# What the secant method may leave of the error.
SECANT_ERROR = 2e-10


def is_perturbed(tangent: Array | SymbolicZero) -> bool:
    """Whether a tangent that a rule with symbolic zeros receives may be other than 0."""
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def implicit_root(
    residual: Callable[[Array], Array],
    solution: Array,
    solve: LinearSolve | None = None,
    solve_transposed: LinearSolve | None = None,
    forward_only: bool = False,
) -> Array:
    """`solution`, with the derivatives of any order that `residual(solution) = 0` implies.

    The solution is found beforehand, under `stop_gradient`. `solve(jacobian, right)` may reuse a
    factorisation from that search; reverse mode then needs `solve_transposed` as well. Say if
    the residual itself has `forward_only` derivatives, as an adaptive integration has.
    """

    def solve_linear(jacobian: Callable[[Array], Array], right: Array) -> Array:
        if solve is not None:
            return lax.custom_linear_solve(jacobian, right, solve, solve_transposed)
        if right.ndim == 0:
            return right / jacobian(jnp.ones(right.shape))
        return linear.solve(jax.jacfwd(jacobian)(jnp.zeros(right.shape)), right)

    def response(x: Array, right: Array) -> Array:
        if forward_only:
            return solve_linear(lambda change: jax.jvp(residual, (x,), (change,))[1], right)
        return solve_linear(jax.linearize(residual, x)[1], right)

    solution = lax.stop_gradient(jnp.asarray(solution))
    equation = jax.make_jaxpr(residual)(solution)
    inverse = jax.make_jaxpr(response)(solution, solution)
    return _root(equation.jaxpr, inverse.jaxpr, solution, equation.consts, inverse.consts)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _root(
    equation: Jaxpr,
    inverse: Jaxpr,
    solution: Array,
    inputs: list[Array],
    inverse_inputs: list[Array],
) -> Array:
    return solution


def _root_jvp(
    equation: Jaxpr, inverse: Jaxpr, primals: PyTree[Array], tangents: PyTree[Array]
) -> tuple[Array, Array]:
    """Unlike `lax.custom_root`, this gives no tangent of zeros to the inputs that do not move.

    XLA's CPU backend (jax 0.10.2) can return garbage for a product with such a matrix of zeros.
    """
    root, (_, inputs, inverse_inputs) = _root(equation, inverse, *primals), primals
    moving = {i: t for i, t in enumerate(tangents[1]) if is_perturbed(t)}

    def residual(values: dict[int, Array]) -> Array:
        return jax.core.eval_jaxpr(equation, [values.get(*x) for x in enumerate(inputs)], root)[0]

    change = jax.jvp(residual, ({i: inputs[i] for i in moving},), (moving,))[1]
    return root, -jax.core.eval_jaxpr(inverse, inverse_inputs, root, change)[0]


_root.defjvp(_root_jvp, symbolic_zeros=True)


def decreasing_root(
    function: Callable[[Array], Array],
    start: Array,
    scale: Array,
    low: Array | float = -jnp.inf,
    high: Array | float = jnp.inf,
    max_steps: int = 200,
) -> tuple[Array, Array]:
    """The root of a decreasing function between `low` and `high`, and whether it was found.

    Newton's method, with bisection wherever a step leaves the bracket or stalls. `scale` is the
    size of a first step where the bracket is open, and rounding is judged against it. NaN counts
    as "left of the root". The root carries implicit derivatives.
    """

    def search(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
        def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
            x, low, high, last, _, count = state
            value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
            low, high = jnp.where(value <= 0, low, x), jnp.where(value <= 0, x, high)
            newton, size = x - value / slope, jnp.abs(value / slope)
            found = (value == 0) | ((size <= 1e-13 * (jnp.abs(x) + scale)) & jnp.isfinite(slope))
            closed = jnp.isfinite(high - low)
            reach = scale + 2 * jnp.abs(x - start)
            safe = jnp.where(closed, (low + high) / 2, jnp.where(value <= 0, x - reach, x + reach))
            trusted = (newton > low) & (newton < high) & (~closed | (size < 0.7 * last))
            following = jnp.where(value == 0, x, jnp.where(trusted | found, newton, safe))
            return following, low, high, jnp.abs(following - x), found, count + 1

        bounds = (jnp.asarray(bound, float) for bound in (low, high, jnp.inf))
        state = (x, *bounds, jnp.asarray(False), jnp.asarray(0))
        root, *_, found, _ = lax.while_loop(lambda s: ~s[4] & (s[5] < max_steps), step, state)
        return root, found.astype(float)

    start, scale, low, high = lax.stop_gradient((jnp.asarray(start, float), scale, low, high))
    root, found = lax.custom_root(
        function, start, search, lambda slope, y: y / slope(jnp.ones(y.shape)), has_aux=True
    )
    return root, found > 0


class Secant(NamedTuple, Generic[Workings]):
    """`slope` was measured over a distance of `span`, which bounds its relative error."""

    x: Scalar
    slope: Scalar
    span: Scalar
    workings: Workings


# The search, the last value and step, the number of evaluations, and success.
_State = tuple[Secant[Workings], Scalar, Scalar, Index, Flag]


def secant(
    evaluate: Callable[[Secant[Workings]], tuple[Scalar, Secant[Workings]]],
    start: Secant[Workings],
    active: Flag,
    last_step: float = jnp.inf,
) -> tuple[Secant[Workings], Flag]:
    """The root of an increasing function that has no derivative, and whether it was found.

    The function bends over distances of about 1. `evaluate` gives its value at `x`, and may replace
    the workings and the slope. They are those of a point within `last_step` of the root.
    """

    def iterate(state: _State[Workings]) -> _State[Workings]:
        root, value_before, step_before, count, _ = state
        value, root = evaluate(root)
        slope = (value - value_before) / step_before
        measured = (count > 0) & (jnp.abs(step_before) > 1e-8) & (slope > 0) & (slope < jnp.inf)
        slope = jnp.where(measured, slope, root.slope)
        span = jnp.where(measured, jnp.abs(step_before), root.span)
        step = jnp.clip(-value / slope, -1.0 - count, 1.0 + count / 4)
        size = jnp.abs(step)
        solved = (size * (span + size) <= SECANT_ERROR) & (size <= last_step)
        step = jnp.where((span == jnp.inf) & (size < 1e-5), 1e-5, step)
        count = jnp.where(jnp.isnan(value), 30, count + 1)
        return Secant(root.x + step, slope, span, root.workings), value, step, count, solved

    state = start, jnp.zeros(()), jnp.ones(()), jnp.asarray(0), jnp.asarray(False)
    root, *_, solved = lax.while_loop(lambda s: active & ~s[4] & (s[3] < 30), iterate, state)
    return root, solved
