"""The positive eigenfunction v = exp(g), by Newton's method on an adaptive mesh.

The equation is log ∫ φ(x) exp(−sx) p(t − x) exp(g(t − x)) dx − g(t) = log R at every t, with
s = 0 for R0 and R = 1 for the growth rate. It has no solution but the positive eigenfunction,
and stays well conditioned when v spans hundreds of orders of magnitude.

The error is estimated from the residual between the nodes, weighted by the adjoint solution and
summed in absolute value. The same figures say which elements to split.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...models.renewal import Renewal
from ...numerics import mesh as meshes
from ...numerics.attempts import Estimate
from ...numerics.mesh import DEGREE, Mesh
from ...numerics.roots import implicit_root
from ...numerics.types import Flag
from ...status import Method
from . import newton_system, residuals
from .accuracy import ROUNDING, TOLERANCE
from .eigenvalue import Eigenvalue
from .operator import PARTING, Image, Operator

# Derivatives lose a digit or two, so refinement aims below the tolerance.
_AIM = 0.03 * TOLERANCE
_POINTWISE_AIM = 3e-8
_SAFETY = 8
_MAX_STEPS = 160


class Solution(NamedTuple):
    """g on its mesh, the eigenvalue's unknown u with its error, and whether Newton converged."""

    mesh: Mesh
    g: Array
    u: Array
    error: Array
    converged: Array
    worst_residual: Array


def solve(model: Renewal, growth: Array) -> Estimate:
    """R0 or r, for any forcing and kernel."""
    eigenvalue = Eigenvalue(model, growth)
    found = eigenfunction(Operator(model), eigenvalue)
    return eigenvalue.estimate(found.u, found.error, found.converged, Method.POSITIVE_EIGENFUNCTION)


def eigenfunction(operator: Operator, eigenvalue: Eigenvalue, pointwise: bool = False) -> Solution:
    """The solution, with implicit derivatives. With `pointwise`, g is as accurate as u."""
    frozen = lax.stop_gradient(operator)
    found, image = _search(frozen, lax.stop_gradient(eigenvalue), pointwise)
    mesh = meshes.following(found.mesh, operator.corners())
    rates = lax.stop_gradient(eigenvalue).rates(found.u)

    def unpack(unknowns: Array) -> tuple[Array, Array]:
        return unknowns.at[0, 0].set(found.g[0, 0]), unknowns[0, 0]

    def residual(unknowns: Array) -> Array:
        g, u = unpack(unknowns)
        s, level = eigenvalue.parts(u)
        image = operator.apply(mesh, g, operator.tables(s)).value
        return jnp.where(mesh.active[:, None], image - g - level, -g)

    def by_factors(_: Callable[[Array], Array], right: Array) -> Array:
        return newton_system.solve(frozen, found.mesh, image, *rates, right).solution

    g, u = unpack(implicit_root(residual, found.g.at[0, 0].set(found.u), by_factors))
    return found._replace(mesh=mesh, g=g, u=u)


class _State(NamedTuple):
    mesh: Mesh
    g: Array
    u: Array
    last_g: Array
    last_u: Array
    last_size: Array
    """The largest residual at `last_g`, where the step to `g` began."""
    halvings: Array
    steps_on_mesh: Array
    steps: Array
    error: Array
    worst: Array
    converged: Array
    reviewed: Array
    done: Array


