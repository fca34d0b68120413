"""The points of a sweep, as a grid or a table, produced a run at a time."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError

if TYPE_CHECKING:
    import pandas as pd

# At a tenth of a microsecond a point this many would still take a day.
MOST_POINTS = 10**12


@dataclass(frozen=True)
class Design:
    """Values by parameter: every combination of them, or, for a table, row by row."""

    columns: dict[str, np.ndarray]
    is_table: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        lengths = tuple(len(values) for values in self.columns.values())
        return lengths[:1] if self.is_table else lengths

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def points(self, start: int, stop: int) -> np.ndarray:
        """Points `start` to `stop` in row-major order, one row for each parameter."""
        points = np.empty((len(self.columns), stop - start))
        for axis, values in enumerate(self.columns.values()):
            stride = 1 if self.is_table else math.prod(self.shape[axis + 1 :])
            points[axis] = _along_axis(values, stride, start, stop)
        return points


def _along_axis(values: np.ndarray, stride: int, start: int, stop: int) -> np.ndarray:
    """`values[i // stride % len(values)]` for i from `start` to `stop`.

    Written with copies, because the integer divisions would cost a tenth of the fastest solver.
    """
    first, last = start // stride, (stop - 1) // stride
    offset, count = first % len(values), last - first + 1
    if offset + count > len(values):
        values = np.tile(values, -(-(offset + count) // len(values)))
    run = values[offset : offset + count]
    if stride == 1:
        return run
    edges = np.clip(np.arange(first, last + 2) * stride, start, stop)
    return np.repeat(run, np.diff(edges))


def design_of(grid: "Mapping[str, ArrayLike] | pd.DataFrame") -> Design:
    """A mapping of names to values as a grid; a data frame as a table of samples."""
    is_table = not isinstance(grid, Mapping) and hasattr(grid, "columns")
    if not (is_table or isinstance(grid, Mapping)):
        raise InputError(
            "grid must map parameter names to values, such as {'eps': np.linspace(0, 1, 11)}, or "
            f"be a data frame with one sample a row; got {type(grid).__name__}."
        )
    names = list(grid if isinstance(grid, Mapping) else grid.columns)
    if not names:
        raise InputError("The sweep varies no parameter. Name at least one, with its values.")
    for name in names:
        if not isinstance(name, str):
            raise InputError(f"Parameters are named by text, not by {name!r}.")
        if names.count(name) > 1:
            raise InputError(f"The table has more than one column {name!r}. Keep one of them.")
    design = Design({name: _values(name, grid[name]) for name in names}, is_table)
    if design.size > MOST_POINTS:
        raise InputError(
            f"The grid has {design.size:.3g} points, and the limit is {MOST_POINTS:.0e}. "
            "Use fewer values, or a table of samples."
        )
    return design


def _values(name: str, given: ArrayLike) -> np.ndarray:
    try:
        if np.iscomplexobj(given):
            raise TypeError("complex numbers")
        values = np.array(given, dtype=np.float64, ndmin=1)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The values of {name!r} must be plain real numbers, such as np.linspace(0, 1, 11), "
            f"given outside jax.jit and jax.grad ({str(error).splitlines()[0]})."
        ) from None
    if values.ndim != 1:
        raise InputError(
            f"The values of {name!r} have shape {values.shape}. Give one flat list for each "
            "parameter: the sweep forms the combinations."
        )
    if values.size == 0:
        raise InputError(f"The range of {name!r} has no points. Give it at least one value.")
    return values
