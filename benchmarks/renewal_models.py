"""Seeded random renewal models, each also posed for `galerkin_reference`.

Generation times run from 1/1000 to 3 periods, amplitudes up to 1 and mean R0 from 0.05 to 50.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special, stats
from scipy.stats.distributions import rv_frozen

import seasonal_jax as sj
from seasonal_jax.models.durations.basic import Duration
from seasonal_jax.models.forcing import Forcing

from . import galerkin_reference

FORCINGS = ("sinusoid", "harmonics", "steps")
# Stages before the "|" are latent, or make up the generation time if nothing follows it.
KERNELS = (
    "fixed | exponential",
    "exponential | exponential",
    "| fixed",
    "gamma | gamma",
    "lognormal | weibull",
    "fixed | histogram",
    "gamma |",
    "fixed weibull |",
    "lognormal |",
    "histogram |",
    "function |",
)
Season = Callable[[np.ndarray], np.ndarray]


class Case(NamedTuple):
    """One model, and the same for the reference, whose unit of time is one cell."""

    model: sj.Renewal
    forcing: Season
    factor: float
    stages: list[galerkin_reference.Stage]
    cells: int
    age: float


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _forcing(
    kind: str, rng: np.random.Generator, cells: int, unit: float
) -> tuple[Forcing, Season]:
    period, omega = cells * unit, 2 * np.pi / cells
    amplitude = 1.0 if kind != "steps" and rng.random() < 0.15 else rng.random()
    if kind == "sinusoid":
        peak = rng.uniform(0, cells)
        return (
            sj.Sinusoid(amplitude, period, peak * unit),
            lambda t: 1 + amplitude * np.cos(omega * (t - peak)),
        )
    if kind == "harmonics":
        k, waves = np.arange(1, 3), rng.normal(size=(2, 2))

        def wave(t: np.ndarray) -> np.ndarray:
            angles = omega * t[..., None] * k
            return np.cos(angles) @ waves[0] + np.sin(angles) @ waves[1]

        waves *= (1 - 1e-7) * amplitude / -wave(np.linspace(0, cells, 40_000)).min()
        return sj.Harmonics(*waves, period), lambda t: 1 + wave(t)
    starts = np.sort(rng.choice(cells, 4, replace=False))
    values = 1 + amplitude * rng.permutation([-1, 1, *rng.uniform(-1, 1, 2)])
    return sj.Steps(starts * unit, values, period), lambda t: values[np.searchsorted(starts, t) - 1]


def _stage(
    kind: str, rng: np.random.Generator, mean: float, unit: float
) -> tuple[Duration, int | rv_frozen | stats.rv_histogram]:
    """A duration, and its SciPy twin or its whole number of cells."""
    if kind == "fixed":
        return sj.Fixed(max(1, round(mean)) * unit), max(1, round(mean))
    if kind == "exponential":
        return sj.Exponential(mean * unit), stats.expon(scale=mean)
    if kind == "gamma":
        shape = _log_uniform(rng, 0.7, 20)
        return sj.Gamma(mean * unit, shape), stats.gamma(shape, scale=mean / shape)
    if kind == "weibull":
        shape = _log_uniform(rng, 0.8, 5)
        scale = mean / special.gamma(1 + 1 / shape)
        return sj.Weibull(mean * unit, shape), stats.weibull_min(shape, scale=scale)
    if kind == "lognormal":
        ratio = _log_uniform(rng, 0.2, 1)
        twin = stats.lognorm(np.sqrt(np.log1p(ratio**2)), scale=mean / np.hypot(1, ratio))
        return sj.LogNormal(mean * unit, ratio * mean * unit), twin
    edges = np.cumsum(np.maximum([0, 1, 1, 1, 1], np.round(rng.uniform(0, 0.65, 5) * mean)))
    weights = rng.uniform(0.1, 1, 4)
    return sj.Histogram(edges * unit, weights), stats.rv_histogram((weights, edges), density=False)


def draw(forcing: str, kernel: str, seed: int) -> Case:
    """A random model of the given kinds."""
    rng = np.random.default_rng([FORCINGS.index(forcing), KERNELS.index(kernel), seed])
    ratio, mean_r0 = _log_uniform(rng, 1e-3, 3), _log_uniform(rng, 0.05, 50)
    cells = max(96, round(3 / ratio))
    age, unit = ratio * cells, rng.choice([1.0, 7.0, 365.0]) / cells
    season, twin = _forcing(forcing, rng, cells, unit)
    if kernel == "function |":
        end = round(2.5 * age)
        last, weight = end * unit, stats.beta(2, 3, scale=end)
        phi = sj.KernelFunction(
            lambda x: 12 * mean_r0 / last * x / last * jnp.square(1 - x / last), last
        )
        return Case(sj.Renewal(phi, season), twin, mean_r0, [weight.logpdf], cells, age)
    before, after = (part.split() for part in kernel.split("|"))
    means = age * rng.dirichlet(np.full(len(before + after), 3.0))
    means[len(before) :] *= 2 if after in (["fixed"], ["histogram"]) else 1
    durations, twins = zip(*map(_stage, before + after, [rng] * 3, means, [unit] * 3), strict=True)
    stages = [x if isinstance(x, int) else x.logpdf for x in twins]
    delay = sum(durations[: len(before)]) if before else None
    if not after:
        model = sj.Renewal(sj.GenerationTime(mean_r0, delay), season)
        return Case(model, twin, mean_r0, stages, cells, age)
    final = stats.uniform(twins[-1], 1e-12) if after == ["fixed"] else twins[-1]
    rate = mean_r0 / float(durations[-1].mean)
    model = sj.Renewal(sj.Stages(rate, durations[-1], delay), season)
    return Case(model, twin, rate * unit, [*stages[:-1], final.logsf], cells, age)


def _stretched(stage: Callable[..., np.ndarray], split: int, age: np.ndarray) -> np.ndarray:
    return stage(age / split) - np.log(split)


def reference(case: Case, growth: bool, guess: float) -> tuple[float, float]:
    """R0 or r, and its uncertainty."""
    unit = float(case.model.forcing.period) / case.cells
    # Polynomials cannot follow a rise of many powers of e within one cell.
    split = int(np.clip(np.ceil(abs(guess) * unit * growth / 2), 1, 8))
    stages = [
        split * stage if isinstance(stage, int) else partial(_stretched, stage, split)
        for stage in case.stages
    ]
    problem = (lambda t: case.forcing(t / split)), case.factor, stages, split * case.cells
    unit, age = unit / split, case.age * split
    u = guess * unit if growth else np.log(guess)
    tolerance = 1e-10 * (max(abs(u), 0.1 / age) if growth else 1)
    u, doubt = galerkin_reference.solve(*problem, growth, u, tolerance)
    return (u / unit, doubt / unit) if growth else (np.exp(u), doubt * np.exp(u))
