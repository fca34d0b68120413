"""Figures of which parameter matters, when to act, and where R0 = 1."""

import math
from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..analysis.quantities import LABELS
from .arrays import Panel, array_panels, draw_panel
from .groups import colour_scale, name_groups
from .style import COLOURS, GREY, new_figure, plain, styled

if TYPE_CHECKING:
    import xarray as xr

    from ..analysis.sensitivity import Sensitivity
    from ..analysis.sobol import Sobol
    from ..analysis.timing import Timing, Window

_MOST_BARS = 30
_MOST_PANELS = 12


def plot_sensitivity(
    local: "Sensitivity | None", indices: "Sobol | None" = None, of_moves: Collection[str] = ()
) -> Figure:
    """Elasticities as ranked bars, Sobol indices with their intervals, or both.

    The entries of arrays are drawn beside them. A matrix holds contacts unless it is in `of_moves`.
    """
    drawings = [(_draw_elasticities, local), (_draw_indices, indices)]
    drawings = [(draw, result) for draw, result in drawings if result is not None]
    bars = max(len(local.gradient) if local else 0, len(indices.total) if indices else 0)
    size = (1 + 5 * len(drawings), 1.8 + 0.3 * min(bars, _MOST_BARS))
    if local is not None and (arrays := array_panels(local, of_moves)):
        figure, panels = _beside_arrays(arrays, len(drawings), size[1])
    else:
        figure, grid = new_figure(1, len(drawings), size, squeeze=False)
        panels = list(grid.flat)
    for axes, (draw, result) in zip(panels, drawings, strict=True):
        draw(axes, result)  # type: ignore[operator]
    return figure


def _beside_arrays(panels: list[Panel], count: int, height: float) -> tuple[Figure, list[Axes]]:
    """A figure with the arrays on its right, and `count` empty panels on its left."""
    shown = panels[:_MOST_PANELS]
    rows = math.ceil(len(shown) / (2 if len(shown) <= 4 else 3))
    columns = math.ceil(len(shown) / rows)
    spare = max(4.2 * rows - count * height, 0.01)
    figure = Figure((5.2 * (1 + columns), count * height + spare), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=[1, columns], squeeze=False).flat
    cells = right.add_gridspec(rows, columns, hspace=0.06, wspace=0.06)
    for place, panel in enumerate(shown):
        draw_panel(styled(right.add_subplot(cells[place])), panel)
    if len(shown) < len(panels):
        right.suptitle(f"The first {len(shown)} of {len(panels)} panels; --json gives every entry")
    grid = left.add_gridspec(count + 1, height_ratios=[*[height] * count, spare])
    return figure, [styled(left.add_subplot(grid[row])) for row in range(count)]


def _draw_elasticities(axes: Axes, local: "Sensitivity") -> None:
    names, label = list(local.elasticity)[:_MOST_BARS], LABELS[local.quantity]
    sizes = np.array([local.elasticity[name] for name in names])
    axes.set_xlabel(f"elasticity of {label} (% per 1% of the parameter)")
    if np.isnan(sizes).all():  # The quantity is 0, so only its absolute change has a meaning.
        sizes = np.array([np.sum(local.gradient[name] * local.parameters[name]) for name in names])
        axes.set_xlabel(f"parameter × derivative of {label}")
    texts = [f"{size:z.3g}" if not abs(size) < 1e-9 * max(abs(sizes)) else "0" for size in sizes]
    colours = [COLOURS[1] if size > 0 else COLOURS[0] for size in sizes]
    bars = axes.barh(range(len(names)), np.nan_to_num(sizes, posinf=0, neginf=0), color=colours)
    axes.bar_label(bars, [text.replace("nan", "undefined") for text in texts], padding=3)
    axes.use_sticky_edges = False
    axes.margins(x=0.35 if local.labels else 0.2)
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
    """The timing curve, with the best window shaded, over a heat map for each stratum."""
    count = len(curve.strata)
    size = (8, 3 + 3.2 * count) if count else None
    figure, grid = new_figure(1 + count, size=size, sharex=True, squeeze=False)
    axes, *maps = grid.flat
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
    grid[-1, 0].set_xlabel(f"time ({time_unit}s)" if time_unit else "time")
    per = time_unit or "unit of time"
    axes.set_ylabel(f"derivative of {LABELS[curve.quantity]}\nin the multiplier (per {per})")
    for panel, stratum in zip(maps, curve.strata, strict=True):
        parts = np.asarray(curve.by_group[stratum.name]).T
        colours, norm = colour_scale(parts)
        panel.grid(False)
        mesh = panel.pcolormesh(
            times, np.arange(len(parts)), parts, cmap=colours, norm=norm, rasterized=True
        )
        name_groups(panel.yaxis, stratum.labels)
        panel.set(ylabel=f"{plain(stratum.name)} of those infected", xlim=(times[0], times[-1]))
        figure.colorbar(mesh, ax=panel, label="the group's part of the derivative", pad=0.02)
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
