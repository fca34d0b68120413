"""Convolve exp(g) with a tabulated weight, where g is a piecewise polynomial on a mesh.

For each target time the ages are cut at the table's edges and at the mesh's, so that every panel
has a smooth integrand. All terms are positive and are taken relative to g near the target, so
the result keeps its relative accuracy however many orders of magnitude exp(g) spans.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int

from ...numerics.mesh import DEGREE, TO_LEGENDRE, Mesh
from ...numerics.polynomials import gauss_legendre, legendre_terms
from ...numerics.types import Index, Numbers
from .tables import Extent, Table

BLOCK = 8
"""How many elements' targets advance together. It divides every capacity."""

_BINS = 64
# What is left of an integral is dropped once it is below exp(−38) times the sum so far.
_NEGLIGIBLE = 38

Extra = Literal["nothing", "jacobian", "quadrature_error"]


class Source(NamedTuple):
    """What is convolved: p(t, inside) · exp(g(t)), where p is at most `peak`."""

    mesh: Mesh
    g: Array
    p: Callable[[Array, Array], Array]
    peak: Array


def columns(extra: Extra, capacity: int) -> int:
    """The width of what `convolve` reports beside its values.

    For "jacobian" that is the derivative in each node's g, then in s. For "quadrature_error" it
    is the relative error within each source element.
    """
    return {"nothing": 0, "jacobian": capacity * DEGREE + 1, "quadrature_error": capacity}[extra]


def _rule(extra: Extra) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes, weights, and the weights of the rule's difference from the usual one."""
    nodes, weights = gauss_legendre(8)
    if extra != "quadrature_error":
        return nodes, weights, 0 * weights
    finer, fine = gauss_legendre(11)
    return np.append(nodes, finer), np.append(0 * weights, fine), np.append(-weights, fine)


def _remainders(source: Source, table: Table, extent: Extent) -> Array:
    """The logarithm of a bound on the integral from an age on, by bins of time and of that age."""
    mesh, bins = source.mesh, np.arange(_BINS)
    ages = mesh.period / _BINS * bins
    samples = mesh.evaluate(source.g, mesh.edges[0] + ages)
    inside = mesh.active & (_bin(mesh, mesh.edges[1:] - mesh.edges[0]) == bins[:, None])
    at_edges = jnp.max(jnp.where(inside, source.g[:, -1], -jnp.inf), axis=1)
    tops = jnp.maximum(jnp.maximum(samples, jnp.roll(samples, -1)), at_edges)
    positions = jnp.where(table.logarithmic, jnp.log(ages), ages)
    weights = extent.beyond[jnp.sum(table.edges[1:-1] <= positions[:, None], axis=1)]
    terms = weights + jnp.maximum(tops, jnp.roll(tops, 1))[(bins[:, None] - bins) % _BINS]
    return lax.cummax(terms, axis=1, reverse=True) + jnp.log(source.peak)


def _bin(mesh: Mesh, offset: Array) -> Array:
    return jnp.clip((offset * (_BINS / mesh.period)).astype(int), 0, _BINS - 1)


class _Walk(NamedTuple):
    """Where each target has got to, going back in time."""

    time: Array
    element: Array
    panel: Array
    position: Array
    going: Array
    total: Array
    report: Array
    count: Index | int  # type: ignore[assignment]


