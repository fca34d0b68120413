"""Accuracy of the default method on seeded random renewal models, against `galerkin_reference`.

Generation times run from 1/1000 to 3 periods, amplitudes up to 1 and mean R0 from 0.05 to 50.
"""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import seasonal_jax as sj
from seasonal_jax.status import Method

from . import galerkin_reference
from .harness import report

SEEDS = {"sinusoid": 112, "harmonics": 50, "steps": 20}
FORCINGS = tuple(SEEDS)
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


class Case(NamedTuple):
    """One model, and the same for the reference, whose unit of time is one cell."""

    model: Any
    forcing: Callable[[np.ndarray], np.ndarray]
    factor: float
    stages: list[galerkin_reference.Stage]
    cells: int
    age: float


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _forcing(kind: str, rng: np.random.Generator, cells: int, unit: float) -> tuple[Any, Any]:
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


def _stage(kind: str, rng: np.random.Generator, mean: float, unit: float) -> tuple[Any, Any]:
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


def verdicts(case: Case) -> Iterator[tuple[str, str]]:
    """What happened to R0 and to r, each with a line of detail."""
    found = jax.device_get(sj.threshold(case.model))
    age = case.age * float(case.model.forcing.period) / case.cells
    for growth in (False, True):
        value, error, status = (x.item() for x in found[growth:6:2])
        detail = f"{'r' if growth else 'R0'} = {value:.12g} ± {error:.0e} {sj.Status(status).name}"
        if growth and case.model.kernel.abscissa == 0 and found.reproduction_number < 1:
            yield "has no value" if status == sj.Status.NO_GROWTH_RATE else "wrong", detail
        elif status != sj.Status.OK:
            yield "refused", detail
        else:
            with np.errstate(all="ignore"):
                truth, doubt = reference(case, growth, value)
            tolerance = 1e-8 * max(abs(truth), 0.1 * growth / age)
            detail += f", reference {truth:.12g} ± {doubt:.0e}"
            if abs(value - truth) > error + doubt:
                yield "wrong" if abs(value - truth) > tolerance else "not covered", detail
            elif abs(value - truth) + doubt < tolerance:
                yield "right", detail
            else:
                yield "reference too coarse", detail
    yield Method(found.method_code.item()).name.lower(), ""


def run(forcing: str, kernel: str, seeds: range) -> Counter[str]:
    """Count the verdicts on one kind of model, printing each one that is not good."""
    counts: Counter[str] = Counter(models=len(seeds))
    for seed in seeds:
        for verdict, detail in verdicts(draw(forcing, kernel, seed)):
            counts[verdict] += 1
            if detail and verdict not in ("right", "has no value"):
                print(f"  {forcing}, {kernel}, {seed}: {verdict}: {detail}", flush=True)
    jax.clear_caches()
    return counts


def main() -> None:
    kinds = itertools.product(FORCINGS, KERNELS)
    runs = (run(forcing, kernel, range(SEEDS[forcing])) for forcing, kernel in kinds)
    counts = sum(runs, Counter[str]())
    answered = 1 - counts["refused"] / (2 * counts["models"] - counts["has no value"])
    report("Models, each with R0 and r", counts["models"])
    report("Answers outside the tolerance", counts["wrong"], at_most=0)
    report("Errors larger than their estimate", counts["not covered"], at_most=0)
    report("Answered, of the values that exist", 100 * answered, "%", at_least=99.5)
    report("Answers that the reference is too coarse to confirm", counts["reference too coarse"])
    report("Growth rates rightly said not to exist", counts["has no value"])
    for method in Method:
        if count := counts[method.name.lower()]:
            report(f"R0 by {method.name.lower()}", count)
