"""The generations that descend from one case in a renewal model.

A case infected at t has hₙ(t) = ∫ φ(x) p(t + x) hₙ₋₁(t + x) dx descendants in generation n, with
h₀ = 1: the n-th power of the operator with time reversed. The mesh is refined on the way. The
operator never enlarges a relative error, so the errors of the generations at most add up.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...models.renewal import Renewal
from ...numerics import mesh as meshes
from ...numerics.attempts import Attempt, Estimate, value_or_raise
from ...numerics.driver import cascade
from ...numerics.mesh import DEGREE, Mesh
from ...status import Method, Status
from . import residuals, unforced
from .operator import Operator

_TOLERANCE = 1e-6


def generation_sizes(model: Renewal, count: int, start: Array, kind: int) -> Array:
    """Generations 1 to `count`, as one column."""
    what = "the generation sizes"
    if model.forcing is None:
        found = cascade([Attempt(unforced.solve, vectorised=True, settings=("R0",))], model)
        return jnp.cumprod(jnp.full((count, 1), value_or_raise(found, what)), axis=0)
    # Counts of a like size share one compilation.
    room = max(256, 1 << (count - 1).bit_length())
    attempt = Attempt(_solve, "forward", settings=(room,), arguments=(count,), heavy=True)
    return value_or_raise(cascade([attempt], (model, start)), what)[:count, None]


class _State(NamedTuple):
    mesh: Mesh
    g: Array
    """log hₙ at the nodes, without the kernel's constant factor."""
    n: Array
    reviewed: Array
    """How many generations `error` covers."""
    refined: Array
    """The last generation that needed a finer mesh."""
    logs: Array
    error: Array


def _solve(subject: tuple[Renewal, Array], count: Array, room: int) -> Estimate:
    model, start = subject
    operator = Operator(model, -1.0)
    corners, tables = operator.corners(), operator.tables(jnp.zeros(()))
    frozen = lax.stop_gradient(operator)
    still = frozen.corners()
    aim = 0.1 * _TOLERANCE / jnp.maximum(count, 10)

    def advance(state: _State) -> _State:
        image = operator.apply(state.mesh, state.g, tables)
        logs = state.logs.at[state.n].set(state.mesh.evaluate(image.value, -start))
        ahead = state._replace(g=image.value, n=state.n + 1, logs=logs)

        def review() -> _State:
            mesh, known, table = lax.stop_gradient((state.mesh, image, tables))
            check = residuals.between_nodes(frozen, mesh, table, known)
            # An error within a sliver of the period is lost later, unless the case is there.
            share = jnp.minimum(1.0, jnp.sqrt(1e3 * jnp.diff(mesh.edges) / operator.age))
            errors = check.local_errors * share.at[mesh.locate(-start)[1]].set(1.0)
            finer = meshes.refine(mesh, still, errors / aim, check.split_fraction)
            same, finer = finer.count == mesh.count, meshes.following(finer, corners)
            carried = state.mesh.evaluate(state.g, finer.points()) * finer.active[:, None]
            again = state._replace(mesh=finer, g=carried, refined=state.n)
            chosen = jax.tree.map(lambda a, b: jnp.where(same, a, b), ahead, again)
            error = (chosen.n - state.reviewed) * (jnp.max(errors) + known.table_error)
            return chosen._replace(error=state.error + error, reviewed=chosen.n)

        # The longer a mesh has served, the more generations one review stands for.
        skipped = (state.reviewed - state.refined) // 8
        due = (state.n >= state.reviewed + skipped) | (state.n == count - 1)
        return lax.cond(due, review, lambda: ahead)

    first = meshes.following(frozen.first_mesh(still, least_capacity=384), corners)
    g, none = jnp.zeros((first.capacity, DEGREE)), jnp.asarray(0)
    state = _State(first, g, none, none, none, jnp.zeros(room), jnp.zeros(()))
    state = lax.while_loop(lambda s: (s.n < count) & (s.error < _TOLERANCE), advance, state)
    factor = model.kernel.factorised()[0]
    # Powers of the factor and of the operator can each overflow where their product does not.
    scale = lax.stop_gradient(jnp.where(factor > 0, factor, 1.0))
    n = np.arange(1, room + 1)
    exponents = jnp.where(n <= count, state.logs + n * jnp.log(scale), 0.0)
    sizes = jnp.exp(exponents) * jnp.cumprod(jnp.full(room, factor / scale))
    status = jnp.where(state.error < _TOLERANCE, Status.OK, Status.NOT_CONVERGED)
    return Estimate(sizes, state.error, status, Method.COLLOCATION)
