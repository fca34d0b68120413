"""Draw a bifurcation diagram."""

import numpy as np
from matplotlib.figure import Figure

from ..analysis.bifurcation import Diagram
from ..models.named.compartments import Compartments
from ..status import Status
from .style import COLOURS, GREY, new_figure, plain


def plot_diagram(diagram: Diagram, model: Compartments, title: str) -> Figure:
    """The infected at the start of each period of the stable cycle, against the parameter."""
    figure, axes = new_figure()
    rows, values = model.spec.rows(model.infected), diagram.values
    points: dict[int, list[tuple[float, float]]] = {}
    for value, cycle in zip(values, diagram.cycles, strict=True):
        if not isinstance(cycle, Status):
            infected = np.asarray(cycle.states)[: int(cycle.periods), rows].sum(axis=1)
            points.setdefault(int(cycle.periods), []).extend((value, x) for x in infected)
    for index, (periods, own) in enumerate(sorted(points.items())):
        label = f"cycle of {periods} period{'s' * (periods > 1)}"
        axes.plot(*np.transpose(own), ".", color=COLOURS[index % len(COLOURS)], label=label)
    for status, label, marker in (
        (Status.DIES_OUT, "dies out", "o"),
        (Status.NO_CYCLE, "no cycle reached", "x"),
    ):
        if chosen := [
            x for x, cycle in zip(values, diagram.cycles, strict=True) if cycle is status
        ]:
            style = {"color": GREY, "markersize": 4, "fillstyle": "none", "label": label}
            axes.plot(
                chosen, [0.02] * len(chosen), marker, transform=axes.get_xaxis_transform(), **style
            )
    for index, value in enumerate(diagram.doublings):
        axes.axvline(
            value, color=GREY, linestyle=":", label=None if index else "the period doubles"
        )
    axes.set(xlabel=plain(diagram.parameter), ylabel="Infected at the start of each period")
    axes.set_yscale("log" if points else "linear")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    figure.suptitle(plain(title))
    return figure
