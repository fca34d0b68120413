"""The four likelihoods: how counts scatter about the model's prediction μ."""

import dataclasses
from functools import partial
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import optimize, stats

from ...numerics.types import Numbers, Real

# Predictions are raised to this before their logarithm is taken, so that 0 log 0 is 0.
SMALLEST_MEAN = 1e-100


class Distribution(Protocol):
    """What is used of SciPy's frozen distributions."""

    def pmf(self, y: ArrayLike, /) -> np.ndarray: ...
    def cdf(self, y: ArrayLike, /) -> np.ndarray: ...
    def sf(self, y: ArrayLike, /) -> np.ndarray: ...
    def std(self) -> np.ndarray: ...
    def ppf(self, q: ArrayLike, /) -> np.ndarray: ...
    def rvs(self, *, size: tuple[int, ...], random_state: np.random.Generator) -> np.ndarray: ...


@dataclasses.dataclass(frozen=True)
class Noise:
    """A family of distributions. `spread` names its own parameter, if it has one."""

    spread: str | None
    whole_numbers: bool

    def log_density(
        self, y: Float[Numbers, "*rows"], mu: Float[Numbers, "*rows"], spread: Real
    ) -> Array:
        """For each observation, constants included."""
        raise NotImplementedError

    def deviance(
        self, y: Float[Numbers, "*rows"], mu: Float[Numbers, "*rows"], spread: Real
    ) -> Array:
        """The part of -2 log density that depends on μ, up to a factor; 0 where μ = y."""
        raise NotImplementedError

    def distribution(self, mu: np.ndarray, spread: float | np.ndarray) -> Distribution:
        """The same distribution in SciPy, for quantiles."""
        raise NotImplementedError

    def spread_range(self, y: np.ndarray) -> tuple[float, float]:
        """Wide limits for the spread. Their floor keeps a fit to noiseless data finite."""
        return 1e-6, 1e3

    def best_spread(self, y: np.ndarray, mu: np.ndarray) -> float:
        """The spread of greatest likelihood for these predictions."""
        if self.spread is None:
            return 1.0
        limits = np.log(self.spread_range(y))

        def loss(log_spread: float) -> float:
            return -float(total(self, y, mu, np.exp(log_spread)))

        found = optimize.minimize_scalar(loss, bounds=limits, options={"xatol": 1e-8})
        # The search stops just short of a limit that it is heading for.
        return float(np.exp(min((*limits, found.x), key=lambda x: loss(x) + 1e-7 * (x == found.x))))


@partial(jax.jit, static_argnums=0)
def total(
    noise: Noise, y: Float[Numbers, "*rows"], mu: Float[Numbers, "*rows"], spread: Real
) -> Array:
    """The log-likelihood of all the observations."""
    return jnp.sum(noise.log_density(y, mu, spread))


def _positive(mu: Float[Numbers, "*rows"]) -> Array:
    return jnp.maximum(mu, SMALLEST_MEAN)


@jax.custom_jvp
def _log_gamma(x: Real) -> Array:
    """For x > 0. The second derivative of JAX's own takes seconds to compile."""
    return gammaln(x)


@_log_gamma.defjvp
def _log_gamma_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The digamma function: Stirling's series at x + 16, brought back by ψ(x + 1) = ψ(x) + 1/x.
    (x,), shift = primals, 16
    far = x + shift
    series = jnp.polyval(np.array([1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12, 0]), far**-2)
    steps = jnp.sum(1 / (jnp.expand_dims(x, -1) + np.arange(shift, dtype=float)), axis=-1)
    return _log_gamma(x), (jnp.log(far) - 0.5 / far - series - steps) * tangents[0]


class Normal(Noise):
    """y = μ + sd · z."""

    def log_density(
        self, y: Float[Numbers, "*rows"], mu: Float[Numbers, "*rows"], spread: Real
    ) -> Array:
        return jax.scipy.stats.norm.logpdf(y, mu, spread)

    def deviance(
        self, y: Float[Numbers, "*rows"], mu: Float[Numbers, "*rows"], spread: Real
    ) -> Array:
        return (y - mu) ** 2

    def distribution(self, mu: np.ndarray, spread: float | np.ndarray) -> Distribution:
        return stats.norm(mu, spread)

    def spread_range(self, y: np.ndarray) -> tuple[float, float]:
        size = float(np.abs(y).max()) or 1.0
        return 1e-7 * size, 1e9 * size


class LogNormal(Noise):
    """log y = log μ + log_sd · z, so that μ is the median."""

    def log_density(
        self, y: Float[Numbers, "*rows"], mu: Float[Numbers, "*rows"], spread: Real
    ) -> Array:
        return jax.scipy.stats.norm.logpdf(jnp.log(y), jnp.log(_positive(mu)), spread) - jnp.log(y)

    def deviance(
        self, y: Float[Numbers, "*rows"], mu: Float[Numbers, "*rows"], spread: Real
    ) -> Array:
        return (jnp.log(y) - jnp.log(_positive(mu))) ** 2

    def distribution(self, mu: np.ndarray, spread: float | np.ndarray) -> Distribution:
        return stats.lognorm(spread, scale=np.maximum(mu, SMALLEST_MEAN))


class Poisson(Noise):
    """Counts whose variance is μ."""

    def log_density(
        self, y: Float[Numbers, "*rows"], mu: Float[Numbers, "*rows"], spread: Real
    ) -> Array:
        return y * jnp.log(_positive(mu)) - _positive(mu) - gammaln(y + 1)

    def deviance(
        self, y: Float[Numbers, "*rows"], mu: Float[Numbers, "*rows"], spread: Real
    ) -> Array:
        mu = _positive(mu)
        return 2 * (y * (jnp.log(_positive(y)) - jnp.log(mu)) - y + mu)

    def distribution(self, mu: np.ndarray, spread: float | np.ndarray) -> Distribution:
        return stats.poisson(np.maximum(mu, SMALLEST_MEAN))


class NegativeBinomial(Noise):
    """Counts whose variance is μ + μ²/size."""

    def log_density(
        self, y: Float[Numbers, "*rows"], mu: Float[Numbers, "*rows"], spread: Real
    ) -> Array:
        k, mu = spread, _positive(mu)
        ways = _log_gamma(y + k) - _log_gamma(k) - gammaln(y + 1)
        return ways + y * (jnp.log(mu) - jnp.log(k)) - (y + k) * jnp.log1p(mu / k)

    def deviance(
        self, y: Float[Numbers, "*rows"], mu: Float[Numbers, "*rows"], spread: Real
    ) -> Array:
        k, mu = spread, _positive(mu)
        return 2 * (
            y * (jnp.log(_positive(y)) - jnp.log(mu)) - (y + k) * jnp.log((y + k) / (mu + k))
        )

    def distribution(self, mu: np.ndarray, spread: float | np.ndarray) -> Distribution:
        return stats.nbinom(spread, spread / (spread + np.maximum(mu, 1e-12 * spread)))

    def spread_range(self, y: np.ndarray) -> tuple[float, float]:
        return 1e-3, 1e6


NOISES: dict[str, Noise] = {
    "normal": Normal("sd", whole_numbers=False),
    "lognormal": LogNormal("log_sd", whole_numbers=False),
    "poisson": Poisson(None, whole_numbers=True),
    "negative_binomial": NegativeBinomial("size", whole_numbers=True),
}
