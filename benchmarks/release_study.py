"""This checkout beside release 0.1.0, on the same libraries: the wait for an answer, and sweeps.

Every figure comes from a new process, and the two versions take turns. A summary is timed from an
empty cache, and then from the cache that this left, with a changed parameter; a ratio is of the
least of `ROUNDS` such times. The release is taken from git. Set AGES_TOML to summarise a file of
your own in place of the invented model of 16 ages.
"""

import compileall
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from . import ages
from .harness import report

RELEASE, ROUNDS = "6aeb97c", 2
ROOT = Path(__file__).parents[1]
SUMMARIES = {
    "flu_seir": "eps=0.3",
    "measles_school_terms": "eps=0.3",
    "seasonal_mosquitoes": "eps=0.8",
    "weekly_histogram": "eps=0.5",
    "h1n1_sir": "eps=0.3",
    "gamma_generation_time": "eps=0.3",
}
_PRELUDE = """
import time, jax, numpy as np, seasonal_jax as sj
from benchmarks import ages, harness
flu, france = sj.load_model("flu_seir"), sj.load_model("france_two_phase")
def influenza(eps):
    return sj.reproduction_number(flu.with_parameters(eps=eps))
def seis(eps):
    kernel = sj.Stages(10.0, latent=sj.Fixed(0.25), infectious=sj.Exponential(0.12))
    return sj.reproduction_number(sj.Renewal(kernel, sj.Sinusoid(eps)))
def lockdown(x):
    return sj.final_size(france.with_parameters(q=4 + x))
def sweep(name, quantity, grid, **values):
    model = sj.load_model(name).with_parameters(**values)
    call = lambda: sj.sweep(model, [quantity], grid, progress=False)[quantity].values
    size = call().size
    return 1e6 * harness.best_time(call, 15) / size
def unit(count):
    return np.linspace(0, 1, count)
"""
FIRST_CALLS = {
    f"jit({name}({function}))": f"harness.seconds(lambda: jax.jit(jax.{name}({function}))({point}))"
    for function in ("influenza", "seis", "lockdown")
    for name, point in (("grad", "0.5"), ("vmap", "unit(8) / 2"))
}
SWEEPS = {
    "continued fraction": '"seis_fixed_latency", "R0", {"eps": unit(320) / 2, "L": unit(320)}',
    "monodromy": '"flu_seir", "R0", {"eps": unit(1000)}, latent=8, infectious=5',
    "final size": '"h1n1_sir", "final_size", {"eps": unit(64), "t0": unit(64)}',
}


def launch(package: Path, *words: str, **settings: str) -> tuple[float, float, str]:
    """Seconds, peak memory in GB and output of Python with these words. It must print no more."""
    environment = os.environ | {"PYTHONPATH": f"{package}{os.pathsep}{ROOT}"} | settings
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as noise:
        start = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, *words], env=environment, cwd=package, stdout=output, stderr=noise
        )
        _, code, usage = os.wait4(process.pid, 0)
        elapsed = time.perf_counter() - start
        output.seek(0), noise.seek(0)
        if ((said := noise.read()) and package == ROOT) or code:
            raise RuntimeError(said)
        return elapsed, usage.ru_maxrss * 1024 / 1e9, output.read()


def summary(package: Path, cache: str, *words: str) -> tuple[float, float, str]:
    command = "-m", "seasonal_jax", "summary", *words
    return launch(package, *command, JAX_COMPILATION_CACHE_DIR=cache)


def figure(package: Path, expression: str, **settings: str) -> float:
    script = f"{_PRELUDE}\nprint({expression})"
    return float(launch(package, "-c", script, JAX_COMPILATION_CACHE_DIR="", **settings)[2])


def compare(label: str, old: float, new: float, unit: str, target: float | None = None) -> float:
    report(f"{label}: {old:.3g} to {new:.3g} {unit}", old / new, "×", at_least=target)
    return old / new


def _summaries(packages: tuple[Path, Path]) -> None:
    ratios: dict[str, list[float]] = {"empty": [], "full": []}
    for model, setting in SUMMARIES.items():
        times: dict[tuple[str, Path], list[float]] = {(k, p): [] for k in ratios for p in packages}
        for package in packages * ROUNDS:
            with tempfile.TemporaryDirectory() as cache:
                times["empty", package].append(summary(package, cache, model)[0])
                times["full", package].append(summary(package, cache, model, "--set", setting)[0])
        for kind, found in ratios.items():
            old, new = (min(times[kind, package]) for package in packages)
            found.append(compare(f"summary {model}, {kind} cache", old, new, "s"))
    for kind, found in ratios.items():
        report(f"geometric mean, {kind} cache", statistics.geometric_mean(found), "×", at_least=2)


def _ages(packages: tuple[Path, Path]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(os.environ.get("AGES_TOML") or Path(folder, "ages.toml")).resolve()
        if not path.exists():
            path.write_text(ages.as_toml(ages.description(16)), encoding="utf-8")
        runs = [summary(p, f"{folder}/{k}", str(path), "--json") for k, p in enumerate(packages)]
    compare(f"summary {path.name}, empty cache", runs[0][0], runs[1][0], "s", 8)
    report(f"  its peak memory, from {runs[0][1]:.2f}", runs[1][1], "GB", at_most=1)
    old, new = (json.loads(run[2]) for run in runs)
    worst = max(abs(new[name] / old[name] - 1) for name in ("R0", "growth_rate", "final_size"))
    report("  largest relative difference", worst, at_most=1e-8)


def _first_calls(packages: tuple[Path, Path]) -> None:
    for label, expression in FIRST_CALLS.items():
        compare(label, *(figure(package, expression) for package in packages), "s", 3)


def _stiff(packages: tuple[Path, Path]) -> None:
    expression = "harness.seconds(lambda: sj.reproduction_number(ages.stiff()))"
    compare("R0 of 160 stiff cells", *(figure(each, expression) for each in packages), "s", 5)


def _sweeps(packages: tuple[Path, Path]) -> None:
    for label, arguments in SWEEPS.items():
        times = [figure(package, f"sweep({arguments})") for package in packages * ROUNDS]
        compare(f"sweep, {label}", min(times[::2]), min(times[1::2]), "µs", 1)
        plain = figure(ROOT, f"sweep({arguments})", SEASONAL_JAX_XLA_TUNING="off")
        report("  without the tuning for XLA", plain, "µs")


def main(*parts: str) -> None:
    """Print every figure, or those of the parts that are named."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "seasonal_jax"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        packages = Path(folder), ROOT
        for package in packages:  # As an installer does.
            compileall.compile_dir(package / "seasonal_jax", quiet=1)
        for part in (_ages, _summaries, _first_calls, _stiff, _sweeps):
            if not parts or part.__name__[1:] in parts:
                part(packages)
