"""R0 or r as one unknown u, for the methods that solve K_s v = exp(level) · v by Newton."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ...models.kernels import Kernel
from ...models.renewal import Renewal
from ...numerics.attempts import Estimate
from ...numerics.types import Flag
from ...status import Method, Status
from .accuracy import TOLERANCE, error_scale, judged, mean_age
from .unforced import lotka_root


class Eigenvalue(eqx.Module):
    """K_s leaves out the kernel's constant factor. For R0, s = 0 and u is the level; for r, s = u.

    A heavy tail allows no s below 0. There a negative u lowers the level instead, so that the
    equation always has a solution, and one with u < 0 shows that r does not exist.
    """

    kernel: Kernel
    mean_forcing: Array
    age: Array
    growth: Array
    """Whether r is wanted, and not R0."""

    def __init__(self, model: Renewal, growth: Flag | bool) -> None:
        assert model.forcing is not None
        self.kernel, self.growth = model.kernel, jnp.asarray(growth)
        self.mean_forcing, self.age = model.forcing.mean, mean_age(model.kernel)

    @property
    def per_generation(self) -> Array:
        """About how far u moves when the operator is multiplied by e."""
        return jnp.where(self.growth, 1 / self.age, 1.0)

    def _is_rate(self, u: Array) -> Array:
        return self.growth & ((self.kernel.abscissa < 0) | (u >= 0))

    def parts(self, u: Array) -> tuple[Array, Array]:
        """s and the level."""
        in_s, in_level = self.rates(u)
        factor = jnp.where(self.growth, self.kernel.factorised()[0], 1.0)
        return in_s * u, in_level * u - jnp.log(factor)

    def rates(self, u: Array) -> tuple[Array, Array]:
        """The derivatives of s and of the level in u."""
        return 1.0 * self._is_rate(u), ~self._is_rate(u) / self.per_generation

    def first_guess(self) -> Array:
        """The answer for the averaged forcing."""
        level = jnp.log(self.mean_forcing * self.kernel.factorised()[1].laplace(0.0))
        return jnp.where(self.growth, lotka_root(self.kernel, self.mean_forcing)[0], level)

    def moved(self, u: Array, change: Array) -> Array:
        """u after a Newton step, which must not pass the pole of the kernel's transform."""
        room = u - self.kernel.abscissa
        pole = self.growth & jnp.isfinite(room) & (self.kernel.abscissa < 0) & (change < 0)
        return u + jnp.where(pole, room * jnp.expm1(jnp.maximum(change / room, -3.0)), change)

    def scale(self, u: Array) -> Array:
        """The size that an error in u is relative to."""
        return jnp.where(self.growth, error_scale(True, u, self.age), 1.0)

    def estimate(
        self, u: Array, error: Array, trusted: Array, method: Method, tolerance: float = TOLERANCE
    ) -> Estimate:
        """The quantity itself, judged against the tolerance."""
        factor = self.kernel.factorised()[0]
        value = jnp.where(self.growth, u, factor * jnp.exp(jnp.where(self.growth, 0.0, u)))
        error = jnp.where(self.growth, error, error * value)
        limit = tolerance * error_scale(self.growth, value, self.age)
        found = judged(value, error, limit, trusted, method)
        absent = self.growth & trusted & ~self._is_rate(u + error)
        status = jnp.where(absent, Status.NO_GROWTH_RATE, found.status)
        return found._replace(
            status=jnp.where(self.growth & (factor == 0), Status.NO_TRANSMISSION, status)
        )
