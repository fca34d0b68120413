"""The figure of a projection."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from ..tables.model_time import DAYS
from .fit import draw_counts, label_time, panel_grid, series_labels
from .style import COLOURS, GREY, new_figure, plain

if TYPE_CHECKING:
    from ..analysis.projection.result import Projection


def plot_projection(projection: "Projection") -> Figure:
    """For each series the counts and the fit, and then each scenario with its two bands."""
    fit, times = projection.fit, projection.t
    if fit.cases.dated:
        seconds = np.round(times * DAYS[str(fit.model.time_unit)] * 86400)
        times = np.datetime64(fit.model.origin, "s") + seconds.astype("timedelta64[s]")
    rows, columns = panel_grid(count := len(fit.series))
    size = (4.2 * columns, 0.8 + 2.9 * rows) if count > 1 else (7.5, 4.8)
    figure, grid = new_figure(rows, columns, size, squeeze=False)
    panels = zip(grid.flat, fit.series.items(), series_labels(fit), strict=False)
    for axes, (name, (cases, curve)), label in panels:
        draw_counts(axes, cases)
        axes.plot(cases.times, curve.predicted, "-", color=GREY, label="fit")
        for index, (scenario, series) in enumerate(projection.curves.items()):
            bands, colour = series[name], COLOURS[index % len(COLOURS)]
            style = ".-" if len(times) < 20 else "-"
            axes.plot(times, bands.predicted, style, color=colour, label=plain(scenario))
            for ends, alpha in ((bands[3:], 0.15), (bands[1:3], 0.35)):
                axes.fill_between(times, *ends, color=colour, alpha=alpha, linewidth=0)
        axes.set_ylabel(label)
        label_time(axes, cases, fit.model.time_unit)
    for axes in grid.flat[count:]:
        axes.remove()
    legend = grid[0, 0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside upper center", ncols=4, frameon=False)
    figure.supxlabel(
        "Dark bands: 95% interval of the prediction. Light bands: 95% of counts.\n"
        "Both take the model and its fixed parameters to be right.",
        fontsize="small",
    )
    return figure
