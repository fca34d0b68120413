"""The final size of `h1n1_sir` on a 64 × 64 grid in the amplitude and the date of arrival.

`sj.sweep` runs with its error checks on, and finds for itself when each epidemic is over. Both
rivals are told that four years are enough, and check nothing. They follow S and log I, or S and I
where that is faster, so that no second wave is lost. Each gets the loosest setting at which its
worst error on every 17th point is no more than that of the sweep, or 1e-8 if that is larger. The
reference is DOP853 at a tolerance of 1e-13. The `odeint` loop is timed on those points only.
"""

import math
from typing import Any

import equinox as eqx
import jax
import numba
import numpy as np
from scipy.integrate import odeint, solve_ivp

import seasonal_jax as sj
from seasonal_jax.epidemic.compartments import solvers
from seasonal_jax.epidemic.problem import Problem

from .harness import arithmetic_peak, best_time, loosest, peak_memory, report, seconds

CONTACTS, RECOVERY, SEED, YEARS = 150.0, 100.0, 1e-4, 4.0
INITIAL = (1 - SEED, math.log(SEED))
# A step has 13 stages: 30 for the season, 25 for exp, 10 for the rates and 78 to combine slopes.
OPERATIONS_A_STEP = 13 * 143 + 150


def field(t: float, y: np.ndarray, eps: float) -> tuple[float, float]:
    force = CONTACTS * (1 + eps * math.cos(2 * math.pi * t)) * y[0]
    return -force * math.exp(min(y[1], 0.0)), force - RECOVERY


def reference(eps: np.ndarray, t0: np.ndarray) -> np.ndarray:
    options = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-13, "max_step": 0.05}
    runs = (
        solve_ivp(field, (t, t + 2 * YEARS), INITIAL, args=(e,), **options)
        for e, t in zip(eps, t0, strict=True)
    )
    return np.array([1 - run.y[0, -1] for run in runs])


def with_odeint(eps: np.ndarray, t0: np.ndarray, tolerance: float) -> np.ndarray:
    options = {"rtol": tolerance, "atol": tolerance, "mxstep": 10**5, "tfirst": True}
    runs = (
        odeint(field, INITIAL, (t, t + YEARS), (e,), **options)
        for e, t in zip(eps.tolist(), t0.tolist(), strict=True)
    )
    return np.array([1 - run[-1, 0] for run in runs])


@numba.njit(fastmath=True, inline="always")
def _slopes(rate: float, s: float, y: float, logarithm: bool) -> tuple[float, float]:
    if logarithm:
        return -rate * s * math.exp(y), rate * s - RECOVERY
    return -rate * s * y, (rate * s - RECOVERY) * y


@numba.njit(fastmath=True, parallel=True)
def with_numba(eps: np.ndarray, t0: np.ndarray, steps: int, logarithm: bool) -> np.ndarray:
    sizes, h = np.empty(len(eps)), YEARS / steps
    for i in numba.prange(len(eps)):
        s, y = 1 - SEED, math.log(SEED) if logarithm else SEED
        last = CONTACTS * (1 + eps[i] * math.cos(2 * math.pi * t0[i]))
        for k in range(steps):
            first = last
            middle = CONTACTS * (1 + eps[i] * math.cos(2 * math.pi * (t0[i] + (k + 0.5) * h)))
            last = CONTACTS * (1 + eps[i] * math.cos(2 * math.pi * (t0[i] + (k + 1) * h)))
            a, b = _slopes(first, s, y, logarithm)
            c, d = _slopes(middle, s + h / 2 * a, y + h / 2 * b, logarithm)
            e, f = _slopes(middle, s + h / 2 * c, y + h / 2 * d, logarithm)
            g, j = _slopes(last, s + h * e, y + h * f, logarithm)
            s += h / 6 * (a + 2 * (c + e) + g)
            y += h / 6 * (b + 2 * (d + f) + j)
        sizes[i] = 1 - s
    return sizes


def mean_steps(model: Any, eps: np.ndarray, t0: np.ndarray) -> float:
    """The steps that the sweep's method tries for one point."""
    solve, stepper = eqx.filter_jit(solvers.size), solvers.QUICK
    models = (model.with_parameters(eps=e, t0=t) for e, t in zip(eps, t0, strict=True))
    left = [solve(Problem(each), stepper)[2].progress.steps_left for each in models]
    return stepper.max_steps - np.mean(left)


def main(side: int = 64) -> None:
    jax.config.update("jax_enable_compilation_cache", False)
    numba.set_num_threads(min(2, numba.config.NUMBA_NUM_THREADS))
    model = sj.load_model("h1n1_sir")
    grid = {"eps": np.linspace(0, 1, side), "t0": np.linspace(0, 1, side)}
    eps, t0 = (x.ravel() for x in np.meshgrid(*grid.values(), indexing="ij"))
    some = eps[::17], t0[::17]
    exact = reference(*some)

    def error(sizes: np.ndarray) -> float:
        return float(np.abs(sizes / exact - 1).max())

    def sweep(gradient: Any = False) -> np.ndarray:
        found = sj.sweep(model, ["final_size"], grid, gradient, progress=False)
        return found["final_size"].values.ravel()

    report("sweep: first call, with compilation", seconds(sweep), "s")
    ours, worst = best_time(sweep) / len(eps), error(sweep()[::17])
    report("sweep: time a point", 1e6 * ours, "µs")
    report("sweep: worst relative error", worst, at_most=1e-6)
    report("sweep: points that failed", np.isnan(sweep()).sum(), at_most=0)
    target = max(worst, 1e-8)

    tolerances = 10 ** -np.arange(7, 13.1, 0.5)
    tolerance = loosest(tolerances, lambda x: error(with_odeint(*some, x)), target)
    looped = best_time(lambda: with_odeint(*some, tolerance), 3) / len(exact)
    report(f"odeint loop at a tolerance of {tolerance:.0e}: time a point", 1e6 * looped, "µs")
    report("speed against the odeint loop", looped / ours, "×", at_least=12)

    def runge_kutta(logarithm: bool) -> tuple[float, int]:
        counts = np.geomspace(400, 10**5, 60).astype(int)
        steps = loosest(counts, lambda n: error(with_numba(*some, n, logarithm)), target)
        return best_time(lambda: with_numba(eps, t0, steps, logarithm), 3) / len(eps), steps

    compiled, steps = min(runge_kutta(True), runge_kutta(False))
    report(f"Numba RK4 on two threads, {steps} steps: time a point", 1e6 * compiled, "µs")
    report("speed against Numba", compiled / ours, "×", at_least=2)

    every = list(model.parameters)
    report("with the gradient: first call, with compilation", seconds(lambda: sweep(every)), "s")
    ratio = best_time(lambda: sweep(every)) / len(eps) / ours
    report(f"cost with the gradient in all {len(every)} parameters", ratio, "×", at_most=4)
    report("peak memory", peak_memory(), "GB")

    tried = mean_steps(model, *some)
    report("steps a point", tried)
    share = tried * OPERATIONS_A_STEP / ours / arithmetic_peak()
    report("share of the arithmetic peak (each stage waits for the last)", 100 * share, "%")
