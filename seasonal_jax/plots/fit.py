"""Figures of case counts, alone and with what was fitted to them."""

import math
from typing import TYPE_CHECKING

from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..tables.cases.series import Cases
from .style import COLOURS, GREY, new_figure, plain

if TYPE_CHECKING:
    from ..analysis.calibration.growth import Growth
    from ..analysis.calibration.result import Curve, Fit


def plot_cases(cases: Cases) -> Figure:
    """The counts against time. A missing count is a break in the line."""
    figure, axes = new_figure()
    axes.plot(cases.times, cases.values, marker="o", markersize=_dot_size(cases), linewidth=0.8)
    axes.set_ylabel(plain(cases.name))
    label_time(axes, cases)
    return figure


def plot_growth(cases: Cases, *growths: "Growth") -> Figure:
    """The counts on a logarithmic scale, with each exponential over its own range."""
    figure, axes = new_figure()
    draw_counts(axes, cases.take(cases.values > 0))
    for growth in growths:
        value, interval = growth.growth_rate.texts()
        label = f"growth rate {value} ({interval})" + (" a day" if cases.dated else "")
        axes.plot(growth.cases.times, growth.predicted, linewidth=2, label=label)
    axes.set(yscale="log", ylabel=plain(cases.name))
    axes.legend(frameon=False)
    label_time(axes, cases)
    return figure


def plot_fit(fit: "Fit") -> Figure:
    """For each series the counts, the fitted curve with its bands, and the residuals."""
    series = list(fit.series.values())
    rows, columns = panel_grid(len(series))
    size = (4.2 * columns, 3.8 * rows) if series[1:] else (7.5, 5.4)
    figure, axes = new_figure(
        2 * rows, columns, size, sharex=True, squeeze=False, height_ratios=(3, 1) * rows
    )
    panels = list(zip(axes[::2].flat, axes[1::2].flat, strict=True))
    for (above, below), (cases, curve), label in zip(
        panels, series, series_labels(fit), strict=False
    ):
        _draw_fit(above, below, cases, curve)
        above.set_ylabel(label)
        label_time(below, cases, fit.model.time_unit)
        below.tick_params(labelbottom=True)
    for above, below in panels[len(series) :]:
        above.remove()
        below.remove()
    legend = axes[0, 0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside upper center", ncols=4, frameon=False)
    return figure


def series_labels(fit: "Fit") -> list[str]:
    """The name of each series. A bare label such as "0" gets its stratum before it."""
    assert fit.model.fit_table is not None
    first, *others = fit.model.fit_table.observed.values()
    stratum = f"{first.by} " if first.by and not others else ""
    return [plain(stratum + name) for name in fit.series]


def panel_grid(count: int) -> tuple[int, int]:
    """The rows and columns for a panel for each series."""
    columns = math.ceil(math.sqrt(count))
    return math.ceil(count / columns), columns


def _draw_fit(above: Axes, below: Axes, cases: Cases, curve: "Curve") -> None:
    times = cases.times
    bands = (
        (curve.count_lower, curve.count_upper, 0.15, "95% of counts"),
        (curve.lower, curve.upper, 0.4, "95% interval of the fit"),
    )
    draw_counts(above, cases)
    above.plot(times, curve.predicted, color=COLOURS[0], label="fit")
    for lower, upper, alpha, label in bands:
        above.fill_between(
            times, lower, upper, color=COLOURS[0], alpha=alpha, linewidth=0, label=label
        )
    # A poorly identified fit has a band that would flatten everything else.
    top = 1.5 * max(cases.values.max(), curve.count_upper.max())
    if 0 < top < above.get_ylim()[1]:
        above.set_ylim(min(0, cases.values.min()), top)

    below.axhspan(-1.96, 1.96, color=COLOURS[0], alpha=0.15, linewidth=0)
    below.axhline(0, color=GREY, linewidth=0.8)
    below.plot(times, curve.residuals, "o", color="black", markersize=_dot_size(cases))
    below.set_ylabel("quantile residual")


def _dot_size(cases: Cases) -> float:
    return 4 if len(cases) < 100 else 2


def draw_counts(axes: Axes, cases: Cases) -> None:
    """A black dot for each count."""
    size = _dot_size(cases)
    axes.plot(
        cases.times, cases.values, "o", color="black", markersize=size, label="counts", zorder=3
    )


def label_time(axes: Axes, cases: Cases, unit: str | None = None) -> None:
    """Mark the horizontal axis with dates or numbers, as the counts have."""
    if cases.dated:
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
        axes.set_xlabel("date")
    else:
        axes.xaxis.set_major_formatter(ticker.ScalarFormatter(useOffset=False))
        axes.set_xlabel(f"time ({unit}s)" if unit else "time")
