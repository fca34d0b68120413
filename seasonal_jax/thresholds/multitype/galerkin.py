"""The next-generation operator as a matrix on piecewise polynomials.

Galerkin's method squares the error of the polynomials in the eigenvalue, and a local basis keeps
its relative accuracy where incidence is hundreds of orders of magnitude below its peak.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...models.multitype import AgeStructured
from ...numerics.polynomials import gauss_legendre, gauss_lobatto
from ...status import Status
from .cohorts import follow
from .mesh import TERMS, Mesh, birth_panels

# Every answer is computed in three ways. CHECK has fewer polynomials, other birth times and looser
# panels than FINE; TAIL is CHECK carried on past max_age.
FINE, CHECK, TAIL = range(3)

_BIRTHS = 16  # Birth times in each interval
_BATCH = 8  # Intervals whose cohorts are followed together
_LARGEST = 6000  # Rows of the matrix, which is dense
_LONGEST = 25_000  # Steps in one assembly, so that a hopeless model is refused in seconds


class Scheme(NamedTuple):
    """One of FINE, CHECK and TAIL."""

    nodes: Array
    weights: Array
    terms: Array
    tolerance: Array
    tail: Array


def scheme(index: Array | int) -> Scheme:
    """The settings of a way of computing, as data, so that one compiled loop serves all three."""
    return Scheme(*(jnp.asarray(column)[index] for column in _schemes()))


def resolutions(model: AgeStructured) -> list[int]:
    """The numbers of spare elements to try in turn."""
    room = _LARGEST // (TERMS * model.types) - len(model.breakpoints) - 1
    first = 7 + 3 * len(model.breakpoints)
    return sorted({max(min(spare, room), 4) for spare in (first, first + 48, 255)})


def offspring(
    model: AgeStructured, mesh: Mesh, births: Array, shift: Array, way: Scheme
) -> tuple[Array, Array]:
    """The incidence that one case causes, over (birth, element, polynomial, type, its own type)."""
    horizon = jnp.where(way.tail, _far_enough(lax.stop_gradient(model)), model.max_age)
    output, status = follow(model, mesh, births, shift, way.tolerance, horizon)
    return output * (way.terms / mesh.widths[:, None])[..., None, None], status


@jax.jit
def assemble(model: AgeStructured, mesh: Mesh, shift: Array, way: Scheme) -> tuple[Array, Array]:
    """The operator with kernel K exp(−shift · τ), and a status.

    The axes are (element, polynomial, type) of the new cases, then the same of their infectors.
    """
    ends, panels = birth_panels(mesh)
    shape = (mesh.size, TERMS, model.types)
    # A birth time on a jump must fall on the side of its own interval.
    inset = lax.stop_gradient(2e-14 * (mesh.period + model.max_age))

    def add_batch(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        first, matrix, _ = state
        index = first + np.arange(_BATCH)
        panel = jnp.minimum(index, panels - 1)
        left, width = ends[panel, None], jnp.diff(ends)[panel, None]
        margin = jnp.minimum(inset, lax.stop_gradient(width) / 4)
        births = left + margin + (width - 2 * margin) * way.nodes
        element = mesh.locate(left + width / 2)
        weights = width * way.weights * (index < panels)[:, None]
        basis = mesh.basis(element, births) * weights[..., None] * way.terms
        caused, status = offspring(model, mesh, births.ravel(), shift, way)
        blocks = basis.transpose(0, 2, 1) @ caused.reshape(_BATCH, _BIRTHS, -1)
        return first + _BATCH, matrix.at[element[:, 0] % mesh.size].add(blocks), status

    steps = panels / _BATCH * mesh.size * model.max_age / mesh.period
    affordable = jnp.where(steps <= _LONGEST, Status.OK, Status.NOT_CONVERGED).astype(int)
    empty = jnp.zeros((mesh.size, TERMS, np.prod(shape) * model.types))
    _, matrix, status = lax.while_loop(
        lambda state: (state[0] < panels) & (state[2] == Status.OK),
        add_batch,
        (jnp.zeros((), int), empty, affordable),
    )
    return matrix.reshape(mesh.size, TERMS, *shape, model.types).transpose(2, 3, 4, 0, 1, 5), status


def verdict(statuses: Array, error: Array, tail: Array, tolerance: Array | float) -> Array:
    """The status of an answer, from those of its three computations and their differences."""
    cut_off = (statuses[TAIL] != Status.OK) | ~(tail <= tolerance)
    # A large tail needs no finer mesh to be believed.
    resolved = (error <= tolerance) | ((error <= 1e-3 * tail) & (statuses[TAIL] == Status.OK))
    return jnp.select(
        [statuses[FINE] != Status.OK, statuses[CHECK] != Status.OK, ~resolved, cut_off],
        [statuses[FINE], statuses[CHECK], Status.NOT_CONVERGED, Status.TRUNCATED],
        jnp.where(error + tail <= tolerance, Status.OK, Status.NOT_CONVERGED),
    )


def _far_enough(model: AgeStructured) -> Array:
    """Twice `max_age`, or more if transmission starts again after that."""
    multiples = 2 ** (np.arange(1, 97) / 16)
    rates = model.rates(model.probes()[0][:, None], multiples * model.max_age)[0]
    sizes = jnp.where(jnp.isfinite(rates), rates, 0.0).max(axis=0)
    revives = jnp.any(sizes > 1e6 * jnp.abs(sizes[:16]).max(axis=0), axis=(1, 2))
    peak = jnp.argmax(revives * jnp.nan_to_num(sizes.max(axis=(1, 2))))
    return 2 * model.max_age * jnp.where(revives.any(), jnp.asarray(multiples)[peak], 1.0)


@cache
def _schemes() -> list[np.ndarray]:
    # Lobatto's rule has nodes at the ends, and so sees a jump that hides outside Gauss's nodes.
    lobatto = gauss_lobatto(_BIRTHS)
    fewer = np.arange(TERMS) < TERMS - 2
    ways = [
        (*gauss_legendre(_BIRTHS), np.ones(TERMS), 1e-8, 0.0),
        (*lobatto, fewer, 1e-7, 0.0),
        (*lobatto, fewer, 1e-7, 1.0),
    ]
    return [np.array(column, float) for column in zip(*ways, strict=True)]
