"""How long a user waits for `--help`, and for `summary` the first time and afterwards.

Each figure is the wall time of a new process. The first `summary` of a model has an empty cache
folder; the next has the folder that the first left, and a changed parameter. `--help` is the
least of five runs.
"""

import os
import subprocess
import sys
import tempfile

from .harness import best_time, report, seconds

MODELS = {"flu_seir": "eps=0.3", "france_two_phase": "q=3", "seis_fixed_latency": "eps=0.3"}


def run(cache: str, *words: str) -> str:
    """What the command prints, given this folder for compiled code."""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
    command = [sys.executable, "-m", "seasonal_jax", *words]
    done = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True)
    return done.stdout


def time_summary(model: str, setting: str) -> None:
    with tempfile.TemporaryDirectory() as cache:
        first = seconds(lambda: run(cache, "summary", model))
        again = seconds(lambda: run(cache, "summary", model, "--set", setting))
    report(f"summary {model}, the first time", first, "s", at_most=15)
    report(f"summary {model}, afterwards", again, "s", at_most=round(0.7 * first, 1))


def main() -> None:
    report("--help", best_time(lambda: run("", "--help")), "s", at_most=0.5)
    for model, setting in MODELS.items():
        time_summary(model, setting)
