"""R0 and r under a sinusoid, by Newton's method on the continued fraction in `equation`.

The equation has several roots, and in float64 it has false ones when generations are short. A
root is accepted only if its eigenfunction, whose harmonics are vₙ = (ε/2) tₙ vₙ₋₁, is positive
by a margin that truncation and rounding cannot explain. Only the largest root has such a one.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ....models.forcing import Sinusoid
from ....models.kernels import Kernel
from ....models.renewal import Renewal
from ....numerics.attempts import Estimate
from ....numerics.roots import implicit_root
from ....numerics.types import Code, Index, Real, Scalar
from ....status import Method, Status
from ..accuracy import ROUNDING, error_scale, judged, mean_age
from ..unforced import lotka_root
from .kernels import Fraction, Looped, Unrolled

SHALLOW, DEEP = 11, 96
# Well inside the tolerance, so that derivatives are accurate too.
_TARGET = 5e-10
_START_DEPTH = 3

# The latest x, the one before it, and the number of steps.
_Iterate = tuple[Scalar, Scalar, Index | int]


def solve(model: Renewal, quantity: str, depth: int) -> Estimate:
    """The largest root at this depth, accepted only if the depth was enough."""
    growth, forcing = quantity != "R0", model.forcing
    assert isinstance(forcing, Sinusoid)
    # The unknown is r, or R0 over its value without seasons, since that value may be 0.
    factor = 1.0 if growth else model.kernel.laplace(0.0)
    kernel = model.kernel if growth else model.kernel.factorised()[1]
    fraction = (Unrolled if depth <= SHALLOW else Looped).of(kernel, forcing, growth, depth)
    root, error, status = _search(*lax.stop_gradient((fraction, kernel, forcing)))
    value = factor * implicit_root(lambda x: fraction.mismatch(x, depth)[0], root)
    limit = _TARGET * error_scale(growth, value, mean_age(kernel))
    found = judged(value, factor * error, limit, True, Method.CONTINUED_FRACTION)
    return found._replace(status=jnp.where(status > Status.NOT_CONVERGED, status, found.status))


def _search(fraction: Fraction, kernel: Kernel, forcing: Sinusoid) -> tuple[Array, Array, Code]:
    """The root, its error (infinite if it is not the largest), and the status of its bound."""
    depth, x = fraction.depth, 1 + jnp.abs(forcing.amplitude)
    status: Code = Status.OK
    low: Real = 0.0
    if fraction.growth:
        (x, status), low = lotka_root(kernel, x), kernel.abscissa
    scale = error_scale(fraction.growth, x, mean_age(kernel))

    def newton(x: Array, depth: int, until: float, limit: int) -> Array:
        def step(state: _Iterate) -> _Iterate:
            x, _, count = state
            (top, bottom), (top_slope, bottom_slope) = jax.jvp(
                lambda x: fraction.mismatch(x, depth), (x,), (jnp.ones_like(x),)
            )
            change = top * bottom / (top_slope * bottom - top * bottom_slope)
            return jnp.maximum(x - change, (x + low) / 2), x, count + 1

        def unfinished(state: _Iterate) -> Array:
            return (jnp.abs(state[0] - state[1]) > until * scale) & (state[2] < limit)

        first: _Iterate = x, jnp.full_like(x, jnp.inf), 0
        return lax.while_loop(unfinished, step, first)[0]

    if depth <= SHALLOW:
        x = newton(x, _START_DEPTH, 1e-2, 8)
    x = newton(x, depth, 3e-7, 8 if depth <= SHALLOW else 40)

    s = fraction.growth * x
    quadrature = kernel.laplace_error(s + 1j * fraction.omega * np.arange(depth + 1))
    # Rounding in the phases grows with the number of periods that a generation spans.
    rounding = ROUNDING / 10 * (1 + fraction.omega * mean_age(kernel) / 4)
    return x, fraction.error(x, rounding + 8 * quadrature / kernel.laplace(s)), status
