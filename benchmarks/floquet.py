"""R0 of seasonal compartment models: against SciPy, with its gradient, and as models grow.

The sweep is `flu_seir` with stages of 8 and 5 days at 1000 amplitudes, through `sj.sweep` once it
is compiled. The rival (`monodromy_rival`) runs at 25 of those amplitudes. The arithmetic is counted
for 350 steps a point, each of 25 products of a sparse 2 × 2 matrix with a full one.

The growing models are `LinearODE`s of age groups with a full contact matrix and a seasonal phase
for each group. Each size has a process of its own, whose peak memory includes JAX and the compiler.
"""

import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

import seasonal_jax as sj

from . import monodromy_rival
from .harness import arithmetic_peak, best_time, peak_memory, report, seconds

_OPERATIONS = 350 * 25 * 20


def main(points: int = 1000, sizes: tuple[int, ...] = (2, 20, 200)) -> None:
    """Print every figure."""
    # First, because a process inherits the peak memory of the one that starts it.
    _growth(sizes)
    _sweep(points)


def _sweep(points: int) -> None:
    model = sj.load_model("flu_seir").with_parameters(latent=8, infectious=5)
    amplitudes = np.linspace(0, 1, points)

    def sweep(gradient: bool = False) -> np.ndarray:
        wrt = list(model.parameters) if gradient else False
        return sj.sweep(model, ["R0"], {"eps": amplitudes}, wrt, progress=False)["R0"].values

    def rival() -> list[float]:
        return [monodromy_rival.reproduction_number(eps, 8, 5, 1.5) for eps in amplitudes[::40]]

    report("R0 of flu_seir: first sweep, with compilation", seconds(sweep), "s")
    report("  the same with the gradient", seconds(lambda: sweep(True)), "s")
    ours, with_gradient = (best_time(lambda g=g: sweep(g)) / points for g in (False, True))
    theirs = best_time(rival, 3) / len(amplitudes[::40])
    report("  sj.sweep, a point", ours * 1e6, "µs")
    report("  SciPy's power method, a point", theirs * 1e6, "µs")
    report("  largest relative difference", np.abs(sweep()[::40] / rival() - 1).max(), at_most=1e-8)
    report("  speed against SciPy", theirs / ours, "×", at_least=700)
    report("  cost with the gradient in all parameters", with_gradient / ours, "×", at_most=4)
    report("  share of the arithmetic peak", 100 * _OPERATIONS / ours / arithmetic_peak(), "%")


def _growth(sizes: tuple[int, ...]) -> None:
    found = []
    for size in sizes:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            first, later, memory = process.submit(_age_groups, size).result()
        report(f"R0 of a LinearODE of {size} compartments", later * 1e3, "ms")
        report("  first call, with compilation", first, "s")
        report("  peak memory", memory, "GB")
        found.append((later, memory))
    for column, name in enumerate(("time", "memory")):
        power = math.log(found[-1][column] / found[-2][column], sizes[-1] / sizes[-2])
        report(f"Power of the size in {name}, {sizes[-2]} to {sizes[-1]}", power, at_most=3)


def _age_groups(size: int) -> tuple[float, float, float]:
    ages = np.linspace(0, 1, size)
    contacts = np.exp(-4 * np.abs(ages - ages[:, None])) + 0.1
    contacts *= 36 / np.linalg.eigvalsh(contacts).max()
    model = sj.LinearODE(
        lambda t: (1 + 0.4 * jnp.cos(2 * np.pi * t - ages))[:, None] * contacts,
        np.diag(20 + 8 * ages),
        1.0,
    )

    def solve() -> jax.Array:
        return sj.reproduction_number(model)

    return seconds(solve), best_time(solve, 1 if size > 50 else 5), peak_memory()
