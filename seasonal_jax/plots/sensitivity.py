"""Figures of which parameter matters, when to act, and where R0 = 1."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..analysis.quantities import LABELS
from .style import COLOURS, GREY, new_figure, plain

if TYPE_CHECKING:
    import xarray as xr

    from ..analysis.sensitivity import Sensitivity
    from ..analysis.sobol import Sobol
    from ..analysis.timing import Timing, Window

_MOST_BARS = 30


def plot_sensitivity(local: "Sensitivity | None", indices: "Sobol | None" = None) -> Figure:
    """Elasticities as ranked bars, Sobol indices with their intervals, or both."""
    drawings = [(_draw_elasticities, local), (_draw_indices, indices)]
    drawings = [(draw, result) for draw, result in drawings if result is not None]
    bars = max(len(local.gradient) if local else 0, len(indices.total) if indices else 0)
    size = (1 + 5 * len(drawings), 1.8 + 0.3 * min(bars, _MOST_BARS))
    figure, panels = new_figure(1, len(drawings), size, squeeze=False)
    for axes, (draw, result) in zip(panels.flat, drawings, strict=True):
        draw(axes, result)  # type: ignore[operator]
    return figure


def _draw_elasticities(axes: Axes, local: "Sensitivity") -> None:
    names, label = list(local.elasticity)[:_MOST_BARS], LABELS[local.quantity]
    sizes = np.array([local.elasticity[name] for name in names])
    axes.set_xlabel(f"elasticity of {label} (% per 1% of the parameter)")
    if np.isnan(sizes).all():  # The quantity is 0, so only its absolute change has a meaning.
        sizes = np.array([local.gradient[name] * local.parameters[name] for name in names])
        axes.set_xlabel(f"parameter × derivative of {label}")
    texts = [f"{size:z.3g}" if not abs(size) < 1e-9 * max(abs(sizes)) else "0" for size in sizes]
    colours = [COLOURS[1] if size > 0 else COLOURS[0] for size in sizes]
    bars = axes.barh(range(len(names)), np.nan_to_num(sizes, posinf=0, neginf=0), color=colours)
    axes.bar_label(bars, [text.replace("nan", "undefined") for text in texts], padding=3)
    axes.use_sticky_edges = False
    axes.margins(x=0.2)
    _name_rows(axes, names)


def _draw_indices(axes: Axes, indices: "Sobol") -> None:
    label = LABELS[indices.quantity]
    if indices.constant:
        axes.text(0.5, 0.5, f"Over these ranges\n{label} is constant.", ha="center", va="center")
        axes.set_axis_off()
        return
    names = list(indices.total)[:_MOST_BARS]
    for shift, kind, shares, intervals in (
        (-0.2, "first order", indices.first, indices.first_interval),
        (0.2, "total", indices.total, indices.total_interval),
    ):
        rows = np.arange(len(names)) + shift
        axes.barh(rows, [shares[name] for name in names], 0.38, label=kind)
        axes.hlines(rows, *np.transpose([intervals[name] for name in names]), color="black")
    axes.set_xlabel(f"share of the variance of {label}, with 95% interval")
    axes.legend(frameon=False, loc="lower right")
    _name_rows(axes, names)


def _name_rows(axes: Axes, names: list[str]) -> None:
    axes.set_yticks(range(len(names)), map(plain, names))
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.grid(False, axis="y")
    axes.invert_yaxis()


def plot_timing(
    curve: "Timing", window: "Window | None" = None, time_unit: str | None = None
) -> Figure:
    """The timing curve, with the best window shaded."""
    figure, axes = new_figure()
    times = np.asarray(curve.times)
    axes.plot(times, curve.derivative, marker="o" if len(times) < 30 else None)
    axes.axhline(0, color=GREY, linewidth=0.8)
    # A matrix model's times are its seasons, each drawn at the middle of its step.
    in_steps = np.array_equal(times, np.arange(len(times))) and len(times) < 1000
    axes.locator_params(axis="x", integer=in_steps)
    if window is not None:
        shade = {"color": COLOURS[4], "alpha": 0.3, "linewidth": 0}
        label = f"best window for new infections × {window.multiplier:g}"
        left, right = (-0.5, len(times) - 0.5) if in_steps else (times[0], times[-1])
        start, end = np.array([window.start, window.end]) - 0.5 * in_steps
        axes.axvspan(start, end, label=label, **shade)
        if curve.quantity != "final_size":  # The window wraps round the period.
            axes.axvspan(start - (right - left), end - (right - left), **shade)
            axes.set_xlim(left, right)
        figure.legend(frameon=False, loc="outside upper right")
    axes.set_xlabel(f"time ({time_unit}s)" if time_unit else "time")
    per = time_unit or "unit of time"
    axes.set_ylabel(f"derivative of {LABELS[curve.quantity]}\nin the multiplier (per {per})")
    return figure


def plot_threshold_curve(curve: "xr.Dataset") -> Figure:
    """The points at which R0 = 1, joined where neighbours have as many crossings."""
    figure, axes = new_figure()
    (name,) = (name for name, values in curve.items() if values.ndim == 2)
    along = curve[name].dims[0]
    curve = curve.sortby(along)
    x, roots = curve[along].values, curve[name].values
    breaks = np.flatnonzero(np.diff(curve["crossings"])) + 1
    for part in np.split(np.arange(len(x)), breaks):
        axes.plot(x[part], roots[part], "o-", color=COLOURS[0], markersize=3)
    axes.update_datalim([(x[0], 0), (x[-1], 0)], updatey=False)
    label = curve.attrs.get("crossing_of", "R0")
    axes.set(xlabel=plain(along), ylabel=f"{plain(name)} at which {label} = 1")
    return figure
