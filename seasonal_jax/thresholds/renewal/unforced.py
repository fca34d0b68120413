"""The Euler-Lotka equation: renewal models without seasons, and bounds for those with them."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...models.kernels import Kernel
from ...models.renewal import Renewal
from ...numerics.attempts import Estimate
from ...numerics.roots import decreasing_root
from ...status import Method, Status
from .accuracy import ROUNDING, TOLERANCE, error_scale, judged, mean_age


def lotka_root(kernel: Kernel, factor: Array | float = 1.0) -> tuple[Array, Array]:
    """The r at which factor · φ₀(r) = 1, and a status."""
    total = factor * kernel.laplace(0.0)
    exists = (total >= 1) | ((total > 0) & (kernel.abscissa < 0))
    # Where there is no root, a harmless equation keeps a batch from waiting for this element.
    factor = jnp.where(exists, factor, 1 / kernel.laplace(0.0))
    root, found = decreasing_root(
        lambda s: jnp.log(factor * kernel.laplace(s)),
        jnp.asarray(0.0),
        1 / mean_age(kernel),
        low=kernel.abscissa,
    )
    missing = jnp.where(total > 0, Status.NO_GROWTH_RATE, Status.NO_TRANSMISSION)
    return root, jnp.where(exists, jnp.where(found, Status.OK, Status.NOT_CONVERGED), missing)


def solve(model: Renewal, quantity: str) -> Estimate:
    """R0 = φ₀(0), or the root of φ₀(r) = 1."""
    kernel = model.kernel
    if quantity == "R0":
        value = kernel.laplace(0.0)
        error = ROUNDING * value + kernel.laplace_error(0.0)
        return judged(value, error, TOLERANCE * value, True, Method.EULER_LOTKA)
    root, status = lotka_root(kernel)
    kernel, rate = lax.stop_gradient((kernel, root))
    error = (ROUNDING + kernel.laplace_error(rate)) / -jax.grad(kernel.laplace)(rate)
    limit = TOLERANCE * error_scale(True, rate, mean_age(kernel))
    found = judged(root, error, limit, True, Method.EULER_LOTKA)
    return found._replace(status=jnp.where(status == Status.OK, found.status, status))
