"""R0 and r of a compartment model without seasons, from its constant F and V."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...numerics.attempts import Estimate, first_failure
from ...numerics.linear import matmul
from ...numerics.perron import EPS, Perron, perron
from ...status import Method, Status
from .linearise import STATE_ELASTICITY, OdeModel, linearise
from .refinement import TOLERANCE
from .sampling import residence
from .system import System


class Constant(NamedTuple):
    """A system, its two matrices, a status, and the relative error of its disease-free state."""

    system: System
    F: Array
    V: Array
    status: Array
    error: Array


def constant(model: OdeModel) -> Constant:
    """F and V, checked."""
    system, _, status, error = linearise(model, adaptive=False)
    sample = lax.stop_gradient(system).sample(jnp.zeros(()))
    status = first_failure(
        (status != Status.OK, status),
        (~jnp.isfinite(sample).all(), Status.NOT_FINITE),
        otherwise=system.check_signs(sample, sample),
    )
    return Constant(system, *system.rates(jnp.zeros(())), status, error)


def dominant(rates: Constant, quantity: str) -> tuple[Perron, Estimate]:
    """The dominant eigenvalue of F V⁻¹ or of F − V, with its vectors and as an estimate."""
    _, F, V, status, state_error = rates
    stay = residence(V)
    if quantity == "R0":
        found = perron(matmul(F, stay.time))
        scale = found.value
        rounding = found.error + 8 * len(V) * EPS * stay.visits * scale
        status = first_failure((status != Status.OK, status), (~stay.finite, Status.NO_EXIT))
    else:
        found = perron(F - V)
        # The rate of new infections in the growing population: one over its generation time.
        turnover = found.left @ F @ found.right
        rounding = found.error + 4 * EPS * found.left @ (F + jnp.abs(V)) @ found.right
        scale = jnp.maximum(jnp.abs(found.value), 0.1 * turnover)
    status = first_failure(
        (status != Status.OK, status),
        (~(rounding <= 2 * TOLERANCE * scale) & (scale != 0), Status.NOT_CONVERGED),
        (found.tied, Status.TIE),
    )
    error = rounding + 10 * STATE_ELASTICITY * state_error * scale
    return found, Estimate(found.value, error, status, Method.NEXT_GENERATION_MATRIX)


def solve(model: OdeModel, quantity: str) -> Estimate:
    """`quantity`, with an error estimate and implicit derivatives."""
    return dominant(constant(model), quantity)[1]
