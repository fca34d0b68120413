"""Generation sizes of `LinearODE` and `Compartments`.

The members of generation n obey xₙ′ = F xₙ₋₁ − V xₙ, and their number is the integral of F xₙ₋₁.
Summed over all years, each xₙ is periodic, so one period is enough however long cases last.
"""

from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ...errors import InputError
from ...models.named.compartments import Compartments
from ...numerics import linear
from ...numerics.attempts import Attempt, Estimate, first_failure, value_or_raise
from ...numerics.driver import cascade
from ...numerics.lineage import Lineage, descend, disagreement, sizes_of
from ...numerics.linear import gauss_jordan
from ...numerics.period_mesh import Mesh, subdivide
from ...numerics.perron import log_class_radii, reachable
from ...numerics.polynomials import gauss_radau, radau_integrals
from ...numerics.propagators import collocation_matrix
from ...numerics.types import Flag, Index, Scalar, Vector
from ...status import Method, Status
from . import unforced
from .linearise import OdeModel, is_constant, linearise, require_matrices
from .sampling import creates_nobody, residence, sample_rates
from .system import System

_STAGES = 5
# Between the last two meshes. The finer one, which is returned, is far closer than that.
_TOLERANCE = 2e-7

# The next level, the last lineage, its error, and whether everyone leaves.
_Halving = tuple[Index, Lineage, Scalar, Flag]
_AtNodes: TypeAlias = Float[Array, "cells stages n"]
# The state at the edge of a cell, the sizes so far, and the values at the nodes.
_Crossing = tuple[Vector, Vector, _AtNodes]
# The values at the nodes, the value at the start of the period, and the case that arrives.
_Generation = tuple[_AtNodes, Vector, Vector]


def generation_sizes(model: OdeModel, count: int, start: Array, kind: int) -> Array:
    """Sizes over (generation, type) that descend from one case of type `kind` at `start`."""
    if isinstance(model, Compartments) and model.spec.pulsed_infected:
        raise InputError(
            "Cannot compute the generation sizes where a pulse moves the infected. Spread it over "
            'a short time, with a forcing of type = "steps".'
        )
    require_matrices(model, "the generation sizes")
    attempt = Attempt(_constant if is_constant(model) else _periodic, "forward", settings=(count,))
    found = cascade([attempt], (model, start, np.asarray(kind)))
    return value_or_raise(found, "the generation sizes")


def _constant(subject: tuple[OdeModel, Array, Array], count: int) -> Estimate:
    model, _, kind = subject
    _, F, V, status, error = unforced.constant(model)
    stay = residence(V)
    matrix = F @ stay.time
    lineage = descend(lambda x, total: (matrix @ x / total,) * 2, jnp.eye(len(V))[kind], count)
    status = first_failure((status != Status.OK, status), (~stay.finite, Status.NO_EXIT))
    return Estimate(sizes_of(lineage), error, status, Method.NEXT_GENERATION_MATRIX)


