"""A constant sparse matrix as a linear map, to pick entries and to add them up by groups.

It is one operation whatever its size, and its transpose is another of its kind, where indexing
would transpose into a far slower scatter. Unlike a dense product, it keeps NaN to its own rows.
"""

import functools
from collections.abc import Iterable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Float

# Up to this many entries, sums that are written out compile and run faster than tables.
_FEW_ENTRIES = 12


class Sparse:
    """The matrix of this `shape` with these entries, each a row, a column and a weight."""

    def __init__(self, shape: tuple[int, int], entries: Iterable[tuple[int, int, float]]) -> None:
        self.shape, self.entries = shape, tuple(entries)
        self._hash = hash((shape, self.entries))

    @classmethod
    def picking(cls, columns: Sequence[int], width: int) -> "Sparse":
        """The map from x to `x[columns]`."""
        return cls((len(columns), width), ((row, int(k), 1.0) for row, k in enumerate(columns)))

    @functools.cached_property
    def T(self) -> "Sparse":
        """The transpose."""
        return Sparse(self.shape[::-1], ((j, i, weight) for i, j, weight in self.entries))

    def dense(self) -> np.ndarray:
        """The matrix written out."""
        matrix = np.zeros(self.shape)
        for i, j, weight in self.entries:
            matrix[i, j] += weight
        return matrix

    def __matmul__(self, x: Float[Array, "columns ..."]) -> Float[Array, "rows ..."]:
        if self.shape[0] == self.shape[1] and self._run == 0:
            return x
        return _product.bind(x, matrix=self)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Sparse):
            return False
        return self.shape == other.shape and self.entries == other.entries

    def __repr__(self) -> str:
        return f"Sparse{self.shape}"

    @functools.cached_property
    def _rows(self) -> list[list[tuple[int, float]]]:
        rows: list[list[tuple[int, float]]] = [[] for _ in range(self.shape[0])]
        for i, j, weight in self.entries:
            rows[i].append((j, weight))
        return rows

    @functools.cached_property
    def _run(self) -> int | None:
        """The first column, if the matrix picks consecutive ones."""
        first = self.entries[0][1] if self.entries else 0
        return first if self._rows == [[(first + i, 1.0)] for i in range(self.shape[0])] else None

    def _apply(self, x: Array) -> Array:
        rows, zeros = self._rows, jnp.zeros((1, *x.shape[1:]), x.dtype)
        if not self.entries:
            return jnp.zeros((len(rows), *x.shape[1:]), x.dtype)
        if self._run is not None:
            return x[self._run : self._run + len(rows)]
        if max(len(self.entries), len(rows)) <= _FEW_ENTRIES:
            terms = ([x[j : j + 1] * w if w != 1 else x[j : j + 1] for j, w in row] for row in rows)
            return jnp.concatenate([functools.reduce(lax.add, each or [zeros]) for each in terms])
        # Rows are padded to one length, so the few that are far longer get tables of their own.
        kinds = np.array([max(len(row) - 1, 0).bit_length() // 3 for row in rows])
        groups = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
        sums = jnp.concatenate([_sums([rows[i] for i in group], x) for group in groups])
        return sums if len(groups) == 1 else _take(sums, np.argsort(np.concatenate(groups)))


def _sums(rows: list[list[tuple[int, float]]], x: Array) -> Array:
    length = max(1, *map(len, rows))
    table = np.array([row + [(0, 0.0)] * (length - len(row)) for row in rows]).T
    terms, weights = (
        _take(x, table[0].astype(int)),
        table[1].reshape(*table[1].shape, *[1] * (x.ndim - 1)),
    )
    if (weights != 1).any():
        terms = terms * weights if weights.all() else jnp.where(weights != 0, terms * weights, 0.0)
    return functools.reduce(lax.add, list(terms)) if length <= 4 else terms.sum(axis=0)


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
