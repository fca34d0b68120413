"""Values that vary over strata, and the operations that are not taken entry by entry.

Within an expression every array has the same last axes: one for each stratum, then one for the
columns of a matrix over each. An axis over which it does not vary has length 1, so arrays combine
by the names of their strata under NumPy's own rules. Axes before those run over times or trials.
"""

import math
import string
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from ..numerics.types import Numbers, Real
from .arithmetic import library

Axes = tuple[int, ...]


class Layout(NamedTuple):
    """The length of each axis, and the axes of each named array in the order of its `by`."""

    sizes: tuple[int, ...] = ()
    axes: Mapping[str, Axes] = {}

    def shape(self, axes: Axes) -> tuple[int, ...]:
        """That of an array over these axes, as a user sees it."""
        return tuple(self.sizes[axis] for axis in axes)

    def count(self, name: str) -> int:
        """How many entries a name has."""
        return math.prod(self.shape(self.axes.get(name, ())))

    def spread(self, value: Real, axes: Axes) -> Real:
        """An array whose last axes are `axes`, as expressions hold it."""
        if not self.sizes or not np.ndim(value):
            return value
        xp, batch = library(value), np.shape(value)[: np.ndim(value) - len(axes)]
        order = [*range(len(batch)), *(len(batch) + np.argsort(axes).astype(int))]
        lengths = (size if axis in axes else 1 for axis, size in enumerate(self.sizes))
        return xp.transpose(value, order).reshape(*batch, *lengths)

    def gathered(self, value: Real, axes: Axes) -> Numbers:
        """The reverse, repeating the value along those of the axes over which it does not vary."""
        full = _filled(value, self.sizes, axes)
        batch = full.shape[: full.ndim - len(self.sizes)]
        order = [*range(len(batch)), *(len(batch) + np.argsort(np.argsort(axes)).astype(int))]
        return full.reshape((*batch, *self.shape(tuple(sorted(axes))))).transpose(order)

    def rows(self, value: Real, axes: Axes) -> Numbers:
        """The entries of a value along the first axis, before those of its times or trials."""
        full = self.gathered(value, axes)
        flat = full.reshape(*full.shape[: full.ndim - len(axes)], -1)
        return library(flat).moveaxis(flat, -1, 0)

    def from_rows(self, rows: Numbers, name: str) -> Real:
        """The reverse, for the entries of a name."""
        axes, last = self.axes.get(name, ()), library(rows).moveaxis(rows, 0, -1)
        return self.spread(last.reshape((*last.shape[:-1], *self.shape(axes))), axes)


class Operation(NamedTuple):
    """It is linear in each of its operands, but for "least" and "constant"."""

    kind: Literal["constant", "sum", "least", "pick", "shift", "transpose", "product"]
    sizes: tuple[int, ...]
    axes: Axes
    detail: int | bytes = 0
    """The position to pick, or the entries of a constant."""

    @classmethod
    def constant(cls, layout: Layout, axes: Axes, values: np.ndarray) -> "Operation":
        """The array with these values over these axes."""
        entries = np.asarray(layout.spread(values.astype(float), axes)).tobytes()
        return cls("constant", layout.sizes, tuple(sorted(axes)), entries)

    def varies_over(self, *operands: frozenset[int]) -> frozenset[int]:
        """The axes of the result, from those of the operands."""
        own, half = frozenset(self.axes), len(self.sizes) // 2
        if self.kind == "product":
            return (operands[0] - {axis + half for axis in own}) | (operands[1] - own)
        return own.union(*operands) if self.kind in _KEEPING else operands[0] - own

    def __call__(self, *operands: Real) -> Numbers:
        kind, sizes, axes, detail = self
        rank, half = len(sizes), len(sizes) // 2
        if isinstance(detail, bytes):
            return np.frombuffer(detail).reshape(
                [n if k in axes else 1 for k, n in enumerate(sizes)]
            )
        if kind == "product":
            matrix = _filled(operands[0], sizes, (*axes, *(axis + half for axis in axes)))
            return _product(matrix, _filled(operands[1], sizes, axes), axes, rank)
        x = _filled(operands[0], sizes, () if kind in ("transpose", "least") else axes)
        xp, places = library(x), tuple(axis - rank for axis in axes)
        if kind in ("sum", "least"):
            return (xp.sum if kind == "sum" else xp.min)(x, axis=places, keepdims=True)
        if kind == "transpose":
            for place in places:
                x = xp.swapaxes(x, place, place + half)
            return x

        def part(low: int, high: int) -> Numbers:
            return xp.moveaxis(xp.moveaxis(x, places[0], 0)[low:high], 0, places[0])

        if kind == "pick":
            return part(detail, detail + 1)
        return xp.concatenate([xp.zeros_like(part(0, 1)), part(0, -1)], axis=places[0])


_KEEPING = ("constant", "shift", "transpose")


def _filled(value: Real, sizes: Sequence[int], axes: Axes) -> Numbers:
    xp = library(value)
    lengths = [size if axis in axes else 1 for axis, size in enumerate(sizes)]
    return xp.broadcast_to(value, np.broadcast_shapes(np.shape(value), lengths))


def _product(matrix: Numbers, x: Numbers, axes: Axes, rank: int) -> Numbers:
    """The columns of `matrix` along `axes` meet the rows of x."""
    letters, summed = string.ascii_lowercase[:rank], string.ascii_uppercase
    left, right = list(letters), list(letters)
    for axis in axes:
        left[axis + rank // 2] = right[axis] = summed[axis]
    lengths: dict[str, int] = {}

    def squeezed(array: Numbers, names: list[str]) -> tuple[Numbers, str]:
        pairs = zip(names, array.shape[-rank:], strict=True)
        kept = {name: length for name, length in pairs if length > 1}
        lengths.update(kept)
        return array.reshape((*array.shape[:-rank], *kept.values())), "..." + "".join(kept)

    (a, first), (b, second) = squeezed(matrix, left), squeezed(x, right)
    result = "".join(letter for letter in letters if letter in lengths)
    found = library(a, b).einsum(f"{first},{second}->...{result}", a, b)
    batch = found.shape[: found.ndim - len(result)]
    return found.reshape(*batch, *(lengths.get(letter, 1) for letter in letters))
