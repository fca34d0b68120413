"""Derivatives and elasticities of one quantity in every parameter."""

import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from ..display import html_table, known_digits, text_table
from ..errors import InputError, SeasonalWarning
from ..numerics.attempts import value_or_raise
from ..status import Status
from .family import Buildable, family_of, parameter_values, require_untraced
from .quantities import LABELS, quantity_of

# Each parameter is traced as a scalar of its own, so compiling slows with their number.
_MOST_PARAMETERS = 2000
# A table shows smaller effects as 0: they are what rounding leaves of terms that cancel.
_ROUNDING = 1e-13


@dataclass(frozen=True, repr=False)
class Sensitivity:
    """What `sensitivity` returns. The mappings are by parameter, the largest elasticity first."""

    quantity: str
    value: float
    error: float
    status: Status
    parameters: dict[str, float]
    gradient: dict[str, float]
    elasticity: dict[str, float]
    hessian: dict[str, dict[str, float]] | None = None

    def table(self) -> tuple[str, list[list[str]], list[str]]:
        """A title, a row of text for each parameter, and the header."""
        header = ["parameter", "value", "derivative", "elasticity"]
        rows = []
        for name, x in self.parameters.items():
            numbers = self.gradient[name], self.elasticity[name]
            is_noise = abs(numbers[0]) * max(abs(x), 1) < _ROUNDING * abs(self.value)
            rows.append([name, f"{x:.6g}", *map(_shown, (0, 0) if is_noise else numbers)])
        if self.hessian is not None:
            header += [f"d²/d {name}" for name in self.hessian]
            for row, second in zip(rows, self.hessian.values(), strict=True):
                row += map(_shown, second.values())
        value = known_digits(self.value, self.error)
        return f"Sensitivity of {LABELS[self.quantity]} = {value}", rows, header

    def __repr__(self) -> str:
        return text_table(*self.table())

    def _repr_html_(self) -> str:
        return html_table(*self.table())


def _shown(number: float) -> str:
    return "undefined" if math.isnan(number) else f"{number + 0.0:.5g}"


def sensitivity(
    model: Buildable,
    quantity: str = "R0",
    parameters: Iterable[str] | None = None,
    *,
    at: Mapping[str, float] | None = None,
    hessian: bool = False,
    until: float | None = None,
    among: Iterable[str] | None = None,
) -> Sensitivity:
    """The derivatives of "R0", "growth_rate" or "final_size" in all `parameters`, or those named.

    `.gradient[name]` is in the quantity's unit per unit of the parameter. `.elasticity[name]` has
    no unit: it is the percentage change for a change of 1% in the parameter, and NaN where the
    quantity is 0. With `hessian=True`, `.hessian[name][other]` holds the second derivatives.

    `at` sets parameters, and gives a function that builds a model its arguments. `until` and
    `among` are those of `final_size`.

    >>> result = sj.sensitivity(sj.load_model("seis_fixed_latency"), "R0")
    >>> round(result.elasticity["mean_r0"], 8), round(result.gradient["eps"], 4)
    (1.0, -0.2886)
    """
    target = quantity_of(quantity, until, among)
    values = parameter_values(model, parameters, at)
    if not 0 < len(values) <= _MOST_PARAMETERS:
        raise InputError(
            f"Sensitivity needs from 1 to {_MOST_PARAMETERS} parameters, but there are "
            f"{len(values)}. Name some in `parameters`, or use jax.grad on the whole model."
        )
    family = family_of(model, values, at)
    require_untraced((family, target, values))
    point = np.array(list(values.values()), float)
    attempts = family.attempts(target)
    estimate, (slopes, *curvatures) = target.differentiated(family, point, attempts, 1 + hessian)
    status = Status(int(estimate.status))
    if not status.succeeded:
        family(point)  # Concrete values let the model name the parameter at fault.
    value = float(value_or_raise(estimate, LABELS[quantity]))
    if status is Status.TIE:
        warnings.warn(f"In this model, {status.message}", SeasonalWarning, stacklevel=2)
    # Dividing by a value that is 0 within its error would give large numbers of either sign.
    elasticities = slopes * point / (value if abs(value) > estimate.error else np.nan)
    order = np.lexsort((-np.abs(slopes * point), np.isnan(slopes)))

    def by_name(numbers: np.ndarray) -> dict[str, float]:
        return {family.names[i]: float(numbers[i]) for i in order}

    second = {family.names[i]: by_name(curvatures[0][i]) for i in order} if hessian else None
    columns = by_name(point), by_name(slopes), by_name(elasticities)
    return Sensitivity(quantity, value, float(estimate.error), status, *columns, second)
