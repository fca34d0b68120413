"""Draw one period of a model: its forcings, its pulses and its apparent reproduction number."""

import math
import textwrap
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.ticker import MaxNLocator

from ..errors import SeasonalError
from ..models.named.base import NamedModel
from ..models.named.compartments import Compartments
from ..models.named.matrix import NamedMatrix
from ..models.named.renewal import NamedRenewal
from ..models.spec.amounts import amounts_in
from ..models.spec.pulses import Pulse
from ..thresholds.unforced import apparent_reproduction_number
from .groups import short
from .style import COLOURS, GREY, plain, styled

_SAMPLES = 500
_COLUMNS, _MOST_FORCINGS, _MOST_MARKS = 3, 5, 6
_MARKERS = "vosD^P"
_MARK_HEIGHT = 0.055  # Of a panel.


class Curves(NamedTuple):
    """A forcing's values by time and group, and the groups' labels if it has `by`."""

    values: np.ndarray
    labels: tuple[str, ...]


class Period(NamedTuple):
    """What there is to draw of one period. `marks` holds the times of each pulse, by its label."""

    length: float
    times: np.ndarray
    discrete: bool
    forcings: dict[str, Curves]
    marks: list[tuple[str, np.ndarray]]
    apparent: np.ndarray | None
    number: float | None

    @property
    def panels(self) -> int:
        """Pulses get a panel of their own only if there is no other to mark."""
        return max(min(len(self.forcings), _MOST_FORCINGS) + (self.apparent is not None), 1)

    @property
    def grid(self) -> tuple[int, int]:
        """The rows and columns of panels."""
        rows = math.ceil(self.panels / _COLUMNS)
        return rows, math.ceil(self.panels / rows)

    @property
    def size(self) -> tuple[float, float]:
        """The least width, and the height, in inches."""
        rows, columns = self.grid
        legend = 0.25 * math.ceil(min(len(self.marks), _MOST_MARKS) / 2)
        return max(3.3 * columns, 7.0), 0.4 + 2.6 * rows + legend


def one_period(model: NamedModel, number: float | None) -> Period | None:
    """The seasons of a model whose R0 is `number`, or None if it has nothing to show of them."""
    discrete = isinstance(model, NamedMatrix)
    if model.period is None or (discrete and model.period == 1):
        return None
    length, marks = float(model.period), []
    if isinstance(model, Compartments):
        edges, kinds = map(np.asarray, model.pieces())
        marks = [(_label(model, x), edges[kinds == k]) for k, x in enumerate(model.spec.pulses)]
    else:
        edges = np.asarray(model.breakpoints())
    times = np.arange(length) if discrete else _around(edges, length)
    forcings, read = {}, _names_read(model)
    for name, forcing in model.forcings().items():
        if name in read and forcing.repeats:
            by = getattr(model.spec.table.forcing[name], "by", None)
            labels = model.spec.strata[model.spec.strata.axis(by)].labels if by else ()
            forcings[name] = Curves(np.asarray(forcing.at(times)).reshape(len(times), -1), labels)
    apparent = None if number is None else _apparent(model, times)
    if not forcings and not marks and apparent is None:
        return None
    return Period(length, times, discrete, forcings, marks, apparent, number)


def _around(edges: np.ndarray, length: float) -> np.ndarray:
    """Even times, and one on each side of every edge, so that jumps are drawn upright."""
    gap = 1e-7 * length
    times = np.concatenate([np.linspace(0, length, _SAMPLES), edges - gap, edges + gap])
    return np.unique(times.clip(gap, length - gap))


def _names_read(model: NamedModel) -> set[str]:
    if isinstance(model, Compartments):
        return set(model.spec.forcings)
    if isinstance(model, NamedRenewal):
        return set(model.spec.seasons)
    assert isinstance(model, NamedMatrix)
    entries = amounts_in(list(model.spec.matrices.values()), ("matrices",))
    return set(model.spec.sources(amount for _, amount in entries))


def _label(model: Compartments, pulse: Pulse) -> str:
    section, index = pulse.key[0], int(pulse.key[1])
    if section == "moves":
        return f"Move along {model.spec.table.moves[index].along}"
    flows = ", ".join(model.spec.table.pulses[index].flows).replace("->", "→")
    return f"Pulse {index + 1}: {flows}"


def _apparent(model: NamedModel, times: np.ndarray) -> np.ndarray | None:
    try:
        return np.asarray(apparent_reproduction_number(model, times))
    except SeasonalError:
        # R0 can exist without it: the model is too large, or at some time nobody recovers.
        return None


