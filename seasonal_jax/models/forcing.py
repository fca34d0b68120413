"""The seasonal factor p(t)."""

import abc
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from ..errors import InputError
from ..numerics.checks import Check, as_real, finite, non_negative, positive
from ..numerics.polynomials import gauss_legendre
from ..numerics.types import Number, Numbers, Real, RealLike
from ..numerics.xla.cosine import cosine_of_turns
from ..numerics.xla.fusion import not_repeated
from ..symbolic.arithmetic import library
from .base import Model

NO_HARMONICS = 'The Fourier method cannot take a table in a product. Use method="auto".'


class Forcing(Model):
    """A periodic function of time that is smooth between its `breakpoints`."""

    @property
    @abc.abstractmethod
    def degree(self) -> int:
        """The highest harmonic within a smooth piece."""

    def __call__(self, t: Real, inside: Real | None = None) -> Array:
        """p(t). Steps are read at the time `inside`, if given, which settles the side of a jump."""
        return jnp.asarray(self.at(jnp.asarray(t), inside))

    @abc.abstractmethod
    def at(self, t: Numbers, inside: Real | None = None) -> Numbers:
        """The same, in NumPy for plain numbers, so that checking a model compiles nothing."""

    def before_jump(self, k: Array | None, t: Array) -> Numbers:
        """p(t) on the piece that ends with jump number `k`, which is None if there are no jumps."""
        return self.at(t, None if k is None else (self.jump_time(k - 1) + self.jump_time(k)) / 2)

    @property
    def jumps(self) -> Numbers:
        """The times at which p jumps, in order and over at most one period."""
        return np.zeros(0)

    def jump_time(self, k: Array) -> Array:
        """The time of jump number `k`, counted on through all periods."""
        count = len(self.jumps)
        return jnp.asarray(self.jumps)[k % count] + (k // count) * self.period

    def next_jump(self, t: Array) -> Array:
        """The number of the first jump after time t."""
        cycles = lax.stop_gradient((t[..., None] - self.jumps) / self.period)
        return jnp.sum(jnp.floor(cycles) + 1, axis=-1).astype(int)

    @abc.abstractmethod
    def coefficients(self, n: Int[np.ndarray, "..."]) -> Array:
        """The Fourier coefficients pₙ in p(t) = Σ pₙ exp(inωt), for integers `n`."""

    @property
    def repeats(self) -> bool:
        """Whether its jumps come again in every period."""
        return True

    @property
    def is_tabulated(self) -> bool:
        """Whether it holds a table, whose pieces are not sums of harmonics."""
        return False

    @property
    def leaps(self) -> np.ndarray:
        """At which `breakpoints` its value jumps, and not only a derivative."""
        return np.full(len(self.jumps), not self.is_tabulated)

    @property
    def probes(self) -> Numbers:
        """Times at which it may be extreme, though even samples would miss that."""
        return self.jumps + 1e-9 * self.period

    @property
    def smooth(self) -> bool:
        """Whether there are no breakpoints."""
        return not len(self.jumps)

    @property
    def breakpoints(self) -> Array:
        """The times in [0, period) at which p jumps."""
        return jnp.mod(self.jumps, self.period) if len(self.jumps) else jnp.zeros(0)

    def sign_checks(self) -> Iterator[Check]:
        """That it is never negative, where it multiplies all transmission and `checks` allow it."""
        yield from ()

    @property
    def mean(self) -> Array:
        """The mean over a period."""
        return self.coefficients(np.asarray(0)).real

    def __mul__(self, other: "Forcing") -> "Forcing":
        return Product(self, other)

    period: Number


class Sinusoid(Forcing):
    """1 + amplitude · cos(2π (t − peak) / period), with `period` and `peak` in the model's time.

    >>> float(sj.Sinusoid(amplitude=0.3, period=365, peak=20)(20))
    1.3
    """

    amplitude: Number
    peak: Number

    def __init__(self, amplitude: Real, period: Real = 1.0, peak: Real = 0.0) -> None:
        self.amplitude = as_real(amplitude, "The amplitude of Sinusoid")
        self.period = as_real(period, "The period")
        self.peak = as_real(peak, "The peak of Sinusoid")

    def checks(self) -> Iterator[Check]:
        yield Check(
            abs(self.amplitude) <= 1,  # type: ignore[operator]
            "The amplitude of Sinusoid must be between -1 and 1, or the rate would go negative",
            self.amplitude,
        )
        yield positive(self.period, "The period")
        yield finite(self.peak, "The peak of Sinusoid")

    @property
    def degree(self) -> int:
        return 1

    def at(self, t: Numbers, inside: Real | None = None) -> Numbers:
        if inside is not None and library(t) is jnp:  # Only integrators give a time inside.
            return not_repeated(jnp.asarray(self.before_jump(None, jnp.asarray(t))), t)
        angle = 2 * np.pi / self.period * (t - self.peak)
        return 1 + self.amplitude * library(angle).cos(angle)

    def before_jump(self, k: Array | None, t: Array) -> Numbers:
        return 1 + self.amplitude * cosine_of_turns((t - self.peak) * (1 / self.period))

    def coefficients(self, n: Int[np.ndarray, "..."]) -> Array:
        phase = jnp.exp(-2j * np.pi * n * self.peak / self.period)
        return jnp.where(n == 0, 1.0, jnp.where(abs(n) == 1, self.amplitude / 2 * phase, 0.0))


class Harmonics(Forcing):
    """1 + Σₖ cos[k−1] · cos(2πkt / period) + sin[k−1] · sin(2πkt / period), for k = 1, 2, …

    `period` is in the model's time. The shorter list is padded with zeros.

    >>> float(sj.Harmonics(cos=[0.5, 0.25], sin=[0.1], period=365)(0))
    1.75
    """

    cos: Float[Numbers, " degree"]
    sin: Float[Numbers, " degree"]

    def __init__(self, cos: RealLike = (), sin: RealLike = (), period: Real = 1.0) -> None:
        lists = as_real(cos, "The cos of Harmonics", 1), as_real(sin, "The sin of Harmonics", 1)
        count = max(1, *map(len, lists))
        self.cos, self.sin = (library(x).pad(x, (0, count - len(x))) for x in lists)
        self.period = as_real(period, "The period")

    def checks(self) -> Iterator[Check]:
        yield finite(self.cos, "The cos of Harmonics")
        yield finite(self.sin, "The sin of Harmonics")
        yield positive(self.period, "The period")
        least = self._least_value()
        message = "Harmonics must not go negative: their least value must be 0 or more"
        yield Check(least >= -1e-12, message, least)

    def _least_value(self) -> Number:
        xp = library(self.cos, self.sin)
        a, b = (self.cos, self.sin) if xp is np else lax.stop_gradient((self.cos, self.sin))
        k = np.arange(1, self.degree + 1)
        spacing = 2 * np.pi / (16 * self.degree)
        angle = spacing * np.arange(16 * self.degree)
        for _ in range(4):  # Newton's method takes each sample to the minimum next to it.
            cos, sin = xp.cos(angle[:, None] * k), xp.sin(angle[:, None] * k)
            wave, slope = a * cos + b * sin, (b * cos - a * sin) @ k
            angle = angle - xp.clip(slope / xp.maximum(-wave @ k**2, 1e-300), -spacing, spacing)
        return 1 + wave.sum(axis=1).min()

    @property
    def degree(self) -> int:
        return len(self.cos)

    def at(self, t: Numbers, inside: Real | None = None) -> Numbers:
        k = np.arange(1, self.degree + 1)
        angle = 2 * np.pi / self.period * t[..., None] * k
        xp = library(angle)
        return 1 + (self.cos * xp.cos(angle) + self.sin * xp.sin(angle)).sum(axis=-1)

    def coefficients(self, n: Int[np.ndarray, "..."]) -> Array:
        k = np.clip(abs(n), 1, self.degree) - 1
        wave = (self.cos[k] - 1j * np.sign(n) * self.sin[k]) / 2
        return jnp.where(n == 0, 1.0, jnp.where(abs(n) <= self.degree, wave, 0.0))


class Steps(Forcing):
    """`values[i]` from `starts[i]` to the next start, wrapping round the period; not rescaled.

    `starts` and `period` are in the model's time. The starts are in order and span at most one
    period.

    >>> terms = sj.Steps(starts=[10, 200], values=[1.25, 0.5], period=365)
    >>> float(terms(100)), float(terms(5))
    (1.25, 0.5)
    """

    starts: Float[Numbers, " steps"]
    values: Float[Numbers, " steps"]

    def __init__(self, starts: RealLike, values: RealLike, period: Real = 1.0) -> None:
        self.starts = as_real(starts, "The starts of Steps", 1)
        self.values = as_real(values, "The values of Steps", 1)
        self.period = as_real(period, "The period")
        if len(self.starts) != len(self.values) or not len(self.starts):
            raise InputError(
                "Steps needs one value for each start, and at least one, but has "
                f"{len(self.starts)} starts and {len(self.values)} values."
            )

    def checks(self) -> Iterator[Check]:
        yield positive(self.period, "The period")
        yield finite(self.starts, "Each start of Steps")
        yield finite(self.values, "Each value of Steps")
        in_order = (self.starts[1:] >= self.starts[:-1]).all()
        yield Check(in_order, "The list of starts of Steps must be ascending", self.starts)
        yield Check(
            self.starts[-1] - self.starts[0] <= self.period,
            "The list of starts of Steps must span at most one period (is the period set?)",
            self.starts,
        )

    @property
    def degree(self) -> int:
        return 0

    @property
    def jumps(self) -> Numbers:
        return self.starts

    def sign_checks(self) -> Iterator[Check]:
        yield non_negative(self.values, "As a factor on all transmission, each value of Steps")

    @property
    def edges(self) -> Array:
        """The starts, and the end of the last step."""
        return jnp.append(self.starts, self.starts[0] + self.period)

    def at(self, t: Numbers, inside: Real | None = None) -> Numbers:
        xp = library(t, inside, self.starts, self.values, self.period)
        elapsed = xp.mod(xp.asarray(t if inside is None else inside) - self.starts[0], self.period)
        step = xp.sum(elapsed[..., None] >= self.starts - self.starts[0], axis=-1) - 1
        return xp.asarray(self.values)[step] + xp.zeros(t.shape)

    def before_jump(self, k: Array | None, t: Array) -> Numbers:
        assert k is not None  # By number, since a step may have no length.
        return jnp.asarray(self.values)[(k - 1) % len(self.values)]

    def coefficients(self, n: Int[np.ndarray, "..."]) -> Array:
        primitive = _primitive(np.asarray(n)[..., None], self.edges / self.period)
        return jnp.diff(primitive, axis=-1) @ self.values


class Product(Forcing):
    """One forcing times another of the same period, such as a season under a control campaign."""

    left: Forcing
    right: Forcing

    def __init__(self, left: Forcing, right: Forcing) -> None:
        if not isinstance(right, Forcing):
            raise InputError(f"A forcing can be multiplied only by a forcing, not by {right!r}.")
        self.left, self.right, self.period = left, right, left.period

    def checks(self) -> Iterator[Check]:
        yield from self.left.checks()
        yield from self.right.checks()
        same = self.left.period == self.right.period
        yield Check(
            same | (not self.repeats), "Forcings that are multiplied must have the same period"
        )

    def sign_checks(self) -> Iterator[Check]:
        yield from self.left.sign_checks()
        yield from self.right.sign_checks()

    @property
    def degree(self) -> int:
        return self.left.degree + self.right.degree

    @property
    def smooth(self) -> bool:
        return self.left.smooth and self.right.smooth

    @property
    def repeats(self) -> bool:
        return self.left.repeats and self.right.repeats

    @property
    def is_tabulated(self) -> bool:
        return self.left.is_tabulated or self.right.is_tabulated

    @property
    def leaps(self) -> np.ndarray:
        return np.append(self.left.leaps, self.right.leaps)

    @property
    def breakpoints(self) -> Array:
        return jnp.concatenate([self.left.breakpoints, self.right.breakpoints])

    @property
    def jumps(self) -> Numbers:
        return jnp.sort(self.breakpoints)

    def at(self, t: Numbers, inside: Real | None = None) -> Numbers:
        return self.left.at(t, inside) * self.right.at(t, inside)

    def coefficients(self, n: Int[np.ndarray, "..."]) -> Array:
        starts = jnp.sort(jnp.append(self.breakpoints, 0.0))
        middles = (starts + jnp.append(starts[1:], self.period)) / 2
        if self.is_tabulated:
            if np.any(n):
                raise InputError(NO_HARMONICS)
            nodes, weights = gauss_legendre(16 + 4 * self.degree)
            widths = 2 * (middles - starts)
            values = self(starts + widths * nodes[:, None], middles)
            return weights @ values @ widths / self.period + np.zeros(np.shape(n), complex)
        # Each smooth piece is a trigonometric polynomial, switched on by a step.
        k = np.arange(-self.degree, self.degree + 1)
        turns = np.arange(len(k)) / len(k)
        samples = self(turns * self.period, middles[:, None]) + jnp.zeros((len(starts), 1))
        pieces = samples @ np.exp(-2j * np.pi * turns[:, None] * k) / len(k)
        m = (np.asarray(n)[..., None] - k)[..., None, :]
        edges = (jnp.append(starts, self.period) / self.period)[:, None]
        return jnp.sum(jnp.diff(_primitive(m, edges), axis=-2) * pieces, (-2, -1))


def _primitive(n: Int[np.ndarray, "..."], turns: Array) -> Array:
    """A primitive of exp(−2πinx) at x = `turns`."""
    wave = jnp.exp(-2j * np.pi * n * turns) / (-2j * np.pi * np.where(n == 0, 1, n))
    return jnp.where(n == 0, turns, wave)
