"""Whether `sj.fit` recovers a seasonal contact rate that is a periodic spline of 12 parameters.

SciPy simulates four years of an SIRS model, and the weekly counts are drawn from a Poisson
distribution. The fit starts from a rate without seasons.
"""

import time

import numpy as np
import pandas as pd
from scipy.integrate import odeint
from scipy.interpolate import CubicSpline

import seasonal_jax as sj

from .harness import report

N, GAMMA, WANING, REPORTING = 1e6, 0.2, 1 / 365, 0.1
S0, I0 = 5e5, 5e3
DAYS = np.arange(0.0, 4 * 365, 7)
MONTHS = (0.46, 0.44, 0.41, 0.39, 0.38, 0.35, 0.33, 0.34, 0.40, 0.42, 0.41, 0.45)
TRUTH = {f"b{month}": value for month, value in enumerate(MONTHS, 1)}
MODEL = sj.Compartments(
    period=365,
    parameters=dict.fromkeys(TRUTH, 0.4),
    forcing={"beta": {"type": "table", "values": list(TRUTH), "interpolation": "cubic"}},
    initial={"S": S0, "I": I0, "R": N - S0 - I0},
    infected=["I"],
    flows={"S -> I": f"beta * S * I / {N}", "I -> R": f"{GAMMA} * I", "R -> S": f"{WANING} * R"},
    fit={
        "observe": "S -> I",
        "scale": REPORTING,
        "likelihood": "poisson",
        "estimate": {name: {"min": 0.2, "max": 0.8} for name in TRUTH},
    },
)


def weekly_counts(random: np.random.Generator) -> pd.DataFrame:
    middles = (np.arange(13) + 0.5) * 365 / 12
    beta = CubicSpline(middles, [*MONTHS, MONTHS[0]], bc_type="periodic")

    def change(state: np.ndarray, t: float) -> tuple[float, float, float]:
        S, I, _ = state
        new = beta(t) * S * I / N
        return WANING * (N - S - I) - new, new - GAMMA * I, new

    infected = odeint(change, (S0, I0, 0), DAYS, rtol=1e-11, atol=1e-8)[:, 2]
    return pd.DataFrame({"day": DAYS[1:], "cases": random.poisson(REPORTING * np.diff(infected))})


def main() -> None:
    frame, began = weekly_counts(np.random.default_rng(2020)), time.perf_counter()
    found = sj.fit(MODEL, frame, starts=8, derived=False, progress=False).estimates
    seconds = time.perf_counter() - began
    covered = sum(found[name].lower <= x <= found[name].upper for name, x in TRUTH.items())
    worst = max(abs(found[name].value / x - 1) for name, x in TRUTH.items())
    # Of 12 independent 95% intervals, fewer than 10 cover in 2% of draws.
    report(f"True values within their 95% intervals, of {len(TRUTH)}", covered, at_least=10)
    report("Largest error of an estimate", 100 * worst, "%")
    report("Time for the fit, with compilation", seconds, "s")
