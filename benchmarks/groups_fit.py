"""A fit to seven ages, compilation included, beside twelve starts of L-BFGS-B over Numba.

Two waves of influenza are parted by a closure of schools, and there are twelve unknowns. The counts
are drawn from the model. Our time includes the intervals of the parameters but not those of R0 and
r. The rival gives no intervals, takes gradients by differences and does not check its steps.
"""

import time
import warnings

import jax
import numba
import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import gammaln

import seasonal_jax as sj

from . import ages
from .harness import report

GROUPS, WEEKS, CLOSED = 7, 38, (45, 92)
N, (USUAL, SCHOOL) = ages.population(GROUPS), ages.contacts(GROUPS)
TRUTH = {"beta": 0.048, "closure": 0.8, "seed": 3e-6, "adults": 0.6}
BOUNDS = {"beta": (0.02, 0.2), "closure": (0, 1), "seed": (1e-8, 1e-3), "adults": (0.05, 1.5)}
REPORTING, SIZE = np.linspace(0.02, 0.08, GROUPS), 8


def model() -> sj.Compartments:
    usual, school = ({"by": ["age", "age"], "values": x.tolist()} for x in (USUAL, SCHOOL))
    return sj.Compartments(
        strata={"age": [f"group {letter}" for letter in "abcdefg"]},
        parameters={"beta": 0.06, "closure": 0.5, "seed": 1e-5, "adults": 0.7, "closed": 0}
        | {"usual": usual, "school": school, "N": {"by": "age", "values": N.tolist()}}
        | {"reporting": {"by": "age", "values": [0.03] * GROUPS}},
        definitions={"risk": {"by": "age", "values": [1] * 4 + ["adults"] * 3}},
        initial={"S[age]": "N - E - I", "E[age]": "seed * N", "I[age]": "seed * N"},
        infected=["E", "I"],
        flows={
            "S -> E": "beta * risk * S * ((usual + (1 - closed) * school) @ (I / N))",
            "E -> I": "E",
            "I ->": "I / 1.8",
        },
        interventions=[
            {"at": CLOSED[0], "set": {"closed": "closure"}},
            {"at": CLOSED[1], "set": {"closed": 0}},
        ],
        fit={"observe": "E -> I", "by": "age", "scale": "reporting"}
        | {"likelihood": "negative_binomial"}
        | {"estimate": {name: list(x) for name, x in (BOUNDS | {"reporting": (1e-4, 1)}).items()}},
    )


@numba.njit(fastmath=True)
def _slopes(rates: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    for i in range(GROUPS):
        force = 0.0
        for j in range(GROUPS):
            force += rates[i, j] * x[2, j]
        new = force * x[0, i]
        out[0, i], out[1, i] = -new, new - x[1, i]
        out[2, i], out[3, i] = x[1, i] - x[2, i] / 1.8, x[1, i]


@numba.njit(fastmath=True)
def _onsets(in_term: np.ndarray, closed: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Their running totals each week, by Runge-Kutta steps of half a day."""
    totals, k, y = np.zeros((WEEKS + 1, GROUPS)), np.zeros((4, 4, GROUPS)), x.copy()
    for step in range(14 * WEEKS):
        rates = closed if CLOSED[0] <= step / 2 < CLOSED[1] else in_term
        for stage, length in enumerate((0.0, 0.25, 0.25, 0.5)):
            for a in range(4):
                for i in range(GROUPS):
                    y[a, i] = x[a, i] + length * k[stage - 1, a, i]
            _slopes(rates, y, k[stage])
        for a in range(4):
            for i in range(GROUPS):
                x[a, i] += (k[0, a, i] + 2 * (k[1, a, i] + k[2, a, i]) + k[3, a, i]) / 12
        for i in range(GROUPS):
            totals[step // 14 + 1, i] = x[3, i]
    return totals


def onsets(beta: float, closure: float, seed: float, adults: float) -> np.ndarray:
    scale = beta * np.array([1] * 4 + [adults] * 3)[:, None] / N
    matrices = (scale * (USUAL + share * SCHOOL) for share in (1, 1 - closure))
    return np.diff(_onsets(*matrices, np.outer([1 - 2 * seed, seed, seed, 0], N)), axis=0)


def rival(y: np.ndarray) -> float:
    """The best log-likelihood. All unknowns but the closure are searched as logarithms."""
    bounds = np.array([*BOUNDS.values(), *[(1e-4, 1)] * GROUPS, (0.1, 1000)])
    logs = bounds[:, 0] > 0
    bounds[logs] = np.log(bounds[logs])
    constant = gammaln(y + 1).sum()

    def loss(x: np.ndarray) -> float:
        x = np.where(logs, np.exp(x), x)
        mu, k = np.maximum(x[4:-1] * onsets(*x[:4]), 1e-100), x[-1]
        terms = gammaln(y + k) - gammaln(k) + y * np.log(mu / k) - (y + k) * np.log1p(mu / k)
        return constant - terms.sum()

    starts = np.random.default_rng(0).uniform(*bounds.T, (12, len(bounds)))
    return -min(minimize(loss, x, method="L-BFGS-B", bounds=bounds).fun for x in starts)


def main() -> None:
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore")
    began = time.perf_counter()
    mean = REPORTING * onsets(**TRUTH)
    y = np.random.default_rng(0).negative_binomial(SIZE, SIZE / (SIZE + mean))
    reached = rival(y)
    duration = time.perf_counter() - began
    frame = pd.DataFrame(y, columns=[f"group {letter}" for letter in "abcdefg"])
    frame.insert(0, "day", 7.0 * np.arange(1, WEEKS + 1))
    began = time.perf_counter()
    best = sj.fit(model(), frame, derived=False).log_likelihood
    ours = time.perf_counter() - began
    report("sj.fit with its intervals, compilation included", ours, "s")
    report("Twelve starts of L-BFGS-B, compilation included", duration, "s")
    report(f"Our log-likelihood ({best:.3f}) minus the rival's", best - reached, at_least=-0.01)
    report("Sooner than the rival", duration / ours, "×", at_least=1)
