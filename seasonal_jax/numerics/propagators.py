"""The matrices that carry x′ = A(t) x across cells, many cells at a time.

Cells lie along the last axis, so that the arithmetic of small matrices vectorises over them.
"""

import operator
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from .perron import SMALL, matmul, reachable


class Scheme(NamedTuple):
    """`steps` takes h·A over (row, column, node, cell) to matrices and the logs of their scales."""

    nodes: np.ndarray
    steps: Callable[[Array], tuple[Array, Array]]


def explicit_scheme(fused: bool) -> Scheme:
    """Gragg's midpoint rule, extrapolated to order 10. It is stable for h·|A| up to 5.

    Written out row by row, the steps of a small matrix are `fused` into one pass over memory.
    That is several times faster, but XLA cannot compile its derivatives in reasonable time.
    """
    counts = np.arange(2, 11, 2)
    weights = [np.prod([m**2 / (m**2 - k**2) for k in counts if k != m]) for m in counts]
    nodes = np.unique([k / m for m in counts for k in range(m)])
    places = [np.searchsorted(nodes, np.arange(m) / m) for m in counts]

    def steps(hA: Array) -> tuple[Array, Array]:
        size, cells = len(hA), hA.shape[-1]
        if size == 1:
            rule = np.zeros(len(nodes))
            for weight, place in zip(weights, places, strict=True):
                rule[place[1::2]] += weight * 2 / len(place)
            return jnp.ones((1, 1, cells)), rule @ hA[0, 0]
        if fused and size <= SMALL:
            changes = [_midpoint_by_rows([hA[:, :, k] for k in place]) for place in places]
            rows = [sum(map(operator.mul, weights, row)) for row in zip(*changes, strict=True)]
            return np.eye(size)[:, :, None] + jnp.stack(lax.optimization_barrier(rows)), jnp.zeros(
                cells
            )
        by_node = jnp.moveaxis(hA, 2, 0)
        changes = [_midpoint(by_node[place]) for place in places]
        return sum(map(operator.mul, weights, changes), np.eye(size)[:, :, None]), jnp.zeros(cells)

    return Scheme(nodes, steps)


def _midpoint(hA: Array) -> Array:
    """The step matrix less the identity, which keeps rounding out of the extrapolation."""

    def leap(pair: tuple[Array, Array], A: Array) -> tuple[tuple[Array, Array], None]:
        return (pair[1], pair[0] + 2 / len(hA) * (A + _products(A, pair[1]))), None

    return lax.scan(leap, (jnp.zeros_like(hA[0]), hA[0] / len(hA)), hA[1:])[0][1]


def _midpoint_by_rows(hA: list[Array]) -> list[Array]:
    """`_midpoint`, with each row an array of its own."""
    rows = range(len(hA[0]))
    before, now = [0.0 for _ in rows], [hA[0][i] / len(hA) for i in rows]
    for A in hA[1:]:
        slopes = [sum((A[i, j] * now[j] for j in rows), A[i]) for i in rows]
        before, now = now, [before[i] + 2 / len(hA) * slopes[i] for i in rows]
    return now


def stiff_scheme() -> Scheme:
    """Radau IIA of order 9, applied after the growth that dominates each cell is taken out."""
    nodes, integrals = radau(5)

    def step(hA: Array) -> tuple[Array, Array]:
        size = len(hA)
        fixed = lax.stop_gradient(hA)
        shift = _rough_abscissa(fixed @ integrals[-1])
        shifted = jnp.moveaxis(hA, 2, 0) - shift * np.eye(size)
        stages = jnp.linalg.solve(
            collocation_matrix(shifted, integrals), np.tile(np.eye(size), (len(nodes), 1))
        )
        # Pivoting leaves rounding where nothing leads, which a season of growth would amplify.
        noise = jnp.where(reachable(jnp.abs(fixed).sum(axis=2)), 0.0, stages[-size:])
        return stages[-size:] - lax.stop_gradient(noise), shift

    return Scheme(nodes, jax.vmap(step, in_axes=-1, out_axes=-1))


@cache
def radau(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The Radau IIA nodes on [0, 1], and the matrix that integrates from 0 to each of them."""
    roots = np.sort(legendre.legroots([0] * (count - 1) + [-1, 1]).real)
    roots[-1] = 1
    primitives = legendre.legval(roots, legendre.legint(np.eye(count), lbnd=-1)).T / 2
    return (roots + 1) / 2, primitives @ np.linalg.inv(legendre.legvander(roots, count - 1))


def collocation_matrix(hA: Array, integrals: np.ndarray) -> Array:
    """The matrix of the equations for the values at a cell's nodes, from h·A at those nodes."""
    size = hA.shape[0] * hA.shape[1]
    blocks = integrals[:, None, :, None] * jnp.moveaxis(hA, 0, 1)
    return np.eye(size) - blocks.reshape(size, size)


def chain(steps: Array) -> Array:
    """The product of a power of two of matrices, the later ones on the left."""
    while steps.shape[-1] > 1:
        steps = _products(steps[..., 1::2], steps[..., ::2])
    return steps[..., 0]


def _products(a: Array, b: Array) -> Array:
    return matmul(a, b) if len(a) <= SMALL else jnp.einsum("ikc,kjc->ijc", a, b)


def _rough_abscissa(matrix: Array) -> Array:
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
