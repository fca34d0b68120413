"""Every place in an interval at which a costly function changes sign."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..status import Status

SCAN_POINTS = 64
MOST_CROSSINGS = 32
_STACK = 128
_MOST_SCANS = 400
# The function is of order 1 and known to about 1e-9: these are sizes of its values.
_ZERO = 1e-9
_STRAIGHT = 1e-10
_SMALL_STEP = 1e-7
_ONE_CROSSING = 1e-5


class Crossings(NamedTuple):
    """The ascending `roots`, padded with NaN, and their `number`.

    `least` and `greatest` are the extreme values met. Where the search failed, `status` says why
    and `failed_at` where.
    """

    roots: Array
    number: Array
    least: Array
    greatest: Array
    status: Array
    failed_at: Array


class _Search(NamedTuple):
    found: Crossings
    # Rows of (left, right, value at left, value at right) that are still to be scanned.
    stack: Array
    height: Array
    scans: Array


def find_crossings(
    function: Callable[[Array], tuple[Array, Array]], low: Array, high: Array
) -> Crossings:
    """Scan the interval, then scan again round each change of sign and each near miss.

    `function` takes the points of a scan and returns values and statuses. It is called from one
    place, so that it is compiled once. Nothing here is differentiable.
    """

    def scan(search: _Search) -> _Search:
        found, stack, height, scans = search
        left, right, at_left, at_right = stack[height - 1]
        x = jnp.linspace(left, right, SCAN_POINTS)
        g, status = function(x)
        # An end keeps the value that it had, since rounding could change its sign a second time.
        ends = jnp.where(scans == 0, _ends_as_roots(g), jnp.stack([at_left, at_right]))
        g = g.at[jnp.array([0, -1])].set(ends)

        changes = (g[:-1] > 0) != (g[1:] > 0)
        only_noise = (scans > 0) & ((at_left > 0) != (at_right > 0)) & (jnp.ptp(g) < _ONE_CROSSING)
        changes &= ~only_noise | (jnp.cumsum(changes) == 1)
        bend = jnp.abs(jnp.diff(g, 2))
        straight = jnp.maximum(jnp.pad(bend, (1, 0)), jnp.pad(bend, (0, 1))) < _STRAIGHT
        settled = changes & (straight | (jnp.abs(jnp.diff(g)) < _SMALL_STEP))
        secant = x[:-1] - g[:-1] * jnp.diff(x) / jnp.diff(g)
        roots, count = _append(found.roots, found.number, secant, settled)

        brackets = jnp.stack([x[:-1], x[1:], g[:-1], g[1:]], axis=1)
        stack, height = _append(stack, height - 1, brackets, changes & ~settled)
        stack, height = _append(stack, height, *_near_misses(x, g, bend, scans == 0))

        # A bracket that has shrunk to nothing holds a jump, not a root.
        stuck = (scans >= _MOST_SCANS) | (height > _STACK) | jnp.any(changes & (x[1:] <= x[:-1]))
        worst = jnp.argmax(status > Status.TIE)
        outcome = jnp.select(
            [status[worst] > Status.TIE, stuck],
            [status[worst], Status.NOT_CONVERGED.value],
            Status.OK.value,
        ).astype(jnp.int32)
        extremes = jnp.minimum(found.least, g.min()), jnp.maximum(found.greatest, g.max())
        found = Crossings(roots, count, *extremes, outcome, x[worst])
        return _Search(found, stack, height, scans + 1)

    zero, infinity = jnp.int32(0), jnp.float64(jnp.inf)
    nothing = Crossings(
        jnp.full(MOST_CROSSINGS, jnp.nan), zero, infinity, -infinity, zero, infinity
    )
    stack = jnp.zeros((_STACK, 4)).at[0, :2].set(jnp.stack([low, high]))
    found = lax.while_loop(
        lambda search: (search.height > 0) & (search.found.status == Status.OK),
        scan,
        _Search(nothing, stack, zero + 1, zero),
    ).found
    return found._replace(roots=jnp.sort(found.roots))


def _ends_as_roots(g: Array) -> Array:
    """The values at the bounds. One that is 0 within the error is made to count as a crossing."""
    ends, next_to_ends = g[jnp.array([0, -1])], g[jnp.array([1, -2])]
    return jnp.where(jnp.abs(ends) < _ZERO, jnp.where(next_to_ends > 0, 0.0, 1e-300), ends)


def _near_misses(x: Array, g: Array, bend: Array, whole: Array) -> tuple[Array, Array]:
    """Brackets in which two crossings could hide: the values turn back, sharply and near 0."""
    # On the whole interval, a pair may also hide between a bound and the point next to it.
    size = jnp.pad(jnp.abs(g), 1, constant_values=jnp.where(whole, jnp.inf, 0.0))
    x, g, bend = jnp.pad(x, 1, "edge"), jnp.pad(g, 1, "edge"), jnp.pad(bend, 1, "edge")
    one_side = ((g[:-2] > 0) == (g[1:-1] > 0)) & ((g[2:] > 0) == (g[1:-1] > 0))
    turns = (size[1:-1] < size[:-2]) & (size[1:-1] <= size[2:])
    could_cross = one_side & turns & (size[1:-1] < bend) & (bend > _SMALL_STEP)
    return jnp.stack([x[:-2], x[2:], g[:-2], g[2:]], axis=1), could_cross


def _append(rows: Array, count: Array, new: Array, chosen: Array) -> tuple[Array, Array]:
    """Put the chosen of `new` after the first `count` rows. What overflows is only counted."""
    places = jnp.where(chosen, count + jnp.cumsum(chosen) - 1, len(rows))
    return rows.at[places].set(new, mode="drop"), count + chosen.sum(dtype=jnp.int32)
