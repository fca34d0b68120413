"""R0 and r of random seasonal compartment models against SciPy, and whether the errors are covered.

The models have three infected compartments and the period 1: chains, cycles, full contact
matrices, matrices of rank one and reducible ones. Stages last from 1/1000 to 3 periods, and one in
five models has a stiff stage as well. Transmission has sinusoids of any amplitude and phase, times
a step that can be 0 or a pulse of one day; removal is seasonal too. Mean R0 is from 0.05 to 50.

The reference integrates the monodromy matrix with LSODA and takes its eigenvalues. It runs at two
tolerances, and their difference is allowed for in judging an error estimate.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.integrate import odeint
from scipy.sparse.csgraph import connected_components

import seasonal_jax as sj

from .harness import report

SIZE = 3
_INFECTIONS = {
    "chain": [[0, 0.3, 1], [0, 0, 0], [0, 0, 0]],
    "cycle": [[0, 0, 1], [1, 0, 0], [0, 1, 0]],
    "full": np.ones((SIZE, SIZE)),
    "rank one": np.ones((SIZE, SIZE)),
    "reducible": [[1, 0, 0], [1, 1, 0], [0, 0, 0]],
}


class Case(NamedTuple):
    """F is multiplied by `level` between the two `jumps`; `wave` is the amplitude of V."""

    F: Any
    V: Any
    amplitude: Any = 0.0
    phase: Any = 0.0
    wave: Any = 0.0
    jumps: Any = (0.25, 0.5)
    level: Any = 1.0

    def rates(self, t: Any, level: Any, cos: Any = np.cos) -> tuple[Any, Any]:
        """F and V at a time at which the step has this `level`."""
        angle = 2 * np.pi * t
        season = 1 + self.amplitude * cos(angle - self.phase)
        return level * season * self.F, (1 + self.wave * cos(angle - 1)) * self.V

    def model(self) -> sj.LinearODE:
        """The same program for every case, so that nothing compiles twice."""
        shapes = [(SIZE, SIZE)] * 4 + [(SIZE,), (2,), ()]
        own = Case(*(jnp.asarray(x, float) * np.ones(n) for x, n in zip(self, shapes, strict=True)))

        def rates(t: Any) -> tuple[Any, Any]:
            inside = (t % 1 >= own.jumps[0]) & (t % 1 < own.jumps[1])
            return own.rates(t, jnp.where(inside, own.level, 1.0), jnp.cos)

        return sj.LinearODE(lambda t: rates(t)[0], lambda t: rates(t)[1], 1.0, own.jumps)

    def log_radius(self, factor: float = 1.0, tolerance: float = 1e-13) -> float:
        """Of the monodromy matrix with F multiplied by `factor`, by SciPy."""
        count, labels = connected_components(np.abs(self.F) + np.abs(self.V), connection="strong")
        return max(self._of_group(labels == k, factor, tolerance) for k in range(count))

    def _of_group(self, members: np.ndarray, factor: float, tolerance: float) -> float:
        """Groups that do not lead to one another need a scale each."""
        size, block = members.sum(), np.ix_(members, members)

        def matrix(t: float, level: float) -> np.ndarray:
            F, V = self.rates(t, level)
            return (factor * F - V)[block]

        def slope(x: np.ndarray, t: float, level: float, shift: float) -> np.ndarray:
            return (matrix(t, level) @ x.reshape(size, size)).ravel() - shift * x

        # Errors can be relative only if no entry starts at 0.
        first = np.eye(size) + 0.1
        state, log_scale = first.ravel(), 0.0
        for start, end in itertools.pairwise(np.union1d(np.linspace(0, 1, 33), self.jumps)):
            middle = (start + end) / 2
            level = self.level if self.jumps[0] <= middle < self.jumps[1] else 1.0
            shift = np.linalg.eigvals(matrix(middle, level)).real.max()
            options = {"rtol": tolerance, "atol": 1e-60, "mxstep": 10**6, "h0": 1e-9}
            state = odeint(slope, state, [start, end], (level, shift), **options)[-1]
            log_scale += shift * (end - start) + np.log(state.max())
            state = np.maximum(state / state.max(), 1e-45)
        monodromy = state.reshape(size, size) @ np.linalg.inv(first)
        return float(log_scale + np.log(np.abs(np.linalg.eigvals(monodromy)).max()))


def cases(count: int, seed: int = 0) -> Iterator[Case]:
    """Random models, of each structure in turn."""
    rng = np.random.default_rng(seed)

    def spread(low: float, high: float, size: Any = None) -> Any:
        return np.exp(rng.uniform(np.log(low), np.log(high), size))

    for kind in itertools.islice(itertools.cycle(_INFECTIONS), count):
        exits = spread(1 / 1.5, 500) * spread(0.5, 2, SIZE)
        exits[0] *= spread(1e2, 1e4) if rng.random() < 0.2 else 1
        moves = {"chain": [1.0, 0.9], "reducible": [0.0, 0.5]}.get(kind, [0.0, 0.0])
        V = (np.eye(SIZE) - np.diag(moves, -1)) * exits
        shape = (SIZE, 1) if kind == "rank one" else (SIZE, SIZE)
        F = _INFECTIONS[kind] * spread(0.3, 3, shape) * np.minimum(exits, exits[1:].max())
        width, level = [(0.3, 1.0), (0.3, 0.0), (0.2, 1.7), (1 / 365, 100.0)][rng.integers(4)]
        radius = np.abs(np.linalg.eigvals(F @ np.linalg.inv(V))).max() * (1 + width * (level - 1))
        start = rng.uniform(0, 0.7)
        yield Case(
            F * spread(0.05, 50) / radius,
            V,
            np.minimum(rng.uniform(0, 1.2, shape), 1),
            rng.uniform(0, 2 * np.pi, shape),
            rng.uniform(0, 0.5, SIZE),
            (start, start + width),
            level,
        )


def misses(case: Case) -> list[tuple[float, float]]:
    """For R0 and r: the true error over the tolerance, and over the estimate. NaN if refused."""
    found = sj.threshold(case.model())
    number, rate, number_error, rate_error = (float(x) for x in found[:4])
    if not found.status.succeeded:
        return [(np.nan, np.nan)] * 2
    at_root, rough = (case.log_radius(1 / number, tolerance) for tolerance in (1e-13, 1e-12))
    slope = (case.log_radius(1.0001 / number, 1e-10) - at_root) / 1e-4
    true_rate, rough_rate = (case.log_radius(1.0, tolerance) for tolerance in (1e-13, 1e-12))
    # log ρ rises by about one for each generation in the period.
    errors = abs(at_root / slope), abs(rate - true_rate)
    tolerances = 1e-8, max(1e-8 * abs(true_rate), 1e-9 * slope)
    allowed = (
        number_error / number + 3 * abs(at_root - rough) / slope,
        rate_error + 3 * abs(true_rate - rough_rate) + 1e-12 * (abs(true_rate) + slope),
    )
    return [(e / a, e / b) for e, a, b in zip(errors, tolerances, allowed, strict=True)]


def main(count: int = 45) -> None:
    """Print the share answered and the worst errors."""
    found = np.array([misses(case) for case in cases(count)])
    report("Models", count)
    report("Answered", 100 * np.isfinite(found).mean(), "%", at_least=99.5)
    for name, (of_tolerance, of_estimate) in zip(("R0", "r"), np.nanmax(found, 0), strict=True):
        report(f"{name}: largest error, as a share of the tolerance", of_tolerance, at_most=1)
        report(f"{name}: largest error, as a share of its estimate", of_estimate, at_most=1)