@partial(jax.jit, static_argnums=2)
def _search(operator: Operator, eigenvalue: Eigenvalue, pointwise: bool) -> tuple[Solution, Image]:
    corners = operator.corners()

    def iterate(carry: tuple[_State, Image]) -> tuple[_State, Image]:
        state = carry[0]
        mesh, g, u = state.mesh, state.g, state.u
        s, level = eigenvalue.parts(u)
        tables = operator.tables(s)
        image = operator.apply(mesh, g, tables, "jacobian", carry[1].reports)
        residual = jnp.where(mesh.active[:, None], image.value - g - level, 0.0)
        size = jnp.where(jnp.all(jnp.isfinite(residual)), jnp.max(jnp.abs(residual)), jnp.inf)
        step = newton_system.solve(operator, mesh, image, *eigenvalue.rates(u), -residual)
        moved = state._replace(
            g=g + step.solution.at[0, 0].set(0.0),
            u=eigenvalue.moved(u, step.solution[0, 0]),
            last_g=g,
            last_u=u,
            last_size=size,
            halvings=jnp.asarray(0),
            steps_on_mesh=state.steps_on_mesh + 1,
        )
        settled = size < 1e-11 * (30 + jnp.max(jnp.abs(g)))

        def review() -> _State:
            check = residuals.between_nodes(operator, mesh, tables, image)
            errors, aim = check.weighted(step.influence), _AIM * eigenvalue.scale(u)
            # Even where the adjoint is negligible, g must be about right, or that could be false.
            drift = check.peaks * jnp.maximum(1.0, jnp.diff(mesh.edges) / operator.age)
            local = drift / 0.1
            if pointwise:
                local = jnp.maximum(drift / 30, check.local_errors) / _POINTWISE_AIM
            share = jnp.maximum(aim / mesh.count, 1e-3 * jnp.max(errors))
            urgency = jnp.maximum(jnp.where(jnp.sum(errors) > aim, errors / share, 0.0), local)
            urgency = jnp.where(jnp.isnan(urgency), jnp.inf, urgency)
            finer = meshes.refine(mesh, corners, urgency, check.split_fraction)
            same = finer.count == mesh.count
            sensitivity = jnp.abs(jnp.sum(step.influence[-1]))
            floor = _floor(operator, eigenvalue, g, sensitivity)
            reviewed = state._replace(
                error=_SAFETY * (jnp.sum(errors) + image.table_error * sensitivity) + floor,
                worst=jnp.max(check.peaks),
                converged=same & settled & (jnp.max(drift) < 0.3),
            )
            carried = mesh.evaluate(jnp.where(size < 0.1, moved.g, g), finer.points())
            refined = reviewed._replace(
                mesh=finer,
                g=jnp.where(finer.active[:, None], carried, 0.0),
                last_size=inf,
                steps_on_mesh=zero,
                reviewed=no,
            )
            stuck = settled | (state.steps_on_mesh > 20)
            last = reviewed._replace(g=moved.g, u=moved.u, done=~no)
            unrefined = _choose(stuck, last, moved._replace(reviewed=~no))
            return _choose(same, unrefined, refined)

        retreated = state._replace(
            g=0.3 * g + 0.7 * state.last_g,
            u=0.3 * u + 0.7 * state.last_u,
            halvings=state.halvings + 1,
            done=jnp.isinf(state.last_size) | (state.halvings > 12),
        )
        # Newton's method on this convex equation may well raise the residual before it falls.
        worse = ~(size < 30 + 2 * state.last_size)
        stalled = (state.steps_on_mesh >= 7) & (size > 0.3 * state.last_size)
        ready = jnp.where(state.reviewed, settled, size < 3e-3) | stalled
        following = lax.cond(ready & ~worse, review, lambda: _choose(worse, retreated, moved))
        return following._replace(steps=state.steps + 1), image

    mesh = operator.first_mesh(corners)
    g, u = jnp.zeros((mesh.capacity, DEGREE)), eigenvalue.first_guess()
    inf, zero, no = jnp.asarray(np.inf), jnp.asarray(0), jnp.asarray(False)
    state = _State(mesh, g, u, g, u, inf, zero, zero, zero, inf, inf, no, no, no)
    functions = jnp.zeros((len(operator.links) + 1, *g.shape))
    blank = Image(g, functions, operator.empty_reports(mesh, "jacobian"), inf)
    state, image = lax.while_loop(
        lambda carry: ~carry[0].done & (carry[0].steps < _MAX_STEPS), iterate, (state, blank)
    )
    return Solution(state.mesh, state.g, state.u, state.error, state.converged, state.worst), image


def _choose(condition: Flag, first: _State, second: _State) -> _State:
    return jax.tree.map(partial(jnp.where, condition), first, second)


def _floor(operator: Operator, eigenvalue: Eigenvalue, g: Array, sensitivity: Array) -> Array:
    """The error from rounding, and from moving the jumps apart.

    `sensitivity` is how far u moves when the operator is multiplied by e. For r it is one over the
    generation time, which fast growth makes far shorter than the kernel's mean age.
    """
    forcing = operator.forcing
    jumps, period = jnp.sort(forcing.breakpoints[forcing.leaps]), forcing.period
    gaps = jnp.diff(jumps, append=jumps[:1] + period)
    narrowest = jnp.min(jnp.where(gaps > 0, gaps, period), initial=period)
    age = 1 / jnp.maximum(1 / operator.age, eigenvalue.growth * sensitivity)
    parting = PARTING * (1 + len(jumps)) * period * (1 / narrowest + 1 / age)
    relative = ROUNDING * (10 + jnp.max(jnp.abs(g)) / 10) + parting
    return relative * jnp.maximum(sensitivity, eigenvalue.per_generation)
