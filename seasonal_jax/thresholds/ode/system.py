"""`LinearODE` and `Compartments` in one form: x′ = (F(t) − V(t)) x for the infected."""

import abc
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ...models.linear_ode import LinearODE
from ...numerics.attempts import first_failure
from ...numerics.orbit import Orbit
from ...numerics.sharpness import Sharpness, sharpness
from ...numerics.types import Index, Matrix, Real, Scalar, Vector
from ...numerics.xla.fusion import with_stored_waves
from ...status import Status

Matrices: TypeAlias = Float[Array, "n n *times"]
Sample: TypeAlias = Float[Array, "rates ..."]

# Above this many compartments arithmetic outweighs overheads, and memory has to be watched.
LARGE = 16
# Beyond this many infected states of a model with strata, F and V are never written out.
MOST_WRITTEN_OUT = 512


class System(eqx.Module):
    """A model about its disease-free state. `edges` end its smooth pieces, from 0 to the period.

    Methods take times of any shape, and return them as the last axes.
    """

    edges: Float[Array, " edges"]

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of infected compartments."""

    @property
    def orbit(self) -> Orbit | None:
        """The disease-free state, if it is periodic."""
        return None

    @property
    def is_tame(self) -> bool:
        """Whether the rates are known to be periodic and to vary slowly between the edges."""
        return False

    @property
    def may_be_one_period(self) -> bool:
        """Whether a table that stops at the end of the first period is taken to repeat."""
        return False

    @property
    def has_pulses(self) -> bool:
        """Whether the infected change at once at some of the edges."""
        return False

    def pulse(self, edge: Index, x: Vector) -> tuple[Vector, Vector]:
        """At an edge x gains the first of these as new infections, and loses the second."""
        return 0 * x, 0 * x

    def pulse_matrices(self, edge: Index) -> tuple[Matrix, Matrix]:
        """The matrices of those two maps."""
        return jax.jacfwd(lambda x: self.pulse(edge, x))(jnp.ones(self.size))

    def pulses_as_rates(self) -> Float[Array, "2 n n"]:
        """The sum of each over the period, per unit of time."""
        each = lax.map(
            lambda edge: jnp.stack(self.pulse_matrices(edge)), jnp.arange(len(self.edges))
        )
        return each.sum(axis=0) / self.edges[-1]

    def parts(self, x: Vector) -> list[Vector]:
        """x by compartment, if those have strata."""
        return [x]

    def lean(self) -> "System":
        """The same, but its samples may hold F and V as their products with a vector of ones."""
        return self

    def fastest(self, peak: Vector) -> Scalar:
        """The greatest rate at which a compartment is left, from the peak of each sample."""
        return jnp.diag(self.matrices_of(peak)[1]).max()

    @abc.abstractmethod
    def rates(self, t: Array) -> tuple[Matrices, Matrices]:
        """F and V."""

    @abc.abstractmethod
    def products(self, t: Scalar, x: Vector, inside: Scalar | None = None) -> tuple[Vector, Vector]:
        """F x and V x at one time. Steps may be read at a time `inside` the same piece."""

    def entries(self, t: Array, factor: Real) -> dict[tuple[int, int], Array]:
        """The entries of `factor` · F − V that can differ from 0. Constant ones are scalars."""
        F, V = self.rates(t)
        return {(i, j): factor * F[i, j] - V[i, j] for i, j in np.ndindex(F.shape[:2])}

    def branching(self, t: Array) -> tuple[Matrices, Matrices]:
        """F − V split anew: into events that add a case, and those that move or remove one."""
        return self.rates(t)

    @abc.abstractmethod
    def sample(self, t: Array) -> Sample:
        """The entries of F and V, then every other rate that has to be checked."""

    @abc.abstractmethod
    def matrices_of(self, sample: Vector) -> tuple[Matrix, Matrix]:
        """F and V from a `sample`."""

    @abc.abstractmethod
    def check_signs(self, lowest: Vector, highest: Vector) -> Index:
        """A status from the least and greatest values of a `sample` over the period."""

    @abc.abstractmethod
    def sharpness(self, t: Scalar) -> Sharpness:
        """What shows the features of the rates that are too short to be sampled."""

    def watched(self, t: Array) -> Sample:
        """Numbers that show every pulse, corner and trend of the rates."""
        return self.sample(t)


class GivenMatrices(System):
    """A `LinearODE`."""

    model: LinearODE

    @property
    def size(self) -> int:
        return self.model.size

    @property
    def may_be_one_period(self) -> bool:
        return len(self.model.breakpoints) > 0

    def rates(self, t: Array) -> tuple[Matrices, Matrices]:
        return jax.vmap(self.rates, -1, -1)(t) if jnp.ndim(t) else self.model.matrices(t)

    def products(self, t: Scalar, x: Vector, inside: Scalar | None = None) -> tuple[Vector, Vector]:
        F, V = with_stored_waves(self.model.matrices, t)
        return F @ x, V @ x

    def sample(self, t: Array) -> Sample:
        return jnp.concatenate([matrix.reshape(-1, *jnp.shape(t)) for matrix in self.rates(t)])

    def matrices_of(self, sample: Vector) -> tuple[Matrix, Matrix]:
        F, V = sample.reshape(2, self.size, self.size)
        return F, V

    def check_signs(self, lowest: Vector, highest: Vector) -> Index:
        is_transfer = np.append(np.zeros(self.size**2, bool), ~np.eye(self.size, dtype=bool))
        return signs(lowest, highest, ~is_transfer, is_transfer, np.zeros_like(is_transfer))

    def sharpness(self, t: Scalar) -> Sharpness:
        return sharpness(self.model.matrices, t)

    def watched(self, t: Array) -> Sample:
        """For a large model, sums along the rows, with weights too uneven to hide anything."""
        if self.size <= LARGE:
            return self.sample(t)
        if jnp.ndim(t):
            return jax.vmap(self.watched, -1, -1)(t)
        # Unlike a matrix product, a sum fuses with the function that gives the entries.
        weights = 2 + np.sin(np.arange(self.size))
        return jnp.concatenate([jnp.sum(x * weights, axis=1) for x in self.model.matrices(t)])


def signs(
    lowest: Vector, highest: Vector, rates: np.ndarray, transfers: np.ndarray, imports: np.ndarray
) -> Index:
    """`rates` are never below 0, `transfers` never above it, and `imports` always 0."""
    slack = 1e-12 * jnp.maximum(highest, -lowest)
    negative = jnp.any((rates & (lowest < -slack)) | (transfers & (highest > slack)))
    return first_failure(
        (negative, Status.NEGATIVE_RATE),
        (jnp.any(imports & (slack > 0)), Status.IMPORTED_INFECTION),
    )
