"""R0 and r of a renewal model by a method that shares nothing with the package.

The period is cut into equal cells, on whose edges all jumps and fixed delays lie. The equation
is projected on Legendre polynomials in each cell and marched through the period, with a scale
for each cell. The answer is the R, or the r, at which one march multiplies the solution by 1.
Densities come from SciPy.
"""

from collections.abc import Callable

import numba
import numpy as np
from numpy.polynomial import legendre
from scipy.special import logsumexp

Stage = int | Callable[[np.ndarray], np.ndarray]
"""A delay in cells, or the logarithm of a weight by age in cells."""


def _gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def _basis(x: np.ndarray, order: int) -> np.ndarray:
    return legendre.legvander(2 * x - 1, order - 1) * np.sqrt(2 * np.arange(order) + 1)


def _overlaps(shift: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """How a cell's polynomials, delayed by `shift`, project on that cell and on the next."""
    nodes, weights = _gauss(order + 1)
    shift = shift[:, None]
    t, u = shift + (1 - shift) * nodes, shift * nodes
    pairing = "xq,xqa,xqb->xab"
    same = np.einsum(pairing, (1 - shift) * weights, _basis(t, order), _basis(t - shift, order))
    after = np.einsum(pairing, shift * weights, _basis(u, order), _basis(u + 1 - shift, order))
    return same, after


class _Weight:
    """One stage's weight, sampled over as many periods as its tail needs."""

    def __init__(self, stage: Stage, cells: int, order: int, s: float) -> None:
        self.stage, self.cells, self.order = stage, cells, order
        if isinstance(stage, int):
            return
        nodes, weights = _gauss(order + 14)
        edges = np.concatenate([2.0 ** np.arange(-150, -3), np.arange(1, 9) / 8])
        graded = (edges[:-1, None] + np.diff(edges)[:, None] * nodes).ravel()
        self.first = graded, stage(graded) + np.log(np.diff(edges)[:, None] * weights).ravel()
        self.overlaps = _overlaps(nodes, order), _overlaps(graded, order)
        turns = 2
        while True:
            self.ages = np.arange(turns * cells)[:, None] + nodes
            self.logs = stage(self.ages) + np.log(weights)
            tilted = self.logs - s * self.ages
            floor = max(tilted[cells // 2 : cells].max(), tilted.max() - 3000)
            if tilted[-cells:].max() + np.log(turns) < floor - 29 or turns * cells > 2e5:
                break
            turns *= 2
        self.logs[0] = -np.inf
        self.neglected = np.exp(logsumexp(tilted[-cells:]) - logsumexp(tilted)) * turns

    def blocks(self, s: float) -> tuple[np.ndarray, np.ndarray]:
        """Block m takes the cell m back to this one; it is a matrix times exp(a scale)."""
        matrices = np.zeros((self.cells + 1, self.order, self.order))
        if isinstance(self.stage, int):
            scales = np.full(self.cells + 1, -np.inf)
            matrices[self.stage % self.cells] = np.eye(self.order)
            scales[self.stage % self.cells] = -s * self.stage
            return matrices, scales
        logs = logsumexp((self.logs - s * self.ages).reshape(-1, self.cells, self.order + 14), 0)
        first = self.first[1] - s * self.first[0]
        peaks = np.maximum(logs.max(axis=1), -1e300)
        peaks[0] = max(peaks[0], first.max())
        parts = [np.tensordot(np.exp(logs - peaks[:, None]), x, 1) for x in self.overlaps[0]]
        for part, overlap in zip(parts, self.overlaps[1], strict=True):
            part[0] += np.tensordot(np.exp(first - peaks[0]), overlap, 1)
        scales = np.maximum(np.append(peaks, -np.inf), np.append(-np.inf, peaks))
        matrices[:-1] += parts[0] * np.exp(peaks - scales[:-1])[:, None, None]
        matrices[1:] += parts[1] * np.exp(peaks - scales[1:])[:, None, None]
        return matrices, scales


@numba.njit(cache=True, fastmath={"reassoc", "contract"})
def _march(
    season: np.ndarray, matrices: np.ndarray, scales: np.ndarray, y: np.ndarray, level: np.ndarray
) -> float:
    """One period, in place. y[k] · exp(level[k]) is what stage k convolves."""
    stages, cells, order = y.shape
    history, heights = np.zeros((stages, order)), np.zeros(stages)
    later, peak = scales.copy(), level.max()
    for m in range(cells - 1, -1, -1):
        later[:, m] = np.maximum(later[:, m], later[:, m + 1])
    for i in range(cells):
        for k in range(stages):
            top, reach = -1e300, 0
            while reach < cells and later[k, reach + 1] + peak > top - 42:
                reach += 1
                top = max(top, scales[k, reach] + level[k, i - reach])
            history[k], heights[k] = 0.0, top
            for m in range(1, reach + 1):
                size = scales[k, m] + level[k, i - m] - top
                if size > -42:
                    weight, source = np.exp(size), y[k, i - m]
                    for a in range(order):
                        total = 0.0
                        for b in range(order):
                            total += matrices[k, m, a, b] * source[b]
                        history[k, a] += weight * total
        top = heights.max()
        known, loop = np.zeros(order), np.eye(order)
        for k in range(stages):
            own = matrices[k, 0] * np.exp(scales[k, 0])
            known, loop = own @ known + history[k] * np.exp(heights[k] - top), own @ loop
        value = np.linalg.solve(np.eye(order) - season[i] @ loop, season[i] @ known)
        for k in range(stages):
            size = np.abs(value).max() + 1e-300
            y[k, i], level[k, i] = value / size, top + np.log(size)
            peak = max(peak, level[k, i])
            own = matrices[k, 0] * np.exp(scales[k, 0])
            value = own @ value + history[k] * np.exp(heights[k] - top)
    top = level.max()
    growth = top + np.log(np.abs(y[:, :, 0] * np.exp(level - top)).sum())
    level -= growth
    return growth


def solve(
    forcing: Callable[[np.ndarray], np.ndarray],
    factor: float,
    stages: list[Stage],
    cells: int,
    growth: bool,
    guess: float,
    tolerance: float,
) -> tuple[float, float]:
    """log R0, or r per cell, and its uncertainty, from ever higher orders until two agree.

    A march's growth falls steadily with either, so `guess` affects only the time taken.
    """
    y, level = np.ones((len(stages), cells, 1)), np.zeros((len(stages), cells))

    def march(u: float) -> tuple[float, float]:
        blocks = map(np.array, zip(*(table.blocks(u * growth) for table in tables), strict=True))
        arguments = np.ascontiguousarray(season * np.exp(-u * (not growth))), *blocks, y, level
        recent = [np.inf] * 3
        for _ in range(max(12, 100_000 // cells)):
            recent = [*recent[-2:], _march(*arguments)]
            if np.ptp(recent) < 1e-14 * cells + 1e-5 * abs(recent[-1]):
                break
        return recent[-1], np.ptp(recent)

    u, last, slope, step = guess, np.inf, None, 1e-6 / cells if growth else 1e-7
    for order in (6, 9, 13, 19):
        nodes, weights = _gauss(order + 4)
        basis, samples = _basis(nodes, order), forcing(np.arange(cells)[:, None] + nodes) * weights
        season = np.einsum("iq,qa,qb->iab", samples, basis, basis, optimize=True) * factor
        tables = [_Weight(stage, cells, order, u * growth) for stage in stages]
        y = np.pad(y, ((0, 0), (0, 0), (0, order - y.shape[2])))
        for _ in range(12):
            value, noise = march(u)
            slope = slope or (march(u + step)[0] - value) / step
            u -= value / slope
            # The slope is a difference quotient, trusted to a tenth.
            doubt = (abs(value) / 10 + 10 * noise) / abs(slope)
            if doubt < tolerance / 10 or abs(value) < 2 * noise:
                break
        doubt += abs(u - last) + sum(getattr(table, "neglected", 0.0) for table in tables)
        if doubt < tolerance:
            break
        last = u
    return u, doubt
