"""Find rates that are negative or not numbers, by trying them at a few states and times."""

from collections.abc import Iterator, Mapping

import numpy as np

from ...numerics.checks import Check, concrete
from ...numerics.types import Numbers, Real
from ...symbolic.arithmetic import library
from ..forcing import Forcing
from .network import STATE, Network
from .pulses import Pulse, timing_checks
from .scope import Scope

_TIMES = 48
_SMALL = 1e-6


def rate_checks(
    network: Network, scope: Scope, state: Numbers, begin: Real, changed: set[str] | None
) -> Iterator[Check]:
    """Each rate is finite in the initial `state`, and is not negative throughout at any time.

    A net flow such as logistic growth or `m * (S1 - S2)` is rightly negative in some states, so
    only a rate that is positive in none of the trial states is refused. `begin` is when the
    parameters of `scope` come into force, and `changed` is None before any intervention.
    """
    trials = _trial_states(state, bool(network.strata))
    values = scope.parameters | {"t": begin, STATE: trials}
    forcings = scope.forcings(network.forcings)
    clocks = {name: forcings.pop(name) for name in network.clocks if name in forcings}
    if forcings or (network.table.period is not None and "t" in network.rate_sources):
        count = _TIMES if len(network.rates) < 100 or not network.strata else 6
        times, seasons = _sample(forcings, begin, scope(network.table.period or 1.0), count)
        # After an intervention t stays put, since the next one may come within the period.
        values |= seasons | {"t": times if changed is None else begin}
    now = library(values["t"]).asarray(values["t"])
    values |= {name: clock.at(now) for name, clock in clocks.items()}
    for pulse in network.pulses:
        yield from _pulse_checks(network, scope, pulse, trials[..., 0], clocks | forcings)
    rates = network.rates(values)
    xp = library(rates)
    rates = rates.reshape(
        len(rates), -1, rates.shape[-1] if rates.ndim > 1 else 1
    )  # by trial, time
    flows, sizes = network.flows, [flow.size for flow in network.flows]
    same = np.repeat(
        [changed is not None and not changed & network.sources([f.amount]) for f in flows], sizes
    )
    finite = same | xp.isfinite(rates[:, 0]).all(axis=1)
    negative = ~same[:, None] & (rates < 0).any(axis=1) & ~(rates > 0).any(axis=1)
    signed = ~negative.any(axis=1)
    known = concrete(finite & signed)
    if known is None or known.all():
        yield Check(finite & signed, "A rate is negative or not a number")
        return
    row = int(known.argmin())
    first = int(np.searchsorted(np.cumsum(sizes), row, side="right"))
    flow = flows[first]
    group = network.strata.entries("", flow.axes)[row - sum(sizes[:first])]
    rate = f"The rate for {group}" if group else "The rate"
    timed = {*network.table.forcing, *["t"] * (changed is None)}
    seasonal = rates.shape[-1] > 1 and timed & network.sources([flow.amount])
    when = " at any time in the period" if seasonal else ""
    message = (
        f"{rate} is negative. It must not go below 0{when}"
        if finite[row]
        else f"{rate} is not a finite number in the initial state. Look for a division by zero, "
        "or a logarithm or root of a negative number"
    )
    yield scope.explain(Check(False, message), flow.key, flow.amount)


def _pulse_checks(
    network: Network, scope: Scope, pulse: Pulse, trials: Numbers, forcings: Mapping[str, Forcing]
) -> Iterator[Check]:
    beat, room = forcings[pulse.clock], network.jumps_a_period(pulse.clock)
    seasons = {
        name: forcing.at(beat.jumps[0] + 1e-9 * beat.period) for name, forcing in forcings.items()
    }
    inputs = scope.parameters | seasons | {"t": beat.jumps[0], STATE: trials}
    checks = (
        *timing_checks(1 / beat.slope, scope(network.table.period), room),  # type: ignore[attr-defined]
        *pulse.checks(inputs, trials, network.entries(network.names)),
    )
    for check in checks:
        yield scope.explain(check, pulse.key, [flow.amount for flow in pulse.flows])


def _trial_states(state: Numbers, few: bool) -> Numbers:
    """States as (compartment, trial, 1): the initial one, then some with nobody absent.

    By the bits of their positions, any compartment is large beside any other in some trial. With
    `few`, as for the many states of strata, that holds for neighbours and for distant ones.
    """
    xp = library(state)
    size = len(state)
    bits = np.arange(size)[:, None] >> np.arange((size - 1).bit_length()) & 1
    bits = bits[:, [0, -2, -1]] if few and size > 8 else bits
    shares = _SMALL ** np.hstack([np.ones((size, 1)), bits, 1 - bits])
    total = xp.where(state.sum() > 0, state.sum(), 1.0)
    filled = xp.where(state > 0, state, _SMALL * total)
    return xp.hstack([state[:, None], filled[:, None], shares * total / size])[..., None]


def _sample(
    forcings: Mapping[str, Forcing], begin: Real, period: Real, count: int
) -> tuple[Numbers, dict[str, Real]]:
    """Times across a period from `begin` that meet every step, and the forcings at those times."""
    probes = [forcing.probes for forcing in forcings.values() if not forcing.smooth]
    xp = library(period, begin, *probes)
    times = xp.concatenate([begin + period * np.arange(count) / count, *probes])
    seasons = {name: forcing.at(times) for name, forcing in forcings.items()}
    # Harmonics that touch 0 may dip below it by rounding.
    return times, {name: p * ((p > 0) | (p < -1e-11)) for name, p in seasons.items()}
