"""A kernel as a chain of convolutions, each with one stage's own weight function.

A sum of stages has no density in closed form, but convolving with it is convolving with each
stage in turn. Fixed stages are mere delays.
"""

from typing import cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...models.durations.basic import ContinuousDuration, Duration, Fixed
from ...models.kernels import GenerationTime, Kernel, KernelFunction, Stages
from ...numerics.types import Number, Real

# Panel edges to the right of the mean, in standard deviations of the logarithm of the age.
_RIGHT = np.array([0, 0.9, 1.8, 2.7, 3.6, 4.6, 5.8, 7.2])


class Profile(eqx.Module):
    """A weight by age: a stage's density, its survival, or a user's kernel.

    Ages are counted from `origin`, the first at which the weight can be positive.
    """

    stage: Duration | Kernel
    survival: bool = eqx.field(static=True, default=False)

    @property
    def continuous(self) -> ContinuousDuration:
        """The stage, where it is neither fixed nor a user's kernel."""
        return cast(ContinuousDuration, self.stage)

    @property
    def bounded(self) -> bool:
        """Whether the weight ends at its last knot. If not, it is positive and smooth for ever."""
        return isinstance(self.stage, Fixed | KernelFunction) or len(self.continuous.knots) > 1

    @property
    def knots(self) -> Array:
        """The ages, from infection, at which the weight is not smooth."""
        if isinstance(self.stage, Fixed):
            return jnp.array([0.0, self.stage.mean])
        stage = cast(ContinuousDuration | KernelFunction, self.stage)
        return jnp.append(0.0, stage.knots) if self.survival and self.bounded else stage.knots

    @property
    def origin(self) -> Array:
        return self.knots[0]

    def mass(self, s: Real) -> Array:
        """The integral of the weight times exp(−s · age)."""
        transform = self.stage.laplace
        if self.survival:
            assert isinstance(self.stage, Duration)
            transform = self.stage.survival_laplace
        return transform(s) * jnp.exp(s * self.origin)

    def log_weight(self, age: Array) -> Array:
        """For a profile that is not bounded."""
        stage = self.continuous
        return stage.log_survival(age) if self.survival else stage.log_density(age)

    def weight(self, age: Array) -> Array:
        """For a bounded profile, at any age."""
        within = age < self.knots[-1] - self.origin
        x = jnp.where(within, age + self.origin, (self.origin + self.knots[-1]) / 2)
        if isinstance(self.stage, Fixed):
            return jnp.where(within, 1.0, 0.0)
        if isinstance(self.stage, KernelFunction):
            return jnp.where(within, self.stage(x), 0.0)
        stage = self.continuous
        return jnp.where(within, stage.survival(x) if self.survival else stage.density(x), 0.0)

    def log_edges(self, last: Number, left: int, far: int) -> Array:
        """Logarithms of panel edges up to the age `last`, for a profile that is not bounded.

        Panels widen towards age 0, where a density may be singular, and into the tail, which
        carries the infection across a deep trough.
        """
        stage, top = lax.stop_gradient(self.continuous), jnp.log(last)
        spread = jnp.sqrt(jnp.log1p((stage.sd / stage.mean) ** 2))
        reach = 40.0 * jnp.maximum(1.0, spread**4)
        below = -spread * (jnp.minimum(reach, 600.0) / spread) ** np.linspace(1, 0, left)
        near = jnp.log(stage.mean) + jnp.append(below, jnp.minimum(spread, 0.65) * _RIGHT)
        tail = near[-1] + (top - near[-1]) * np.linspace(0, 1, far + 1)[1:] ** 1.3
        edges = lax.stop_gradient(jnp.append(near, tail))
        return jnp.where(edges < top - 1e-9, edges, top).at[-1].set(top)

    def cuts(self, span: Array) -> Array:
        """Ages, beside the knots, at which to cut a bounded profile into panels."""
        span, knots = lax.stop_gradient((span, self.knots - self.origin))
        if not isinstance(self.stage, KernelFunction):
            return span * (np.arange(6) + 0.63661977) / 6.3
        # A user's function may be narrow within its support, or singular at a knot.
        cuts = [span * (np.arange(40) + 0.63661977) / 40.3, span / 64 * 2.5 ** -np.arange(1, 50)]
        if len(knots) <= 5:
            closing = span / 100 * 4.0 ** -np.arange(9)
            cuts += [(knots[1:, None] - closing).ravel(), (knots[1:-1, None] + closing).ravel()]
        return jnp.abs(jnp.concatenate(cuts))


class Link(eqx.Module):
    """One convolution. Its `source` is 0 for incidence, or n for the result of the n-th link.

    The final links, each after its `delay`, add up to the whole kernel.
    """

    profile: Profile
    delay: Number | None
    source: int = eqx.field(static=True)
    final: bool = eqx.field(static=True)


def chain(kernel: Kernel) -> list[Link]:
    """The links of a kernel, leaving out its constant factor."""
    if isinstance(kernel, KernelFunction):
        return [Link(Profile(kernel.factorised()[1]), None, 0, True)]
    infectious = len(kernel.infectious.parts) if isinstance(kernel, Stages) else 0
    stages = kernel.durations
    links: list[Link] = []
    delay, source = None, 0
    for position, stage in enumerate(stages, start=1):
        if position > len(stages) - infectious:
            links.append(Link(Profile(stage, survival=True), delay, source, True))
            if position == len(stages):
                break
        if isinstance(stage, Fixed):
            delay = stage.mean if delay is None else delay + stage.mean
        else:
            links.append(Link(Profile(stage), None, source, False))
            source = len(links)
    if isinstance(kernel, GenerationTime):
        links[-1] = Link(links[-1].profile, delay, links[-1].source, True)
    return links


def age_range(links: list[Link]) -> tuple[Array, Array]:
    """The ages outside which the whole kernel is 0. The last may be infinite."""
    ranges = [jnp.zeros(2)]
    for link in links:
        own = jnp.array(
            [link.profile.origin, link.profile.knots[-1] if link.profile.bounded else np.inf]
        )
        ranges.append(ranges[link.source] + own + (0.0 if link.delay is None else link.delay))
    finals = jnp.array([ages for ages, link in zip(ranges[1:], links, strict=True) if link.final])
    return finals[:, 0].min(), finals[:, 1].max()
