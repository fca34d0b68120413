"""Distributions of the time spent in a stage."""

import abc
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jaxtyping import Float

from ...errors import InputError
from ...numerics.checks import Check, as_real, non_negative, positive
from ...numerics.special import exponential_mean, log1p_over, log_upper_gamma, ramp_mean, safe_log
from ...numerics.types import Number, Numbers, Real, RealLike, RealOrComplex
from ..base import Model


class Duration(Model):
    """A random time D ≥ 0 with a `mean`. `a + b` is one stage after another."""

    if TYPE_CHECKING:  # `mean` is a field in some subclasses and a property in others.

        @property
        def mean(self) -> Number: ...

    closed_form: ClassVar[bool] = True

    @abc.abstractmethod
    def laplace(self, s: RealOrComplex, coarse: bool = False) -> Array:
        """E exp(−sD), for real or complex s with a real part above `abscissa`.

        Where that takes quadrature, `coarse` halves the rule, which shows its error.
        """

    @abc.abstractmethod
    def survival_laplace(self, s: RealOrComplex, coarse: bool = False) -> Array:
        """∫ P(D > x) exp(−sx) dx, which is (1 − laplace(s)) / s and the mean at s = 0."""

    @property
    def abscissa(self) -> Real:
        """The transforms are finite for s above this number, which is 0 or negative."""
        return -np.inf

    @property
    def parts(self) -> tuple["Duration", ...]:
        """The stages that this duration is the sum of."""
        return (self,)

    def __add__(self, other: "Duration") -> "Duration":
        return Sum(self.parts + require_duration(other, "What is added to a duration").parts)

    def __radd__(self, other: Any) -> "Duration":
        # The built-in `sum` starts from 0.
        return self if isinstance(other, int) and other == 0 else self + other


class ContinuousDuration(Duration):
    """A single stage whose duration has a density."""

    @abc.abstractmethod
    def log_density(self, x: Real) -> Array:
        """The logarithm of the density, for x > 0."""

    @abc.abstractmethod
    def log_survival(self, x: Real) -> Array:
        """log P(D > x), for x > 0."""

    def density(self, x: Real) -> Array:
        """The density, for x > 0."""
        return jnp.exp(self.log_density(x))

    def survival(self, x: Real) -> Array:
        """P(D > x), for x > 0."""
        return jnp.exp(self.log_survival(x))

    @property
    @abc.abstractmethod
    def sd(self) -> Number:
        """The standard deviation."""

    @property
    def knots(self) -> Array:
        """Where the density is not smooth, in ascending order. It ends at the last of several."""
        return jnp.zeros(1)


def require_duration(value: object, name: str) -> Duration:
    """`value`, if it is a duration."""
    if not isinstance(value, Duration):
        raise InputError(
            f"{name} must be a duration, such as sj.Exponential(5) or sj.Fixed(5), "
            f"but is {value!r:.80}."
        )
    return value


class Fixed(Duration):
    """Everyone stays exactly `mean` units of time, which may be 0.

    >>> sj.Fixed(2) + sj.Exponential(3)
    Fixed(mean=2) + Exponential(mean=3)
    """

    mean: Number

    def __init__(self, mean: Real) -> None:
        self.mean = as_real(mean, "The mean of Fixed")

    def checks(self) -> Iterator[Check]:
        yield non_negative(self.mean, "The mean of Fixed")

    def laplace(self, s: RealOrComplex, coarse: bool = False) -> Array:
        return jnp.exp(-s * self.mean)

    def survival_laplace(self, s: RealOrComplex, coarse: bool = False) -> Array:
        return self.mean * exponential_mean(jnp.asarray(s * self.mean))  # type: ignore[return-value]


class Exponential(ContinuousDuration):
    """A constant rate of leaving, 1 / `mean`, as in a compartment. `mean` is in units of time.

    >>> float(sj.Exponential(mean=4).laplace(0.25))
    0.5
    """

    mean: Number

    def __init__(self, mean: Real) -> None:
        self.mean = as_real(mean, "The mean of Exponential")

    def checks(self) -> Iterator[Check]:
        yield positive(self.mean, "The mean of Exponential")

    @property
    def sd(self) -> Number:
        return self.mean

    @property
    def abscissa(self) -> Real:
        return -1 / self.mean

    def laplace(self, s: RealOrComplex, coarse: bool = False) -> Array:
        return 1 / (1 + jnp.asarray(s) * self.mean)

    def survival_laplace(self, s: RealOrComplex, coarse: bool = False) -> Array:
        return self.mean * self.laplace(s)  # type: ignore[return-value]

    def log_density(self, x: Real) -> Array:
        return self.log_survival(x) - jnp.log(self.mean)

    def log_survival(self, x: Real) -> Array:
        return -jnp.asarray(x) / self.mean


