"""Models with strata: `summary` beside a SciPy script, and R0 with its whole gradient by size."""

import json
import tempfile
from pathlib import Path

from . import ages
from .harness import report
from .release_study import ROOT, launch, summary

# The three values, and their elasticities in the five single numbers by forward differences.
_SCIPY = """
from benchmarks.ages import VALUES, InSciPy
InSciPy.tolerance = 1e-8
values = InSciPy(16).summary()
moved = [InSciPy(16, **{name: x * (1 + 1e-5)}).summary() for name, x in VALUES.items()]
print(values)
"""
_GRADIENT = """
import jax, seasonal_jax as sj
from benchmarks import ages, harness
model = sj.Compartments(**ages.with_strata(85, {places}))
solve = lambda: jax.value_and_grad(sj.reproduction_number)(model)
print(harness.seconds(solve), harness.best_time(solve, 2))
"""


def _summaries() -> None:
    rival, _, printed = launch(ROOT, "-c", _SCIPY)
    report("SciPy script, 16 ages", rival, "s")
    times = {}
    for groups in (16, 85):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "ages.toml")
            path.write_text(ages.as_toml(ages.with_strata(groups)), encoding="utf-8")
            runs = [summary(ROOT, f"{folder}/cache", str(path), "--json") for _ in range(2)]
        times[groups] = [run[0] for run in runs]
        for kind, elapsed in zip(("empty", "full"), times[groups], strict=True):
            report(f"summary, {groups} ages, {kind} cache", elapsed, "s")
        if groups == 16:
            found = json.loads(runs[0][2])
            pairs = zip(("R0", "growth_rate", "final_size"), json.loads(printed), strict=True)
            worst = max(abs(found[name] / value - 1) for name, value in pairs)
            report("  largest relative difference from SciPy", worst, at_most=1e-8)
    report("empty cache over SciPy", times[16][0] / rival, "×", at_most=3)
    report("full cache over SciPy", times[16][1] / rival, "×", at_most=1)
    report("85 ages over 16, empty cache", times[85][0] / times[16][0], "×", at_most=2)


def _gradients() -> None:
    times = {}
    for places in (2, 10, 20):
        script = _GRADIENT.format(places=places)
        _, memory, printed = launch(ROOT, "-c", script, JAX_COMPILATION_CACHE_DIR="")
        first, times[places] = map(float, printed.split())
        report(f"R0 and its whole gradient, 85 ages × {places} places", times[places], "s")
        report("  the first call", first, "s")
        report("  peak memory", memory, "GB", at_most=2)
    report("20 places over 2", times[20] / times[2], "×", at_most=10)


def main() -> None:
    _summaries()
    _gradients()
