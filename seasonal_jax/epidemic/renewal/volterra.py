"""The nonlinear renewal equation, by collocation on panels of adaptive width.

Incidence is B(t) = c(t) s(t) Λ(t), where c is the contact rate with its season, s the share of the
population that is susceptible, and Λ = φ ∗ B the infectiousness of all earlier cases. Time is
counted from the model's start, when the first cases are all infected at once. B jumps where c does
and where those cases meet a corner of φ, and has a corner of its own one such delay after each
jump. Panels end at all these times, which makes the solution differentiable in them.
"""

from collections.abc import Sequence
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...models.durations.basic import Duration
from ...models.kernels import GenerationTime, Stages
from ...models.named.renewal import NamedRenewal
from ...numerics.linear import gauss_jordan
from ...numerics.panels import (
    INTEGRATION,
    NODES,
    ORDER,
    WEIGHTS,
    Panels,
    Scaled,
    convolve,
    own_weights,
    roughness,
    times_vector,
)
from ...numerics.roots import implicit_root
from ...numerics.stepping import resized
from ...numerics.types import Index, Numbers, Scalar
from ..schedule import Campaign, Position, Regime, Schedule
from .tables import Tables, knots, mean, variance

CAPACITY = 2**13


class History(NamedTuple):
    """The solution so far. `counts` holds the infections after the start, up to each edge."""

    incidence: Panels
    counts: Array
    infected: Array
    exposure: Array
    position: Position
    corners_passed: Array
    h: Array
    failed: Array
    # Only the adjoint equation needs these: c · s, and the hazard c · Λ / N.
    rates: tuple[Panels, ...]

    @property
    def infections(self) -> Array:
        """The infections after the start."""
        return self.counts[self.incidence.used]


