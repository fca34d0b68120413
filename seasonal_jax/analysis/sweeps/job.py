"""What is computed at each point of a sweep, in a form that can be sent to another process."""

import dataclasses
import functools
import hashlib
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...errors import InputError
from ...files.sweeps.layout import PYTHON_MODEL
from ...numerics import compiled
from ...numerics.attempts import Attempt, Use
from ...numerics.batching import lockstep_pays
from ...numerics.closures import Traced
from ...numerics.driver import in_turn, worthwhile
from ...status import Status
from ..family import Buildable, Family, family_of, is_named, parameter_values, require_untraced
from ..quantities import Quantity
from .kernel import Kernel, Point, Rows, kernel_for


@dataclasses.dataclass
class Job:
    """`quantities` of `model` and their derivatives in `gradient`, at points over `varied`."""

    model: Buildable
    quantities: list[Quantity]
    varied: tuple[str, ...]
    gradient: tuple[str, ...] = ()
    errors: bool = False

    def __post_init__(self) -> None:
        unvaried = [name for name in self.gradient if name not in self.varied]
        self._held = parameter_values(self.model, unvaried) if unvaried else {}
        for name, value in self._held.items():
            if np.ndim(value):
                raise InputError(
                    f"gradient: {name} is an array. Name its entries, as in {name}[label]."
                )
        self.family: Family = family_of(self.model, (*self.varied, *unvaried))
        require_untraced((self.family, self.quantities))
        self._rows = Rows(tuple(map(self.family.names.index, self.gradient)), self.errors)
        self._solvers = [_Solver(self.family, quantity, self._rows) for quantity in self.quantities]

    def __reduce__(self) -> tuple[type["Job"], tuple[object, ...]]:
        # Traced programs and compiled code do not pickle; the receiver makes its own.
        return Job, tuple(getattr(self, field.name) for field in dataclasses.fields(self))

    @property
    def width(self) -> int:
        """A number of points that is solved without padding. Asking for it compiles the job."""
        return max(solver.kernel(solver.attempts[0]).width for solver in self._solvers)

    @property
    def row_count(self) -> int:
        """How many rows of values `solve` returns."""
        return len(self._solvers) * self._rows.count

    def solve(
        self, points: np.ndarray, stop: threading.Event | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each quantity, rows of its value, derivatives and error; and each point's status.

        The status is that of the first quantity to fail. Setting `stop` abandons the work.
        """
        points = self._with_held(points)
        values = np.empty((len(self._solvers), self._rows.count, points.shape[1]))
        statuses = [
            s.solve(points, rows, stop) for s, rows in zip(self._solvers, values, strict=True)
        ]
        return values.reshape(self.row_count, -1), functools.reduce(_first_failure, statuses)

    def explain(self, point: np.ndarray, status: Status) -> str:
        """Why one point failed. A model with concrete values can name the parameter at fault."""
        try:
            self.family(self._with_held(point[:, None])[:, 0])
        except InputError as error:
            return str(error)
        return status.message

    def describe(self) -> dict[str, Any]:
        """Plain data that tells this model from any other, for a store to record."""
        if is_named(self.family.source):
            description = dict(self.family.source.description)
            values = description.get("parameters", {})
            kept = {name: value for name, value in values.items() if name not in self.varied}
            return description | {"parameters": kept}
        # Code has no description, so what it computes stands in for one.
        point = np.zeros(len(self.family.names))
        lowered = jax.jit(_everything_in).lower(self.family, point)
        kinds = jax.eval_shape(lambda point: self.family(point), point)
        digest = hashlib.sha256(
            f"{lowered.as_text()} {_classes(jax.tree.structure(kinds))}".encode()
        )
        for leaf in (*jax.tree.leaves(self.family), *self._held.values()):
            digest.update(np.asarray(leaf).tobytes())
        return {PYTHON_MODEL: digest.hexdigest(), "jax": jax.__version__}

    def _with_held(self, points: np.ndarray) -> np.ndarray:
        if not self._held:
            return points
        held = np.array(list(self._held.values()), float)[:, None]
        return np.concatenate([points, np.repeat(held, points.shape[1], axis=1)])


def _everything_in(family: Family, point: jax.Array) -> list[jax.Array]:
    """The numbers of the model at a point, and the functions in it at arguments that vary."""
    parts = jax.tree.leaves(family(point), is_leaf=lambda part: isinstance(part, Traced))
    varying = jnp.sin(point[0]), jnp.cos(point[0])
    return [x(*varying[: len(x.program.jaxpr.invars)]) if callable(x) else x for x in parts]


def _classes(structure: jax.tree_util.PyTreeDef) -> list[object]:
    kind = structure.node_data()
    return [kind and kind[0].__name__, *map(_classes, structure.children())]


def _first_failure(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    return np.where(earlier > Status.TIE.value, earlier, np.maximum(earlier, later))


class _Solver:
    """One quantity: the fastest method at every point, then the next wherever one gives up."""

    def __init__(self, family: Family, quantity: Quantity, rows: Rows) -> None:
        self.work = functools.partial(Point, family, quantity, rows)
        skeleton, arrays = compiled.split((family, quantity))
        self.leaves = list(map(np.asarray, arrays))
        # Asking for the methods also refuses a model that does not have the quantity. It builds
        # the model, which takes longer than a small sweep, and only the model's form matters.
        form = _Solver, skeleton, lockstep_pays(), *map(np.shape, self.leaves)
        attempts = compiled.kept(form, lambda: family.attempts(quantity))
        order, parameters = int(bool(rows.wrt)), len(rows.wrt)
        self.attempts = worthwhile(attempts, Use.IN_SWEEPS, order, parameters)
        self.kernels: dict[Attempt, Kernel] = {}

    def kernel(self, attempt: Attempt) -> Kernel:
        if attempt not in self.kernels:
            self.kernels[attempt] = kernel_for(self.work(attempt))
        return self.kernels[attempt]

    def solve(
        self, points: np.ndarray, out: np.ndarray, stop: threading.Event | None
    ) -> np.ndarray:
        """Write the value and its derivatives into `out`, and return the statuses."""
        status = np.empty(points.shape[1], np.int8)

        def solve(attempt: Attempt, left: np.ndarray) -> np.ndarray:
            kernel, every = self.kernel(attempt), len(left) == len(status)
            for run in _runs(kernel, len(left), stop):
                chosen = run if every else left[run]
                out[:, chosen], status[chosen] = kernel(self.leaves, points[:, chosen])
            return status if every else status[left]

        in_turn(self.attempts, solve, np.arange(len(status)))
        return status


def _runs(kernel: Kernel, count: int, stop: threading.Event | None) -> Iterator[slice]:
    start = 0
    while start < count:
        if stop is not None and stop.is_set():
            raise CancelledError
        run = slice(start, min(start + kernel.appetite, count))
        yield run
        start = run.stop
