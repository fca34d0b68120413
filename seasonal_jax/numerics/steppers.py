"""One step of an ordinary differential equation, with an estimate of its error.

`diffeqsolve` cannot stop at jumps whose times are differentiable, and it reports failure through
a host callback. The loop round these steps is therefore the caller's.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Field = Callable[[Array, Array], Array]

_ROWS = 8


class Stepper(NamedTuple):
    """A `step(field, t, z, h) -> (z, error)`, whose error is of order h⁸, and how to drive it.

    It is stable while h times the fastest rate of leaving a state is below `reach`.
    """

    step: Callable[[Field, Array, Array, Array], tuple[Array, Array]]
    reach: float
    tolerance: float
    max_steps: int


def explicit_step(field: Field, t: Array, z: Array, h: Array) -> tuple[Array, Array]:
    """Dormand and Prince's method of order 8. On [0, 1] it is differentiable in h, even at 0."""
    term: diffrax.ODETerm = diffrax.ODETerm(lambda u, z, _: h * field(t + u * h, z))
    solver = diffrax.Dopri8(scan_kind="lax")
    start = solver.init(term, 0.0, 1.0, z, None)
    following, error, *_ = solver.step(term, 0.0, 1.0, z, None, start, made_jump=True)
    return following, error


def lean_step(field: Field, t: Array, z: Array, h: Array) -> tuple[Array, Array]:
    """The same step from diffrax's tableau, in half the time: it prepares no interpolation."""
    tableau = diffrax.Dopri8.tableau
    count = len(tableau.c)
    nodes = jnp.asarray(np.append(0.0, tableau.c))
    # The last row is the solution itself.
    rows = jnp.asarray([np.pad(row, (0, count - len(row))) for row in tableau.a_lower])

    def combine(weights: Any, slopes: Array) -> Any:
        return sum(weights[j] * slopes[j] for j in range(count))

    def stage(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        slopes = carry[0].at[i].set(h * field(t + nodes[i] * h, carry[1]))
        return slopes, z + combine(rows[i], slopes)

    slopes, following = lax.fori_loop(0, count, stage, (jnp.zeros((count, len(z))), z))
    return following, combine(tableau.b_error, slopes)


def implicit_step(field: Field, t: Array, z: Array, h: Array) -> tuple[Array, Array]:
    """The linearly implicit Euler method, extrapolated to order 8 (Deuflhard 1985), for stiffness.

    diffrax's implicit methods stop at order 5, compile slowly, and pivot. Pivoting would leak
    rounding error into entries that are exactly 0, or 200 orders of magnitude below the rest.
    """
    in_time, jacobian = jax.jacfwd(field, argnums=(0, 1))(t, z)
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0.0)

    def row(count: Array) -> Array:
        small = h / count
        inverse = invert(jnp.eye(len(z)) - small * jacobian)

        def substep(k: Array, change: Array) -> Array:
            slope = field(t + k * small, z + change) + small * in_time
            return change + small * jnp.sum(inverse * slope, axis=1)

        return lax.fori_loop(0, count, substep, jnp.zeros_like(z))

    counts = np.array([1, 2, 3, 4, 6, 8, 12, 16][:_ROWS])
    changes = lax.map(row, counts)
    weights = _extrapolation(counts)
    lower = np.append(0.0, _extrapolation(counts[1:]))
    return z + weights @ changes, (weights - lower) @ changes


def _extrapolation(counts: np.ndarray) -> np.ndarray:
    """Weights that take values at steps 1 / `counts` to step 0."""
    return np.array([np.prod([n / (n - m) for m in counts if m != n]) for n in counts])


def invert(matrix: Array) -> Array:
    """Gauss-Jordan elimination in the given order. A poor pivot only gets the step rejected."""
    size = len(matrix)

    def eliminate(k: Array, both: Array) -> Array:
        pivot = both[k] / both[k, k]
        return (both - both[:, k, None] * pivot).at[k].set(pivot)

    return lax.fori_loop(0, size, eliminate, jnp.hstack([matrix, jnp.eye(size)]))[:, size:]


def resized(h: Array, ratio: Array) -> Array:
    """The step to try after one of size `h` whose error was `ratio` times the tolerance."""
    factor = 0.85 / jnp.sqrt(jnp.sqrt(jnp.sqrt(ratio)))
    return h * jnp.where(factor > 0.2, jnp.minimum(factor, 5.0), 0.2)
