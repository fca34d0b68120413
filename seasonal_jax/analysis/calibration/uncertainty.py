"""95% intervals from the Hessian, and the allowance that a short series needs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from .curvature import Peak, principal_axes
from .interval import Interval
from .problem import Problem
from .series import Block


class Uncertainty(NamedTuple):
    """The normal approximation at a peak, in z."""

    axes: np.ndarray  # The covariance is axes @ axes.T.
    quantile: float  # The half-width of a 95% interval, in standard deviations.
    drop: float  # The fall in log-likelihood at the ends of a 95% profile interval.
    log_spread_sds: np.ndarray  # For each block; NaN if it has no spread, or that is at a limit.
    saddle: bool

    def half_width(self, gradient: np.ndarray) -> np.ndarray:
        """Of the 95% interval of a quantity with this gradient in z (the delta method)."""
        return self.quantile * np.linalg.norm(gradient @ self.axes, axis=-1)


def uncertainty_at(problem: Problem, peak: Peak) -> Uncertainty:
    """Invert the observed information."""
    p = len(peak.z)
    n = informative_counts(problem.blocks, peak.predicted, p)
    if problem.unknowns == p:
        quantile, inflation = stats.norm.ppf(0.975), 1.0
        drop = quantile**2 / 2
    else:
        # A spread estimated from the same few points is too small and is itself uncertain. These
        # corrections are exact for a linear model with normal noise, and vanish as n grows.
        quantile, inflation = stats.t.ppf(0.975, n - p), np.sqrt(n / (n - p))
        drop = n / 2 * np.log1p(quantile**2 / (n - p))

    information, own_curvatures = peak.information[:p, :p].copy(), np.diag(peak.information)[p:]
    free = []
    for k, block in enumerate(problem.blocks):
        limits = block.noise.spread_range(problem.cases.values[block.rows])
        if own_curvatures[k] > 0 and not np.isclose(peak.spreads[k], limits, atol=0).any():
            free.append(k)
    # No count has two spreads, so each can be eliminated by itself.
    cross, spread_information = peak.information[p:, :p][free], own_curvatures[free]
    information -= cross.T @ (cross / spread_information[:, None])

    # Against a bound the likelihood falls along its slope g as well: over the distance 2g/q² alone
    # it falls as far as a parabola of curvature (2g/q)² does.
    held = np.flatnonzero(peak.on_bound)
    information[held, held] += (2 * peak.gradient[held] / quantile) ** 2
    if principal_axes(information)[1].min() < -1e-6:
        # A peak on a bound need not curve down across it; the others are then taken with it fixed.
        own = np.maximum(information[held, held], (2 * peak.gradient[held] / quantile) ** 2)
        information[held, :] = information[:, held] = 0.0
        information[held, held] = own
    axes, curvatures = principal_axes(information)

    sds = np.full(len(problem.blocks), np.nan)
    carried = np.sum((cross @ axes / spread_information[:, None]) ** 2, axis=1)
    sds[free] = np.sqrt(1 / spread_information + carried)
    saddle = bool(curvatures.min() < -1e-4)
    return Uncertainty(inflation * axes, float(quantile), float(drop), sds, saddle)


def informative_counts(blocks: Sequence[Block], predicted: np.ndarray, parameters: int) -> float:
    """How many counts bear on the spread. The zeros long after an outbreak say nothing of it."""
    shares = np.ones(len(predicted))
    for block in blocks:
        if block.noise.whole_numbers:
            shares[block.rows] = np.clip(predicted[block.rows], 0, 1)
    return min(len(predicted), max(float(shares.sum()), parameters + 4))


def parameter_intervals(problem: Problem, peak: Peak, known: Uncertainty) -> dict[str, Interval]:
    """Symmetric in z, hence in the logarithm of a positive parameter, and cut at the bounds."""
    half = known.half_width(np.eye(len(peak.z)))
    ends = [problem.box.values(np.clip(peak.z + sign * half, 0, 1)) for sign in (0, -1, 1)]
    rows = zip(problem.box.names, np.transpose(ends).tolist(), strict=True)
    return {name: Interval(*row) for name, row in rows}


def spread_intervals(problem: Problem, peak: Peak, known: Uncertainty) -> dict[str, Interval]:
    """The likelihoods' own parameters by name; the Poisson has none."""
    factors = np.exp(np.minimum(known.quantile * known.log_spread_sds, 50))
    return {
        block.spread: Interval(float(spread), float(spread / factor), float(spread * factor))
        for block, spread, factor in zip(problem.blocks, peak.spreads, factors, strict=True)
        if block.spread
    }
