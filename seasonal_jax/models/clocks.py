"""The jumps that a rate gets from `floor` or from a condition on t, as forcings of their own."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int

from ..errors import InputError
from ..numerics.checks import Check, finite
from ..numerics.types import Number, Numbers, Real
from ..symbolic.arithmetic import library
from .forcing import Forcing

# Times this close, relative to their size, are one moment.
SAME_MOMENT = 1e-13


class Clock(Forcing):
    """A whole number that depends on slope · t + offset, and jumps where that is 0."""

    slope: Number
    offset: Number

    def __init__(self, slope: Real, offset: Real) -> None:
        self.slope, self.offset = np.float64(0) + slope, np.float64(0) + offset  # type: ignore[assignment]
        with np.errstate(divide="ignore"):
            self.period = 1 / abs(self.slope)  # type: ignore[operator, assignment]

    def checks(self) -> Iterator[Check]:
        message = "Within a condition, floor or remainder, the factor on t must not be 0"
        yield Check(self.slope != 0, message)
        yield finite(self.slope + self.offset, "The time of each jump of a rate")

    @property
    def degree(self) -> int:
        return 0

    @property
    def jumps(self) -> Numbers:
        return (-self.offset / self.slope)[None]

    def coefficients(self, n: Int[np.ndarray, "..."]) -> Array:
        raise InputError("A term that jumps in t has no Fourier series. Write it as a forcing.")

    def _phase(self, t: Numbers, inside: Real | None) -> Numbers:
        return self.slope * (t if inside is None else inside + 0 * t) + self.offset


class Staircase(Clock):
    """floor(slope · t + offset)."""

    def at(self, t: Numbers, inside: Real | None = None) -> Numbers:
        phase = self._phase(t, inside)
        return library(phase).floor(phase)

    def before_jump(self, k: Array | None, t: Array) -> Numbers:
        return self.at(t) if k is None else jnp.where(self.slope > 0, k - 1.0, -1.0 * k)


class Beat(Staircase):
    """When a pulse comes. One at the very time of a start has passed, whatever the rounding."""

    def next_jump(self, t: Array) -> Array:
        return super().next_jump(t + SAME_MOMENT * (abs(t) + self.period))


class Onset(Clock):
    """Whether slope · t + offset is above 0. Its one jump has the number 0."""

    @property
    def repeats(self) -> bool:
        return False

    def at(self, t: Numbers, inside: Real | None = None) -> Numbers:
        return 1.0 * ((self._phase(t, inside) * self.slope >= 0) == (self.slope > 0))

    def before_jump(self, k: Array | None, t: Array) -> Numbers:
        return self.at(t) if k is None else 1.0 * ((k > 0) == (self.slope > 0))

    def jump_time(self, k: Array) -> Array:
        return jnp.where(k == 0, self.jumps[0], jnp.where(k > 0, jnp.inf, -jnp.inf))

    def next_jump(self, t: Array) -> Array:
        # As with an intervention, a jump at this very time keeps its derivative by being ahead.
        return lax.stop_gradient(t > self.jumps[0]).astype(int)