def _periodic(subject: tuple[OdeModel, Array, Array], count: int) -> Estimate:
    model, start, kind = subject
    dated = jnp.isfinite(start)
    start = jnp.where(dated, start, 0.0)
    system, base, status, _ = linearise(model, adaptive=True, cut=start)
    fixed = lax.stop_gradient(system)
    seen = sample_rates(fixed, base)
    status = first_failure(
        (~dated, Status.INVALID_INPUT),
        (status != Status.OK, status),
        (seen.status != Status.OK, seen.status),
        (creates_nobody(seen.mean[1]) & ~residence(seen.mean[1]).finite, Status.NO_EXIT),
    )
    capacity = int(np.clip(2**21 // system.size**2, 256, 2**14))
    mesh, graded = _graded(base, fixed.edges, seen.fastest, capacity // 2)
    piece = jnp.sum(fixed.edges[1:-1] <= jnp.mod(start, fixed.edges[-1]))
    first_cell = jnp.argmax(mesh.piece == piece)

    def halve(state: _Halving) -> _Halving:
        level, last, *_ = state
        cells, period_survival = _cells(system, mesh, level, capacity)
        arrival = first_cell << level, jnp.eye(system.size)[kind]
        # If what is about to underflow matters later, two levels disagree.
        floor = 1e-240 / 10.0**level
        lineage = _lineage(cells, mesh.count << level, period_survival, arrival, floor, count)
        error = jnp.where(level > 0, disagreement(last, lineage), jnp.inf)
        return level + 1, lineage, error, log_class_radii(period_survival).max() < 0

    def unfinished(state: _Halving) -> Array:
        fits = graded & (mesh.count << state[0] <= capacity)
        return (status == Status.OK) & fits & ~(state[2] <= _TOLERANCE)

    nothing = jnp.zeros((count, system.size)), jnp.zeros((count, 1))
    state = jnp.asarray(0), nothing, jnp.asarray(jnp.inf), jnp.asarray(True)
    _, lineage, error, mortal = lax.while_loop(unfinished, halve, state)
    status = first_failure(
        (status != Status.OK, status),
        (~mortal, Status.NO_EXIT),
        (~(error <= _TOLERANCE), Status.NOT_CONVERGED),
    )
    return Estimate(sizes_of(lineage), error, status, Method.COLLOCATION)


def _graded(base: Mesh, edges: Array, fastest: Array, capacity: int) -> tuple[Mesh, Array]:
    """Cells that widen from the start of each piece, where the fastest stage has a transient."""

    def judge(_: None, cell: Mesh, position: Array) -> tuple[Array, Array, None]:
        start, duration = cell.spans(edges)
        narrow = (duration * fastest <= 2) | (duration <= 1.01 * (start - edges[cell.piece]))
        return narrow, jnp.asarray(True), None

    mesh, _, finished = subdivide(base, capacity, judge, None)
    return mesh, finished


class _Cells(NamedTuple):
    """For each cell: h F at its nodes, the inverse of its collocation matrix, and the matrices
    of survival from the start of the period to its nodes."""

    births: Array
    inverse: Array
    survival: Array


def _cells(system: System, mesh: Mesh, level: Array, capacity: int) -> tuple[_Cells, Array]:
    """What all generations share, and the matrix of survival over a period."""
    nodes, integrals, size = gauss_radau(_STAGES), radau_integrals(_STAGES), system.size

    def prepare(index: Array, state: tuple[_Cells, Array]) -> tuple[_Cells, Array]:
        cells, period_survival = state
        t, h = mesh.split(index, level).times(system.edges, nodes)
        F, V = (h * jnp.moveaxis(rates, -1, 0) for rates in system.rates(t))
        inverse = linear.inverse(collocation_matrix(-V, integrals))
        # Pivoting leaves rounding where nothing leads.
        reach = jnp.tile(reachable(jnp.abs(V).sum(axis=0)), (_STAGES, _STAGES))
        inverse -= lax.stop_gradient(jnp.where(reach, 0.0, inverse))
        survival = inverse.reshape(_STAGES, size, _STAGES, size).sum(axis=2) @ period_survival
        cell = _Cells(F, inverse, survival)
        return jax.tree.map(lambda x, one: x.at[index].set(one), cells, cell), survival[-1]

    matrices = jnp.zeros((capacity, _STAGES, size, size))
    cells = _Cells(matrices, jnp.zeros((capacity, _STAGES * size, _STAGES * size)), matrices)
    return lax.fori_loop(0, mesh.count << level, prepare, (cells, jnp.eye(size)))


def _lineage(
    cells: _Cells,
    used: Array,
    period_survival: Array,
    arrival: tuple[Array, Array],
    floor: Array,
    count: int,
) -> Lineage:
    """A generation is held as its values at the nodes had it started the period at 0, and the
    value with which it does start. Generation 0 is the one case of `arrival`."""
    integrals, size = radau_integrals(_STAGES), len(period_survival)
    all_periods = gauss_jordan(jnp.eye(size) - period_survival)

    def cross(start: Array, total: Array, case: Array, index: Array, state: _Crossing) -> _Crossing:
        x, sizes, values = state
        parents = (values[index] + cells.survival[index] @ start) / total
        born = integrals @ jnp.sum(cells.births[index] * parents[:, None], axis=2)
        x = jnp.where(index == arrival[0], x + case, x)
        x = jnp.where((x > 0) & (x < floor), floor, x)
        stages = (cells.inverse[index] @ (x + born).ravel()).reshape(_STAGES, size)
        return stages[-1], sizes + born[-1], values.at[index].set(stages)

    def generation(state: _Generation, total: Array) -> tuple[_Generation, Array]:
        values, start, case = state
        zeros = jnp.zeros(size)
        advance = partial(cross, start, total, case)
        end, sizes, values = lax.fori_loop(0, used, advance, (zeros, zeros, values))
        return (values, all_periods @ end, zeros), sizes

    nobody = jnp.zeros(cells.births.shape[:-1]), jnp.zeros(size), arrival[1]
    shares, scales = descend(generation, nobody, count + 1)
    return shares[1:], scales[1:]
