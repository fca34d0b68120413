"""The dominant eigenvalue of a matrix whose off-diagonal entries are not negative.

Everything comes from repeated squaring, which keeps small entries accurate, compiles for any
device, and is not disturbed by repeated, complex or defective lesser eigenvalues. A *class* is a
largest set of indices that all lead to one another; the spectrum is the union of the classes'.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .linear import matmul
from .roots import implicit_root
from .types import Flag, Index, Matrix, Real, Scalar, Vector

EPS = float(np.finfo(float).eps)


class Perron(NamedTuple):
    """An eigenvalue and its vectors, with `right.sum() == 1` and `left @ right == 1`.

    `tied` says that several classes share the eigenvalue; derivatives are then right in the
    directions that keep the tie. If one of those classes feeds another, the matrix is defective
    and has no such pair of vectors. `error` is absolute.
    """

    value: Array
    right: Array
    left: Array
    error: Array
    tied: Array


def reachable(matrix: Array) -> Array:
    """Entry [i, j] says whether a chain of non-zero entries leads from j to i, or i is j."""
    reach = (matrix != 0) | np.eye(len(matrix), dtype=bool)
    for _ in range(max(len(matrix) - 2, 0).bit_length()):
        paths = reach.astype(np.float32)
        reach = matmul(paths, paths) > 0
    return reach


def reached_from(links: Array, start: Array) -> Array:
    """The indices to which a chain of `links` [to, from] leads from `start`, with no product."""

    def spread(state: tuple[Array, Flag]) -> tuple[Array, Flag]:
        reached = state[0] | jnp.any(links & state[0], axis=1)
        return reached, jnp.any(reached != state[0])

    return lax.while_loop(lambda state: state[1], spread, (start, jnp.asarray(True)))[0]


def log_class_radii(matrix: Array) -> Array:
    """For each index, the log of the spectral radius of its class in |matrix|. No derivative."""
    matrix = jnp.abs(lax.stop_gradient(matrix))
    reach = reachable(matrix)
    together = reach & reach.T

    def largest(x: Array) -> Array:
        return jnp.where(together, x, 0.0).max(axis=1)

    State = tuple[Matrix, Vector, Scalar, Vector, Flag]

    def square(state: State) -> State:
        power, log_scale, weight, *_ = state
        rows = power.sum(axis=1)
        scale = largest(rows)
        divisor = jnp.where(scale > 0, scale, 1.0)
        power, rows = power / divisor[:, None], rows / divisor
        log_scale = log_scale + weight * jnp.log(scale)
        power = matmul(power, power)
        # The least and greatest ratio of a class bracket its radius (Collatz and Wielandt).
        ratios = jnp.where(rows > 1e-290, power.sum(axis=1) / rows, jnp.nan)
        top = largest(jnp.nan_to_num(ratios))
        unsettled = jnp.any(weight * jnp.log(top / ratios) > 4 * EPS)
        return power, log_scale, weight / 2, log_scale + weight * jnp.log(top), unsettled

    zeros = jnp.zeros(len(matrix))
    start = jnp.where(together, matrix, 0.0), zeros, jnp.ones(()), zeros, jnp.asarray(True)
    return lax.while_loop(lambda state: state[4] & (state[2] > 2.0**-60), square, start)[3]


def perron(matrix: Array, tie: Real = 1e-9) -> Perron:
    """The rightmost eigenvalue and its vectors, differentiable to any order.

    Classes whose eigenvalues agree to the relative tolerance `tie` count as tied.
    """
    size = len(matrix)
    identity = np.eye(size)
    fixed = lax.stop_gradient(matrix)
    reach = reachable(fixed)
    together = reach & reach.T
    shifts = jnp.where(together, -jnp.diag(fixed), 0.0).max(axis=1).clip(0)
    roots = jnp.exp(log_class_radii(fixed + jnp.diag(shifts))) - shifts
    top = roots.max()
    leading = top - roots <= tie * jnp.abs(top) + 8 * EPS * (shifts + shifts[roots.argmax()])
    tied = jnp.any(leading & leading[:, None] & ~together)

    # Dropping the tied classes that another one feeds, and levelling the rest exactly, changes no
    # derivative along the tie and leaves an eigenvalue with a full set of vectors.
    fed = leading & jnp.any(reach & ~together & leading, axis=1)
    nilpotent = (top == 0) & (shifts.max() == 0)
    unit = jnp.maximum(shifts.max(), jnp.abs(top)) + nilpotent
    levelled = (matrix + jnp.diag(jnp.where(leading, top - roots, 0.0))) / unit
    levelled = jnp.where(fed | fed[:, None], -1.5 * identity, levelled)
    projector = _projector(lax.stop_gradient(levelled) + 2 * identity)
    right, left = projector.sum(axis=1), projector.sum(axis=0)
    right = right / right.sum()
    left = left / (left @ right)
    # Moving the other tied directions away makes the eigenvalue simple; without a tie this is 0.
    simple = levelled - (projector - jnp.outer(right, left))
    value = left @ lax.stop_gradient(levelled) @ right
    misfit = left @ jnp.abs(lax.stop_gradient(levelled) @ right - value * right)
    rounding = (4 + size) * EPS * (left @ jnp.abs(fixed) @ right)

    pair = _eigenpair(simple, value, right, left)
    left = _eigenpair(simple.T, value, left, right)[1:]
    right = pair[1:] / pair[1:].sum()
    # At a nilpotent matrix the trace has the right derivative towards matrices of rank one.
    value = jnp.where(nilpotent, jnp.trace(matrix), pair[0] * unit)
    error = jnp.where(nilpotent, 0.0, 2 * misfit * unit + rounding)
    return Perron(value, right, left / (left @ right), error, tied)


def spectral_radius(matrix: Array) -> Array:
    """The spectral radius of a non-negative matrix, differentiable to any order."""
    return perron(matrix).value


def _projector(matrix: Array) -> Array:
    """The limit of the scaled powers of a non-negative matrix with a positive diagonal."""

    def normalised(power: Array) -> Array:
        # Traces, unlike norms, do not depend on the units of the compartments.
        return power * jnp.trace(power) / jnp.sum(power * power.T)

    def step(state: tuple[Matrix, Index, Flag]) -> tuple[Matrix, Index, Flag]:
        power, count, _ = state
        squared = normalised(matmul(power, power))
        return squared, count + 1, jnp.any(jnp.abs(squared - power) > 1e-14 * len(power) * squared)

    # Many more squarings would let rounding break a tie.
    start = jnp.abs(matrix), jnp.asarray(0), jnp.asarray(True)
    return lax.while_loop(lambda state: state[2] & (state[1] < 48), step, start)[0]


def _eigenpair(matrix: Array, value: Array, vector: Array, other: Array) -> Array:
    def residual(pair: Array) -> Array:
        return jnp.append(other @ pair[1:] - 1, matrix @ pair[1:] - pair[0] * pair[1:])

    return implicit_root(residual, jnp.append(value, vector))
