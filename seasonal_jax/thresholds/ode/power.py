"""R0 and r from one vector that is carried round the period, with no monodromy matrix.

Let M carry x′ = (μF − V) x across a period T, and ρ be its spectral radius. Then r = log ρ(1) / T,
and R0 = 1/μ for the μ that makes ρ = 1 (Bacaër 2007; Wang & Zhao 2008). The power method closes
the bracket round ρ that `period_map` gives. With y the left eigenvector, ρ changes by
y · δM x / y · x, so one integration backwards gives the gradient in every parameter.

Groups that the others never infect, and so ties, are left to `floquet`.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...numerics.adjoint import Gradient, PullBack, change_along
from ...numerics.attempts import Estimate
from ...numerics.fixed_point import Iterate, fixed_point
from ...numerics.period_mesh import Mesh
from ...numerics.roots import SECANT_ERROR, Secant, secant
from ...numerics.stepping import Piece, Progress, Rules, Step, Stepping, Tape
from ...numerics.types import Flag, Index, Real, Scalar, Vector
from ...numerics.xla.one_kernel import in_one_kernel
from ...status import Status
from .linearise import OdeModel
from .period_map import LEAST_SHARE, Period, PeriodMap, entering, products_on
from .refinement import Leaves, implicit
from .system import System

_Workings = tuple[Iterate, Period]


def solve(model: OdeModel, growth: Flag, stepping: Stepping) -> Estimate:
    """R0, or with `growth` r, with an error estimate and first derivatives."""
    M = PeriodMap(model, stepping.reach * stepping.max_steps)
    system, mesh = M.linear.system, M.linear.mesh
    root, found = in_one_kernel(lambda: _search(M, stepping, growth), system.size)
    last = root.workings[1]
    assert last.tape is not None
    known = jnp.where(growth, last.log_radius / M.period, root.x)
    tape = last.tape._replace(count=last.tape.count * found)
    x = implicit(partial(_slopes, stepping), system, (mesh, tape, growth), found, known)
    return M.estimate(x, growth, last, root.slope, SECANT_ERROR, found)


def _piece(system: System, mesh: Mesh, cell: Index, log_factor: Real) -> Piece:
    """The equations on one cell, for z = (shares of x, log Σx, generations so far)."""
    (products, begin, length), factor = products_on(system, mesh, cell), jnp.exp(log_factor)

    def field(t: Scalar, z: Vector) -> Vector:
        x = z[:-2]
        Fx, Vx = products(t, x)
        change = factor * Fx - Vx
        rates = jnp.stack([change.sum(), factor * Fx.sum()]) / x.sum()
        return jnp.concatenate([change - rates[0] * x, rates])

    return Piece(field, begin, length)


class _Notes(NamedTuple):
    error: Scalar
    """The sum of the steps' relative errors, which a positive system does not amplify."""
    growth: Scalar


class _Rules(Rules[_Notes]):
    def __init__(self, reach: float, fastest: Scalar) -> None:
        self.reach, self.fastest = reach, fastest

    def prepare(self, progress: Progress[_Notes], y: Vector) -> tuple[Progress[_Notes], Scalar]:
        # Error control would not see an instability that only the derivatives excite.
        longest = self.reach / (self.fastest + jnp.maximum(progress.notes.growth, 0.0))
        return progress.failing(~(y[:-2].min() > LEAST_SHARE), Status.NOT_CONVERGED), longest

    def review(self, progress: Progress[_Notes], step: Step) -> tuple[Progress[_Notes], Scalar]:
        sizes = jnp.maximum(step.before, step.after)
        relative = jnp.max(step.error[:-2] / sizes[:-2]) + step.error[-2]
        relative = jnp.where(step.after[:-2].min() > 0, relative, jnp.inf)
        growth = jnp.where(step.h > 0, (step.after[-2] - step.before[-2]) / step.h, 0.0)
        notes = _Notes(progress.notes.error + relative, growth)
        return progress._replace(notes=notes), relative


def _one_period(
    M: PeriodMap, stepping: Stepping, log_x: Vector, log_factor: Scalar, tape: Tape | None
) -> tuple[Vector, Period]:
    """The change in the log of each share of x, or NaN. The steps are recorded on the `tape`."""
    from ...numerics.integrate import across  # diffrax takes a while to import

    system, mesh, rules = M.system, M.linear.mesh, _Rules(stepping.reach, M.fastest)
    State = tuple[Index, Vector, Progress[_Notes], Tape]

    def next_cell(state: State) -> State:
        cell, z, progress, tape = state
        piece = _piece(system, mesh, cell, log_factor)
        z, progress, longer = across(piece, z, progress, stepping, rules, tape, cell)
        assert longer is not None
        return cell + 1, entering(system, mesh, cell + 1, log_factor, z), progress, longer

    assert tape is not None
    log_x, zero, first = jax.nn.log_softmax(log_x), jnp.zeros(()), jnp.zeros((), int)
    progress = Progress.first(zero, 0.1 / M.fastest, stepping.max_steps, _Notes(zero, zero))
    start = first, jnp.append(jnp.exp(log_x), np.zeros(2)), progress, tape._replace(count=first)
    _, z, progress, tape = lax.while_loop(
        lambda state: (state[0] < mesh.count) & state[2].ok, next_cell, start
    )
    ratios = jnp.where(progress.ok & tape.is_whole, jnp.log(z[:-2]) - log_x, jnp.nan)
    return ratios, Period(z[-2], jnp.ptp(ratios), progress.notes.error, z[-1], tape.count, tape)


def _search(M: PeriodMap, stepping: Stepping, growth: Flag) -> tuple[Secant[_Workings], Flag]:
    """log μ by the secant method, which for r stays at 0, and the last period."""

    def evaluate(root: Secant[_Workings]) -> tuple[Scalar, Secant[_Workings]]:
        def one_period(log_x: Vector, before: Period) -> tuple[Vector, Flag, Period]:
            ratios, period = _one_period(M, stepping, log_x, root.x, before.tape)
            return ratios, period.width <= _close_enough(period, slope_of(period), growth), period

        def slope_of(period: Period) -> Scalar:
            # At the threshold log ρ grows with log μ as the number of generations in a period.
            return jnp.where(root.span == jnp.inf, period.generations, root.slope)

        iterate, period, closed = fixed_point(one_period, *root.workings)
        value = jnp.where(closed, jnp.where(growth, 0.0, period.log_radius), jnp.nan)
        return value, root._replace(slope=slope_of(period), workings=(iterate, period))

    size = M.system.size
    tape = Tape.blank(stepping.max_steps, size + 2, jnp.zeros((), int))
    workings = Iterate.first(jnp.zeros(size)), Period.blank(tape)
    start = Secant(M.first_guess(growth), jnp.ones(()), jnp.where(growth, 0.0, jnp.inf), workings)
    return secant(evaluate, start, M.suited, last_step=3e-8)


def _close_enough(period: Period, slope: Scalar, growth: Flag) -> Scalar:
    """The width of a bracket that will do. Far from the root, a wide one gives the next step."""
    size = jnp.abs(period.log_radius)
    aim = 1e-10 * jnp.where(growth, period.scale_of_growth, slope)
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
            return jnp.where(span[1] == 1, entering(system, mesh, cell + 1, log_factor, z), z)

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
