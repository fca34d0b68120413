"""What is computed at each point of a sweep, in a form that can be sent to another process."""

import dataclasses
import functools
import hashlib
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError
from typing import Any

import jax
import numpy as np

from ...errors import InputError
from ...status import Status
from ..family import Family, family_of, is_named, parameter_values, require_untraced
from ..quantities import Quantity
from .kernel import Kernel, Rows, kernel_for


@dataclasses.dataclass
class Job:
    """`quantities` of `model` and their derivatives in `gradient`, at points over `varied`."""

    model: Any
    quantities: list[Quantity]
    varied: tuple[str, ...]
    gradient: tuple[str, ...] = ()
    errors: bool = False

    def __post_init__(self) -> None:
        unvaried = [name for name in self.gradient if name not in self.varied]
        self._held = parameter_values(self.model, unvaried) if unvaried else {}
        self.family: Family = family_of(self.model, (*self.varied, *unvaried))
        require_untraced((self.family, self.quantities))
        self._rows = Rows(tuple(map(self.family.names.index, self.gradient)), self.errors)
        self._solvers = [_Solver(self.family, quantity, self._rows) for quantity in self.quantities]

    def __reduce__(self) -> Any:
        # Traced programs and compiled code do not pickle; the receiver makes its own.
        return Job, tuple(getattr(self, field.name) for field in dataclasses.fields(self))

    @property
    def width(self) -> int:
        """A number of points that is solved without padding. Asking for it compiles the job."""
        return max(solver.kernel(0).width for solver in self._solvers)

    @property
    def row_count(self) -> int:
        """How many rows of values `solve` returns."""
        return len(self._solvers) * self._rows.count

    def check(self) -> None:
        """Raise now, without compiling, if the model does not have one of the quantities."""
        jax.eval_shape(_first_estimates, self.family, self.quantities, self._any_point)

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

    def describe(self) -> Any:
        """Plain data that tells this model from any other, for a store to record."""
        if is_named(self.family.source):
            description = dict(self.family.source.description)
            values = description.get("parameters", {})
            kept = {name: value for name, value in values.items() if name not in self.varied}
            return description | {"parameters": kept}
        # Code has no description, so what it computes stands in for one.
        lowered = jax.jit(_first_estimates).lower(self.family, self.quantities, self._any_point)
        digest = hashlib.sha256(lowered.as_text().encode())
        for leaf in (*jax.tree.leaves(self.family), *self._held.values()):
            digest.update(np.asarray(leaf).tobytes())
        return {"built_in_python": digest.hexdigest()}

    @property
    def _any_point(self) -> np.ndarray:
        return np.zeros(len(self.family.names))

    def _with_held(self, points: np.ndarray) -> np.ndarray:
        if not self._held:
            return points
        held = np.array(list(self._held.values()), float)[:, None]
        return np.concatenate([points, np.repeat(held, points.shape[1], axis=1)])


def _first_estimates(family: Family, quantities: list[Quantity], point: jax.Array) -> Any:
    return [quantity.estimate(family(point), first_only=True) for quantity in quantities]


def _first_failure(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    return np.where(earlier > Status.TIE.value, earlier, np.maximum(earlier, later))


class _Solver:
    """One quantity: the fastest method at every point, then the next wherever one gives up."""

    def __init__(self, family: Family, quantity: Quantity, rows: Rows) -> None:
        leaves, self.structure = jax.tree.flatten((family, quantity))
        self.leaves = tuple(map(np.asarray, leaves))
        self.rows = rows
        self.kernels: dict[int, Kernel] = {}

    def kernel(self, stage: int) -> Kernel:
        if stage not in self.kernels:
            self.kernels[stage] = kernel_for(self.structure, self.leaves, self.rows, stage)
        return self.kernels[stage]

    def solve(
        self, points: np.ndarray, out: np.ndarray, stop: threading.Event | None
    ) -> np.ndarray:
        """Write the value and its derivatives into `out`, and return the statuses."""
        status = np.empty(points.shape[1], np.int8)
        stage, kernel = 0, self.kernel(0)
        for run in _runs(kernel, len(status), stop):
            out[:, run], status[run] = kernel(self.leaves, points[:, run])
        while not kernel.is_last:
            left = np.flatnonzero(status == Status.NOT_CONVERGED.value)
            if not len(left):
                break
            stage += 1
            kernel = self.kernel(stage)
            for run in _runs(kernel, len(left), stop):
                chosen = left[run]
                out[:, chosen], status[chosen] = kernel(self.leaves, points[:, chosen])
        return status


def _runs(kernel: Kernel, count: int, stop: threading.Event | None) -> Iterator[slice]:
    start = 0
    while start < count:
        if stop is not None and stop.is_set():
            raise CancelledError
        run = slice(start, min(start + kernel.appetite, count))
        yield run
        start = run.stop
