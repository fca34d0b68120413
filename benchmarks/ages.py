"""Influenza by age with invented contacts, written out term by term, and the same in SciPy."""

import json
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, newton

if TYPE_CHECKING:
    import seasonal_jax as sj

STARTS = [6, 100, 115, 200, 251, 300, 307, 356]
VALUES = {"beta": 0.04, "eps": 0.2, "holiday": 0.1, "latent": 1.5, "infectious": 3.0}
START = 260


def population(groups: int) -> np.ndarray:
    return np.round(6e7 / groups * (1.3 - 0.6 * np.linspace(0, 1, groups)))


def contacts(groups: int) -> tuple[np.ndarray, np.ndarray]:
    """Those of the whole year, and those at school."""
    ages = np.linspace(0, 1, groups)
    near = np.exp(-4 * np.abs(ages - ages[:, None]))
    pupils = np.exp(-6 * ages) * np.exp(-6 * ages)[:, None]
    return np.round(26 * near / groups, 5), np.round(90 * near * pupils / groups, 5)


def description(groups: int, named_contacts: bool = False) -> dict:
    """The keys of the model's file. With `named_contacts`, each contact is a parameter."""
    N, (usual, school), numbers = population(groups), contacts(groups), range(groups)
    parameters, initial, flows = dict(VALUES), {}, {}
    for i in numbers:
        names = [f"c{i}_{j}" if named_contacts else usual[i, j] for j in numbers]
        parameters |= dict(zip(names, usual[i].tolist(), strict=True)) if named_contacts else {}
        force = " + ".join(
            f"({names[j]} + terms * {school[i, j]}) * I{j} / {N[j]}" for j in numbers
        )
        initial |= {f"S{i}": f"{N[i]} - I{i}", f"E{i}": 0, f"I{i}": 1e-6 * N[i], f"R{i}": 0}
        flows[f"S{i} -> E{i}"] = f"beta * season * S{i} * ({force})"
        flows |= {f"E{i} -> I{i}": f"E{i} / latent", f"I{i} -> R{i}": f"I{i} / infectious"}
    return {
        "period": 365,
        "start": START,
        "infected": [f"{stage}{i}" for stage in "EI" for i in numbers],
        "parameters": parameters,
        "forcing": {
            "season": {"type": "sinusoid", "amplitude": "eps", "peak": 15},
            "terms": {"type": "steps", "starts": STARTS, "values": [1, "holiday"] * 4},
        },
        "initial": initial,
        "disease_free": {f"S{i}": N[i] for i in numbers},
        "flows": flows,
    }


def with_strata(groups: int, places: int = 1) -> dict:
    """The same model with arrays. Several places are linked by a matrix of commuters."""
    usual, school = ({"by": ["age", "age"], "values": x.tolist()} for x in contacts(groups))
    arrays = {"N": {"by": "age", "values": population(groups).tolist()}}
    strata, prevalence = {"age": groups}, "I / N"
    if places > 1:
        shares = 0.9 * np.eye(places) + 0.1 * np.random.default_rng(0).dirichlet(
            [1] * places, places
        )
        arrays["commuters"] = {"by": ["place", "place"], "values": shares.tolist()}
        arrays["crowding"] = {"by": "place", "values": np.linspace(0.8, 1.2, places).tolist()}
        strata, prevalence = strata | {"place": places}, "commuters @ (crowding * I / N)"
    by = ", ".join(strata)
    return {key: description(1)[key] for key in ("period", "start", "forcing")} | {
        "infected": ["E", "I"],
        "strata": strata,
        "parameters": VALUES | arrays | {"usual": usual, "school": school},
        "initial": {f"S[{by}]": "N - I", f"E[{by}]": 0, f"I[{by}]": "1e-6 * N", f"R[{by}]": 0},
        "flows": {
            "S -> E": f"beta * season * S * ((usual + terms * school) @ ({prevalence}))",
            "E -> I": "E / latent",
            "I -> R": "I / infectious",
        },
    }


