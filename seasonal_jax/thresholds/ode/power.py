"""R0 and r from one vector that is carried round the period, with no monodromy matrix.

Let M carry x′ = (μF − V) x across a period T, and ρ be its spectral radius. Then r = log ρ(1) / T,
and R0 = 1/μ for the μ that makes ρ = 1 (Bacaër 2007; Wang & Zhao 2008). For any positive x, ρ lies
between the least and the greatest of (M x)ᵢ / xᵢ (Collatz and Wielandt), and the power method
closes that bracket. With y the left eigenvector, ρ changes by y · δM x / y · x, so one integration
backwards gives the gradient in every parameter.

Groups that the others never infect, and so ties, are left to `floquet`.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...numerics.adjoint import Gradient, PullBack, change_along
from ...numerics.attempts import Estimate, first_failure
from ...numerics.fixed_point import Iterate, fixed_point
from ...numerics.period_mesh import Mesh, even_mesh
from ...numerics.perron import EPS, reached_from
from ...numerics.roots import SECANT_ERROR, Secant, secant
from ...numerics.stepping import Piece, Progress, Rules, Step, Stepping, Tape
from ...numerics.types import Flag, Index, Real, Scalar, Vector
from ...numerics.xla.fusion import with_stored_waves
from ...numerics.xla.one_kernel import in_one_kernel
from ...status import Method, Status
from .linearise import STATE_ELASTICITY, OdeModel, is_constant, linearise
from .refinement import TOLERANCE, Leaves, implicit
from .sampling import RateSummary, sample_rates
from .system import System

_LEAST_SHARE = 1e-250


class _Period(NamedTuple):
    """What one period does to a vector: log ρ lies within `width` of `log_radius`."""

    log_radius: Scalar
    width: Scalar
    error: Scalar
    """The sum of the steps' relative errors, which a positive system does not amplify."""
    generations: Scalar
    """New infections over the number infected, summed over the period."""
    tape: Tape


def solve(model: OdeModel, growth: Flag, stepping: Stepping) -> Estimate:
    """R0, or with `growth` r, with an error estimate and first derivatives."""
    system, mesh, status, state_error = linearise(model, adaptive=True)
    seen = sample_rates(lax.stop_gradient(system).lean(), mesh)
    if is_constant(model):  # Any period will do, and a long one lets the lesser modes die out.
        system = dataclasses.replace(system, edges=system.edges * (40 / seen.fastest))
    fixed = lax.stop_gradient(system)
    period = fixed.edges[-1]
    status = first_failure((status != Status.OK, status), otherwise=seen.status)
    affordable = 2 * period * seen.fastest < stepping.reach * stepping.max_steps
    suited = (status == Status.OK) & affordable & _has_positive_mode(fixed, seen)
    root, found = in_one_kernel(
        lambda: _search(fixed, mesh, stepping, seen, growth, suited), system.size
    )
    last = root.workings[1]
    known = jnp.where(growth, last.log_radius / period, root.x)
    tape = last.tape._replace(count=last.tape.count * found)
    x = implicit(partial(_slopes, stepping), system, (mesh, tape, growth), found, known)

    rounding = 16 * EPS * (jnp.sqrt(tape.count) + last.generations + jnp.abs(last.log_radius))
    uncertain = last.width + last.error + rounding
    number, rate, turnover = jnp.exp(-root.x), jnp.abs(known), last.generations / period
    error = jnp.where(growth, uncertain / period, number * (uncertain / root.slope + SECANT_ERROR))
    accurate = error <= TOLERANCE * jnp.where(growth, jnp.maximum(rate, 0.02 * turnover), number)
    error += STATE_ELASTICITY * state_error * jnp.where(growth, rate + turnover, number)
    status = first_failure(
        (status != Status.OK, status), (~(found & accurate), Status.NOT_CONVERGED)
    )
    value = jnp.where(growth, x, jnp.exp(-jnp.where(growth, 0.0, x)))
    return Estimate(value, error, status, Method.FLOQUET)


def _has_positive_mode(system: System, seen: RateSummary) -> Flag:
    """Whether the most infectious compartment leads to every other, and everyone can leave."""
    (F, V), links = seen.mean, seen.peak > 0
    if F.shape[1] < system.size:
        return _spreads_to_all(system, F[:, 0])
    source = (np.arange(len(F)) == jnp.argmax(F.sum(axis=0))) & links[0].any()
    exits = V.sum(axis=0) > 1e-12 * jnp.abs(V).sum(axis=0)
    return reached_from(links[0] | links[1], source).all() & reached_from(links[1].T, exits).all()


