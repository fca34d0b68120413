"""Bacaër (2020): the start of COVID-19 in France, and the final size after an intervention."""

import warnings
from typing import Any

import jax
import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

import seasonal_jax as sj

from ..models.named.base import NamedModel
from ..numerics.types import Number, Scalar
from ..plots.style import COLOURS, GREY, new_figure
from ..tables.cases.series import Cases
from .comparison import Comparison, Section

_PERIODS = {
    "25 February to 15 March": ("2020-02-25", "2020-03-15"),
    "7 to 15 March": ("2020-03-07", "2020-03-15"),
    "16 to 27 March": ("2020-03-16", "2020-03-27"),
}
_DATA = (
    "The paper used slightly different counts. The bundled series from Santé publique France has "
    "no report for 27 February or 1 March, starts at 12 rather than 13, and has 5423 rather than "
    "5427 on 15 March."
)
_NO_CONTACTS = 1e15  # A divisor of the contact rate that leaves less than rounding


def redo() -> Section:
    """Figures 1 to 4, and the numbers in the text."""
    cases = sj.read_cases("france_2020")
    parts = _growth(cases), _lockdown(), _partial_lockdown(), _fit(cases)
    published = [comparison for comparisons, _ in parts for comparison in comparisons]
    figures = {f"2020_figure_{n}": figure for n, (_, figure) in enumerate(parts, 1)}
    return Section("Bacaër (2020)", published, [], figures)


def _growth(cases: Cases) -> tuple[list[Comparison], Figure]:
    fits = {name: sj.estimate_growth(cases, *days) for name, days in _PERIODS.items()}
    rates = [(f"Growth rate, {name}", fit.growth_rate.value) for name, fit in fits.items()]
    times = [
        (f"Doubling time (days), {name}", fit.doubling_time.value) for name, fit in fits.items()
    ]
    on = dict(zip(cases.times.astype("datetime64[D]").astype(str), cases.values, strict=True))
    comparisons = [
        Comparison("Cases on 25 February", "13", on["2020-02-25"], instead="12", why=_DATA),
        Comparison("Cases on 15 March", "5427", on["2020-03-15"], instead="5423", why=_DATA),
        Comparison("Cases on 27 March", "32964", on["2020-03-27"]),
        Comparison(rates[0][0], "0.31", rates[0][1], instead="0.322", why=_DATA),
        Comparison(rates[1][0], "0.225", rates[1][1]),
        Comparison(rates[2][0], "0.146", rates[2][1]),
        *(
            Comparison(n, text, x)
            for (n, x), text in zip(times, ["2.2", "3.1", "4.7"], strict=True)
        ),
    ]
    figure, (linear, logarithmic) = new_figure(1, 2, size=(10, 4))
    for axes, title in ((linear, "(a)"), (logarithmic, "(b)")):
        _draw_cases(axes, cases)
        axes.set_title(title, loc="left")
    lines = zip(fits.items(), [COLOURS[1], COLOURS[0], COLOURS[2]], ["--", "-", "-."], strict=True)
    for (name, fit), colour, dash in lines:
        label = rf"{name}: $\lambda$ = {fit.growth_rate.value:.3f} per day"
        logarithmic.plot(fit.cases.times, fit.predicted, color=colour, linestyle=dash, label=label)
    logarithmic.set_yscale("log")
    logarithmic.legend(frameon=False, loc="lower right", fontsize=9)
    return comparisons, figure


def _lockdown() -> tuple[list[Comparison], Figure]:
    model = sj.load_model("france_two_phase").with_parameters(q=_NO_CONTACTS)
    T, b, c = (float(model.parameters[name]) for name in "Tbc")
    kernel = sj.Stages(1.0, latent=sj.Exponential(1 / b), infectious=sj.Exponential(1 / c))
    number = float(sj.growth_to_reproduction_number(0.225, kernel))
    days = np.arange(6001) / 100
    run = {name: np.asarray(x) for name, x in sj.simulate(model, days).states.items()}
    then = {name: np.interp(T, days, x) for name, x in run.items()}

    # Until T the epidemic does not know of T, so one unchecked run gives R(T) for every T.
    moments = days[1:] * 2.5
    removed = np.asarray(sj.simulate(model.with_parameters(T=1e3), days * 2.5).states["R"])[1:]
    final = _final_sizes(model, T=np.append(moments[::20], T), q=[_NO_CONTACTS])
    comparisons = [
        Comparison("R0 from the growth rate 0.225", "2.33", number),
        Comparison(
            "Final size (%) with no intervention", "87", 100 * sj.final_size_relation(number)
        ),
        Comparison("R(T) at T = 40.1", "5415", then["R"]),
        Comparison("E(T)", "5970", then["E"]),
        Comparison("I(T)", "1218", then["I"]),
        Comparison("Final size with no contacts after T", "1.26e4", final[-1]),
        Comparison("The same over R(T)", "2.33", final[-1] / then["R"]),
        Comparison("Days from T to the peak of I", "0.6", days[run["I"].argmax()] - T),
    ]

    figure, (course, ratio) = new_figure(1, 2, size=(10, 4))
    names = {"E": "Latent, $E$", "I": "Infectious, $I$", "R": "Removed, $R$"}
    for (name, label), dash in zip(names.items(), ["--", "-.", "-"], strict=True):
        course.plot(days, run[name], linestyle=dash, label=label)
    course.axvline(T, color=GREY, linewidth=0.8, linestyle=":", label=f"$T$ = {T:g} days")
    course.set(xlabel="Time $t$ (days)", ylabel="People", xlim=(0, days[-1]))
    course.set_title("(a) No contacts after $T$", loc="left")
    ratio.plot(moments[::20], final[:-1] / removed[::20], label="Simulation")
    ratio.axhline(
        number, color="black", linewidth=0.8, linestyle="--", label=f"$R_0$ = {number:.2f}"
    )
    ratio.set(xlabel="Time of the intervention $T$ (days)", ylabel=r"$R(\infty)\,/\,R(T)$")
    ratio.set(xlim=(0, 120), ylim=(0, 5))
    ratio.set_title("(b)", loc="left")
    for axes in (course, ratio):
        axes.legend(frameon=False)
    return comparisons, figure