class _Collocation(NamedTuple):
    """b = contact · (earlier + own b) · (free − taking b), at the nodes of one panel."""

    contact: Array
    earlier: Array
    own: Array
    free: Array
    taking: Array

    def terms(self, b: Array) -> tuple[Array, Array]:
        """Λ and s."""
        return self.earlier + times_vector(self.own, b), self.free - times_vector(self.taking, b)

    def residual(self, b: Array) -> Array:
        force, susceptible = self.terms(b)
        return b - self.contact * susceptible * force

    def solve(self) -> Array:
        """b by Newton's method, with derivatives that follow from the equations alone."""
        still = lax.stop_gradient(self)

        def newton(_: Index, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            b = carry[0]
            force, susceptible = still.terms(b)
            slope = susceptible[:, None] * still.own - force[:, None] * still.taking
            inverse = gauss_jordan(jnp.eye(ORDER) - still.contact[:, None] * slope)
            return b - times_vector(inverse, still.residual(b)), inverse

        b, inverse = lax.fori_loop(0, 5, newton, (jnp.zeros(ORDER), jnp.eye(ORDER)))
        return implicit_root(self.residual, b, lambda _, right: times_vector(inverse, right))


def _sums(corners: Array) -> Array:
    """The corners, then their sums by two and by three if they are few.

    Each delay makes a jump of B one order smoother, and each derivative one order rougher again.
    """
    if len(corners) > 3:
        return corners
    two = (corners[:, None] + corners)[np.triu_indices(len(corners))]
    return jnp.concatenate([corners, two, (two[:, None] + corners).ravel()])


def _stages(model: NamedRenewal) -> tuple[Sequence[Duration], Sequence[Duration]]:
    """The latent stages and the infectious ones. A generation time counts as the latter."""
    kernel = cast(Stages | GenerationTime, model.linear().kernel)
    if not isinstance(kernel, Stages):
        return (), kernel.duration.parts
    return () if kernel.latent is None else kernel.latent.parts, kernel.infectious.parts


class Volterra:
    """One model, solved to one tolerance."""

    def __init__(self, model: NamedRenewal, campaign: Campaign | None, tolerance: Array) -> None:
        self.model, self.tolerance, self.tables = model, tolerance, Tables(tolerance)
        used = model.spec.seasons
        self.schedule = Schedule(model, used, campaign)
        # A model that lacks either is refused before it gets here.
        self.population, self.seeds = cast(
            tuple[Scalar, Scalar], (model.population, model.initial_infected)
        )
        latent, infectious = _stages(model)
        self.latent, parts = latent, [*latent, *infectious]
        self.survival = self.tables.presence((), parts)
        if isinstance(model.linear().kernel, Stages):
            self.kernel = self.tables.presence(latent, infectious) if latent else self.survival
            self.corners = jnp.append(knots(latent), knots(parts))
            self.mass, spread = mean(infectious), variance(parts) + mean(infectious) ** 2 / 12
        else:
            self.kernel, self.corners = self.tables.density(parts), knots(parts)
            self.mass, spread = jnp.ones(()), variance(parts)
        self.delays = _sums(self.corners)
        self.generation = lax.stop_gradient(mean(parts))
        # A wider panel would have nodes that see no past, or let a narrow pulse through. The limit
        # follows the tolerance so that two tolerances never share their panels.
        widest = jnp.minimum(2 * self.generation, 4 * jnp.sqrt(spread))
        self.widest = lax.stop_gradient(widest * (tolerance / 1e-8) ** 0.06)

    def first(self, with_rates: bool = False) -> History:
        """The history up to the start."""
        return History(
            incidence=Panels.empty(CAPACITY),
            counts=jnp.zeros(CAPACITY + 1),
            infected=Scaled(0.0, self.seeds).size,
            exposure=jnp.zeros(()),
            position=self.schedule.first(),
            corners_passed=jnp.zeros(len(self.corners), bool),
            h=self.widest / 4,
            failed=~self.tables.sound,
            rates=(Panels.empty(CAPACITY),) * (2 if with_rates else 0),
        )

    def contact(self, regime: Regime, t: Array) -> Array:
        """c at a time since the start."""
        kernel = cast(Stages | GenerationTime, self.model.linear(regime.parameters).kernel)
        rate: Numbers = kernel.contact_rate if isinstance(kernel, Stages) else kernel.mean_r0
        for season in regime.seasons(self.schedule.start + t).values():
            rate = rate * season
        return cast(Array, rate if regime.multiplier is None else rate * regime.multiplier)

    def summed(
        self, table: Panels, incidence: Panels, t: Array, inside: Scalar | None = None
    ) -> Scaled:
        """A function of the age of infection, summed over all cases so far."""
        level, factor = table.at(t, inside)
        scale = Scaled(0.0, self.seeds).size
        seeds = Scaled(level + scale, factor * self.seeds / jnp.exp(jnp.maximum(scale, -700)))
        return convolve(table, incidence, t).plus(seeds)

    def advance(self, history: History, end: Array) -> History:
        """The history up to time `end`, or wherever it fails."""

        def going(carry: tuple[History, Array]) -> Array:
            return ~carry[0].failed & ~carry[1]

        start = history, jnp.asarray(False)
        return lax.while_loop(going, lambda c: self._try_panel(c[0], end), start)[0]

    def _try_panel(self, history: History, end: Array) -> tuple[History, Array]:
        schedule, begin = self.schedule, history.incidence.end
        regime = schedule.regime(history.position)
        jump, which = schedule.upcoming(history.position, regime, schedule.start + end)
        ahead = jnp.where(history.corners_passed, jnp.inf, self.corners)
        corner = jnp.argmin(ahead)
        at_corner = ahead[corner] <= jump - schedule.start
        stop = jnp.where(at_corner, ahead[corner], jump - schedule.start)
        echo = self._next_echo(regime, begin + 1e-9 * self.generation)
        at_echo = echo < stop - 1e-9 * self.generation
        stop = jnp.where(at_echo, echo, stop)

        h = jnp.minimum(history.h, self.widest)
        if waves := sum(forcing.degree for forcing in regime.forcings.values()):
            h = jnp.minimum(h, lax.stop_gradient(self.model.period) / (3 * waves))  # type: ignore[operator]
        arrives = ~(begin + 1.01 * h < stop)
        finish = jnp.where(arrives, stop, begin + h)
        width = finish - begin
        level, incidence, force, contact, susceptible, ratio = self._collocate(
            history, regime, finish
        )
        keep = (ratio <= 1) | ((width <= 1e-14 * begin) & (ratio >= 0))

        panels = history.incidence.extended(finish, Scaled(level, incidence), keep)
        new, exposure = (width * jnp.exp(level) * (WEIGHTS * x).sum() for x in (incidence, force))
        rates = [
            Scaled(0.0, contact * susceptible),
            Scaled(level, contact * force / self.population),
        ]
        reached = keep & arrives & ~at_echo
        jumped = reached & ~at_corner
        proposal = resized(lax.stop_gradient(width), ratio)
        proposal = jnp.where(keep & arrives, jnp.maximum(proposal, h), proposal)
        infected = self.summed(*lax.stop_gradient((self.survival, panels, finish))).size
        history = History(
            incidence=panels,
            counts=history.counts.at[history.incidence.used + 1].set(history.infections + new),
            infected=jnp.where(keep, infected, history.infected),
            exposure=history.exposure + jnp.where(keep, exposure, 0.0),
            position=schedule.cross(history.position, jnp.where(jumped, which, -1), jump),
            corners_passed=history.corners_passed
            | (reached & at_corner & (np.arange(len(ahead)) == corner)),
            # A derivative may start a transient at a jump that the value does not feel.
            h=jnp.where(jumped & (which >= 0), jnp.minimum(proposal, self.widest / 2), proposal),
            failed=panels.full | ~(proposal > 1e-280),
            rates=tuple(
                p.extended(finish, r, keep) for p, r in zip(history.rates, rates, strict=False)
            ),
        )
        return history, jumped & (which < 0)

    def _next_echo(self, regime: Regime, after: Array) -> Array:
        """The first time after the given one that is a jump of B plus one of the `delays`."""
        start, delays = self.schedule.start, self.delays[:, None]
        echoes = [jnp.append(self.corners, self.schedule.events - start) + delays]
        for name in regime.jumps:
            forcing = regime.forcings[name]
            numbers = forcing.next_jump(start + after - delays)
            echoes.append(forcing.jump_time(numbers) - start + delays)
        times = jnp.hstack(echoes).ravel()
        times = jnp.where(times > after, times, jnp.inf)
        # Of echoes that differ only by rounding, the first listed is the sharpest.
        return times[jnp.argmin(times + self.generation * np.linspace(0, 1e-10, len(times)))]

    def _collocate(self, history: History, regime: Regime, finish: Array) -> tuple[Array, ...]:
        """On the next panel: a level, B and Λ over its exponential, c, s, and the error ratio."""
        begin = history.incidence.end
        h = finish - begin
        times = begin + h * NODES
        just_before = lax.stop_gradient(jnp.maximum(finish * (1 - 3e-16), begin))

        def past(table: Panels) -> Scaled:
            return lax.map(
                lambda t: self.summed(table, history.incidence, t, jnp.minimum(t, just_before)),
                times,
            )

        earlier, own = past(self.kernel), own_weights(self.kernel, h)
        level = jnp.maximum(earlier.size.max(), history.infected - 600)
        earlier_force = jnp.where(earlier.factor == 0, 0.0, earlier.at_level(level))
        if self.model.immunity == "lifelong":
            taken, taking = self.seeds + history.infections, h * INTEGRATION
        else:
            taken, taking = past(self.survival).at_level(), own_weights(self.survival, h)
        free, taking = 1 - taken / self.population, taking * jnp.exp(level) / self.population
        contact = self.contact(regime, times) + jnp.zeros(ORDER)

        equations = _Collocation(contact, earlier_force, own, free, taking)
        b = equations.solve()
        force, susceptible = equations.terms(b)
        # Errors are weighed against the panel's own content plus a little of what is still to come.
        pending = 0.01 * jnp.exp(history.infected - level)
        unsolved = 100 * jnp.abs(b - contact * susceptible * force).max()
        ratio = jnp.maximum(
            h * (roughness(b) + unsolved) / (h * jnp.abs(b).max() + pending + 1e-300),
            h * roughness(force) / (h * jnp.abs(force).max() + pending * self.mass + 1e-300),
        )
        ratio = lax.stop_gradient(jnp.abs(ratio)) / self.tolerance
        return level, b, force, contact, susceptible, ratio

    def count_at(self, history: History, t: Numbers) -> Array:
        """The infections after the start and up to a time within the history."""
        panels = history.incidence
        k = panels.find(t)
        begin = panels.edges[k]
        values = panels.read(k, begin + (t - begin) * NODES).at_level()
        return history.counts[k] + (t - begin) * (WEIGHTS * values).sum()
