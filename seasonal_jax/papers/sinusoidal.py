"""Bacaër & Ouifki (2007): R0 and r of the SEIS model with a fixed latent period."""

from typing import TYPE_CHECKING

import numpy as np
from jax import Array
from jaxtyping import Float
from matplotlib.figure import Figure
from scipy.optimize import brentq

import seasonal_jax as sj

from ..plots.style import COLOURS, GREY, new_figure
from .comparison import Comparison, Section

if TYPE_CHECKING:
    import xarray as xr

_AMPLITUDES = [0.0, 0.25, 0.5, 0.75, 1.0]
_DASHES = ["-", "--", "-.", ":", "-"]

# From continued fractions in 150-digit arithmetic.
_CROSSINGS = {0.25: "0.793278", 0.5: "0.790875", 0.75: "0.786775", 1.0: "0.780793"}
_TAYLOR = {
    ("R0", 0.25): ["1.2", "-0.25805716365", "-0.0529413957586", "-0.0186172736679"],
    ("growth_rate", 0.25): [
        "0.49710179591",
        "-0.599017647661",
        "-0.175753212701",
        "-0.068072141831",
    ],
    ("R0", 0.9): ["1.2", "2.35128899265", "-20.0934762897", "352.329793376"],
    ("growth_rate", 0.9): ["0.178930868956", "2.01251810981", "-19.9982854044", "367.359251233"],
}


def redo() -> Section:
    """Figures 1 and 2, where the curves cross, and the Taylor coefficients in ε."""
    model = sj.load_model("seis_fixed_latency")
    grid = {"eps": _AMPLITUDES, "L": np.linspace(0, 2, 801)}
    curves = sj.sweep(model, ["R0", "growth_rate"], grid, progress=False)

    def series(quantity: str, L: float) -> Float[Array, " order+1"]:
        return sj.expansion(model.with_parameters(L=L), quantity, order=6)

    def crossing(eps: float) -> float:
        def above_mean(L: float) -> float:
            return float(sj.reproduction_number(model.with_parameters(eps=eps, L=L))) - 1.2

        return brentq(above_mean, 0.7, 0.85, xtol=1e-10)

    root = brentq(lambda L: float(series("R0", L)[2]), 0.7, 0.85, xtol=1e-10)
    whole_period = curves["R0"].sel(eps=1.0).sel(L=1.0, method="nearest")
    published = [
        Comparison("L/T at which R0,2 vanishes", "0.794", root),
        Comparison("R0 at L = T and eps = 1", "1.2", whole_period),
    ]
    references = [
        Comparison(f"L/T at which R0 = 1.2, eps = {eps:g}", text, crossing(eps), 1e-6)
        for eps, text in _CROSSINGS.items()
    ]
    for (quantity, L), texts in _TAYLOR.items():
        name, found = {"R0": "R0", "growth_rate": "r"}[quantity], series(quantity, L)
        references += [
            Comparison(f"{name} at L = {L}: coefficient of eps^{2 * k}", text, found[2 * k], 1e-8)
            for k, text in enumerate(texts)
        ]
    figures = {
        "2007_figure_1": _against_latency(curves["R0"], "Reproduction number $R_0$", 1.0),
        "2007_figure_2": _against_latency(curves["growth_rate"], "Growth rate $r$ (per year)", 0.0),
    }
    return Section("Bacaër & Ouifki (2007)", published, references, figures)


def _against_latency(curves: "xr.DataArray", label: str, threshold: float) -> Figure:
    figure, axes = new_figure()
    axes.axhline(threshold, color=GREY, linewidth=0.8, linestyle="-")
    for eps, colour, dash in zip(_AMPLITUDES, [COLOURS[6], *COLOURS[:4]], _DASHES, strict=True):
        name = rf"$\varepsilon$ = {eps:g}"
        axes.plot(curves["L"], curves.sel(eps=eps), color=colour, linestyle=dash, label=name)
    axes.set(xlabel="Latent period $L$ (years)", ylabel=label, xlim=(0, 2))
    figure.legend(loc="outside upper center", ncols=len(_AMPLITUDES), frameon=False)
    return figure
