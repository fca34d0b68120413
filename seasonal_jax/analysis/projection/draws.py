"""Seeded draws of a fit's parameters and spreads, from the approximation behind its intervals."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from ..calibration.box import Box
from ..calibration.noise import SMALLEST_MEAN
from ..calibration.predictor import Predictor, derivatives
from ..calibration.problem import Spans, box_of, earliest_start, in_model_time, predictor_of
from ..calibration.result import Fit
from ..calibration.uncertainty import informative_counts

_ROUNDS = 200
_CORRECTIONS = 4
# A correction that moves the fitted counts by less than this many standard errors is not made.
_NEGLIGIBLE = 0.2


class Draws(NamedTuple):
    """A row for each draw."""

    parameters: list[dict[str, float]]
    spreads: np.ndarray  # A column for each of the fit's blocks.


def draw(fit: Fit, count: int, random: np.random.Generator) -> Draws:
    """Normal draws, or Student's if a spread was estimated, on the scale of the intervals."""
    box = box_of(fit.model)
    centre, order = box.position(fit.model.parameter), list(fit.estimates)
    places = [order.index(name) for name in box.names]
    slopes = box.slopes(centre)
    variances, directions = np.linalg.eigh(
        fit.covariance[np.ix_(places, places)] / np.outer(slopes, slopes)
    )
    axes = directions * np.sqrt(np.maximum(variances, 0.0))
    freedom = informative_counts(fit.blocks, fit.curve.predicted, len(centre)) - len(centre)

    points = np.empty((count, len(centre)))
    outside = np.ones(count, bool)
    # Drawing again cuts the distribution at the bounds, where clipping would pile draws on them.
    for _ in range(_ROUNDS):
        steps = random.standard_normal((outside.sum(), len(centre))) @ axes.T
        if fit.spread:
            steps /= np.sqrt(random.chisquare(freedom, (len(steps), 1)) / freedom)
        points[outside] = centre + steps
        outside[:] = (np.abs(points - 0.5) > 0.5).any(axis=1)
        if not outside.any():
            break

    spreads = np.ones((count, len(fit.blocks)))
    for column, block in zip(spreads.T, fit.blocks, strict=True):
        if block.spread:
            value, _, upper = fit.spread[block.spread]
            sd = np.nan_to_num(np.log(upper / value)) / stats.t.ppf(0.975, freedom)
            column[:] = value * np.exp(sd * random.standard_normal(count))
    points = _along_the_ridge(fit, box, centre, np.clip(points, 0, 1))
    values = (box.values(z).tolist() for z in points)
    return Draws([dict(zip(box.names, each, strict=True)) for each in values], spreads)


def _along_the_ridge(fit: Fit, box: Box, centre: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Move each point until its fitted counts are those that the linearised model gives it.

    Parameters that trade off do so along a curve. A straight step leaves the curve, always on the
    same side, for values that the counts rule out. Gauss-Newton steps bring it back.
    """
    predictor = _of_the_past(fit, box)
    if (found := derivatives(predictor, box, centre, 1)) is None:
        return points
    mu, sd, in_logs = found[0], np.empty(len(found[0])), found[0] > SMALLEST_MEAN
    for block in fit.blocks:
        spread = fit.spread[block.spread].value if block.spread else 1.0
        sd[block.rows] = block.noise.distribution(mu[block.rows], spread).std()
        in_logs[block.rows] &= block.noise.spread != "sd"
    slopes = found[1] / sd[:, None]
    # A direction that the counts do not settle is held by the bounds, whose variance in z is 1/12.
    inverse = np.linalg.solve(slopes.T @ slopes + 12 * np.eye(len(centre)), slopes.T)

    def misfit(z: np.ndarray, target: np.ndarray) -> np.ndarray:
        at = derivatives(predictor, box, z, 0)
        if at is None:
            return np.full(len(mu), np.nan)
        ratio = np.maximum(at[0], SMALLEST_MEAN) / np.maximum(mu, SMALLEST_MEAN)
        return np.where(in_logs, mu * np.log(ratio), at[0] - mu) / sd - target

    def corrected(z: np.ndarray) -> np.ndarray:
        target = slopes @ (z - centre)
        error = misfit(z, target)
        for _ in range(_CORRECTIONS):
            if not np.linalg.norm(slopes @ (step := inverse @ error)) > _NEGLIGIBLE:
                break
            moved = np.clip(z - step, 0, 1)
            if not np.linalg.norm(left := misfit(moved, target)) < np.linalg.norm(error):
                break
            z, error = moved, left
        return z

    return np.array([corrected(z) for z in points])


def _of_the_past(fit: Fit, box: Box) -> Predictor:
    """At the fit's own times. A fit keeps no empty rows, so a flow is summed across any gap."""
    model, start = fit.model, earliest_start(fit.model, box)
    assert model.fit_table is not None
    observed = [(own, list[Spans]()) for own in model.fit_table.observed.values()]
    for part, (cases, _) in zip(fit.all_parts, fit.series.values(), strict=True):
        own, spans = observed[part.observed]
        t = in_model_time(model, cases.times, cases.source)
        first = 2 * t[0] - t[1] if t[1:].size else start
        spans.append(Spans.up_to(t, first, own.observe, part.group))
    return predictor_of(model, observed, start)
