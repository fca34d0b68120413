"""Epidemics solved with NumPy and SciPy alone."""

from itertools import pairwise

import numpy as np
from scipy import optimize, signal
from scipy.integrate import solve_ivp


def integrate(field, initial, times, jumps=()):
    """The solution of y′ = field(t, y, middle) at `times`, the first of which is the start.

    `middle` is the middle of the current piece between `jumps`. The error control is relative.
    """
    edges = sorted({*times, *(t for t in jumps if times[0] < t < times[-1])})
    found = {edges[0]: np.array(initial, float)}
    for a, b in pairwise(edges):
        options = {"rtol": 1e-12, "atol": 1e-100, "first_step": 1e-6 * (b - a)}
        solved = solve_ivp(field, (a, b), found[a], "DOP853", args=((a + b) / 2,), **options)
        found[b] = solved.y[:, -1]
    return np.array([found[t] for t in times])


def slope(function, values, name, step=1e-3):
    """The derivative of `function(**values)` in one of them, by fourth-order differences."""
    h = step * (abs(values[name]) or 1)
    at = [function(**values | {name: values[name] + k * h}) for k in (-2, -1, 1, 2)]
    return (at[0] - 8 * at[1] + 8 * at[2] - at[3]) / (12 * h)


def attack_rate(number, seed):
    """The root of 1 − z = (1 − seed) exp(−number · z), in the cumulative hazard y."""

    def excess(y):
        return number * (seed - (1 - seed) * np.expm1(-y)) - y

    return optimize.brentq(excess, 0, number + 1, xtol=1e-300, rtol=1e-15, maxiter=999) / number


def renewal(contact, latent, infectious, seeds, end, immune=True, cells=32):
    """The share infected by each whole time up to `end`, on a uniform grid with extrapolation.

    Stages are SciPy distributions or fixed lengths. With `latent=None`, `infectious` is a
    generation time. Every jump must fall on the grid, which has `cells` cells to a unit of time.
    """
    coarse, fine = (
        _on_a_grid(contact, latent, infectious, seeds, end, immune, n) for n in (cells, 2 * cells)
    )
    return (4 * fine - coarse) / 3


def _on_a_grid(contact, latent, infectious, seeds, end, immune, cells):
    h, count = 1 / cells, end * cells
    ill = 1 - _mean_cdf([*(latent or []), *infectious], h, count + 1)
    if latent is None:
        edges = np.append(1.0, (ill[1:] + ill[:-1]) / 2)
        kernel = -np.diff(edges) / h
    else:
        kernel = (_mean_cdf(latent, h, count + 1) - 1 + ill)[:-1]
    ill = np.ones(count) if immune else ill[:-1]
    spread, stay = ((x + np.append(0.0, x[:-1])) / 2 for x in (kernel, ill))
    new = np.zeros(count)
    for k in range(count):
        force = seeds * kernel[k] + new[:k] @ spread[k:0:-1]
        free = 1 - seeds * ill[k] - new[:k] @ stay[k:0:-1]
        rate, b = h * contact((k + 0.5) * h), 0.0
        for _ in range(8):
            b = rate * (force + spread[0] * b) * (free - stay[0] * b)
        new[k] = b
    return seeds + np.append(0.0, np.cumsum(new))[::cells]


def _mean_cdf(stages, h, count):
    """The distribution function of a sum of stages, averaged over each cell."""
    nodes, weights = np.polynomial.legendre.leggauss(12)
    ages = h * (np.arange(count)[:, None] + (nodes + 1) / 2)
    total = np.ones(count)
    for stage in stages:
        cdf = (stage.cdf(ages) if hasattr(stage, "cdf") else ages > stage) @ weights / 2
        total = signal.fftconvolve(total, np.diff(cdf, prepend=0.0))[:count]
    return total
