"""What the three papers lack: where the shortcuts misjudge the threshold, and later results."""

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import seasonal_jax as sj

from ..numerics.types import Scalar
from ..plots.style import COLOURS, GREY, new_figure
from ..thresholds.families import linear_model
from ..thresholds.renewal.continued_fraction.equation import unchecked_root
from .comparison import Comparison, Section

# The closed form for one type, for `h1n1_sir` at eps = 0.5.
_EMERGENCE = {0.0: "0.5551765957", 0.2: "0.1710603273", 0.75: "0.3645261163"}


def redo() -> Section:
    """The extra figure, R0 of chikungunya on Réunion, and chances of emergence."""
    chikungunya = sj.load_model("chikungunya_reunion")
    number = sj.reproduction_number(chikungunya)
    influenza = sj.load_model("h1n1_sir").with_parameters(eps=0.5)
    references = [
        Comparison("R0 of chikungunya, to more digits", "3.389", number),
        Comparison("The same, averaged", "3.87", sj.averaged_reproduction_number(chikungunya)),
        *(
            Comparison(
                f"Chance of an outbreak of H1N1, t0 = {start:g}",
                text,
                sj.emergence_probability(influenza, start),
                1e-6,
            )
            for start, text in _EMERGENCE.items()
        ),
    ]
    figure, (left, right) = new_figure(1, 2, size=(11, 4.4))
    _averaging(figure, left)
    _continued_fraction(right)
    published = [Comparison("R0 of chikungunya on Réunion", "3.4", number)]
    return Section("Bacaër (2007) and beyond", published, references, {"shortcuts": figure})


def _averaging(figure: Figure, axes: Axes) -> None:
    model = sj.load_model("seis_fixed_latency")
    grid = {"eps": np.linspace(0, 1, 51), "L": np.linspace(0, 1, 201)}
    numbers = sj.sweep(model, ["R0"], grid, progress=False)["R0"]
    field = grid["L"], grid["eps"], numbers.values
    axes.grid(False)
    shades = np.arange(16, 40) / 20
    filled = axes.contourf(*field, shades, cmap="RdBu_r", vmin=0.4, vmax=2.0)  # White at 1.2
    axes.contour(*field, [1.0], colors="black", linewidths=1.4)
    figure.colorbar(filled, label="True $R_0$", ticks=np.arange(8, 19, 2) / 10)
    axes.text(0.41, 0.95, "$R_0$ < 1: the disease dies out", ha="center", va="center")
    mean = float(sj.averaged_reproduction_number(model))
    axes.set_title(f"(a) Averaging gives $R_0$ = {mean:.1f} everywhere", loc="left")
    axes.set(xlabel="Latent period $L$ (years)", ylabel=r"Seasonal amplitude $\varepsilon$")


def _continued_fraction(axes: Axes) -> None:
    model = sj.load_model("flu_stages").with_parameters(latent=0.5, infectious=1.0, mean_r0=1.1)
    amplitudes = np.linspace(0, 1, 41)
    true = sj.sweep(model, ["R0"], {"eps": amplitudes}, progress=False)["R0"]
    axes.axhline(1.0, color=GREY, linewidth=0.8, linestyle="-")
    axes.plot(amplitudes, true, color="black", linewidth=2, label="True $R_0$")
    mean = np.full(len(amplitudes), sj.averaged_reproduction_number(model))
    axes.plot(amplitudes, mean, color=COLOURS[2], linestyle="--", label="Averaged")
    for depth, colour, marker in ((20, COLOURS[1], "o"), (200, COLOURS[0], "s")):

        def root(eps: Scalar, depth: int = depth) -> Scalar:
            renewal = linear_model(model.with_parameters(eps=eps))
            assert isinstance(renewal, sj.Renewal)
            return unchecked_root(renewal, depth)

        roots = jax.lax.map(root, amplitudes)
        label = f"Plain continued fraction, depth {depth}"
        axes.plot(amplitudes, roots, marker, color=colour, markersize=3.5, label=label)
    axes.set_title("(b) Latent for half a day, infectious for one day", loc="left")
    axes.set(xlabel=r"Seasonal amplitude $\varepsilon$", ylabel="Reproduction number")
    axes.legend(frameon=False, loc="upper left")
