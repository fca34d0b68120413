"""The first things to know about a model, gathered for `seasonal-jax summary`."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from ..epidemic.final_size import Among, why_no_final_size
from ..errors import SeasonalError
from ..models.named.base import NamedModel
from ..numerics.attempts import Attempt, Estimate, Use, value_or_raise
from ..status import Method, Status
from ..thresholds.api import QUANTITIES
from ..thresholds.unforced import averaged_estimate
from .family import Family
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


def summarise(model: NamedModel, until: float | None = None, among: Among = None) -> Summary:
    """R0, r and the final size with their elasticities. Raises if there is no R0."""
    # Whatever is wrong with the input is found before anything is compiled.
    size, reasons = quantity_of("final_size", until, among), {}
    if among is not None or until is not None:  # A wrong option is an error, and not a reason.
        size.subject(model)
        size.attempts(model)
    quantities = [Quantity(name) for name in QUANTITIES]
    if until is None and (reason := why_no_final_size(model, among)) is not None:
        reasons["final_size"] = reason
    else:
        quantities.append(size)
    methods = [(quantity, quantity.attempts(model)) for quantity in quantities]
    with ThreadPoolExecutor(4) as threads:
        solving = {q.name: threads.submit(_solve, model, q, attempts) for q, attempts in methods}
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


def _solve(
    model: NamedModel, quantity: Quantity, attempts: tuple[Attempt, ...]
) -> tuple[Estimate, dict[str, float]]:
    """An estimate, and its derivative in each parameter."""
    names, point = tuple(model.parameters), np.array(model.leaves, float)
    found, (slopes,) = quantity.differentiated(Family(model, names), point, attempts, use=Use.ONCE)
    return found, dict(zip(names, slopes.tolist(), strict=True))


def _averaged(model: NamedModel) -> float | None:
    found = jax.device_get(averaged_estimate(model, Use.ONCE))
    return float(found.value) if found.succeeded else None


def _finding(model: NamedModel, estimate: Estimate, slopes: dict[str, float]) -> Finding:
    value, error = float(estimate.value), float(estimate.error)
    divisor = value if abs(value) > error else math.nan
    elasticity = {name: slopes[name] * float(x) / divisor for name, x in model.parameters.items()}
    method = Method(int(estimate.method)).name.lower()
    return Finding(value, error, Status(int(estimate.status)), method, slopes, elasticity)
