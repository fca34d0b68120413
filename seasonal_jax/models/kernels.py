"""The kernel φ(x): how much one case transmits at age of infection x, before the season acts."""

import abc
from collections.abc import Callable, Iterator
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..errors import InputError
from ..numerics.checks import Check, as_real, finite, non_negative, positive
from ..numerics.closures import Traced
from ..numerics.polynomials import gauss_legendre
from ..numerics.types import Number, Numbers, Real, RealLike, RealOrComplex, Scalar
from .base import Model
from .durations.basic import Duration, require_duration


class Kernel(Model):
    """A function φ(x) ≥ 0 of the age of infection."""

    @abc.abstractmethod
    def laplace(self, s: RealOrComplex, coarse: bool = False) -> Array:
        """∫ φ(x) exp(−sx) dx, for real or complex s with a real part above `abscissa`."""

    def laplace_error(self, s: RealOrComplex) -> Scalar | float:
        """The largest quadrature error of `laplace` among the values `s`."""
        if self.durations and all(stage.closed_form for stage in self.durations):
            return 0.0
        return jnp.max(jnp.abs(self.laplace(s) - self.laplace(s, coarse=True)))

    @property
    @abc.abstractmethod
    def factor(self) -> Number:
        """The field that φ is proportional to, which may be 0."""

    def factorised(self) -> tuple[Number, "Kernel"]:
        """The factor, and the kernel that it multiplies."""
        return self.factor, eqx.tree_at(lambda kernel: kernel.factor, self, 1.0)

    def scaled(self, multiplier: Real) -> "Kernel":
        """This kernel times a number."""
        return eqx.tree_at(lambda kernel: kernel.factor, self, multiplier * self.factor)

    @property
    def durations(self) -> tuple[Duration, ...]:
        """The single stages that the kernel is made of."""
        return ()

    @property
    def abscissa(self) -> Array:
        """The transform is finite for s above this number, which is 0 or negative."""
        return jnp.max(jnp.array([-np.inf, *(stage.abscissa for stage in self.durations)]))


class Stages(Kernel):
    """An optional `latent` stage, then `contact_rate` contacts a unit of time while `infectious`.

    >>> kernel = sj.Stages(0.5, infectious=sj.Exponential(4), latent=sj.Fixed(2))
    >>> float(kernel.laplace(0.0))  # R0 without seasons
    2.0
    """

    contact_rate: Number
    infectious: Duration
    latent: Duration | None

    def __init__(
        self, contact_rate: Real, infectious: Duration, latent: Duration | None = None
    ) -> None:
        self.contact_rate = as_real(contact_rate, "contact_rate")
        self.infectious = require_duration(infectious, "infectious")
        self.latent = None if latent is None else require_duration(latent, "latent")

    def checks(self) -> Iterator[Check]:
        yield non_negative(self.contact_rate, "contact_rate")
        for stage in self.durations:
            yield from stage.checks()
        yield positive(self.infectious.mean, "The mean of the infectious period")

    @property
    def durations(self) -> tuple[Duration, ...]:
        return (() if self.latent is None else self.latent.parts) + self.infectious.parts

    @property
    def factor(self) -> Number:
        return self.contact_rate

    def laplace(self, s: RealOrComplex, coarse: bool = False) -> Array:
        delay = 1.0 if self.latent is None else self.latent.laplace(s, coarse)
        return self.contact_rate * delay * self.infectious.survival_laplace(s, coarse)  # type: ignore[return-value]


class GenerationTime(Kernel):
    """`mean_r0` new cases without seasons, each a `duration` after its infector was infected.

    >>> float(sj.GenerationTime(1.5, sj.Gamma(mean=5, shape=3)).laplace(0.0))
    1.5
    """

    mean_r0: Number
    duration: Duration

    def __init__(self, mean_r0: Real, duration: Duration) -> None:
        self.mean_r0 = as_real(mean_r0, "mean_r0")
        self.duration = require_duration(duration, "The generation time")

    def checks(self) -> Iterator[Check]:
        yield non_negative(self.mean_r0, "mean_r0")
        yield from self.duration.checks()
        yield positive(self.duration.mean, "The mean of the generation time")

    @property
    def durations(self) -> tuple[Duration, ...]:
        return self.duration.parts

    @property
    def factor(self) -> Number:
        return self.mean_r0

    def laplace(self, s: RealOrComplex, coarse: bool = False) -> Array:
        return self.mean_r0 * self.duration.laplace(s, coarse)  # type: ignore[return-value]


