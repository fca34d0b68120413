"""R0 and r of a small seasonal model with smooth pieces, moderate rates and one leading mode.

The equations are those of `floquet`, which takes over whenever a check here fails. All cells are
crossed side by side in plain float64. Derivatives come from the two eigenfunctions: log ρ changes
by the integral of y · δA x / y · x over the period.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any, unvmap_max
from jax import Array, lax

from ...numerics.attempts import Estimate, first_failure
from ...numerics.linear import matmul
from ...numerics.period_mesh import Mesh
from ...numerics.polynomials import gauss_lobatto
from ...numerics.propagators import EXPLICIT_NODES, products, sparse_steps
from ...numerics.types import Index, Real, Scalar
from ...numerics.xla.fusion import with_stored_waves
from ...status import Method, Status
from .linearise import OdeModel, linearise
from .refinement import Leaves, Search, implicit, refine, value_and_error
from .sampling import averaged, sample_rates
from .system import System

_Slopes = tuple[Scalar, Leaves]

_MOST_LEVELS = 6
# After this many squarings, a second eigenvalue that is 0.01% below the first has vanished.
_SQUARINGS = 18
_NODES, _WEIGHTS = gauss_lobatto(7)


def solve(model: OdeModel, quantity: str) -> Estimate:
    """`quantity`, with an error estimate and implicit derivatives."""
    reproduction = quantity == "R0"
    system, mesh, status, state_error = linearise(model, adaptive=False)
    fixed = lax.stop_gradient(system)
    seen = sample_rates(fixed, mesh)
    scales = averaged(seen, reproduction)

    def evaluate(level: Array, log_factor: Real) -> tuple[Array, None]:
        factor, share = jnp.exp(log_factor), 1 / (1 << level)

        def advance(index: Array, crossed: Array) -> Array:
            return products(_steps(fixed, _part(mesh, index * share, share), factor), crossed)

        crossed = lax.fori_loop(0, 1 << level, advance, _identities(fixed, mesh))
        # If an entry that is about to underflow matters later, two levels disagree.
        matrix, log_scale = _monodromy(crossed, 1e-150 * share**4)
        projector = _projector(matrix)
        single = jnp.abs(jnp.sum(projector * projector.T) - 1) < 1e-12
        return jnp.where(single, log_scale + jnp.log(jnp.sum(matrix * projector.T)), jnp.nan), None

    status = jnp.where(status == Status.OK, seen.status, status)
    needed = (status == Status.OK) & seen.smooth & (scales.generation_rate > 0)
    search = Search(evaluate, None, len(mesh.piece) << _MOST_LEVELS, stiff=False)
    found = refine(search, fixed, mesh, scales, reproduction, needed)
    level = unvmap_max(jnp.where(found.converged, found.level, 2))
    known = mesh, 1 << (level - 2)
    x = implicit(partial(_slopes, reproduction), system, known, found.converged, found.x)
    status = first_failure((status != Status.OK, status), (~found.converged, Status.NOT_CONVERGED))
    value, error = value_and_error(x, found, scales, reproduction, state_error)
    return Estimate(value, error, status, Method.FLOQUET)


def _part(mesh: Mesh, start: Scalar | float, share: Scalar | float) -> Mesh:
    """The same part of every cell."""
    return mesh._replace(left=mesh.left + start * mesh.width, width=share * mesh.width)


def _identities(system: System, mesh: Mesh) -> Array:
    return jnp.broadcast_to(jnp.eye(system.size)[..., None], (*[system.size] * 2, len(mesh.piece)))


@jax.jit
def _steps(system: System, cells: Mesh, factor: Array) -> Array:
    t, h = cells.times(system.edges, EXPLICIT_NODES)
    entries = with_stored_waves(lambda t: system.entries(t, factor), t)
    return sparse_steps(system.size, {at: h * entry for at, entry in entries.items()})


def _monodromy(crossed: Array, floor: Real) -> tuple[Array, Array]:
    """The product over the cells, scaled, and the log of its scale."""

    def advance(total: Array, cell: Array) -> tuple[Array, Array]:
        total = matmul(cell, total)
        scale = jnp.abs(total).sum()
        scaled = total * (1 / scale)
        return jnp.where((total != 0) & (jnp.abs(scaled) < floor), floor, scaled), scale

    matrix, scales = lax.scan(advance, jnp.eye(len(crossed)), jnp.moveaxis(crossed, -1, 0))
    return matrix, jnp.log(scales).sum()


def _projector(matrix: Array) -> Array:
    """A high power with trace 1: the outer product of the two eigenvectors, if one mode leads."""

    def square(power: Array, _: None) -> tuple[Array, None]:
        power = matmul(power, power)
        return power / sum(power[k, k] for k in range(len(power))), None

    return lax.scan(square, matrix, length=_SQUARINGS)[0]


def _slopes(
    reproduction: bool,
    build: Callable[[Leaves], System],
    values: Leaves,
    known: tuple[Mesh, Index],
    root: Scalar,
) -> tuple[Scalar, Leaves]:
    """The derivatives of log ρ, or of log ρ − rT, in the root and in `values`.

    Each cell is cut into `parts`, and the eigenfunctions are carried to the Lobatto nodes of each.
    The loops have a fixed length and skip what is not needed, so they have derivatives in any mode.
    """
    (mesh, parts), system = known, build(values)
    factor = jnp.exp(root) if reproduction else jnp.ones(())
    indices = jnp.arange(1 << (_MOST_LEVELS - 2))

    def steps(index: Array, nodes: np.ndarray) -> Array:
        def step(span: Array) -> Array:
            return _steps(system, _part(mesh, (index + span[0]) / parts, span[1] / parts), factor)

        return lax.map(step, np.column_stack([nodes[:-1], np.diff(nodes)]))

    def forwards(crossed: Array, index: Array) -> tuple[Array, Array]:
        def cross(crossed: Array) -> Array:
            first, second = steps(index, np.linspace(0, 1, 3))
            return products(second, products(first, crossed))

        return lax.cond(unvmap_any(index < parts), cross, lambda x: x, crossed), crossed

    crossed, so_far = lax.scan(forwards, _identities(system, mesh), indices)
    projector = _projector(_monodromy(crossed, 0.0)[0])
    cells = jnp.moveaxis(crossed, -1, 0)[..., None]
    starts = _carry(projector.sum(axis=1)[:, None], cells, backwards=False)[:-1, :, 0].T
    ends = _carry(projector.sum(axis=0)[:, None], cells, backwards=True)[1:, :, 0].T

    def add_part(index: Array, before: Array, y: Array, totals: _Slopes) -> tuple[Array, _Slopes]:
        between = steps(index, _NODES)
        xs = _carry(jnp.sum(before * starts, axis=1), between, backwards=False)
        ys = _carry(y, between, backwards=True)
        weights = _WEIGHTS[:, None] / jnp.sum(xs * ys, axis=1)

        def change(root: Array, values: Leaves) -> Array:
            own = build(values)
            t, h = _part(mesh, index / parts, 1 / parts).times(own.edges, _NODES)
            factor = jnp.exp(root) if reproduction else 1.0
            entries = with_stored_waves(lambda t: own.entries(t, factor), t)
            rate = sum(ys[:, i] * xs[:, j] * entry for (i, j), entry in entries.items())
            return jnp.sum(weights * h * rate) - (0 if reproduction else root * h.sum())

        return ys[0], jax.tree.map(jnp.add, totals, jax.grad(change, (0, 1))(root, values))

    def backwards(
        state: tuple[Array, _Slopes], part: tuple[Index, Array]
    ) -> tuple[tuple[Array, _Slopes], None]:
        return lax.cond(
            unvmap_any(part[0] < parts), add_part, lambda *x: x[2:], *part, *state
        ), None

    zeros = jax.tree.map(jnp.zeros_like, (root, values))
    return lax.scan(backwards, (ends, zeros), (indices, so_far), reverse=True)[0][1]


def _carry(vector: Array, steps: Array, backwards: bool) -> Array:
    """A vector before, between and after `steps`, in any scale; a left one goes `backwards`."""

    def advance(vector: Array, step: Array) -> tuple[Array, Array]:
        size = len(vector)
        moved = jnp.asarray(
            sum((step[k] if backwards else step[:, k]) * vector[k] for k in range(size))
        )
        return (moved / sum(moved[k] for k in range(size)),) * 2

    path = lax.scan(advance, vector, steps, reverse=backwards)[1]
    return jnp.concatenate([path, vector[None]] if backwards else [vector[None], path])
