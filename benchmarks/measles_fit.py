"""The measles fit, compilation included, beside SciPy's differential evolution over `odeint`.

The counts are drawn from the model at its best fit to England and Wales, 1950-1957. To use the
real reports instead, set MEASLES_CSV to a file of decimal years and weekly counts.
Our time includes the intervals of the parameters but not those of R0 and r. The rival gives no
intervals, and stops when its population agrees to 0.01 in the log-likelihood.
"""

import math
import os
import time
import warnings

import jax
import numpy as np
import pandas as pd
from scipy.integrate import odeint
from scipy.optimize import differential_evolution
from scipy.special import gammaln

import seasonal_jax as sj

from .harness import report

BEST = {
    "mean_r0": 20.385,
    "eps": 0.1212,
    "peak": 0.01424,
    "reporting": 0.68341,
    "s0": 1.04269,
    "i0": 6.813e-5,
}
SIZE = 8.165
# The bounds of the model file, with i0 and the negative binomial's size as logarithms.
BOUNDS = [
    (5, 40),
    (0, 0.5),
    (-0.5, 0.5),
    (0.1, 1),
    (0.7, 1.3),
    np.log([1e-6, 1e-3]),
    np.log([1, 100]),
]
N, MU, SIGMA, GAMMA, START = 44e6, 0.0165, 365 / 8, 365 / 5, 1949.9


def expected(
    times: np.ndarray,
    mean_r0: float,
    eps: float,
    peak: float,
    reporting: float,
    s0: float,
    i0: float,
) -> np.ndarray:
    """Reports between successive times, with R left out since nothing depends on it."""
    contact = mean_r0 * GAMMA / N

    def change(state: np.ndarray, t: float) -> tuple[float, ...]:
        S, E, I, _ = state.tolist()
        new = contact * (1 + eps * math.cos(2 * math.pi * (t - peak))) * S * I
        return MU * (N - S) - new, new - (SIGMA + MU) * E, SIGMA * E - (GAMMA + MU) * I, GAMMA * I

    initial = s0 * N / mean_r0, 1.6 * i0 * N, i0 * N, 0.0
    states = odeint(change, initial, np.append(START, times), rtol=1e-8, atol=1e-8, mxstep=5000)
    return reporting * np.diff(states[1:, 3])


def counts() -> pd.DataFrame:
    """The rows from 1950 to 1958, and the one before."""
    if path := os.environ.get("MEASLES_CSV"):
        frame = sj.read_cases(path).to_frame()
        inside = frame["time"].between(1950, 1958)
        return frame[inside | inside.shift(-1, fill_value=False)]
    times = 1949.99 + np.arange(418) * 7 / 365.25
    mean = expected(times, **BEST)
    drawn = np.random.default_rng(0).negative_binomial(SIZE, SIZE / (SIZE + mean))
    return pd.DataFrame({"time": times, "value": np.append(np.nan, drawn)})


def rival(frame: pd.DataFrame) -> tuple[float, int]:
    times, y = frame["time"].to_numpy(), frame["value"].to_numpy()[1:]
    known = ~np.isnan(y)
    y = y[known]
    constant = gammaln(y + 1).sum()

    def loss(x: np.ndarray) -> float:
        *rest, log_i0, log_size = x.tolist()
        mu, k = (
            np.maximum(expected(times, *rest, math.exp(log_i0))[known], 1e-100),
            math.exp(log_size),
        )
        terms = gammaln(y + k) - gammaln(k) + y * np.log(mu / k) - (y + k) * np.log1p(mu / k)
        return constant - terms.sum()

    found = differential_evolution(loss, BOUNDS, rng=0, tol=0, atol=0.01, polish=False)
    return -found.fun, found.nfev


def main() -> None:
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore")
    frame = counts()

    def ours(seed: int) -> tuple[float, float]:
        began = time.perf_counter()
        model = sj.load_model("measles_england_wales_fit")
        value = sj.fit(model, frame, seed=seed, derived=False).log_likelihood
        return value, time.perf_counter() - began

    best, cold = ours(0)
    report("sj.fit with its intervals, imports and compilation included", cold, "s")
    report("sj.fit again, with another seed", ours(1)[1], "s")
    began = time.perf_counter()
    reached, evaluations = rival(frame)
    duration = time.perf_counter() - began
    report(f"Differential evolution, {evaluations} evaluations", duration, "s")
    report(f"Our log-likelihood ({best:.3f}) minus the rival's", best - reached, at_least=-0.01)
    report("Sooner than the rival", duration / cold, "×", at_least=5)
