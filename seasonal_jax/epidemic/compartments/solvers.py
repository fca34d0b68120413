"""Trajectories, final sizes and their sensitivity to timing, for compartment models."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from ...errors import InputError, suggest
from ...models.named.compartments import Compartments
from ...numerics import compiled
from ...numerics.attempts import Attempt, Estimate, Use
from ...numerics.batching import lockstep_pays
from ...numerics.checks import concrete
from ...numerics.driver import first_success, worthwhile
from ...numerics.sparse import Sparse
from ...numerics.special import not_negative
from ...numerics.stepping import Stepping
from ...numerics.types import Scalar, Vector
from ...numerics.xla.one_kernel import in_one_kernel
from ...status import Method, Status
from ...tables.labels import Stratum
from ..problem import Problem
from ..schedule import Position
from ..stopping import TAIL, unless_moved
from .ending import Ending
from .endless import outlook
from .equations import Equations
from .flow_analysis import variables_of
from .integration import Integration, Point, change_in_count
from .variables import Counting, Variables

if TYPE_CHECKING:
    from diffrax import AbstractAdaptiveSolver

QUICK = Stepping("explicit", tolerance=5e-8, max_steps=4_000)
EXPLICIT = Stepping("explicit", tolerance=1e-11, max_steps=20_000)
IMPLICIT = Stepping("implicit", tolerance=1e-10, max_steps=200_000)

# Over hundreds of generations the summed error estimate needs this, though the error does not.
# So does a derivative in the date of a short feature, which divides errors by its width.
FINEST = Stepping("implicit", tolerance=1e-12, max_steps=200_000)
# The promised relative error.
_LARGEST_ERROR = 1e-6
# From this many parameters on, going back over the steps costs less than forward mode.
_MANY_PARAMETERS = 12
# Beyond this many compartments, even one solve repays optimised code.
_MANY_COMPARTMENTS = 100
# With so many, the points of a sweep gain from running side by side on a CPU too.
_IN_STEP = range(24, 97)

Solver = Callable[[Problem[Compartments], Stepping], tuple[PyTree[Array], Scalar, Point]]


def attempts(
    model: Compartments, solver: Solver, chosen: "AbstractAdaptiveSolver | None" = None
) -> tuple[Attempt, ...]:
    """The ways to run one of this module's solvers, or the way with a `chosen` one of diffrax."""
    steppings = (EXPLICIT, IMPLICIT) if chosen is None else (Stepping(chosen, 1e-10, 1_000_000),)
    attempt = partial(Attempt, heavy=model.spec.size > _MANY_COMPARTMENTS)
    forward = partial(attempt, _estimate, "forward", lockstep_pays())
    quick = forward((solver, QUICK, False), pays=Use.IN_SWEEPS)
    if model.spec.strata and model.spec.size in _IN_STEP:
        quick = dataclasses.replace(quick, solve=_estimate_in_step, vectorised=True, block=32)
    reverse = partial(
        attempt, _size_in_reverse, highest_order=1, fewest_parameters=_MANY_PARAMETERS
    )
    if chosen is not None or solver not in (size, size_by_group):
        later = (forward((solver, each, each is steppings[-1])) for each in steppings)
        return *([quick] if chosen is None else []), *later
    return (
        *(reverse(settings=(each,)) for each in (EXPLICIT, FINEST, IMPLICIT) if solver is size),
        quick,
        forward((solver, EXPLICIT, False)),
        # Derivatives try the finest steps first. Rounding defeats those on the narrowest peaks.
        forward((solver, FINEST, False), fewest_parameters=1),
        forward((solver, IMPLICIT, False)),
        forward((solver, FINEST, True)),
    )


def require_solvable(problem: Problem[Compartments]) -> None:
    """Raise if the problem names compartments or strata that it cannot count."""
    if problem.among is not None or problem.by:
        _counting_of(problem)


def _estimate(
    problem: Problem[Compartments], solver: Solver, stepping: Stepping, is_last: bool
) -> Estimate:
    def run() -> tuple[PyTree[Array], Scalar, Array]:
        value, error, point = solver(problem, stepping)
        return value, error, point.progress.status

    # The solvers that a user may choose call LAPACK.
    ours = isinstance(stepping.solver, str)
    value, error, status = in_one_kernel(run, problem.model.spec.size) if ours else run()
    if is_last:
        status = jnp.where(status == Status.NOT_CONVERGED, Status.INTEGRATION_FAILED.value, status)
    return Estimate(value, error, status, Method.INTEGRATION.value)


def _estimate_in_step(
    problem: Problem[Compartments], solver: Solver, stepping: Stepping, _: bool
) -> Estimate:
    """The same for a batch that is too large for one kernel. Another attempt must follow."""
    value, error, point = solver(problem, stepping)
    return Estimate(value, error, point.progress.status, Method.INTEGRATION.value)


