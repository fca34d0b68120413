"""The times at which a model's rates jump, and what is in force between them.

Jumps are counted, never looked up by time. Each one then ends a piece of its own, even a piece of
length 0, and a result is differentiable in every such time.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..models.base import Model
from ..models.clocks import SAME_MOMENT
from ..models.forcing import Forcing
from ..models.named.base import NamedModel
from ..models.named.environment import packed
from ..models.spec.jumps import is_beat
from ..models.spec.network import PARAMETERS
from ..numerics.checks import Check, as_real, finite, non_negative
from ..numerics.sparse import Sparse
from ..numerics.types import Index, Number, Real, Scalar, Vector


class Campaign(Model):
    """New infections are multiplied by `multiplier` from `begin`, for a time `length`, once."""

    begin: Number
    length: Number
    multiplier: Number

    def __init__(self, begin: Real, length: Real, multiplier: Real) -> None:
        self.begin = as_real(begin, "The beginning of the campaign")
        self.length = as_real(length, "The length of the campaign")
        self.multiplier = as_real(multiplier, "The multiplier of the campaign")

    def checks(self) -> Iterator[Check]:
        yield finite(self.begin, "The beginning of the campaign")
        yield non_negative(self.length, "The length of the campaign")
        yield non_negative(self.multiplier, "The multiplier of the campaign")


class Position(NamedTuple):
    """Which single events have `passed`, and the number of each forcing's next jump."""

    passed: Array
    jumps: dict[str, Array]


class Regime(NamedTuple):
    """What is in force between two jumps."""

    parameters: Mapping[str, Real]
    forcings: Mapping[str, Forcing]
    jumps: dict[str, Array]
    multiplier: Scalar | None

    def seasons(self, t: Array) -> dict[str, Real]:
        """The value of each forcing."""
        return {name: f.before_jump(self.jumps.get(name), t) for name, f in self.forcings.items()}


class Schedule:
    """A model's interventions, the jumps of the `forcings` named, and those of a campaign.

    With `pack`, a regime holds its parameters as the model's programs read them.
    """

    def __init__(
        self,
        model: NamedModel,
        forcings: Sequence[str],
        campaign: Campaign | None = None,
        pack: bool = False,
    ) -> None:
        self._model, self._names, self._campaign = model, forcings, campaign
        self._parameters = packed(model.parameters) if pack else model.parameters
        self._forcings = model.scope().forcings(forcings)
        interventions = jnp.asarray(model.intervention_times(), float)
        window = [] if campaign is None else [campaign.begin, campaign.begin + campaign.length]
        self._interventions = slice(len(interventions))
        self.events = jnp.append(interventions, jnp.asarray(window, float))
        self.start = jnp.asarray(model.start, float)

    @property
    def last_event(self) -> Array:
        """The time from which the parameters stay as they are."""
        onsets = [f.jumps[-1] for f in self.final.forcings.values() if not f.repeats]
        return jnp.max(jnp.hstack([self.events, self.start, *onsets]))

    @property
    def final(self) -> Regime:
        """What is in force once all interventions have begun."""
        return self.regime(Position(jnp.ones(len(self.events), bool), {}))

    def first(self) -> Position:
        """The position at the model's start, where an event at that very time is still ahead."""
        return self._position(self.events < self.start, self.start)

    def at(self, t: Array) -> Position:
        """The position at time t, past any jump at that very time."""
        return self._position(self.events <= t, t)

    def _position(self, passed: Array, t: Array) -> Position:
        forcings = self.regime(Position(passed, {})).forcings.items()
        return Position(passed, {name: f.next_jump(t) for name, f in forcings if not f.smooth})

    def regime(self, position: Position) -> Regime:
        """What is in force at a position."""
        spec, multiplier = self._model.spec, None
        if self._campaign is not None:
            running = position.passed[-2] & ~position.passed[-1]
            multiplier = jnp.where(running, self._campaign.multiplier, 1.0)
        parameters, forcings = self._parameters, self._forcings
        if moved := spec.whole(name for each in spec.table.interventions for name in each.set):
            parameters = self._model.parameters_after(position.passed[self._interventions])
            again = self._model.changed_by(moved).intersection(self._names)
            forcings = forcings | self._model.scope(parameters).forcings(sorted(again))
            if PARAMETERS in self._parameters:
                mask = np.isin(spec.parameters, list(moved))
                rows = np.flatnonzero(mask).tolist()
                values = jnp.stack([parameters[spec.parameters[row]] for row in rows])
                placed = Sparse.picking(rows, len(mask)).T @ values
                parameters = {PARAMETERS: jnp.where(mask, placed, self._parameters[PARAMETERS])}
        return Regime(parameters, forcings, position.jumps, multiplier)

    def times_ahead(self, position: Position, regime: Regime, end: Real) -> Vector:
        """When each event is (never, once passed), when each forcing next jumps, and `end`."""
        seasonal = [
            regime.forcings[name].jump_time(k) for name, k in sorted(position.jumps.items())
        ]
        single = jnp.where(position.passed, jnp.inf, self.events)
        return jnp.concatenate([single, jnp.array([*seasonal, end])])

    def upcoming(self, position: Position, regime: Regime, end: Real) -> tuple[Scalar, Index]:
        """The next jump, or `end` if that comes first, and which it is (−1 for `end`)."""
        times = self.times_ahead(position, regime, end)
        if len(times) == 1:
            return times[0], jnp.asarray(-1, int)
        keys, beats = times, np.array([is_beat(name) for name in sorted(position.jumps)], bool)
        if beats.any():  # At one moment, pulses come in their order, after all else but the end.
            ranks = np.hstack(
                [np.zeros(len(self.events)), np.cumsum(beats) * beats, beats.sum() + 1]
            )
            period = jnp.asarray(self._model.period)
            keys = times + SAME_MOMENT * (abs(times) + period) * ranks / len(ranks)
            keys = jnp.where(jnp.isfinite(times), keys, times)
        which = jnp.argmin(keys)
        return times[which], jnp.where(which == len(times) - 1, -1, which)

    def pulse_numbers(self) -> list[int]:
        """Which jump each of the model's pulses is."""
        names = sorted(name for name, forcing in self._forcings.items() if not forcing.smooth)
        return [len(self.events) + k for k, name in enumerate(names) if is_beat(name)]

    def cross(self, position: Position, which: Array, t: Array) -> Position:
        """The position after the jump `which`, at time `t`."""
        count = len(self.events)
        jumps = {
            n: k + (which == count + i) for i, (n, k) in enumerate(sorted(position.jumps.items()))
        }
        position = Position(position.passed | (jnp.arange(count) == which), jumps)
        if not count or not jumps:
            return position
        # An intervention may have moved the seasonal jumps themselves.
        forcings = self.regime(position).forcings
        single = (which >= 0) & (which < count)
        for name, k in jumps.items():
            forcing = forcings[name]
            slack = 2 * SAME_MOMENT * (abs(t) + forcing.period) * is_beat(name)
            moved = (t < forcing.jump_time(k - 1) - slack) | (t > forcing.jump_time(k) + slack)
            jumps[name] = jnp.where(single & moved, forcing.next_jump(t), k)
        return position
