"""Which solver serves which question, and what is said when it fails."""

import warnings
from types import ModuleType
from typing import TYPE_CHECKING, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from ..errors import InputError, SeasonalWarning
from ..models.base import Model
from ..models.named.compartments import Compartments
from ..models.named.renewal import NamedRenewal
from ..numerics.attempts import Attempt, Estimate
from ..numerics.checks import concrete
from ..numerics.driver import cascade
from ..numerics.types import Numbers, Real
from ..status import Status
from .compartments import solvers as compartments
from .problem import Problem, Times
from .renewal import solvers as renewal

if TYPE_CHECKING:
    from diffrax import AbstractAdaptiveSolver

Question = Literal["size", "size_by_group", "timing", "trajectory"]

_LOCATED = (
    Status.NEGATIVE_RATE,
    Status.NEGATIVE_STATE,
    Status.NOT_FINITE,
    Status.INTEGRATION_FAILED,
)


def solvers(model: object) -> ModuleType:
    """The module that solves this kind of model."""
    if isinstance(model, Compartments | NamedRenewal):
        return compartments if isinstance(model, Compartments) else renewal
    kind = "is linear" if isinstance(model, Model) else f"is {model!r:.60}, which is not a model"
    raise InputError(
        "An epidemic needs a population that runs out of susceptibles: a compartment model, or a "
        f"[renewal] table with population, initial_infected and immunity. This one {kind}."
    )


def attempts(
    problem: Problem, question: Question, solver: "AbstractAdaptiveSolver | None" = None
) -> tuple[Attempt, ...]:
    """The methods to try, cheapest first. Raises if the question makes no sense for the model."""
    module = solvers(problem.model)
    module.require_solvable(problem)
    if solver is not None:
        _require_usable(solver, module)
    return module.attempts(problem.model, getattr(module, question), solver)


def _require_usable(solver: object, module: ModuleType) -> None:
    import diffrax

    if module is renewal:
        raise InputError(
            "solver is for compartment models. A renewal equation has delays, which diffrax "
            "cannot integrate. Leave it out."
        )
    if not isinstance(solver, diffrax.AbstractSolver):
        raise InputError(
            f"solver must be a solver of diffrax, such as diffrax.Tsit5(), but is {solver!r:.60}."
        )
    one_term = solver.term_structure in (diffrax.AbstractTerm, diffrax.ODETerm)
    if not one_term or not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        lack = "estimates no error" if one_term else "is not for a single ordinary term"
        raise InputError(
            f"The solver {type(solver).__name__} {lack}, so its results cannot be checked. Use "
            "one such as diffrax.Tsit5(), diffrax.Dopri8() or, if stiff, diffrax.Kvaerno5()."
        )


def solve(
    problem: Problem, question: Question, solver: "AbstractAdaptiveSolver | None" = None
) -> Estimate:
    """The answer with its error and status. A failure is NaN."""
    methods = attempts(problem, question, solver)
    problem, places = _ascending(problem)
    found = cascade(methods, problem)
    if places is None:
        return found
    return found._replace(value=jax.tree.map(lambda x: x[places], found.value))


def _ascending(problem: Problem) -> tuple[Problem, Numbers | None]:
    """The problem with its times in order, and where each has gone if any may have moved."""
    times = problem.times
    if times is None or not times.values.ndim:
        return problem, None
    known = concrete(times.values)
    if known is not None and (np.diff(known) >= 0).all():
        return problem, None
    order = jnp.argsort(times.values) if known is None else np.argsort(known)
    times = Times(times.values[order], times.start, times.name)
    return problem._replace(times=times), order.argsort()


def warn_beyond_series(problem: Problem, size: Real | None) -> None:
    """Warn if the answer rests on a series outside its times. `size` is a final size, if known."""
    model, times = problem.model, problem.times
    series = [name for name, table in model.spec.table.forcing.items() if table.type == "series"]
    for name, forcing in model.scope().forcings(series).items():
        known = [concrete(x) for x in (forcing.jumps, model.start, times.values if times else 0.0)]
        if (points := known[0]) is None or known[1] is None or known[2] is None:
            continue
        early, late = known[1] < points[0], times is not None and known[2].max() > points[-1]
        if times is None and size is not None and not early:
            end = Times(np.maximum(points[-1], known[1]), known[1], "until")
            so_far = solve(jax.tree.map(_known, problem._replace(times=end)), "size").value
            late = bool(so_far < (1 - 1e-6) * _known(size))
        if early or late:
            warnings.warn(
                f"[forcing.{name}] runs from t = {points[0]:.6g} to {points[-1]:.6g}. The epidemic "
                + (
                    "starts before that, and the first"
                    if early
                    else "goes on after that, and the last"
                )
                + " value is held.",
                SeasonalWarning,
                stacklevel=4,
            )


def _known(leaf: PyTree) -> PyTree:
    return leaf if isinstance(leaf, str) else concrete(leaf)


def solve_or_raise(
    problem: Problem, question: Question, what: str, solver: "AbstractAdaptiveSolver | None" = None
) -> PyTree[Array]:
    """The answer. A failure that is known now raises, and says where it happened."""
    methods = attempts(problem, question, solver)
    endless = question != "trajectory" and (problem.times is None or question == "timing")
    if endless and (
        reason := solvers(problem.model).why_no_final_size(problem.model, problem.among)
    ):
        raise InputError(f"Cannot compute {what}: {reason}")
    found = solve(problem, question, solver)
    code = concrete(found.status)
    if code is None:
        return found.value
    if (status := Status(int(code))).succeeded:
        warn_beyond_series(problem, found.value if question == "size" else None)
        return found.value
    message = f"Cannot compute {what}: {status.message}"
    if status in _LOCATED and isinstance(problem.model, Compartments):
        known = jax.tree.map(_known, problem)
        message += " " + compartments.locate_failure(_ascending(known)[0], methods)
    raise status.exception(message)
