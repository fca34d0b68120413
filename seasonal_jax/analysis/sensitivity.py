"""Derivatives and elasticities of one quantity in every parameter."""

import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from ..display import html_table, known_digits, text_table
from ..errors import InputError, SeasonalWarning
from ..numerics.attempts import value_or_raise
from ..status import Status
from .family import Buildable, Family, family_of, is_named, parameter_values, require_untraced
from .quantities import LABELS, quantity_of

# Each parameter is traced as a scalar of its own, so compiling slows with their number.
_MOST_PARAMETERS = 2000
# A table shows smaller effects as 0: they are what rounding leaves of terms that cancel.
_ROUNDING = 1e-13
_ENTRIES_SHOWN = 8

Entries = float | np.ndarray


@dataclass(frozen=True, repr=False)
class Sensitivity:
    """What `sensitivity` returns. The mappings are by parameter, the largest elasticity first.

    An array has a gradient of its own shape, and one elasticity: that of scaling it whole.
    """

    quantity: str
    value: float
    error: float
    status: Status
    parameters: dict[str, Entries]
    gradient: dict[str, Entries]
    elasticity: dict[str, float]
    hessian: dict[str, dict[str, float]] | None = None
    labels: dict[str, list[tuple[str, tuple[str, ...]]]] = field(default_factory=dict)
    """For each array, the stratum along each axis and its labels."""

    def elasticities(self, name: str) -> np.ndarray:
        """That of each entry of an array. They add up to its one elasticity."""
        return np.multiply(self.gradient[name], self.parameters[name]) / _divisor(
            self.value, self.error
        )

    def table(self) -> tuple[str, list[list[str]], list[str]]:
        """A title, a row of text for each parameter, and the header."""
        header = ["parameter", "value", "derivative", "elasticity"]
        rows = []
        for name, x in self.parameters.items():
            if name in self.labels:
                shape = " × ".join(map(str, np.shape(x)))
                rows.append(
                    [name, f"{shape} entries", "", _shown(np.round(self.elasticity[name], 12))]
                )
            else:
                rows.append(
                    self._row(name, float(x), float(self.gradient[name]), self.elasticity[name])
                )
        if self.hessian is not None:
            header += [f"d²/d {name}" for name in self.hessian]
            for row in rows:
                row += map(_shown, self.hessian.get(row[0], {}).values())
        rows += self._strongest_entries()
        value = known_digits(self.value, self.error)
        return f"Sensitivity of {LABELS[self.quantity]} = {value}", rows, header

    def _row(self, name: str, x: float, slope: float, elasticity: float) -> list[str]:
        is_noise = abs(slope) * max(abs(x), 1) < _ROUNDING * abs(self.value)
        return [name, f"{x:.6g}", *map(_shown, (0, 0) if is_noise else (slope, elasticity))]

    def _strongest_entries(self) -> list[list[str]]:
        found: list[tuple[str, float, float, float]] = []
        for name, strata in self.labels.items():
            arrays = self.parameters[name], self.gradient[name], self.elasticities(name)
            for place in np.argsort(-np.abs(arrays[2]), axis=None)[:_ENTRIES_SHOWN]:
                index = np.unravel_index(place, arrays[2].shape)
                labels = ",".join(each[1][k] for each, k in zip(strata, index, strict=True))
                x, slope, elasticity = (float(np.asarray(each)[index]) for each in arrays)
                found.append((f"{name}[{labels}]", x, slope, elasticity))
        found.sort(key=lambda row: -abs(np.nan_to_num(row[-1])))
        heading = [["strongest entries:"]] if found else []
        return heading + [self._row(*row) for row in found[:_ENTRIES_SHOWN]]

    def __repr__(self) -> str:
        return text_table(*self.table())

    def _repr_html_(self) -> str:
        return html_table(*self.table())


def _divisor(value: float, error: float) -> float:
    # Dividing by a value that is 0 within its error would give large numbers of either sign.
    return value if abs(value) > error else math.nan


def by_parameter(
    family: Family, point: np.ndarray, slopes: np.ndarray, value: float, error: float
) -> tuple[dict[str, Entries], dict[str, float]]:
    """The gradient and the elasticities, from the slopes in a family's vector of entries."""
    parts = zip(family.names, family.split(slopes), family.split(slopes * point), strict=True)
    gradient: dict[str, Entries] = {}
    elasticity = {}
    for name, slope, change in parts:
        gradient[name] = np.asarray(slope) if np.ndim(slope) else float(slope)
        elasticity[name] = float(np.sum(change)) / _divisor(value, error)
    return gradient, elasticity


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
    quantity is 0. With `hessian=True`, `.hessian[name][other]` holds the second derivatives
    in single numbers; name an entry of an array, as in "school[5-9,10-14]", to include it.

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
    attempts = family.attempts(target)
    family, point = family.entrywise(values.values())
    estimate, (slopes, *curvatures) = target.differentiated(
        family, point, attempts, 1 + (hessian and not family.shapes)
    )
    status = Status(int(estimate.status))
    if not status.succeeded:
        family(point)  # Concrete values let the model name the parameter at fault.
    value = float(value_or_raise(estimate, LABELS[quantity]))
    if status is Status.TIE:
        warnings.warn(f"In this model, {status.message}", SeasonalWarning, stacklevel=2)
    error = float(estimate.error)
    gradient, elasticity = by_parameter(family, point, slopes, value, error)
    changes = np.array([np.sum(change) for change in family.split(slopes * point)])
    order = np.lexsort((-np.abs(changes), np.isnan(changes)))
    names = [family.names[i] for i in order]
    second, labels = None, {}
    if curvatures:
        second = {
            family.names[i]: {family.names[j]: float(curvatures[0][i, j]) for j in order}
            for i in order
        }
    elif hessian and (single := [name for name in names if not np.ndim(values[name])]):
        second = sensitivity(
            model, quantity, single, at=at, hessian=True, until=until, among=among
        ).hessian
    for name in (name for name in names if np.ndim(values[name])):
        assert is_named(model)
        labels[name] = [each[:2] for each in model.spec.strata.over(model.spec.strata.axes[name])]
    own = {
        name: np.asarray(values[name]) if name in labels else float(values[name]) for name in names
    }
    gradient, elasticity = {x: gradient[x] for x in names}, {x: elasticity[x] for x in names}
    return Sensitivity(quantity, value, error, status, own, gradient, elasticity, second, labels)
