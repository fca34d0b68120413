"""One period of y′ = field(t, y) as a piecewise polynomial, by adaptive Radau collocation.

Errors are relative in each component, because what is tiny in one season can matter in the next.
`collocate` chooses the cells and solves; `replay` goes over them to attach forward derivatives.
On a mesh that has been `reversed`, both go from the end of the period to its start. With a `jump`,
the state changes at once on passing from one piece to the next.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .linear import entry, matmul, solve
from .period_mesh import Mesh, subdivide
from .perron import reachable
from .polynomials import gauss_radau, lagrange_at, radau_integrals, radau_to_legendre
from .propagators import collocation_matrix
from .roots import implicit_root
from .stepping import Field
from .types import Index, Matrix, Scalar, Vector

_STAGES = 7
# The bound on a cell's last Legendre coefficient, and the error that this leaves between nodes.
_LAST_TERM = 4e-9
ORBIT_ERROR = 1e-10
SMALLEST = 1e-280

# From the number of an edge and the state on reaching it, the state on leaving it.
Jump = Callable[[Index, Vector], Vector]


class Orbit(NamedTuple):
    """Values over (cell, node, component), the first node of each cell being its start."""

    edges: Array
    mesh: Mesh
    values: Array

    @property
    def end(self) -> Array:
        """The state at the end of the period."""
        return self.values[self.mesh.count - 1, -1]

    def before_edge(self, edge: Index) -> Vector:
        """The state on reaching an edge, going forwards."""
        earlier = (self.mesh.piece < edge) & (np.arange(len(self.values)) < self.mesh.count)
        return entry(self.values[:, -1], jnp.maximum(earlier.sum() - 1, 0))

    def extremes(self, measure: Callable[[Array], Array]) -> tuple[Array, Array]:
        """The least and greatest of each component of `measure(state)` at the ends of cells."""
        values = jax.vmap(measure)(self.values[:, -1])
        used = (np.arange(len(values)) < self.mesh.count)[:, None]
        return jnp.where(used, values, jnp.inf).min(0), jnp.where(used, values, -jnp.inf).max(0)

    def interpolant(self) -> "Interpolant":
        """The state as a function of time."""
        starts, durations = self.mesh.spans(self.edges)
        sign = jnp.sign(self.mesh.width[0])
        # In either direction, a time on a boundary belongs to the cell that follows it in time.
        keys = lax.stop_gradient(sign * (starts - 1e-15 * self.edges[-1]))
        keys = jnp.where(np.arange(len(keys)) < self.mesh.count, keys, jnp.inf)
        spans = jnp.stack([starts, 1 / jnp.where(durations != 0, durations, 1.0)], axis=1)
        return Interpolant(sign, keys, spans, self.values)


class Interpolant(NamedTuple):
    """An orbit's polynomials, with the start and the inverse duration of each one's cell."""

    sign: Scalar
    keys: Array
    spans: Array
    values: Array

    def __call__(self, t: Scalar) -> Vector:
        """The state at one time within the period."""
        index = jnp.maximum(jnp.searchsorted(self.keys, self.sign * t, side="right") - 1, 0)
        start, pace = entry(self.spans, index)
        nodes = np.append(0.0, gauss_radau(_STAGES))
        return jnp.sum(
            lagrange_at((t - start) * pace, nodes)[:, None] * entry(self.values, index), 0
        )


def capacity_for(size: int) -> int:
    """The most cells that an orbit of `size` components may have, to bound its memory."""
    return int(np.clip(2**17 // size, 1024, 8192))


def blank_orbit(edges: Array, size: int, capacity: int) -> Orbit:
    """Zeros in the shapes that `collocate` returns, to start a loop with."""
    return Orbit(edges, Mesh.empty(capacity), jnp.zeros((capacity, _STAGES + 1, size)))


def collocate(
    field: Field, edges: Array, base: Mesh, start: Array, capacity: int, jump: Jump | None = None
) -> tuple[Orbit, Array, Array]:
    """The orbit from `start`, the Jacobian of its end in `start`, and whether it was completed."""
    size = len(start)

    State = tuple[Vector, Matrix, Array, Index]

    def judge(state: State, cell: Mesh, position: Array) -> tuple[Array, Array, State]:
        y, jacobian, values, piece = state
        if jump is not None:
            cross = partial(_on_entering, jump, piece, cell.piece)
            y, jacobian = cross(y), matmul(jax.jacfwd(cross)(y), jacobian)
        stages, step_jacobian, solved = _cell_values(field, edges, cell, y)
        nodes = jnp.concatenate([y[None], stages])
        last_terms = jnp.abs(radau_to_legendre(_STAGES)[-2:] @ nodes) / (
            jnp.abs(nodes).max(axis=0) + SMALLEST
        )
        # The last but one guards against a last term that vanishes by symmetry.
        error = jnp.maximum(last_terms[1], last_terms[0] / 100).max() / _LAST_TERM
        # A component that leaves 0 like a high power of t looks the same at every scale.
        leaving_zero = jnp.any(jnp.abs(y) < 1e-4 * stages[-1]) & (jnp.abs(cell.width) < 1e-7)
        accepted = solved & ((error <= 1) | leaving_zero)
        y = jnp.where(accepted, stages[-1], y)
        jacobian = jnp.where(accepted, matmul(step_jacobian, jacobian), jacobian)
        return (
            accepted,
            error < 2.0**-_STAGES,
            (y, jacobian, values.at[position].set(nodes), cell.piece),
        )

    state = start, jnp.eye(size), jnp.zeros((capacity, _STAGES + 1, size)), base.piece[0]
    mesh, (_, jacobian, values, _), finished = subdivide(base, capacity, judge, state)
    return Orbit(edges, mesh, values), jacobian, finished


def replay(
    field: Field, edges: Array, orbit: Orbit, start: Array, jump: Jump | None = None
) -> Orbit:
    """`orbit` again, with its derivatives in `start`, `edges` and what `field` closes over."""

    def step(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        y, values = state
        if jump is not None:
            pieces = orbit.mesh.piece
            y = _on_entering(jump, pieces[jnp.maximum(index - 1, 0)], pieces[index], y)
        known = orbit.values[index]
        scale = units(jnp.abs(known).max(axis=0))
        t, h = orbit.mesh.split(index).times(edges, gauss_radau(_STAGES))

        def residual(flat: Array) -> Array:
            stages = flat.reshape(_STAGES, -1) * scale
            return (_defect(jax.vmap(field)(t, stages), h, y, stages) / scale).ravel()

        stages = implicit_root(residual, (known[1:] / scale).ravel()).reshape(_STAGES, -1) * scale
        return stages[-1], values.at[index].set(jnp.concatenate([y[None], stages]))

    values = lax.fori_loop(0, orbit.mesh.count, step, (start, jnp.zeros_like(orbit.values)))[1]
    return Orbit(edges, orbit.mesh, values)


def _on_entering(jump: Jump, last: Index, piece: Index, y: Vector) -> Vector:
    return jnp.where(last == piece, y, jump(jnp.maximum(last, piece), y))


def _cell_values(field: Field, edges: Array, cell: Mesh, y: Array) -> tuple[Array, Array, Array]:
    """The values at a cell's nodes by Newton's method, the last one's Jacobian, and success."""
    nodes, integrals = gauss_radau(_STAGES), radau_integrals(_STAGES)
    t, h = cell.times(edges, nodes)
    size = len(y)
    with_jacobian = jax.vmap(jax.jacfwd(lambda t, y: (field(t, y),) * 2, 1, has_aux=True))

    State = tuple[Array, Matrix, Scalar, Index]

    def newton(state: State) -> State:
        stages, _, _, count = state
        jacobians, slopes = with_jacobian(t, stages)
        defect = _defect(slopes, h, y, stages)
        scale = units(jnp.maximum(jnp.abs(stages).max(axis=0), jnp.abs(y)))
        similar = scale / scale[:, None]
        matrix = collocation_matrix(h * jacobians * similar, integrals)
        starts = np.tile(np.eye(size), (_STAGES, 1))
        solved = solve(matrix, jnp.column_stack([(defect / scale).ravel(), starts]))
        # What nothing feeds stays exactly 0, whatever rounding the pivoting leaves.
        reach = reachable(jnp.abs(jacobians).sum(axis=0))
        fed = jnp.any(reach & jnp.any(defect != 0, axis=0), axis=1)
        step = jnp.where(fed, solved[:, 0].reshape(_STAGES, size) * scale, 0.0)
        stages = stages - step
        change = jnp.max(jnp.abs(step) / (jnp.abs(stages).max(axis=0) + jnp.abs(y) + SMALLEST))
        return stages, jnp.where(reach, solved[-size:, 1:] / similar, 0.0), change, count + 1

    start = jnp.tile(y, (_STAGES, 1)), jnp.eye(size), jnp.asarray(jnp.inf), jnp.asarray(0)
    stages, jacobian, change, _ = lax.while_loop(
        lambda state: (state[2] > 1e-10) & (state[3] < 10), newton, start
    )
    return stages, jacobian, change <= 1e-10


def _defect(slopes: Array, h: Array, y: Array, stages: Array) -> Array:
    return stages - y - h * (radau_integrals(_STAGES) @ slopes)


def units(sizes: Array) -> Array:
    """Units in which to solve, so that small components keep their digits."""
    largest = jnp.where(sizes.max() > 0, sizes.max(), 1.0)
    return jnp.where(sizes > 0, jnp.maximum(sizes, SMALLEST), largest)
