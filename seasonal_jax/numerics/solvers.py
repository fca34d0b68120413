"""The diffrax solvers that the package uses unless it is given another."""

from typing import ClassVar, cast

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .linear import entry, gauss_jordan
from .polynomials import extrapolation_weights
from .stepping import Field
from .types import Index, Scalar, Vector
from .xla.fusion import with_constants_hoisted

# The next state, its error, what to interpolate, the solver's own state, and success.
Outcome = tuple[Vector, Vector, dict[str, Vector], None, diffrax.RESULTS]
# diffrax declares each member by its message, so a type checker takes it for a string.
SUCCESSFUL = cast(diffrax.RESULTS, diffrax.RESULTS.successful)


class OneStepSolver(diffrax.AbstractAdaptiveSolver):
    """A solver that carries nothing from step to step, and prepares no dense output."""

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def advance(self, field: Field, t: Scalar, y: Vector, h: Scalar) -> tuple[Vector, Vector]:
        """The state after a step of length h, and an estimate of its error."""
        raise NotImplementedError

    def order(self, terms: diffrax.ODETerm) -> int:
        return 8

    def init(self, *_: object) -> None:
        return None

    def func(self, terms: diffrax.ODETerm, t0: Scalar, y0: Vector, args: object) -> Vector:  # type: ignore[override]
        return terms.vf(t0, y0, args)

    def step(  # type: ignore[override]
        self, terms: diffrax.ODETerm, t0: Scalar, t1: Scalar, y0: Vector, args: object, *_: object
    ) -> Outcome:
        y1, error = self.advance(lambda t, y: terms.vf(t, y, args), t0, y0, t1 - t0)
        return y1, error, {"y0": y0, "y1": y1}, None, SUCCESSFUL


class Dopri8(OneStepSolver):
    """diffrax's Dormand–Prince method of order 8. Without dense output it takes half the time."""

    def advance(self, field: Field, t: Scalar, y: Vector, h: Scalar) -> tuple[Vector, Vector]:
        tableau = diffrax.Dopri8.tableau
        count, field = len(tableau.c), with_constants_hoisted(field, t, y)
        nodes = jnp.asarray(np.append(0.0, tableau.c))
        # The last row is the solution itself.
        rows = jnp.asarray(
            np.array([np.pad(row, (0, count - len(row))) for row in tableau.a_lower])
        )

        def combine(weights: Array | np.ndarray, slopes: Array) -> Vector:
            return jnp.sum(weights[:count, None] * slopes, axis=0)

        def stage(i: Index, carry: tuple[Array, Vector]) -> tuple[Array, Vector]:
            slope = h * field(t + entry(nodes, i) * h, carry[1])
            slopes = lax.dynamic_update_index_in_dim(
                carry[0], slope, i, 0, allow_negative_indices=False
            )
            return slopes, y + combine(entry(rows, i), slopes)

        slopes, following = lax.fori_loop(0, count, stage, (jnp.zeros((count, len(y))), y))
        return following, combine(tableau.b_error, slopes)


class ExtrapolatedEuler(OneStepSolver):
    """The linearly implicit Euler method, extrapolated to order 8 (Deuflhard 1985), for stiffness.

    diffrax's implicit methods stop at order 5, compile slowly, and pivot. Pivoting would leak
    rounding error into entries that are exactly 0, or 200 orders of magnitude below the rest.
    """

    def advance(self, field: Field, t: Scalar, y: Vector, h: Scalar) -> tuple[Vector, Vector]:
        in_time, jacobian = jax.jacfwd(field, argnums=(0, 1))(t, y)
        jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0.0)
        counts = np.array([1, 2, 3, 4, 6, 8, 12, 16])

        def row(count: Index) -> Vector:
            small = h / count
            inverse = gauss_jordan(jnp.eye(len(y)) - small * jacobian)

            def substep(k: Index, change: Vector) -> Vector:
                slope = field(t + k * small, y + change) + small * in_time
                return change + small * jnp.sum(inverse * slope, axis=1)

            def if_due(k: Index, change: Vector) -> Vector:  # Reverse mode needs a fixed length.
                return lax.cond(k < count, substep, lambda _, change: change, k, change)

            return lax.fori_loop(0, int(counts[-1]), if_due, jnp.zeros_like(y))

        changes = lax.map(row, counts)
        weights = extrapolation_weights(counts)
        lower = np.append(0.0, extrapolation_weights(counts[1:]))
        return y + weights @ changes, (weights - lower) @ changes


class Restarted(OneStepSolver):
    """Any adaptive solver of diffrax, started anew at each step."""

    solver: diffrax.AbstractAdaptiveSolver

    def order(self, terms: diffrax.ODETerm) -> int:
        return int(self.solver.error_order(terms) or 2)

    def advance(self, field: Field, t: Scalar, y: Vector, h: Scalar) -> tuple[Vector, Vector]:
        # An implicit solver judges its iterations by one absolute tolerance, so all sizes are 1.
        slope = lax.stop_gradient(h * field(t, y))
        unit = jnp.abs(lax.stop_gradient(y)) + jnp.abs(slope)
        unit = jnp.where(unit > 0, unit, 1.0)
        term: diffrax.ODETerm = diffrax.ODETerm(
            lambda u, z, _: h * field(t + u * h, z * unit) / unit
        )
        span = jnp.zeros(()), jnp.ones(())
        state = self.solver.init(term, *span, y / unit, None)
        z, error, _, _, result = self.solver.step(term, *span, y / unit, None, state, True)
        assert error is not None
        return z * unit, jnp.where(diffrax.is_okay(result), error * unit, jnp.inf)
