"""The figure of a sweep."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..errors import InputError
from ..files.sweeps.layout import SAMPLE, STATUS
from .style import GREY, new_figure, plain

_THRESHOLDS = {"R0": 1.0, "growth_rate": 0.0}
# A figure resolves no more than this, and a store may hold far more than memory does.
_MOST_ALONG_AXIS, _MOST_SAMPLES = 1000, 20_000
_MOST_CURVES = 7


def quantity_label(name: str, time_unit: str | None = None) -> str:
    """A quantity's name for an axis, with its unit."""
    labels = {"growth_rate": f"growth rate (per {time_unit or 'unit of time'})"}
    return plain(labels.get(name, name.replace("final_size", "final size")))


def plot_sweep(sweep: xr.Dataset) -> Figure:
    """Curves over one parameter, a map over two, or a table's samples against each parameter."""
    unit = sweep.attrs.get("time_unit")
    names = [str(name) for name in sweep if name != STATUS and "/" not in str(name)]
    if SAMPLE in sweep.dims and SAMPLE not in sweep.coords:
        return _plot_samples(_thinned(sweep, _MOST_SAMPLES), names, unit)
    still = [name for name, size in sweep.sizes.items() if size == 1]
    sweep = sweep.squeeze(still if len(still) < len(sweep.sizes) else still[1:])
    if len(sweep.sizes) > 2:
        raise InputError("A figure shows one or two varying parameters. Select with .sel() first.")
    sweep = _thinned(sweep, _MOST_ALONG_AXIS)
    sweep = sweep.sortby(list(sweep.sizes))
    figure, panels = new_figure(1, len(names), squeeze=False)
    for axes, name in zip(panels.flat, names, strict=True):
        values = sweep[name]
        as_map = values.ndim == 2 and min(values.shape) > _MOST_CURVES
        (_draw_map if as_map else _draw_curves)(axes, values, quantity_label(name, unit))
    return figure


def _thinned(sweep: xr.Dataset, most: int) -> xr.Dataset:
    return sweep.thin({name: -(-size // most) for name, size in sweep.sizes.items()})


def _draw_curves(axes: Axes, values: xr.DataArray, label: str) -> None:
    across, *others = sorted(values.dims, key=lambda name: -values.sizes[name])
    x = values[across].values
    lines = axes.plot(x, values.transpose(across, ...), marker="o" if len(x) < 12 else None)
    for other in others:
        texts = [f"{value:.4g}" for value in values[other].values]
        axes.legend(lines, texts, title=plain(other), frameon=False)
    if _crosses_threshold(values):
        axes.axhline(_THRESHOLDS[str(values.name)], color=GREY, linewidth=0.8)
    axes.set(xlabel=plain(across), ylabel=label, xscale=_scale(x))


def _draw_map(axes: Axes, values: xr.DataArray, label: str) -> None:
    x, y = (values[name].values for name in values.dims)
    mesh = axes.pcolormesh(x, y, values.T, cmap="viridis", rasterized=True)
    axes.figure.colorbar(mesh, ax=axes, label=label)
    if _crosses_threshold(values):
        level = _THRESHOLDS[str(values.name)]
        contour = axes.contour(x, y, values.T, [level], colors="white")
        axes.clabel(contour, fmt={level: "R0 = 1"})
    axes.set(xlabel=plain(values.dims[0]), xscale=_scale(x), xlim=(np.nanmin(x), np.nanmax(x)))
    axes.set(ylabel=plain(values.dims[1]), yscale=_scale(y), ylim=(np.nanmin(y), np.nanmax(y)))
    axes.grid(False)


def _plot_samples(sweep: xr.Dataset, names: list[str], unit: str | None) -> Figure:
    size = (1.5 + 2.8 * len(sweep.coords), 1 + 2.4 * len(names))
    figure, panels = new_figure(len(names), len(sweep.coords), size, squeeze=False, sharey="row")
    for row, name in zip(panels, names, strict=True):
        row[0].set_ylabel(quantity_label(name, unit))
        for axes, (parameter, x) in zip(row, sweep.coords.items(), strict=True):
            axes.scatter(x, sweep[name], s=6, alpha=0.6, linewidths=0, rasterized=True)
            axes.set_xlabel(plain(parameter))
    return figure


def _crosses_threshold(values: xr.DataArray) -> bool:
    level = _THRESHOLDS.get(str(values.name))
    return level is not None and bool(values.min() < level < values.max())


def _scale(x: np.ndarray) -> str:
    """Logarithmic for values in even ratios."""
    even_ratios = len(x) > 2 and x[0] > 0 and np.allclose(x[1:] / x[:-1], x[1] / x[0], rtol=1e-9)
    return "log" if even_ratios and x[-1] > 5 * x[0] else "linear"
