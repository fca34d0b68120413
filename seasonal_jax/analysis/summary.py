"""The first things to know about a model, gathered for `seasonal-jax summary`."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax

from ..epidemic.final_size import why_no_final_size
from ..errors import SeasonalError
from ..models.named import NamedModel
from ..numerics.cascade import Estimate, value_or_raise
from ..status import Method, Status
from ..thresholds.unforced import averaged_estimate
from .quantities import LABELS, Quantity, quantity_of

# These statuses say that the model has no such number, and not that a solve went wrong.
_DOES_NOT_EXIST = (Status.NO_GROWTH_RATE, Status.NO_FINAL_SIZE, Status.NO_TRANSMISSION)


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
    quantities = [quantity_of("R0"), quantity_of("growth_rate")]
    size, reasons = quantity_of("final_size", until, among), {}
    if among is not None:  # A wrong name is an error, and not a reason to go without.
        jax.eval_shape(quantity_of("final_size", model.start, among).estimate, model)
    if until is None and (reason := why_no_final_size(model, among)) is not None:
        reasons["final_size"] = reason
    else:
        quantities.insert(0, size)
    # XLA compiles without Python's lock, so one solver compiles while the next is traced.
    with ThreadPoolExecutor(2) as threads:
        solving = {each.name: threads.submit(_solve, each, model) for each in quantities}
        averaging = threads.submit(_averaged, model) if model.period is not None else None
    findings, failure = {}, None
    for name in (name for name in LABELS if name in solving):
        estimate, gradient = solving[name].result()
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
    return Summary(findings, reasons, averaging and averaging.result(), failure)


def _averaged(model: NamedModel) -> float | None:
    found = averaged_estimate(model)
    return float(found.value) if Status(int(found.status)).succeeded else None


def _solve(quantity: Quantity, model: NamedModel) -> tuple[Estimate, NamedModel]:
    for first_only in (True, False):  # The slower methods are compiled only if they are needed.
        gradient, estimate = jax.device_get(_with_gradient(quantity, model, first_only))
        if estimate.status != Status.NOT_CONVERGED:
            break
    return estimate, gradient


@partial(jax.jit, static_argnames="first_only")
def _with_gradient(quantity: Quantity, model: NamedModel, first_only: bool) -> Any:
    def value(model: NamedModel) -> tuple[Any, Estimate]:
        estimate = quantity.estimate(model, first_only)
        return estimate.value, estimate

    return jax.grad(value, has_aux=True)(model)


def _finding(model: NamedModel, estimate: Estimate, gradient: NamedModel) -> Finding:
    value, error = float(estimate.value), float(estimate.error)
    slopes = {name: float(slope) for name, slope in gradient.parameters.items()}
    divisor = value if abs(value) > error else math.nan
    elasticity = {name: slopes[name] * float(x) / divisor for name, x in model.parameters.items()}
    method = Method(int(estimate.method)).name.lower()
    return Finding(value, error, Status(int(estimate.status)), method, slopes, elasticity)
