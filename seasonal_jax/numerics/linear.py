"""Dense linear systems. Nothing else in the package may give LAPACK a stack of matrices.

JAX's CPU kernels share a stack among XLA's threads, and wait for the parts from within one of
those same threads. Once as many stacks are under way as there are cores, every thread waits and
none works, for ever. So on a CPU each matrix is a call of its own, under `vmap` too. Small
matrices do without LAPACK altogether.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jaxtyping import Float, Int

from .types import Index, Matrix, Numbers, Scalar

Factors = tuple[Matrix, Int[Array, " n"]]
Sides = Float[Numbers, "n ..."]

# Up to this size, products written out entry by entry fuse with their neighbours and vectorise.
SMALL = 4
_BLOCK = 16


def solve(matrix: Numbers, right: Sides) -> Array:
    """`matrix⁻¹ right`, with pivoting, differentiable in every mode."""
    fixed = lax.stop_gradient(matrix)
    factors = lu_factor(fixed) if len(matrix) > _BLOCK else None

    def by_factors(transposed: bool, _: object, b: Sides) -> Array:
        if factors is not None:
            return lu_solve(factors, b, transposed)
        return _eliminate(fixed.T if transposed else fixed, b, pivoting=True)

    solvers = (functools.partial(by_factors, transposed) for transposed in (False, True))
    return lax.custom_linear_solve(lambda x: matrix @ x, right, *solvers)


def inverse(matrices: Float[Numbers, "*stack n n"]) -> Float[Array, "*stack n n"]:
    """Of a matrix or of each in a stack, with pivoting."""
    if matrices.ndim > 2:
        return jax.vmap(inverse)(matrices)
    return solve(matrices, jnp.eye(len(matrices), dtype=matrices.dtype))


def lu_factor(matrix: Float[Numbers, "n n"]) -> Factors:
    """The factors and the order of the rows. They carry no derivative."""
    return _factor(lax.stop_gradient(matrix))


def lu_solve(factors: Factors, right: Sides, transposed: bool = False) -> Array:
    """The solution from `lu_factor`'s factors. It has no reverse mode."""
    return _SUBSTITUTE[transposed](*factors, right)


def _each(
    one: Callable[..., Array], stacked: Callable[..., Array], batched: list[bool], *arrays: Array
) -> Array:
    """`one` of each element in turn on a CPU, and `stacked` side by side elsewhere."""

    def in_turn(*arrays: Array) -> Array:
        rows = {place: x for place, x in enumerate(arrays) if batched[place]}
        return lax.map(lambda row: one(*(row.get(*x) for x in enumerate(arrays))), rows)

    side_by_side = jax.vmap(stacked, tuple(0 if flag else None for flag in batched))
    return lax.platform_dependent(*arrays, cpu=in_turn, default=side_by_side)


@custom_vmap
def _factor(matrix: Matrix) -> Factors:
    both, _, order = lax.linalg.lu(matrix)
    return both, order


@_factor.def_vmap
def _factor_each(_: int, batched: list[bool], matrices: Array) -> tuple[Array, tuple[bool, bool]]:
    return _each(_factor, _factor.fun, batched, matrices), (True, True)


