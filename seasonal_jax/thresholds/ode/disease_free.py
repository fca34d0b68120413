"""The steady or periodic state that a compartment model reaches when nobody is infected."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Float

from ...models.named.compartments import Compartments
from ...models.named.environment import Environment, sharpness_of
from ...numerics.attempts import Estimate
from ...numerics.attractor import periodic_state, steady_state
from ...numerics.orbit import Interpolant, Jump, Orbit
from ...numerics.period_mesh import even_mesh, integral, resolve
from ...numerics.sparse import Sparse
from ...numerics.stepping import Field
from ...numerics.types import Index, Real, Scalar, Vector
from ...status import Method, Status
from .structure import Demography, structure

_CELLS = 2048


class DiseaseFree(eqx.Module):
    """The disease-free state: `state`, with the compartments in `rows` following `orbit`."""

    state: Vector
    orbit: Orbit | None = None
    interpolant: Interpolant | None = None
    rows: tuple[int, ...] = eqx.field(static=True, default=())

    def __call__(self, t: Array) -> Float[Array, "n ..."]:
        """The compartments along the first axis, at times of any shape."""
        if self.orbit is None or self.interpolant is None:
            return self.state
        if jnp.ndim(t):
            return jax.vmap(self.__call__, -1, -1)(t)
        period = self.orbit.edges[-1]
        moving = self.interpolant(t - period * jnp.floor(lax.stop_gradient(t / period)))
        return _with_rows(self.state, self.rows, moving)

    def before_edge(self, edge: Index) -> Vector:
        """The state on reaching an edge of the period's pieces, before its pulse."""
        if self.orbit is None:
            return self.state
        return _with_rows(self.state, self.rows, self.orbit.before_edge(edge))


def just_after(edges: Array, edge: Index) -> Scalar:
    """The time at which a pulse reads any steps, which is past those of its own moment."""
    return edges[edge] + 1e-10 * edges[-1]


def disease_free(model: Compartments, moving: Demography) -> tuple[DiseaseFree, Scalar, Index]:
    """The disease-free state, its relative error and a status. Only `moving` compartments move."""
    guess, rows = model.disease_free_guess(), moving.rows
    if not rows:
        return DiseaseFree(guess), jnp.zeros(()), jnp.asarray(Status.OK.value)

    def field_of(model: Compartments) -> Field:
        return Partial(partial(_changes, moving), model.environment(), model.disease_free_guess())

    def with_pulses(model: Compartments) -> tuple[Field, Jump | None]:
        if not moving.pulses:
            return field_of(model), None
        environment, guess = model.environment(), model.disease_free_guess()
        edges, kinds = model.pieces()

        def jump(edge: Index, y: Vector) -> Vector:
            inputs = environment.at(
                edges[edge], _with_rows(guess, rows, y), just_after(edges, edge)
            )
            each = enumerate(moving.pulses)
            return y + sum(jnp.where(kinds[edge] == k, pulse(inputs), 0.0) for k, pulse in each)

        return field_of(model), jump

    start = Sparse.picking(rows, len(guess)) @ guess
    if not moving.is_seasonal:
        state, error, found = steady_state(lambda each: Partial(field_of(each), 0.0), model, start)
        status = jnp.where(found, Status.OK, Status.NO_DISEASE_FREE_STATE)
        return DiseaseFree(_with_rows(guess, rows, state)), error, status
    edges = model.pieces()[0]
    mesh, resolved = even_mesh(edges), jnp.asarray(True)
    if not structure(model.spec).is_tame:
        # With no compartment empty, every seasonal coefficient shows in the rates of change.
        filled = jnp.where(start > 0, start, 1e-3 * guess.max() + (guess.max() == 0))
        fixed, filled, fixed_edges = lax.stop_gradient((model, filled, edges))
        field, environment = field_of(fixed), fixed.environment()
        mesh, resolved = resolve(
            lambda t: field(t, filled),
            lambda t: sharpness_of(model.spec, environment.at(t, filled)),
            fixed_edges,
            mesh,
            _CELLS,
        )
    orbit, error, found = periodic_state(
        with_pulses, model, edges, mesh, start, _CELLS, moving.has_sinks
    )
    status = jnp.where(found, Status.OK, Status.NO_DISEASE_FREE_STATE)
    if moving.pulses:
        sizes = lax.stop_gradient(orbit.values)
        status = jnp.where(sizes.min() < -1e-9 * sizes.max(), Status.NEGATIVE_STATE, status)
    return (
        DiseaseFree(guess, orbit, orbit.interpolant(), rows),
        error,
        jnp.where(resolved, status, Status.NOT_CONVERGED),
    )


def population_growth(model: Compartments) -> Estimate:
    """The rate at which the uninfected grow in the long run, where only their shares settle."""
    moving = structure(model.spec).read
    state, error, status = disease_free(model, moving)

    def rate(t: Scalar) -> Scalar:
        sizes = state(t)
        changes = moving.changes(model.environment().at(t, sizes))
        return changes.sum() / sizes[np.array(moving.rows)].sum()

    if state.orbit is None:
        return Estimate(rate(jnp.zeros(())), error, status, Method.COLLOCATION)
    edges, mesh, _ = state.orbit
    return Estimate(integral(rate, edges, mesh) / edges[-1], error, status, Method.COLLOCATION)


def _changes(
    moving: Demography, environment: Environment, guess: Vector, t: Real, y: Vector
) -> Vector:
    changes = jnp.asarray(moving.changes(environment.at(t, _with_rows(guess, moving.rows, y))))
    return changes - changes.sum() / y.sum() * y if moving.in_shares else changes


def _with_rows(state: Vector, rows: tuple[int, ...], values: Vector) -> Vector:
    placed = Sparse.picking(rows, len(state)).T @ values
    return jnp.where(np.isin(np.arange(len(state)), rows), placed, state)
