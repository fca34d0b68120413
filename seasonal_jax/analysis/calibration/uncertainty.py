"""95% intervals from the Hessian, and the allowance that a short series needs."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from .curvature import Peak, principal_axes
from .interval import Interval
from .problem import Problem


class Uncertainty(NamedTuple):
    """The normal approximation at a peak, in z."""

    axes: np.ndarray  # The covariance is axes @ axes.T.
    quantile: float  # The half-width of a 95% interval, in standard deviations.
    drop: float  # The fall in log-likelihood at the ends of a 95% profile interval.
    log_spread_sd: float | None  # None if there is no spread, or it is at a limit.
    saddle: bool

    def half_width(self, gradient: np.ndarray) -> np.ndarray:
        """Of the 95% interval of a quantity with this gradient in z (the delta method)."""
        return self.quantile * np.linalg.norm(gradient @ self.axes, axis=-1)


def uncertainty_at(problem: Problem, peak: Peak) -> Uncertainty:
    """Invert the observed information."""
    n, p = _informative_counts(problem, peak), len(peak.z)
    if problem.noise.spread is None:
        quantile, inflation = stats.norm.ppf(0.975), 1.0
        drop = quantile**2 / 2
    else:
        # A spread estimated from the same few points is too small and is itself uncertain. These
        # corrections are exact for a linear model with normal noise, and vanish as n grows.
        quantile, inflation = stats.t.ppf(0.975, n - p), np.sqrt(n / (n - p))
        drop = n / 2 * np.log1p(quantile**2 / (n - p))

    information, cross = peak.information[:p, :p].copy(), peak.information[:p, p]
    spread_information = peak.information[p, p]
    limits = problem.noise.spread_range(problem.cases.values)
    free_spread = spread_information > 0 and not np.isclose(peak.spread, limits, atol=0).any()
    if free_spread:
        information -= np.outer(cross, cross) / spread_information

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

    log_spread_sd = None
    if free_spread:
        carried = np.sum((cross @ axes / spread_information) ** 2)
        log_spread_sd = float(np.sqrt(1 / spread_information + carried))
    saddle = bool(curvatures.min() < -1e-4)
    return Uncertainty(inflation * axes, float(quantile), float(drop), log_spread_sd, saddle)


def _informative_counts(problem: Problem, peak: Peak) -> float:
    """How many counts bear on the spread. The zeros long after an outbreak say nothing of it."""
    rows = len(problem.cases)
    if not problem.noise.whole_numbers:
        return rows
    return min(rows, max(float(np.clip(peak.predicted, 0, 1).sum()), len(peak.z) + 4))


def parameter_intervals(problem: Problem, peak: Peak, known: Uncertainty) -> dict[str, Interval]:
    """Symmetric in z, hence in the logarithm of a positive parameter, and cut at the bounds."""
    half = known.half_width(np.eye(len(peak.z)))
    ends = [problem.box.values(np.clip(peak.z + sign * half, 0, 1)) for sign in (0, -1, 1)]
    rows = zip(problem.box.names, np.transpose(ends).tolist(), strict=True)
    return {name: Interval(*row) for name, row in rows}


def spread_interval(problem: Problem, peak: Peak, known: Uncertainty) -> dict[str, Interval]:
    """The likelihood's own parameter by its name; empty for the Poisson."""
    if problem.noise.spread is None:
        return {}
    factor = (
        np.nan
        if known.log_spread_sd is None
        else np.exp(min(known.quantile * known.log_spread_sd, 50))
    )
    ends = float(peak.spread / factor), float(peak.spread * factor)
    return {problem.noise.spread: Interval(peak.spread, *ends)}
