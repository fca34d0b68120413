"""The leading eigenvalue and eigenvectors of the discretised next-generation operator.

With short generations its eigenvalues crowd together and its eigenvectors span hundreds of orders
of magnitude, which defeats general eigensolvers. Sweeping through the period in time order has
neither problem: R is the eigenvalue when the sweep of the operator over R has multiplier 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ...numerics import linear
from ...numerics.perron import reachable
from ...numerics.types import Index, Matrix, Scalar, Vector

_KRYLOV = 24
_SETTLED = 1e-11
_TIE = 1e-10


class Leading(NamedTuple):
    """Vectors are over (element, polynomial, type), with left · right = 1.

    `types` marks those to which the vectors belong: all, unless groups of types are `tied`.
    """

    radius: Array
    right: Array
    left: Array
    types: Array
    tied: Array
    converged: Array


def leading(matrix: Array, widths: Array) -> Leading:
    """The spectral radius and its vectors. This is a search: see `tracked` for derivatives."""
    size, terms, types = shape = matrix.shape[:3]
    blocks = matrix.reshape(size, terms * types, size, terms * types)
    # The adjoint sweeps backwards in time.
    both = jnp.stack([blocks, blocks.transpose(2, 3, 0, 1)[::-1, :, ::-1]])
    mean = jnp.tensordot(widths, matrix[:, 0, :, :, 0].sum(axis=2), 1) / widths.sum()
    reach = reachable(jnp.any(matrix != 0, axis=(0, 1, 3, 4)))
    flat = np.zeros((2, *shape))
    flat[:, :, 0] = 1

    # Each group of types that infect one another is solved alone, since a tie between groups can
    # leave the whole without a simple eigenvalue. A last round lets the best reach the others.
    def solve_group(index: Array, state: tuple[Leading, Array]) -> tuple[Leading, Array]:
        best, converged = state
        last = index == types
        group = last | (reach & reach.T)[jnp.minimum(index, types - 1)]
        within = jnp.where(group[:, None] & group, mean, 0.0)
        guess = jnp.where(last, best.radius, jnp.abs(_dominant(jnp.abs(within))[0]))
        start = jnp.where(last, jnp.stack([best.right, best.left[::-1]]), flat * group)
        needed = jnp.where(last, ~best.tied & ~best.types.all(), jnp.argmax(group) == index)
        found = _solve(both, reach, group, start, jnp.where(needed, guess, 0.0))
        close = jnp.abs(found.radius - best.radius) < _TIE * best.radius
        better = needed & (last | (found.radius > best.radius))
        tied = jnp.where(needed & ~last, close | (best.tied & ~better), best.tied)
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), found, best)
        return best._replace(tied=tied), converged & (found.converged | ~needed)

    no, nothing = jnp.asarray(False), jnp.zeros(shape)
    empty = Leading(jnp.zeros(()), nothing, nothing, jnp.ones(types, bool), no, no)
    best, converged = lax.fori_loop(0, types + 1, solve_group, (empty, ~no))
    return best._replace(converged=converged & jnp.isfinite(mean).all())


def tracked(matrix: Array, found: Leading) -> tuple[Array, Array, Array]:
    """The radius and vectors in `found`, with the derivatives of any order that `matrix` gives."""
    size = found.right.size
    kept = jnp.broadcast_to(found.types, found.right.shape).ravel()
    square = jnp.where(kept[:, None] & kept, matrix.reshape(size, size), 0.0)
    right, left = (x.reshape(found.right.shape) for x in _vectors(square, found))
    return _radius(square, found), right, left


@jax.custom_jvp
def _radius(matrix: Array, found: Leading) -> Array:
    return found.radius


@_radius.defjvp
def _radius_jvp(
    primals: tuple[Matrix, Leading], tangents: tuple[Matrix, Leading]
) -> tuple[Array, Array]:
    right, left = _vectors(*primals)
    # Where the radius is 0 this is 0 / 0, rightly: there is no derivative.
    return _radius(*primals), left @ tangents[0] @ right / (left @ right)


@jax.custom_jvp
def _vectors(matrix: Array, found: Leading) -> tuple[Array, Array]:
    return found.right.ravel(), found.left.ravel()


@_vectors.defjvp
def _vectors_jvp(
    primals: tuple[Matrix, Leading], tangents: tuple[Matrix, Leading]
) -> tuple[tuple[Vector, Vector], tuple[Vector, Vector]]:
    (matrix, found), change = primals, tangents[0]
    radius, (right, left) = _radius(*primals), _vectors(*primals)
    # Dividing by the local size of the eigenvector takes the range out of the linear system.
    of_right, of_left = _local_size(found.right), _local_size(found.left)
    scale = jnp.where(of_right > 0, of_right, 1 / jnp.where(of_left > 0, of_left, 1.0)).ravel()
    system = (radius * np.eye(len(right)) - matrix) * scale / scale[:, None]
    system += radius * jnp.outer(right / scale, left * scale)
    rise = left @ change @ right
    return (right, left), (
        linear.solve(system, (change @ right - rise * right) / scale) * scale,
        linear.solve(system.T, (left @ change - rise * left) * scale) / scale,
    )


def _local_size(vector: Array) -> Array:
    """The largest coefficient of each type on each element, in the shape of `vector`."""
    return jnp.broadcast_to(jnp.abs(vector).max(axis=-2, keepdims=True), vector.shape)


class _Search(NamedTuple):
    level: Array  # log R
    low: Array
    high: Array
    found: Leading
    done: Array
    rounds: Array


def _solve(both: Array, reach: Array, group: Array, start: Array, guess: Array) -> Leading:
    """Newton's method on the log of the multiplier, which is convex and decreasing in log R."""
    _, size, width, _, _ = both.shape
    # Entries that must be 0 are set to 0, since rounding in them would grow with the eigenvector.
    kept = jnp.tile(reach & group & group[:, None], (start.shape[2],) * 2)
    own = jnp.einsum("eaeb->eab", both[0]) * kept
    later = np.triu(np.ones((size, size)), 1)[:, None, :, None]

    def improve(now: _Search) -> _Search:
        radius = jnp.exp(now.level)
        inverses = linear.inverse(radius * np.eye(width) - own) * kept
        inverses = jnp.stack([inverses, inverses[::-1].mT])
        multipliers, vectors, settled = lax.map(lambda x: _multiplier(*x), (both, inverses, start))
        right, left = vectors[0], vectors[1, ::-1]
        left = left / jnp.vdot(left, right)
        # Each element's share of left · right is moderate, whatever the range of either.
        flows = left.reshape(size, width, 1, 1) * both[0] * right.reshape(size, width)
        excess = jnp.log(multipliers[0])
        step = excess * jnp.sum(flows * later) / (multipliers[0] * radius)
        too_high = (multipliers[0] >= 0) & (multipliers[0] < 1)
        low = jnp.where(too_high, now.low, now.level)
        high = jnp.where(too_high, now.level, now.high)
        closed = jnp.isfinite(high - low)
        safe = jnp.where(closed, (low + high) / 2, now.level + jnp.where(too_high, -0.5, 0.5))
        newton = now.level + jnp.clip(step, -1.0, 1.0)
        level = jnp.where((newton > low) & (newton < high), newton, safe)
        done = (jnp.abs(step) < _SETTLED) & (jnp.abs(excess) < 1e-5)
        positive = jnp.all(vectors[:, :, 0] >= -1e-3 * _local_size(vectors)[:, :, 0])
        good = done & settled.all() & positive
        found = Leading(radius * jnp.exp(step), right, left, group, now.found.tied, good)
        # A sweep that is exactly 0 at every R meets a season that no chain of infection survives.
        extinct = (now.found.radius == 0) & (multipliers[0] == 0)
        found = jax.tree.map(lambda old, new: jnp.where(extinct, old, new), now.found, found)
        return _Search(level, low, high, found, done | (high - low < _SETTLED), now.rounds + 1)

    yes, nothing = jnp.asarray(True), jnp.zeros(start.shape[1:])
    none = Leading(jnp.zeros(()), nothing, nothing, group, ~yes, yes)
    unbounded = jnp.asarray(jnp.inf, float)
    first = _Search(jnp.log(guess), -unbounded, unbounded, none, guess == 0, jnp.zeros((), int))
    return lax.while_loop(lambda now: ~now.done & (now.rounds < 30), improve, first).found