def _substitution(transposed: bool) -> Callable[[Matrix, Array, Sides], Array]:
    @custom_vmap
    def substitute(both: Matrix, order: Array, right: Sides) -> Array:
        triangular = functools.partial(jax.scipy.linalg.solve_triangular, both, trans=+transposed)
        lower = functools.partial(triangular, lower=True, unit_diagonal=True)
        columns = right.reshape(len(right), -1)
        if transposed:
            return lower(triangular(columns))[jnp.argsort(order)].reshape(right.shape)
        return triangular(lower(columns[order])).reshape(right.shape)

    @substitute.def_vmap
    def over_batch(_: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
        if any(batched[:2]):
            return _each(substitute, substitute.fun, batched, *arrays), True
        return jnp.moveaxis(substitute(*arrays[:2], jnp.moveaxis(arrays[2], 0, -1)), -1, 0), True

    return substitute


_SUBSTITUTE = {transposed: _substitution(transposed) for transposed in (False, True)}


@jax.custom_jvp
def gauss_jordan(matrix: Matrix) -> Matrix:
    """The inverse by elimination in the given order, which is stable for an M-matrix.

    Pivoting would leak rounding error into entries that are exactly 0, or 200 orders of magnitude
    below the rest. This also needs no library, so it can stand inside one kernel.
    """
    if len(matrix) > 2 * _BLOCK:
        return _by_blocks(matrix)
    return _eliminate(matrix, jnp.eye(len(matrix)), pivoting=False)


@functools.partial(jax.jit, static_argnames="pivoting")
def _eliminate(matrix: Matrix, right: Sides, pivoting: bool) -> Array:
    size, rows = len(matrix), np.arange(len(matrix))[:, None]

    def clear_column(k: Index, both: Array) -> Array:
        if pivoting:
            best = jnp.argmax(jnp.where(rows[:, 0] >= k, jnp.abs(entry(both.T, k)), -1.0))
            swapped = jnp.where(rows == best, entry(both, k), both)
            both = jnp.where(rows == k, entry(both, best), swapped)
        pivot = entry(both, k) / entry(entry(both, k), k)
        return jnp.where(rows == k, pivot, both - entry(both.T, k)[:, None] * pivot)

    both = jnp.hstack([matrix, right.reshape(size, -1)])
    return lax.fori_loop(0, size, clear_column, both)[:, size:].reshape(right.shape)


def entry(x: Numbers, index: Array | int) -> Array:
    """`x[index]` for an index that is not negative, in a third of the operations."""
    if jnp.ndim(index):
        return jnp.asarray(x).at[index].get(mode="clip", wrap_negative_indices=False)
    return lax.dynamic_index_in_dim(x, index, keepdims=False, allow_negative_indices=False)


@gauss_jordan.defjvp
def _gauss_jordan_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Matrix, Matrix]:
    found = gauss_jordan(*primals)
    return found, -matmul(matmul(found, tangents[0]), found)


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` for two matrices."""
    if len(b) > SMALL:
        return a @ b
    return sum((a[:, k, None] * b[k] for k in range(1, len(b))), a[:, 0, None] * b[0])


def high_power(matrix: Float[Numbers, "n n"], squarings: int) -> tuple[Matrix, Scalar]:
    """The matrix squared so often, over its largest entry, and the log of its spectral radius by
    Gelfand's formula. Unlike in `perron`, the entries may have any sign."""

    def square(k: Index, state: tuple[Matrix, Scalar]) -> tuple[Matrix, Scalar]:
        power = matmul(state[0], state[0])
        size = jnp.abs(power).max() + 1e-300
        return power / size, state[1] + jnp.log(size) / 2.0 ** (k + 1)

    return lax.fori_loop(0, squarings, square, (jnp.asarray(matrix), jnp.zeros(())))


def _by_blocks(matrix: Matrix) -> Matrix:
    """The same in place, with matrix products."""
    size, count = len(matrix), -(-len(matrix) // _BLOCK)
    square = jnp.eye(count * _BLOCK).at[:size, :size].set(matrix)

    def eliminate(block: Index, square: Matrix) -> Matrix:
        k = block * _BLOCK
        columns = lax.dynamic_slice_in_dim(square, k, _BLOCK, 1)
        unit = jnp.arange(len(square))[:, None] == k + jnp.arange(_BLOCK)
        square = lax.dynamic_update_slice_in_dim(square, unit.astype(float), k, 1)
        pivot = gauss_jordan(lax.dynamic_slice_in_dim(columns, k, _BLOCK))
        rows = pivot @ lax.dynamic_slice_in_dim(square, k, _BLOCK)
        return lax.dynamic_update_slice_in_dim(square - columns @ rows, rows, k, 0)

    return lax.fori_loop(0, count, eliminate, square)[:size, :size]