class KernelFunction(Kernel):
    """Your own φ: `function(x)` new cases a unit of time at age x, written with `jax.numpy`.

    `support` is the last age at which φ is not 0, or the pair of the first and the last.
    `breakpoints` are the ages in between at which φ jumps or has a corner.

    >>> kernel = sj.KernelFunction(lambda x: 0.1 * x, support=6)
    >>> round(float(kernel.laplace(0.0)), 10)
    1.8
    """

    function: Traced
    support: Float[Numbers, "2"]
    breakpoints: Float[Numbers, " breakpoints"]
    multiplier: Number = eqx.field(repr=False)

    def __init__(
        self,
        function: Callable[[Scalar], Real],
        support: Real | tuple[Real, Real] | list[float],
        breakpoints: RealLike = (),
    ) -> None:
        self.function = Traced(function, 0.0, name="The kernel's function")
        if self.function.shape != ():
            raise InputError(
                f"The kernel's function must return one number, but returns shape "
                f"{self.function.shape}. For several types, use sj.MultiTypeRenewal."
            )
        pair = support if isinstance(support, tuple | list) or np.ndim(support) else (0.0, support)
        self.support = as_real(pair, "The kernel's support", 1)
        if len(self.support) != 2:
            raise InputError("The kernel's support must be a last age, or a first and a last.")
        self.breakpoints = as_real(breakpoints, "The kernel's breakpoints", 1)
        self.multiplier = np.ones(())

    def checks(self) -> Iterator[Check]:
        yield non_negative(self.support, "Each end of the kernel's support")
        yield positive(self.support[1] - self.support[0], "The length of the kernel's support")
        yield finite(self.breakpoints, "Each breakpoint of the kernel")
        yield non_negative(_rule(self, 27)[2], "Each value of the kernel's function")

    @property
    def factor(self) -> Number:
        return self.multiplier

    @property
    def knots(self) -> Array:
        """The ends of the support and the breakpoints within it, in ascending order."""
        return jnp.sort(jnp.append(self.support, jnp.clip(self.breakpoints, *self.support)))

    def __call__(self, x: Real) -> Array:
        """φ at ages within the support."""
        return self.multiplier * jnp.vectorize(self.function)(x)

    def laplace(self, s: RealOrComplex, coarse: bool = False) -> Array:
        ages, weights, values = _rule(self, 27 if coarse else 64)
        return jnp.exp(-jnp.asarray(s)[..., None] * ages) @ (weights * values)


@partial(jax.jit, static_argnums=1)
def _rule(kernel: KernelFunction, panels: int) -> tuple[Array, Array, Array]:
    """Ages, weights and φ. Panels shrink towards each knot, where φ may be singular."""
    nodes, weights = gauss_legendre(12)
    toward = 4.0 ** np.arange(-panels, 0) / panels
    edges = np.concatenate([toward, np.linspace(0, 1, panels + 1), 1 - toward[-18:]])
    edges = np.sort(edges)
    unit = (edges[:-1, None] + np.diff(edges)[:, None] * nodes).ravel()
    lengths = jnp.diff(kernel.knots)[:, None]
    ages = (kernel.knots[:-1, None] + lengths * unit).ravel()
    sizes = (lengths * (np.diff(edges)[:, None] * weights).ravel()).ravel()
    # A node that rounds onto its knot could meet a singularity, and weighs nothing.
    on_knot = jnp.any(ages[:, None] == kernel.knots, axis=1)
    inner = jnp.where(on_knot, jnp.mean(kernel.support), ages)
    return ages, sizes, jnp.where(on_knot, 0.0, kernel(inner))