def _spreads_to_all(system: System, incidence: Vector) -> Flag:
    """The same from products alone, starting at the state that most new infections enter.

    If somebody never leaves, no root is found.
    """
    (times,), _ = even_mesh(system.edges).times(system.edges, np.array([0.5]))

    def spread(state: tuple[Array, Flag]) -> tuple[Array, Flag]:
        Fx, Vx = jax.vmap(lambda t: system.products(t, 1.0 * state[0]))(times)
        reached = state[0] | (Fx - Vx > 0).any(axis=0)
        return reached, jnp.any(reached != state[0])

    source = np.arange(system.size) == jnp.argmax(incidence)
    return lax.while_loop(lambda state: state[1], spread, (source, incidence.any()))[0].all()


def _piece(system: System, mesh: Mesh, cell: Index, log_factor: Real) -> Piece:
    """The equations on one cell, for z = (shares of x, log Σx, generations so far)."""
    own, factor = mesh.split(cell), jnp.exp(log_factor)
    inside = own.reader(system.edges)

    def field(t: Scalar, z: Vector) -> Vector:
        x = z[:-2]
        Fx, Vx = with_stored_waves(lambda t: system.products(t, x), inside(t))
        change = factor * Fx - Vx
        rates = jnp.stack([change.sum(), factor * Fx.sum()]) / x.sum()
        return jnp.concatenate([change - rates[0] * x, rates])

    return Piece(field, *own.spans(system.edges))


def _entering(system: System, mesh: Mesh, cell: Index, log_factor: Real, z: Vector) -> Vector:
    """z after any pulse at the start of a cell."""
    if not system.has_pulses:
        return z
    own, x = mesh.split(cell), z[:-2]
    new, lost = (jnp.where(own.begin_piece, part, 0.0) for part in system.pulse(own.piece, x))
    after = x + jnp.exp(log_factor) * new - lost
    growth = after.sum() / x.sum()
    return jnp.hstack([after / growth, z[-2] + jnp.log(growth), z[-1]])


class _Notes(NamedTuple):
    error: Scalar
    growth: Scalar


class _Rules(Rules[_Notes]):
    def __init__(self, reach: float, fastest: Scalar) -> None:
        self.reach, self.fastest = reach, fastest

    def prepare(self, progress: Progress[_Notes], y: Vector) -> tuple[Progress[_Notes], Scalar]:
        # Error control would not see an instability that only the derivatives excite.
        longest = self.reach / (self.fastest + jnp.maximum(progress.notes.growth, 0.0))
        return progress.failing(~(y[:-2].min() > _LEAST_SHARE), Status.NOT_CONVERGED), longest

    def review(self, progress: Progress[_Notes], step: Step) -> tuple[Progress[_Notes], Scalar]:
        sizes = jnp.maximum(step.before, step.after)
        relative = jnp.max(step.error[:-2] / sizes[:-2]) + step.error[-2]
        relative = jnp.where(step.after[:-2].min() > 0, relative, jnp.inf)
        growth = jnp.where(step.h > 0, (step.after[-2] - step.before[-2]) / step.h, 0.0)
        return progress._replace(notes=_Notes(progress.notes.error + relative, growth)), relative


_Workings = tuple[Iterate, _Period]


