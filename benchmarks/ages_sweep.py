"""Influenza by age: sweeps of 16 ages over 512 amplitudes, and whole gradients for 85 ages.

The rivals are those of `ages_rivals`. Each gets the loosest setting at which its worst error is no
more than the sweep's, or 1e-8 if that is larger. SciPy runs on the last 64 amplitudes, and Numba on
all of them in two threads. The reference is Numba with short steps.

The contacts are invented. For published ones, set FLU_AGES_16 and FLU_AGES_85 to model files like
`ages.with_strata`, whose contacts at school are called `school`.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

import seasonal_jax as sj

from . import ages, ages_rivals
from .harness import arithmetic_peak, best_time, loosest, report, seconds

AMPLITUDES, SAMPLE = np.linspace(0, 1, 512), slice(-64, None)
# Steps a point, evaluations a step, and operations in each: 512 for the contacts, and the rest for
# the other rates and for combining slopes.
OPERATIONS = {"R0": 1174 * 27 * (512 + 320), "final_size": 345 * 13 * (512 + 400 + 1300)}

# From an integrator, amplitudes and the integrator's setting, to values.
Rival = Callable[[ages_rivals.Integrator, np.ndarray, float], np.ndarray]


def _model(groups: int) -> sj.Compartments:
    path = os.environ.get(f"FLU_AGES_{groups}")
    return sj.load_model(path) if path else sj.Compartments(**ages.with_strata(groups))


def _matrices(model: sj.Compartments) -> dict[str, np.ndarray]:
    return {name: np.asarray(x) for name, x in model.parameters.items() if np.ndim(x) == 2}


def _rival(model: sj.Compartments, quantity: str, warm: bool = True) -> Rival:
    matrices = _matrices(model)
    school = matrices.pop("school")
    country = ages_rivals.Country.of(
        np.asarray(model.parameters["N"]), sum(matrices.values()), school
    )
    loop = ages_rivals.reproduction_numbers if quantity == "R0" else ages_rivals.final_sizes
    options = (warm,) if quantity == "R0" else ()

    def run(
        integrate: ages_rivals.Integrator, amplitudes: np.ndarray, setting: float
    ) -> np.ndarray:
        if integrate is ages_rivals.by_odeint:
            return loop.py_func(integrate, country, amplitudes, setting, *options)
        with ThreadPoolExecutor(2) as pool:
            halves = np.array_split(amplitudes, 2)
            found = pool.map(lambda x: loop(integrate, country, x, setting, *options), halves)
            return np.concatenate(list(found))

    return run


def _sweep(model: sj.Compartments, quantity: str, against_scipy: float) -> None:
    def sweep() -> np.ndarray:
        return sj.sweep(model, [quantity], {"eps": AMPLITUDES}, progress=False)[quantity].values

    report(f"{quantity} of 16 ages: first sweep, with compilation", seconds(sweep), "s")
    ours, warm = best_time(sweep) / len(AMPLITUDES), _rival(model, quantity)
    exact = _rival(model, quantity, warm=False)(ages_rivals.by_numba, AMPLITUDES, 0.5)
    worst = np.abs(sweep() / exact - 1).max()
    report("  sj.sweep, a point", 1e3 * ours, "ms")
    report("  worst relative error", worst, at_most=1e-8 if quantity == "R0" else 1e-6)
    report(
        "  share of the arithmetic peak", 100 * OPERATIONS[quantity] / ours / arithmetic_peak(), "%"
    )

    def race(name: str, rival: Rival, with_numba: bool, target: float | None) -> None:
        integrate = ages_rivals.by_numba if with_numba else ages_rivals.by_odeint
        settings = np.geomspace(4, 0.5, 16) if with_numba else 10 ** -np.arange(6, 11, 0.5)
        part = slice(None) if with_numba else SAMPLE

        def error(setting: float) -> float:
            return np.abs(rival(integrate, AMPLITUDES[part], setting) / exact[part] - 1).max()

        setting = loosest(settings, error, max(worst, 1e-8))
        theirs = best_time(lambda: rival(integrate, AMPLITUDES[part], setting), 3)
        theirs /= len(AMPLITUDES[part])
        report(f"  {name}, a point", 1e3 * theirs, "ms")
        report("    speed against it", theirs / ours, "×", at_least=target)

    race("SciPy", warm, False, against_scipy)
    race("Numba on two threads", warm, True, 2)
    if quantity == "R0":
        cold = _rival(model, quantity, warm=False)
        race("SciPy with each point on its own", cold, False, None)
        race("Numba with each point on its own", cold, True, None)


def _gradient(model: sj.Compartments, name: str, function: Callable[..., jax.Array]) -> None:
    contacts = _matrices(model)
    in_contacts = jax.value_and_grad(lambda contacts: function(model.with_parameters(**contacts)))
    value, count = best_time(lambda: function(model), 8), sum(x.size for x in contacts.values())
    report(f"{name} of 85 ages", 1e3 * value, "ms")
    cost = best_time(lambda: in_contacts(contacts), 8) / value
    report(f"  with its gradient in {count} contacts", cost, "×", at_most=6)
    cost = best_time(lambda: jax.value_and_grad(function)(model), 8) / value
    report("  with its gradient in every parameter", cost, "×")


def main() -> None:
    small, large = _model(16), _model(85)
    _sweep(small, "R0", against_scipy=50)
    _sweep(small, "final_size", against_scipy=20)
    _gradient(large, "R0", sj.reproduction_number)
    _gradient(large, "Final size", sj.final_size)
