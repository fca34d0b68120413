"""Make a solver differentiable in every mode and to any order, through its Jacobian.

The derivative of a wrapped solver is the wrapped solver for its Jacobian. JAX therefore never
differentiates the batching rule below, so a batch can skip the elements that need no work, and a
solver that has only forward mode gains reverse mode.
"""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

Mode = Literal["forward", "reverse"]
Batching = Literal["always", "together", "in_turn"]
# leaves -> (differentiable results, whether they can be used, anything else)
Solver = Callable[[list[Array]], tuple[Any, Array, Any]]

# With more perturbed inputs than this, a whole Hessian costs more than its products with vectors.
_LARGEST_HESSIAN = 32


def differentiable(solvers: Sequence[Solver], mode: Mode, batching: Batching) -> Callable[..., Any]:
    """Wrap a solver as a function of `(leaves, needed)`, with zeros where it is not needed.

    `solvers[n]` is the one that is differentiated n times; the last serves all higher orders.

    Under `vmap`, "always" ignores `needed`, "together" runs the batch if any element needs it,
    and "in_turn" runs those that need it one by one. Results that cannot be used have
    derivative 0, so that their NaNs cannot leak into a result that replaces them.
    """
    run = _when_needed(solvers[0], batching)

    @jax.custom_jvp
    def wrapped(leaves: list[Array], needed: Array) -> Any:
        return run(leaves, needed)

    def rule(primals: Any, tangents: Any) -> Any:
        leaves, needed = primals
        moving = [i for i, t in enumerate(tangents[0]) if is_perturbed(t)]
        extended = [_with_jacobian(solver, moving, mode) for solver in solvers[1:] or solvers]
        if mode == "reverse" and sum(leaves[i].size for i in moving) > _LARGEST_HESSIAN:
            (result, jacobian), usable, rest = _skipping(extended[0])(leaves, needed)
        else:
            solve = differentiable(extended, "forward", batching)
            (result, jacobian), usable, rest = solve(leaves, needed)

        def apply(value: Array, blocks: list[Array]) -> Array:
            total = jnp.zeros_like(value)
            for i, block in zip(moving, blocks, strict=True):
                axes = tuple(range(value.ndim, block.ndim))
                total = total + jnp.sum(block * tangents[0][i], axis=axes)
            return total

        still = jax.tree.map(_zero_tangent, (usable, rest))
        return (result, usable, rest), (jax.tree.map(apply, result, jacobian), *still)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def is_perturbed(tangent: Any) -> bool:
    """Whether a tangent that a rule with symbolic zeros receives may be other than 0."""
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _zero_tangent(x: Array) -> Any:
    if jnp.issubdtype(x.dtype, jnp.inexact):
        return jnp.zeros_like(x)
    return np.zeros(x.shape, jax.dtypes.float0)


def _with_jacobian(solver: Solver, moving: list[int], mode: Mode) -> Solver:
    def extended(leaves: list[Array]) -> tuple[Any, Array, Any]:
        def of_moving(values: list[Array]) -> tuple[Any, Any]:
            changed = dict(zip(moving, values, strict=True))
            outcome = solver([changed.get(i, leaf) for i, leaf in enumerate(leaves)])
            return outcome[0], outcome

        if not moving:
            result, usable, rest = solver(leaves)
            return (result, jax.tree.map(lambda _: [], result)), usable, rest
        jacobian_of = jax.jacrev if mode == "reverse" else jax.jacfwd
        jacobian, outcome = jacobian_of(of_moving, has_aux=True)([leaves[i] for i in moving])
        result, usable, rest = outcome
        return (result, jax.tree.map(lambda x: jnp.where(usable, x, 0.0), jacobian)), usable, rest

    return extended


def _or_zeros(needed: Array, function: Callable[[Any], Any], argument: Any) -> Any:
    function = jax.jit(function)  # So that its shapes and its branch share one trace.
    shapes = function.eval_shape(argument)
    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    return lax.cond(needed, function, lambda _: zeros, argument)


def _skipping(solver: Solver) -> Callable[..., Any]:
    return lambda leaves, needed: _or_zeros(needed, solver, leaves)


def _when_needed(solver: Solver, batching: Batching) -> Callable[..., Any]:
    if batching == "always":
        return lambda leaves, needed: solver(leaves)
    solver = jax.jit(solver)
    run = custom_vmap(_skipping(solver))

    @run.def_vmap
    def over_batch(size: int, batched: Any, leaves: list[Array], needed: Array) -> Any:
        varying = [i for i, flag in enumerate(batched[0]) if flag]

        def element(row: Any) -> Any:
            values = dict(zip(varying, row[0], strict=True))
            own = [values.get(i, leaf) for i, leaf in enumerate(leaves)]
            return solver(own) if batching == "together" else run(own, row[1])

        def every(rows: Any) -> Any:
            return jax.vmap(element)(rows) if batching == "together" else lax.map(element, rows)

        rows = ([leaves[i] for i in varying], jnp.broadcast_to(needed, (size,)))
        outcome = _or_zeros(jnp.any(needed), every, rows)
        return outcome, jax.tree.map(lambda _: True, outcome)

    return run
