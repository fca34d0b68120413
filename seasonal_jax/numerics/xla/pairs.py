"""Complex numbers as pairs of reals.

On a CPU, XLA vectorises real arithmetic across a batch but not complex arithmetic.
"""

from typing import NamedTuple

from ..types import Real


class Pair(NamedTuple):
    """re + i·im. The right operand of `*` may be real."""

    re: Real
    im: Real

    def __add__(self, other: "Pair") -> "Pair":  # type: ignore[override]
        return Pair(self.re + other.re, self.im + other.im)

    def __sub__(self, other: "Pair") -> "Pair":
        return Pair(self.re - other.re, self.im - other.im)

    def __mul__(self, other: "Pair | Real") -> "Pair":  # type: ignore[override]
        if not isinstance(other, Pair):
            return Pair(self.re * other, self.im * other)
        return Pair(
            self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re
        )

    def squared_modulus(self) -> Real:
        return self.re * self.re + self.im * self.im
