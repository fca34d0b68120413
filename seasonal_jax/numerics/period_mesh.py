"""Cells that cover one period and never straddle a jump.

`edges` are the ends of the smooth pieces, from 0 to the period. A cell is stored as fractions of
its piece, so that a fixed mesh follows the edges, and results are differentiable in them.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .batching import zeros_like_result
from .linear import entry
from .polynomials import gauss_legendre
from .sharpness import SHORTEST, Sharpness, hides_feature
from .types import Flag, Index, Numbers, Real, Scalar
from .xla.fusion import with_stored_waves

State = TypeVar("State")

# A cell is probed at this many even points.
PROBES = 128
# A function is read this far inside its piece, in periods, to settle the side of a jump.
_NUDGE = 4e-12
_DEGREE = 11


class Mesh(NamedTuple):
    """The first `count` entries are cells: a piece, and where in that piece each one lies."""

    piece: Array
    left: Array
    width: Array
    count: Index | int  # type: ignore[assignment]

    @classmethod
    def empty(cls, capacity: int) -> "Mesh":
        """Room for `capacity` cells."""
        zeros = jnp.zeros(capacity)
        return cls(jnp.zeros(capacity, int), zeros, zeros, jnp.asarray(0))

    def split(self, index: Array, level: Index | int = 0) -> "Mesh":
        """The cells at `index` once each has been halved `level` times. Past the end, width 0."""
        halved = not isinstance(level, int) or level > 0
        cell = jnp.minimum(index >> level if halved else index, self.count - 1)
        piece, left, width = (entry(x, cell) for x in self[:3])
        if halved:
            width = width / (1 << level)
            left = left + (index & ((1 << level) - 1)) * width
        inside = index < (self.count << level if halved else self.count)
        return Mesh(piece, left, jnp.where(inside, width, 0.0), jnp.size(index))

    @property
    def begin_piece(self) -> Array:
        """Which cells, going forwards, are the first of their piece."""
        return (self.left == 0) & (self.width > 0)

    def reversed(self) -> "Mesh":
        """The cells from last to first, each from its end and with a negative width."""
        index = jnp.maximum(self.count - 1 - np.arange(len(self.piece)), 0)
        left, width = self.left[index], self.width[index]
        return Mesh(self.piece[index], left + width, -width, self.count)

    def spans(self, edges: Array) -> tuple[Array, Array]:
        """The start and the duration of each cell."""
        length = entry(edges[1:] - edges[:-1], self.piece)
        return entry(edges, self.piece) + self.left * length, self.width * length

    def times(self, edges: Array, nodes: np.ndarray) -> tuple[Array, Array]:
        """The times of `nodes` in [0, 1], over (node, cell), and the duration of each cell."""
        start, duration = self.spans(edges)
        t = start + nodes.reshape(-1, *[1] * jnp.ndim(start)) * duration
        return self.reader(edges)(t), duration

    def probes(self, edges: Array) -> tuple[Array, Array]:
        """`PROBES` even times across one cell, and its duration.

        They reach just into the next cells, or rounding could hide a jump between two from both.
        """
        (start, duration), margin = self.spans(edges), 1e-14 * edges[-1]
        t = start - margin + np.linspace(0, 1, PROBES) * (duration + 2 * margin)
        return self.reader(edges)(t), duration

    def reader(self, edges: Array) -> Callable[[Array], Array]:
        """From a time in each cell to the time at which a function is read, just inside the piece.

        A piece of length 0 is read just before its time, which keeps the derivative in a jump
        that falls on the start of the period.
        """
        period, nudge = edges[-1], _NUDGE * edges[-1]
        ends = lax.stop_gradient((edges[:-1] + nudge, edges[1:] - nudge))
        first, last = (entry(end, self.piece) for end in ends)

        def read(t: Array) -> Array:
            fixed = lax.stop_gradient(t)
            inside = jnp.minimum(jnp.maximum(fixed, first), last)
            return t + (inside - fixed) + jnp.where(inside < 0, period, 0.0)

        return read


def piece_edges(period: Real | None, breakpoints: Numbers) -> Array:
    """0, the `breakpoints` within the first period in order, and the period."""
    assert period is not None
    # No part may be empty. If it is sliced out again, jaxlib 0.10 cannot compile calls to LAPACK.
    inner = [jnp.sort(jnp.mod(breakpoints, period))] if len(breakpoints) else []
    return jnp.concatenate([jnp.zeros(1), *inner, jnp.reshape(period, 1)])


def even_mesh(edges: Array) -> Mesh:
    """Cells of about equal duration, 32 or a multiple of it, with at least one in each piece."""
    edges, pieces = lax.stop_gradient(edges), len(edges) - 1
    count = 32 * -(-(pieces + 23) // 32)
    if pieces == 1:
        return Mesh(
            jnp.zeros(count, int), jnp.arange(count) / count, jnp.ones(count) / count, count
        )
    first = jnp.round(edges / edges[-1] * (count - pieces)).astype(int) + np.arange(pieces + 1)
    piece = jnp.sum(np.arange(count)[:, None] >= first[1:-1], axis=1)
    width = 1 / jnp.diff(first)[piece]
    return Mesh(piece, (jnp.arange(count) - first[piece]) * width, width, count)


def overlay(first: Mesh, second: Mesh, pieces: int) -> Mesh:
    """The cells into which two meshes, in either direction, together cut the period."""

    def starts(mesh: Mesh) -> Array:
        place = mesh.piece + mesh.left + jnp.minimum(mesh.width, 0)
        return jnp.where(np.arange(len(place)) < mesh.count, place, pieces)

    cuts = jnp.sort(jnp.concatenate([starts(first), starts(second)]))
    width = jnp.diff(cuts, append=pieces)
    piece = jnp.clip((cuts + width / 2).astype(int), 0, pieces - 1)
    return Mesh(piece, cuts - piece, width, first.count + second.count)


def integral(function: Callable[[Array], State], edges: Array, mesh: Mesh) -> State:
    """Of a `function` of one time over the period, by Gauss's rule. Forward derivatives only."""
    nodes, weights = gauss_legendre(8)

    def add(index: Array, total: State) -> State:
        t, h = mesh.split(index).times(edges, nodes)
        values = jax.vmap(function)(t)
        return jax.tree.map(lambda a, b: a + h * jnp.tensordot(weights, b, 1), total, values)

    function = jax.jit(function)
    zeros = zeros_like_result(function, edges[0])
    return lax.fori_loop(0, mesh.count, add, zeros)