# The eigenvalue, its vector, the residual, and the number of restarts.
_Restart = tuple[Scalar, Array, Scalar, Index]
# The number of vectors so far, the basis, and the Hessenberg matrix.
_Krylov = tuple[Index, Float[Array, "krylov+1 n"], Float[Array, "krylov+1 krylov"]]


def _multiplier(blocks: Array, inverses: Array, start: Array) -> tuple[Array, Array, Array]:
    """The leading eigenvalue and vector of a sweep through the period, and whether they settled."""
    size, width = inverses.shape[:2]

    def sweep(vector: Array) -> Array:
        def renew(element: Array, x: Array) -> Array:
            x = x.at[element].set(0.0)
            inflow = blocks[element].reshape(width, -1) @ x.ravel()
            return x.at[element].set(inverses[element] @ inflow)

        return lax.fori_loop(0, size, renew, vector.reshape(size, width)).reshape(start.shape)

    def restart(state: _Restart) -> _Restart:
        vector = sweep(state[1])
        largest = jnp.abs(vector).max()
        vector = vector / largest
        scale = _local_size(vector).ravel()
        inverse = jnp.where(scale > 0, 1 / scale, 0.0)
        value, scaled, residual = _arnoldi(
            lambda x: sweep(x * scale).ravel() * inverse, vector.ravel() * inverse
        )
        sign = jnp.sign(scaled.reshape(start.shape)[:, 0].sum())
        usable = (largest > 0) & (largest < jnp.inf)
        vector = (sign * scaled * scale).reshape(start.shape)
        return jnp.where(usable, value, largest), vector, residual, state[3] + 1

    def unsettled(state: _Restart) -> Array:
        return (state[2] > _SETTLED) & (state[3] < 6)

    first = (jnp.zeros(()), start / jnp.abs(start).max(), jnp.ones(()), jnp.zeros((), int))
    value, vector, residual, _ = lax.while_loop(unsettled, restart, first)
    return value, vector, residual < 1e-8


