"""The methods that only sweeps use, on those models of `compartment_study` that have strata.

All draws of one kind are solved side by side. A point that such a method gives up is handed on to
the methods that `compartment_study` judges.
"""

import sys
from collections import Counter

import jax
import numpy as np

from seasonal_jax import Compartments, Status
from seasonal_jax.analysis.quantities import HEADLINES, Quantity
from seasonal_jax.numerics.attempts import Estimate, Use
from seasonal_jax.numerics.driver import cascade, worthwhile

from . import compartment_models, ledger
from .compartment_models import KINDS, draw
from .compartment_study import SEEDS, model_of, truths
from .harness import report
from .verdicts import verdict

ANSWERS = ledger.of_answers("sweep", compartment_models, sys.modules[__name__])


def answers(kind: str, name: str) -> list[list[float]]:
    """Each draw's value, error and status; none if sweeps have no method of their own."""
    models, among = [model_of(kind, seed) for seed in range(SEEDS)], KINDS[kind].among
    untils = [draw(kind, seed).until if name == "final_size" else None for seed in range(SEEDS)]
    among = tuple(among) if among and name == "final_size" else None
    first = worthwhile(Quantity(name, untils[0], among).attempts(models[0]), Use.IN_SWEEPS)[0]
    if first.pays != Use.IN_SWEEPS:
        return []

    def solve(model: Compartments, until: jax.Array | None) -> Estimate:
        return cascade([first], Quantity(name, until, among).subject(model))

    draws = jax.tree.map(lambda *x: np.stack(x), *zip(models, untils, strict=True))
    return np.column_stack(jax.jit(jax.vmap(solve))(*draws)[:3]).tolist()


def run(kind: str) -> Counter[str]:
    """Count the verdicts on one kind of model, printing each one that is not good."""
    counts = Counter[str]()
    for k, name in enumerate(HEADLINES):
        found = ANSWERS.recall(f"{kind}, {name}", lambda name=name: answers(kind, name))
        for seed, (value, error, status) in enumerate(found):
            truth = truths(kind, seed)[k]
            outcome = verdict(value, error, truth.value, truth.doubt, truth.tolerance)
            outcome = {Status.OK: outcome, Status.NOT_CONVERGED: "handed on"}.get(status, "refused")
            counts[outcome] += 1
            if outcome not in ("right", "handed on"):
                print(f"  {kind}, {seed}: {outcome}: {name} = {value} ± {error:.0e}, {truth}")
        print(f"  {kind}, {name}: {sum(x[2] == Status.OK for x in found)} of {len(found)} solved")
    jax.clear_caches()
    return counts


def main() -> None:
    kinds = [name for name, kind in KINDS.items() if "strata" in kind.keys]
    counts = sum(ANSWERS.share(kinds, run), Counter[str]())
    report("Right", counts.pop("right", 0))
    report("Handed on", counts.pop("handed on", 0))
    report("Wrong, outside the error estimate, refused or not confirmed", counts.total(), at_most=0)