def misfit(samples: Array) -> Array:
    """How far each row of `PROBES` even samples strays from a polynomial of low degree."""
    basis = _polynomials()
    return jnp.abs(samples - (samples @ basis) @ basis.T).max(axis=1)


@cache
def _polynomials() -> np.ndarray:
    vandermonde = np.polynomial.legendre.legvander(np.linspace(-1, 1, PROBES), _DEGREE)
    return np.linalg.qr(vandermonde)[0]


# The cell of the base, the share of it that is done, the share to try, the cells, and the state.
_Walk = tuple[Index, Scalar, Scalar, Mesh, State]


def subdivide(
    base: Mesh,
    capacity: int,
    judge: Callable[[State, Mesh, Index], tuple[Flag, Flag, State]],
    state: State,
) -> tuple[Mesh, State, Flag]:
    """Walk through `base`, halving cells until each is accepted, and say whether that succeeded.

    `judge(state, cell, position)` returns whether it accepts the cell, whether the next may be
    twice as wide, and the new state.
    """

    def visit(walk: _Walk[State]) -> _Walk[State]:
        parent, done, share, mesh, state = walk
        width = base.width[parent]
        cell = Mesh(base.piece[parent], base.left[parent] + done * width, share * width, 1)
        accepted, easy, state = judge(state, cell, jnp.asarray(mesh.count))
        pairs = zip(mesh[:3], cell, strict=False)
        pieces, lefts, widths = (all_.at[mesh.count].set(one) for all_, one in pairs)
        mesh = Mesh(pieces, lefts, widths, mesh.count + accepted)
        done = done + accepted * share
        wider = easy & (done % (2 * share) == 0) & (share < 1)
        share = jnp.where(accepted, jnp.where(wider, 2 * share, share), share / 2)
        return parent + (done == 1), done % 1, share, mesh, state

    def unfinished(walk: _Walk[State]) -> Array:
        parent, _, share, mesh, _ = walk
        return (parent < base.count) & (mesh.count < capacity) & (share > 2.0**-42)

    start = jnp.asarray(0), jnp.zeros(()), jnp.ones(()), Mesh.empty(capacity), state
    parent, _, _, mesh, state = lax.while_loop(unfinished, visit, start)
    return mesh, state, parent == base.count


def resolve(
    function: Callable[[Array], Array],
    sharp: Callable[[Array], Sharpness],
    edges: Array,
    base: Mesh,
    capacity: int,
) -> tuple[Mesh, Array]:
    """Refine `base` round the pulses and corners of a vector `function` of time, however short.

    Also says whether that succeeded. It does not where the function jumps inside a piece: the
    time of such a jump might depend on a parameter, and its derivative would silently be lost.
    """

    def sample(cell: Mesh) -> tuple[Array, Array]:
        t, duration = cell.probes(edges)
        return with_stored_waves(jax.vmap(function, out_axes=-1), t), duration / edges[-1]

    def add_size(index: Array, total: Array) -> Array:
        values, share = sample(base.split(index))
        return total + share * jnp.abs(values).mean(axis=1)

    zeros = jnp.zeros(jax.eval_shape(function, edges[0]).shape)
    typical = lax.fori_loop(0, base.count, add_size, zeros)

    def judge(_: None, cell: Mesh, position: Array) -> tuple[Array, Array, None]:
        values, share = sample(cell)
        scale = jnp.maximum(typical, jnp.abs(values).max(axis=1))
        # A corner never looks smooth, but a narrow enough cell round it carries no weight.
        allowed = jnp.clip(1e-13 / share, 1e-9, 1e-5)
        # Values that are not finite are accepted here, for the caller to name as the cause.
        rough = jnp.any(misfit(values) > allowed * scale)
        unseen = hides_feature(sharp, cell.probes(edges)[0]) & (share > SHORTEST)
        return ~(rough | unseen), jnp.asarray(True), None

    mesh, _, finished = subdivide(base, capacity, judge, None)
    return mesh, finished
