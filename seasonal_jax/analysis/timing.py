"""When to act: the effect of cutting new infections at each date, and the best window for it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import minimize_scalar

from ..display import html_table, text_table
from ..epidemic.final_size import final_size
from ..epidemic.timing import final_size_timing, final_size_with_campaign
from ..errors import InputError
from ..models.base import Model
from ..models.periodic_matrix import PeriodicMatrix, require_births
from ..numerics.checks import Check, as_real, concrete, enforce, non_negative, positive
from ..numerics.types import RealLike
from ..tables.labels import Stratum
from ..thresholds.eigenfunctions import eigenfunctions
from ..thresholds.families import family, linear_model
from .campaign import period_of, with_campaign
from .family import require_untraced
from .quantities import HEADLINES, LABELS, TOLERANCES, Quantity, quantity_of

if TYPE_CHECKING:
    from ..models.named.base import NamedModel

_CURVE_POINTS = 1000
# The default span of a final size ends once all but this share of the infections have happened.
_NEGLIGIBLE_TAIL = 1e-4
_TRIAL_STARTS = 32
_REFINED_STARTS = 3


class Timing(eqx.Module):
    """What `timing_sensitivity` returns: `derivative` at `times`, and the quantity's `value`.

    For R0 and r in a model with `strata`, `by_group[stratum]` splits the derivative by the group
    of those who are infected, along a last axis. Compartments without that stratum are left out.
    """

    times: Array
    derivative: Array
    value: Array
    quantity: str = eqx.field(static=True)
    by_group: dict[str, Array] = eqx.field(default_factory=dict)
    strata: tuple[Stratum, ...] = eqx.field(static=True, default=())

    @property
    def labels(self) -> dict[str, tuple[str, ...]]:
        """Those along the last axis of each array in `by_group`."""
        return {each.name: each.labels for each in self.strata}

    def table(self) -> tuple[str, list[list[str]], list[str]]:
        """A title, rows of text and a header."""
        title = f"Derivative of {LABELS[self.quantity]} in a multiplier on new infections"
        times, curve = concrete(self.times), concrete(self.derivative)
        if times is None or curve is None or curve.shape != times.shape or not times.size:
            return title, [["shape", str(self.derivative.shape)]], []
        extremes = {"greatest": curve.argmax(), "least": curve.argmin()}
        rows = [[k, f"{curve.flat[i]:.5g}", f"{times.flat[i]:.5g}"] for k, i in extremes.items()]
        return title, rows, ["", "derivative", "at time"]

    def __repr__(self) -> str:
        return text_table(*self.table())

    def _repr_html_(self) -> str:
        return html_table(*self.table())


def timing_sensitivity(model: Model, quantity: str = "R0", times: RealLike | None = None) -> Timing:
    """The derivative of a quantity in a multiplier on all new infections, date by date.

    Multiplying new infections by 1 + δ for a short time Δt round t changes the quantity by
    `derivative(t)` · δ · Δt, so the unit is the quantity's per unit of time. For "R0" and
    "growth_rate" the change recurs every period, `times` cover one by default, and the curve for
    R0 integrates to R0. For "final_size" it happens once, and `times` cover the epidemic.
    With strata, `.by_group[stratum]` holds the derivative of R0 or r in a multiplier on the new
    infections of each group alone, and `.labels[stratum]` names the groups.

    >>> model = sj.PeriodicMatrix(births=[[[4.0]], [[1.0]]], survival=[[[0.0]], [[0.0]]])
    >>> np.array(sj.timing_sensitivity(model, "R0").derivative).round(9).tolist()
    [1.0, 1.0]
    """
    target = _with_curve(quantity)
    if quantity == "final_size":
        model = cast("NamedModel", model)  # `final_size` refuses any other.
        value = final_size(model)
        if times is None:
            times = np.linspace(*_epidemic_span(model, value), _CURVE_POINTS + 1)
        return Timing(jnp.asarray(times, float), final_size_timing(model, times), value, quantity)
    linear, period = linear_model(model), period_of(model)
    require_births(linear, "the effect of a multiplier on births")
    value = target.value(model)
    if times is None:
        in_steps = isinstance(linear, PeriodicMatrix)
        times = (
            np.arange(float(period)) if in_steps else np.linspace(0, 1, _CURVE_POINTS + 1) * period
        )
    modes = eigenfunctions(linear, quantity, times)
    by_type = modes.incidence * modes.reproductive_value
    share = jnp.sum(by_type, axis=-1) / period
    whole = value if quantity == "R0" else 1 / family(linear, "modes").generation_time(linear)
    by_group = {
        each.name: whole * _add_by_group(by_type, modes.groups(each), len(each.labels)) / period
        for each in modes.strata
    }
    return Timing(modes.times, whole * share, value, quantity, by_group, modes.strata)


def _with_curve(name: str) -> Quantity:
    target = quantity_of(name)
    if name not in HEADLINES:
        choices = ", ".join(map(repr, HEADLINES))
        raise InputError(f"There is no timing curve for {LABELS[name]}. Choose from {choices}.")
    return target


def _add_by_group(by_type: Array, groups: np.ndarray, count: int) -> Array:
    # Types with no group, at −1, fall into a spare last place.
    return jnp.zeros((*by_type.shape[:-1], count + 1)).at[..., groups].add(by_type)[..., :-1]


def _epidemic_span(model: "NamedModel", size: Array) -> tuple[float, float]:
    """From the start until nearly every infection has happened."""
    require_untraced(model)
    start = float(model.start)

    def count(elapsed: float) -> float:
        return float(Quantity("final_size", np.float64(start + elapsed)).value(model))

    total = float(size)
    slack = max(_NEGLIGIBLE_TAIL * (total - count(0)), 10 * TOLERANCES["final_size"] * total)
    low, high = 0.0, 1.0
    while total - count(high) > slack:
        low, high = high, 2 * high
    for _ in range(30):
        if high - low < 0.05 * high:
            break
        middle = (low + high) / 2
        low, high = (middle, high) if total - count(middle) > slack else (low, middle)
    return start, start + high


@dataclass(frozen=True, repr=False)
class Window:
    """What `best_window` returns.

    `value` is the quantity under the campaign from `start` to `end`, by a full solve, and
    `baseline` without it. The timing `curve` alone would begin at `linear_start` and expect
    `linear_estimate`; a full solve there gives `value_at_linear_start`.
    """

    quantity: str
    start: float
    end: float
    multiplier: float
    baseline: float
    value: float
    linear_start: float
    linear_estimate: float
    value_at_linear_start: float
    curve: Timing

    def table(self) -> tuple[str, list[list[str]], list[str]]:
        """A title, rows of text and a header."""
        proposed = f"{self.linear_start:.5g}"
        rows = [
            ["no campaign", "", f"{self.baseline:.6g}"],
            ["the curve's choice, as it predicts", proposed, f"{self.linear_estimate:.6g}"],
            ["the curve's choice, fully solved", proposed, f"{self.value_at_linear_start:.6g}"],
            ["the best, fully solved", f"{self.start:.5g}", f"{self.value:.6g}"],
        ]
        title = (
            f"Best window for new infections times {self.multiplier:g}: "
            f"{self.start:.5g} to {self.end:.5g}"
        )
        return title, rows, ["", "start", self.quantity]

    def __repr__(self) -> str:
        return text_table(*self.table())

    def _repr_html_(self) -> str:
        return html_table(*self.table())


def best_window(model: Model, quantity: str, length: float, multiplier: float) -> Window:
    """When a campaign that multiplies new infections by `multiplier` lowers a quantity most.

    The campaign lasts `length`, in the model's time, and `multiplier` is from 0 to below 1. It
    recurs every period for "R0" and "growth_rate", and happens once for "final_size". The timing
    curve proposes a start; since it is exact only for a weak campaign, full solves then confirm
    that start or find a better one.

    >>> births, survival = [[[4.0]], [[1.0]]], [[[0.5]], [[0.5]]]
    >>> sj.best_window(sj.PeriodicMatrix(births, survival), "R0", length=1, multiplier=0.5).start
    0.0
    """
    length, multiplier = as_real(length, "length"), as_real(multiplier, "multiplier")  # type: ignore[assignment]
    require_untraced((model, length, multiplier))
    target, recurs = _with_curve(quantity), quantity != "final_size"
    in_steps = recurs and isinstance(linear_model(model), PeriodicMatrix)
    period = float(period_of(model)) if recurs else np.inf
    enforce(
        [
            positive(length, "The campaign's length"),
            non_negative(multiplier, "The multiplier"),
            Check(multiplier < 1, "The multiplier must be below 1 (0.7 is a 30% cut)", multiplier),
            Check(length < period, f"The length must be less than the period, {period:g}", length),
        ]
    )
    if in_steps and length % 1:
        raise InputError(f"The length must be a whole number of seasons, but is {length:g}.")
    length, multiplier = float(length), float(multiplier)

    def solve(start: float) -> float:
        if recurs:
            return float(target.value(with_campaign(model, start, length, multiplier)))
        return float(final_size_with_campaign(cast("NamedModel", model), start, length, multiplier))

    curve = timing_sensitivity(model, quantity)
    starts, baseline = np.asarray(curve.times), float(curve.value)
    gains = _window_integrals(starts, np.asarray(curve.derivative), length, recurs, in_steps)
    proposed = float(starts[gains.argmax()])
    proposed = proposed % period if recurs else proposed
    tried = {proposed: solve(proposed)}
    if in_steps:
        tried |= {float(start): solve(start) for start in starts}
    else:
        tried |= _search(solve, starts, proposed, recurs)
    best = min(tried, key=tried.__getitem__)
    if tried[proposed] - tried[best] <= TOLERANCES[quantity] * abs(tried[best]):
        best = proposed
    start = best % period if recurs else best
    linear = proposed, baseline - (1 - multiplier) * float(gains.max()), tried[proposed]
    return Window(
        quantity, start, start + length, multiplier, baseline, tried[best], *linear, curve
    )


def _window_integrals(
    times: np.ndarray, curve: np.ndarray, length: float, recurs: bool, in_steps: bool
) -> np.ndarray:
    """The integral of the curve over the window that begins at each time."""
    if in_steps:
        return np.sum([np.roll(curve, -step) for step in range(int(length))], axis=0)
    running = np.append(0.0, np.cumsum(np.diff(times) * (curve[1:] + curve[:-1]) / 2))
    turns, ends = np.divmod(times + length, times[-1]) if recurs else (0, times + length)
    return turns * running[-1] + np.interp(ends, times, running) - running


def _search(
    solve: Callable[[float], float], times: np.ndarray, proposed: float, recurs: bool
) -> dict[float, float]:
    """Full solves at evenly spread starts, refined round the proposed one and the deepest dips."""
    starts, spacing = np.linspace(times[0], times[-1], _TRIAL_STARTS, endpoint=False, retstep=True)
    values = np.array([solve(float(start)) for start in starts])
    around = np.pad(values, 1, "wrap" if recurs else "edge")
    dips = np.flatnonzero((values <= around[:-2]) & (values <= around[2:]))
    tried = dict(zip(starts.tolist(), values.tolist(), strict=True))
    centres = proposed, *starts[dips[np.argsort(values[dips])][:_REFINED_STARTS]]
    # The narrow search finds the dip of a short pulse, which a wide one would step over.
    narrow = proposed, 2 * (times[1] - times[0])
    for centre, reach in (narrow, *((centre, spacing) for centre in centres)):
        bounds = max(centre - reach, -np.inf if recurs else times[0]), centre + reach
        found = minimize_scalar(solve, bounds=bounds, options={"xatol": 1e-3 * reach})
        tried[float(found.x)] = float(found.fun)
    return tried
