"""The look that all figures share, and how they are saved."""

import os
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..errors import InputError
from ..files.output import replacing, require_writable

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#777777"
FORMATS = (".png", ".svg", ".pdf")


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] | None = None, **options: Any
) -> tuple[Figure, Any]:
    """A figure of `size` inches and its axes, like `pyplot.subplots` with no global state."""
    figure = Figure(figsize=size or (2.2 + 4.4 * columns, 1.2 + 2.8 * rows), layout="constrained")
    axes = figure.subplots(rows, columns, **options)
    for each in figure.axes:
        styled(each)
    return figure, axes


def styled(axes: Axes) -> Axes:
    """The same axes, with the shared colours, frame and grid."""
    dashes = [dash for dash in ("-", "--", ":", "-.") for _ in COLOURS]
    axes.set_prop_cycle(color=COLOURS * 4, linestyle=dashes)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#E6E6E6", linewidth=0.6)
    axes.set_axisbelow(True)
    return axes


def plain(text: object) -> str:
    """A user's text as a label that matplotlib neither reads as mathematics nor hides."""
    shown = "".join(c if c.isprintable() else " " for c in str(text)).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown  # legends drop labels that begin with _


def require_figure_path(path: str | os.PathLike[str]) -> None:
    """Raise unless a figure could be saved there."""
    if Path(path).suffix.lower() not in FORMATS:
        raise InputError(f"Cannot draw to {path}. End the name with .png, .svg or .pdf.")
    require_writable(path)


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write a PNG, SVG or PDF. A file that is there is replaced only by a complete one."""
    require_figure_path(path)
    # Journals refuse matplotlib's default Type 3 fonts.
    with replacing(path) as draft, matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(draft, dpi=200, facecolor="white")
