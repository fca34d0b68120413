"""The matrices that carry x′ = A(t) x across cells, many cells at a time.

Cells lie along the last axis, so that the arithmetic of small matrices vectorises over them.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .linear import SMALL, matmul, solve
from .perron import reachable
from .polynomials import extrapolation_weights, gauss_radau, radau_integrals
from .types import Index, Real, Scalar, Vector
from .xla.fusion import stored


class Scheme(NamedTuple):
    """`steps` takes h·A over (row, column, node, cell) to matrices and the logs of their scales."""

    nodes: np.ndarray
    steps: Callable[[Array], tuple[Array, Array]]


# Gragg's midpoint rule with these numbers of leaps is extrapolated to order 10.
_LEAPS = np.arange(2, 11, 2)
_WEIGHTS = extrapolation_weights(_LEAPS**2)
EXPLICIT_NODES = np.unique([k / m for m in _LEAPS for k in range(m)])
_PLACES = [np.searchsorted(EXPLICIT_NODES, np.arange(m) / m) for m in _LEAPS]
# It is stable while the step times the fastest rate of decay is below this.
STABLE_STEP = 4.8
# Larger matrices are multiplied one cell at a time, which saves transposing them at every leap.
_BY_CELL = 16

Entries = dict[tuple[int, int], Array]
Parts = list[Vector]
_Product = Callable[[Array, Array], Array]


def explicit_scheme() -> Scheme:
    """Extrapolated midpoint steps of order 10, which are stable for h·|A| up to 5."""

    def change(by_node: Array, times: _Product) -> Array:
        return sum(map(operator.mul, _WEIGHTS, (_midpoint(by_node[at], times) for at in _PLACES)))

    def steps(hA: Array) -> tuple[Array, Array]:
        if len(hA) <= _BY_CELL:
            changes = change(jnp.moveaxis(hA, 2, 0), products)
        else:
            by_cell = lax.map(partial(change, times=jnp.matmul), hA.transpose(3, 2, 0, 1))
            changes = jnp.moveaxis(by_cell, 0, -1)
        return jnp.asarray(np.eye(len(hA))[:, :, None] + changes), jnp.zeros(hA.shape[-1])

    return Scheme(EXPLICIT_NODES, steps)


def extrapolated_change(
    field: Callable[[Scalar, Parts], Parts], t: Scalar, x: Parts, h: Scalar
) -> Parts:
    """What one step of that scheme adds to a vector.

    A batch stays in the cache, since only four vectors are held. They come in parts because XLA
    does not vectorise a loop that joins them.
    """
    slope = field(t, x)

    def moved(start: Parts, length: Real, slope: Parts) -> Parts:
        return [a + length * b for a, b in zip(start, slope, strict=True)]

    def add_sequence(total: Parts, sequence: tuple[Index, Scalar]) -> tuple[Parts, None]:
        (leaps, weight), length = sequence, h / sequence[0]

        def leap(k: Index | int, before: Parts, now: Parts) -> Parts:
            return moved(before, 2 * length, field(t + k * length, now))

        def two_leaps(k: Index, pair: tuple[Parts, Parts]) -> tuple[Parts, Parts]:
            odd = leap(2 * k, *pair)
            return odd, leap(2 * k + 1, pair[1], odd)

        odd = moved(x, length, slope)
        even = lax.fori_loop(1, leaps // 2, two_leaps, (odd, leap(1, x, odd)))[1]
        return moved(total, weight, moved(even, -1.0, x)), None

    sequences = jnp.asarray(_LEAPS), jnp.asarray(_WEIGHTS)
    return lax.scan(add_sequence, list(map(jnp.zeros_like, x)), sequences)[0]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def sparse_steps(size: int, hA: Entries) -> Array:
    """The explicit scheme's matrices, from entries over (node, cell), or (cell,) if constant.

    Written out row by row, the steps of a small matrix fuse into one pass over memory. That is
    several times faster, but XLA cannot compile its derivatives in reasonable time.
    """
    if size > SMALL:
        return (_looped_steps if len(hA) <= 64 else _dense_steps)(size, hA)
    at_nodes = [
        {at: x if x.ndim == 1 else x[k] for at, x in hA.items()} for k in range(len(EXPLICIT_NODES))
    ]
    changes = [_midpoint_by_rows(size, [at_nodes[k] for k in place]) for place in _PLACES]
    rows = [sum(map(operator.mul, _WEIGHTS, row)) for row in zip(*changes, strict=True)]
    return jnp.stack(stored(jnp.broadcast_arrays(*rows)))


@sparse_steps.defjvp
def _sparse_steps_rule(
    size: int, primals: tuple[Entries], tangents: tuple[Entries]
) -> tuple[Array, Array]:
    return jax.jvp(partial(_dense_steps, size), primals, tangents)


def _looped_steps(size: int, hA: Entries) -> Array:
    """Row by row, in a loop: written out in full, XLA would recompute each leap many times."""
    cells = next(iter(hA.values())).shape[-1]
    identity = jnp.broadcast_to(jnp.eye(size)[:, :, None], (size, size, cells))

    def leap(rows: Array, length: float, node: Index, at: Array) -> Array:
        slopes: list[Array | float] = [0.0] * size
        for (i, j), entry in hA.items():
            slopes[i] = slopes[i] + (entry if entry.ndim == 1 else entry[node]) * at[j]
        return jnp.stack([row + length * slope for row, slope in zip(rows, slopes, strict=True)])

    def midpoint(nodes: np.ndarray) -> Array:
        def advance(pair: tuple[Array, Array], node: Array) -> tuple[tuple[Array, Array], None]:
            return (pair[1], leap(pair[0], 2 / len(nodes), node, pair[1])), None

        first = leap(identity, 1 / len(nodes), nodes[0], identity)
        return lax.scan(advance, (identity, first), jnp.asarray(nodes[1:]))[0][1]

    return sum(map(operator.mul, _WEIGHTS, map(midpoint, _PLACES)))


def _dense_steps(size: int, hA: Entries) -> Array:
    shape = len(EXPLICIT_NODES), next(iter(hA.values())).shape[-1]
    index = np.zeros((size, size), int)
    for position, place in enumerate(hA):
        index[place] = position + 1
    stacked = jnp.stack([jnp.broadcast_to(x, shape) for x in (jnp.zeros(()), *hA.values())])
    return explicit_scheme().steps(stacked[index])[0]


def _midpoint(hA: Array, times: _Product) -> Array:
    """The step matrix less the identity, which keeps rounding out of the extrapolation."""

    def leap(pair: tuple[Array, Array], A: Array) -> tuple[tuple[Array, Array], None]:
        return (pair[1], pair[0] + 2 / len(hA) * (A + times(A, pair[1]))), None

    return lax.scan(leap, (jnp.zeros_like(hA[0]), hA[0] / len(hA)), hA[1:])[0][1]


def _midpoint_by_rows(size: int, hA: list[Entries]) -> list[Array]:
    """The step matrix of the midpoint rule, with each row an array of its own."""

    def leap(rows: list[Array], length: float, A: Entries, at: list[Array]) -> list[Array]:
        slopes: list[Array | float] = [0.0] * size
        for (i, j), entry in A.items():
            slopes[i] = entry * at[j] if isinstance(slopes[i], float) else slopes[i] + entry * at[j]
        return [row + length * slope for row, slope in zip(rows, slopes, strict=True)]

    before = list(jnp.eye(size)[:, :, None])
    now = leap(before, 1 / len(hA), hA[0], before)
    for A in hA[1:]:
        before, now = now, leap(before, 2 / len(hA), A, now)
    return now


def stiff_scheme() -> Scheme:
    """Radau IIA of order 9, applied after the growth that dominates each cell is taken out."""
    nodes, integrals = gauss_radau(5), radau_integrals(5)

    def step(hA: Array) -> tuple[Array, Array]:
        size = len(hA)
        fixed = lax.stop_gradient(hA)
        shift = _approximate_abscissa(fixed @ integrals[-1])
        shifted = jnp.moveaxis(hA, 2, 0) - shift * np.eye(size)
        stages = solve(
            collocation_matrix(shifted, integrals), np.tile(np.eye(size), (len(nodes), 1))
        )
        # Pivoting leaves rounding where nothing leads, which a season of growth would amplify.
        noise = jnp.where(reachable(jnp.abs(fixed).sum(axis=2)), 0.0, stages[-size:])
        return stages[-size:] - lax.stop_gradient(noise), shift

    return Scheme(nodes, jax.vmap(step, in_axes=-1, out_axes=-1))


def collocation_matrix(hA: Array, integrals: np.ndarray) -> Array:
    """The matrix of the equations for the values at a cell's nodes, from h·A at those nodes."""
    size = hA.shape[0] * hA.shape[1]
    blocks = integrals[:, None, :, None] * jnp.moveaxis(hA, 0, 1)
    return np.eye(size) - blocks.reshape(size, size)


