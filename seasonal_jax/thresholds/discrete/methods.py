"""R0 and r of a `PeriodicMatrix`, from the spectral radius ρ of its product over the seasons.

r is log ρ per season. R0 is the number by which births are divided to make ρ = 1, which is the
spectral radius of the block matrix of Bacaër & Ait Dads (2011, section 4) at a cost linear in the
number of seasons.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...errors import InputError, suggest
from ...models.periodic_matrix import Matrices, PeriodicMatrix, require_births
from ...numerics.attempts import Attempt, Estimate
from ...numerics.perron import EPS, Perron
from ...numerics.roots import implicit_root
from ...numerics.types import Numbers, Scalar
from ...numerics.wide_matrix import WideMatrix, log_perron, log_radii, widen
from ...status import Method, Status

METHODS = ("auto", "matrix_product")
# R0 is sought between exp(−_RANGE) and exp(_RANGE), and is 0 below that.
_RANGE = 256.0


def attempts(model: PeriodicMatrix, quantity: str, method: str) -> tuple[Attempt, ...]:
    """The one method that there is."""
    if method not in METHODS:
        raise InputError(
            f"Unknown method {method!r} for a matrix model. {suggest(method, METHODS)}"
        )
    if quantity == "R0":
        require_births(model, "R0")
    solve = reproduction_number if quantity == "R0" else growth_rate
    return (Attempt(solve, vectorised=True),)


def product(matrices: Matrices) -> WideMatrix:
    """The product of the seasons' matrices, the later ones on the left."""

    def advance(total: WideMatrix, matrix: Numbers) -> tuple[WideMatrix, None]:
        return widen(jnp.asarray(matrix)) @ total, None

    return lax.scan(advance, widen(jnp.eye(matrices.shape[1])), matrices)[0]


def scaled_steps(model: PeriodicMatrix, log_factor: Scalar) -> Array:
    """The seasons' matrices with births multiplied by exp(`log_factor`)."""
    births, survival = model.split()
    return jnp.exp(log_factor) * births + survival


def dominant(steps: Matrices) -> tuple[Perron, Array]:
    """`log_perron` of the product of the seasons' matrices."""
    return log_perron(product(steps), 1e-10)


def growth_rate(model: PeriodicMatrix) -> Estimate:
    """r per step."""
    found = dominant(model.steps())[0]
    status = jnp.where(found.tied, Status.TIE, Status.OK)
    status = jnp.where(jnp.isfinite(found.value), status, Status.NO_TRANSMISSION)
    error = (found.error + _rounding(model) + 8 * EPS * jnp.abs(found.value)) / model.period
    return Estimate(found.value / model.period, error, status, Method.MATRIX_PRODUCT)


def reproduction_number(model: PeriodicMatrix) -> Estimate:
    """R0, by bisection on the log of the factor on births, in which log ρ increases."""
    fixed = lax.stop_gradient(model)

    def log_radius(x: Array) -> Array:
        return log_radii(product(scaled_steps(fixed, x))).max()

    def halve(_: Array, bracket: Array) -> Array:
        middle = bracket.mean()
        return jnp.where(np.arange(2) == (log_radius(middle) > 0), middle, bracket)

    x = lax.fori_loop(0, 60, halve, jnp.array([-_RANGE, _RANGE])).mean()
    immortal, before = lax.map(log_radius, jnp.stack([-jnp.inf, x - 1e-3]))
    no_transmission = x > _RANGE - 1
    # By convexity this chord is no steeper than log ρ is at the root.
    slope = -before / 1e-3
    error = jnp.where(no_transmission, 0.0, _rounding(model) / slope + 8 * EPS * (1 + jnp.abs(x)))
    x = jnp.where(no_transmission, 0.0, x)
    tied = dominant(scaled_steps(fixed, x))[0].tied
    x = implicit_root(
        lambda x: jnp.where(no_transmission, x, _finite(model, no_transmission, x)), x
    )
    value = jnp.where(no_transmission, 0.0, jnp.exp(-x))
    status = jnp.where(no_transmission | tied, Status.TIE, Status.OK)
    status = jnp.where(error < 1e-8, status, Status.NOT_CONVERGED)
    status = jnp.where(immortal < -_rounding(model), status, Status.NO_EXIT)
    return Estimate(value, value * error, status, Method.MATRIX_PRODUCT)


def _finite(model: PeriodicMatrix, no_transmission: Array, x: Array) -> Array:
    """log ρ, with a stand-in where R0 is 0, so that no NaN reaches a derivative."""
    stand_in = jax.tree.map(lambda part: jnp.where(no_transmission, 1.0, part), model)
    return dominant(scaled_steps(stand_in, x))[0].value


def _rounding(model: PeriodicMatrix) -> float:
    """Sums and products of non-negative numbers lose only a little at each operation."""
    return 4 * EPS * (model.period + 2) * (model.types + 2)
