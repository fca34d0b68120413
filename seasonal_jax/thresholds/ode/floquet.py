"""R0 and r of a seasonal compartment model, from the spectral radius ρ of its monodromy matrix.

r is log ρ / T. R0 is 1/μ for the factor μ on F that makes ρ = 1 (Bacaër 2007; Wang & Zhao 2008);
log ρ is convex and increasing in log μ. The steps are halved until three results in a row agree.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ...numerics.cascade import Estimate
from ...numerics.period_mesh import Mesh
from ...numerics.perron import EPS, reachable
from ...numerics.polynomials import gauss_legendre
from ...numerics.wide_matrix import WideMatrix, log_perron, log_radii, widen
from ...status import Method, Status
from .linearise import STATE_ELASTICITY, System, first_failure, linearise
from .monodromy import Plan, monodromy
from .survey import Averaged, averaged, creates_nobody, fertile, survey

# Half of the promised relative error. Near the threshold r gets a tenth of it per generation.
TOLERANCE = 5e-9
_STABLE_STEP = 4.8


class Solution(NamedTuple):
    """log μ or r on the mesh halved `level` times. `slope` is the derivative of log ρ in it."""

    x: Array
    slope: Array
    error: Array
    level: Array
    matrix: WideMatrix
    converged: Array


class Outcome(NamedTuple):
    """A solution, with what it takes to differentiate it or to go on to its eigenfunctions."""

    system: System
    mesh: Mesh
    solution: Solution
    tie: Array
    estimate: Estimate


def solve(model: Any, quantity: str, plan: Plan) -> Estimate:
    """`quantity`, with an error estimate and implicit derivatives."""
    return outcome(model, quantity, plan).estimate


def outcome(model: Any, quantity: str, plan: Plan) -> Outcome:
    """`solve`, with its workings."""
    reproduction = quantity == "R0"
    system, mesh, status, state_error = linearise(model, plan.adaptive)
    fixed = lax.stop_gradient(system)
    seen = survey(fixed, mesh)
    scales = averaged(seen, reproduction)
    F, V = seen.mean
    breeding = fertile(F, V)
    barren = reproduction & ~breeding.any()
    # If transitions create nobody, the mean of V shows whether everyone leaves.
    decisive = barren | creates_nobody(V)
    status = first_failure(
        (status != Status.OK, status),
        (seen.status != Status.OK, seen.status),
        (~(plan.adaptive | seen.smooth), Status.NOT_CONVERGED),
        (reproduction & decisive & ~scales.residence.finite, Status.NO_EXIT),
    )
    found = _refine(
        fixed, plan, mesh, scales, breeding if reproduction else None, (status == 0) & ~barren
    )

    tie = (
        2 * found.slope * jnp.maximum(found.error, 1e-9 * (1 if reproduction else jnp.abs(found.x)))
    )
    radii = log_radii(found.matrix)
    leading = radii >= radii.max() - tie
    reach = reachable(jnp.abs(F) + jnp.abs(V))
    tied = jnp.any(leading & leading[:, None] & ~(reach & reach.T))
    self_sustaining = (found.converged & jnp.any(leading & ~breeding)) | (
        found.x < -scales.log_r0 - 40
    )
    status = first_failure(
        (status != Status.OK, status),
        (barren, Status.TIE if system.size > 1 else Status.OK),
        (reproduction & plan.stiff & self_sustaining, Status.NO_EXIT),
        (~found.converged | (reproduction & self_sustaining), Status.NOT_CONVERGED),
        (tied, Status.TIE),
    )

    x = _implicit(reproduction, plan, system, mesh, found.level, tie, found.x)
    if reproduction:
        value = jnp.where(barren, _at_zero(system, mesh), jnp.exp(-x))
        error = jnp.where(barren, 0.0, value * (found.error + STATE_ELASTICITY * state_error))
    else:
        turnover = jnp.abs(found.x) + scales.generation_rate
        value, error = x, found.error + STATE_ELASTICITY * state_error * turnover
    return Outcome(system, mesh, found, tie, Estimate(value, error, status, Method.FLOQUET))


def _refine(
    system: System, plan: Plan, mesh: Mesh, scales: Averaged, breeding: Array | None, needed: Array
) -> Solution:
    """Solve on ever finer meshes: for log μ among the `breeding` compartments, or else for r."""
    period = system.edges[-1]
    most = plan.most_steps(system.size, mesh)
    longest = mesh.split(jnp.arange(len(mesh.piece))).spans(system.edges)[1].max()
    visits = jnp.where(scales.residence.finite, scales.residence.visits, 1.0)
    if not plan.stiff:
        needed &= 4 * mesh.count * longest * scales.fastest < most * _STABLE_STEP
    rate = jnp.where(scales.generation_rate > 0, scales.generation_rate, scales.fastest)
    guess = _Root(-scales.log_r0, period * rate, jnp.asarray(jnp.inf), widen(jnp.eye(system.size)))

    def halve(state: Any) -> Any:
        level, root, last_change, fresh, best = state
        active = needed & ~best.converged
        if not plan.stiff:
            active &= longest * scales.fastest < _STABLE_STEP * (1 << level)
        evaluate = partial(monodromy, system, plan, mesh, level)
        rounding = 4 * EPS * system.size * jnp.sqrt(mesh.count << level)
        if breeding is None:
            matrix = lax.cond(unvmap_any(active), evaluate, lambda _: root.matrix, 0.0)
            new = _Root(log_radii(matrix).max() / period, period, root.span, matrix)
            solved = active & jnp.isfinite(new.x)
            tolerance = TOLERANCE * jnp.maximum(jnp.abs(new.x), 0.1 * scales.generation_rate)
            floor = 16 * EPS * (visits * rate + jnp.abs(new.x))
            tolerance = jnp.where(scales.generation_rate > 0, tolerance, tolerance + 4 * floor)
        else:
            new, solved = _secant(evaluate, breeding, root, active)
            tolerance, floor = TOLERANCE, 16 * EPS * visits + _LEFT_OVER
        change = jnp.where(fresh, jnp.inf, jnp.abs(new.x - root.x))
        # Two results can agree by chance; the change before that shows how large errors can be.
        error = jnp.maximum(change, last_change / 1024) + floor + rounding / new.slope
        latest = Solution(new.x, new.slope, error, level, new.matrix, solved & (error <= tolerance))
        best = jax.tree.map(partial(jnp.where, active), latest, best)
        root = jax.tree.map(partial(jnp.where, solved), new, guess)
        return level + 1, root, jnp.where(solved, change, jnp.inf), ~solved, best

    def unfinished(state: Any) -> Array:
        # One level for a whole batch, so that its elements share the evaluation of their seasons.
        return unvmap_any(needed & ~state[-1].converged & (mesh.count << state[0] <= most))

    zero, no, infinity = jnp.asarray(0), jnp.asarray(False), jnp.asarray(jnp.inf)
    nothing = Solution(guess.x, guess.slope, infinity, zero, guess.matrix, no)
    return lax.while_loop(unfinished, halve, (zero, guess, infinity, ~no, nothing))[-1]


class _Root(NamedTuple):
    """`slope` was measured over a distance of `span`, which bounds its relative error."""

    x: Array
    slope: Array
    span: Array
    matrix: WideMatrix


_LEFT_OVER = 2e-10


def _secant(evaluate: Any, breeding: Array, root: _Root, active: Array) -> tuple[_Root, Array]:
    """The log μ at which log ρ = 0, and whether it was found."""

    def iterate(state: Any) -> Any:
        root, last_value, last_step, count, _ = state
        matrix = evaluate(root.x)
        # The other compartments do not respond to μ, and would only flatten the function.
        value = log_radii(matrix.restricted(breeding)).max()
        slope = (value - last_value) / last_step
        measured = (count > 0) & (jnp.abs(last_step) > 1e-8) & (slope > 0) & (slope < jnp.inf)
        slope = jnp.where(measured, slope, root.slope)
        span = jnp.where(measured, jnp.abs(last_step), root.span)
        step = jnp.clip(-value / slope, -1.0 - count, 1.0 + count / 4)
        solved = jnp.abs(step) * (span + jnp.abs(step)) <= _LEFT_OVER
        step = jnp.where((span == jnp.inf) & (jnp.abs(step) < 1e-5), 1e-5, step)
        count = jnp.where(jnp.isnan(value), 30, count + 1)
        return _Root(root.x + step, slope, span, matrix), value, step, count, solved

    start = root, jnp.zeros(()), jnp.ones(()), jnp.asarray(0), jnp.asarray(False)
    root, *_, solved = lax.while_loop(lambda s: active & ~s[4] & (s[3] < 30), iterate, start)
    return root, solved


# Unlike `implicit_root`, which takes one pass for each, this gets the derivatives in the root and
# in the model from a single reverse pass.
@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _implicit(
    reproduction: bool, plan: Plan, system: System, mesh: Mesh, level: Array, tie: Array, x: Array
) -> Array:
    return x


def _implicit_rule(reproduction: bool, plan: Plan, primals: Any, tangents: Any) -> Any:
    system, mesh, level, tie, _ = primals
    leaves, structure = jax.tree.flatten(system)
    moving = {
        index: tangent
        for index, tangent in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }

    def residual(x: Array, values: dict[int, Array]) -> Array:
        own = structure.unflatten([values.get(i, leaf) for i, leaf in enumerate(leaves)])
        # The mesh before last is within tolerance too, at half the cost.
        matrix = monodromy(own, plan, mesh, jnp.maximum(level - 1, 0), x * reproduction, True)
        log_radius = log_perron(matrix, tie)[0].value
        return log_radius if reproduction else log_radius - x * own.edges[-1]

    x = _implicit(reproduction, plan, *primals)
    slope, gradient = jax.grad(residual, (0, 1))(x, {i: leaves[i] for i in moving})
    # Where R0 is 0 there is no root, and its NaN must not reach the derivative that replaces it.
    weights = {i: jnp.where(level > 0, -gradient[i] / slope, 0.0) for i in moving}
    return x, sum((jnp.sum(weights[i] * moving[i]) for i in moving), jnp.zeros(()))


_implicit.defjvp(_implicit_rule, symbolic_zeros=True)


def _at_zero(system: System, mesh: Mesh) -> Array:
    """R0 where it is 0. With one compartment it is mean F / mean V, which has a derivative."""
    if system.size > 1:
        return jnp.zeros(())
    nodes, weights = gauss_legendre(8)
    t, h = mesh.split(jnp.arange(len(mesh.piece))).times(system.edges, nodes)
    F, V = (weights @ x[0, 0] @ h for x in system.rates(t))
    return F / V