def size_by_group(
    problem: Problem[Compartments], stepping: Stepping
) -> tuple[Vector, Scalar, Point]:
    """The same as `size`, for each group of the problem's strata."""
    model, (_, error, point) = problem.model, size(problem, stepping)
    axes, level = _counting_of(problem).axes, _variables_for(problem, size).level
    seeds = [model.by_group(model.initial_state(), axis, _seeded(problem)) for axis in axes]
    return jnp.concatenate(seeds) + point.z[level + 1 : -1], error, point


def size(
    problem: Problem[Compartments], stepping: Stepping, taped: bool = False
) -> tuple[Scalar, Scalar, Point]:
    """Everyone infected up to the problem's time, or for ever if it has none."""
    equations, initial = _counting(problem)
    integration = Integration(equations, stepping, taped=taped)
    if problem.times is not None:
        point = integration.advance(integration.first, jnp.asarray(problem.times.values))
        total = initial + point.z[-1]
    else:
        ending = Ending(integration, initial)
        point = ending.finish(integration.first)
        triggers, any_trigger = ending.triggers(point)
        total = unless_moved(initial + point.z[-1], triggers)
        # Only forward mode can tell which parameters move a trigger.
        point = point.failing(taped & any_trigger, Status.NOT_CONVERGED)
    error = point.progress.notes.errors.counted + TAIL * total
    return total, error, point.failing(error > _LARGEST_ERROR * total, Status.NOT_CONVERGED)


def _size_in_reverse(problem: Problem[Compartments], stepping: Stepping) -> Estimate:
    """`size`, with a gradient whose cost does not grow with the number of parameters."""
    fixed = jax.tree.map(lambda x: x if isinstance(x, str) else lax.stop_gradient(x), problem)
    total, error, point = in_one_kernel(lambda: size(fixed, stepping, True), fixed.model.spec.size)
    assert point.tape is not None
    point = point.failing(~point.tape.is_whole, Status.NOT_CONVERGED)
    assert point.tape is not None
    tape = point.tape._replace(count=point.tape.count * point.progress.ok)
    equations, initial = _counting(problem)
    until = None if problem.times is None else problem.times.values
    change = (
        initial - lax.stop_gradient(initial) + change_in_count(equations, stepping, tape, until)
    )
    return Estimate(total + change, error, point.progress.status, Method.INTEGRATION.value)


def timing(problem: Problem[Compartments], stepping: Stepping) -> tuple[Vector, Scalar, Point]:
    """The derivative of the final size in a multiplier on new infections at each time."""
    assert problem.times is not None
    (equations, initial), times = _counting(problem), problem.times.values
    integration = Integration(equations, stepping, 2 * len(times))

    def boost(point: Point, moment: tuple[Scalar, Scalar]) -> tuple[Point, None]:
        t, duration = moment
        point = integration.advance(point, t)
        rates = equations.rates(equations.schedule.regime(point.position), t, point.z)
        change = equations.change(rates * equations.variables.new, point.z)
        return point._replace(z=point.z + duration * change), None

    def boosted(durations: Vector) -> tuple[Scalar, Point]:
        moments = cast(Vector, times), durations
        point = Ending(integration, initial).finish(lax.scan(boost, integration.first, moments)[0])
        return point.z[-1], point

    curve, point = jax.jacfwd(boosted, has_aux=True)(jnp.zeros(len(times)))
    return curve, jnp.zeros(()), point


def trajectory(
    problem: Problem[Compartments], stepping: Stepping
) -> tuple[tuple[Array, Array, Array], Scalar, Point]:
    """The compartments, the incidence and each flow's total, at each of the problem's times."""
    assert problem.times is not None
    model, times = problem.model, cast(Vector, problem.times.values)
    variables = _variables_for(problem, trajectory)
    equations = Equations(model, variables, problem.campaign, problem.state)
    integration = Integration(equations, stepping, 2 * len(times))
    in_order = Sparse.picking(np.argsort(variables.rows), len(variables.rows))
    infecting = np.isin(
        [f.label for f in variables.flows], model.infections or model.new_infections
    )[variables.flow_of]

    def advance(point: Point, t: Scalar) -> tuple[Point, tuple[Vector, Position]]:
        point = integration.advance(point, t)
        return point, (point.z, point.position)

    def report(t: Scalar, z: Vector, position: Position) -> tuple[Vector, Scalar, Vector]:
        rates = equations.in_people(equations.rates(equations.schedule.regime(position), t, z), z)
        states = in_order @ equations.compartments(z)
        # What is left below 0 is within the tolerance, and would upset a logarithm.
        states = not_negative(states)
        return states, jnp.where(infecting, rates, 0.0).sum(), z[variables.level + 1 :]

    point, visited = lax.scan(advance, integration.first, times)
    return jax.vmap(report)(times, *visited), jnp.zeros(()), point


