"""Draw the course of an epidemic."""

import numpy as np
from matplotlib.figure import Figure

from ..epidemic.simulate import Trajectory
from ..models.named.base import NamedModel
from .style import GREY, new_figure, plain

_MOST_LABELS = 12


def plot_trajectory(run: Trajectory, model: NamedModel, title: str) -> Figure:
    """The uninfected, the infected and the incidence, each on its own scale, with interventions."""
    infected = getattr(model, "infected", ("E", "I"))
    groups = {
        "Uninfected": [name for name in run.states if name not in infected],
        "Infected": [name for name in run.states if name in infected],
    }
    groups = {label: names for label, names in groups.items() if names}
    figure, axes = new_figure(len(groups) + 1, size=(7.5, 2.4 + 1.9 * len(groups)), sharex=True)
    times, unit = np.asarray(run.times), model.time_unit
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
    figure.align_ylabels()
    figure.suptitle(plain(title))
    return figure