def convolve(
    source: Source,
    table: Table,
    extent: Extent,
    targets: Array,
    extra: Extra,
    reports: Array,
    slot: Int[Numbers, ""],
) -> tuple[Array, Array]:
    """log ∫ w(x) p(t − x) exp(g(t − x)) dx at `targets`, which has a row for each element.

    What `extra` asks for is written into `reports[slot]`, in place since it can be large.
    """
    mesh = source.mesh
    coefficients = mesh.coefficients(source.g)
    nodes, weights, difference = (x[:, None] for x in _rule(extra))
    times, elements = mesh.locate(targets)
    level = lax.stop_gradient(source.g[elements, DEGREE // 2] + extent.beyond[0])
    still = source._replace(mesh=lax.stop_gradient(mesh), g=lax.stop_gradient(source.g))
    remainders = lax.stop_gradient(_remainders(still, table, extent))
    size = BLOCK * targets.shape[1]
    rows, width = np.arange(size), columns(extra, mesh.capacity)

    def advance(walk: _Walk, reference: Array, bins: Array) -> _Walk:
        time, element, panel, position, going, total, report, count = walk
        left, right = mesh.edges[element], mesh.edges[element + 1]
        boundary = jnp.where(table.logarithmic, jnp.log(time - left), time - left)
        crosses = boundary < table.edges[panel + 1]
        end = jnp.where(crosses, boundary, table.edges[panel + 1])
        end = jnp.where(going & (end >= position), end, position)
        age, exponent, factor, in_s = table.sample(panel, position + (end - position) * nodes)
        local = jnp.clip((time - age - left) / (right - left), -0.1, 1.1)
        basis = jnp.stack(legendre_terms(local, DEGREE + 1))
        g = jnp.sum(coefficients[:, None, element] * basis, axis=0)
        values = (end - position) * jnp.exp(jnp.minimum(exponent + g - reference, 700.0))
        values *= source.p(time - age, (left + right) / 2)
        total += jnp.sum(weights * values * factor, axis=0)
        if extra == "jacobian":
            moments = jnp.sum(weights * values * factor * basis, axis=1).T @ TO_LEGENDRE
            slope = jnp.sum(weights * values * in_s, axis=0)
            nodal = element[:, None] * DEGREE + np.arange(-1, DEGREE + 1)
            nodal = jnp.where(nodal < 0, mesh.count * DEGREE - 1, nodal)
            nodal = jnp.where(np.arange(DEGREE + 2) > DEGREE, width - 1, nodal)
            report = _add(report, rows[:, None] * width + nodal, jnp.column_stack([moments, slope]))
        elif extra == "quadrature_error":
            errors = jnp.abs(jnp.sum(difference * values * factor, axis=0))
            report = _add(report, rows * width + element, errors)

        crosses, passes = going & crosses, going & ~crosses
        rest = remainders[bins, _bin(mesh, age[0])]
        matters = jnp.exp(rest - reference + _NEGLIGIBLE) > total
        going &= matters & ~(passes & (panel == extent.last))
        wraps = crosses & (element == 0)
        time = jnp.where(wraps, time + mesh.period, time)
        element = jnp.where(wraps, mesh.count - 1, element - crosses)
        panel = jnp.minimum(panel + passes, extent.last)
        return _Walk(time, element, panel, end, going, total, report, count + 1)

    def block(index: Array, outputs: tuple[Array, Array]) -> tuple[Array, Array]:
        start = index * size
        time, element, reference = (
            lax.dynamic_slice_in_dim(x.ravel(), start, size) for x in (times, elements, level)
        )
        active, panel = start + rows < mesh.count * targets.shape[1], jnp.full(size, extent.first)
        bins = _bin(mesh, time - mesh.edges[0])
        empty = jnp.zeros(size), jnp.zeros(size * width)
        walk = lax.while_loop(
            lambda walk: jnp.any(walk.going) & (walk.count < mesh.count + len(table.edges) + 2),
            lambda walk: advance(walk, reference, bins),
            _Walk(time, element, panel, table.edges[panel], active, *empty, 0),
        )
        total = jnp.where(active, walk.total, 1.0)
        values = jnp.where(active, reference + jnp.log(total), 0.0)
        report = walk.report.reshape(1, size, width) / total[:, None]
        return (
            lax.dynamic_update_slice_in_dim(outputs[0], values, start, 0),
            lax.dynamic_update_slice(outputs[1], report, (slot, start, 0)),
        )

    blocks = -(-mesh.count // BLOCK)
    values, reports = lax.fori_loop(0, blocks, block, (jnp.zeros(targets.size), reports))
    return values.reshape(targets.shape), reports


def _add(array: Array, index: Int[Numbers, "..."], values: Array) -> Array:
    return array.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)
