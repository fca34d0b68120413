"""`LinearODE` and `Compartments` in one form: x′ = (F(t) − V(t)) x for the infected."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...models.linear_ode import LinearODE
from ...numerics.checks import as_real
from ...numerics.driver import Attempt, Estimate, cascade, value_or_raise
from ...numerics.period_mesh import Mesh, even_mesh, piece_edges, resolve
from ...numerics.perron import SMALL
from ...status import Method, Status
from .disease_free import DiseaseFree, disease_free, is_seasonal
from .structure import structure

# The relative error of the disease-free state is multiplied by this in that of R0.
STATE_ELASTICITY = 10.0
_CELLS = 8192


def first_failure(*cases: tuple[Any, Any], otherwise: Any = Status.OK) -> Array:
    """The status of the first (condition, status) whose condition holds."""
    status = jnp.asarray(otherwise, int)
    for condition, code in reversed(cases):
        status = jnp.where(condition, code, status)
    return status


class System(eqx.Module):
    """A model about its disease-free state. `edges` end its smooth pieces, from 0 to the period.

    Methods take times of any shape, and return them as the last axes.
    """

    model: Any
    state: DiseaseFree | None
    edges: Array

    @classmethod
    def of(cls, model: Any, state: DiseaseFree | None) -> "System":
        """A model without seasons is given the period 1."""
        if isinstance(model, LinearODE):
            return cls(model, state, piece_edges(model.period, model.breakpoints))
        if is_seasonal(model):
            return cls(model, state, piece_edges(model.period, model.breakpoints()))
        return cls(model, state, jnp.array([0.0, 1.0]))

    @property
    def size(self) -> int:
        """The number of infected compartments."""
        return self.model.size if self.state is None else len(self.model.infected)

    @property
    def is_tame(self) -> bool:
        """Whether the rates are known to be periodic and to vary slowly between the edges."""
        if self.state is None or self.state.orbit is not None:
            return False
        slow = all(forcing.degree <= 6 for forcing in self.model.forcings().values())
        return slow and structure(self.model.spec).is_tame

    @property
    def may_be_one_period(self) -> bool:
        """Whether a table that stops at the end of the first period is taken to repeat."""
        return self.state is None and len(self.model.breakpoints) > 0

    def rates(self, t: Array) -> tuple[Array, Array]:
        """F and V."""
        if self.state is not None:
            parts = structure(self.model.spec)
            return self._matrix(parts.F, t), self._matrix(parts.V, t)
        matrices = self.model.matrices
        for _ in range(jnp.ndim(t)):
            matrices = jax.vmap(matrices, in_axes=-1, out_axes=-1)
        return matrices(t)

    def entries(self, t: Array, factor: Any) -> dict[tuple[int, int], Array]:
        """The entries of `factor` · F − V that can differ from 0. Constant ones are scalars."""
        if self.state is None:
            F, V = self.rates(t)
            return {at: factor * F[at] - V[at] for at in np.ndindex(F.shape[:2])}  # type: ignore[misc]
        parts = structure(self.model.spec)
        entries: dict[tuple[int, int], Any] = {}
        values = self.model.function([*parts.F.values(), *parts.V.values()])(t, self.state(t))
        for index, (at, value) in enumerate(zip([*parts.F, *parts.V], values, strict=True)):
            term = factor * value if index < len(parts.F) else -value
            entries[at] = entries[at] + term if at in entries else term
        return entries

    def branching(self, t: Array) -> tuple[Array, Array]:
        """F − V split anew: into events that add a case, and those that move or remove one."""
        F, V = self.rates(t)
        if self.state is None:
            return F, V
        births = self._matrix(structure(self.model.spec).births, t)
        return births, births - F + V

    def sample(self, t: Array) -> Array:
        """F, V and every other rate that has to be checked, along the first axis."""
        rates = [matrix.reshape(-1, *jnp.shape(t)) for matrix in self.rates(t)]
        if self.state is not None:
            parts = structure(self.model.spec)
            others = self._values([*parts.never_negative, *parts.imports, *parts.demography], t)
            rates += [value[None] for value in others]
        return jnp.concatenate(rates)

    def matrices_of(self, sample: Array) -> Array:
        """F and V from a `sample`, stacked."""
        return sample[: 2 * self.size**2].reshape(2, self.size, self.size)

    def check_signs(self, lowest: Array, highest: Array) -> Array:
        """A status from the least and greatest values of a `sample` over the period."""
        slack = 1e-12 * jnp.maximum(highest, -lowest)
        (F_below, V_below), V_above = (
            self.matrices_of(lowest < -slack),
            self.matrices_of(highest > slack)[1],
        )
        negative = F_below.any() | jnp.any(V_above & ~np.eye(self.size, dtype=bool))
        if self.state is None:
            return first_failure((negative | jnp.diag(V_below).any(), Status.NEGATIVE_RATE))
        parts = structure(self.model.spec)
        ends = np.cumsum([2 * self.size**2, len(parts.never_negative), len(parts.imports)])
        return first_failure(
            (negative | jnp.any((lowest < -slack)[ends[0] : ends[1]]), Status.NEGATIVE_RATE),
            (jnp.any(slack[ends[1] : ends[2]] > 0), Status.IMPORTED_INFECTION),
        )

    def _values(self, expressions: Any, t: Array) -> list[Array]:
        assert self.state is not None
        values = self.model.function(expressions)(t, self.state(t))
        return [jnp.broadcast_to(value, jnp.shape(t)) for value in values]

    def _matrix(self, entries: dict[tuple[int, int], Any], t: Array) -> Array:
        values, size = self._values(entries.values(), t), self.size
        if size <= SMALL:
            # A sum fuses with the arithmetic that follows it; a stack would be written out.
            units = np.eye(size**2).reshape(size, size, size, size, *[1] * jnp.ndim(t)) > 0
            terms = (jnp.where(units[at], x, 0.0) for at, x in zip(entries, values, strict=True))
            return sum(terms, jnp.zeros((size, size, *jnp.shape(t))))
        index = np.zeros((size, size), int)
        for position, place in enumerate(entries):
            index[place] = position + 1
        return jnp.stack([jnp.zeros(jnp.shape(t)), *values])[index]


class Linearised(NamedTuple):
    """A system, cells for it, a status, and the relative error of the disease-free state."""

    system: System
    mesh: Mesh
    status: Array
    error: Array


def linearise(model: Any, adaptive: bool, cut: Array | None = None) -> Linearised:
    """With `adaptive`, the cells follow the pulses and corners of the rates.

    A piece begins at the time `cut`, if one is given.
    """
    state, error, status = None, jnp.zeros(()), jnp.asarray(Status.OK.value)
    if not isinstance(model, LinearODE):
        state, error, status = disease_free(model)
    system = System.of(model, state)
    if cut is not None:
        edges = piece_edges(system.edges[-1], jnp.append(system.edges[1:-1], cut))
        system = System(model, state, edges)
    fixed = lax.stop_gradient(system)
    orbit = state.orbit if state is not None and cut is None else None
    mesh = even_mesh(fixed.edges) if orbit is None else orbit.mesh
    if adaptive and not system.is_tame:

        def rates(t: Array) -> Array:
            return jnp.stack(fixed.rates(t)).ravel()

        mesh, resolved = resolve(rates, fixed.edges, mesh, _CELLS)
        status = first_failure((status != Status.OK, status), (~resolved, Status.NOT_CONVERGED))
    return Linearised(system, mesh, status, error)


def matrices(model: Any, times: Any) -> tuple[Array, Array]:
    """F and V along the disease-free state, each over (time, row, column)."""
    if not isinstance(model, LinearODE):
        is_seasonal(model)
    found = cascade([Attempt(_matrices, "forward")], (model, as_real(times, "times", 1)))
    return value_or_raise(found, "the linearised model")


def _matrices(subject: tuple[Any, Array]) -> Estimate:
    model, times = subject
    system, _, status, error = linearise(model, adaptive=False)
    rates = tuple(jnp.moveaxis(x, -1, 0) for x in system.rates(jnp.mod(times, system.edges[-1])))
    return Estimate(rates, error, status, Method.CLOSED_FORM)
