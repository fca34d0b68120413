"""How much one further infection adds to the final size, by the time at which it happens.

That adjoint W counts the case itself, the cases that it causes, and those that it pre-empts:

    W(t) = 1 + ∫ φ(u − t) c(u) s(u) W(u) du − ∫ λ(u) W(u) du,  both over u > t,

where λ is the hazard of a susceptible. With time reversed it is another renewal equation.
"""

import jax.numpy as jnp
from jax import Array, lax

from ...numerics.linear import gauss_jordan
from ...numerics.panels import (
    INTEGRATION,
    NODES,
    ORDER,
    WEIGHTS,
    Panels,
    Scaled,
    convolve,
    own_weights,
    roughness,
    times_vector,
)
from ...numerics.stepping import resized
from ...numerics.types import Index, Scalar
from .volterra import CAPACITY, History, Volterra

# W, W times the transmission, the net value, the history's panel, and the next width to try.
_Progress = tuple[Panels, Panels, Scalar, Index, Scalar]


def adjoint(equation: Volterra, history: History) -> tuple[Panels, Array]:
    """W by the time that remains until the end of the history, and whether it was found."""
    transmission, hazard = history.rates
    horizon = hazard.end

    def try_panel(carry: _Progress) -> _Progress:
        values, onward, net, k, h = carry
        begin, stop = values.end, horizon - hazard.edges[k]
        arrives = ~(begin + 1.01 * h < stop)
        finish = jnp.where(arrives, stop, begin + h)
        width = finish - begin
        times = begin + width * NODES
        caused = lax.map(lambda t: convolve(equation.kernel, onward, t), times)
        level = jnp.maximum(caused.size.max(), 0.0)
        rate, risk = transmission.read(k, horizon - times).factor, hazard.read(k, horizon - times)
        matrix = jnp.eye(ORDER) - own_weights(equation.kernel, width) * rate
        matrix += width * INTEGRATION * risk.at_level()
        w = times_vector(gauss_jordan(matrix), caused.at_level(level) + net * jnp.exp(-level))
        allowed = equation.tolerance * jnp.abs(w).max() * (width + 0.01 * equation.generation)
        ratio = lax.stop_gradient(jnp.abs(width) * roughness(w) / (allowed + 1e-300))
        keep = (ratio <= 1) | ((width <= 1e-14 * begin) & (ratio >= 0))
        preempted = width * (WEIGHTS * w * risk.at_level(-level)).sum()
        proposal = resized(lax.stop_gradient(width), ratio)
        return (
            values.extended(finish, Scaled(level, w), keep),
            onward.extended(finish, Scaled(level, rate * w), keep),
            net - jnp.where(keep, preempted, 0.0),
            k - (keep & arrives),
            jnp.where(keep & arrives, jnp.maximum(proposal, h), proposal),
        )

    def going(carry: _Progress) -> Array:
        return (carry[3] >= 0) & ~carry[0].full & (carry[4] > 1e-280)

    empty = Panels.empty(2 * CAPACITY)
    start = (
        empty,
        empty,
        jnp.ones(()),
        jnp.where(history.failed, -1, hazard.used - 1),
        equation.widest,
    )
    values, _, _, k, _ = lax.while_loop(going, try_panel, start)
    return values, k < 0
