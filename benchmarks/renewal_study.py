"""Accuracy of the default method on the random `renewal_models`, against `galerkin_reference`.

It resumes from its `ledger`, and several processes that run it at once share the work.
"""

import sys
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

import seasonal_jax as sj
from seasonal_jax.status import Method

from . import galerkin_reference, ledger, renewal_models
from .harness import report
from .renewal_models import FORCINGS, KERNELS, draw, reference
from .verdicts import report_verdicts, verdict

SEEDS = {"sinusoid": 112, "harmonics": 50, "steps": 20}
ANSWERS = ledger.of_answers("renewal", renewal_models, sys.modules[__name__])
REFERENCES = ledger.Ledger("renewal-references", renewal_models, galerkin_reference)


class Answer(NamedTuple):
    """The fields of `sj.Threshold`, and what is needed to judge them."""

    threshold: list[float]
    generation_time: float
    has_growth_rate: bool


def _answer(forcing: str, kernel: str, seed: int) -> Answer:
    case = draw(forcing, kernel, seed)
    found = jax.device_get(sj.threshold(case.model))
    age = case.age * float(case.model.forcing.period) / case.cells
    heavy_decline = case.model.kernel.abscissa == 0 and found.reproduction_number < 1
    return Answer([x.item() for x in found], age, not heavy_decline)


def _truth(forcing: str, kernel: str, seed: int, growth: bool, guess: float) -> tuple[float, float]:
    def solve() -> tuple[float, float]:
        with np.errstate(all="ignore"):
            return reference(draw(forcing, kernel, seed), growth, guess)

    return REFERENCES.recall(f"{forcing}, {kernel}, {seed}, {'r' if growth else 'R0'}", solve)


def verdicts(forcing: str, kernel: str, seed: int) -> Iterator[tuple[str, str]]:
    """What happened to R0 and to r, each with a line of detail."""
    key = f"{forcing}, {kernel}, {seed}"
    found = Answer(*ANSWERS.recall(key, lambda: _answer(forcing, kernel, seed)))
    for growth in (False, True):
        value, error, status = found.threshold[growth:6:2]
        detail = f"{'r' if growth else 'R0'} = {value:.12g} ± {error:.0e} {sj.Status(status).name}"
        if growth and not found.has_growth_rate:
            yield "has no value" if status == sj.Status.NO_GROWTH_RATE else "wrong", detail
        elif status != sj.Status.OK:
            yield "refused", detail
        else:
            truth, doubt = _truth(forcing, kernel, seed, growth, value)
            tolerance = 1e-8 * max(abs(truth), 0.1 * growth / found.generation_time)
            detail += f", reference {truth:.12g} ± {doubt:.0e}"
            yield verdict(value, error, truth, doubt, tolerance), detail
    yield Method(found.threshold[-1]).name.lower(), ""


def run(forcing: str, kernel: str, seeds: range) -> Counter[str]:
    """Count the verdicts on one kind of model, printing each one that is not good."""
    counts: Counter[str] = Counter(models=len(seeds))
    for seed in seeds:
        for outcome, detail in verdicts(forcing, kernel, seed):
            counts[outcome] += 1
            if detail and outcome not in ("right", "has no value"):
                print(f"  {forcing}, {kernel}, {seed}: {outcome}: {detail}", flush=True)
    jax.clear_caches()
    return counts


def main() -> None:
    def work(kind: str) -> tuple[str, Counter[str]]:
        forcing, kernel = kind.split(", ")
        return forcing, run(forcing, kernel, range(SEEDS[forcing]))

    kinds = [f"{forcing}, {kernel}" for forcing in FORCINGS for kernel in KERNELS]
    by_forcing = {forcing: Counter[str]() for forcing in FORCINGS}
    for forcing, counts in ANSWERS.share(kinds, work):
        by_forcing[forcing] += counts
    counts = sum(by_forcing.values(), Counter[str]())
    report("Models, each with R0 and r", counts["models"])
    report_verdicts(counts, answered_at_least=99.5)
    report("Growth rates rightly said not to exist", counts["has no value"])
    for forcing, own in by_forcing.items():
        report(f"Values that exist, under {forcing}", 2 * own["models"] - own["has no value"])
        report(f"Refused, under {forcing}", own["refused"])
    for method in Method:
        if count := counts[method.name.lower()]:
            report(f"R0 by {method.name.lower()}", count)
