"""The matrices that carry x′ = A(t) x across cells, many cells at a time.

Cells lie along the last axis, so that the arithmetic of small matrices vectorises over them.
"""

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


def explicit_scheme() -> Scheme:
    """The Runge-Kutta method of order 8 of Dormand and Prince. It is stable for h·|A| up to 6."""
    from scipy.integrate import DOP853

    def steps(hA: Array) -> tuple[Array, Array]:
        identity = np.eye(len(hA))[:, :, None]
        if len(hA) == 1:
            return identity * jnp.ones(hA.shape[-1]), DOP853.B @ hA[0, 0]
        slopes = [hA[:, :, 0]]

        def advance(weights: np.ndarray) -> Array:
            return sum((w * k for w, k in zip(weights, slopes, strict=False) if w), identity)

        for stage in range(1, len(DOP853.C)):
            slopes.append(_products(hA[:, :, stage], advance(DOP853.A[stage])))
        return advance(DOP853.B), jnp.zeros(hA.shape[-1])

    return Scheme(DOP853.C, steps)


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
