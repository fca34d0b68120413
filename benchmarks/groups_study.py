"""How often a fit by age, and its projection, hold the truth over simulated outbreaks.

Each outbreak has its own true parameters and the same invented contacts. SciPy simulates it, and
the weekly counts of three age groups are drawn from a negative binomial. The first twelve weeks are
fitted, and the next twelve projected. All have the same weeks, so the programs compile once.
"""

import time
import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.integrate import solve_ivp

import seasonal_jax as sj

from .harness import report

# Draws take most of the time.
OUTBREAKS, DRAWS, STARTS = 100, 100, 4
LATENT, INFECTIOUS, SIZE = 3.0, 4.0, 20.0
AGES = ["0-19", "20-64", "65+"]
N = np.array([2e5, 6e5, 2e5])
CONTACTS = np.array([[10.0, 6, 1], [2, 9, 1], [1, 3, 3]])
FITTED, AHEAD = 7.0 * np.arange(1, 13), 7.0 * np.arange(13, 25)
SCHOOLS_SHUT = 3.0  # The contacts among the young in the scenario.
TRUE_RANGES = {
    "beta": (0.028, 0.032),
    "seeds": (100, 300),
    "reporting[0-19]": (0.05, 0.15),
    "reporting[20-64]": (0.1, 0.3),
    "reporting[65+]": (0.3, 0.5),
}
MODEL = sj.Compartments(
    period=365,
    strata={"age": AGES},
    parameters={
        "beta": 0.04,
        "seeds": 50,
        "reporting": {"by": "age", "values": 0.25},
        "N": {"by": "age", "values": N.tolist()},
        "contacts": {"by": ["age", "age"], "values": CONTACTS.tolist()},
    },
    initial={"S[age]": "N - I", "E[age]": 0, "I[age]": "seeds * N / sum(N)", "R[age]": 0},
    infected=["E", "I"],
    flows={
        "S -> E": "beta * S * (contacts @ (I / N))",
        "E -> I": f"E / {LATENT}",
        "I -> R": f"I / {INFECTIOUS}",
    },
    fit={
        "observe": "E -> I",
        "by": "age",
        "scale": "reporting",
        "likelihood": "negative_binomial",
        "estimate": {
            "beta": {"min": 0.01, "max": 0.1},
            "seeds": {"min": 10, "max": 3000},
            "reporting": {"min": 0.005, "max": 1},
        },
    },
)


class Outbreak(NamedTuple):
    """The arrays have a row for each week, fitted or not, and a column for each age."""

    parameters: dict[str, float]
    expected: np.ndarray
    counts: np.ndarray
    averted: float
    share_before: float  # Of the infections of all the weeks, those in the fitted ones.


def solve(beta: float, contacts: np.ndarray, state: np.ndarray, days: np.ndarray) -> np.ndarray:
    """S, E and I, by day and age, from `state` on the first of the days."""

    def change(t: float, flat: np.ndarray) -> np.ndarray:
        S, E, I = flat.reshape(3, -1)
        new = beta * S * (contacts @ (I / N))
        return np.concatenate([-new, new - E / LATENT, E / LATENT - I / INFECTIOUS])

    run = solve_ivp(change, days[[0, -1]], state.ravel(), "DOP853", days, rtol=1e-11, atol=1e-9)
    return run.y.reshape(3, len(N), -1).swapaxes(1, 2)


def outbreak(random: np.random.Generator) -> Outbreak:
    truth = {name: random.uniform(*limits) for name, limits in TRUE_RANGES.items()}
    beta, seeds, *reporting = truth.values()
    first = seeds * N / N.sum()
    days = np.concatenate([[0], FITTED, AHEAD])
    states = solve(beta, CONTACTS, np.array([N - first, 0 * N, first]), days)
    S, E, _ = states
    # The only way out of S and E together is the observed flow.
    expected = -np.diff(S + E, axis=0) * reporting
    counts = random.negative_binomial(SIZE, SIZE / (SIZE + expected))

    last, fewer = len(FITTED), CONTACTS.copy()
    fewer[0, 0] = SCHOOLS_SHUT
    spared = solve(beta, fewer, states[:, last], days[last:])[0, -1] - S[-1]
    infected = (S[0] - S).sum(axis=1)
    return Outbreak(truth, expected, counts, spared.sum(), infected[last] / infected[-1])


def sides(true: Outbreak, seed: int) -> Iterator[tuple[str, np.ndarray]]:
    """For each quantity, -1 where the truth is below its interval, 1 above, and 0 within."""

    def side(value: float | np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        # An unknown end must not count as holding the truth.
        return np.where(value >= lower, np.where(value <= upper, 0, 1), -1).ravel()

    last = len(FITTED)
    frame = pd.DataFrame({"day": FITTED, **dict(zip(AGES, true.counts[:last].T, strict=True))})
    result = sj.fit(MODEL, frame, starts=STARTS, derived=False, progress=False)
    found = result.estimates | result.spread
    for name, value in (true.parameters | {"size": SIZE}).items():
        yield name, side(value, *np.array(found[name][1:]))

    scenarios = {"shut": {"contacts[0-19,0-19]": SCHOOLS_SHUT}}
    ahead = sj.project(result, AHEAD, scenarios, seed=seed, draws=DRAWS)
    _, *ends = np.transpose([ahead.curves["baseline"][age] for age in AGES], (1, 2, 0))
    yield "later expected counts", side(true.expected[last:], *ends[:2])
    yield "later counts", side(true.counts[last:], *ends[2:])
    yield "infections averted", side(true.averted, *np.array(ahead.averted["shut"][1:]))


def main() -> None:
    warnings.simplefilter("ignore", sj.SeasonalWarning)
    random, began = np.random.default_rng(1918), time.perf_counter()
    outbreaks = [outbreak(random) for _ in range(OUTBREAKS)]
    found = defaultdict(list)
    for seed, true in enumerate(outbreaks):
        for name, where in sides(true, seed):
            found[name].extend(where)

    shares = [100 * each.share_before for each in outbreaks]
    report("Infections that fall in the fitted weeks, least", min(shares), "%")
    report("Infections that fall in the fitted weeks, most", max(shares), "%")
    # The weeks of one outbreak miss together, so only outbreaks count as independent trials.
    least = 100 * stats.binom.ppf(0.005, OUTBREAKS, 0.95) / OUTBREAKS
    for name, where in found.items():
        below, held, above = (where.count(each) for each in (-1, 0, 1))
        label = f"{name}: {held} of {len(where)} held, {below} below, {above} above"
        report(label, 100 * held / len(where), "%", at_least=least)
    report(f"Time for {OUTBREAKS} fits and projections", time.perf_counter() - began, "s")
