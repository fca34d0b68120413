"""The steady or periodic state that a compartment model reaches when nobody is infected."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Float

from ...models.named.compartments import Compartments, Environment
from ...numerics.attractor import periodic_state, steady_state
from ...numerics.orbit import Interpolant, Orbit
from ...numerics.period_mesh import even_mesh, piece_edges, resolve
from ...numerics.sparse import Sparse
from ...numerics.types import Index, Real, Scalar, Vector
from ...status import Status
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


def disease_free(model: Compartments, moving: Demography) -> tuple[DiseaseFree, Scalar, Index]:
    """The disease-free state, its relative error and a status. Only `moving` compartments move."""
    guess, rows = model.disease_free_guess(), moving.rows
    if not rows:
        return DiseaseFree(guess), jnp.zeros(()), jnp.asarray(Status.OK.value)

    def changes(environment: Environment, guess: Vector, t: Real, y: Vector) -> Vector:
        return jnp.asarray(moving.changes(environment.at(t, _with_rows(guess, rows, y))))

    start, known = Sparse.picking(rows, len(guess)) @ guess, (model.environment(), guess)
    if not moving.is_seasonal:
        state, error, found = steady_state(Partial(changes, *known, 0.0), start)
        status = jnp.where(found, Status.OK, Status.NO_DISEASE_FREE_STATE)
        return DiseaseFree(_with_rows(guess, rows, state)), error, status

    field, edges = Partial(changes, *known), piece_edges(model.period, model.breakpoints())
    mesh, resolved = even_mesh(edges), jnp.asarray(True)
    if not structure(model.spec).is_tame:
        # With no compartment empty, every seasonal coefficient shows in the rates of change.
        filled = jnp.where(start > 0, start, 1e-3 * guess.max() + (guess.max() == 0))
        fixed, filled, fixed_edges = lax.stop_gradient((field, filled, edges))
        mesh, resolved = resolve(lambda t: fixed(t, filled), fixed_edges, mesh, _CELLS)
    orbit, error, found = periodic_state(field, edges, mesh, start, _CELLS, moving.has_sinks)
    status = jnp.where(found, Status.OK, Status.NO_DISEASE_FREE_STATE)
    return (
        DiseaseFree(guess, orbit, orbit.interpolant(), rows),
        error,
        jnp.where(resolved, status, Status.NOT_CONVERGED),
    )


def _with_rows(state: Vector, rows: tuple[int, ...], values: Vector) -> Vector:
    placed = Sparse.picking(rows, len(state)).T @ values
    return jnp.where(np.isin(np.arange(len(state)), rows), placed, state)
