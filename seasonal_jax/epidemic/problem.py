"""A question put to a nonlinear model, as one pytree, and how it reaches the right solver."""

import importlib
from collections.abc import Iterator
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..errors import InputError
from ..models.base import Model
from ..models.named.compartments import Compartments
from ..models.named.renewal import NamedRenewal
from ..numerics.checks import Check, as_real, concrete, finite, non_negative
from ..numerics.driver import Estimate, cascade
from ..status import Status

_LOCATED = (
    Status.NEGATIVE_RATE,
    Status.NEGATIVE_STATE,
    Status.NOT_FINITE,
    Status.INTEGRATION_FAILED,
)


class Campaign(Model):
    """New infections are multiplied by `multiplier` from `begin`, for a time `length`, once."""

    begin: Any
    length: Any
    multiplier: Any

    def __init__(self, begin: Any, length: Any, multiplier: Any) -> None:
        self.begin = as_real(begin, "The beginning of the campaign")
        self.length = as_real(length, "The length of the campaign")
        self.multiplier = as_real(multiplier, "The multiplier of the campaign")

    def checks(self) -> Iterator[Check]:
        yield finite(self.begin, "The beginning of the campaign")
        yield non_negative(self.length, "The length of the campaign")
        yield non_negative(self.multiplier, "The multiplier of the campaign")


class Times(Model):
    """One time or several, none of them before the model's `start`."""

    values: Any
    start: Any
    name: str

    def checks(self) -> Iterator[Check]:
        yield finite(self.values, self.name)
        message = f"{self.name} must not be before the model's start"
        yield Check(self.values >= self.start, message, self.values)


class Problem(NamedTuple):
    """A model, and what is asked of it."""

    model: Any
    times: Times | None = None
    among: tuple[str, ...] | None = None
    campaign: Campaign | None = None


def solvers(model: Any) -> ModuleType:
    """The module that solves this kind of model."""
    if isinstance(model, Compartments):
        return importlib.import_module(".compartments.solvers", __package__)
    if isinstance(model, NamedRenewal):
        return importlib.import_module(".renewal.solvers", __package__)
    kind = "is linear" if isinstance(model, Model) else f"is {model!r:.60}, which is not a model"
    raise InputError(
        "An epidemic needs a population that runs out of susceptibles: a compartment model, or a "
        f"[renewal] table with population, initial_infected and immunity. This one {kind}."
    )


def solve(problem: Problem, solver: str, first_only: bool = False) -> Estimate:
    """Run the solver called "size", "timing" or "trajectory". A failure is NaN with a status."""
    module = solvers(problem.model)
    module.require_solvable(problem)
    attempts = module.attempts(getattr(module, solver), first_only)
    problem, places = _ascending(problem)
    found = cascade(attempts, problem, first_only)
    if places is None:
        return found
    return found._replace(value=jax.tree.map(lambda x: x[places], found.value))


def _ascending(problem: Problem) -> tuple[Problem, Any]:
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


def solve_or_raise(problem: Problem, solver: str, what: str) -> Any:
    """The solver's value. A failure that is known now raises, and says where it happened."""
    module = solvers(problem.model)
    if solver != "trajectory" and (problem.times is None or solver == "timing"):
        module.require_solvable(problem)
        if reason := module.why_no_final_size(problem.model, problem.among):
            raise InputError(f"Cannot compute {what}: {reason}")
    found = solve(problem, solver)
    code = concrete(found.status)
    if code is None or (status := Status(int(code))).succeeded:
        return found.value
    message = f"Cannot compute {what}: {status.message}"
    if status in _LOCATED and isinstance(problem.model, Compartments):
        known = jax.tree.map(lambda x: x if isinstance(x, str) else concrete(x), problem)
        message += " " + module.locate_failure(_ascending(known)[0], getattr(module, solver))
    raise status.exception(message)
