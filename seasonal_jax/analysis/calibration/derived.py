"""R0, the growth rate and the final size at the estimate, with intervals by the delta method."""

import contextlib
from collections.abc import Callable

import equinox as eqx
import numpy as np

from ...epidemic.final_size import why_no_final_size
from ...errors import SeasonalError, Undefined
from ...models.named.base import NamedModel
from ...numerics.attempts import Use
from ...numerics.types import Numbers
from ...status import Status
from ...thresholds.at_start import why_they_differ
from ..caveats import number_at_start
from ..quantities import HEADLINES, LABELS, Quantity
from .box import Box
from .curvature import Peak
from .interval import Interval
from .problem import Problem
from .uncertainty import Uncertainty

# A quantity and its gradient at z.
Differentiated = Callable[[np.ndarray], tuple[float, np.ndarray]]


class _InBox(eqx.Module):
    """The model at z."""

    model: NamedModel
    box: Box

    def __call__(self, z: Numbers) -> NamedModel:
        return self.model.with_parameters(**self.box.named(z))


def _solve(
    problem: Problem, name: str, z: np.ndarray, use: Use = Use.ONCE
) -> tuple[float, np.ndarray, Status]:
    quantity, model = Quantity(name), problem.predictor.model
    family, attempts = _InBox(model, problem.box), quantity.attempts(model)
    found, (gradient,) = quantity.differentiated(family, z, attempts, use=use)
    return float(found.value), gradient, Status(int(found.status))


def compile_quantity(problem: Problem, name: str, z: np.ndarray) -> None:
    """Compile what `derived_intervals` will call, by solving at z."""
    if name != "final_size" or not why_no_final_size(problem.predictor.model, invades=True):
        with contextlib.suppress(Undefined):
            _solve(problem, name, z)


def differentiated(problem: Problem, name: str, use: Use = Use.REPEATEDLY) -> Differentiated:
    """The quantity as a function of z; NaN where it cannot be solved."""
    return lambda z: _solve(problem, name, z, use)[:2]


def derived_intervals(
    problem: Problem, peak: Peak, known: Uncertainty
) -> tuple[dict[str, Interval], list[str]]:
    """The quantities that the fitted model has, and a note for each that could not be computed."""
    found: dict[str, Interval] = {}
    notes = []
    model = problem.model_at(peak.z)
    for name in HEADLINES:
        label, invades = LABELS[name], "R0" in found and found["R0"].value > 1
        try:
            if name == "final_size" and why_no_final_size(model, invades=invades):
                continue
            value, gradient, status = _solve(problem, name, peak.z)
        except SeasonalError as error:
            notes.append(f"No estimate of {label}: {error}")
            continue
        if status is Status.NO_FINAL_SIZE:
            continue
        if not status.succeeded:
            notes.append(f"No estimate of {label}: {status.message}")
            continue
        half = float(known.half_width(gradient))
        if name == "growth_rate" or value <= 0:
            found[name] = Interval(value, value - half, value + half)
        else:
            factor = float(np.exp(min(half / value, 50)))
            found[name] = Interval(value, value / factor, value * factor)
        if name == "final_size" and half > 0:
            step = known.quantile**2 / half * known.axes @ (gradient @ known.axes)
            found[name] = _followed(
                differentiated(problem, name, Use.ONCE), peak.z, step, found[name]
            )
    if "R0" in found and found["R0"].value < 1 and (at_start := number_at_start(model)):
        notes += filter(None, [why_they_differ(found["R0"].value, at_start)])
    return found, notes


def _followed(
    quantity: Differentiated, z: np.ndarray, step: np.ndarray, linear: Interval
) -> Interval:
    """The quantity itself at z ± step, where its tangent has the ends of the `linear` interval.

    A final size bends sharply at the threshold and near the population, which a tangent overshoots.
    """
    ends = []
    for sign, end in ((-1, linear.lower), (1, linear.upper)):
        inside = np.abs(z + sign * step - 0.5).max() <= 0.5
        reached = quantity(z + sign * step)[0] if inside else np.nan
        ends.append(reached if sign * (reached - linear.value) > 0 else end)
    return Interval(linear.value, *ends)