def names(model: Compartments) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names of the columns of `trajectory`: compartments, and flows."""
    return model.names, tuple(flow.label for flow in model.spec.all_flows if not flow.is_move)


def strata_of(model: Compartments) -> dict[str, tuple[Stratum, ...]]:
    """Those of each column of `trajectory` that has any."""
    axes = {name: model.spec.strata.axes.get(name) for name in model.names}
    axes |= {flow.label: flow.axes for flow in model.spec.all_flows}
    return {name: model.spec.strata.over(own) for name, own in axes.items() if own}


def _seeded(problem: Problem[Compartments]) -> list[str]:
    return [x for x in problem.model.infected if problem.among is None or x in problem.among]


def _counting_of(problem: Problem[Compartments]) -> Counting:
    model = problem.model
    return Counting(
        counted_flows(model, problem.among), tuple(map(model.spec.strata.axis, problem.by))
    )


def _counting(problem: Problem[Compartments]) -> tuple[Equations, Scalar]:
    """The equations with one counter, and those infected at the start who count too."""
    model = problem.model
    equations = Equations(model, _variables_for(problem, size), problem.campaign)
    return equations, equations.initial(model.spec.rows(_seeded(problem))).sum()


def _variables_for(problem: Problem[Compartments], solver: Solver) -> Variables:
    return variables_of(problem.model.spec, None if solver is trajectory else _counting_of(problem))


def counted_flows(model: Compartments, among: Sequence[str] | None) -> tuple[str, ...]:
    """The infections into the named compartments, or out of them if none of them is infected."""
    flows = [flow for flow in model.spec.all_flows if flow.label in model.infections]
    if not flows:
        raise InputError(
            "The final size counts flows from an uninfected compartment into an infected one, and "
            "this model has none. Add the susceptibles, or use simulate and its cumulative flows."
        )
    if among is None:
        return model.infections
    for name in among:
        if name not in model.names:
            raise InputError(
                f"among: there is no compartment {name!r}. {suggest(name, model.names)}"
            )
    end = "target" if set(among) & set(model.infected) else "source"
    labels = tuple(flow.label for flow in flows if getattr(flow, end) in among)
    if not labels:
        entries = ", ".join(dict.fromkeys(str(flow.target) for flow in flows))
        raise InputError(
            f"among: no infection leads into {list(among)}. Name all the infected compartments of "
            f"a group, including the one that it enters first (here among {entries})."
        )
    return labels


def why_no_final_size(
    model: Compartments, among: Sequence[str] | None = None, invades: bool = False
) -> str | None:
    """Why infections never end, if that follows from the flows once the disease `invades`.

    In other cases only the integration can tell.
    """
    if not invades or model.spec.table.interventions:
        return None
    variables = variables_of(model.spec, Counting(counted_flows(model, among)))
    counted = variables.counted
    if not (outlook(variables, np.ones(len(counted), bool)).endless & counted).any():
        return None
    values = model.parameters
    known = {name: x for name, value in values.items() if (x := concrete(value)) is not None}
    if any(name not in known for name in variables.switches.names):
        return None
    ahead = outlook(variables, np.asarray(variables.switches(known)) != 0)
    endless = [
        flow
        for flow, no_end in zip(variables.flows, ahead.endless & counted, strict=True)
        if no_end
    ]
    if not endless or (counted & ~ahead.replenished).any():
        return None
    return (
        f"births or waning immunity keep refilling {endless[0].source}, so the infections "
        f'"{endless[0].label}" never end and there is no final size. Pass `until` to count '
        "infections up to a time."
    )


def locate_failure(problem: Problem[Compartments], methods: Sequence[Attempt]) -> str:
    """Where and when a solve with known values failed, as the end of a sentence."""

    def solve(attempt: Attempt) -> Estimate:
        return compiled.run(_place_of_failure, problem, attempt)

    found = first_success(worthwhile(methods, Use.ONCE), solve)
    variables = _variables_for(problem, methods[-1].settings[0])  # type: ignore[arg-type]
    t, culprit = float(found.value[0]), int(found.value[1])
    if found.status == Status.NEGATIVE_STATE:
        return f"It is {(variables.plain + variables.spreaders)[culprit]}, by t = {t:.6g}."
    if found.status in (Status.NEGATIVE_RATE, Status.NOT_FINITE) and culprit >= 0:
        return f'It is the rate of "{variables.entries[culprit]}", near t = {t:.6g}.'
    return f"The integration stopped near t = {t:.6g}."


def _place_of_failure(problem: Problem[Compartments], attempt: Attempt) -> Estimate:
    solver, stepping, _ = attempt.settings
    progress = solver(problem, stepping)[2].progress  # type: ignore[operator]
    return Estimate((progress.t, progress.culprit), 0.0, progress.status, Method.INTEGRATION.value)
