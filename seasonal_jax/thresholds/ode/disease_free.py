"""The steady or periodic state that a compartment model reaches when nobody is infected."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from ...errors import InputError
from ...numerics.attractor import periodic_state, steady_state
from ...numerics.orbit import Orbit
from ...numerics.period_mesh import even_mesh, piece_edges, resolve
from ...status import Status
from .structure import structure

_CELLS = 2048


class DiseaseFree(NamedTuple):
    """The disease-free state: `state`, with the compartments in `rows` following `orbit`."""

    state: Array
    orbit: Orbit | None = None
    rows: Any = None

    def __call__(self, t: Array) -> Array:
        """The compartments along the first axis, at times of any shape."""
        if self.orbit is None:
            return self.state

        def at(t: Array) -> Array:
            assert self.orbit is not None
            return self.state.at[self.rows].set(self.orbit(jnp.mod(t, self.orbit.edges[-1])))

        return jnp.moveaxis(jnp.vectorize(at, signature="()->(n)")(t), -1, 0)


def is_seasonal(model: Any) -> bool:
    """Whether the rates of a `Compartments` change with time, which then needs a period."""
    if model.depends_on_time and model.spec.table.period is None:
        raise InputError(
            "A rate depends on t, but the model has no period, so R0 and r are not defined. "
            "State the `period` with which it repeats, or make a lasting change an intervention."
        )
    return bool(model.depends_on_time)


def has_periodic_disease_free(model: Any, rows: tuple[int, ...] | None = None) -> bool:
    """Whether time drives the compartments in `rows` (by default, those that some rate reads)."""
    parts = structure(model.spec)
    clocks = [model.symbols[name] for name in ("t", *model.spec.table.forcing)]
    return any(parts.changes[row].has(*clocks) for row in (parts.read if rows is None else rows))


def disease_free(
    model: Any, rows: tuple[int, ...] | None = None
) -> tuple[DiseaseFree, Array, Array]:
    """The disease-free state, its relative error and a status.

    Only the compartments in `rows` move: by default, those that some rate reads.
    """
    parts, guess = structure(model.spec), model.disease_free_guess()
    rows = parts.read if rows is None else rows
    if not rows:
        return DiseaseFree(guess), jnp.zeros(()), jnp.asarray(Status.OK.value)
    index = np.array(rows)

    def changes(model: Any, guess: Array, t: Any, y: Array) -> Array:
        state = [y[rows.index(row)] if row in rows else guess[row] for row in range(len(guess))]
        return jnp.stack(model.function(parts.changes[row] for row in rows)(t, state))

    field = Partial(changes, model, guess)
    if not has_periodic_disease_free(model, rows):
        state, error, found = steady_state(Partial(changes, model, guess, 0.0), guess[index])
        status = jnp.where(found, Status.OK, Status.NO_DISEASE_FREE_STATE)
        return DiseaseFree(guess.at[index].set(state)), error, status

    edges, start = piece_edges(model.period, model.breakpoints()), guess[index]
    mesh, resolved = even_mesh(edges), jnp.asarray(True)
    if not parts.is_tame:
        # With no compartment empty, every seasonal coefficient shows in the rates of change.
        filled = jnp.where(start > 0, start, 1e-3 * guess.max() + (guess.max() == 0))
        mesh, resolved = resolve(
            lambda t: lax.stop_gradient(field(t, filled)), lax.stop_gradient(edges), mesh, _CELLS
        )
    sinks = any(not parts.changes[row].has(model.symbols[model.names[row]]) for row in rows)
    orbit, error, found = periodic_state(field, edges, mesh, start, _CELLS, sinks)
    status = jnp.where(found, Status.OK, Status.NO_DISEASE_FREE_STATE)
    return (
        DiseaseFree(guess, orbit, index),
        error,
        jnp.where(resolved, status, Status.NOT_CONVERGED),
    )