def as_toml(keys: dict) -> str:
    def text(value: object) -> str:
        if not isinstance(value, dict):
            return json.dumps(value)
        return "{" + ", ".join(f'"{key}" = {text(entry)}' for key, entry in value.items()) + "}"

    return "".join(f"{key} = {text(value)}\n" for key, value in keys.items())


def model(groups: int, named_contacts: bool = False) -> "sj.Compartments":
    import seasonal_jax as sj  # The SciPy script must not wait for JAX.

    return sj.Compartments(**description(groups, named_contacts))


class InSciPy:
    """The same model. `changes` are values of its parameters, contacts included."""

    tolerance = 1e-12

    def __init__(self, groups: int, **changes: float) -> None:
        self.N, (self.usual, self.school) = population(groups), contacts(groups)
        self.values = VALUES | changes
        for name in changes.keys() - VALUES.keys():
            self.usual[tuple(map(int, name[1:].split("_")))] = changes[name]

    def _integrate(self, state: np.ndarray, first: float, last: float, factor: float) -> np.ndarray:
        """The state is S, E and I by group, in one column; or E and I, in any number of them."""
        p, N, n = self.values, self.N, len(self.N)
        jumps = (np.arange(-1, 12)[:, None] * 365 + STARTS).ravel()

        def field(t: float, y: np.ndarray, mixing: np.ndarray) -> np.ndarray:
            *S, E, I = y.reshape(len(state) // n, n, -1)
            season = 1 + p["eps"] * np.cos(2 * np.pi * (t - 15) / 365)
            new = factor * p["beta"] * season * (S[0] if S else N[:, None]) * (mixing @ I)
            onsets = E / p["latent"]
            return np.vstack([*[-new] * len(S), new - onsets, onsets - I / p["infectious"]]).ravel()

        for a, b in pairwise([first, *jumps[(jumps > first) & (jumps < last)], last]):
            in_term = np.searchsorted(jumps, a, "right") % 2
            mixing = (self.usual + (1 if in_term else p["holiday"]) * self.school) / N
            options = {
                "rtol": self.tolerance,
                "atol": 1e-100,
                "first_step": 1e-3,
                "args": (mixing,),
            }
            end = solve_ivp(field, (a, b), state.ravel(), "DOP853", **options).y[:, -1]
            state = end.reshape(state.shape)
        return state

    def growth_rate(self, factor: float = 1.0) -> float:
        """From the monodromy matrix."""
        matrix = self._integrate(np.eye(2 * len(self.N)), 0, 365, factor)
        return float(np.log(np.abs(np.linalg.eigvals(matrix)).max()) / 365)

    def growth_by_power(self, factor: float = 1.0) -> float:
        """From one vector, which half a year has settled."""
        x = self._integrate(np.ones(2 * len(self.N)), -182, 0, factor)
        return float(np.log(self._integrate(x, 0, 365, factor).sum() / x.sum()) / 365)

    def summary(self) -> list[float]:
        """R0 by the secant method, r and the final size."""
        log_number = newton(lambda x: self.growth_by_power(np.exp(-x)), 0.4, x1=0.5, tol=1e-7)
        return [float(np.exp(log_number)), self.growth_by_power(), self.final_size(START + 730)]

    def reproduction_number(self) -> float:
        return brentq(lambda number: self.growth_rate(1 / number), 1, 6, xtol=1e-12)

    def final_size(self, until: float = 4 * 365) -> float:
        seeds = 1e-6 * self.N
        state = np.concatenate([self.N - seeds, 0 * seeds, seeds])
        return float((self.N - self._integrate(state, START, until, 1.0)[: len(self.N)]).sum())


def stiff(cells: int = 160) -> "sj.LinearODE":
    """Diffusion along a line. With 160 cells its R0 is 1.96011274368."""
    import jax.numpy as jnp

    import seasonal_jax as sj

    x, differences = (np.arange(cells) + 0.5) / cells, np.diff(np.eye(cells), axis=0)
    V = 0.05 * cells**2 * differences.T @ differences + np.diag(1 + x)
    return sj.LinearODE(
        lambda t: jnp.diag(2 + np.cos(np.pi * x) * (1 + jnp.cos(2 * np.pi * t))), V, 1.0
    )
