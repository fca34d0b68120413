"""The first things to know about a model, gathered for `seasonal-jax summary`."""

import math
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from ..epidemic import methods as epidemic
from ..epidemic.compartments.solvers import counted_flows
from ..epidemic.final_size import Among, why_no_final_size
from ..errors import InputError, SeasonalError, SeasonalWarning, SolveError, Undefined
from ..models.named.base import NamedModel
from ..models.named.compartments import Compartments
from ..numerics.attempts import Attempt, Estimate, Use, value_or_raise
from ..numerics.driver import cascade
from ..status import Method, Status
from ..thresholds.api import QUANTITIES
from ..thresholds.at_start import why_they_differ
from ..thresholds.unforced import averaged_estimate
from . import caveats
from .family import Family
from .quantities import LABELS, Quantity, quantity_of
from .sensitivity import Entries, by_parameter

# These statuses say that the model has no such number, and not that a solve went wrong.
_DOES_NOT_EXIST = (
    Status.NO_GROWTH_RATE,
    Status.NO_FINAL_SIZE,
    Status.NO_TRANSMISSION,
    Status.NO_EXIT,
    Status.NOT_PERIODIC,
    Status.NO_DISEASE_FREE_STATE,
    Status.IMPORTED_INFECTION,
)


class Finding(NamedTuple):
    """A value, its absolute error, and its derivative and elasticity in each parameter."""

    value: float
    error: float
    status: Status
    method: str
    gradient: dict[str, Entries]
    elasticity: dict[str, float]


class Groups(NamedTuple):
    """For each group of a stratum, the final size and its share of the group at the start."""

    labels: tuple[str, ...]
    final_size: np.ndarray
    share: np.ndarray


@dataclass(frozen=True)
class Summary:
    """`findings` by quantity, the `reasons` why any is absent, and the first solve that failed."""

    findings: dict[str, Finding]
    reasons: dict[str, str]
    averaged: float | None
    at_start: float | None
    notes: list[str]
    groups: dict[str, Groups]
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
    """R0, r and the final size with their elasticities. Raises if the model has none of them."""
    # Whatever is wrong with the input is found before anything is compiled.
    size, reasons = quantity_of("final_size", until, among), {}
    errors: dict[str, SeasonalError] = {}
    if among is not None or until is not None:  # A wrong option is an error, and not a reason.
        size.subject(model)
        size.attempts(model)
    methods = {}
    for quantity in map(Quantity, QUANTITIES):
        try:
            methods[quantity.name] = quantity, quantity.attempts(model)
        except Undefined as error:
            reasons[quantity.name], errors[quantity.name] = (
                str(error).removeprefix("Cannot compute R0: "),
                error,
            )
    if until is None and (reason := why_no_final_size(model, among)):
        reasons["final_size"] = reason
    else:
        methods["final_size"] = size, size.attempts(model)
    endemic = None if until is not None else why_no_final_size(model, among, invades=True)

    with ThreadPoolExecutor(4) as threads:
        later = methods.pop("final_size", None) if endemic and "R0" in methods else None
        solving = {name: threads.submit(_solve, model, *each) for name, each in methods.items()}
        if "R0" in methods:
            averaging = threads.submit(_averaged, model)
            starting = threads.submit(caveats.number_at_start, model)
            growing = threads.submit(caveats.about_the_population, model)
        if later and solving["R0"].result()[0].value > 1:
            reasons["final_size"] = str(endemic)
        elif later:
            solving["final_size"] = threads.submit(_solve, model, *later)
        if "final_size" in solving:
            grouping = threads.submit(_by_group, model, size)
    findings, failure = {}, None
    for name, solve in solving.items():
        estimate, finding = solve.result()
        try:
            value_or_raise(estimate, LABELS[name])
        except SeasonalError as error:
            status = Status(int(estimate.status))
            reasons[name], errors[name] = status.message, error
            failure = failure or (None if status in _DOES_NOT_EXIST else error)
        else:
            findings[name] = finding
    if not findings or (failure is errors.get("R0") and isinstance(failure, InputError)):
        raise failure or next(iter(errors.values()))

    if "final_size" in findings:
        epidemic.warn_beyond_series(size.subject(model), findings["final_size"].value)
    groups = grouping.result() if "final_size" in findings else {}
    if "R0" not in findings:
        return Summary(findings, reasons, None, None, [], groups, failure)
    number, at_start = findings["R0"].value, starting.result()
    if at_start is None and isinstance(model, Compartments) and model.held_at_start() is model:
        at_start = number
    doubt = why_they_differ(number, at_start) if at_start is not None else None
    if doubt is None and "final_size" in findings:
        doubt = caveats.about_one_season(model, number, findings["final_size"].value)
    if doubt is not None:
        warnings.warn(doubt, SeasonalWarning, stacklevel=2)
    notes = list(filter(None, [growing.result(), _about_jumps(findings["R0"])]))
    return Summary(findings, reasons, averaging.result(), at_start, notes, groups, failure)


def _about_jumps(finding: Finding) -> str | None:
    names = [name for name, slope in finding.gradient.items() if np.isnan(slope).any()]
    if not names or finding.status is Status.TIE:
        return None
    return (
        f"R0 has no derivative in {', '.join(names[:8])}: the least change there leads to another "
        "disease-free state in the long run, or to none, so R0 jumps."
    )


def _solve(
    model: NamedModel, quantity: Quantity, attempts: tuple[Attempt, ...]
) -> tuple[Estimate, Finding]:
    """An estimate, and the same with its derivative in each parameter."""
    family, point = Family(model, tuple(model.parameters)).entrywise(model.leaves)
    found, (slopes,) = quantity.differentiated(family, point, attempts, use=Use.ONCE)
    value, error, status = float(found.value), float(found.error), Status(int(found.status))
    method = Method(int(found.method)).name.lower()
    slopes_by_name = by_parameter(family, point, slopes, value, error)
    return found, Finding(value, error, status, method, *slopes_by_name)


def _averaged(model: NamedModel) -> float | None:
    if model.period is None:
        return None
    try:
        found = jax.device_get(averaged_estimate(model, Use.ONCE))
    except SolveError:
        return None
    return float(found.value) if found.succeeded else None


def _by_group(model: NamedModel, size: Quantity) -> dict[str, Groups]:
    if not isinstance(model, Compartments) or not model.strata:
        return {}
    problem = size.subject(model)._replace(by=tuple(model.strata))
    found = cascade(epidemic.attempts(problem, "size_by_group"), problem, Use.ONCE)
    ends = np.cumsum(list(map(len, model.strata.values())))
    groups = {}
    for axis, sizes in enumerate(np.split(np.asarray(found.value), ends[:-1])):
        stratum = model.spec.strata[axis]
        people = model.by_group(model.first_states()[0], axis, _hosts(model, size.among))
        with np.errstate(all="ignore"):
            if people.any():
                groups[stratum.name] = Groups(stratum.labels, sizes, sizes / people)
    return groups


def _hosts(model: Compartments, among: Among) -> set[str]:
    """The compartments that flows link to those whose infections are counted."""
    links = [{flow.source, flow.target} for flow in model.flows if flow.source and flow.target]
    counted = counted_flows(model, None if among is None else list(among))
    found = {str(flow.source) for flow in model.flows if flow.label in counted}
    while more := set().union(*(link for link in links if link & found)) - found:
        found |= more
    return found
