"""Try methods from the cheapest to the most robust, element by element, until one succeeds."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..status import Status
from .checks import all_hold, concrete, require_float64
from .derivatives import Batching, Mode, differentiable


class Estimate(NamedTuple):
    """A value, an estimate of its absolute error, a `Status` code and a `Method` code."""

    value: Any
    error: Any
    status: Any
    method: Any

    @property
    def succeeded(self) -> Array:
        """Whether the value can be used."""
        return self.status <= Status.TIE


@dataclasses.dataclass(frozen=True)
class Attempt:
    """A pure function from one model to an `Estimate`, and how to transform it.

    `solve` keys the compilation cache, so it must compare equal from call to call: a module-level
    function, called as `solve(model, *arguments, *settings)`. The `settings` are hashable and
    each compiles anew; the `arguments` are numbers and are traced. `mode` is the kind of
    differentiation that it supports best. Under `vmap` it runs one element at a time, with real
    branches and loops, unless it is `vectorised`.
    """

    solve: Callable[..., Estimate]
    mode: Mode = "reverse"
    vectorised: bool = False
    settings: tuple[Any, ...] = ()
    arguments: tuple[Any, ...] = ()
    settings_past_gradients: tuple[Any, ...] | None = None
    """Other settings for second and higher derivatives, where speed matters less than size."""


def cascade(attempts: Sequence[Attempt], model: Any, first_only: bool = False) -> Estimate:
    """The first estimate whose status is not `NOT_CONVERGED`; a failure is NaN, gradient included.

    `model` is any pytree. Its arrays and floats are traced, its other leaves are static, and the
    `checks()` of the models in it are applied. All attempts must return values of one shape.
    """
    require_float64()
    model = jax.tree.map(lambda x: np.float64(x) if isinstance(x, float) else x, model)
    arrays, static = eqx.partition(model, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    skeleton = _Skeleton(structure, *_hashable(static))
    best = None
    for attempt in attempts[: 1 if first_only else None]:
        status = None if best is None else concrete(best.status)
        if status is not None and status != Status.NOT_CONVERGED:
            break
        key = dataclasses.replace(attempt, arguments=())
        best = _improve(key, skeleton, leaves, attempt.arguments, best)
    assert best is not None
    return _blank_failure(best)


def value_or_raise(estimate: Estimate, what: str) -> Any:
    """The value. A failure that is known now raises; under `jit` or `vmap` it is NaN."""
    code = concrete(estimate.status)
    if code is not None and not (status := Status(int(code.max()))).succeeded:
        raise status.exception(f"Cannot compute {what}: {status.message}")
    return estimate.value


class _Skeleton(NamedTuple):
    """All of a model but its arrays."""

    structure: Any
    static_leaves: tuple[Any, ...]
    static_structure: Any

    def build(self, leaves: list[Array]) -> Any:
        static = jax.tree.unflatten(self.static_structure, self.static_leaves)
        return eqx.combine(jax.tree.unflatten(self.structure, leaves), static)


def _hashable(tree: Any) -> tuple[tuple[Any, ...], Any]:
    leaves, structure = jax.tree.flatten(tree)
    return tuple(leaves), structure


def _is_valid(model: Any) -> Array:
    parts = jax.tree.leaves(model, is_leaf=lambda node: hasattr(node, "checks"))
    return all_hold(check for part in parts if hasattr(part, "checks") for check in part.checks())


@partial(jax.jit, static_argnums=(0, 1))
def _improve(
    attempt: Attempt,
    skeleton: _Skeleton,
    leaves: list[Array],
    arguments: Any,
    best: Estimate | None,
) -> Estimate:
    count = len(leaves)

    def solver(settings: tuple[Any, ...], leaves: list[Array]) -> tuple[Any, Array, Any]:
        found = attempt.solve(skeleton.build(leaves[:count]), *leaves[count:], *settings)
        value = jax.tree.map(lambda x: jnp.asarray(x, float), found.value)
        status = jnp.asarray(found.status, jnp.int32)
        rest = jnp.asarray(found.error, float), status, jnp.asarray(found.method, jnp.int32)
        return value, status <= Status.TIE, rest

    solvers = [partial(solver, attempt.settings)]
    if attempt.settings_past_gradients is not None:
        solvers = [*solvers, *solvers, partial(solver, attempt.settings_past_gradients)]
    batching: Batching = "together" if attempt.vectorised else "in_turn"
    if best is None:
        needed = _is_valid(skeleton.build(jax.lax.stop_gradient(leaves)))
        batching = "always" if attempt.vectorised else batching
    else:
        needed = best.status == Status.NOT_CONVERGED
    value, _, rest = differentiable(solvers, attempt.mode, batching)([*leaves, *arguments], needed)
    found = Estimate(value, *rest)
    if best is None:
        return found._replace(status=jnp.where(needed, found.status, Status.INVALID_INPUT.value))
    return jax.tree.map(partial(jnp.where, needed), found, best)


@jax.jit
def _blank_failure(estimate: Estimate) -> Estimate:
    # A product, unlike `where`, makes the gradient NaN as well.
    blank = jnp.where(estimate.succeeded, 1.0, jnp.nan)
    value, error = jax.tree.map(lambda x: x * blank, (estimate.value, estimate.error))
    return estimate._replace(value=value, error=error)
