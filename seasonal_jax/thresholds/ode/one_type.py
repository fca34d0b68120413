"""With one infected compartment, R0 is mean F / mean V and r is mean F − mean V.

That is section 3 of Bacaër & Ait Dads (2011). Rates with pulses or corners are left to `floquet`.
"""

import jax.numpy as jnp
from jax import Array, lax

from ...numerics.attempts import Estimate, first_failure
from ...numerics.perron import EPS
from ...numerics.polynomials import gauss_legendre
from ...numerics.xla.fusion import with_stored_waves
from ...status import Method, Status
from .linearise import STATE_ELASTICITY, OdeModel, linearise
from .refinement import TOLERANCE
from .sampling import sample_rates
from .system import System


def solve(model: OdeModel, quantity: str) -> Estimate:
    """`quantity` from Gauss's rule, whose error a rule of lower order estimates."""
    system, mesh, status, state_error = linearise(model, adaptive=False)
    fixed = lax.stop_gradient(system)
    seen = sample_rates(fixed, mesh)

    def means(system: System, order: int) -> tuple[Array, ...]:
        nodes, weights = gauss_legendre(order)
        t, h = mesh.times(system.edges, nodes)
        shares = weights[:, None] * h / system.edges[-1]
        return tuple(jnp.sum(shares * x[0, 0]) for x in with_stored_waves(system.rates, t))

    (F, V), (coarse_F, coarse_V) = means(system, 12), means(fixed, 9)
    # Times are read a little inside each piece, and rounded.
    F_error, V_error = jnp.abs(F - coarse_F) + 256 * EPS * F, jnp.abs(V - coarse_V) + 256 * EPS * V
    if quantity == "R0":
        value, error = F / V, (F_error + F / V * V_error) / V
        scale = turnover = value
    else:
        value, error = F - V, F_error + V_error
        scale, turnover = jnp.maximum(jnp.abs(value), 0.1 * V), F + V
    status = first_failure(
        (status != Status.OK, status),
        (seen.status != Status.OK, seen.status),
        (~seen.smooth, Status.NOT_CONVERGED),
        ((quantity == "R0") & ~(V > 0), Status.NO_EXIT),
        (~(error <= TOLERANCE * scale), Status.NOT_CONVERGED),
    )
    error += STATE_ELASTICITY * state_error * turnover
    return Estimate(value, lax.stop_gradient(error), status, Method.FLOQUET)
