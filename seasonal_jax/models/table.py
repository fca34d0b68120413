"""Seasons from data: a curve through points, which repeats or does not."""

from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from ..errors import InputError, Undefined, suggest
from ..numerics.checks import Check, as_real, finite, positive
from ..numerics.linear import entry
from ..numerics.splines import pieces_through, polynomial_at
from ..numerics.types import Numbers, Real, RealLike
from ..symbolic.arithmetic import library
from .forcing import Forcing

_INTERPOLATIONS = ("linear", "cubic")


class Table(Forcing):
    """`values` at `times` within one period, joined by lines or by the periodic cubic spline.

    `times` and `period` are in the model's time. If `times` is None, the values stand at the
    middles of equal parts of the period. They are not rescaled. Solvers stop at every point.

    >>> rain = sj.Table([0, 100, 200], [1.0, 3.0, 2.0], period=365)
    >>> float(rain(50)), float(rain(365 + 150))
    (2.0, 2.5)
    """

    times: Float[Numbers, " points"]
    values: Float[Numbers, "points ..."]
    interpolation: str = eqx.field(static=True)

    def __init__(
        self,
        times: RealLike | None,
        values: RealLike,
        period: Real = 1.0,
        interpolation: str = "linear",
    ) -> None:
        kind = type(self).__name__
        if interpolation not in _INTERPOLATIONS:
            hint = suggest(interpolation, _INTERPOLATIONS)
            raise InputError(f"There is no interpolation {interpolation!r:.60}. {hint}")
        self.values = as_real(values, f"The values of a {kind}", None)
        self.period, self.interpolation = as_real(period, "The period"), interpolation
        count = len(self.values) if self.values.ndim else 0
        middles = (np.arange(count) + 0.5) / max(count, 1) * self.period
        self.times = as_real(middles if times is None else times, f"The times of a {kind}", 1)
        if len(self.times) != count or count < 2:
            raise InputError(
                f"A {kind} needs one value for each time, and at least two, but has "
                f"{len(self.times)} times and {count} values."
            )

    def checks(self) -> Iterator[Check]:
        yield positive(self.period, "The period")
        yield finite(self.times, "Each time of a table")
        yield finite(self.values, "Each value of a table")
        steps = self.times[1:] - self.times[:-1]
        yield Check(steps != 0, "No time of a table may be repeated", self.times[1:])
        yield Check(steps > 0, "The times of a table must be ascending", self.times[1:])
        message = "The times of a table must span less than one period (is the period set?)"
        span = self.times[-1] - self.times[0]
        yield Check((span < self.period) | (not self.repeats), message, span)

    def sign_checks(self) -> Iterator[Check]:
        if self.values.ndim > 1:
            raise InputError("A factor on all transmission needs one value for each time.")
        least = self.at(self.probes[:1])[0]
        message = "As a factor on all transmission, a table's curve must not go below 0 anywhere"
        yield Check(least >= -1e-12 * (self.values.max() - self.values.min()), message, least)

    @property
    def degree(self) -> int:
        return 0

    @property
    def is_tabulated(self) -> bool:
        return True

    @property
    def jumps(self) -> Numbers:
        return self.times

    @property
    def knots(self) -> Numbers:
        """The ends of the pieces."""
        return library(self.times, self.period).append(self.times, self.times[0] + self.period)

    @property
    def pieces(self) -> Float[Numbers, "pieces powers ..."]:
        """The polynomial of each, in the time since it began."""
        knots, xp = self.knots, library(self.values)
        values = xp.concatenate([self.values, self.values[:1]])[: len(knots)]
        return pieces_through(
            knots[1:] - knots[:-1], values, self.interpolation == "cubic", self.repeats
        )

    @property
    def probes(self) -> Numbers:
        """The times of the least and of the greatest value."""
        xp = library(self.times, self.values, self.period)
        knots, pieces = (
            (self.knots, self.pieces) if xp is np else lax.stop_gradient((self.knots, self.pieces))
        )
        pieces = pieces.reshape(*pieces.shape[:2], -1)
        widths = (knots[1:] - knots[:-1])[:, None] + xp.zeros_like(pieces[:, 0])
        offsets = [0 * widths, widths]
        if self.interpolation == "cubic":
            _, c, b, a = xp.moveaxis(pieces, 1, 0)
            q = -(b + xp.copysign(xp.sqrt(xp.maximum(b**2 - 3 * a * c, 0.0)), b))
            for top, bottom in ((q, 3 * a), (c, q)):
                offsets.append(xp.clip(top / xp.where(bottom == 0, np.inf, bottom), 0.0, widths))
        x = xp.stack(offsets)
        values, times = polynomial_at(list(xp.moveaxis(pieces, 1, 0)), x), knots[:-1, None] + x
        return times.ravel()[xp.stack([values.argmin(), values.argmax()])]

    def at(self, t: Numbers, inside: Real | None = None) -> Numbers:
        xp = library(t, self.times, self.values, self.period)
        knots, held = self.knots, self._within(xp.asarray(t))
        piece = xp.searchsorted(xp.asarray(knots[1:-1]), held, side="right")
        return self._on_piece(piece, held - _row(knots, piece))

    def before_jump(self, k: Array | None, t: Array) -> Numbers:
        if k is None:
            return self.at(t)
        return self._on_piece((k - 1) % len(self.times), t - self.jump_time(k - 1))

    def coefficients(self, n: Int[np.ndarray, "..."]) -> Array:
        # By parts, each is a sum over the jumps of the derivatives, which for a spline are few.
        pieces, knots, n = jnp.asarray(self.pieces), self.knots, np.asarray(n)
        powers = np.arange(1, pieces.shape[1] + 1)
        mean = jnp.sum(pieces * jnp.diff(knots)[:, None] ** powers / powers) / self.period
        if not n.any():
            return mean + np.zeros(n.shape, complex)
        order, wave = len(powers) - 1, 2j * np.pi * np.where(n == 0, 1, n) / self.period
        leaps = (6 if order == 3 else 1) * (pieces[:, -1] - jnp.roll(pieces[:, -1], 1))

        def add(total: Array, knot: tuple[Array, Array]) -> tuple[Array, None]:
            return total + knot[1] * jnp.exp(-wave * knot[0]), None

        sums = lax.scan(add, jnp.zeros(n.shape, complex), (jnp.asarray(self.times), leaps))[0]
        return jnp.where(n == 0, mean, sums / wave ** (order + 1) / self.period)

    def _within(self, t: Numbers) -> Numbers:
        cycles = (t - self.times[0]) / self.period
        return t - library(cycles).floor(cycles) * self.period

    def _on_piece(self, piece: Numbers, elapsed: Numbers) -> Numbers:
        own = library(piece, self.values, self.times).moveaxis(
            _row(self.pieces, piece), np.ndim(piece), 0
        )
        return polynomial_at(
            list(own), elapsed.reshape((*elapsed.shape, *[1] * (self.values.ndim - 1)))
        )


