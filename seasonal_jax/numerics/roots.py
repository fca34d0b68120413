"""Roots of equations, differentiated through the equation and never through the iterations."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .derivatives import is_perturbed

LinearSolve = Callable[[Callable[[Array], Array], Array], Array]


def implicit_root(
    residual: Callable[[Array], Array],
    solution: Array,
    solve: LinearSolve | None = None,
    solve_transposed: LinearSolve | None = None,
) -> Array:
    """`solution`, with the derivatives of any order that `residual(solution) = 0` implies.

    The solution is found beforehand, under `stop_gradient`. `solve(jacobian, right)` may reuse a
    factorisation from that search; reverse mode then needs `solve_transposed` as well.
    """

    def solve_linear(linear: Callable[[Array], Array], right: Array) -> Array:
        if solve is not None:
            return lax.custom_linear_solve(linear, right, solve, solve_transposed)
        if right.ndim == 0:
            return right / linear(jnp.ones(right.shape))
        return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros(right.shape)), right)

    def response(x: Array, right: Array) -> Array:
        return solve_linear(jax.linearize(residual, x)[1], right)

    solution = lax.stop_gradient(jnp.asarray(solution))
    equation = jax.make_jaxpr(residual)(solution)
    inverse = jax.make_jaxpr(response)(solution, solution)
    return _root(equation.jaxpr, inverse.jaxpr, solution, equation.consts, inverse.consts)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _root(equation: Any, inverse: Any, solution: Array, inputs: Any, inverse_inputs: Any) -> Array:
    return solution


def _root_jvp(equation: Any, inverse: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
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
        function, start, search, lambda linear, y: y / linear(jnp.ones(y.shape)), has_aux=True
    )
    return root, found > 0
