"""The tolerance that every method for renewal models is held to."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...models.kernels import Kernel
from ...numerics.attempts import Estimate
from ...numerics.types import Flag
from ...status import Method, Status

TOLERANCE = 1e-8
"""The relative error that is promised. Near the threshold r is measured against 1 / (10 τ)."""

ROUNDING = 2e-13
"""What rounding alone may add to the relative error of a well-conditioned answer."""


def mean_age(kernel: Kernel) -> Array:
    """τ, the mean generation time without seasons. It sets scales, so it has no derivative."""
    _, shape = lax.stop_gradient(kernel).factorised()
    total, slope = jax.jvp(shape.laplace, (0.0,), (1.0,))
    return jnp.where(total > 0, -slope / total, 1.0)


def error_scale(growth: Flag | bool, value: Array, age: Array) -> Array:
    """The size that an error in R0, or with `growth` in r, is relative to."""
    return jnp.maximum(jnp.abs(value), 0.1 * growth / age)


def judged(
    value: Array, error: Array, limit: Array, trusted: Flag | bool, method: Method
) -> Estimate:
    """An estimate that succeeds only if it is `trusted` and its error is within `limit`."""
    error = lax.stop_gradient(error + 1e-14 * jnp.abs(value))
    accurate = (error <= limit) & jnp.isfinite(value)
    status = jnp.where(trusted & accurate, Status.OK, Status.NOT_CONVERGED)
    return Estimate(value, error, status, method)