def _partial_lockdown() -> tuple[list[Comparison], Figure]:
    model = sj.load_model("france_two_phase")
    T, population = (float(model.parameters[name]) for name in "TN")
    number = float(sj.reproduction_number(model))
    days = np.arange(6001) / 100
    known = np.interp(T, days, sj.simulate(model, days).states["R"])
    divisors = np.linspace(1, 4, 301)
    final = _final_sizes(model, T=[T], q=divisors)
    figure, axes = new_figure()
    axes.semilogy(divisors, final / population, color="black", label="Simulation")

    def formula(q: Number) -> Scalar:
        return sj.final_size_after_intervention(known, number, q, population)

    marked = divisors[::10]
    approximate = np.asarray(jax.vmap(formula)(marked)) / population
    for side, marker, colour, label in (
        (marked > number, "o", COLOURS[0], "Formula (14), for $q > R_0$"),
        (marked < number, "D", COLOURS[1], "Equation (15), for $q < R_0$"),
    ):
        style = {"color": colour, "markersize": 4.5, "markerfacecolor": "none"}
        axes.plot(marked[side], approximate[side], marker, label=label, **style)
    axes.axvline(number, color=GREY, linewidth=0.8, linestyle=":", label="$q = R_0$")
    axes.set(xlabel="Divisor of the contact rate $q$", ylabel=r"Final size $R(\infty)\,/\,N$")
    axes.legend(frameon=False)
    return [], figure


def _fit(cases: Cases) -> tuple[list[Comparison], Figure]:
    model = sj.load_model("france_fit")
    with warnings.catch_warnings():
        # Running totals make the interval too narrow, but only the estimate is used.
        warnings.filterwarnings("ignore", "Successive residuals", sj.SeasonalWarning)
        best = sj.fit(model, cases, starts=4, derived=False, progress=False).estimates["q"].value
    days = np.arange(81) / 4
    when = np.datetime64(model.origin) + (24 * days).astype("timedelta64[h]")
    figure, axes = new_figure()
    lines: list[tuple[float, str, dict[str, float | str]]] = [
        (q, f"$q$ = {q:g}", {"linewidth": 1.2}) for q in (1.5, 2.0, 2.5, 3.0)
    ]
    lines.insert(1, (best, f"$q$ = {best:.2f}, the best fit", {"color": "black"}))
    for (q, label, style), dash in zip(lines, ["--", "-", "-.", ":", (0, (6, 2))], strict=True):
        removed = sj.simulate(model.with_parameters(q=q), days).states["R"]
        axes.semilogy(when, removed, linestyle=dash, label=label, **style)
    _draw_cases(axes, cases.take(cases.between(model.origin)))
    axes.legend(frameon=False)
    return [Comparison("q fitted to 16 to 27 March", "1.7", best)], figure


def _final_sizes(model: NamedModel, **grid: ArrayLike) -> np.ndarray:
    return sj.sweep(model, ["final_size"], grid, progress=False)["final_size"].values.ravel()


def _draw_cases(axes: Axes, cases: Cases) -> None:
    style: dict[str, Any] = {"color": "black", "markersize": 4, "markerfacecolor": "none"}
    axes.plot(cases.times, cases.values, "o", label="Santé publique France", **style)
    axes.xaxis.set_major_locator(dates.WeekdayLocator(dates.SU))
    axes.xaxis.set_major_formatter(dates.DateFormatter("%d %b"))
    axes.set(xlabel="Date in 2020", ylabel="Cumulative confirmed cases")
