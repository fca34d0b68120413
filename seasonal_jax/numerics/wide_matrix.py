"""Products of matrices whose entries outgrow float64, each entry with its own exponent.

One scale for a whole matrix is not enough: a group that falls 1e-400 behind another in winter can
still be the one that leads at the end of the year.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .perron import Perron, log_class_radii, perron
from .types import Scalar

# The exponent of a zero entry only scales its derivative. Terms that hold zeros are ranked below
# all others by this penalty, and their factors are capped so that zero times them stays zero.
_PENALTY = 2.0**32
_CAP = 300.0


class WideMatrix(NamedTuple):
    """The matrix `mantissa * exp(exponent)`. Only the mantissa carries derivatives."""

    mantissa: Array
    exponent: Array

    def __matmul__(self, other: "WideMatrix") -> "WideMatrix":
        left, right = (x.exponent - _PENALTY * (x.mantissa == 0) for x in (self, other))
        leading = (left[:, :, None] + right).max(axis=1)
        exponent = leading - _PENALTY * jnp.round(leading / _PENALTY)
        relative = self.exponent[:, :, None] + other.exponent - exponent[:, None]
        terms = self.mantissa[:, :, None] * other.mantissa * jnp.exp(relative.clip(max=_CAP))
        return widen(terms.sum(axis=1), exponent)

    def restricted(self, kept: Array) -> "WideMatrix":
        """With zeros outside the rows and columns that are `kept`."""
        return self._replace(mantissa=jnp.where(kept & kept[:, None], self.mantissa, 0.0))


def widen(matrix: Array, log_scale: Array | float = 0.0) -> WideMatrix:
    """`matrix * exp(log_scale)`, for a `log_scale` that has no derivative."""
    size = jnp.abs(lax.stop_gradient(matrix))
    size = jnp.where(size > 0, size, 1.0)
    return WideMatrix(matrix / size, log_scale + jnp.log(size))


def balance(wide: WideMatrix) -> tuple[Array, Array, Array]:
    """A plain matrix B, a number s and a vector d such that `wide` is exp(s + dᵢ − dⱼ) Bᵢⱼ.

    No entry of B is above 1, and its spectral radius lies between 1 and its size unless it is 0.
    s is the largest mean of the exponents round a cycle, by Karp's (1978) algorithm.
    """
    size = len(wide.mantissa)
    weights = jnp.where(wide.mantissa != 0, wide.exponent, -jnp.inf)
    longest, walks = lax.scan(
        lambda walk, _: ((weights + walk).max(axis=1), walk), jnp.zeros(size), length=size
    )
    steps = np.arange(size)[:, None]
    means = jnp.where(longest > -jnp.inf, ((longest - walks) / (size - steps)).min(axis=0), longest)
    scale = jnp.where(means.max() > -jnp.inf, means.max(), 0.0)
    levels = (walks - steps * scale).max(axis=0)
    exponent = wide.exponent - scale + levels - levels[:, None]
    return wide.mantissa * jnp.exp(exponent.clip(max=_CAP)), scale, levels


def log_radii(wide: WideMatrix) -> Array:
    """For each index, the log of the spectral radius of its class. No derivative."""
    matrix, scale, _ = balance(wide)
    return scale + log_class_radii(matrix)


def log_perron(wide: WideMatrix, tie: Scalar | float) -> tuple[Perron, Array]:
    """The log of the spectral radius with the vectors of the balanced matrix, and its levels d.

    The vectors of `wide` itself are `right * exp(d)` and `left * exp(-d)`.
    """
    matrix, scale, levels = balance(wide)
    found = perron(matrix, tie)
    return found._replace(value=scale + jnp.log(found.value)), levels