def chain(steps: Array) -> Array:
    """The product of a power of two of matrices, the later ones on the left."""
    while steps.shape[-1] > 1:
        steps = products(steps[..., 1::2], steps[..., ::2])
    return steps[..., 0]


def products(a: Array, b: Array) -> Array:
    """Of two matrices, cell by cell."""
    if len(a) <= SMALL:
        return matmul(a, b)
    return (a[:, :, None] * b).sum(axis=1) if len(a) <= 8 else jnp.einsum("ikc,kjc->ijc", a, b)


def _approximate_abscissa(matrix: Array) -> Array:
    """The rightmost eigenvalue to within log(size) / 32, from the trace of exp(32 · matrix)."""
    shift = 1 + 2 * jnp.abs(jnp.diag(matrix)).max()

    def square(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        power, log_radius, exponent = state
        power = matmul(power, power)
        trace = jnp.trace(power)
        return power / trace, log_radius + jnp.log(trace) / (2 * exponent), 2 * exponent

    def coarse(state: tuple[Array, Array, Array]) -> Array:
        return (state[2] < 32 * shift * jnp.exp(state[1])) & (state[2] < 2.0**60)

    start = jnp.abs(matrix / shift + np.eye(len(matrix))), jnp.zeros(()), jnp.ones(())
    return shift * jnp.expm1(lax.while_loop(coarse, square, start)[1])
