"""The times at which a model's rates jump, and what is in force between them.

Jumps are counted, never looked up by time. Each one then ends a piece of its own, even a piece of
length 0, and a result is differentiable in every such time.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..models.forcing import Forcing, Sinusoid, Steps
from ..models.named.base import NamedModel
from ..numerics.xla.one_kernel import cosine_of_turns
from .problem import Campaign

Parameters = Mapping[str, Any]


class Position(NamedTuple):
    """Which single events have `passed`, and the number of each forcing's next jump."""

    passed: Array
    jumps: dict[str, Array]


class Piece(NamedTuple):
    """A stretch of time on which the rates are smooth."""

    parameters: Parameters
    forcings: Mapping[str, Forcing]
    jumps: dict[str, Array]
    multiplier: Any

    def seasons(self, t: Array) -> dict[str, Array]:
        """The value of each forcing."""
        return {name: _value(f, self.jumps.get(name), t) for name, f in self.forcings.items()}


class Schedule:
    """A model's interventions, the jumps of its `forcings`, and those of a campaign."""

    def __init__(
        self,
        model: NamedModel,
        forcings: Callable[[Parameters], Mapping[str, Forcing]],
        campaign: Campaign | None = None,
    ) -> None:
        self._model, self._forcings, self._campaign = model, forcings, campaign
        interventions = jnp.asarray(model.intervention_times(), float)
        window = [] if campaign is None else [campaign.begin, campaign.begin + campaign.length]
        self._interventions = slice(len(interventions))
        self.events = jnp.append(interventions, jnp.asarray(window, float))
        self.start = jnp.asarray(model.start, float)

    @property
    def last_event(self) -> Array:
        """The time from which the parameters stay as they are."""
        return jnp.max(jnp.append(self.events, self.start))

    def first(self) -> Position:
        """The position at the model's start, where an event at that very time is still ahead."""
        return self._position(self.events < self.start, self.start)

    def at(self, t: Array) -> Position:
        """The position at time t, past any jump at that very time."""
        return self._position(self.events <= t, t)

    def _position(self, passed: Array, t: Array) -> Position:
        forcings = self.piece(Position(passed, {})).forcings.items()
        return Position(
            passed, {name: next_jump(f, t) for name, f in forcings if len(f.breakpoints)}
        )

    def piece(self, position: Position) -> Piece:
        """What is in force at a position."""
        parameters = self._model.parameters_after(position.passed[self._interventions])
        multiplier = None
        if self._campaign is not None:
            running = position.passed[-2] & ~position.passed[-1]
            multiplier = jnp.where(running, self._campaign.multiplier, 1.0)
        return Piece(parameters, self._forcings(parameters), position.jumps, multiplier)

    def upcoming(self, position: Position, piece: Piece, end: Array) -> tuple[Array, Array]:
        """The next jump, or `end` if that comes first, and which it is (−1 for `end`)."""
        seasonal = [jump_time(piece.forcings[name], k) for name, k in position.jumps.items()]
        single = jnp.where(position.passed, jnp.inf, self.events)
        times = jnp.concatenate([single, jnp.array([*seasonal, end])])
        which = jnp.argmin(times)
        return times[which], jnp.where(which == len(times) - 1, -1, which)

    def cross(self, position: Position, which: Array, t: Array) -> Position:
        """The position after the jump `which`, at time `t`."""
        count = len(self.events)
        jumps = {n: k + (which == count + i) for i, (n, k) in enumerate(position.jumps.items())}
        position = Position(position.passed | (jnp.arange(count) == which), jumps)
        if not count or not jumps:
            return position
        # An intervention may have moved the seasonal jumps themselves.
        forcings = self.piece(position).forcings
        single = (which >= 0) & (which < count)
        for name, k in jumps.items():
            forcing = forcings[name]
            moved = (t < jump_time(forcing, k - 1)) | (t > jump_time(forcing, k))
            jumps[name] = jnp.where(single & moved, next_jump(forcing, t), k)
        return position


def jump_time(forcing: Forcing, k: Array) -> Array:
    """The time of a forcing's jump number `k`, counted on through all periods."""
    starts = _starts(forcing)
    return starts[k % len(starts)] + (k // len(starts)) * forcing.period


def _starts(forcing: Forcing) -> Array:
    if isinstance(forcing, Steps):
        return jnp.asarray(forcing.starts)
    return forcing.breakpoints


def next_jump(forcing: Forcing, t: Array) -> Array:
    """The number of a forcing's first jump after time t."""
    cycles = lax.stop_gradient((t[..., None] - _starts(forcing)) / forcing.period)
    return jnp.sum(jnp.floor(cycles) + 1, axis=-1).astype(int)


def _value(forcing: Forcing, k: Array | None, t: Array) -> Array:
    """A forcing at time t, on the piece before its jump number `k` if it has jumps."""
    if isinstance(forcing, Sinusoid):
        return 1 + forcing.amplitude * cosine_of_turns((t - forcing.peak) * (1 / forcing.period))
    if k is None:
        return forcing(t)
    if isinstance(forcing, Steps):  # By number, since a step may have no length.
        return jnp.asarray(forcing.values)[(k - 1) % len(forcing.values)]
    return forcing(t, (jump_time(forcing, k - 1) + jump_time(forcing, k)) / 2)