def _arnoldi(apply: Callable[[Vector], Vector], start: Array) -> tuple[Array, Array, Array]:
    """The leading Ritz value and vector, and the relative residual that `start` had."""

    def extend(state: _Krylov) -> _Krylov:
        k, basis, hessenberg = state
        vector, column = apply(basis[k]), jnp.zeros(_KRYLOV + 1)
        for _ in range(2):
            overlap = basis @ vector
            vector, column = vector - overlap @ basis, column + overlap
        largest = jnp.abs(vector).max() + 1e-300
        length = largest * jnp.linalg.norm(vector / largest)
        basis = basis.at[k + 1].set(vector / (length + 1e-300))
        return k + 1, basis, hessenberg.at[:, k].set(column.at[k + 1].set(length))

    def growing(state: _Krylov) -> Array:
        k, _, hessenberg = state
        left_over = hessenberg[k, k - 1] > _SETTLED * jnp.abs(hessenberg[0, 0])
        return (k == 0) | ((k < _KRYLOV) & left_over)

    basis = jnp.zeros((_KRYLOV + 1, len(start))).at[0].set(start / jnp.linalg.norm(start))
    first = (jnp.zeros((), int), basis, jnp.zeros((_KRYLOV + 1, _KRYLOV)))
    k, basis, hessenberg = lax.while_loop(growing, extend, first)
    value, vector = _dominant((hessenberg * (np.arange(_KRYLOV + 1) < k)[:, None])[:-1])
    return value, vector @ basis[:-1], hessenberg[1, 0] / jnp.abs(hessenberg[0, 0])


def _dominant(matrix: Array) -> tuple[Array, Array]:
    """The eigenpair furthest to the right, by squaring. The matrix need not be non-negative."""
    size = jnp.abs(matrix).max() + 1e-300
    power = linear.high_power(matrix / size + np.eye(len(matrix)) / 2, 50)[0]
    vector = power[:, jnp.argmax(jnp.abs(power).sum(axis=0))]
    vector = vector / jnp.linalg.norm(vector)
    return vector @ matrix @ vector, vector
