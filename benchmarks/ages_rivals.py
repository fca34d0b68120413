"""Sweeps of influenza by age over the amplitude, as a careful user of SciPy or Numba writes them.

R0 comes from one vector and the power method, with the secant method in log R0. If `warm`, a point
starts from the vector and the answers of the points before it. The final size is read after two
years, which the rivals are told is enough. Nothing is checked.

Numba takes even steps of the Runge–Kutta method of order 8 whose coefficients SciPy holds.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numba
import numpy as np
from scipy.integrate import DOP853, odeint

from .ages import START, STARTS, VALUES

BETA, ONSET, RECOVERY = VALUES["beta"], 1 / VALUES["latent"], 1 / VALUES["infectious"]
OMEGA, PEAK, SEED = 2 * math.pi / 365, 15.0, 1e-6
# The weights of the earlier slopes in each stage, and then in the step.
ROWS, NODES = np.vstack([DOP853.A, DOP853.B]), np.array(DOP853.C)


class Country(NamedTuple):
    """The population, and the contacts over the size of the group met, in term and in holidays."""

    N: np.ndarray
    mixing: np.ndarray

    @classmethod
    def of(cls, N: np.ndarray, usual: np.ndarray, school: np.ndarray) -> "Country":
        return cls(N, np.stack([usual + school, usual + VALUES["holiday"] * school]) / N)


def _pieces(first: float, last: float) -> np.ndarray:
    """Rows of a beginning, an end, and 1 in holidays."""
    jumps = (np.arange(-1, 4)[:, None] * 365 + STARTS).ravel()
    ends = pairwise([first, *jumps[(jumps > first) & (jumps < last)], last])
    return np.array([(a, b, 1 - np.searchsorted(jumps, a, "right") % 2) for a, b in ends], float)


YEAR, EPIDEMIC = _pieces(STARTS[1], STARTS[1] + 365), _pieces(START, START + 730)
# From (E, I) or (E, I, S), β, the amplitude, the country, the pieces and a setting, to the end.
Integrator = Callable[[np.ndarray, float, float, Country, np.ndarray, float], np.ndarray]


def by_odeint(
    y: np.ndarray, beta: float, eps: float, country: Country, pieces: np.ndarray, tolerance: float
) -> np.ndarray:
    n = len(country.N)

    def field(y: np.ndarray, t: float, mixing: np.ndarray) -> np.ndarray:
        S, I = y[2 * n :] if len(y) > 2 * n else country.N, y[n : 2 * n]
        new = beta * (1 + eps * math.cos(OMEGA * (t - PEAK))) * S * (mixing @ I)
        onsets = ONSET * y[:n]
        return np.concatenate([new - onsets, onsets - RECOVERY * I, -new][: len(y) // n])

    for a, b, holiday in pieces:
        mixing = (country.mixing[int(holiday)],)
        y = odeint(field, y, (a, b), mixing, rtol=tolerance, atol=1e-100, h0=1e-3, mxstep=10**5)[-1]
    return y


@numba.njit(fastmath=True)
def by_numba(
    first: np.ndarray, beta: float, eps: float, country: Country, pieces: np.ndarray, step: float
) -> np.ndarray:
    n, N, y = len(country.N), country.N, first.copy()
    trial, slopes = first.copy(), np.empty((len(NODES), len(y)))
    E, I, S = trial[:n], trial[n : 2 * n], N.copy()
    if len(y) > 2 * n:
        S = trial[2 * n :]
    for begin, end, holiday in pieces:
        steps, mixing = math.ceil((end - begin) / step), country.mixing[int(holiday)]
        h = (end - begin) / steps
        for k in range(steps):
            for stage in range(len(NODES)):
                rate = beta * (1 + eps * math.cos(OMEGA * (begin + (k + NODES[stage]) * h - PEAK)))
                for i in range(n):
                    force = 0.0
                    for j in range(n):
                        force += mixing[i, j] * I[j]
                    new, onsets = rate * force * S[i], ONSET * E[i]
                    slopes[stage, i], slopes[stage, n + i] = new - onsets, onsets - RECOVERY * I[i]
                    if len(y) > 2 * n:
                        slopes[stage, 2 * n + i] = -new
                for i in range(len(y)):
                    trial[i] = y[i]
                for earlier in range(stage + 1):
                    weight = h * ROWS[stage + 1, earlier]
                    if weight != 0:
                        for i in range(len(y)):
                            trial[i] += weight * slopes[earlier, i]
            for i in range(len(y)):
                y[i] = trial[i]
    return y


@numba.njit(nogil=True)
def reproduction_numbers(
    integrate: Integrator, country: Country, amplitudes: np.ndarray, setting: float, warm: bool
) -> np.ndarray:
    found, slope = np.empty(len(amplitudes)), -80.0
    vectors = np.zeros((len(amplitudes), 2 * len(country.N)))
    for k, eps in enumerate(amplitudes):
        u, log_x = 0.4, vectors[k]
        if warm and k > 2:
            u = 3 * (found[k - 1] - found[k - 2]) + found[k - 3]
            log_x = 3 * (vectors[k - 1] - vectors[k - 2]) + vectors[k - 3]
        x, before, step = np.exp(log_x), 0.0, 0.0
        for count in range(30):
            following = integrate(x, BETA * math.exp(-u), eps, country, YEAR, setting)
            value, width = math.log(following.sum() / x.sum()), np.ptp(np.log(following / x))
            x = following / following.sum()
            if count > 1 and abs(step) > 1e-6:
                slope = (value - before) / step
            before, step = value, -value / slope
            u += step
            if abs(step) < 3e-8 and width < 1e-6:
                break
        found[k], vectors[k] = u, np.log(x)
    return np.exp(found)


@numba.njit(nogil=True)
def final_sizes(
    integrate: Integrator, country: Country, amplitudes: np.ndarray, setting: float
) -> np.ndarray:
    N, found = country.N, np.empty(len(amplitudes))
    first = np.concatenate((0 * N, SEED * N, N - SEED * N))
    for k, eps in enumerate(amplitudes):
        found[k] = (N - integrate(first, BETA, eps, country, EPIDEMIC, setting)[-len(N) :]).sum()
    return found
