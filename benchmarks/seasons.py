"""What a table of 365 points costs beside a sinusoid, and a cycle beside running on in SciPy."""

import tempfile
from pathlib import Path

import jax
import numpy as np
from scipy.integrate import odeint

import seasonal_jax as sj

from . import ages
from .harness import best_time, report, seconds
from .release_study import ROOT, summary


def _tables() -> None:
    days, random = np.arange(1, 366), np.random.default_rng(0)
    values = 1 + 0.2 * np.cos(2 * np.pi * days / 365)[:, None] + random.normal(0, 0.02, (365, 6))
    table = {"type": "table", "by": "age", "times": days.tolist(), "values": values.tolist()}
    keys, times = ages.with_strata(6), []
    for season in (keys["forcing"]["season"], table):
        with tempfile.TemporaryDirectory() as folder:
            path, forcing = Path(folder, "model.toml"), keys["forcing"] | {"season": season}
            path.write_text(ages.as_toml(keys | {"forcing": forcing}), encoding="utf-8")
            times.append(summary(ROOT, f"{folder}/cache", str(path))[0])
    report("summary of six groups under a daily table, empty cache", times[1], "s")
    report("  over that under a sinusoid", times[1] / times[0], "×", at_most=2)


def _run_on(beta: float = 1800, eps: float = 0.15, mu: float = 0.02) -> float:
    """Infections a year, once two cycles in a row agree well enough for differences."""

    def field(y: np.ndarray, t: float) -> list[float]:
        new = beta * (1 + eps * np.cos(2 * np.pi * t)) * y[0] * y[2]
        onsets = 35.84 * y[1]
        return [mu - new - mu * y[0], new - onsets - mu * y[1], onsets - (100 + mu) * y[2], new]

    state, last = np.array([0.0556, 5.27e-4, 1.89e-4, 0]), np.full(4, np.inf)
    while np.abs(state[:3] / last[:3] - 1).max() > 1e-11:
        last = state
        state = odeint(field, [*last[:3], 0], [0, 2], rtol=1e-13, atol=1e-19, mxstep=10**5)[-1]
    return state[3] / 2


def _cycles() -> None:
    model = sj.load_model("measles_cycles").with_parameters(eps=0.15)
    solve = jax.jit(jax.value_and_grad(lambda model: sj.endemic_cycle(model).infections))
    report("a biennial cycle with its gradient, first call", seconds(lambda: solve(model)), "s")
    ours, found = best_time(lambda: solve(model)), []

    def rival() -> None:
        found.append(_run_on())
        for name, x in model.parameters.items():
            found.append(
                (_run_on(**{name: 1.001 * x}) - _run_on(**{name: 0.999 * x})) / (0.002 * x)
            )

    report("  afterwards", 1e3 * ours, "ms")
    report("  sooner than SciPy", seconds(rival) / ours, "×", at_least=20)
    value, gradient = solve(model)
    slopes = np.array(list(gradient.parameters.values()))
    report("  relative difference in the value", abs(value / found[0] - 1), at_most=1e-6)
    report("  and in the gradient", np.abs(slopes / found[1:] - 1).max(), at_most=1e-4)


def main() -> None:
    _tables()
    _cycles()
