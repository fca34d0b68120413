"""Bacaër & Ait Dads (2011): generations, and the final size of a seasonal influenza pandemic."""

from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array
from jaxtyping import Float
from matplotlib.figure import Figure

import seasonal_jax as sj

from ..numerics.types import Number
from ..plots.style import new_figure
from .comparison import Comparison, Section

if TYPE_CHECKING:
    import xarray as xr

_RANGES = {0.05: ("53", "63"), 0.1: ("48", "67"), 0.15: ("42", "70")}
# Equation (19) with A = 3 (1 + 0.8 cos 2πt) and B = 2, from one case at t = 0.3.
_GENERATIONS = {1: "1.1360291649", 2: "1.7548750166", 5: "6.0592414584", 20: "2652.5156367"}


def redo() -> Section:
    """Figures 1 and 2, the ranges of the final size, and the sizes of generations."""
    model = sj.load_model("h1n1_sir")
    amplitudes, starts = np.arange(101) / 100, np.arange(301) / 300

    def percentages(eps: np.ndarray, t0: np.ndarray) -> "xr.DataArray":
        sizes = sj.sweep(model, ["final_size"], {"eps": eps, "t0": t0}, progress=False)
        return 100 * sizes["final_size"]

    def apparent_at(eps: Number) -> Float[Array, " starts"]:
        return sj.apparent_reproduction_number(model.with_parameters(eps=eps), starts)

    sizes = percentages(amplitudes, starts)
    apparent = np.asarray(jax.vmap(apparent_at)(amplitudes))
    # The least size lies in a narrow trough, just before a second wave becomes possible.
    near = float(sizes.min("eps").idxmin())
    trough = percentages(amplitudes[::4], near + np.linspace(-1, 1, 401) / 300)

    def least(values: "xr.DataArray") -> float:
        return np.min(values.values)  # NumPy, unlike xarray, lets a failed point show.

    published = [Comparison("Final size (%) at e = 0", "58", sizes.sel(eps=0.0, t0=0.0))]
    for e, (low, high) in _RANGES.items():
        published += [
            Comparison(f"Least final size (%) at e = {e}", low, least(sizes.sel(eps=e))),
            Comparison(f"Greatest final size (%) at e = {e}", high, -least(-sizes.sel(eps=e))),
        ]
    published += [
        Comparison(
            "Least final size (%) over all e",
            "38",
            least(trough),
            instead="37.3",
            why="The least size lies in a narrow trough at e = 1. A coarse grid of start times "
            "gives the paper's 38%, and a fine search 37.3%.",
        ),
        Comparison("Greatest final size (%) over all e", "94", -least(-sizes)),
        Comparison("Apparent R at e = 1, t0 = 1/2", "0", apparent[-1, len(starts) // 2]),
        Comparison("Final size (%) at e = 1, t0 = 1/2", "93", sizes.sel(eps=1.0, t0=0.5)),
    ]
    generations = sj.generation_sizes(model.with_parameters(b=2.0, eps=0.8), 20, start=0.3)
    references = [
        Comparison("t0 of the least final size", "0.177", trough.min("eps").idxmin()),
        *(
            Comparison(f"Size of generation {n}", text, generations[n - 1], 1e-6)
            for n, text in _GENERATIONS.items()
        ),
    ]
    figures = {
        "2011_figure_1": _contours(
            starts,
            amplitudes,
            sizes.values / 100,
            [0.5, 0.7, 0.9],
            (0.35, 0.95),
            r"Final size $R(\infty)$ (fraction of the population)",
        ),
        "2011_figure_2": _contours(
            starts,
            amplitudes,
            apparent,
            [0.5, 1, 1.5, 2, 2.5],
            (0, 3),
            "Apparent reproduction number $a(t_0)/b$",
        ),
    }
    return Section("Bacaër & Ait Dads (2011)", published, references, figures)


def _contours(
    starts: np.ndarray,
    amplitudes: np.ndarray,
    values: np.ndarray,
    lines: list[float],
    span: tuple[float, float],
    label: str,
) -> Figure:
    figure, axes = new_figure(size=(6.6, 4.4))
    axes.grid(False)
    shades = np.linspace(span[0], span[1], 13)
    # The scale stops short of dark blue, so that black lines and labels stay legible.
    filled = axes.contourf(
        starts,
        amplitudes,
        values.clip(*span),
        shades,
        cmap="Blues",
        vmax=1.4 * span[1] - 0.4 * span[0],
    )
    # Without seasons every date is alike, and a contour would run along the axis.
    drawn = axes.contour(starts, amplitudes[1:], values[1:], lines, colors="black", linewidths=1)
    axes.clabel(drawn, fmt="%g", fontsize=9)
    figure.colorbar(filled, label=label)
    axes.set(
        xlabel="Time of introduction $t_0$ (years after the seasonal peak)",
        ylabel="Seasonal amplitude $e$",
    )
    return figure
