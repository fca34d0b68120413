"""A constant sparse matrix as a linear map, to pick entries and to add them up by groups.

It is one operation whatever its size, and its transpose is another of its kind, where indexing
would transpose into a far slower scatter. Unlike a dense product, it keeps NaN to its own rows.
"""

import functools
import itertools
import math
import zlib
from collections.abc import Iterable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Float
from numpy.typing import ArrayLike

# Up to this many entries, sums that are written out compile and run faster than tables.
_FEW_ENTRIES = 12
# Up to this many diagonal runs, slices are faster than tables.
_FEW_RUNS = 32


class Sparse:
    """The matrix of this `shape` with these entries, each a row, a column and a weight."""

    def __init__(
        self, shape: tuple[int, int], entries: Iterable[tuple[int, int, float]] | np.ndarray
    ) -> None:
        table = entries if isinstance(entries, np.ndarray) else np.array(list(entries))
        self.shape, self._table = shape, table.astype(float).reshape(-1, 3)
        self.rows, self.columns = self._table[:, :2].T.astype(int)
        self.weights = self._table[:, 2]
        self._hash = hash((shape, zlib.crc32(self._table.tobytes())))

    @classmethod
    def of(
        cls, shape: tuple[int, int], rows: ArrayLike, columns: ArrayLike, weights: ArrayLike = 1.0
    ) -> "Sparse":
        """From arrays that broadcast. Entries in a negative row or column are left out."""
        table = np.stack(np.broadcast_arrays(rows, columns, weights), axis=-1).reshape(-1, 3)
        return cls(shape, table[(table[:, :2] >= 0).all(axis=1)])

    @classmethod
    def picking(cls, columns: Sequence[int] | np.ndarray, width: int) -> "Sparse":
        """The map from x to `x[columns]`."""
        return cls.of((len(columns), width), np.arange(len(columns)), columns)

    @functools.cached_property
    def T(self) -> "Sparse":
        """The transpose."""
        return Sparse(self.shape[::-1], self._table[:, [1, 0, 2]])

    @property
    def entries(self) -> list[tuple[int, int, float]]:
        """Each row, column and weight."""
        return [(int(i), int(j), weight) for i, j, weight in self._table.tolist()]

    def dense(self) -> np.ndarray:
        """The matrix written out."""
        matrix = np.zeros(self.shape)
        np.add.at(matrix, (self.rows, self.columns), self.weights)
        return matrix

    def largest_sum(self, shape: Sequence[int]) -> int:
        """A bound on the entries that one reduction reads, in the product with such an array."""
        return self.shape[0] * np.bincount(self.rows).max(initial=0) * math.prod(shape[1:])

    def __matmul__(self, x: Float[Array, "columns ..."]) -> Float[Array, "rows ..."]:
        if self.shape[0] == self.shape[1] and self._runs == [(0, self.shape[0], 0, 1.0)]:
            return x
        return _product.bind(x, matrix=self)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Sparse):
            return False
        return self.shape == other.shape and np.array_equal(self._table, other._table)

    def __repr__(self) -> str:
        return f"Sparse{self.shape}"

    @functools.cached_property
    def _runs(self) -> list[tuple[int, int, int, float]]:
        """Stretches of a diagonal with one weight: their rows from and to, shift and weight."""
        shifts = self.columns - self.rows
        order = np.lexsort((self.rows, self.weights, shifts))
        rows, shifts, weights = self.rows[order], shifts[order], self.weights[order]
        joined = (np.diff(rows) == 1) & (np.diff(shifts) == 0) & (np.diff(weights) == 0)
        first = np.flatnonzero(np.append(True, ~joined))[: len(rows)]
        ends = rows[first] + np.diff(first, append=len(rows))
        columns = rows[first], ends, shifts[first], weights[first]
        return list(zip(*(column.tolist() for column in columns), strict=True))

    def _apply(self, x: Array) -> Array:
        (height, _), runs = self.shape, self._runs
        if not runs:
            return jnp.zeros((height, *x.shape[1:]), x.dtype)
        are_long = len(runs) <= min(_FEW_RUNS, len(self.rows) / 3)
        if len(runs) == 1 or are_long or max(len(self.rows), height) <= _FEW_ENTRIES:
            cuts = sorted({0, height, *(end for run in runs for end in run[:2])})
            return jnp.concatenate([self._between(*span, x) for span in itertools.pairwise(cuts)])
        # Rows are padded to one length, so the few that are far longer get tables of their own.
        lengths = np.bincount(self.rows, minlength=height)
        kinds = np.frexp(np.maximum(lengths - 1, 0))[1] // 3
        groups = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
        sums = jnp.concatenate([self._sums(group, lengths, x) for group in groups])
        return sums if len(groups) == 1 else _take(sums, np.argsort(np.concatenate(groups)))

    def _between(self, low: int, high: int, x: Array) -> Array:
        terms = [
            x[low + shift : high + shift] * weight if weight != 1 else x[low + shift : high + shift]
            for first, end, shift, weight in self._runs
            if first <= low < end
        ]
        return functools.reduce(lax.add, terms or [jnp.zeros((high - low, *x.shape[1:]), x.dtype)])

    def _sums(self, rows: np.ndarray, lengths: np.ndarray, x: Array) -> Array:
        places = np.arange(max(lengths[rows].max(), 1))[:, None]
        used, firsts = places < lengths[rows], (np.cumsum(lengths) - lengths)[rows]
        table = np.argsort(self.rows, kind="stable")[np.where(used, firsts + places, 0)]
        terms = _take(x, self.columns[table] * used)
        weights = (self.weights[table] * used).reshape(*used.shape, *[1] * (x.ndim - 1))
        if (weights != 1).any():
            scaled = terms * weights
            terms = scaled if weights.all() else jnp.where(weights != 0, scaled, 0.0)
        return functools.reduce(lax.add, list(terms)) if len(places) <= 4 else terms.sum(axis=0)


def _take(x: Array, index: np.ndarray) -> Array:
    return x.at[index.astype(np.int32)].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _shape(x: ShapedArray, matrix: Sparse) -> ShapedArray:
    return ShapedArray((matrix.shape[0], *x.shape[1:]), x.dtype)


def _batched(arrays: Sequence[Array], axes: Sequence[int], matrix: Sparse) -> tuple[Array, int]:
    x = jnp.moveaxis(arrays[0], 0, -1) if axes[0] == 0 else arrays[0]
    return matrix @ x, axes[0] or x.ndim - 1


_product = Primitive("sparse_product")
_product.def_impl(lambda x, matrix: matrix._apply(jnp.asarray(x)))
_product.def_abstract_eval(_shape)
ad.deflinear2(_product, lambda cotangent, _, matrix: [matrix.T @ cotangent])
batching.primitive_batchers[_product] = _batched
mlir.register_lowering(_product, mlir.lower_fun(_product.impl, multiple_results=False))
