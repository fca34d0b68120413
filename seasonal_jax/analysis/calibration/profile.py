"""Profile-likelihood intervals, for parameters and for R0, r and the final size alike.

The ends of a profile interval are the least and greatest values that a quantity takes where the
log-likelihood is within a set drop of its peak. Each is one constrained optimisation.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.optimize import minimize

from .curvature import Peak, examine
from .derived import Differentiated, differentiated
from .interval import Interval
from .problem import Problem
from .uncertainty import Uncertainty


def profile_intervals(
    problem: Problem, peak: Peak, known: Uncertainty, derived: list[str], tick: Callable[[], None]
) -> tuple[dict[str, Interval], dict[str, Interval], list[str]]:
    """Intervals for the parameters and for the `derived` quantities, and notes on both."""
    region = _Region(problem, peak, known)
    parameters, quantities = {}, {}
    for index, name in enumerate(problem.box.names):
        unit = np.eye(len(peak.z))[index]
        ends = region.extremes(lambda z, unit=unit: (unit @ z, unit))  # type: ignore[misc]
        values = [problem.box.values(np.full(len(peak.z), end))[index] for end in ends]
        parameters[name] = Interval(*map(float, values))
        tick()
    for name in derived:
        quantities[name] = region.extremes(differentiated(problem, name))
        tick()

    notes = []
    lost = [
        name for name, ends in (*parameters.items(), *quantities.items()) if np.isnan(ends).any()
    ]
    if lost:
        notes.append(f"An end of the profile interval was not found for {', '.join(lost)}.")
    if region.highest > peak.log_likelihood + 0.05:
        notes.append(
            f"Profiling met a higher log-likelihood, {region.highest:.3f}, so this fit is not the "
            "best one. Fit again with more --starts."
        )
    return parameters, quantities, notes


class _Region:
    """The confidence region, in coordinates w in which the Hessian makes it a ball."""

    def __init__(self, problem: Problem, peak: Peak, known: Uncertainty) -> None:
        self.problem, self.peak, self.drop = problem, peak, known.drop
        self.highest = peak.log_likelihood
        axes = known.quantile * known.axes
        self.axes = axes / np.maximum(1.0, 2 * np.abs(axes).max(axis=0))
        self.margin = lru_cache(maxsize=4)(self._margin)

    def z(self, w: np.ndarray) -> np.ndarray:
        return np.clip(self.peak.z + self.axes @ w, 0, 1)

    def _margin(self, w: tuple[float, ...]) -> tuple[float, np.ndarray]:
        """How far inside the region w is, in units of the drop, and the gradient of that."""
        point = examine(self.problem, self.z(np.array(w)), order=1)
        if point is None:
            return -10.0 - float(np.dot(w, w)), -2 * np.array(w)
        self.highest = max(self.highest, point.log_likelihood)
        fall = (self.peak.log_likelihood - point.log_likelihood) / self.drop
        return 1 - fall, point.gradient[: len(w)] @ self.axes / self.drop

    def extremes(self, quantity: Differentiated) -> Interval:
        value, gradient = quantity(self.peak.z)
        slope = gradient @ self.axes
        if not slope.any():
            return Interval(value, value, value)
        return Interval(value, *(self._extreme(quantity, value, sign, slope) for sign in (-1, 1)))

    def _extreme(
        self, quantity: Differentiated, centre: float, sign: int, slope: np.ndarray
    ) -> float:
        size = float(np.linalg.norm(slope))

        def objective(w: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = quantity(self.z(w))
            return -sign * (value - centre) / size, -sign * gradient @ self.axes / size

        widths = np.tile(np.linalg.norm(self.axes, axis=1), 2)
        sides = np.vstack([self.axes, -self.axes]) / widths[:, None]
        room = np.append(self.peak.z, 1 - self.peak.z) / widths
        constraints = [
            {
                "type": "ineq",
                "fun": lambda w: self.margin(tuple(w))[0],
                "jac": lambda w: self.margin(tuple(w))[1],
            },
            {"type": "ineq", "fun": lambda w: room + sides @ w, "jac": lambda _: sides},
        ]
        for reach in (1.0, 0.3, 0.03):  # From the Hessian's own answer, then from nearer the peak.
            start = np.linalg.solve(self.axes, self.z(reach * sign * slope / size) - self.peak.z)
            found = minimize(
                objective,
                start,
                jac=True,
                method="SLSQP",
                constraints=constraints,
                options={"ftol": 1e-6, "maxiter": 100},
            )
            if found.success and found.fun <= 1e-6 and self.margin(tuple(found.x))[0] > -1e-3:
                return float(centre - sign * min(found.fun, 0.0) * size)
        return np.nan
