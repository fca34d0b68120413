"""Solve for a power series one order at a time, and measure what rounding does to the result."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...numerics.attempts import Estimate
from ...numerics.types import Index, Number
from ...status import Method, Status

# Multiplies an array by 1 plus a few roundings, in a pattern that its second argument varies.
Disturb = Callable[[Array, Index | int], Array]
Series = TypeVar("Series")

_ROUNDING = 1e-15
_TOLERANCE = 1e-6


def by_order(
    next_terms: Callable[[Series, Index], Series], series: Series, disturb: Disturb
) -> Series:
    """Fill in a pytree of series whose constant terms are known.

    `next_terms(series, j)` gives the terms of order j, from series that are 0 from order j on.
    """

    def step(series: Series, j: Any) -> tuple[Series, None]:
        terms = next_terms(series, j)
        return jax.tree.map(lambda s, term: s.at[j].set(disturb(term, j)), series, terms), None

    return lax.scan(step, series, np.arange(1, len(jax.tree.leaves(series)[0])))[0]


def with_rounding_error(compute: Callable[[Disturb], tuple[Array, Array]]) -> Estimate:
    """The coefficients from `compute`, which also gives the natural size of the quantity.

    Each order divides by numbers as small as a generation is against the period, and its terms
    then cancel. Repeating the work with slightly disturbed numbers shows how much survives.
    """

    def run(trial: Number) -> tuple[Array, Array]:
        def disturb(x: Array, salt: Index | int) -> Array:
            angle = (np.arange(x.size).reshape(x.shape) + 7.3 * salt + 2.1) ** 2 * (trial + 0.37)
            noise = jnp.exp(1j * angle) if jnp.iscomplexobj(x) else jnp.sin(angle)
            return x * (1 + jnp.where(trial == 0, 0.0, _ROUNDING) * noise)

        return compute(disturb)

    trials, sizes = jax.vmap(run)(np.arange(4.0))
    value, fixed = trials[0], lax.stop_gradient(trials)
    error = 2 * jnp.abs(fixed[1:] - fixed[0]).max(axis=0)
    trusted = jnp.all(error <= _TOLERANCE * jnp.maximum(jnp.abs(fixed[0]), sizes[0]))
    status = jnp.where(trusted & jnp.isfinite(error).all(), Status.OK, Status.NOT_CONVERGED)
    # A coefficient that is only rounding, as the odd ones are, is 0.
    value = value - jnp.where(jnp.abs(fixed[0]) <= error, fixed[0], 0.0)
    return Estimate(value, error, status, Method.CLOSED_FORM)
