"""Trajectories, final sizes and their sensitivity to timing, for renewal models."""

from collections.abc import Callable
from itertools import pairwise

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from ...errors import InputError
from ...models.kernels import Stages
from ...models.named.renewal import NamedRenewal
from ...numerics.attempts import Attempt, Estimate
from ...numerics.batching import zeros_like_result
from ...numerics.panels import NOTHING, Panels, Scaled
from ...numerics.special import not_negative
from ...numerics.types import Code, Flag, Real, Scalar
from ...numerics.xla.fusion import without_hoisting
from ...numerics.xla.one_kernel import in_one_kernel
from ...status import Method, Status
from ...tables.labels import Stratum
from ..closed_forms import attack_rate
from ..problem import Problem
from ..stopping import QUIET, TAIL, unless_moved, window_end
from .adjoint import adjoint
from .volterra import History, Volterra

# The value, the size of error that would be 100% of each entry, and whether the solve got through.
Solver = Callable[[Problem, Volterra], tuple[PyTree[Array], PyTree[Real], Flag]]

# The last value, its error, its status, and how many tolerances have been tried.
_Round = tuple[PyTree[Array], Scalar, Array, Array]

_TOLERANCES = (1e-6, 1e-8, 1e-10, 1e-11)
_AGREEMENT = 5e-7


def attempts(model: NamedRenewal, solver: Solver, chosen: None = None) -> tuple[Attempt, ...]:
    """The way to run one of this module's solvers."""
    return (Attempt(_estimate, "forward", settings=(solver,), heavy=True),)


def require_solvable(problem: Problem) -> None:
    """Raise unless the model says who can be infected, and the question makes sense for it."""
    model = problem.model
    keys = ("population", "initial_infected", "immunity")
    if missing := [key for key in keys if getattr(model, key) is None]:
        raise InputError(
            f"An epidemic needs {' and '.join(missing)} in [renewal], for example "
            'population = 1e6, initial_infected = 10 and immunity = "lifelong" (or "none").'
        )
    if problem.among is not None:
        raise InputError("among is for compartment models. A renewal model has one kind of host.")
    table = model.spec.renewal
    if table.generation_time and all(stage.type == "fixed" for stage in table.generation_time):
        raise InputError(
            "With a single fixed generation time, infections come only at instants and there is no "
            'curve to follow. Give it a spread, with type = "gamma" for example.'
        )


def why_no_final_size(model: NamedRenewal, among: None = None, invades: bool = False) -> str | None:
    """Why infections never end, if that is so."""
    if model.immunity == "lifelong":
        return None
    return (
        'with immunity = "none" infections never have to end, so there is no final size. Pass '
        "`until` to count infections up to a time."
    )


def names(model: NamedRenewal) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names of the columns of `trajectory`: compartments, and flows."""
    path = ["S", *["E"] * bool(model.spec.renewal.latent), "I"]
    path.append("R" if model.immunity == "lifelong" else "S")
    return tuple(dict.fromkeys(path)), tuple(f"{a} -> {b}" for a, b in pairwise(path))


def strata_of(model: NamedRenewal) -> dict[str, tuple[Stratum, ...]]:
    """A renewal model has none."""
    return {}


def _refined(solver: Solver, problem: Problem) -> tuple[PyTree[Array], Array, Array]:
    """Solve to ever smaller tolerances until two answers in a row agree."""

    @jax.jit
    def run(tolerance: Array) -> tuple[PyTree[Array], PyTree[Real], Flag]:
        return solver(problem, Volterra(problem.model, problem.campaign, tolerance))

    def refine(carry: _Round) -> _Round:
        before, _, _, count = carry
        value, scales, solved = run(jnp.array(_TOLERANCES)[count])
        changes = jax.tree.map(lambda a, b: jnp.abs(a - b), *lax.stop_gradient((value, before)))
        close = jax.tree.map(lambda x, scale: jnp.all(x <= _AGREEMENT * scale), changes, scales)
        agreed = (count > 0) & jnp.array(jax.tree.leaves(close)).all()
        hopeless = ~solved | (count == len(_TOLERANCES) - 1)
        status = jnp.where(hopeless, Status.INTEGRATION_FAILED.value, Status.NOT_CONVERGED.value)
        error = jnp.array([x.max() for x in jax.tree.leaves(changes)]).max()
        return value, error, jnp.where(agreed & solved, Status.OK.value, status), count + 1

    with without_hoisting():
        zeros = zeros_like_result(run, jnp.array(_TOLERANCES)[0])[0]
        start = zeros, jnp.zeros(()), jnp.asarray(Status.NOT_CONVERGED.value), jnp.asarray(0)
        return lax.while_loop(lambda carry: carry[2] == Status.NOT_CONVERGED, refine, start)[:3]


def _estimate(problem: Problem, solver: Solver) -> Estimate:
    status: Code
    value, error, status = in_one_kernel(lambda: _refined(solver, problem))
    if solver is size:
        error += 100 * TAIL * value
    if solver is not trajectory and (problem.times is None or solver is timing):
        status = Status.NO_FINAL_SIZE.value if why_no_final_size(problem.model) else status
    return Estimate(value, error, status, Method.COLLOCATION.value)


def _past(equation: Volterra, t: Real, with_rates: bool = False) -> History:
    """The solution up to a little beyond a time of the model."""
    end = lax.stop_gradient(t - equation.schedule.start) + 0.00314 * equation.generation
    return equation.advance(equation.first(with_rates), end)


def size(problem: Problem, equation: Volterra) -> tuple[Array, Array, Array]:
    """Everyone infected up to the problem's time, or for ever if it has none."""
    schedule = equation.schedule
    if problem.times is not None:
        history = _past(equation, problem.times.values)
        total = equation.seeds + equation.count_at(history, problem.times.values - schedule.start)
    elif problem.model.spec.seasons:
        history = _to_the_end(equation, equation.first())
        total = equation.seeds + history.infections
    else:
        history = _past(equation, schedule.last_event)
        total = equation.seeds + history.infections + _still_to_come(equation, history)
    total = unless_moved(total, jnp.where(equation.seeds == 0, equation.seeds, 0.0))
    return total, lax.stop_gradient(total), ~history.failed


