"""Figures of case counts, alone and with what was fitted to them."""

from typing import TYPE_CHECKING

from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..tables.cases.series import Cases
from .style import COLOURS, GREY, new_figure, plain

if TYPE_CHECKING:
    from ..analysis.calibration.growth import Growth
    from ..analysis.calibration.result import Fit


def plot_cases(cases: Cases) -> Figure:
    """The counts against time. A missing count is a break in the line."""
    figure, axes = new_figure()
    axes.plot(cases.times, cases.values, marker="o", markersize=_dot_size(cases), linewidth=0.8)
    axes.set_ylabel(plain(cases.name))
    _label_time(axes, cases)
    return figure


def plot_growth(cases: Cases, *growths: "Growth") -> Figure:
    """The counts on a logarithmic scale, with each exponential over its own range."""
    figure, axes = new_figure()
    _draw_counts(axes, cases.take(cases.values > 0))
    for growth in growths:
        value, interval = growth.growth_rate.texts()
        label = f"growth rate {value} ({interval})" + (" a day" if cases.dated else "")
        axes.plot(growth.cases.times, growth.predicted, linewidth=2, label=label)
    axes.set(yscale="log", ylabel=plain(cases.name))
    axes.legend(frameon=False)
    _label_time(axes, cases)
    return figure


def plot_fit(fit: "Fit") -> Figure:
    """The counts, the fitted curve with its bands, and the residuals."""
    figure, (above, below) = new_figure(2, size=(7.5, 5.4), sharex=True, height_ratios=(3, 1))
    times, curve = fit.cases.times, fit.curve
    bands = (
        (curve.count_lower, curve.count_upper, 0.15, "95% of counts"),
        (curve.lower, curve.upper, 0.4, "95% interval of the fit"),
    )
    _draw_counts(above, fit.cases)
    above.plot(times, curve.predicted, color=COLOURS[0], label="fit")
    for lower, upper, alpha, label in bands:
        above.fill_between(
            times, lower, upper, color=COLOURS[0], alpha=alpha, linewidth=0, label=label
        )
    # A poorly identified fit has a band that would flatten everything else.
    top = 1.5 * max(fit.cases.values.max(), curve.count_upper.max())
    if 0 < top < above.get_ylim()[1]:
        above.set_ylim(min(0, fit.cases.values.min()), top)
    above.set_ylabel(plain(fit.cases.name))
    figure.legend(loc="outside upper center", ncols=4, frameon=False)

    below.axhspan(-1.96, 1.96, color=COLOURS[0], alpha=0.15, linewidth=0)
    below.axhline(0, color=GREY, linewidth=0.8)
    below.plot(times, curve.residuals, "o", color="black", markersize=_dot_size(fit.cases))
    below.set_ylabel("quantile residual")
    _label_time(below, fit.cases, fit.model.time_unit)
    return figure


def _dot_size(cases: Cases) -> float:
    return 4 if len(cases) < 100 else 2


def _draw_counts(axes: Axes, cases: Cases) -> None:
    size = _dot_size(cases)
    axes.plot(
        cases.times, cases.values, "o", color="black", markersize=size, label="counts", zorder=3
    )


def _label_time(axes: Axes, cases: Cases, unit: str | None = None) -> None:
    if cases.dated:
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
        axes.set_xlabel("date")
    else:
        axes.xaxis.set_major_formatter(ticker.ScalarFormatter(useOffset=False))
        axes.set_xlabel(f"time ({unit}s)" if unit else "time")
