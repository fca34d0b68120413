"""The first things to know about a model, gathered for `seasonal-jax summary`."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax

from ..epidemic.final_size import why_no_final_size
from ..epidemic.problem import Problem, Times, solvers
from ..errors import SeasonalError
from ..models.named.base import NamedModel
from ..numerics.driver import Attempt, Estimate, cascade, value_or_raise
from ..status import Method, Status
from ..thresholds.api import QUANTITIES
from ..thresholds.families import family, linear_model
from ..thresholds.unforced import averaged_estimate
from .one_off import run_once
from .quantities import LABELS, Quantity, quantity_of

# These statuses say that the model has no such number, and not that a solve went wrong.
_DOES_NOT_EXIST = (Status.NO_GROWTH_RATE, Status.NO_FINAL_SIZE, Status.NO_TRANSMISSION)
# Where running outweighs compiling, so that optimised code pays.
_FEW_COMPARTMENTS = 20
_HEAVY_FOR_RENEWAL = ("collocation.solve", "final_size")

# An estimate, and its derivative in each parameter.
Solved = tuple[Estimate, dict[str, float]]
# What tells one traced program for a model from another. It begins with a solver or a quantity.
Label = tuple[Any, ...]


class Finding(NamedTuple):
    """A value, its absolute error, and its derivative and elasticity in each parameter."""

    value: float
    error: float
    status: Status
    method: str
    gradient: dict[str, float]
    elasticity: dict[str, float]


@dataclass(frozen=True)
class Summary:
    """`findings` by quantity, the `reasons` why any is absent, and the first solve that failed."""

    findings: dict[str, Finding]
    reasons: dict[str, str]
    averaged: float | None
    failure: SeasonalError | None

    @property
    def doubling_time(self) -> tuple[float, float] | None:
        """log 2 / r and its error; it is negative in a decline, and None if r is 0 or absent."""
        rate = self.findings.get("growth_rate")
        if rate is None or abs(rate.value) <= rate.error:
            return None
        time = math.log(2) / rate.value
        return time, abs(time * rate.error / rate.value)


def summarise(model: NamedModel, until: Any = None, among: Any = None) -> Summary:
    """R0, r and the final size with their elasticities. Raises if there is no R0."""
    size, reasons = quantity_of("final_size", until, among), {}
    if among is not None or until is not None:  # A wrong option is an error, and not a reason.
        problem = Problem(model, None, size.among)
        solvers(model).require_solvable(problem)
        Times(model.start if until is None else size.until, model.start, "until")
    if until is None and (reason := why_no_final_size(model, among)) is not None:
        reasons["final_size"] = reason
    with ThreadPoolExecutor(4) as threads:
        solving = {name: threads.submit(_threshold, model, name) for name in QUANTITIES}
        if not reasons:
            solving["final_size"] = threads.submit(_size, model, size)
        averaging = threads.submit(_averaged, model) if model.period is not None else None
    findings, failure = {}, None
    for name, solve in solving.items():
        estimate, gradient = solve.result()
        try:
            value_or_raise(estimate, LABELS[name])
        except SeasonalError as error:
            if name == "R0":
                raise
            status = Status(int(estimate.status))
            reasons[name] = status.message
            failure = failure or (None if status in _DOES_NOT_EXIST else error)
        else:
            findings[name] = _finding(model, estimate, gradient)
    return Summary(findings, reasons, averaging.result() if averaging else None, failure)


def _threshold(model: NamedModel, name: str) -> Solved:
    """Each slower method is compiled only if those before it have failed."""
    linear = linear_model(model)
    for attempt in family(linear, "methods").attempts(linear, name, "auto"):
        bare = replace(attempt, arguments=())

        def estimate(model: NamedModel, *arguments: Any, bare: Attempt = bare) -> Estimate:
            return cascade([replace(bare, arguments=arguments)], linear_model(model))

        # A solver that is told the quantity by an argument is compiled once for both.
        solver = f"{bare.solve.__module__}.{bare.solve.__name__}"
        label = solver, bare.settings, None if attempt.arguments else name
        solved = _with_gradient(estimate, label, model, *attempt.arguments)
        if solved[0].status != Status.NOT_CONVERGED:
            break
    return solved


def _size(model: NamedModel, size: Quantity) -> Solved:
    for first_only in (True, False):

        def estimate(model: NamedModel, until: Any, first_only: bool = first_only) -> Estimate:
            return replace(size, until=until).estimate(model, first_only)

        label = size.name, size.among, first_only
        solved = _with_gradient(estimate, label, model, size.until)
        if solved[0].status != Status.NOT_CONVERGED:
            break
    return solved


def _averaged(model: NamedModel) -> float | None:
    found = Estimate(*_run(lambda model: tuple(averaged_estimate(model)), ("averaged",), model))
    return float(found.value) if found.succeeded else None


def _with_gradient(
    estimate: Callable[..., Estimate], label: Label, model: NamedModel, *arguments: Any
) -> Solved:
    def value(model: NamedModel, *arguments: Any) -> tuple[Any, Estimate]:
        found = estimate(model, *arguments)
        return found.value, found

    def both(model: NamedModel, *arguments: Any) -> Any:
        gradient, found = jax.grad(value, has_aux=True)(model, *arguments)
        return tuple(found), gradient.leaves

    found, slopes = _run(both, label, model, *arguments)
    return Estimate(*found), dict(zip(model.parameters, map(float, slopes), strict=True))


def _run(function: Callable[..., Any], label: Label, model: NamedModel, *arguments: Any) -> Any:
    def of_leaves(leaves: list[Any], *arguments: Any) -> Any:
        return function(jax.tree.unflatten(structure, leaves), *arguments)

    leaves, structure = jax.tree.flatten(model)
    table = model.spec.table
    heavy = table.renewal is not None and label[0].endswith(_HEAVY_FOR_RENEWAL)
    light = not heavy and len(table.initial or ()) <= _FEW_COMPARTMENTS
    return run_once(of_leaves, repr((label, model.spec.content)), light, leaves, *arguments)


def _finding(model: NamedModel, estimate: Estimate, slopes: dict[str, float]) -> Finding:
    value, error = float(estimate.value), float(estimate.error)
    divisor = value if abs(value) > error else math.nan
    elasticity = {name: slopes[name] * float(x) / divisor for name, x in model.parameters.items()}
    method = Method(int(estimate.method)).name.lower()
    return Finding(value, error, Status(int(estimate.status)), method, slopes, elasticity)
