"""Try methods from the cheapest to the most robust, element by element, until one succeeds.

The derivative of a solve is another solve, whose value includes the Jacobian. So every method has
derivatives in every mode and to any order, and JAX never differentiates the choice between them.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from ..errors import InputError
from ..status import Status
from . import compiled
from .attempts import Attempt, Deferred, Estimate, Orders, Use, replaced, resolved, with_jacobians
from .batching import where_needed
from .checks import Check, all_hold, require_float64
from .roots import is_perturbed
from .types import Flag, Numbers, Vector
from .xla.on_demand import Varying, on_demand

# With more perturbed inputs than this, a whole Hessian costs more than its products with vectors.
_LARGEST_HESSIAN = 32
# How many of the elements that an earlier method has left are solved side by side.
_BLOCK = 64


def cascade(attempts: Sequence[Attempt], subject: PyTree, use: Use = Use.REPEATEDLY) -> Estimate:
    """The first estimate whose status is not `NOT_CONVERGED`; a failure is NaN, gradient included.

    The arrays and floats of `subject` are traced, its other leaves are static, and the `checks()`
    of the models in it are applied. All attempts must return values of one shape.
    """
    require_float64()
    skeleton, arrays = compiled.split(subject)
    task = _Task(tuple(attempts), skeleton, use)
    return _solve(task, arrays) if _is_traced(arrays) else task.now(arrays)


def derivatives(
    attempts: Sequence[Attempt],
    build: Callable[..., PyTree],
    point: Vector | np.ndarray,
    *parts: PyTree,
    order: int = 1,
    use: Use = Use.REPEATEDLY,
) -> tuple[Estimate, list[np.ndarray]]:
    """The estimate for `build(point, *parts)`, and its derivatives in `point`, in NumPy.

    The values are known now. Unlike `jax.grad`, this compiles one program and nothing round it.
    """
    require_float64()
    skeleton, arrays = compiled.split(Deferred(build, (point, *parts)))
    task = _Task(tuple(attempts), skeleton, use)
    for _ in range(order):
        task = task.extended((0,), len(point))
    found = jax.device_get(task.now(arrays))
    by_order = {leaf.ndim: leaf for leaf in jax.tree.leaves(found.value)}
    return found._replace(value=by_order[0]), [by_order[k + 1] for k in range(order)]


def worthwhile(
    attempts: Sequence[Attempt], use: Use, order: int = 0, parameters: int = 0
) -> tuple[Attempt, ...]:
    """Those that serve for a derivative of this order in so many parameters, and the last."""
    return (*(each for each in attempts[:-1] if each.serves(use, order, parameters)), attempts[-1])


def in_turn(
    attempts: Iterable[Attempt],
    solve: Callable[[Attempt, np.ndarray], np.ndarray],
    elements: np.ndarray,
) -> None:
    """Give each attempt the elements that those before it have left, until none is left.

    `solve(attempt, elements)` keeps the results, and returns the statuses.
    """
    for attempt in attempts:
        if not len(elements):
            return
        elements = elements[solve(attempt, elements) == Status.NOT_CONVERGED.value]


def first_success(attempts: Iterable[Attempt], solve: Callable[[Attempt], Estimate]) -> Estimate:
    """`in_turn` for one element."""
    found: list[Estimate] = []

    def keep(attempt: Attempt, _: np.ndarray) -> np.ndarray:
        found.append(solve(attempt))
        return np.asarray(found[-1].status)[None]

    in_turn(attempts, keep, np.arange(1))
    return found[-1]


class _Method(NamedTuple):
    """One attempt for one task. Its `arguments` are kept apart, so that they share a program."""

    attempt: Attempt
    orders: Orders
    subject: PyTree
    arguments: list[np.ndarray]


def _estimate(method: _Method) -> Estimate:
    skeleton, arrays = compiled.split(method.subject)
    attempt = dataclasses.replace(method.attempt, arguments=tuple(method.arguments))
    return with_jacobians(attempt, method.orders, skeleton.build, arrays)


def _estimates(method: _Method, varying: Varying) -> Estimate:
    skeleton, arrays = compiled.split(method.subject)

    def one(arrays: list[Numbers]) -> Estimate:
        return _estimate(method._replace(subject=skeleton.build(arrays)))

    return jax.vmap(one, ([0 if flag else None for flag in varying],))(arrays)


@dataclasses.dataclass(frozen=True)
class _Task:
    """A solve, but for the values of its arrays."""

    candidates: tuple[Attempt, ...]
    skeleton: compiled.Skeleton
    use: Use
    orders: Orders = ()
    parameters: int = 0

    @property
    def attempts(self) -> tuple[Attempt, ...]:
        return worthwhile(self.candidates, self.use, len(self.orders), self.parameters)

    def extended(self, moving: tuple[int, ...], parameters: int) -> "_Task":
        """The task whose value also holds the Jacobian of this one's."""
        return dataclasses.replace(self, orders=(*self.orders, moving), parameters=parameters)

    def method(self, attempt: Attempt, arrays: Sequence[Numbers]) -> _Method:
        bare, arguments = dataclasses.replace(attempt, arguments=()), attempt.arguments
        subject = self.skeleton.build(list(arrays))
        return _Method(bare, self.orders, subject, list(map(np.asarray, arguments)))

    def checks(self, arrays: Sequence[Numbers]) -> Iterator[Check]:
        subject = resolved(self.skeleton.build(list(arrays)))
        for part in jax.tree.leaves(subject, is_leaf=lambda node: hasattr(node, "checks")):
            yield from part.checks() if hasattr(part, "checks") else ()

    def traced(self, attempt: Attempt, arrays: Sequence[Numbers]) -> Estimate:
        return compiled.staged(_estimate, self.method(attempt, arrays))

    def run(self, attempt: Attempt, arrays: Sequence[Numbers]) -> Estimate:
        effort: compiled.Effort = "least" if self.use == Use.ONCE else "usual"
        effort = "heavy" if attempt.heavy else effort
        return compiled.run(_estimate, self.method(attempt, arrays), effort=effort)

    def now(self, arrays: Sequence[Numbers]) -> Estimate:
        """For known values. They are checked first, and no method is compiled before its turn."""
        arrays = list(map(np.asarray, arrays))
        try:
            with np.errstate(all="ignore"):
                valid = all(np.all(check.ok) for check in self.checks(arrays))
        except InputError:
            valid = False
        if valid:
            return first_success(self.attempts, lambda attempt: self.run(attempt, arrays))
        shapes = jax.eval_shape(functools.partial(self.traced, self.attempts[0]), arrays)
        value, error = jax.tree.map(lambda x: np.full(x.shape, np.nan), shapes[:2])
        return Estimate(value, error, np.int32(Status.INVALID_INPUT), np.int32(0))

    def where(self, needed: Flag, attempt: Attempt, arrays: list[Array]) -> Estimate:
        solve = functools.partial(self.traced, attempt)
        return where_needed(solve, arrays, needed, attempt.vectorised)

    def in_line(self, inputs: list[Array], needed: Array, results: list[Array]) -> list[Array]:
        """Every attempt but the first, on the leaves of the first one's estimate."""
        for attempt in self.attempts[1:]:
            found = jax.tree.leaves(self.where(needed, attempt, inputs))
            results = [jnp.where(needed, *pair) for pair in zip(found, results, strict=True)]
            needed = results[-2] == Status.NOT_CONVERGED
        return results

    def on_host(
        self,
        inputs: list[np.ndarray],
        varying: Varying,
        needed: np.ndarray,
        results: list[np.ndarray],
    ) -> None:
        """The same for a batch, once its values are known."""

        def solve(attempt: Attempt, elements: np.ndarray) -> np.ndarray:
            together = attempt.vectorised and len(elements) > _BLOCK // 4 and any(varying)
            blocks = np.resize(elements, (-(-len(elements) // _BLOCK), _BLOCK))
            for rows in blocks if together else elements:
                own = [x[rows] if flag else x for x, flag in zip(inputs, varying, strict=True)]
                if together:
                    found = compiled.run(_estimates, self.method(attempt, own), varying)
                else:
                    found = self.run(attempt, own)
                for result, new in zip(results, jax.tree.leaves(found), strict=True):
                    result[rows] = new
            return results[-2][elements]

        in_turn(self.attempts[1:], solve, needed)


def _is_traced(arrays: Sequence[Numbers]) -> bool:
    """Whether the arrays are, or even a constant would be, as under `jit`."""
    return any(isinstance(x, jax.core.Tracer) for x in (*arrays, jax.device_put(0.0)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(task: _Task, arrays: list[Numbers]) -> Estimate:
    return compiled.staged(_solve_traced, task, arrays) if _is_traced(arrays) else task.now(arrays)


def _solve_traced(task: _Task, arrays: list[Array]) -> Estimate:
    first, valid = task.attempts[0], all_hold(task.checks(arrays))
    # A vectorised method also ends on bad input, and runs faster outside a branch.
    found = task.traced(first, arrays) if first.vectorised else task.where(valid, first, arrays)
    status = jnp.where(valid, found.status, Status.INVALID_INPUT.value)
    found = found._replace(status=status).blanked()
    if len(task.attempts) == 1:
        return found
    results, structure = jax.tree.flatten(found)
    results = on_demand(task, arrays, status == Status.NOT_CONVERGED, results)
    return jax.tree.unflatten(structure, results)


def _solve_jvp(
    task: _Task, primals: tuple[list[Numbers]], tangents: tuple[list[Array]]
) -> tuple[Estimate, Estimate]:
    (arrays,), moving = primals, tuple(i for i, t in enumerate(tangents[0]) if is_perturbed(t))
    changes = [tangents[0][i] for i in moving]
    extended = task.extended(moving, sum(change.size for change in changes))
    reversible = all(attempt.mode == "reverse" for attempt in extended.attempts)
    if not moving:
        found = _solve(task, arrays)
        slope = jax.tree.map(jnp.zeros_like, found.value)
    elif task.orders and reversible and extended.parameters > _LARGEST_HESSIAN:
        task = dataclasses.replace(task, candidates=extended.attempts)
        found, slope = _along(task, arrays, moving, changes)
    else:
        found = _solve(extended, arrays)
        value, jacobian = found.value
        found, slope = found._replace(value=value), _products(value, jacobian, changes)
    still = np.zeros((), jax.dtypes.float0)
    return found, Estimate(slope, np.zeros(np.shape(found.error)), still, still)


_solve.defjvp(_solve_jvp, symbolic_zeros=True)


@jax.jit
def _products(value: PyTree[Array], jacobian: PyTree[Array], changes: list[Array]) -> PyTree[Array]:
    def product(value: Array, blocks: list[Array]) -> Array:
        terms = (block * change for block, change in zip(blocks, changes, strict=True))
        sums = (term.sum(tuple(range(value.ndim, term.ndim))) for term in terms)
        return functools.reduce(jnp.add, sums)

    return jax.tree.map(product, value, jacobian)


def _along(
    task: _Task, arrays: list[Numbers], moving: tuple[int, ...], changes: list[Array]
) -> tuple[Estimate, PyTree[Array]]:
    """The estimate and its derivative in one direction, straight through the first to succeed."""

    def through(attempts: tuple[Attempt, ...], arrays: list[Numbers]) -> Estimate:
        own = functools.partial(task.traced, attempts[0])
        if len(attempts) == 1:
            return own(arrays)
        alone = dataclasses.replace(task, candidates=attempts[:1])
        left = _solve(alone, lax.stop_gradient(arrays)).status == Status.NOT_CONVERGED
        later = functools.partial(through, attempts[1:])
        if isinstance(left, jax.core.Tracer):
            return lax.cond(left, later, own, arrays)
        return later(arrays) if left else own(arrays)

    def value(values: list[Numbers]) -> tuple[PyTree[Array], Estimate]:
        found = through(task.attempts, replaced(arrays, moving, values))
        valid = all_hold(task.checks(lax.stop_gradient(arrays)))
        found = found._replace(status=jnp.where(valid, found.status, Status.INVALID_INPUT.value))
        return found.blanked().value, found.blanked()

    _, slope, found = jax.jvp(value, ([arrays[i] for i in moving],), (changes,), has_aux=True)
    return found, slope
