"""Carry a compartment model forward in time, one smooth piece after another."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...numerics.adjoint import change_along
from ...numerics.stepping import Piece, Progress, Stepping, Tape
from ...numerics.types import Flag, Index, Real, Scalar, Truth, Vector
from ...status import Status
from ..schedule import Position, Regime
from .equations import Equations
from .step_rules import EpidemicRules, Notes, above_floor, turnover


class Point(NamedTuple):
    """Where an integration stands."""

    t: Scalar
    z: Vector
    position: Position
    progress: Progress[Notes]
    tape: Tape | None

    def failing(self, condition: Truth, status: Status) -> "Point":
        """With this status if the condition holds, unless it has failed already."""
        return self._replace(progress=self.progress.failing(condition, status))


class _Label(NamedTuple):
    """What tells a piece: its position, its ends, and the jump (or −1) that each end is."""

    position: Position
    begin: Scalar
    stop: Scalar
    which: Index


class Integration:
    """One model under one solver. It may take `more_steps` beyond the solver's limit.

    With `taped`, the steps are recorded for `change_in_count`.
    """

    def __init__(
        self, equations: Equations, stepping: Stepping, more_steps: int = 0, taped: bool = False
    ) -> None:
        self.equations, self.stepping, self.schedule = equations, stepping, equations.schedule
        start, position, z = self.schedule.start, self.schedule.first(), equations.first
        at_start = lax.stop_gradient((self.schedule.regime(position), start, z))
        fastest = jnp.max(jnp.abs(turnover(equations, *at_start)), initial=0.0)
        # The shortest time in which something happens at the start.
        self.moment = 1 / jnp.where(fastest > 0, fastest, 1.0)
        knots = sum(len(f.jumps) for f in at_start[0].forcings.values() if not f.repeats)
        steps, notes = (
            stepping.max_steps + more_steps + 2 * knots,
            Notes.first(at_start[1], equations.is_share.sum()),
        )
        label = _Label(position, start, start, jnp.zeros((), int))
        tape = Tape.blank(steps, len(z), label) if taped else None
        self.first = Point(
            start, z, position, Progress.first(start, self.moment, steps, notes), tape
        )

    def advance(self, point: Point, end: Scalar) -> Point:
        """The point at time `end`, past any jump at that very time, or the point of failure."""
        from ...numerics.integrate import across  # diffrax takes a while to import

        schedule = self.schedule

        def next_piece(carry: tuple[Point, Flag]) -> tuple[Point, Flag]:
            t, z, position, progress, tape = carry[0]
            regime = schedule.regime(position)
            stop, which = schedule.upcoming(position, regime, end)
            rules = EpidemicRules(self.equations, regime, self.stepping.reach, self.moment)
            piece, label = _piece(self.equations, regime, t, stop), _Label(position, t, stop, which)
            z, progress, tape = across(piece, z, progress, self.stepping, rules, tape, label)
            z = self.equations.pulsed(regime, stop, z, which)
            if self.equations.variables.pulses:
                lost = ~jnp.isfinite(z[self.equations.variables.level])
                progress = progress.failing(
                    lost, Status.NEGATIVE_STATE, len(self.equations.variables.plain)
                )
            last_jump = jnp.where(which < 0, progress.notes.last_jump, lax.stop_gradient(stop))
            progress = progress._replace(notes=progress.notes._replace(last_jump=last_jump))
            point = Point(stop, z, schedule.cross(position, which, stop), progress, tape)
            return point, (which >= 0) & progress.ok

        if not len(schedule.events) and not point.position.jumps:
            return next_piece((point, jnp.asarray(True)))[0]
        return lax.while_loop(lambda carry: carry[1], next_piece, (point, point.progress.ok))[0]


def change_in_count(
    equations: Equations, stepping: Stepping, tape: Tape, until: Real | None
) -> Scalar:
    """0, with the first derivatives in the model of the last counter after the steps on `tape`."""
    from ...numerics.integrate import step

    schedule = equations.schedule

    # The state of a step ends with how far the beginning of its piece has moved, which is 0.
    def replay(label: _Label, span: Array, state: Vector) -> Vector:
        regime = schedule.regime(label.position)
        end = label.stop if until is None else until
        stop = schedule.times_ahead(label.position, regime, end)[label.which]
        piece = _piece(equations, regime, label.begin + state[-1], stop)
        z = step(piece, stepping, span[0], span[1], state[:-1])[0]
        z = equations.pulsed(regime, stop, z, jnp.where(span[1] == 1, label.which, -1))
        return jnp.append(z, jnp.where(span[1] == 1, stop - label.stop, state[-1]))

    start = jnp.append(equations.first, schedule.start)
    return change_along(replay, tape, start, jnp.zeros_like(start).at[-2].set(1.0))


def _piece(equations: Equations, regime: Regime, begin: Scalar, stop: Scalar) -> Piece:
    field, project = partial(equations.field, regime), partial(above_floor, equations)
    return Piece(field, begin, stop - begin, project)