class Series(Table):
    """The same without repeating. Beyond its ends it holds the first and the last value."""

    @property
    def repeats(self) -> bool:
        return False

    @property
    def knots(self) -> Numbers:
        return self.times

    def jump_time(self, k: Array) -> Array:
        count = len(self.times)
        time = entry(jnp.asarray(self.times), jnp.clip(k, 0, count - 1))
        return jnp.where(k < 0, -jnp.inf, jnp.where(k < count, time, jnp.inf))

    def next_jump(self, t: Array) -> Array:
        return jnp.sum(t[..., None] >= self.times, axis=-1)

    def before_jump(self, k: Array | None, t: Array) -> Numbers:
        if k is None:
            return self.at(t)
        piece = jnp.clip(k - 1, 0, len(self.times) - 2)
        held = jnp.where(k <= 0, self.times[0], jnp.where(k < len(self.times), t, self.times[-1]))
        return self._on_piece(piece, held - _row(self.times, piece))

    def coefficients(self, n: Int[np.ndarray, "..."]) -> Array:
        raise Undefined(NO_REPETITION)

    def _within(self, t: Numbers) -> Numbers:
        return library(t, self.times).clip(t, self.times[0], self.times[-1])


NO_REPETITION = (
    'A forcing of type = "series" does not repeat, so R0 and r are not defined. For those of its '
    'usual year, make it a "table" with bins.'
)


def _row(rows: Numbers, index: Numbers) -> Numbers:
    return (
        rows[index] if library(rows, index) is np else entry(jnp.asarray(rows), jnp.asarray(index))
    )
