"""How often the 95% intervals of `sj.fit` hold the truth, over 200 simulated seasonal outbreaks.

Each outbreak has its own true parameters. SciPy simulates it, and the weekly counts are drawn from
a negative binomial. All have the same weeks, so the fit compiles once.
"""

import math
import time
import warnings
from collections import defaultdict

import numpy as np
import pandas as pd
from scipy.integrate import odeint

import seasonal_jax as sj

from .harness import report

OUTBREAKS, N, GAMMA, SIZE = 200, 1e6, 0.2, 20.0
DAYS = np.arange(0.0, 7 * 41, 7)
TRUE_RANGES = {
    "beta": (0.27, 0.33),
    "eps": (0.15, 0.35),
    "reporting": (0.1, 0.4),
    "seeds": (20, 80),
}
MODEL = sj.Compartments(
    period=365,
    parameters={"beta": 0.4, "eps": 0.1, "reporting": 0.5, "seeds": 10, "N": N, "gamma": GAMMA},
    forcing={"season": {"type": "sinusoid", "amplitude": "eps", "peak": 120}},
    initial={"S": "N - seeds", "I": "seeds", "R": 0},
    infected=["I"],
    flows={"S -> I": "beta * season * S * I / N", "I -> R": "gamma * I"},
    fit={
        "observe": "S -> I",
        "scale": "reporting",
        "likelihood": "negative_binomial",
        "estimate": {
            "beta": {"min": 0.1, "max": 1},
            "eps": {"min": 0, "max": 0.9},
            "reporting": {"min": 0.01, "max": 1},
            "seeds": {"min": 1, "max": 1000},
        },
    },
)


def outbreak(random: np.random.Generator) -> tuple[dict[str, float], pd.DataFrame]:
    truth = {name: random.uniform(*limits) for name, limits in TRUE_RANGES.items()}
    beta, eps, reporting, seeds = truth.values()

    def change(state: np.ndarray, t: float) -> tuple[float, float]:
        S, I = state[0], math.exp(state[1])
        contact = beta * (1 + eps * math.cos(2 * math.pi * (t - 120) / 365)) * S / N
        return -contact * I, contact - GAMMA

    times = np.append(DAYS, 3650)
    S = odeint(change, (N - seeds, math.log(seeds)), times, rtol=1e-11, atol=1e-11, mxstep=10**5)[
        :, 0
    ]
    mean = -reporting * np.diff(S[:-1])
    counts = random.negative_binomial(SIZE, SIZE / (SIZE + mean))
    # With one infected compartment, R0 and r depend on the mean contact rate alone.
    truth |= {"R0": beta / GAMMA, "growth_rate": beta - GAMMA, "final_size": N - S[-1]}
    return truth, pd.DataFrame({"day": DAYS[1:], "cases": counts})


def main() -> None:
    warnings.simplefilter("ignore", sj.SeasonalWarning)
    random, began = np.random.default_rng(2020), time.perf_counter()
    covered = defaultdict(list)
    for _ in range(OUTBREAKS):
        truth, frame = outbreak(random)
        result = sj.fit(MODEL, frame, starts=8, progress=False)
        found = result.estimates | result.derived
        for name, value in truth.items():
            covered[name].append(name in found and found[name].lower <= value <= found[name].upper)
    for name, hits in covered.items():
        report(f"Intervals that cover {name}", 100 * np.mean(hits), "%", at_least=91, at_most=99)
    report(f"Time for {OUTBREAKS} fits", time.perf_counter() - began, "s")
