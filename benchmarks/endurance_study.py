"""Whether every run of `summary` ends, and whether one process can solve model after model.

The runs share a full cache, where all of a summary's programs start at once. Set SUMMARY_TOML to
summarise a file of your own. The models differ in a number in their text, so each compiles anew.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import seasonal_jax as sj

from .harness import peak_memory, report, seconds

_PATIENCE = 120


def summaries(runs: int = 200) -> None:
    model = os.environ.get("SUMMARY_TOML", "seasonal_mosquitoes")
    command, outputs = [sys.executable, "-m", "seasonal_jax", "summary", model], []
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
        for _ in range(runs + 1):
            try:
                outputs.append(subprocess.check_output(command, env=environment, timeout=_PATIENCE))
            except subprocess.TimeoutExpired:
                outputs.append(b"")
    report(f"of {runs} runs of summary, those that did not end", outputs.count(b""), at_most=0)
    report("  different outputs", len(set(outputs)), at_most=1)


def models(count: int = 100) -> None:
    description, maps, worst = sj.load_model("flu_seir").description, [], []

    def solve(number: int) -> None:
        share = 1 + number / 1000
        flows = description["flows"] | {"S -> E": f"{share} * {description['flows']['S -> E']}"}
        model = sj.Compartments(**description | {"flows": flows})
        worst.append(abs(sj.reproduction_number(model) / share / 1.4924392799 - 1))
        sj.final_size(model)
        maps.append(Path("/proc/self/maps").read_bytes().count(b"\n"))

    elapsed = seconds(lambda: list(map(solve, range(count))))
    report(f"R0 and final size of {count} models in one process", elapsed, "s")
    report("  largest relative error of R0", max(worst), at_most=1e-8)
    report("  most memory maps", max(maps), at_most=65_000)
    report("  peak memory", peak_memory(), "GB")


def main() -> None:
    summaries()
    models()
