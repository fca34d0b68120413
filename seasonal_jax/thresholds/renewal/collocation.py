"""The positive eigenfunction v = exp(g), by Newton's method on an adaptive mesh.

The equation is log ∫ φ(x) exp(−sx) p(t − x) exp(g(t − x)) dx − g(t) = log R at every t, with
s = 0 for R0 and R = 1 for the growth rate. It has no solution but the positive eigenfunction,
and stays well conditioned when v spans hundreds of orders of magnitude.

The error is estimated from the residual between the nodes, weighted by the adjoint solution and
summed in absolute value. The same figures say which elements to split.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial.legendre import legvander

from ...models.renewal import Renewal
from ...numerics import mesh as meshes
from ...numerics.cascade import Estimate
from ...numerics.mesh import DEGREE, Mesh
from ...numerics.polynomials import gauss_legendre, legendre_series
from ...numerics.roots import implicit_root
from ...status import Method
from . import newton_system
from .accuracy import ROUNDING, TOLERANCE
from .eigenvalue import Eigenvalue
from .operator import PARTING, Image, Operator

CHECK_NODES, _CHECK_WEIGHTS = gauss_legendre(DEGREE + 2)
# Derivatives lose a digit or two, so refinement aims below the tolerance.
_AIM = 0.03 * TOLERANCE
_POINTWISE_AIM = 3e-8
_SAFETY = 8
_MAX_STEPS = 160
# From the adjoint's weights at the nodes to the two highest Legendre coefficients of its density.
_ROUGHNESS = np.linalg.inv(legvander(2 * meshes.NODES - 1, DEGREE - 1))[-2:] / meshes.TO_LEGENDRE[0, 1:]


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

    def by_factors(_: Any, right: Array) -> Array:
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
        tables = operator.tables(eigenvalue.parts(u)[0])
        image = operator.apply(mesh, g, tables, "jacobian", carry[1].reports)
        residual = jnp.where(mesh.active[:, None], image.value - g - eigenvalue.parts(u)[1], 0.0)
        size = jnp.where(jnp.all(jnp.isfinite(residual)), jnp.max(jnp.abs(residual)), jnp.inf)
        step = newton_system.solve(operator, mesh, image, *eigenvalue.rates(u), -residual)
        moved = state._replace(
            g=g + step.solution.at[0, 0].set(0.0),
            u=eigenvalue.moved(u, step.solution[0, 0]),
            last_g=g,
            last_u=u,
            last_size=size,
            halvings=0,
            steps_on_mesh=state.steps_on_mesh + 1,
        )

        settling = 1e-11 * (30 + jnp.max(jnp.abs(g)))

        def retreat() -> _State:
            g_back, u_back = 0.3 * g + 0.7 * state.last_g, 0.3 * u + 0.7 * state.last_u
            hopeless = jnp.isinf(state.last_size) | (state.halvings > 12)
            return state._replace(g=g_back, u=u_back, halvings=state.halvings + 1, done=hopeless)

        def review() -> _State:
            errors, residuals = _errors(operator, mesh, tables, image, step.influence)
            peaks = jnp.max(jnp.abs(residuals), axis=1)
            aim = _AIM * eigenvalue.scale(u)
            # Even where the adjoint is negligible, g must be about right, or that could be false.
            generations = jnp.maximum(1.0, jnp.diff(mesh.edges) / operator.age)
            local = peaks * generations / (0.1 if not pointwise else 30 * _POINTWISE_AIM)
            if pointwise:
                local = jnp.maximum(local, peaks / _POINTWISE_AIM)
            share = jnp.maximum(aim / mesh.count, 1e-3 * jnp.max(errors))
            urgency = jnp.maximum(jnp.where(jnp.sum(errors) > aim, errors / share, 0.0), local)
            urgency = jnp.where(jnp.isnan(urgency), jnp.inf, urgency)
            finer = meshes.refine(mesh, corners, urgency, split_fraction(residuals))
            same = finer.count == mesh.count
            settled = size < settling
            base = jnp.where(size < 0.1, moved.g, g)
            carried = jnp.where(finer.active[:, None], mesh.evaluate(base, finer.points()), 0.0)
            reviewed = state._replace(
                error=_SAFETY * (jnp.sum(errors) + image.table_error * jnp.abs(jnp.sum(step.influence[-1]))),
                worst=jnp.max(peaks),
                converged=same & settled & (jnp.max(peaks * generations) < 0.3),
            )
            refined = reviewed._replace(mesh=finer, g=carried, last_size=jnp.inf, steps_on_mesh=0, reviewed=False)
            stuck = settled | (state.steps_on_mesh > 20)
            unrefined = _choose(stuck, reviewed._replace(done=True), moved._replace(reviewed=True))
            return _choose(same, unrefined, refined)

        # Newton's method on this convex equation may well raise the residual before it falls.
        worse = ~(size < 30 + 2 * state.last_size)
        ready = (size < jnp.where(state.reviewed, settling, 3e-3)) | ((state.steps_on_mesh >= 7) & (size > 0.3 * state.last_size))
        choice = jnp.where(worse, 0, jnp.where(ready, 1, 2))
        following = lax.switch(choice, [lambda f=f: _choose(True, f(), state) for f in (retreat, review, lambda: moved)])
        if DEBUG:
            jax.debug.print("{} n={} size={} choice={} u={} err={} worst={}", state.steps, mesh.count, size, choice, u, following.error, following.worst)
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
    return Solution(state.mesh, state.g, state.u, state.error + _floor(operator, eigenvalue, state), state.converged, state.worst), image


DEBUG = False


def _choose(condition: Any, first: _State, second: _State) -> _State:
    return jax.tree.map(partial(jnp.where, condition), first, second)


def _floor(operator: Operator, eigenvalue: Eigenvalue, state: _State) -> Array:
    """The error from rounding, and from moving the jumps apart."""
    jumps, period = jnp.sort(operator.forcing.breakpoints), operator.forcing.period
    gaps = jnp.diff(jumps, append=jumps[:1] + period)
    narrowest = jnp.min(jnp.where(gaps > 0, gaps, period), initial=period)
    parting = PARTING * (1 + len(jumps)) * period * (1 / narrowest + 1 / operator.age)
    relative = ROUNDING * (10 + jnp.max(jnp.abs(state.g)) / 10) + parting
    return relative * eigenvalue.per_generation


def between_nodes(mesh: Mesh, values: Array, found: Array) -> Array:
    """How far `found`, known at the check nodes, is from the polynomials through `values`."""
    expected = legendre_series(mesh.coefficients(values)[:, :, None], jnp.asarray(CHECK_NODES))
    return jnp.where(mesh.active[:, None], found - expected, 0.0)


def split_fraction(residuals: Array) -> Array:
    """Where to split each element: near an end at which the residual is concentrated."""
    size = jnp.abs(residuals)
    first, second = size[:, :3].max(axis=1), size[:, -4:].max(axis=1)
    return jnp.where(first > 5 * second, 0.22, jnp.where(second > 3 * first, 0.7, 0.5))


def _errors(
    operator: Operator, mesh: Mesh, tables: Any, image: Image, influence: Array
) -> tuple[Array, Array]:
    """Each element's contribution to the error in u, and the residuals at the check nodes."""
    check = operator.apply(mesh, image.value, tables, "quadrature_error", None, (CHECK_NODES, image))
    # The final links' results are interpolated only as their sum.
    final = np.array([link.final for link in operator.links])[:, None, None]
    pair = (jnp.where(final, x.value, x.functions[1:]) for x in (image, check))
    residuals = jax.vmap(between_nodes, (None, 0, 0))(mesh, *pair)
    mass = jnp.sum(jnp.abs(influence), axis=-1)
    spread = jnp.sqrt(residuals**2 @ _CHECK_WEIGHTS)
    # A smooth adjoint is orthogonal to the residual, so only its rough part multiplies it.
    rough = jnp.minimum(jnp.abs(influence @ _ROUGHNESS.T).sum(axis=-1), mass)
    errors = mass * (2 * jnp.abs(residuals @ _CHECK_WEIGHTS) + spread**2) + rough * spread / 2
    quadrature = jnp.tensordot((mass[..., None] * _CHECK_WEIGHTS).reshape(len(mass), -1), check.reports)
    return errors.sum(axis=0) + 2 * quadrature, jnp.max(jnp.abs(residuals), axis=0)
