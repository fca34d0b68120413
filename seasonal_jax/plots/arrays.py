"""Draw the elasticities of the entries of arrays: bars for one axis, heat maps for more."""

from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm

from ..analysis.quantities import LABELS
from .groups import colour_scale, name_groups, short
from .style import COLOURS, GREY, plain

if TYPE_CHECKING:
    from ..analysis.sensitivity import Sensitivity

_MOST_SLICES = 6
_MANY_ENTRIES = 400
_ROUNDING = 1e-9


class Panel(NamedTuple):
    """`values` has one or two axes, each with a caption and labels. `peers` share its scale."""

    title: str
    measure: str
    values: np.ndarray
    axes: list[tuple[str, tuple[str, ...]]]
    peers: np.ndarray


def array_panels(local: "Sensitivity", of_moves: Collection[str] = ()) -> list[Panel]:
    """The panels of the arrays that have any effect, beginning with the one that matters most."""
    measure = f"elasticity of {LABELS[local.quantity]}"
    arrays = {name: local.elasticities(name) for name in local.parameters}
    if all(np.isnan(values).all() for values in arrays.values()):  # The quantity is 0.
        measure = f"entry × derivative of {LABELS[local.quantity]}"
        arrays = {x: np.multiply(local.gradient[x], local.parameters[x]) for x in arrays}
    sizes = {x: np.abs(values[np.isfinite(values)]).sum() for x, values in arrays.items()}
    panels: list[Panel] = []
    for name in sorted(local.labels, key=lambda name: -sizes[name]):
        # Left in, rounding would be stretched over a whole scale and look like a pattern.
        values = np.where(np.abs(arrays[name]) < _ROUNDING * max(sizes.values()), 0, arrays[name])
        if values.any():
            panels += _panels(name, measure, values, local.labels[name], name in of_moves)
    return panels


def _panels(
    name: str,
    measure: str,
    values: np.ndarray,
    strata: list[tuple[str, tuple[str, ...]]],
    is_move: bool,
) -> Iterator[Panel]:
    """Beyond two axes: a heat map for each group of the others, or their sum if they are many."""
    names = [stratum for stratum, _ in strata]
    ranked = sorted(
        range(len(names)), key=lambda k: (-names.count(names[k]), -values.shape[k], names[k])
    )
    drawn, others = sorted(ranked[:2]), sorted(ranked[2:])
    axes = [strata[k] for k in drawn]
    if len(axes) == 2 and axes[0] == axes[1]:
        roles = ("from", "to") if is_move else ("who has the contacts", "with whom")
        axes = [(f"{axes[0][0]}: {role}", axes[0][1]) for role in roles]
    values = values.transpose(*others, *drawn)
    slices = list(np.ndindex(values.shape[: len(others)]))
    if len(slices) > _MOST_SLICES:
        total = values.sum(axis=tuple(range(len(others))))
        summed = " and ".join(dict.fromkeys(names[k] for k in others))
        yield Panel(plain(f"{name}, summed over {summed}"), measure, total, axes, total)
        return
    for index in slices:
        picks = [
            f"{plain(names[k])} = {short(strata[k][1][at])}"
            for k, at in zip(others, index, strict=True)
        ]
        yield Panel(", ".join([plain(name), *picks]), measure, values[index], axes, values)


def draw_panel(axes: Axes, panel: Panel) -> None:
    """Bars, or a heat map laid out as the matrix is written, with its first row on top."""
    axes.set_title(panel.title)
    caption, labels = panel.axes[-1]
    if panel.values.ndim == 1:
        heights = np.nan_to_num(panel.values, posinf=0, neginf=0)
        axes.bar(range(len(labels)), heights, color=[COLOURS[int(x > 0)] for x in heights])
        axes.axhline(0, color=GREY, linewidth=0.8)
        axes.grid(False, axis="x")
        axes.set_ylabel(panel.measure)
    else:
        colours, norm = colour_scale(panel.peers)
        if panel.values.size > _MANY_ENTRIES and norm.vmin == 0:
            # A few school classes would leave the rest of a fine matrix blank on a linear scale.
            norm = PowerNorm(0.5, 0, norm.vmax)
        image = axes.imshow(panel.values, colours, norm, aspect="auto", interpolation="nearest")
        axes.grid(False)
        axes.figure.colorbar(image, ax=axes, label=panel.measure)
        axes.set_ylabel(plain(panel.axes[0][0]))
        name_groups(axes.yaxis, panel.axes[0][1])
    axes.set_xlabel(plain(caption))
    name_groups(axes.xaxis, labels)
