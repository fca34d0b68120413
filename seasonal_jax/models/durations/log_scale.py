"""Durations whose transforms have no closed form: the log-normal and the Weibull."""

import abc
from collections.abc import Callable, Iterator
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, log_ndtr
from jaxtyping import Float

from ...numerics.checks import Check, as_real, positive
from ...numerics.special import exponential_mean
from ...numerics.types import Number, Real, RealOrComplex
from .basic import ContinuousDuration


class _LogScale(ContinuousDuration):
    """log D = location + spread · Z. The transforms are integrals over Z.

    The path of integration is turned in the complex plane, which damps the oscillation of
    exp(−sD); the trapezoidal rule then converges geometrically.
    """

    closed_form: ClassVar[bool] = False

    @abc.abstractmethod
    def _standard(self) -> tuple[Number, Number, Float[Array, " nodes"]]:
        """The location, the spread, and a uniform grid that covers Z."""

    @abc.abstractmethod
    def _standard_log_density(self, z: Array) -> Array:
        """The logarithm of the density of Z."""

    def _expect(
        self, s: RealOrComplex, coarse: bool, function: Callable[[Array, Array], Array]
    ) -> Array:
        s = jnp.asarray(s)[..., None]
        location, spread, z = self._standard()
        z = z[:: 1 + coarse]
        step = z[1] - z[0]
        if jnp.iscomplexobj(s):
            turn = jnp.clip(jnp.arctan2(s.imag, jnp.abs(s.real)) / spread, -0.75, 0.75)
            z = z - 1j * lax.stop_gradient(turn)
        duration = jnp.exp(location + spread * z)
        return step * jnp.sum(function(duration, self._standard_log_density(z)), axis=-1)

    def laplace(self, s: RealOrComplex, coarse: bool = False) -> Array:
        rate = jnp.asarray(s)[..., None]
        return self._expect(s, coarse, lambda x, log_weight: jnp.exp(log_weight - rate * x))

    def survival_laplace(self, s: RealOrComplex, coarse: bool = False) -> Array:
        rate = jnp.asarray(s)[..., None]

        def integrand(x: Array, log_weight: Array) -> Array:
            # Written so that a growing exponential meets the weight before it can overflow.
            grows = rate.real < 0
            exponent = log_weight - jnp.where(grows, rate, 0.0) * x
            return x * jnp.exp(exponent) * exponential_mean(jnp.where(grows, -rate, rate) * x)

        return self._expect(s, coarse, integrand)


class LogNormal(_LogScale):
    """A log-normal distribution. `mean` and `sd` are those of the duration, in units of time.

    Its tail is heavier than any exponential, so below R0 = 1 there is no growth rate.

    >>> round(float(sj.LogNormal(mean=5, sd=2).survival_laplace(0.0)), 10)
    5.0
    """

    mean: Number
    deviation: Number

    def __init__(self, mean: Real, sd: Real) -> None:
        self.mean = as_real(mean, "The mean of LogNormal")
        self.deviation = as_real(sd, "The sd of LogNormal")

    def __repr__(self) -> str:
        return super().__repr__().replace("deviation", "sd")

    def checks(self) -> Iterator[Check]:
        yield positive(self.mean, "The mean of LogNormal")
        yield positive(self.deviation, "The sd of LogNormal")

    @property
    def sd(self) -> Number:
        return self.deviation

    @property
    def abscissa(self) -> Real:
        return 0.0

    def _location_and_spread(self) -> tuple[Array, Array]:
        variance = jnp.log1p((self.sd / self.mean) ** 2)
        return jnp.log(self.mean) - variance / 2, jnp.sqrt(variance)

    def _standard(self) -> tuple[Number, Number, Float[Array, " nodes"]]:
        return *self._location_and_spread(), jnp.linspace(-14.0, 12.0, 400)

    def _standard_log_density(self, z: Array) -> Array:
        return -z * z / 2 - np.log(2 * np.pi) / 2

    def log_density(self, x: Real) -> Array:
        location, spread = self._location_and_spread()
        return self._standard_log_density((jnp.log(x) - location) / spread) - jnp.log(spread * x)

    def log_survival(self, x: Real) -> Array:
        location, spread = self._location_and_spread()
        return log_ndtr((location - jnp.log(x)) / spread, series_order=8)


class Weibull(_LogScale):
    """A Weibull distribution with a `mean` in units of time.

    With `shape` below 1 its tail is heavier than any exponential, so below R0 = 1 there is no
    growth rate.

    >>> round(float(sj.Weibull(mean=4, shape=1).laplace(0.25)), 10)
    0.5
    """

    mean: Number
    shape: Number

    def __init__(self, mean: Real, shape: Real) -> None:
        self.mean = as_real(mean, "The mean of Weibull")
        self.shape = as_real(shape, "The shape of Weibull")

    def checks(self) -> Iterator[Check]:
        yield positive(self.mean, "The mean of Weibull")
        yield positive(self.shape, "The shape of Weibull")

    @property
    def sd(self) -> Number:
        excess = gammaln(1 + 2 / self.shape) - 2 * gammaln(1 + 1 / self.shape)
        return self.mean * jnp.sqrt(jnp.expm1(excess))

    @property
    def abscissa(self) -> Real:
        return jnp.where(self.shape > 1, -np.inf, jnp.where(self.shape < 1, 0.0, -1 / self.mean))

    def _location(self) -> Array:
        return jnp.log(self.mean) - gammaln(1 + 1 / self.shape)

    def _standard(self) -> tuple[Number, Number, Float[Array, " nodes"]]:
        return self._location(), 1 / self.shape, jnp.linspace(-44.0, 10.0, 900)

    def _standard_log_density(self, z: Array) -> Array:
        return z - jnp.exp(z)

    def log_density(self, x: Real) -> Array:
        z = self.shape * (jnp.log(x) - self._location())
        return self._standard_log_density(jnp.minimum(z, 300.0)) + jnp.log(self.shape / x)

    def log_survival(self, x: Real) -> Array:
        return -jnp.exp(jnp.minimum(self.shape * (jnp.log(x) - self._location()), 300.0))
