"""R0 of `seis_fixed_latency` on 320 × 320 values of ε and L, beside SciPy and Numba.

Both rivals solve equation (11) at the package's first depth, and check nothing. SciPy walks down
from the bound (1 + ε) φ₀ to bracket the largest root for `brentq`, on a sample of the grid. Numba
runs Newton's method from that bound on two threads, with the harmonics by rotation. Like the
package, it takes its first steps at depth 3.
"""

import cmath
import math

import numba
import numpy as np
from scipy.optimize import brentq

import seasonal_jax as sj

from .harness import arithmetic_peak, best_time, peak_memory, report, seconds

RECOVERY, MEAN_R0, DEPTH = 12 * math.log(2), 1.2, 11
GRID = {"eps": np.linspace(0, 1, 320), "L": np.linspace(0, 1, 320)}
# Counted in `kernels.Unrolled`: 58 a level with the derivative, over three Newton steps at depth
# 3, three at depth 11 and the error check; and 770 to test that the eigenfunction is positive.
OPERATIONS = 58 * (3 * 3 + 4 * 11) + 770


def by_scipy(eps: float, delay: float) -> float:
    e, frequencies = eps * eps / 4, [2j * math.pi * n for n in range(DEPTH, 0, -1)]
    inverses = [cmath.exp(s * delay) * (1 + s / RECOVERY) for s in frequencies]

    def mismatch(rho: float) -> float:
        tail = 0j
        for inverse in inverses:
            tail = e / (rho * inverse - 1 - tail)
        return rho - 1 - 2 * tail.real

    high = 1.001 + eps
    while mismatch(0.85 * high) > 0:
        high *= 0.85
    return MEAN_R0 * float(brentq(mismatch, 0.85 * high, high, xtol=1e-10))


@numba.njit(parallel=True, fastmath=True)
def by_numba(amplitudes: np.ndarray, delays: np.ndarray) -> np.ndarray:
    result = np.empty((len(amplitudes), len(delays)))
    for i in numba.prange(len(amplitudes)):
        inverses, e = np.empty(DEPTH, np.complex128), amplitudes[i] ** 2 / 4
        for j in range(len(delays)):
            turn, phase = cmath.exp(2j * math.pi * delays[j]), 1 + 0j
            for n in range(DEPTH):
                phase *= turn
                inverses[n] = phase * complex(1, 2 * math.pi * (n + 1) / RECOVERY)
            rho, depth = 1 + amplitudes[i], 3
            for _ in range(50):
                tail, slope = 0j, 0j
                for n in range(depth - 1, -1, -1):
                    divisor = rho * inverses[n] - 1 - tail
                    ratio = divisor.conjugate() * (1 / (divisor.real**2 + divisor.imag**2))
                    tail = e * ratio
                    slope = tail * ratio * (slope - inverses[n])
                step = (rho - 1 - 2 * tail.real) / (1 - 2 * slope.real)
                rho -= step
                if depth == DEPTH and abs(step) < 1e-5:
                    break
                depth = DEPTH if abs(step) < 1e-2 else depth
            result[i, j] = MEAN_R0 * rho
    return result


def main() -> None:
    model, points = sj.load_model("seis_fixed_latency"), 320**2

    def sweep(quantity: str = "R0", gradient: bool | list[str] = False) -> np.ndarray:
        return sj.sweep(model, [quantity], GRID, gradient, progress=False)[quantity].values

    report("First sweep, with compilation", seconds(sweep), "s")
    found, ours = sweep(), best_time(sweep, 60) / points
    report("sj.sweep", 1e6 * ours, "µs/point")
    report("Share of the arithmetic peak", 100 * OPERATIONS / ours / arithmetic_peak(), "%")

    sample = [
        (eps, delay) for eps in GRID["eps"][::11].tolist() for delay in GRID["L"][::11].tolist()
    ]
    values = np.array([by_scipy(*point) for point in sample])
    theirs = best_time(lambda: [by_scipy(*point) for point in sample] and None) / len(sample)
    difference = np.abs(values / found[::11, ::11].ravel() - 1).max()
    report("SciPy loop", 1e6 * theirs, "µs/point")
    report("Largest relative difference from SciPy", difference, at_most=1e-8)
    report("Faster than SciPy", theirs / ours, "×")

    numba.set_num_threads(min(2, numba.config.NUMBA_NUM_THREADS))
    difference = np.abs(by_numba(*GRID.values()) / found - 1).max()
    theirs = best_time(lambda: by_numba(*GRID.values()), 60) / points
    report("Numba loop, two threads", 1e6 * theirs, "µs/point")
    report("Largest relative difference from Numba", difference, at_most=1e-8)
    report("Faster than Numba", theirs / ours, "×", at_least=3)

    names = list(model.parameters)
    report("First sweep with the gradient", seconds(lambda: sweep(gradient=names)), "s")
    cost = best_time(lambda: sweep(gradient=names), 60) / points / ours
    report("Value with the gradient in all parameters, over the value", cost, "×", at_most=4)
    report("Growth rate", 1e6 * best_time(lambda: sweep("growth_rate")) / points, "µs/point")
    report("Peak memory", peak_memory(), "GB")