class Gamma(ContinuousDuration):
    """A gamma distribution with a `mean` in units of time; a whole `shape` makes it Erlang.

    >>> float(sj.Gamma(mean=6, shape=4).sd)
    3.0
    """

    mean: Number
    shape: Number

    def __init__(self, mean: Real, shape: Real) -> None:
        self.mean = as_real(mean, "The mean of Gamma")
        self.shape = as_real(shape, "The shape of Gamma")

    def checks(self) -> Iterator[Check]:
        yield positive(self.mean, "The mean of Gamma")
        yield positive(self.shape, "The shape of Gamma")

    @property
    def sd(self) -> Number:
        return self.mean / self.shape**0.5

    @property
    def abscissa(self) -> Real:
        return -self.shape / self.mean

    def laplace(self, s: RealOrComplex, coarse: bool = False) -> Array:
        return jnp.exp(-self.shape * jnp.log1p(s * self.mean / self.shape))

    def survival_laplace(self, s: RealOrComplex, coarse: bool = False) -> Array:
        span = self.mean * log1p_over(jnp.asarray(s * self.mean / self.shape))
        return jnp.asarray(span * exponential_mean(jnp.asarray(s * span)))

    def log_density(self, x: Real) -> Array:
        z = x * self.shape / self.mean
        return self.shape * jnp.log(z) - z - gammaln(self.shape) - jnp.log(x)

    def log_survival(self, x: Real) -> Array:
        return log_upper_gamma(jnp.asarray(self.shape), x * self.shape / self.mean)


class Histogram(ContinuousDuration):
    """Relative masses `weights`, each spread evenly between two of `edges` (in units of time).

    >>> float(sj.Histogram(edges=[2, 4, 6], weights=[3, 1]).mean)
    3.5
    """

    edges: Float[Numbers, " bins+1"]
    weights: Float[Numbers, " bins"]

    def __init__(self, edges: RealLike, weights: RealLike) -> None:
        self.edges = as_real(edges, "The edges of Histogram", 1)
        self.weights = as_real(weights, "The weights of Histogram", 1)
        if len(self.edges) != len(self.weights) + 1 or not len(self.weights):
            raise InputError(
                "Histogram needs at least one weight and one edge more than weights, but has "
                f"{len(self.edges)} edges and {len(self.weights)} weights."
            )

    def checks(self) -> Iterator[Check]:
        yield non_negative(self.edges, "Each edge of Histogram")
        rising = (self._widths > 0).all()
        yield Check(rising, "The list of edges of Histogram must be ascending", self.edges)
        yield non_negative(self.weights, "Each weight of Histogram")
        yield positive(self.weights.sum(), "The sum of the weights of Histogram")

    @property
    def _widths(self) -> Float[Numbers, " bins"]:
        return self.edges[1:] - self.edges[:-1]

    @property
    def _masses(self) -> Float[Numbers, " bins"]:
        return self.weights / self.weights.sum()

    @property
    def mean(self) -> Number:
        return self._masses @ (self.edges[:-1] + self._widths / 2)

    @property
    def sd(self) -> Number:
        offsets = self.edges[:-1] + self._widths / 2 - self.mean
        return (self._masses @ (offsets**2 + self._widths**2 / 12)) ** 0.5

    @property
    def knots(self) -> Array:
        return jnp.asarray(self.edges)

    def laplace(self, s: RealOrComplex, coarse: bool = False) -> Array:
        s = jnp.asarray(s)[..., None]
        return (jnp.exp(-s * self.edges[:-1]) * exponential_mean(s * self._widths)) @ self._masses

    def survival_laplace(self, s: RealOrComplex, coarse: bool = False) -> Array:
        s = jnp.asarray(s)[..., None]
        lefts, z = self.edges[:-1], s * self._widths
        within = self._widths * jnp.exp(-s * lefts) * ramp_mean(z)
        return (lefts * exponential_mean(s * lefts) + within) @ self._masses

    def density(self, x: Real) -> Array:
        x = jnp.asarray(x)[..., None]
        within = (x >= self.edges[:-1]) & (x < self.edges[1:])
        return jnp.sum(jnp.where(within, self._masses / self._widths, 0.0), axis=-1)

    def survival(self, x: Real) -> Array:
        ahead = jnp.clip((self.edges[1:] - jnp.asarray(x)[..., None]) / self._widths, 0.0, 1.0)
        return jnp.sum(ahead * self._masses, axis=-1)

    def log_density(self, x: Real) -> Array:
        return safe_log(self.density(x))

    def log_survival(self, x: Real) -> Array:
        return safe_log(self.survival(x))


class Sum(Duration):
    """Independent stages, one after another."""

    stages: tuple[Duration, ...]

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.stages))

    def checks(self) -> Iterator[Check]:
        for stage in self.stages:
            yield from stage.checks()

    @property
    def parts(self) -> tuple[Duration, ...]:
        return self.stages

    @property
    def mean(self) -> Number:
        return sum(stage.mean for stage in self.stages)  # type: ignore[return-value]

    @property
    def abscissa(self) -> Real:
        return jnp.max(jnp.array([stage.abscissa for stage in self.stages]))

    def laplace(self, s: RealOrComplex, coarse: bool = False) -> Array:
        return jnp.asarray(math.prod(stage.laplace(s, coarse) for stage in self.stages))

    def survival_laplace(self, s: RealOrComplex, coarse: bool = False) -> Array:
        total = self.stages[-1].survival_laplace(s, coarse)
        for stage in self.stages[-2::-1]:
            total = stage.survival_laplace(s, coarse) + stage.laplace(s, coarse) * total
        return total
