"""From a model to its linear `System`, and to cells that cover its period."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ...errors import InputError, SolveError, Undefined
from ...models.linear_ode import LinearODE
from ...models.named.compartments import Compartments
from ...models.table import NO_REPETITION
from ...numerics.attempts import first_failure
from ...numerics.period_mesh import Mesh, even_mesh, piece_edges, resolve
from ...numerics.types import Index, Scalar
from ...status import Status
from .disease_free import DiseaseFree, disease_free
from .flows import LinearisedFlows, LinearMaps, ListedEntries
from .structure import structure
from .system import MOST_WRITTEN_OUT, GivenMatrices, System

OdeModel = LinearODE | Compartments

# The relative error of the disease-free state is multiplied by this in that of R0.
STATE_ELASTICITY = 10.0
_CELLS = 8192


class Linearised(NamedTuple):
    """A system, cells for it, a status, and the relative error of the disease-free state."""

    system: System
    mesh: Mesh
    status: Index
    error: Scalar


def is_constant(model: OdeModel) -> bool:
    """Whether it is known that no rate changes with time. Raises if the model has no R0."""
    if isinstance(model, LinearODE):
        return False
    if any(
        table.type == "series" and x in model.spec.forcings
        for x, table in model.spec.table.forcing.items()
    ):
        raise Undefined(NO_REPETITION)
    if any(not rule.repeats for x, rule in model.spec.clocks.items() if x in model.spec.forcings):
        raise Undefined(
            "A condition on t changes a rate once and for all, so R0 and r are not defined. For "
            "their values before the change, make it an intervention. If it is meant for every "
            "period, compare t % period."
        )
    if model.depends_on_time and model.spec.table.period is None:
        raise Undefined(
            "A rate depends on t, but the model has no period, so R0 and r are not defined. "
            "State the `period` with which it repeats, or make a lasting change an intervention."
        )
    structure(model.spec)
    return not model.depends_on_time


def require_matrices(model: object, what: str) -> None:
    """Raise if F and V of a model with strata are too large to be written out, as `what` needs."""
    if (
        isinstance(model, Compartments)
        and model.spec.strata
        and model.spec.infected_size > MOST_WRITTEN_OUT
    ):
        raise SolveError(f"Cannot compute {what}: {Status.TOO_LARGE.message}")


def refuse_infecting_pulses(model: object, what: str) -> None:
    """Raise if a pulse brings new cases, for results that take those to come at a rate."""
    if isinstance(model, Compartments):
        for flow in model.spec.all_flows:
            if (
                flow.is_pulse
                and flow.target in model.infected
                and flow.source not in model.infected
            ):
                raise InputError(
                    f'Cannot compute {what}: "{flow.label}" infects at an instant, so incidence is '
                    'not a curve. Spread it over a short time, with a forcing of type = "steps".'
                )


def about(model: Compartments, state: DiseaseFree) -> LinearisedFlows:
    """The model about this state. One without seasons is given the period 1."""
    edges, kinds = model.pieces() if model.depends_on_time else (jnp.array([0.0, 1.0]), None)
    kinds = kinds if model.spec.pulsed_infected else None
    kind = LinearMaps if model.spec.strata else ListedEntries
    return kind(edges, model.environment(), state, kinds, model.spec)


def linearise(model: OdeModel, adaptive: bool, cut: Scalar | None = None) -> Linearised:
    """With `adaptive`, the cells follow the pulses and corners of the rates.

    A piece begins at the time `cut`, if one is given.
    """
    if isinstance(model, LinearODE):
        system: System = GivenMatrices(piece_edges(model.period, model.breakpoints), model)
        error, status = jnp.zeros(()), jnp.asarray(Status.OK.value)
    else:
        state, error, status = disease_free(model, structure(model.spec).read)
        system = about(model, state)
        if system.has_pulses:
            overdrawn = lax.stop_gradient(system).takes_too_many()
            status = first_failure(
                (status != Status.OK, status), (overdrawn, Status.NEGATIVE_STATE)
            )
    if cut is not None:
        edges = piece_edges(system.edges[-1], jnp.append(system.edges[1:-1], cut))
        system = dataclasses.replace(system, edges=edges)
    fixed = lax.stop_gradient(system)
    mesh = even_mesh(fixed.edges) if fixed.orbit is None or cut is not None else fixed.orbit.mesh
    if adaptive and not system.lean().is_tame:
        mesh, resolved = resolve(fixed.watched, fixed.sharpness, fixed.edges, mesh, _CELLS)
        status = first_failure((status != Status.OK, status), (~resolved, Status.NOT_CONVERGED))
    return Linearised(system, mesh, status, error)