def _search(
    system: System, mesh: Mesh, stepping: Stepping, seen: RateSummary, growth: Flag, needed: Flag
) -> tuple[Secant[_Workings], Flag]:
    """log μ by the secant method, which for r stays at 0, and the last period."""
    from ...numerics.integrate import across  # diffrax takes a while to import

    zero, rules = jnp.zeros(()), _Rules(stepping.reach, seen.fastest)
    State = tuple[Index, Vector, Progress[_Notes], Tape]

    def evaluate(root: Secant[_Workings]) -> tuple[Scalar, Secant[_Workings]]:
        def next_cell(state: State) -> State:
            cell, z, progress, tape = state
            piece = _piece(system, mesh, cell, root.x)
            following = cell + 1
            z, progress, longer = across(piece, z, progress, stepping, rules, tape, cell)
            assert longer is not None
            return following, _entering(system, mesh, following, root.x, z), progress, longer

        def one_period(log_x: Vector, before: _Period) -> tuple[Vector, Flag, _Period]:
            log_x = jax.nn.log_softmax(log_x)
            first = jnp.zeros((), int)
            progress = Progress.first(
                zero, 0.1 / seen.fastest, stepping.max_steps, _Notes(zero, zero)
            )
            state = first, jnp.append(jnp.exp(log_x), np.zeros(2)), progress
            _, z, progress, tape = lax.while_loop(
                lambda state: (state[0] < mesh.count) & state[2].ok,
                next_cell,
                (*state, before.tape._replace(count=first)),
            )
            ratios = jnp.where(progress.ok & tape.is_whole, jnp.log(z[:-2]) - log_x, jnp.nan)
            period = _Period(z[-2], jnp.ptp(ratios), progress.notes.error, z[-1], tape)
            return ratios, period.width <= _close_enough(period, slope_of(period), growth), period

        def slope_of(period: _Period) -> Scalar:
            # At the threshold log ρ grows with log μ as the number of generations in a period.
            return jnp.where(root.span == jnp.inf, period.generations, root.slope)

        iterate, period, closed = fixed_point(one_period, *root.workings)
        value = jnp.where(closed, jnp.where(growth, 0.0, period.log_radius), jnp.nan)
        return value, root._replace(slope=slope_of(period), workings=(iterate, period))

    tape = Tape.blank(stepping.max_steps, system.size + 2, jnp.zeros((), int))
    workings = Iterate.first(jnp.zeros(system.size)), _Period(zero, zero, zero, zero, tape)
    # For a chain of stages, all infection over all removal is the averaged R0.
    ratio = seen.mean[0].sum() / seen.mean[1].sum()
    guess = jnp.where(~growth & (ratio > 0), -jnp.log(ratio.clip(0.1, 50)), 0.0)
    start = Secant(guess, jnp.ones(()), jnp.where(growth, 0.0, jnp.inf), workings)
    return secant(evaluate, start, needed, last_step=3e-8)


def _close_enough(period: _Period, slope: Scalar, growth: Flag) -> Scalar:
    """The width of a bracket that will do. Far from the root, a wide one gives the next step."""
    size = jnp.abs(period.log_radius)
    aim = 1e-10 * jnp.where(growth, jnp.maximum(size, 0.02 * period.generations), slope)
    aim = jnp.clip(aim, 0.1 * period.error + 3e-14, 1e-8)
    return jnp.where(growth, aim, jnp.maximum(aim, size * jnp.minimum(0.1 * size / slope, 0.01)))


def _slopes(
    stepping: Stepping,
    build: Callable[[Leaves], System],
    values: Leaves,
    known: tuple[Mesh, Tape, Flag],
    root: Scalar,
) -> tuple[Scalar, Leaves]:
    """The derivatives of log ρ, or of log ρ − rT, in the root and in `values`."""
    from ...numerics.integrate import step

    mesh, tape, growth = known

    def residual(root: Scalar, values: Leaves) -> Scalar:
        system, log_factor = build(values), jnp.where(growth, 0.0, root)

        def replay(cell: Index, span: Array, z: Vector) -> Vector:
            z = step(_piece(system, mesh, cell, log_factor), stepping, span[0], span[1], z)[0]
            if not system.has_pulses:
                return z
            return jnp.where(span[1] == 1, _entering(system, mesh, cell + 1, log_factor, z), z)

        start = tape.states[0]
        change = change_along(replay, tape, start, start, _with_left_eigenvector)
        return change - jnp.where(growth, root * system.edges[-1], 0.0)

    return jax.grad(residual, (0, 1))(root, values)


def _with_left_eigenvector(
    pull_back: PullBack, start: Vector, blank: Gradient
) -> tuple[Vector, Gradient]:
    """Go back through the period until y comes round. The unknowns yᵢ xᵢ add up to 1."""
    x = start[:-2]

    def one_period(weights: Vector, _: Gradient) -> tuple[Vector, Flag, Gradient]:
        costate, gradient = pull_back(jnp.append(weights / x - weights.sum(), np.array([1.0, 0.0])))
        change = (costate[:-2] + 1) * x - weights
        return change, jnp.abs(change).sum() < 1e-10, gradient

    _, gradient, closed = fixed_point(one_period, Iterate.first(x), blank)
    return start, jax.tree.map(lambda slope: jnp.where(closed, slope, jnp.nan), gradient)