def draw_period(figure: SubFigure, period: Period, time_unit: str | None) -> None:
    """A panel for each forcing and one for the apparent number, with the pulses marked in all."""
    axes = [styled(figure.add_subplot(*period.grid, k + 1)) for k in range(period.panels)]
    for axis, (name, curves) in zip(
        axes, list(period.forcings.items())[:_MOST_FORCINGS], strict=False
    ):
        _draw_forcing(axis, period, curves)
        axis.set_title(short(name), fontsize="medium")
    if period.apparent is not None and period.number is not None:
        _draw_apparent(axes[-1], period, period.apparent, period.number)
    elif not period.forcings:
        axes[0].set_yticks([])
    unit = f" ({time_unit}s)" if time_unit else ""
    for axis in axes:
        axis.set(xlim=(0, period.length), xlabel="Season" if period.discrete else f"Time{unit}")
        if period.discrete:
            axis.set_xlim(-0.5, period.length - 0.5)
            axis.xaxis.set_major_locator(MaxNLocator(integer=True))
    if period.marks:
        _draw_marks(figure, axes, period.marks[:_MOST_MARKS])
    cuts = [
        f"{most} of {len(found)} {what}"
        for what, found, most in (
            ("forcings", period.forcings, _MOST_FORCINGS),
            ("pulses", period.marks, _MOST_MARKS),
        )
        if len(found) > most
    ]
    figure.suptitle("One period" + f": the first {' and '.join(cuts)}" * bool(cuts))


def _draw_line(axis: Axes, period: Period, values: np.ndarray, label: str | None = None) -> None:
    if period.discrete:
        axis.stairs(values, np.arange(period.length + 1) - 0.5, baseline=None, linewidth=1.5)
    else:
        axis.plot(period.times, values, label=label)


def _draw_forcing(axis: Axes, period: Period, curves: Curves) -> None:
    count, named = len(curves.labels), len(COLOURS)
    if count > named:
        # Too many to tell apart by name, so colour shows their order and the legend a few.
        axis.set_prop_cycle(color=colormaps["viridis"](np.linspace(0, 0.9, count)))
    shown = set(np.linspace(0, count - 1, count if count <= named else 4).round())
    for group, values in enumerate(curves.values.T):
        _draw_line(axis, period, values, short(curves.labels[group]) if group in shown else None)
    if count:
        _legend_above(axis, min(len(shown), 2))


def _draw_apparent(axis: Axes, period: Period, values: np.ndarray, number: float) -> None:
    _draw_line(axis, period, values)
    axis.axhline(number, color=COLOURS[1], linestyle="--", label=f"$R_0$ = {number:.4g}")
    axis.axhline(1, color="black", linewidth=0.8, label="$R$ = 1")
    axis.set_title("Apparent reproduction number", fontsize="medium")
    # Without seasons in the rates and with R0 = 1, the scale would magnify rounding.
    low, high = min(values.min(), number, 1.0), max(values.max(), number, 1.0)
    margin = max(0.06 * (high - low), 0.01)
    axis.set_ylim(low - margin, high + margin)
    _legend_above(axis, 2)


def _legend_above(axis: Axes, columns: int) -> None:
    """In room made for it, since curves that fill a period leave no corner free."""
    rows = math.ceil(len(axis.get_legend_handles_labels()[1]) / columns)
    low, high = axis.get_ylim()
    axis.set_ylim(low, high + (high - low) * (0.06 + 0.14 * rows))
    axis.legend(loc="upper right", ncols=columns, fontsize="small", edgecolor="none")


def _draw_marks(figure: SubFigure, axes: list[Axes], marks: list[tuple[str, np.ndarray]]) -> None:
    # The marks stand in a strip under the curves, and are black since colours name groups.
    handles, strip = [], _MARK_HEIGHT * len(marks)
    for axis in axes:
        low, high = axis.get_ylim()
        axis.set_ylim(high - (high - low) / (1 - strip), high)
    for index, (label, times) in enumerate(marks):
        for axis in axes:
            across = axis.get_xaxis_transform()
            axis.vlines(times, 0, 1, GREY, ":", linewidth=0.8, transform=across, zorder=1)
            # Each has its own height, as several may come on one day.
            (handle,) = axis.plot(
                times,
                np.full(len(times), _MARK_HEIGHT * (index + 0.6)),
                _MARKERS[index],
                color="black",
                markersize=5,
                transform=across,
                clip_on=False,
                scaley=False,
                label=plain(textwrap.shorten(label, 44, placeholder="…")),
            )
        handles.append(handle)
    figure.legend(
        handles=handles, loc="outside lower center", ncols=2, fontsize="small", frameon=False
    )
