"""Find rates that are negative or not numbers, by trying them at a few states and times."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.checks import Check
from ...symbolic.arithmetic import library
from ..forcing import Forcing
from .network import Network
from .scope import Scope

_TIMES = 48
_SMALL = 1e-6


def rate_checks(
    network: Network, scope: Scope, state: Any, begin: Any, changed: set[str] | None
) -> Iterator[Check]:
    """Each rate is finite in the initial `state`, and is not negative throughout at any time.

    A net flow such as logistic growth or `m * (S1 - S2)` is rightly negative in some states, so
    only a rate that is positive in none of the trial states is refused. `begin` is when the
    parameters of `scope` come into force, and `changed` is None before any intervention.
    """
    values = {"t": begin}
    if network.table.period is not None and network.rate_sources & {"t", *network.table.forcing}:
        times, seasons = sample(scope.forcings(), begin, scope(network.table.period))
        # After an intervention t stays put, since the next one may come within the period.
        values = seasons | {"t": times if changed is None else begin}
    trials = _trial_states(state)
    trial = scope.given(values | {name: trials[row] for row, name in enumerate(network.names)})
    for flow in network.flows:
        if changed is not None and not changed & network.sources([flow.amount]):
            continue
        rate = trial(flow.amount)
        xp = library(rate)
        rate = xp.atleast_2d(rate)
        negative = (rate < 0).any(axis=0) & ~(rate > 0).any(axis=0)
        when = " at any time in the period" if rate.shape[1] > 1 else ""
        for ok, message in (
            (
                xp.isfinite(rate[0]).all(),
                "The rate is not a finite number in the initial state. Look for a division by "
                "zero, or a logarithm or root of a negative number",
            ),
            (~negative.any(), f"The rate is negative. It must not go below 0{when}"),
        ):
            yield scope.explain(Check(ok, message), ("flows", flow.label), flow.amount)


def _trial_states(state: Any) -> Any:
    """States as (compartment, trial, 1): the initial one, then some with nobody absent.

    By the bits of their positions, any compartment is large beside any other in some trial.
    """
    xp = library(state)
    size = len(state)
    bits = np.arange(size)[:, None] >> np.arange((size - 1).bit_length()) & 1
    shares = _SMALL ** np.hstack([np.ones((size, 1)), bits, 1 - bits])
    total = xp.where(state.sum() > 0, state.sum(), 1.0)
    filled = xp.where(state > 0, state, _SMALL * total)
    return xp.hstack([state[:, None], filled[:, None], shares * total / size])[..., None]


def sample(forcings: dict[str, Forcing], begin: Any, period: Any) -> tuple[Any, dict[str, Any]]:
    """Times across a period from `begin` that meet every step, and the forcings at those times."""
    times = begin + period * np.arange(_TIMES) / _TIMES
    if not forcings:
        return times, {}
    return _with_steps(forcings, times, period)


@jax.jit
def _with_steps(forcings: dict[str, Forcing], times: Array, period: Any) -> tuple[Any, Any]:
    jumps = jnp.concatenate([forcing.breakpoints for forcing in forcings.values()])
    times = jnp.append(times, times[0] + jnp.mod(jumps - times[0] + 1e-9 * period, period))
    # Harmonics that touch 0 may dip below it by rounding.
    return times, {name: jnp.maximum(forcing(times), 0.0) for name, forcing in forcings.items()}
