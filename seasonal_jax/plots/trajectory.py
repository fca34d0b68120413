"""Draw the course of an epidemic."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from ..epidemic.simulate import Trajectory
from ..models.named.base import NamedModel
from ..tables.labels import Stratum
from .groups import name_groups, short
from .style import COLOURS, GREY, new_figure, plain

_MOST_LABELS = 12
_MOST_PANELS = 12


def plot_trajectory(run: Trajectory, model: NamedModel, title: str) -> Figure:
    """The uninfected, the infected and the incidence, each on its own scale, with interventions."""
    if any(run.states.strata):
        return _plot_groups(run, model, title)
    infected = getattr(model, "infected", ("E", "I"))
    groups = {
        "Uninfected": [name for name in run.states if name not in infected],
        "Infected": [name for name in run.states if name in infected],
    }
    groups = {label: names for label, names in groups.items() if names}
    figure, axes = new_figure(len(groups) + 1, size=(7.5, 2.4 + 1.9 * len(groups)), sharex=True)
    times = np.asarray(run.times)
    states = dict(zip(run.states, np.asarray(run.states.table).T, strict=True))
    for axis, (label, names) in zip(axes, groups.items(), strict=False):
        for name in names:
            axis.plot(times, states[name], label=plain(name))
        axis.set_ylabel(label)
        if len(names) <= _MOST_LABELS:
            columns = 1 + (len(names) > _MOST_LABELS // 2)
            axis.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, ncols=columns)
        else:
            axis.set_ylabel(f"{label}\n({len(names)} compartments)")
    _finish(axes, run, model)
    figure.align_ylabels()
    figure.suptitle(plain(title))
    return figure


def _plot_groups(run: Trajectory, model: NamedModel, title: str) -> Figure:
    """A row for each compartment, and a column for each stratum with the others summed."""
    strata_of = dict(zip(run.states.names, run.states.strata, strict=True))
    strata = list(dict.fromkeys(each for own in strata_of.values() for each in own))
    infected = getattr(model, "infected", ())
    kept = sorted(strata_of, key=lambda name: name not in infected)[:_MOST_PANELS]
    names = [name for name in strata_of if name in kept]
    size = (1.5 + 6 * len(strata), 2.4 + 1.5 * len(names))
    figure, grid = new_figure(len(names) + 1, len(strata), size, sharex=True, squeeze=False)
    times = np.asarray(run.times)
    for axes, stratum in zip(grid.T, strata, strict=True):
        scale = ScalarMappable(Normalize(0, len(stratum.labels) - 1), "viridis")
        having = []
        for axis, name in zip(axes, names, strict=False):
            values, own = np.asarray(run.states[name]), strata_of[name]
            others = tuple(k for k, each in enumerate(own, 1) if each != stratum)
            if stratum in own:
                _draw_groups(axis, times, values.sum(axis=others), stratum, scale)
                having.append(axis)
            else:
                axis.plot(times, values.sum(axis=others), color="black")
            lacking = f"\n(not by {plain(stratum.name)})" * (stratum not in own)
            axis.set_ylabel(plain(name) + lacking)
        if having and len(stratum.labels) > len(COLOURS):
            bar = figure.colorbar(scale, ax=having, label=plain(stratum.name), aspect=40, pad=0.02)
            name_groups(bar.ax.yaxis, stratum.labels)
        elif having:
            heading = plain(stratum.name)
            having[0].legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, title=heading)
        if len(strata) > 1:
            axes[0].set_title(f"By {plain(stratum.name)}", fontsize="medium")
        _finish(axes, run, model)
        if len(stratum.labels) > len(COLOURS) and (legend := axes[-1].get_legend()):
            legend.set_bbox_to_anchor((0, 1))  # Outside, it would push the colour bar away.
    figure.align_ylabels()
    cut = f": {len(names)} of {len(strata_of)} compartments" * (len(names) < len(strata_of))
    figure.suptitle(plain(title) + cut)
    return figure


def _draw_groups(
    axis: Axes, times: np.ndarray, values: np.ndarray, stratum: Stratum, scale: ScalarMappable
) -> None:
    if len(stratum.labels) <= len(COLOURS):
        for label, column in zip(stratum.labels, values.T, strict=True):
            axis.plot(times, column, label=short(label))
        return
    lines = [np.column_stack([times, column]) for column in values.T]
    colours = scale.to_rgba(np.arange(len(lines)))
    axis.add_collection(LineCollection(lines, colors=colours, linewidths=0.9))
    axis.autoscale_view()


def _finish(axes: Sequence[Axes], run: Trajectory, model: NamedModel) -> None:
    """Draw the incidence in the last of a column of panels, and the interventions in all."""
    times, unit = np.asarray(run.times), model.time_unit
    axes[-1].plot(times, run.incidence, color="black")
    axes[-1].set_ylabel(f"New infections\nper {unit or 'unit of time'}")
    since = f" since {model.origin}" if unit and model.origin else ""
    axes[-1].set_xlabel(f"Time ({unit}s{since})" if unit else "Time")
    changes = [at for at in np.asarray(model.intervention_times()) if times[0] < at < times[-1]]
    for axis in axes:
        lines = [axis.axvline(at, color=GREY, linestyle=":") for at in changes]
        axis.set_xlim(times[0], times[-1])
        axis.set_ylim(bottom=0)
    if changes:
        axes[-1].legend(
            lines[:1], ["intervention"], loc="upper left", bbox_to_anchor=(1, 1), frameon=False
        )
