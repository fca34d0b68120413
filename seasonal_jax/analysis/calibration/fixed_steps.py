"""A cheap integrator for the search alone: fixed Runge-Kutta steps, the same for every start.

With no step control a batch of starts is plain vector arithmetic. Nothing that it computes is
reported: the optimum is then found again, and its Hessian taken, with the error-controlled solver.
"""

from collections.abc import Callable, Mapping
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int

from ...epidemic.schedule import Position, Regime, Schedule
from ...models.named.compartments import Compartments
from ...models.spec.network import STATE
from ...numerics.checks import all_hold
from ...numerics.sparse import Sparse
from ...numerics.types import Flag, Numbers, Real, Scalar
from .predictor import Predictor

# For a small model, separate scalars in place of one array let XLA fuse a whole step under vmap.
State = tuple[Scalar, ...] | Array
_Carry = tuple[Scalar, State, Position]

_MOST_PIECES = 20_000


def fixed_step_counts(
    predictor: Predictor, values: Mapping[str, Real], steps: Int[Numbers, ""]
) -> Array:
    """The expected counts, with `steps` steps (traced, so never recompiling) between two rows."""
    model = predictor.model.with_parameters(**values)
    assert isinstance(model, Compartments)
    flows = model.flows
    rates, size = model.spec.rates, model.spec.size
    # The last row of the state is the running total of the observed flow, if there is one.
    counted = np.repeat([f.label == predictor.observe for f in flows], [f.size for f in flows])
    observed = [(size, int(k), 1.0) for k in np.flatnonzero(counted)]
    entries = [*model.spec.changes(model.names, flows).entries, *observed]
    changes = Sparse((size + 1, len(counted)), entries)
    rows = [size] if predictor.is_flow else model.spec.rows([predictor.observe])

    def advance(state: State, begin: Scalar, end: Scalar, regime: Regime) -> State:
        def field(t: Scalar, state: State) -> State:
            # A small program only indexes the rows of the state, so a tuple serves as well.
            inputs = {**regime.parameters, **regime.seasons(t), "t": t}
            inputs[STATE] = cast(Array, state[:size])
            if not rates.is_small:
                return changes @ jnp.asarray(rates(inputs))
            found, totals = rates.separately(inputs), [jnp.zeros(())] * (size + 1)
            for i, k, sign in entries:
                totals[i] += sign * found[k]
            return tuple(totals)

        h = (end - begin) / steps
        return lax.fori_loop(0, steps, lambda i, x: _runge_kutta(field, begin + i * h, x, h), state)

    schedule = Schedule(model, model.spec.forcings, pack=True)
    first = schedule.first()

    def across_jumps(carry: _Carry, end: Scalar) -> _Carry:
        def one_piece(loop: tuple[*_Carry, Flag]) -> tuple[*_Carry, Flag]:
            t, state, position, _ = loop
            regime = schedule.regime(position)
            until, which = schedule.upcoming(position, regime, end)
            state = advance(state, t, until, regime)
            for number, pulse in zip(schedule.pulse_numbers(), model.spec.pulses, strict=True):
                before = jnp.asarray(state)
                inputs = {
                    **regime.parameters,
                    **regime.seasons(until),
                    "t": until,
                    STATE: before[:size],
                }
                after = jnp.append(pulse.applied(inputs, before[:size]), before[size])
                after = jnp.where(which == number, after, before)
                state = tuple(after) if rates.is_small else after
            return (
                until,
                state,
                schedule.cross(position, which, until),
                (which >= 0) & jnp.isfinite(until),
            )

        return lax.while_loop(lambda loop: loop[-1], one_piece, (*carry, valid))[:-1]

    def to_next_knot(carry: _Carry, end: Scalar) -> tuple[_Carry, Scalar]:
        t, state, position = carry
        if schedule.events.size or first.jumps:
            carry = across_jumps(carry, end)
        else:
            carry = end, advance(state, t, end, schedule.regime(first)), position
        return carry, jnp.asarray(carry[1])[np.array(rows)].sum()

    valid = all_hold(model.checks())
    knots, kept = _knots(predictor)
    start = jnp.append(model.initial_state(), 0.0)
    initial = tuple(start) if rates.is_small else start
    _, series = lax.scan(
        to_next_knot, (schedule.start, initial, first), jnp.maximum(knots, schedule.start)
    )
    return predictor.counts(model, series[kept]) * jnp.where(valid, 1.0, jnp.nan)


def _runge_kutta(field: Callable[[Scalar, State], State], t: Scalar, x: State, h: Scalar) -> State:
    def shifted(slope: State, length: Scalar) -> State:
        return jax.tree.map(lambda value, rate: value + length * rate, x, slope)

    k1 = field(t, x)
    k2 = field(t + h / 2, shifted(k1, h / 2))
    k3 = field(t + h / 2, shifted(k2, h / 2))
    k4 = field(t + h, shifted(k3, h))
    return shifted(jax.tree.map(lambda a, b, c, d: a + 2 * (b + c) + d, k1, k2, k3, k4), h / 6)


def _knots(predictor: Predictor) -> tuple[np.ndarray, np.ndarray]:
    """The times with long gaps filled at the usual spacing, and where the times are among them."""
    ends = np.array(predictor.times)
    gaps = np.diff(ends, prepend=predictor.earliest_start)
    usual = max(np.median(gaps), gaps.sum() / _MOST_PIECES, 1e-300)
    counts = np.maximum(np.round(gaps / usual), 1).astype(int)
    pieces = [
        np.linspace(end - gap, end, n + 1)[1:]
        for end, gap, n in zip(ends, gaps, counts, strict=True)
    ]
    return np.concatenate(pieces), np.cumsum(counts) - 1
