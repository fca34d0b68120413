"""The estimated parameters and their bounds, mapped to the unit cube."""

from collections.abc import Callable
from types import ModuleType

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...numerics.types import Numbers, Real


class Box(eqx.Module):
    """A point z of [0, 1]ⁿ stands for parameter values; positive ones are on a log scale."""

    names: tuple[str, ...] = eqx.field(static=True)
    lower: Float[np.ndarray, " parameters"]
    upper: Float[np.ndarray, " parameters"]

    def values(self, z: Float[Numbers, " parameters"]) -> Float[Numbers, " parameters"]:
        """The parameters at z, in NumPy or in JAX as z is."""
        xp = np if isinstance(z, np.ndarray) else jnp
        positive, low, high = self._ends(xp)
        # Measuring from the nearer bound lands on it exactly: an amplitude never rounds past 1.
        bound = xp.where(z < 0.5, self.lower, self.upper)
        offset = (high - low) * xp.where(z < 0.5, z, z - 1)
        return xp.where(positive, bound * xp.exp(xp.where(positive, offset, 0.0)), bound + offset)

    def named(self, z: Float[Numbers, " parameters"]) -> dict[str, Real]:
        """The parameters at z, by name."""
        return dict(zip(self.names, self.values(z), strict=True))

    def position(self, value_of: Callable[[str], Real]) -> np.ndarray:
        """The z of these values, or of the nearest ones within the bounds."""
        positive, low, high = self._ends(np)
        value = np.clip([float(value_of(name)) for name in self.names], self.lower, self.upper)
        return (np.where(positive, np.log(np.where(positive, value, 1.0)), value) - low) / (
            high - low
        )

    def slopes(self, z: np.ndarray) -> np.ndarray:
        """The derivative of each parameter in its own z."""
        positive, low, high = self._ends(np)
        return (high - low) * np.where(positive, self.values(z), 1.0)

    def _ends(self, xp: ModuleType) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        positive = self.lower > 0
        low, high = (
            xp.where(positive, xp.log(xp.where(positive, bound, 1.0)), bound)
            for bound in (self.lower, self.upper)
        )
        return positive, low, high
