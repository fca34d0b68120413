"""Trajectories, final sizes and their sensitivity to timing, for compartment models."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...errors import InputError, suggest
from ...models.named.compartments import Compartments
from ...numerics.checks import concrete
from ...numerics.driver import Attempt, Estimate
from ...numerics.steppers import Stepper, explicit_step, implicit_step, lean_step
from ...numerics.xla.one_kernel import in_one_kernel, lockstep_pays
from ...status import Method, Status
from ..problem import Problem
from .ending import TAIL, Ending
from .endless import outlook
from .equations import Equations
from .integration import Integration, Point, fail
from .variables import Layout, layout_of

QUICK = Stepper(lean_step, reach=2.0, tolerance=1e-7, max_steps=4_000)
EXPLICIT = Stepper(explicit_step, reach=2.0, tolerance=1e-11, max_steps=20_000)
IMPLICIT = Stepper(implicit_step, reach=np.inf, tolerance=1e-10, max_steps=200_000)

# The estimate sums errors of the lower order of each pair, so it is some hundred times too large.
_LARGEST_ERROR = 2e-5

Solver = Callable[[Problem, Stepper], tuple[Any, Array, Point]]


def attempts(solver: Solver, first_only: bool) -> tuple[Attempt, ...]:
    """The ways to run one of this module's solvers. A caller who will retry gets a quicker one."""
    steppers = QUICK if first_only else EXPLICIT, IMPLICIT
    return tuple(Attempt(_estimate, "forward", lockstep_pays(), (solver, s)) for s in steppers)


def require_solvable(problem: Problem) -> None:
    """Raise if the problem names compartments that it cannot count."""
    if problem.among is not None:
        counted_flows(problem.model, problem.among)


def _estimate(problem: Problem, solver: Solver, stepper: Stepper) -> Estimate:
    def run(problem: Problem) -> tuple[Any, Array, Array]:
        value, error, point = solver(problem, stepper)
        return value, error, point.status

    value, error, status = in_one_kernel(run, problem)
    if stepper == IMPLICIT:
        status = jnp.where(status == Status.NOT_CONVERGED, Status.INTEGRATION_FAILED.value, status)
    return Estimate(value, error, status, Method.INTEGRATION.value)


def size(problem: Problem, stepper: Stepper) -> tuple[Array, Array, Point]:
    """Everyone infected up to the problem's time, or for ever if it has none."""
    integration, initial = _counting(problem, stepper)
    if problem.times is not None:
        point = integration.inspected(integration.advance(integration.first, problem.times.values))
        total = initial + point.z[-1]
    else:
        ending = Ending(integration, initial)
        point = ending.finish(integration.first)
        total = ending.guarded(initial + point.z[-1], point)
    error = point.errors.counted + TAIL * total
    return total, error, fail(point, error > _LARGEST_ERROR * total, Status.NOT_CONVERGED)


def timing(problem: Problem, stepper: Stepper) -> tuple[Array, Array, Point]:
    """The derivative of the final size in a multiplier on new infections at each time."""
    assert problem.times is not None
    integration, initial = _counting(problem, stepper, 2 * len(problem.times.values))
    equations, times = integration.equations, problem.times.values

    def boost(point: Point, moment: tuple[Array, Array]) -> tuple[Point, None]:
        t, duration = moment
        point = integration.advance(point, t)
        rates = equations.rates(integration.schedule.piece(point.position), t, point.z)
        new = [rate * is_new for rate, is_new in zip(rates, equations.new, strict=True)]
        return point._replace(
            z=point.z + duration * jnp.stack(equations.change(new, point.z))
        ), None

    def boosted(durations: Array) -> tuple[Array, Point]:
        moments = times, durations
        point = Ending(integration, initial).finish(lax.scan(boost, integration.first, moments)[0])
        return point.z[-1], point

    curve, point = jax.jacfwd(boosted, has_aux=True)(jnp.zeros(len(times)))
    return curve, jnp.zeros(()), point


