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
_Steps = int | Numbers

_MOST_PIECES = 20_000
# So many periods are a multiple of the usual lengths of cycles, which keeps their phase.
_RUN_IN, _PIECES_A_PERIOD = 24, 52


class _Stepper:
    """One model's steps. Its state ends with a running total for each entry of observed flows."""

    def __init__(self, predictor: Predictor, values: Mapping[str, Real]) -> None:
        model = predictor.model.with_parameters(**values)
        assert isinstance(model, Compartments)
        self.predictor, self.model, spec = predictor, model, model.spec
        labels = np.repeat([f.label for f in model.flows], [f.size for f in model.flows])
        self.entries, self.size = [*spec.changes(model.names, model.flows).entries], spec.size
        self.rows: dict[str, list[int]] = {}
        for name, is_flow in {each.observe: each.is_flow for each in predictor.readings}.items():
            counted = np.flatnonzero(labels == name).tolist()
            totals = list(range(self.size, self.size + len(counted)))
            self.entries += [(row, k, 1.0) for row, k in zip(totals, counted, strict=True)]
            self.rows[name] = totals if is_flow else spec.rows([name])
            self.size += len(counted)
        self.changes = Sparse((self.size, len(labels)), self.entries)
        self.schedule = Schedule(model, spec.forcings, pack=True)
        self.valid = all_hold(model.checks())
        knots, self.kept = _knots(predictor)
        self.knots = jnp.maximum(knots, self.schedule.start)
        start = jnp.append(model.initial_state(), jnp.zeros(self.size - spec.size))
        begin, position = self.schedule.start, self.schedule.first()
        if predictor.on_cycle:  # A run from long before the start stands in for the cycle.
            period = (
                (knots[-1] - predictor.earliest_start) if model.period is None else model.period
            )
            turns = np.linspace(-_RUN_IN, 0, _RUN_IN * _PIECES_A_PERIOD + 1)
            earlier = begin + period * jnp.asarray(turns)
            self.knots, self.kept = jnp.append(earlier[1:], self.knots), self.kept + len(turns) - 1
            begin, position = earlier[0], self.schedule.at(earlier[0])
        self.first: _Carry = begin, self._as_state(start), position
        self.has_jumps = bool(self.schedule.events.size or self.first[2].jumps)

    def _as_state(self, array: Array) -> State:
        return tuple(array) if self.model.spec.rates.is_small else array

    def _inputs(self, regime: Regime, t: Scalar, state: State) -> dict[str, Real]:
        # A small program only indexes the rows of the state, so a tuple serves as well.
        own = cast(Array, state[: self.model.spec.size])
        return {**regime.parameters, **regime.seasons(t), "t": t, STATE: own}

    def _advance(
        self, state: State, begin: Scalar, end: Scalar, regime: Regime, steps: _Steps
    ) -> State:
        rates, h = self.model.spec.rates, (end - begin) / steps

        def field(t: Scalar, state: State) -> State:
            inputs = self._inputs(regime, t, state)
            if not rates.is_small:
                return self.changes @ jnp.asarray(rates(inputs))
            found, totals = rates.separately(inputs), [jnp.zeros(())] * self.size
            for i, k, sign in self.entries:
                totals[i] += sign * found[k]
            return tuple(totals)

        def step(i: Array, state: State) -> State:
            return _runge_kutta(field, begin + i * h, state, h)

        # Going back, reverse mode then keeps one state for each step and not all its stages.
        body = jax.checkpoint(step, prevent_cse=False) if isinstance(steps, int) else step
        return lax.fori_loop(0, steps, body, state)

    def piece(self, carry: _Carry, end: Scalar, steps: _Steps) -> tuple[_Carry, Flag]:
        """Go on to `end`, or across a jump before it; and say whether there was one."""
        (t, state, position), schedule, spec = carry, self.schedule, self.model.spec
        if not self.has_jumps:
            state = self._advance(state, t, end, schedule.regime(self.first[2]), steps)
            return (end, state, position), jnp.asarray(False)
        regime = schedule.regime(position)
        until, which = schedule.upcoming(position, regime, end)
        state = self._advance(state, t, until, regime, steps)
        for number, pulse in zip(schedule.pulse_numbers(), spec.pulses, strict=True):
            before = jnp.asarray(state)
            after = pulse.applied(self._inputs(regime, until, before), before[: spec.size])
            after = jnp.append(after, before[spec.size :])
            state = self._as_state(jnp.where(which == number, after, before))
        jumped = (which >= 0) & jnp.isfinite(until)
        return (until, state, schedule.cross(position, which, until)), jumped

    def observed(self, carry: _Carry) -> dict[str, Array]:
        """The entries of the state that are read."""
        return {name: jnp.asarray(carry[1])[np.array(rows)] for name, rows in self.rows.items()}

    def counts(self, at_knots: Mapping[str, Array]) -> Array:
        """The expected counts, from what was `observed` at each knot."""
        series = {name: each[self.kept] for name, each in at_knots.items()}
        return self.predictor.counts(self.model, series) * jnp.where(self.valid, 1.0, jnp.nan)


def fixed_step_counts(
    predictor: Predictor, values: Mapping[str, Real], steps: Int[Numbers, ""]
) -> Array:
    """The expected counts, with `steps` steps (traced, so never recompiling) between two rows."""
    stepper = _Stepper(predictor, values)

    def to_next_knot(carry: _Carry, end: Scalar) -> tuple[_Carry, dict[str, Array]]:
        def one_piece(loop: tuple[_Carry, Flag]) -> tuple[_Carry, Flag]:
            return stepper.piece(loop[0], end, steps)

        loop = carry, stepper.valid
        if stepper.has_jumps:
            carry, _ = lax.while_loop(lambda loop: loop[1], one_piece, loop)
        else:
            carry, _ = one_piece(loop)
        return carry, stepper.observed(carry)

    return stepper.counts(lax.scan(to_next_knot, stepper.first, stepper.knots)[1])


def reversible_counts(
    predictor: Predictor, values: Mapping[str, Real], steps: int, jumps: int
) -> tuple[Array, Scalar]:
    """The same counts from loops of a set length, which reverse mode needs.

    There is room for the interventions and for `jumps` more jumps. The second result is the share
    of the way that this covered, and the counts hold only if it is 1.
    """
    stepper = _Stepper(predictor, values)
    count = len(stepper.knots)

    def one_piece(
        loop: tuple[_Carry, Array], _: None
    ) -> tuple[tuple[_Carry, Array], tuple[Array, dict[str, Array]]]:
        carry, knot = loop
        carry, jumped = stepper.piece(carry, stepper.knots[jnp.minimum(knot, count - 1)], steps)
        reached = knot + jnp.where(jumped, 0, 1)
        return (carry, reached), (reached, stepper.observed(carry))

    length = count + stepper.schedule.events.size + jumps
    _, (reached, seen) = lax.scan(one_piece, (stepper.first, jnp.zeros((), int)), length=length)
    arrivals = jnp.searchsorted(reached, np.arange(1, count + 1))
    counts = stepper.counts({name: each[arrivals] for name, each in seen.items()})
    return counts, jnp.where(stepper.valid, jnp.minimum(reached[-1] / count, 1.0), 1.0)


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
