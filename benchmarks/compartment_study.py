"""R0, r, the final size and a derivative of each, for the random `compartment_models`.

The package's default methods are judged against `compartment_reference`. The study resumes from its
`ledger`, and several processes that run it at once share the work.
"""

import sys
from collections import Counter
from collections.abc import Iterator
from functools import cache, partial
from typing import NamedTuple

import jax
import numpy as np

import seasonal_jax as sj
from seasonal_jax.epidemic.final_size import problem_of
from seasonal_jax.epidemic.methods import solve

from . import compartment_models, compartment_reference, ledger
from .compartment_models import KINDS, QUANTITIES, draw
from .harness import report
from .verdicts import report_verdicts, verdict

SEEDS = 27
ANSWERS = ledger.of_answers("compartment", compartment_models, sys.modules[__name__])
REFERENCES = ledger.Ledger("compartment-references", compartment_models, compartment_reference)


class Answer(NamedTuple):
    """What the package says of one quantity. Whatever it refuses is NaN."""

    value: float
    error: float
    derivative: float
    value_under_grad: float
    refusal: str


class Truth(NamedTuple):
    """What the reference says of it."""

    value: float
    doubt: float
    derivative: float
    derivative_doubt: float
    tolerance: float


@cache
def _structure(kind: str) -> sj.Compartments:
    axes = KINDS[kind].axes
    parameters = {
        name: {"by": axes[name], "values": x.tolist()} if name in axes else float(x)
        for name, x in draw(kind, 0).values.items()
    }
    return sj.Compartments(**KINDS[kind].keys, start="start", parameters=parameters)


def model_of(kind: str, seed: int) -> sj.Compartments:
    """One draw, as the package takes it."""
    return _structure(kind).with_parameters(**draw(kind, seed).values)


def answers(kind: str, seed: int) -> list[Answer]:
    """One for each of the `QUANTITIES`. Gradients are in all parameters, and one entry is kept."""
    case, model, among = draw(kind, seed), model_of(kind, seed), KINDS[kind].among
    size = partial(sj.final_size, until=case.until, among=among)
    functions, found = (sj.reproduction_number, sj.growth_rate, size), []
    for k, (function, (name, index)) in enumerate(zip(functions, case.entries, strict=True)):
        value = error = derivative = again = np.nan
        refusal = ""
        try:
            value = function(model)
            if function is size:
                # No public function gives the final size's estimate.
                error = solve(problem_of(model, case.until, among), "size").error
            else:
                error = sj.threshold(model)[2 + k]
            again, gradient = jax.value_and_grad(function)(model)
            derivative = np.asarray(gradient.parameters[name])[index]
        except sj.SeasonalError as cause:
            refusal = str(cause)
        found.append(Answer(*map(float, (value, error, derivative, again)), refusal))
    return found


def truths(kind: str, seed: int) -> list[Truth]:
    """One for each of the `QUANTITIES`."""

    def compute() -> tuple[object, ...]:
        (values, entries, until), equations = draw(kind, seed), KINDS[kind].equations
        return (
            compartment_reference.reproduction_number(equations, values, entries[0]),
            compartment_reference.growth_rate(equations, values, entries[1]),
            compartment_reference.final_size(equations, values, entries[2], until),
        )

    (*number, generation_time), rate, size = REFERENCES.recall(f"{kind}, {seed}", compute)
    tolerances = (
        1e-8 * number[0][0],
        max(1e-8 * abs(rate[0][0]), 1e-9 / generation_time),
        1e-6 * size[0][0],
    )
    return [
        Truth(*value, *derivative, tolerance)
        for (value, derivative), tolerance in zip((number, rate, size), tolerances, strict=True)
    ]


class Finding(NamedTuple):
    """The verdict on one number, and its error as a share of the tolerance."""

    what: str
    outcome: str
    share: float
    detail: str


def _judged(
    what: str, value: float, error: float, truth: float, doubt: float, tolerance: float, note: str
) -> Finding:
    outcome = "refused" if np.isnan(value) else verdict(value, error, truth, doubt, tolerance)
    detail = f"{value:.12g} ± {error:.0e}, reference {truth:.12g} ± {doubt:.0e} {note}"
    return Finding(what, outcome, abs(value - truth) / tolerance, detail)


def findings(kind: str, seed: int) -> Iterator[Finding]:
    """On each quantity, and on its derivative."""
    case, found = draw(kind, seed), ANSWERS.recall(f"{kind}, {seed}", lambda: answers(kind, seed))
    rows = zip(QUANTITIES, case.entries, map(Answer._make, found), truths(kind, seed), strict=True)
    for quantity, (name, index), answer, truth in rows:
        exact = truth.value, truth.doubt, truth.tolerance
        yield _judged(quantity, answer.value, answer.error, *exact, answer.refusal)
        what, x = f"derivative of {quantity}", np.asarray(case.values[name])[index]
        # `grad` runs a program of its own, whose value must be right too.
        beside = _judged(what, answer.value_under_grad, np.inf, *exact, "for the value under grad")
        tolerance = 1e-5 * max(abs(truth.derivative), 0.01 * abs(truth.value / x))
        exact = truth.derivative, truth.derivative_doubt, tolerance
        note = f"in {name}{list(index) or ''} {answer.refusal}"
        own = _judged(what, answer.derivative, np.inf, *exact, note)
        yield beside if beside.outcome == "wrong" else own


def run(kind: str, seeds: range = range(SEEDS)) -> list[Finding]:
    """The findings on one kind of model, printing each one that is not good."""
    found = []
    for seed in seeds:
        for finding in findings(kind, seed):
            found.append(finding)
            if finding.outcome != "right":
                what, outcome, _, detail = finding
                print(f"  {kind}, {seed}: {outcome}: {what} = {detail}", flush=True)
    jax.clear_caches()
    return found


def main() -> None:
    found = [finding for own in ANSWERS.share(KINDS, run) for finding in own]
    report("Models, each with R0, r, the final size and a derivative of each", SEEDS * len(KINDS))
    report_verdicts(Counter(finding.outcome for finding in found), answered_at_least=99)
    for what in dict.fromkeys(finding.what for finding in found):
        shares = [finding.share for finding in found if finding.what == what]
        report(f"Largest error over its tolerance: {what}", np.nanmax(shares))
