"""What a reader must be told before trusting a fit's intervals."""

import warnings
from collections.abc import Iterable, Iterator

import numpy as np
from scipy import stats

from ...errors import SeasonalWarning
from ...tables.cases.cells import listing
from .curvature import Peak
from .noise import Noise
from .problem import Problem
from .series import Block, rows_of
from .uncertainty import Uncertainty

# Starts whose log-likelihoods differ by less than this found the same optimum.
SAME_OPTIMUM = 0.1


def warn(notes: Iterable[str]) -> None:
    """Give each note as a warning from the line that called the public function."""
    for note in notes:
        warnings.warn(note, SeasonalWarning, stacklevel=3)


def quantile_residuals(noise: Noise, y: np.ndarray, mu: np.ndarray, spread: float) -> np.ndarray:
    """Residuals that are near standard normal if the model and the likelihood are right."""
    distribution = noise.distribution(mu, spread)
    half = distribution.pmf(y) / 2 if noise.whole_numbers else 0.0
    before = y - 1 if noise.whole_numbers else y
    below, above = distribution.cdf(before) + half, distribution.sf(y) + half
    tail = np.maximum(np.minimum(below, above), 1e-300)
    return np.where(below < above, -1, 1) * stats.norm.isf(tail)


def about_the_peak(problem: Problem, peak: Peak, known: Uncertainty) -> Iterator[str]:
    """Bounds that hold an estimate, parameters that the data cannot separate, and a poor peak."""
    names, values = problem.box.names, problem.box.values(peak.z)
    for index in np.flatnonzero(peak.on_bound):
        side = "upper" if peak.z[index] else "lower"
        yield (
            f"{names[index]} sits on its {side} bound, {values[index]:g}, so its interval is "
            "one-sided. Widen the bound in [fit] unless it is a real limit."
        )
    yield from _unidentified(names, known)
    if not peak.converged or known.saddle:
        yield (
            "The optimiser did not settle on a smooth peak, so neither the estimates nor the "
            "intervals can be relied on. Narrow the bounds, or use more --starts and --profile."
        )
    for block, spread, sd in zip(problem.blocks, peak.spreads, known.log_spread_sds, strict=True):
        if block.noise.spread == "size" and np.isnan(sd) and spread > 1:
            yield (
                f"The counts{_of(block)} vary no more than Poisson counts do; "
                'likelihood = "poisson" would serve.'
            )


def _of(block: Block) -> str:
    return f" of {block.name}" if block.name else ""


def _unidentified(names: tuple[str, ...], known: Uncertainty) -> Iterator[str]:
    covariance = known.axes @ known.axes.T
    sd = np.sqrt(np.diag(covariance))
    vague = known.quantile * sd >= 1
    # A long, thin axis of the confidence region ties together the parameters that lie along it.
    lengths, directions = np.linalg.eigh(covariance / np.outer(sd, sd))
    thin = directions[:, lengths < 1e-4]
    tied = np.linalg.norm(thin, axis=1) > 0.1
    tied &= (known.quantile * sd > 0.1) | ~(known.quantile * sd[tied] > 0.1).any()
    if tied.sum() > 1 and (known.quantile * sd[tied] > 0.1).any():
        yield (
            f"{_names(names, tied)} cannot be told apart: the data identify only a combination of "
            "them. Fix one from other evidence, and take it out of [fit]."
        )
        vague &= ~tied
    if vague.any():
        yield (
            f"The data do not identify {_names(names, vague)}: the interval is the whole range of "
            "the bounds. Fix such a parameter from other evidence, or fit more data."
        )


def _names(names: tuple[str, ...], chosen: np.ndarray) -> str:
    *others, last = (name for name, flag in zip(names, chosen, strict=True) if flag)
    return f"{', '.join(others)} and {last}" if others else last


def about_the_starts(
    problem: Problem, peak: Peak, known: Uncertainty, ends: np.ndarray, heights: np.ndarray
) -> Iterator[str]:
    """Other optima. `heights` are the log-likelihoods at the `ends` of the starts."""
    falls = heights.max() - heights
    outside = np.abs(ends - peak.z) > 1.5 * known.half_width(np.eye(len(peak.z))) + 1e-3
    rivals = np.flatnonzero((falls < known.drop) & outside.any(axis=1))
    agreeing = count_agreeing(ends, heights)
    if rivals.size:
        rival = rivals[np.argmin(falls[rivals])]
        values = problem.box.named(ends[rival]).items()
        yield (
            f"The starts disagree: {listing([f'{name} = {x:.4g}' for name, x in values])} fits "
            f"about as well (log-likelihood {falls[rival]:.2f} lower) but lies outside the "
            "intervals, which describe one optimum only. Narrow the bounds to choose between them."
        )
    elif agreeing < 0.8 * len(ends):
        advice = "" if agreeing > 3 else " A better one may exist: use more --starts."
        yield (
            f"The starts disagree: {agreeing} of {len(ends)} reached this optimum, and the others "
            f"stopped at lower ones.{advice}"
        )


def count_agreeing(ends: np.ndarray, heights: np.ndarray) -> int:
    """How many starts ended at the best optimum."""
    # With noiseless data, points that agree to many digits still differ in likelihood.
    together = np.abs(ends - ends[np.argmax(heights)]).max(axis=1) < 1e-3
    return int(np.sum(together | (heights > heights.max() - SAME_OPTIMUM)))


def about_the_residuals(problem: Problem, peak: Peak, residuals: np.ndarray) -> Iterator[str]:
    """Scatter that the likelihood does not allow for, and that makes the intervals too narrow."""
    for block in problem.blocks:
        own = residuals[block.rows]
        freedom = len(own) - len(peak.z) * len(own) / len(residuals)
        deviance = float(np.sum(np.minimum(own**2, 1e3)))
        if block.spread is None and freedom > 0 and stats.chi2.sf(deviance, freedom) < 1e-3:
            yield (
                f"The counts{_of(block)} vary more than Poisson counts do, so the intervals are "
                'too narrow. Use likelihood = "negative_binomial".'
            )
    correlated = []
    for part, rows in zip(problem.parts, rows_of(problem.parts), strict=True):
        y, own = problem.cases.values[rows], residuals[rows]
        rounding = 0.5 * problem.blocks[part.observed].noise.whole_numbers
        noiseless = np.abs(y - peak.predicted[rows]).max() <= max(1e-4 * np.abs(y).max(), rounding)
        correlation = own[1:] @ own[:-1] / max(own @ own, 1e-300)
        if len(y) >= 8 and not noiseless and correlation > max(0.3, 2.4 / np.sqrt(len(y))):
            correlated.append(f"{correlation:.2f}" + f" in {part.name}" * bool(problem.parts[1:]))
    if correlated:
        yield (
            f"Successive residuals are correlated ({listing(correlated)}). The "
            "likelihood takes them as independent, so the intervals are too narrow. Running totals "
            "do this, and so does a model that misses part of the pattern."
        )
