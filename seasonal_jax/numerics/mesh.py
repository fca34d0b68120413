"""Continuous piecewise polynomials on a circle, over a mesh that can be refined under `jit`.

A function is stored as its values at each element's Radau nodes, and takes its value at an
element's left end from the element before. Collocation at these nodes stays stable when an
element is far longer than the equation's memory.

Arrays have room for `capacity` elements, of which the first `count` are in use.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .polynomials import gauss_radau, legendre_series, radau_to_legendre

DEGREE = 8
NODES = gauss_radau(DEGREE)
TO_LEGENDRE = radau_to_legendre(DEGREE)
# Times closer than this fraction of the period differ by rounding alone.
SAME_TIME = 2e-14


class Corners(NamedTuple):
    """Times in (start, start + period] at which the function may not be smooth.

    The last is start + period. A lower `rank` is a sharper corner.
    """

    start: Array
    times: Array
    rank: np.ndarray


class Mesh(NamedTuple):
    """Ascending edges, padded with the last, and for each the corner that it is on, or −1."""

    edges: Array
    corner: Array
    count: Array  # type: ignore[assignment]

    @property
    def capacity(self) -> int:
        return len(self.edges) - 1

    @property
    def period(self) -> Array:
        return self.edges[-1] - self.edges[0]

    @property
    def active(self) -> Array:
        return jnp.arange(self.capacity) < self.count

    def points(self, nodes: np.ndarray = NODES) -> Array:
        """The times of `nodes` in each element, as (capacity, nodes); a node 1 is on the edge."""
        return self.edges[1:, None] - jnp.diff(self.edges)[:, None] * (1 - nodes)

    def coefficients(self, values: Array) -> Array:
        """Legendre coefficients, (DEGREE + 1, capacity), from values at the nodes."""
        left = jnp.append(values[self.count - 1, -1], values[:-1, -1])
        return jnp.matmul(TO_LEGENDRE, jnp.vstack([left, values.T]))

    def locate(self, t: Array) -> tuple[Array, Array]:
        """`t` moved by whole periods into the mesh, and its element. Edges belong to the left."""
        slack = SAME_TIME * lax.stop_gradient(self.period)
        t = t - self.period * jnp.floor((t - slack - self.edges[0]) / self.period)
        element = jnp.searchsorted(self.edges, t - slack, method="compare_all") - 1
        return t, jnp.clip(element, 0, self.count - 1)

    def evaluate(self, values: Array, t: Array) -> Array:
        """The function with these nodal values at the times `t`."""
        t, element = self.locate(t)
        left, right = self.edges[element], self.edges[element + 1]
        return legendre_series(self.coefficients(values)[:, element], (t - left) / (right - left))


def build(corners: Corners, wanted: np.ndarray, others: Array, capacity: int) -> Mesh:
    """The mesh with edges at the corners numbered `wanted`, and at the times `others`."""
    start, end = corners.start, corners.times[-1]
    fixed = corners.times[wanted]
    others = jnp.sort(others)
    # An optional edge that is crowded by another would only waste an element.
    room = jnp.min(jnp.abs(others[:, None] - jnp.append(fixed, start)), axis=1)
    spacing = jnp.diff(others, prepend=start)
    others = jnp.where(room < 0.2 * spacing, end, others)
    times = jnp.concatenate([start[None], fixed, others])
    index = jnp.concatenate([jnp.array([-1]), wanted, jnp.full(len(others), -1)])
    return _tidy(times, index, end, capacity)


def _tidy(times: Array, index: Array, end: Array, capacity: int) -> Mesh:
    """Sort edges, drop repeats and pad. The first of `times` is the start."""
    slack = SAME_TIME * (end - times[0])
    order = jnp.argsort(times)
    times, index = times[order], index[order]
    keep = (jnp.diff(times, prepend=-jnp.inf) > slack) & (times < end - slack)
    slot = jnp.where(keep, jnp.cumsum(keep) - 1, capacity + 1)
    edges = jnp.full(capacity + 1, end).at[slot].set(times, mode="drop")
    corner = jnp.full(capacity + 1, -1).at[slot].set(index, mode="drop")
    return Mesh(edges, corner, jnp.sum(keep))


def refine(mesh: Mesh, corners: Corners, urgency: Array, fraction: Array) -> Mesh:
    """Split the elements whose urgency is above 1, the most urgent first if room is short.

    An element is split at its sharpest corner if it holds one, and at `fraction` otherwise.
    """
    left, right = mesh.edges[:-1], mesh.edges[1:]
    urgency = jnp.where(mesh.active & (right - left > 1e-11 * mesh.period), urgency, 0.0)
    place = jnp.sum(urgency[None, :] > urgency[:, None], axis=1)
    split = (urgency > 1) & (place < mesh.capacity - mesh.count)
    split &= jnp.cumsum(split) <= mesh.capacity - mesh.count
    offset = (corners.times - left[:, None]) / jnp.where(mesh.active, right - left, 1.0)[:, None]
    inside = (offset > 1e-4) & (offset < 1 - 1e-4)
    score = jnp.where(inside, corners.rank + jnp.abs(offset - fraction[:, None]), jnp.inf)
    best, any_corner = jnp.argmin(score, axis=1), jnp.any(inside, axis=1)
    times = jnp.where(any_corner, corners.times[best], left + fraction * (right - left))
    end = mesh.edges[-1]
    times = jnp.append(mesh.edges, jnp.where(split, times, end))
    index = jnp.append(mesh.corner, jnp.where(any_corner, best, -1))
    return _tidy(times, index, end, mesh.capacity)


def following(mesh: Mesh, corners: Corners) -> Mesh:
    """The same mesh, with the derivatives that keep its edges on their corners.

    Without them a second derivative would miss the movement of each corner.
    """
    slots = jnp.arange(mesh.capacity + 1)
    pinned = (mesh.corner >= 0) | (slots == 0) | (slots >= mesh.count)
    target = jnp.where(slots == 0, corners.start, corners.times[mesh.corner])
    motion = target - lax.stop_gradient(target)
    before = lax.cummax(jnp.where(pinned, slots, 0))
    after = lax.cummin(jnp.where(pinned, slots, mesh.capacity), reverse=True)
    span = jnp.where(pinned, 1.0, mesh.edges[after] - mesh.edges[before])
    share = (mesh.edges - mesh.edges[before]) / span
    return mesh._replace(edges=mesh.edges + (1 - share) * motion[before] + share * motion[after])
