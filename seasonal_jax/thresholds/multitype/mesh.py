"""Elements over one period that end wherever the eigenfunctions jump or have a corner."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial.legendre import leg2poly

from ...models.multitype import AgeStructured
from ...numerics.types import Number

TERMS = 12  # Legendre polynomials on each element
SAME = 1e-11  # Points closer than this fraction of the period are one point.

_LEGENDRE = np.transpose(
    [np.pad(leg2poly([0] * k + [(2 * k + 1) ** 0.5]), (0, TERMS - k - 1)) for k in range(TERMS)]
)


class Mesh(NamedTuple):
    """`edges` ascend over exactly one period. `ages` are the declared ones, `sharp` ones first."""

    edges: Array
    period: Number
    ages: Array
    sharp: Array

    @property
    def size(self) -> int:
        """The number of elements in a period."""
        return len(self.edges) - 1

    @property
    def widths(self) -> Array:
        """The length of each element."""
        return jnp.diff(self.edges)

    def bounds(self, element: Array) -> tuple[Array, Array]:
        """Where an element starts and ends. The numbering runs on through later periods."""
        turns, own = jnp.divmod(element, self.size)
        return self.edges[own] + turns * self.period, self.edges[own + 1] + turns * self.period

    def locate(self, t: Array) -> Array:
        """The element that holds each time."""
        turns, rest = jnp.divmod(lax.stop_gradient(t - self.edges[0]), self.period)
        own = jnp.sum(rest[..., None] >= self.edges[1:-1] - self.edges[0], axis=-1)
        return turns.astype(int) * self.size + own

    def basis(self, element: Array, t: Array) -> Array:
        """The element's polynomials at `t`, along a new last axis. Each has mean square 1."""
        start, end = self.bounds(element)
        z = (2 * t - start - end) / (end - start)
        # Powers compile many times faster than the recurrence, and lose only three digits.
        powers = jnp.ones((*z.shape, TERMS))
        for bit in range(TERMS.bit_length()):
            powers *= jnp.where(np.arange(TERMS) >> bit & 1, z[..., None] ** 2**bit, 1.0)
        return powers @ _LEGENDRE


def build_mesh(model: AgeStructured, spare: int) -> Mesh:
    """A mesh with one element for each breakpoint, and `spare` more."""
    period = model.period
    times = jnp.append(jnp.mod(model.breakpoints, period), 0.0)
    sharp_times, sharp_ages = _sharpness(*lax.stop_gradient((model, times)))
    declared = len(times) - 1
    times = times.at[:declared].set(_unambiguous(times[:declared], sharp_times[:declared]))
    ages = model.ages.at[:-1].set(_unambiguous(model.ages[:-1], sharp_ages[:-1]))
    order = jnp.argsort(~sharp_ages, stable=True)
    ages, sharp_ages = ages[order], sharp_ages[order]

    # A jump at time b and one at age a give the reproductive value a corner at b − a and incidence
    # one at b + a; each generation smooths them further. The second kind is set slightly aside,
    # so that it never merges with one of the first, which would spoil second derivatives in a.
    few, few_sharp = ages[:3], sharp_ages[:3]
    lags = jnp.concatenate([ages, (few[:, None] + few).ravel(), 3 * few])
    real = jnp.concatenate([sharp_ages, (few_sharp[:, None] & few_sharp).ravel(), few_sharp])
    corners = times + jnp.stack([-lags, lags + 1e-7 * period], axis=1)[..., None]
    wanted = jnp.broadcast_to((real[:, None] & sharp_times)[:, None], corners.shape).ravel()
    first = jnp.argsort(~wanted, stable=True)[:spare]
    points = jnp.append(times, jnp.mod(corners.ravel()[first], period))
    kept = jnp.append(np.ones(len(times), bool), wanted[first])
    kept &= ~jnp.any(jnp.tril(_coincide(points, points, period), -1) & kept, axis=1)
    kept &= jnp.cumsum(kept) <= len(times) + spare // 2
    return Mesh(_subdivide(points, kept, period, len(times) + spare), period, ages, sharp_ages)


def birth_panels(mesh: Mesh) -> tuple[Array, Array]:
    """The ends of the intervals of birth times over which a cohort's output is smooth.

    They are the elements, cut wherever a sharp age falls on an edge. Returns the ends, padded
    with the last one, and the number of intervals.
    """
    origin = mesh.edges[0]
    cuts = origin + jnp.mod(mesh.edges[:-1] - mesh.ages[:, None] - origin, mesh.period)
    cuts, kept = cuts.ravel(), jnp.repeat(mesh.sharp, mesh.size)
    kept &= ~jnp.any(_coincide(cuts, mesh.edges, mesh.period), axis=1)
    ends = jnp.sort(jnp.append(mesh.edges, jnp.where(kept, cuts, mesh.edges[-1])))
    return ends, mesh.size + kept.sum()


def _coincide(some: Array, others: Array, period: Number) -> Array:
    turns = (some[:, None] - others) / period
    return jnp.abs(turns - jnp.round(turns)) < SAME


def _subdivide(points: Array, kept: Array, period: Number, size: int) -> Array:
    """`size` elements that end at the kept points and are otherwise about equal."""
    origin = points[jnp.argmin(jnp.where(kept, points, jnp.inf))]
    ends = jnp.sort(jnp.append(jnp.where(kept, points, origin + period), origin + period))
    count = kept.sum()
    shared = jnp.round(lax.stop_gradient((ends - origin) / period) * (size - count)).astype(int)
    firsts = shared + jnp.minimum(jnp.arange(len(ends)), count)
    index = jnp.arange(size)
    piece = jnp.sum(index[:, None] >= firsts, axis=1) - 1
    step = index - firsts[piece]
    # Uneven on purpose: an undeclared jump on an edge would go unseen, and lose its derivative.
    fraction = (step + 0.0618 * (step > 0)) / (firsts[piece + 1] - firsts[piece])
    return jnp.append(ends[piece] + fraction * (ends[piece + 1] - ends[piece]), origin + period)


def _sharpness(model: AgeStructured, times: Array) -> tuple[Array, Array]:
    """At which of `times` and of the model's ages the rates really jump or have a corner."""
    some_times, some_ages = model.probes()
    offsets = 1e-6 * np.array([1.0, -1.0, -3.0])[:, None, None]

    def sharp(t: Array, age: Array) -> Array:
        found = jnp.zeros(t.shape[1], bool)
        for after, before, earlier in model.rates(t, age):
            miss = jnp.abs(after - 2 * before + earlier)
            found |= jnp.any(~(miss <= 1e-8 * (jnp.abs(after) + jnp.abs(before))), axis=(1, 2, 3))
        return found

    lags = jnp.append(jnp.zeros_like(some_ages), some_ages)
    in_time = sharp(times[:, None] + lags + offsets * model.period, jnp.tile(some_ages, 2))
    in_age = sharp(*jnp.broadcast_arrays(some_times, model.ages[:, None] * (1 + offsets)))
    return in_time, in_age & (model.ages > 0) & (model.ages <= model.max_age)


@jax.custom_jvp
def _unambiguous(points: Array, sharp: Array) -> Array:
    """`points`, with no derivative where two jumps coincide and would move apart."""
    return points


@_unambiguous.defjvp
def _unambiguous_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (points, sharp), moves = primals, tangents[0]
    together = sharp & (jnp.abs(points[:, None] - points) <= SAME * jnp.abs(points))
    apart = jnp.abs(moves[:, None] - moves) > SAME * jnp.abs(moves)
    return _unambiguous(points, sharp), jnp.where(jnp.any(together & apart, 1), jnp.nan, moves)
