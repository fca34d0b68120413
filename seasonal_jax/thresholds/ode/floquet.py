"""R0 and r of a seasonal compartment model, from the spectral radius ρ of its monodromy matrix.

r is log ρ / T. R0 is 1/μ for the factor μ on F that makes ρ = 1 (Bacaër 2007; Wang & Zhao 2008);
log ρ is convex and increasing in log μ. This solver builds the matrix. It takes what `power`
leaves: second derivatives, ties, and groups that drift hundreds of orders of magnitude apart.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...numerics.attempts import Estimate, first_failure
from ...numerics.period_mesh import Mesh
from ...numerics.perron import reachable
from ...numerics.polynomials import gauss_legendre
from ...numerics.types import Index, Real, Scalar
from ...numerics.wide_matrix import WideMatrix, log_perron, log_radii, widen
from ...status import Method, Status
from .linearise import OdeModel, linearise
from .monodromy import Plan, monodromy
from .refinement import Leaves, Search, implicit, refine, value_and_error
from .sampling import averaged, creates_nobody, reproducing, sample_rates
from .system import System


def solve(model: OdeModel, quantity: str, plan: Plan) -> Estimate:
    """`quantity`, with an error estimate and implicit derivatives."""
    reproduction = quantity == "R0"
    system, mesh, status, state_error = linearise(model, adaptive=True)
    fixed = lax.stop_gradient(system)
    seen = sample_rates(fixed, mesh)
    scales = averaged(seen, reproduction)
    F, V = seen.mean
    infecting = reproducing(F, V)
    no_transmission = reproduction & ~infecting.any()
    # If transitions create nobody, the mean of V shows whether everyone leaves.
    decisive = no_transmission | creates_nobody(V)
    status = first_failure(
        (status != Status.OK, status),
        (seen.status != Status.OK, seen.status),
        (reproduction & decisive & ~scales.residence.finite, Status.NO_EXIT),
    )

    def evaluate(level: Array, log_factor: Real) -> tuple[Array, WideMatrix]:
        matrix = monodromy(fixed, plan, mesh, level, log_factor)
        # The other compartments do not respond to μ, and would only flatten the function.
        return log_radii(matrix.restricted(infecting) if reproduction else matrix).max(), matrix

    search = Search(evaluate, widen(jnp.eye(system.size)), plan.most_steps(system.size), plan.stiff)
    found = refine(
        search, fixed, mesh, scales, reproduction, (status == Status.OK) & ~no_transmission
    )

    tie = (
        2 * found.slope * jnp.maximum(found.error, 1e-9 * (1 if reproduction else jnp.abs(found.x)))
    )
    radii = log_radii(found.workings)
    leading = radii >= radii.max() - tie
    reach = reachable(jnp.abs(F) + jnp.abs(V))
    tied = jnp.any(leading & leading[:, None] & ~(reach & reach.T))
    self_sustaining = (found.converged & jnp.any(leading & ~infecting)) | (
        found.x < -scales.log_r0 - 40
    )
    status = first_failure(
        (status != Status.OK, status),
        (no_transmission, Status.TIE if system.size > 1 else Status.OK),
        (reproduction & plan.stiff & self_sustaining, Status.NO_EXIT),
        (~found.converged | (reproduction & self_sustaining), Status.NOT_CONVERGED),
        (tied, Status.TIE),
    )

    slopes = partial(_slopes, reproduction, plan)
    x = implicit(slopes, system, (mesh, found.level, tie), found.converged, found.x)
    value, error = value_and_error(x, found, scales, reproduction, state_error)
    if reproduction:
        value, error = (
            jnp.where(no_transmission, _at_zero(system, mesh), value),
            jnp.where(no_transmission, 0.0, error),
        )
    return Estimate(value, error, status, Method.FLOQUET)


def _slopes(
    reproduction: bool,
    plan: Plan,
    build: Callable[[Leaves], System],
    values: Leaves,
    known: tuple[Mesh, Index, Scalar],
    x: Scalar,
) -> tuple[Scalar, Leaves]:
    """The derivatives of log ρ, or of log ρ − rT, in x and in `values`: one reverse pass."""
    mesh, level, tie = known

    def residual(x: Array, values: Leaves) -> Array:
        system = build(values)
        # The mesh before last is within tolerance too, at half the cost.
        matrix = monodromy(system, plan, mesh, jnp.maximum(level - 1, 0), x * reproduction, True)
        log_radius = log_perron(matrix, tie)[0].value
        return log_radius if reproduction else log_radius - x * system.edges[-1]

    return jax.grad(residual, (0, 1))(x, values)


def _at_zero(system: System, mesh: Mesh) -> Array:
    """R0 where it is 0. With one compartment it is mean F / mean V, which has a derivative."""
    if system.size > 1:
        return jnp.zeros(())
    nodes, weights = gauss_legendre(8)
    t, h = mesh.split(jnp.arange(len(mesh.piece))).times(system.edges, nodes)
    F, V = (weights @ x[0, 0] @ h for x in system.rates(t))
    return F / V
