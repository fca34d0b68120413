"""Integrate y′ = field(t, y) across one smooth piece, with `diffrax.diffeqsolve`.

Time within the piece runs from 0 to 1, and the steps are constants as far as derivatives go. That
is how a result comes to depend on the times of jumps, to any order, even if a piece has length 0.
"""

import functools
from collections.abc import Callable

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from ..status import Status
from .solvers import SUCCESSFUL, Dopri8, ExtrapolatedEuler, OneStepSolver, Outcome, Restarted
from .stepping import Notes, Piece, Progress, Rules, Step, Stepping, Tape, resized
from .types import Flag, Scalar, Vector
from .xla.end_of_span import with_exact_end


def step(
    piece: Piece, stepping: Stepping, u0: Scalar, u1: Scalar, y: Vector
) -> tuple[Vector, Vector]:
    """The state at the fraction u1 of the piece, from that at u0, and its error."""
    t, h = piece.begin + u0 * piece.length, (u1 - u0) * piece.length
    following, error = _solver(stepping).advance(piece.field, t, y, h)
    return piece.project(following), error


def across(
    piece: Piece,
    y: Vector,
    progress: Progress[Notes],
    stepping: Stepping,
    rules: Rules[Notes],
    tape: Tape | None = None,
    label: PyTree[Array] = (),
) -> tuple[Vector, Progress[Notes], Tape | None]:
    """The state at the end of the piece, or where it fails. It has forward derivatives.

    For reverse mode, record the steps on a `tape`, under a `label` that tells which piece this is.
    """
    begin, length = lax.stop_gradient((piece.begin, piece.length))
    term: diffrax.ODETerm = diffrax.ODETerm(lambda u, y, _: y)
    order = _solver(stepping).order(term)

    # diffrax traces its loop several times over, so what stands in it is traced once beforehand.
    @jax.jit
    def propose(progress: Progress[Notes], u: Scalar, y: Vector) -> tuple[Progress[Notes], Scalar]:
        t = jnp.where(progress.ok, begin + u * length, progress.t)
        progress, longest = rules.prepare(progress._replace(t=t), y)
        h = jnp.minimum(progress.h, longest)
        last = ~(1.01 * h < (1 - u) * length)
        return progress._replace(h=h), jnp.where(last, 1.0, u + h / length)

    @jax.jit
    def judge(
        progress: Progress[Notes], u0: Scalar, u1: Scalar, y0: Vector, y1: Vector, error: Vector
    ) -> tuple[Flag, Scalar, Scalar, Progress[Notes]]:
        tried = Step(progress.t, (u1 - u0) * length, y0, y1, jnp.abs(error))
        moved, relative = rules.review(progress, tried)
        ratio = jnp.where(jnp.isfinite(y1).all(), relative / stepping.tolerance, jnp.nan)
        kept, h = ratio <= 1, resized(tried.h, ratio, order)
        h = jnp.where(kept & (u1 == 1), jnp.maximum(progress.h, h), h)
        progress = jax.tree.map(functools.partial(jnp.where, kept), moved, progress)
        stalled = ~kept & ~(h > (1e-15 * u0 + 1e-140) * length)
        progress = progress.failing(stalled & jnp.isnan(ratio), Status.NOT_FINITE, -1)
        progress = progress.failing(stalled | (progress.steps_left <= 0), Status.NOT_CONVERGED)
        progress, u = (
            progress._replace(h=h, steps_left=progress.steps_left - 1),
            jnp.where(kept, u1, u0),
        )
        progress, following = propose(progress, u, jnp.where(kept, y1, y0))
        return kept, jnp.where(progress.ok, u, 1.0), following, progress

    def adapt(state: _State, u0: Scalar, u1: Scalar, y0: Vector, *rest: Vector) -> _Adapted:
        kept, u, following, progress = judge(state[0], u0, u1, *lax.stop_gradient((y0, *rest)))
        tape = state[1] and state[1].recorded(kept, jnp.stack([u0, u1]), y0, label)
        return kept, u, following, False, (progress, tape), SUCCESSFUL

    progress, first = propose(progress, jnp.zeros(()), lax.stop_gradient(y))
    solution = diffrax.diffeqsolve(
        term,
        _Stepper(jax.jit(functools.partial(step, piece, stepping))),
        0.0,
        1.0,
        None,  # diffrax would check a first step through the host, which no cache can store.
        y,
        saveat=diffrax.SaveAt(t1=True, controller_state=True),
        stepsize_controller=_Controller(first, (progress, tape), adapt),
        adjoint=_ForwardMode(),
        max_steps=None,
        throw=False,
    )
    return solution.ys[0], *solution.controller_state


def _solver(stepping: Stepping) -> OneStepSolver:
    solver = stepping.solver
    if isinstance(solver, str):
        return Dopri8() if solver == "explicit" else ExtrapolatedEuler()
    inner = solver.solver if isinstance(solver, diffrax.HalfSolver) else solver
    if getattr(inner, "scan_kind", "") is None:
        solver = eqx.tree_at(
            lambda s: getattr(s, "solver", s).scan_kind, solver, "lax", is_leaf=lambda x: x is None
        )
    if hasattr(inner, "root_finder") and not isinstance(inner.root_finder.rtol, int | float):
        tight = 0.1 * stepping.tolerance
        finder = diffrax.VeryChord(rtol=tight, atol=tight, norm=lambda x: jnp.abs(x).max())
        solver = eqx.tree_at(lambda s: getattr(s, "solver", s).root_finder, solver, finder)
    return Restarted(solver)


_State = tuple[Progress, Tape | None]
_Adapted = tuple[Flag, Scalar, Scalar, bool, _State, diffrax.RESULTS]


class _ForwardMode(diffrax.ForwardMode):
    def loop(self, **settings: PyTree) -> PyTree:
        return with_exact_end(functools.partial(super().loop, **settings))


class _Stepper(OneStepSolver):
    """A solver's steps within one piece."""

    within_piece: Callable[[Scalar, Scalar, Vector], tuple[Vector, Vector]]

    def step(self, _: object, u0: Scalar, u1: Scalar, y0: Vector, *__: object) -> Outcome:  # type: ignore[override]
        y1, error = self.within_piece(u0, u1, y0)
        return y1, error, {"y0": y0, "y1": y1}, None, SUCCESSFUL


class _Controller(diffrax.AbstractStepSizeController):
    first: Scalar
    state: _State
    adapt: Callable[..., _Adapted]

    def wrap(self, direction: object) -> "_Controller":
        return self

    def init(self, *_: object) -> tuple[Scalar, _State]:
        return self.first, self.state

    def adapt_step_size(self, *given: PyTree[Array]) -> _Adapted:
        u0, u1, y0, y1, _, error, _, state = given
        return self.adapt(state, u0, u1, y0, y1, error)
