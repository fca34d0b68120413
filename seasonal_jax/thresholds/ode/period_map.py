"""What the power methods share: one positive x goes round the period under x′ = (μF − V) x.

With M that map and ρ its spectral radius, ρ lies between the least and the greatest of
(M x)ᵢ / xᵢ (Collatz and Wielandt). The bracket can close only if one group infects all the others.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...numerics.attempts import Estimate, first_failure
from ...numerics.period_mesh import Mesh, even_mesh
from ...numerics.perron import EPS, reached_from
from ...numerics.stepping import Tape
from ...numerics.types import Flag, Index, Real, Scalar, Truth, Vector
from ...status import Method, Status
from .linearise import STATE_ELASTICITY, Linearised, OdeModel, is_constant, linearise
from .refinement import TOLERANCE
from .sampling import RateSummary, sample_rates
from .system import System

LEAST_SHARE = 1e-250

Products = Callable[[Scalar, Vector], tuple[Vector, Vector]]


class Period(NamedTuple):
    """What one period does to a vector: log ρ lies within `width` of `log_radius`."""

    log_radius: Scalar
    width: Scalar
    error: Scalar
    """What the steps add to that."""
    generations: Scalar
    """New infections over the number infected, summed over the period."""
    steps: Index
    tape: Tape | None

    @classmethod
    def blank(cls, tape: Tape | None) -> "Period":
        """Before the first."""
        zero = jnp.zeros(())
        return cls(zero, zero, zero, zero, jnp.zeros((), int), tape)

    @property
    def scale_of_growth(self) -> Scalar:
        """What the error in rT is measured against."""
        return jnp.maximum(jnp.abs(self.log_radius), 0.02 * self.generations)


class PeriodMap:
    """What M needs of one model. `linear.system` has derivatives, and `system` has none.

    A model is not `suited` if its fastest stage is left more than half of `reach` times a period.
    """

    def __init__(self, model: OdeModel, reach: float) -> None:
        system, mesh, status, state_error = linearise(model, adaptive=True)
        seen = sample_rates(lax.stop_gradient(system).lean(), mesh)
        if is_constant(model):  # Any period will do, and a long one lets the lesser modes die out.
            system = dataclasses.replace(system, edges=system.edges * (40 / seen.fastest))
        status = first_failure((status != Status.OK, status), otherwise=seen.status)
        self.linear = Linearised(system, mesh, status, state_error)
        self.system, self.fastest, self._seen = lax.stop_gradient(system), seen.fastest, seen
        self.period = self.system.edges[-1]
        affordable = 2 * self.period * seen.fastest < reach
        self.suited = (status == Status.OK) & affordable & _has_positive_mode(self.system, seen)

    def first_guess(self, growth: Truth) -> Scalar:
        """Of log μ. For a chain of stages, all infection over all removal is the averaged R0."""
        ratio = self._seen.mean[0].sum() / self._seen.mean[1].sum()
        return jnp.where(jnp.logical_not(growth) & (ratio > 0), -jnp.log(ratio.clip(0.1, 50)), 0.0)

    def estimate(
        self, root: Scalar, growth: Truth, last: Period, slope: Scalar, miss: Real, found: Flag
    ) -> Estimate:
        """r or R0, from the `root` r or log μ and the `last` period of the search for it.

        log ρ has this `slope` in log μ, and the search itself may `miss` log μ by so much.
        """
        rounding = 16 * EPS * (jnp.sqrt(last.steps) + last.generations + jnp.abs(last.log_radius))
        uncertain = last.width + last.error + rounding
        value = jnp.where(growth, root, jnp.exp(-jnp.where(growth, 0.0, root)))
        size, period = jnp.abs(lax.stop_gradient(value)), self.period
        error = jnp.where(growth, uncertain / period, size * (uncertain / slope + miss))
        accurate = error <= TOLERANCE * jnp.where(growth, last.scale_of_growth / period, size)
        turnover = jnp.where(growth, last.generations / period, 0.0)
        error += STATE_ELASTICITY * self.linear.error * (size + turnover)
        status = self.linear.status
        status = first_failure(
            (status != Status.OK, status), (~(found & accurate), Status.NOT_CONVERGED)
        )
        return Estimate(value, error, status, Method.FLOQUET)


def _has_positive_mode(system: System, seen: RateSummary) -> Flag:
    """Whether the most infectious compartment leads to every other, and everyone can leave."""
    (F, V), links = seen.mean, seen.peak > 0
    if F.shape[1] < system.size:
        return _spreads_to_all(system, F[:, 0])
    source = (np.arange(len(F)) == jnp.argmax(F.sum(axis=0))) & links[0].any()
    exits = V.sum(axis=0) > 1e-12 * jnp.abs(V).sum(axis=0)
    return reached_from(links[0] | links[1], source).all() & reached_from(links[1].T, exits).all()


def _spreads_to_all(system: System, incidence: Vector) -> Flag:
    """The same from products alone, starting at the state that most new infections enter.

    If somebody never leaves, no root is found.
    """
    (times,), _ = even_mesh(system.edges).times(system.edges, np.array([0.5]))

    def spread(state: tuple[Array, Flag]) -> tuple[Array, Flag]:
        Fx, Vx = jax.vmap(lambda t: system.products(t, 1.0 * state[0]))(times)
        reached = state[0] | (Fx - Vx > 0).any(axis=0)
        return reached, jnp.any(reached != state[0])

    source = np.arange(system.size) == jnp.argmax(incidence)
    return lax.while_loop(lambda state: state[1], spread, (source, incidence.any()))[0].all()


def products_on(system: System, mesh: Mesh, cell: Index) -> tuple[Products, Scalar, Scalar]:
    """F x and V x on one cell as a function of t and x, and the cell's beginning and length."""
    own = mesh.split(cell)
    inside, (begin, length) = own.reader(system.edges), own.spans(system.edges)
    middle = lax.stop_gradient(inside(begin + length / 2))
    return lambda t, x: system.products(inside(t), x, middle), begin, length


def entering(system: System, mesh: Mesh, cell: Index, log_factor: Real, z: Vector) -> Vector:
    """z = (shares of x, log Σx, generations so far) after any pulse at the start of a cell."""
    if not system.has_pulses:
        return z
    own, x = mesh.split(cell), z[:-2]
    new, lost = (jnp.where(own.begin_piece, part, 0.0) for part in system.pulse(own.piece, x))
    after = x + jnp.exp(log_factor) * new - lost
    growth = after.sum() / x.sum()
    return jnp.hstack([after / growth, z[-2] + jnp.log(growth), z[-1]])
