"""Sobol indices: the share of a quantity's variance that each uncertain parameter explains."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.stats import bootstrap, qmc

from ..display import html_table, text_table
from ..errors import InputError
from ..models.base import Model
from ..numerics.checks import seed_of, whole_number
from .family import bounds_of
from .quantities import LABELS, TOLERANCES, quantity_of
from .sweeps.cluster import connected
from .sweeps.design import Design
from .sweeps.job import Job
from .sweeps.run import into_memory, require_memory

if TYPE_CHECKING:
    from distributed import Client

_FEWEST_SAMPLES = 16
_RESAMPLES = 500


@dataclass(frozen=True, repr=False)
class Sobol:
    """What `sobol` returns. Mappings are by parameter, and hold NaN if the quantity is constant."""

    quantity: str
    samples: int
    mean: float
    variance: float
    constant: bool
    first: dict[str, float]
    total: dict[str, float]
    first_interval: dict[str, tuple[float, float]]
    total_interval: dict[str, tuple[float, float]]
    total_bound: dict[str, float]

    def table(self) -> tuple[str, list[list[str]], list[str]]:
        """A title, a row of text for each parameter, and the header."""
        label = LABELS[self.quantity]
        if self.constant:
            return f"Over these ranges {label} is constant, at {self.mean:.8g}: no indices", [], []

        def shown(index: float, interval: tuple[float, float]) -> str:
            return f"{index:z.3f} ({interval[0]:z.3f} to {interval[1]:z.3f})"

        rows = [
            [
                name,
                shown(self.first[name], self.first_interval[name]),
                shown(self.total[name], self.total_interval[name]),
                f"{self.total_bound[name]:.3f}",
            ]
            for name in self.total
        ]
        title = f"Sobol indices of {label} (mean {self.mean:.4g}, sd {self.variance**0.5:.3g})"
        return title, rows, ["parameter", "first order (95%)", "total (95%)", "bound on total"]

    def __repr__(self) -> str:
        return text_table(*self.table())

    def _repr_html_(self) -> str:
        return html_table(*self.table())


def sobol(
    model: Model | Callable[..., Model],
    quantity: str,
    ranges: Mapping[str, tuple[float, float]],
    samples: int = 2048,
    *,
    seed: int = 0,
    until: float | None = None,
    among: Iterable[str] | None = None,
    client: "Client | str | None" = None,
    progress: bool = True,
) -> Sobol:
    """Sobol indices of a quantity, with parameters independent and uniform over their `ranges`.

    `.first[name]` is the share of the variance (no unit) due to that parameter alone, and
    `.total[name]` includes its interactions; `.first_interval` and `.total_interval` are 95%
    bootstrap intervals. `.total_bound` bounds the total index from above, from mean squared
    derivatives. If the quantity varies by no more than its error, `.constant` is true and there
    are no indices.

    `samples` is rounded up to a power of two, and each costs `len(ranges) + 2` solves. The other
    arguments are those of `sweep`.

    >>> model = sj.load_model("seis_fixed_latency")
    >>> result = sj.sobol(model, "R0", {"eps": (0, 0.5), "mean_r0": (1, 2)}, samples=256)
    >>> round(result.first["mean_r0"], 1), round(result.total["eps"], 1)
    (1.0, 0.0)
    """
    if not isinstance(ranges, Mapping) or not ranges:
        raise InputError("ranges must give at least one parameter's bounds, as in {'eps': (0, 1)}.")
    names = tuple(ranges)
    low, high = np.array([bounds_of(name, ranges[name]) for name in names]).T
    samples = 1 << (whole_number(samples, "samples", _FEWEST_SAMPLES) - 1).bit_length()
    seed = seed_of(seed)
    require_memory(samples * (len(names) + 2), 16 * (len(names) + 4), "Use fewer samples.")
    target = [quantity_of(quantity, until, among)]
    jobs = Job(model, target, names, errors=True), Job(model, target, names, gradient=names)
    points = low + (high - low) * _saltelli_points(len(names), samples, seed)

    with connected(client) as workers:

        def solve(job: Job, rows: np.ndarray) -> np.ndarray:
            columns = rows.reshape(-1, len(names)).T
            design = Design(dict(zip(names, columns, strict=True)), is_table=True)
            values, _, failures = into_memory(job, design, workers, progress)
            # Leaving failed samples out would bias the indices without a sign of it.
            failures.raise_if_any("Sobol indices need every sample, so narrow the ranges. Failed:")
            return values

        values, errors = solve(jobs[0], points)
        outputs = values.reshape(-1, samples)
        mean, variance = float(outputs[:2].mean()), float(outputs[:2].var())
        noise = max(errors.max(), TOLERANCES[quantity] * abs(mean))
        if np.ptp(outputs[:2]) <= 2 * noise:
            none, no_interval = dict.fromkeys(names, np.nan), dict.fromkeys(names, (np.nan, np.nan))
            return Sobol(
                quantity, samples, mean, 0.0, True, none, none, no_interval, no_interval, none
            )
        slopes = solve(jobs[1], points[0])[1:]

    # The Poincaré inequality for a uniform variable (Sobol' & Kucherenko 2009).
    bound = (high - low) ** 2 * np.mean(slopes**2, axis=1) / (np.pi**2 * variance)
    (first, total), (lower, upper) = _indices(*outputs), _intervals(outputs, seed)
    order = np.argsort(-total, kind="stable")

    def by_name(numbers: np.ndarray) -> dict[str, float]:
        return {names[i]: float(numbers[i]) for i in order}

    def intervals(row: int) -> dict[str, tuple[float, float]]:
        return {names[i]: (float(lower[row, i]), float(upper[row, i])) for i in order}

    shares = by_name(first), by_name(total), intervals(0), intervals(1), by_name(bound)
    return Sobol(quantity, samples, mean, variance, False, *shares)


def _saltelli_points(dimension: int, samples: int, seed: int) -> np.ndarray:
    """Two samples A and B of the unit cube, then A with each column in turn taken from B."""
    both = qmc.Sobol(2 * dimension, rng=seed).random(samples)
    a, b = both[:, :dimension], both[:, dimension:]
    return np.stack([a, b, *(np.where(column, b, a) for column in np.eye(dimension, dtype=bool))])


def _indices(a: np.ndarray, b: np.ndarray, *mixed: np.ndarray, axis: int = -1) -> np.ndarray:
    """First-order and total indices: Saltelli et al. (2010), table 2, (b) and (f).

    SciPy has these too, but its intervals take a jackknife whose memory is quadratic in the sample.
    """
    both = np.concatenate([a, b], axis)
    change = np.stack(mixed) - a
    first = np.mean((b - both.mean(axis, keepdims=True)) * change, axis)
    return np.stack([first, np.mean(change**2, axis) / 2]) / both.var(axis)


def _intervals(outputs: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    batch = max(2**22 // outputs.size, 1)
    options = {"n_resamples": _RESAMPLES, "batch": batch, "paired": True, "method": "percentile"}
    return bootstrap(tuple(outputs), _indices, rng=seed, **options).confidence_interval
