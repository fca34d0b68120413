"""Roots of equations, differentiated through the equation and never through the iterations."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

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

    return lax.custom_root(residual, lax.stop_gradient(solution), lambda _, x: x, solve_linear)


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