def _still_to_come(equation: Volterra, history: History) -> Array:
    """Once the contact rate is constant, the final-size relation gives the rest exactly."""
    cases = equation.seeds + history.infections
    susceptible = equation.population - cases
    hazard = (
        equation.contact(equation.schedule.regime(history.position), jnp.zeros(()))
        / equation.population
    )
    pending = equation.mass * cases - history.exposure
    # However few cases are left, they start a new wave if there is room for one.
    pending = jnp.where(pending > 0, pending, 1e-200 * cases)
    pending = jnp.where(history.infected > NOTHING / 2, pending, 0.0)
    rest = susceptible * attack_rate(hazard * equation.mass * susceptible, hazard * pending)
    return jnp.where(history.infected > NOTHING / 2, rest, 0.0)


def _to_the_end(equation: Volterra, history: History) -> History:
    """Integrate until the infected have shrunk over two quiet windows running, and are too few."""
    model, schedule = equation.model, equation.schedule
    period = model.period if model.spec.seasons else None
    last_event = schedule.last_event - schedule.start
    if period is not None:  # Within a generation, the infected can shrink in a growing epidemic.
        period = lax.stop_gradient(period * jnp.ceil(3 * equation.generation / period))

    def next_window(carry: tuple[History, Array, Array]) -> tuple[History, Array, Array]:
        history, was_dying, _ = carry
        t, before, infected = lax.stop_gradient(
            (history.incidence.end, history.infections, history.infected)
        )
        settled = history.position.passed.all()
        reached = jnp.where(settled, jnp.maximum(t, last_event), t)
        history = equation.advance(
            history, window_end(reached, 0.0, last_event, period, equation.generation)
        )
        recent, total = history.infections - before, equation.seeds + history.infections
        rho = jnp.exp(history.infected - infected)
        quiet = (recent <= QUIET * total) & (jnp.exp(infected) <= QUIET * total)
        dying = settled & quiet & (rho < 1)
        left = jnp.maximum(recent * rho / (1 - rho), jnp.exp(history.infected))
        over = (was_dying & dying & (left <= 10 * TAIL * total)) | (history.infected < NOTHING / 2)
        over |= equation.population - total <= TAIL * total
        return history, dying, over | history.failed

    start = history, jnp.asarray(False), jnp.asarray(model.immunity != "lifelong")
    return lax.while_loop(lambda carry: ~carry[2], next_window, start)[0]


def timing(problem: Problem, equation: Volterra) -> tuple[Array, Array, Array]:
    """The derivative of the final size in a multiplier on new infections at each time."""
    assert problem.times is not None
    history = _to_the_end(equation, equation.first(with_rates=True))
    values, solved = adjoint(equation, history)

    def density(t: Array) -> Array:
        incidence = history.incidence.at(t)
        each = values.at(values.end - t, jnp.maximum(values.end * (1 - 1e-15) - t, 0.0))
        return Scaled(incidence.level + each.level, incidence.factor * each.factor).at_level()

    curve = lax.map(density, problem.times.values - equation.schedule.start)
    # It is read off the panels, which are less accurate at a point than in their integrals.
    typical = jnp.abs(curve).max() + (equation.seeds + history.infections) / values.end
    return curve, 100 * lax.stop_gradient(typical), solved & ~history.failed


def trajectory(problem: Problem, equation: Volterra) -> tuple[PyTree[Array], PyTree[Real], Flag]:
    """The compartments, the incidence and each flow's total, at each of the problem's times."""
    assert problem.times is not None
    model, schedule = problem.model, equation.schedule
    waiting = equation.tables.presence((), equation.latent) if equation.latent else None
    # With stages, the kernel is the chance of being infectious.
    infectious = equation.kernel if isinstance(model.linear().kernel, Stages) else equation.survival
    history = _past(equation, problem.times.values[-1])

    def report(time: Array) -> tuple[Array, Array, Array]:
        t = time - schedule.start

        def summed(table: Panels) -> Array:
            return not_negative(equation.summed(table, history.incidence, t).at_level())

        sick = summed(infectious)
        exposed = [] if waiting is None else [summed(waiting)]
        count = equation.count_at(history, t)
        onsets = equation.seeds + count - sum(exposed)
        flows = [count, *[not_negative(onsets)] * len(exposed), not_negative(onsets - sick)]
        immune = flows[-1:] if model.immunity == "lifelong" else []
        susceptible = not_negative(equation.population - sick - sum(exposed + immune))
        force = sick if infectious is equation.kernel else summed(equation.kernel)
        contact = equation.contact(schedule.regime(schedule.at(time)), t)
        states = jnp.stack([susceptible, *exposed, sick, *immune])
        return states, contact * force * susceptible / equation.population, jnp.stack(flows)

    value = lax.map(report, problem.times.values)
    # A chance of being infectious that jumps makes incidence jump, so the totals carry the check.
    cases = lax.stop_gradient(equation.seeds + value[2][:, :1])
    return value, (10 * cases + 1e-8 * equation.population, jnp.inf, 10 * cases), ~history.failed
