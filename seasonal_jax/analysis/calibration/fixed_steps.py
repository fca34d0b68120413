"""A cheap integrator for the search alone: fixed Runge-Kutta steps, the same for every start.

With no step control a batch of starts is plain vector arithmetic. Nothing that it computes is
reported: the optimum is then found again, and its Hessian taken, with the error-controlled solver.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...epidemic.schedule import Schedule
from ...models.named.compartments import Compartments
from ...numerics.checks import all_hold
from .predictor import Predictor

# Separate scalars, not one array, let XLA fuse a whole step under vmap.
State = tuple[Array, ...]

_MOST_PIECES = 20_000


def fixed_step_counts(predictor: Predictor, values: Mapping[str, Any], steps: Any) -> Array:
    """The expected counts, with `steps` steps (traced, so never recompiling) between two rows."""
    model = predictor.model.with_parameters(**values)
    assert isinstance(model, Compartments)
    flows = model.flows
    rates = model.function(flow.rate for flow in flows)
    # The last row of the state is the running total of the observed flow, if there is one.
    observed = [float(flow.label == predictor.observe) for flow in flows]
    weights = np.vstack([model.stoichiometry, observed])
    row = -1 if predictor.is_flow else model.names.index(predictor.observe)

    def advance(state: State, begin: Any, end: Any, parameters: Any) -> State:
        def field(t: Any, state: State) -> State:
            found = rates(t, state, parameters, (begin + end) / 2)
            return tuple(
                sum((w * rate for w, rate in zip(each, found, strict=True) if w), jnp.zeros(()))
                for each in weights
            )

        h = (end - begin) / steps
        return lax.fori_loop(0, steps, lambda i, x: _runge_kutta(field, begin + i * h, x, h), state)

    schedule = Schedule(model, model.forcings)
    first = schedule.first()

    def across_jumps(carry: Any, end: Any) -> Any:
        def one_piece(loop: Any) -> Any:
            t, state, position, _ = loop
            piece = schedule.piece(position)
            until, which = schedule.upcoming(position, piece, end)
            state = advance(state, t, until, piece.parameters)
            return (
                until,
                state,
                schedule.cross(position, which, until),
                (which >= 0) & (until <= end),
            )

        return lax.while_loop(lambda loop: loop[-1], one_piece, (*carry, valid))[:-1]

    def to_next_knot(carry: Any, end: Any) -> tuple[Any, Array]:
        t, state, position = carry
        if schedule.events.size or first.jumps:
            carry = across_jumps(carry, end)
        else:
            carry = end, advance(state, t, end, None), position
        return carry, carry[1][row]

    valid = all_hold(model.checks())
    knots, kept = _knots(predictor)
    initial = (*model.initial_state(), jnp.zeros(()))
    _, series = lax.scan(
        to_next_knot, (schedule.start, initial, first), jnp.maximum(knots, schedule.start)
    )
    return predictor.counts(model, series[kept]) * jnp.where(valid, 1.0, jnp.nan)


def _runge_kutta(field: Callable[[Any, State], State], t: Any, x: State, h: Any) -> State:
    def shifted(slope: State, length: Any) -> State:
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