def trajectory(problem: Problem, stepper: Stepper) -> tuple[Any, Array, Point]:
    """The compartments, the incidence and each flow's total, at each of the problem's times."""
    assert problem.times is not None
    model, times = problem.model, problem.times.values
    layout = _layout_for(problem, trajectory)
    equations = Equations(model, layout, problem.campaign)
    integration = Integration(equations, stepper, 2 * len(times))

    def advance(point: Point, t: Array) -> tuple[Point, Any]:
        point = integration.advance(point, t)
        return point, (point.z, point.position)

    def report(t: Array, z: Array, position: Any) -> tuple[Array, Array, Array]:
        rates = equations.in_people(equations.rates(equations.schedule.piece(position), t, z), z)
        labels = model.infections or model.new_infections
        incidence = sum(r for r, f in zip(rates, layout.flows, strict=True) if f.label in labels)
        held = equations.compartments(z)
        states = jnp.stack([held[name] for name in model.names])
        # What is left below 0 is within the tolerance, and would upset a logarithm.
        states = states - lax.stop_gradient(jnp.minimum(states, 0.0))
        return states, jnp.asarray(incidence), z[layout.level + 1 :]

    point, visited = lax.scan(advance, integration.first, times)
    return jax.vmap(report)(times, *visited), jnp.zeros(()), integration.inspected(point)


def names(model: Compartments) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names of the columns of `trajectory`: compartments, and flows."""
    return model.names, tuple(flow.label for flow in model.flows)


def _counting(problem: Problem, stepper: Stepper, more_steps: int = 0) -> tuple[Integration, Array]:
    model = problem.model
    equations = Equations(model, _layout_for(problem, size), problem.campaign)
    chosen = [name for name in model.infected if problem.among is None or name in problem.among]
    initial = sum((equations.initial[name] for name in chosen), jnp.zeros(()))
    return Integration(equations, stepper, more_steps), initial


def _layout_for(problem: Problem, solver: Solver) -> Layout:
    model = problem.model
    if solver is trajectory:
        return layout_of(model.spec, tuple((flow.label,) for flow in model.flows), True)
    return layout_of(model.spec, (counted_flows(model, problem.among),), False)


def counted_flows(model: Compartments, among: Sequence[str] | None) -> tuple[str, ...]:
    """The infections into the named compartments, or out of them if none of them is infected."""
    flows = [flow for flow in model.flows if flow.label in model.infections]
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


def why_no_final_size(model: Compartments, among: Sequence[str] | None = None) -> str | None:
    """Why infections never end, if that is so for the model's values and they are known."""
    labels = counted_flows(model, among)
    layout = layout_of(model.spec, (labels,), False)
    counted = np.array([flow.label in labels for flow in layout.flows])
    if not (outlook(layout, np.ones(len(counted), bool)).endless & counted).any():
        return None
    passed = np.ones(len(model.spec.table.interventions), bool)
    known = {name: concrete(value) for name, value in model.parameters_after(passed).items()}
    if any(known[name] is None for name in layout.switches.names):
        return None
    ahead = outlook(layout, np.array(layout.switches(known)) != 0)
    endless = [
        flow for flow, no_end in zip(layout.flows, ahead.endless & counted, strict=True) if no_end
    ]
    if not endless:
        return None
    return (
        f"births or waning immunity keep refilling {endless[0].source}, so the infections "
        f'"{endless[0].label}" never have to end and there is no final size. Pass `until` to count '
        "infections up to a time."
    )


def locate_failure(problem: Problem, solver: Solver) -> str:
    """Where and when a solve with known values failed, as the end of a sentence."""
    for stepper in (EXPLICIT, IMPLICIT):
        point = eqx.filter_jit(solver)(problem, stepper)[2]
        if point.status != Status.NOT_CONVERGED:
            break
    layout, culprit = _layout_for(problem, solver), int(point.culprit)
    when = f"near t = {float(point.t):.6g}"
    if point.status == Status.NEGATIVE_STATE:
        return f"It is {(layout.plain + layout.shares)[culprit]}, by t = {float(point.t):.6g}."
    if point.status in (Status.NEGATIVE_RATE, Status.NOT_FINITE) and culprit >= 0:
        return f'It is the rate of "{layout.flows[culprit].label}", {when}.'
    return f"The integration stopped {when}."
