"""Draw a model's summary."""

import numpy as np
from matplotlib.figure import Figure

from ..analysis.summary import Summary
from ..display import known_digits
from ..models.named.base import NamedModel
from .period import draw_period, one_period
from .style import COLOURS, GREY, new_figure, plain, styled

_TITLES = {"R0": "$R_0$", "growth_rate": "Growth rate", "final_size": "Final size"}
_MOST_BARS = 20


def plot_summary(summary: Summary, title: str, model: NamedModel) -> Figure:
    """A panel for each quantity with its elasticities, the largest first; below, one period."""
    findings, time_unit = summary.findings, model.time_unit
    names = list(next(iter(findings.values())).elasticity)
    table = np.array(
        [[finding.elasticity[name] for name in names] for finding in findings.values()]
    )
    sizes = np.abs(np.nan_to_num(table))
    shares = sizes / sizes.max(axis=1, keepdims=True, initial=1e-6)
    order = np.argsort(-shares.sum(axis=0), kind="stable")[:_MOST_BARS]
    size = (1.6 + 2.9 * len(findings), 2.0 + 0.3 * len(order))
    period = one_period(model, findings["R0"].value if "R0" in findings else None)
    if period is None:
        figure, axes = new_figure(1, len(findings), size, sharey=True, squeeze=False)
    else:
        width, height = period.size
        figure = Figure(figsize=(max(size[0], width), size[1] + height), layout="constrained")
        above, below = figure.subfigures(2, 1, squeeze=False, height_ratios=[size[1], height])[:, 0]
        axes = above.subplots(1, len(findings), sharey=True, squeeze=False)
        for axis in axes[0]:
            styled(axis)
        draw_period(below, period, time_unit)
    for axis, row, (name, finding) in zip(axes[0], table[:, order], findings.items(), strict=True):
        row = np.round(row, 6) + 0.0
        bars = axis.barh(
            range(len(row)), np.nan_to_num(row), color=[COLOURS[int(x > 0)] for x in row]
        )
        labels = ["undefined" if np.isnan(x) else f"{x:.3g}" for x in row]
        axis.bar_label(bars, labels, padding=3, fontsize="small")
        reach = 1.55 * (np.abs(np.nan_to_num(row)).max(initial=0.0) or 1.0)
        axis.axvline(0, color=GREY, linewidth=0.8)
        axis.grid(axis="y", visible=False)
        heading = f"{_TITLES[name]} = {known_digits(finding.value, finding.error, 5)}"
        if name == "R0" and summary.averaged is not None:
            heading += f" (averaged: {summary.averaged:.5g})"
        if name == "growth_rate" and time_unit:
            heading += f" per {time_unit}"
        axis.set_title(heading, fontsize="medium")
        axis.set(xlim=(-reach, reach), xlabel="Elasticity (% per %)")
    axes[0, 0].set_yticks(range(len(order)), [plain(names[index]) for index in order])
    axes[0, 0].invert_yaxis()
    cut = f": the {len(order)} strongest of {len(names)} parameters" * (len(order) < len(names))
    figure.suptitle(plain(title) + cut)
    return figure
