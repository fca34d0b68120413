"""All elasticities of a model with 20 parameters: `sj.sensitivity` against differences over SciPy.

The model is seasonal SEIR with two age groups and asymptomatic cases, so it has six infected
compartments. The rival takes central differences, 41 solves for each quantity, with `odeint` at
tolerances that just give the promised accuracy. It finds R0 by the secant method on the monodromy
matrix, starting from the unperturbed answer. Our times are after compilation.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import newton

import seasonal_jax as sj

from .harness import best_time, report, seconds

Values = dict[str, float]

PERIOD, SEED, STEP = 365.0, 1e-4, 3e-4
PARAMETERS = {
    **{"c11": 0.34, "c12": 0.11, "c21": 0.09, "c22": 0.21, "eps1": 0.35, "eps2": 0.15},
    **{"latent1": 4.0, "latent2": 5.0, "sick1": 6.0, "sick2": 7.0, "silent1": 5.0, "silent2": 4.0},
    **{"share1": 0.4, "share2": 0.25, "isolation1": 0.02, "isolation2": 0.04},
    **{"peak1": 20.0, "peak2": 45.0, "weight": 0.6, "susceptibility": 1.4},
}


def model() -> sj.Compartments:
    flows, forcing, initial = {}, {}, {}
    for g, factor in (("1", 1), ("2", "susceptibility")):
        contacts = " + ".join(f"c{g}{h} * (I{h} + weight * A{h})" for h in "12")
        forcing[f"season{g}"] = {"type": "sinusoid", "amplitude": f"eps{g}", "peak": f"peak{g}"}
        initial |= {f"S{g}": 1 - SEED, f"E{g}": SEED, f"I{g}": 0, f"A{g}": 0}
        flows |= {
            f"S{g} -> E{g}": f"{factor} * season{g} * S{g} * ({contacts})",
            f"E{g} -> I{g}": f"(1 - share{g}) * E{g} / latent{g}",
            f"E{g} -> A{g}": f"share{g} * E{g} / latent{g}",
            f"I{g} ->": f"(1 / sick{g} + isolation{g}) * I{g}",
            f"A{g} ->": f"A{g} / silent{g}",
        }
    return sj.Compartments(
        flows=flows,
        forcing=forcing,
        initial=initial,
        infected=[f"{stage}{g}" for g in "12" for stage in "EIA"],
        disease_free={"S1": 1, "S2": 1},
        parameters=PARAMETERS,
        period=PERIOD,
    )


def matrices(p: Values) -> tuple[np.ndarray, np.ndarray, Callable[[float], tuple[float, float]]]:
    """The rows of F for E1 and E2 without seasons, the matrix V, and the two seasonal factors."""
    contacts = np.array([[p["c11"], p["c12"]], [p["c21"], p["c22"]]]) * [[1], [p["susceptibility"]]]
    V = np.zeros((6, 6))
    for g, first in (("1", 0), ("2", 3)):
        onset, share = 1 / p[f"latent{g}"], p[f"share{g}"]
        V[first : first + 3, first : first + 3] = [
            [onset, 0, 0],
            [-(1 - share) * onset, 1 / p[f"sick{g}"] + p[f"isolation{g}"], 0],
            [-share * onset, 0, 1 / p[f"silent{g}"]],
        ]
    eps1, eps2, peak1, peak2 = p["eps1"], p["eps2"], p["peak1"], p["peak2"]
    omega = 2 * math.pi / PERIOD

    def seasons(t: float) -> tuple[float, float]:
        return 1 + eps1 * math.cos(omega * (t - peak1)), 1 + eps2 * math.cos(omega * (t - peak2))

    return np.kron(contacts, [0, 1, p["weight"]]), V, seasons


def exponent(p: Values, R: float = 1.0) -> float:
    F, V, seasons = matrices(p)
    F, A = F / R, -V

    def slopes(x: np.ndarray, t: float) -> np.ndarray:
        first, second = seasons(t)
        A[0], A[3] = first * F[0] - V[0], second * F[1] - V[3]
        return (A @ x.reshape(6, 6)).ravel()

    last = odeint(slopes, np.eye(6).ravel(), [0, PERIOD], rtol=1e-10, atol=1e-12, mxstep=10**6)[-1]
    return math.log(np.linalg.eigvals(last.reshape(6, 6)).real.max()) / PERIOD


def reproduction_number(p: Values, guess: float) -> float:
    return float(newton(partial(exponent, p), guess, tol=1e-8))


def final_size(p: Values) -> float:
    F, V, seasons = matrices(p)
    A = np.block([[np.zeros((2, 2)), F], [np.zeros((6, 2)), -V]])

    def slopes(x: np.ndarray, t: float) -> np.ndarray:
        change, (first, second) = A @ x, seasons(t)
        young, old = first * x[0] * change[0], second * x[1] * change[1]
        change[0], change[1] = -young, -old
        change[2] += young
        change[5] += old
        return change

    start = [1 - SEED, 1 - SEED, SEED, 0, 0, SEED, 0, 0]
    last = odeint(slopes, start, [0, 3 * PERIOD], rtol=1e-10, atol=1e-13, mxstep=10**6)[-1]
    return float(2 - last[0] - last[1])


def rival(quantity: str, found: Values) -> None:
    """Put the elasticities into `found`."""
    solve: Callable[..., float] = exponent if quantity == "growth_rate" else final_size
    value = reproduction_number(PARAMETERS, 2.0) if quantity == "R0" else solve(PARAMETERS)
    if quantity == "R0":
        solve = partial(reproduction_number, guess=value)
    for name, x in PARAMETERS.items():
        up, down = (solve(PARAMETERS | {name: x * (1 + step)}) for step in (STEP, -STEP))
        found[name] = (up - down) / (2 * STEP * value)


def main() -> None:
    seir, ours, theirs = model(), 0.0, 0.0
    for quantity in ("R0", "growth_rate", "final_size"):
        call = partial(sj.sensitivity, seir, quantity)
        report(f"{quantity}: first call, with compilation", seconds(call), "s")
        expected: Values = {}
        our_time, their_time = best_time(call, 20), best_time(partial(rival, quantity, expected), 2)
        difference = max(abs(x - expected[name]) for name, x in call().elasticity.items())
        report(f"{quantity}: largest difference in an elasticity", difference, at_most=1e-5)
        report(f"{quantity}: 20 elasticities", 1e3 * our_time, "ms")
        report(f"{quantity}: speed over central differences", their_time / our_time, "×")
        ours, theirs = ours + our_time, theirs + their_time
    report("all 60 elasticities: speed over central differences", theirs / ours, "×", at_least=100)
