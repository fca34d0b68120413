"""R0 = 0 where the season stops transmission for longer than any chain of infection can bridge."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...models.renewal import Renewal
from ...numerics.attempts import Estimate
from ...status import Method, Status
from .profiles import age_range, chain

_CELLS = 8192


def solve(model: Renewal, growth: Array) -> Estimate:
    """0 if every chain provably ends; otherwise the question is left to the next method."""
    forcing = model.forcing
    assert forcing is not None
    period = forcing.period
    # A cell counts as open if p may be positive anywhere in it, so chains are over-counted.
    starts = jnp.sort(jnp.append(forcing.breakpoints, 0.0))
    ends = jnp.append(starts[1:], period)
    probes = starts + (ends - starts) * np.array([[0.3719], [0.5823]])
    active = jnp.any(forcing(probes) > 0, axis=0) & (ends > starts)
    cells = np.arange(_CELLS)[:, None]
    overlap = (cells + 1 >= starts / period * _CELLS) & (cells <= ends / period * _CELLS)
    open_cells = jnp.any(overlap & active, axis=1)

    first, last = age_range(chain(model.kernel))
    # A chain that goes round the period must leave each cell, so steps within one do not count.
    nearest = jnp.maximum(jnp.floor(first / period * _CELLS).astype(int), 1)
    span = jnp.minimum(jnp.ceil(last / period * _CELLS) + 2 - nearest, _CELLS).astype(int)

    def prune(state: tuple[Array, Array]) -> tuple[Array, Array]:
        alive = state[0]
        before = jnp.append(0, jnp.cumsum(jnp.tile(alive, 2)))
        window = (np.arange(_CELLS) + nearest) % _CELLS
        kept = alive & (before[window + span] > before[window])
        return kept, jnp.any(kept != alive)

    alive, _ = lax.while_loop(lambda state: state[1], prune, (open_cells, jnp.asarray(True)))
    extinct = jnp.where(growth, Status.NO_TRANSMISSION, Status.OK)
    status = jnp.where(jnp.any(alive), Status.NOT_CONVERGED, extinct)
    return Estimate(0.0, 0.0, status, Method.CLOSED_FORM)
