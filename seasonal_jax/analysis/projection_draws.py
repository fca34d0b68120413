"""Seeded draws of a fit's parameters and spreads, from the approximation behind its intervals."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from .calibration.problem import box_of
from .calibration.result import Fit
from .calibration.uncertainty import informative_counts

_ROUNDS = 200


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
    values = (box.values(z).tolist() for z in np.clip(points, 0, 1))
    return Draws([dict(zip(box.names, each, strict=True)) for each in values], spreads)
