"""Kinds of compartment model with random numbers, each written twice without the package.

`keys` are those of its model file, and `system` is the same model for `compartment_reference`.
Transmission is scaled for a mean R0 of roughly 0.3 to 15, and amplitudes run up to 1. One draw in
five has short generations.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from types import SimpleNamespace
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from .compartment_reference import OUTSIDE, Entry, Flow, Numbers, System, Values

QUANTITIES = ("R0", "r", "final size")


class Dice:
    """The distributions that the kinds share."""

    def __init__(self, *seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        self.uniform = self.rng.uniform
        self.mean_r0 = self.spread(0.3, 15) if self.uniform() < 0.5 else self.spread(0.8, 3)
        self.pace = self.spread(0.5, 2) if self.uniform() < 0.2 else self.spread(2, 20)

    def spread(
        self, low: float, high: float, shape: int | tuple[int, ...] | None = None
    ) -> Numbers:
        """Uniform in the logarithm."""
        return np.exp(self.uniform(np.log(low), np.log(high), shape))

    def days(self, shape: int | None = None) -> Numbers:
        """The length of a stage."""
        return self.pace * self.spread(0.5, 2, shape)

    def amplitude(self) -> float:
        return min(self.uniform(0, 1.15), 1.0)

    def dates(self, count: int, period: float = 365) -> np.ndarray:
        """Ascending, and at least a fifth of an equal share of the period apart."""
        return period * (np.arange(count) + self.uniform(0.1, 0.9, count)) / count

    def contacts(self, groups: int) -> np.ndarray:
        """Mostly within groups, with spectral radius 1."""
        matrix = self.spread(0.03, 1, (groups, groups)) + np.diag(self.spread(0.3, 5, groups))
        return matrix / np.abs(np.linalg.eigvals(matrix)).max()

    def coupling(self, groups: int) -> np.ndarray:
        """Between places, from 1e-7 to 0.3."""
        return self.spread(1e-6, 0.3) * self.spread(0.1, 1, (groups, groups)) * (1 - np.eye(groups))

    def epidemic(self, period: float = 365) -> dict[str, float]:
        """When and how it starts, and when and by how much an intervention cuts it."""
        start = self.uniform(0, period)
        return {
            "start": start,
            "seed": self.spread(1e-8, 1e-2),
            "onset": start + period * self.spread(0.02, 1.2),
            "cut": self.uniform(0.1, 1),
        }


def _numbered(stem: str, values: np.ndarray) -> dict[str, float]:
    return {f"{stem}{k}": value for k, value in enumerate(values)}


def _names(stem: str, count: int) -> list[str]:
    return list(_numbered(stem, np.zeros(count)))


def _listed(p: SimpleNamespace, stem: str, count: int) -> np.ndarray:
    return np.array([getattr(p, name) for name in _names(stem, count)])


def _wave(t: np.ndarray, amplitude: Numbers, peak: Numbers, period: float = 365) -> np.ndarray:
    return 1 + amplitude * np.cos(2 * np.pi * (t - peak) / period)


def _steps(t: np.ndarray, starts: np.ndarray, values: list[float] | np.ndarray) -> np.ndarray:
    return np.asarray(values)[np.searchsorted(starts, t) - 1]


def _spline(times: np.ndarray, values: np.ndarray) -> CubicSpline:
    closed = np.append(times, times[0] + 365), np.concatenate([values, values[:1]])
    return CubicSpline(*closed, bc_type="periodic")


def _blocks(count: int, groups: int) -> np.ndarray:
    """The indices of so many compartments, each with so many groups."""
    return np.arange(count * groups).reshape(count, groups)


_SINUSOID = {"type": "sinusoid", "amplitude": "eps", "peak": "peak"}
_TERMS = {"type": "steps", "starts": _names("switch", 4), "values": [1, "holiday"] * 2}
_LOCKDOWN = {"at": "onset", "set": {"beta": "beta * cut"}}


class Kind(ABC):
    """A structure, which the package compiles once for all its draws."""

    keys: ClassVar[Mapping[str, object]]
    axes: ClassVar[Mapping[str, list[str]]] = {}
    """The strata of each array."""
    endemic = False
    """If so, infections are counted up to a time."""
    among: ClassVar[list[str] | None] = None

    @abstractmethod
    def draw(self, dice: Dice) -> Values: ...

    @abstractmethod
    def system(self, p: SimpleNamespace) -> System: ...

    def equations(self, values: Values) -> System:
        return self.system(SimpleNamespace(**values))


class Lockdown(Kind):
    """SIR with a free period, seasonal recovery, and a lockdown that is lifted."""

    keys: ClassVar = {
        "period": "T",
        "infected": ["I"],
        "forcing": {"season": _SINUSOID},
        "initial": {"S": "1 - I", "I": "seed", "R": 0},
        "flows": {
            "S -> I": "beta * season * S * I",
            "I -> R": "gamma * (1 + swing * cos(2 * pi * t / T)) * I",
        },
        "interventions": [_LOCKDOWN, {"at": "onset + lasting", "set": {"beta": "beta"}}],
    }

    def draw(self, dice: Dice) -> Values:
        T = dice.rng.choice([1.0, 12.0, 52.0, 365.0])
        gamma = 1 / (T * dice.spread(1e-3, 3))
        return dice.epidemic(T) | {
            "T": T,
            "beta": dice.mean_r0 * gamma,
            "gamma": gamma,
            "eps": dice.amplitude(),
            "peak": dice.uniform(0, T),
            "swing": dice.uniform(0, 0.5),
            "lasting": T * dice.spread(0.05, 2),
        }

    def system(self, p: SimpleNamespace) -> System:
        S, R, I = range(3)
        return System(
            np.array([1.0, 0]),
            1,
            Flow(S, I, p.seed),
            lambda t: [
                Flow(S, I, p.beta * _wave(t, p.eps, p.peak, p.T), I),
                Flow(I, R, p.gamma * _wave(t, p.swing, 0, p.T)),
            ],
            interventions=[
                (p.onset, {"beta": p.beta * p.cut}),
                (p.onset + p.lasting, {"beta": p.beta}),
            ],
            period=p.T,
        )


class Carriers(Kind):
    """SEIR with carriers for up to two years, a latent stage that may be stiff, and steps to 0."""

    keys: ClassVar = {
        "period": 365,
        "infected": ["E", "I", "C"],
        "forcing": {
            "terms": {"type": "steps", "starts": _names("switch", 4), "values": _names("level", 4)}
        },
        "initial": {"S": "N - I", "E": 0, "I": "seed * N", "C": 0, "R": 0},
        "flows": {
            "S -> E": "beta * terms * S * (I + weak * C) / N",
            "E -> I": "E / latent",
            "I -> C": "chronic * I / infectious",
            "I -> R": "(1 - chronic) * I / infectious",
            "C -> R": "C / carriage",
        },
        "interventions": [{"at": "onset", "set": {"infectious": "infectious * cut"}}],
    }

    def draw(self, dice: Dice) -> Values:
        infectious, carriage = dice.days(), dice.spread(20, 730)
        chronic, weak = dice.spread(0.01, 0.5), dice.spread(0.01, 0.5)
        levels = dice.uniform(0.3, 1.7, 4)
        levels[dice.rng.integers(4)] *= dice.uniform() > 0.25
        return (
            dice.epidemic()
            | _numbered("switch", dice.dates(4))
            | _numbered("level", levels)
            | {"infectious": infectious, "carriage": carriage, "chronic": chronic, "weak": weak}
            | {
                "N": dice.spread(1, 1e8),
                "beta": dice.mean_r0 / (infectious + chronic * weak * carriage),
                "latent": dice.spread(0.02, 0.3) if dice.uniform() < 0.2 else dice.days(),
            }
        )

    def system(self, p: SimpleNamespace) -> System:
        (S, R, E, I, C), switches = range(5), _listed(p, "switch", 4)

        def flows(t: np.ndarray) -> list[Flow]:
            force = p.beta * _steps(t, switches, _listed(p, "level", 4)) / p.N
            return [
                Flow(S, E, force, I),
                Flow(S, E, force * p.weak, C),
                Flow(E, I, 1 / p.latent),
                Flow(I, C, p.chronic / p.infectious),
                Flow(I, R, (1 - p.chronic) / p.infectious),
                Flow(C, R, 1 / p.carriage),
            ]

        isolation = [(p.onset, {"infectious": p.infectious * p.cut})]
        return System(
            np.array([p.N, 0]), 3, Flow(S, I, p.seed * p.N), flows, switches, (), isolation
        )


class Humidity(Kind):
    """SEIRS whose transmission falls exponentially with a cubic table of humidity."""

    endemic = True
    keys: ClassVar = {
        "period": 365,
        "infected": ["E", "I"],
        "forcing": {
            "q": {
                "type": "table",
                "times": _names("date", 12),
                "values": _names("humidity", 12),
                "interpolation": "cubic",
            }
        },
        "initial": {"S": "1 - I", "E": 0, "I": "seed", "R": 0},
        "flows": {
            "S -> E": "beta * (0.4 + 0.6 * exp(steepness * (10 - q))) * S * I",
            "E -> I": "E / latent",
            "I -> R": "I / infectious",
            "R -> S": "R / immunity",
        },
        "interventions": [_LOCKDOWN],
    }

    def draw(self, dice: Dice) -> Values:
        dates, infectious = dice.dates(12), dice.days()
        humidity = 10 * _wave(dates, dice.uniform(0.1, 0.7), dice.uniform(0, 365))
        return (
            dice.epidemic()
            | _numbered("date", dates)
            | _numbered("humidity", humidity + dice.uniform(-1.5, 1.5, 12))
            | {"beta": dice.mean_r0 / infectious, "infectious": infectious, "latent": dice.days()}
            | {"steepness": dice.uniform(0.02, 0.2), "immunity": dice.spread(100, 3000)}
        )

    def system(self, p: SimpleNamespace) -> System:
        (S, R, E, I), q = range(4), _spline(_listed(p, "date", 12), _listed(p, "humidity", 12))
        return System(
            np.array([1.0, 0]),
            2,
            Flow(S, I, p.seed),
            lambda t: [
                Flow(S, E, p.beta * (0.4 + 0.6 * np.exp(p.steepness * (10 - q(t)))), I),
                Flow(E, I, 1 / p.latent),
                Flow(I, R, 1 / p.infectious),
                Flow(R, S, 1 / p.immunity),
            ],
            q.x[:-1],
            interventions=[(p.onset, {"beta": p.beta * p.cut})],
        )


class Festival(Kind):
    """SEIR with monthly breaks, a brief smooth surge, and a gathering that infects at once."""

    keys: ClassVar = {
        "period": 364,
        "infected": ["E", "I"],
        "definitions": {
            "month": "ifelse(t % 28 < working, 1, holiday)",
            "surge": "1 + crowd * exp(-((t % 364 - day) / width)^2)",
        },
        "initial": {"S": "1 - I", "E": 0, "I": "seed", "R": 0},
        "flows": {
            "S -> E": "beta * month * surge * S * I",
            "E -> I": "E / latent",
            "I -> R": "I / infectious",
        },
        "pulses": [{"at": "gathering", "flows": {"S -> E": "mixing * S * I"}}],
        "interventions": [{"at": "onset", "set": {"crowd": "crowd * cut"}}],
    }

    def draw(self, dice: Dice) -> Values:
        infectious = dice.days()
        return (
            dice.epidemic()
            | {"beta": dice.mean_r0 / infectious, "infectious": infectious, "latent": dice.days()}
            | {"working": dice.uniform(14, 26), "holiday": dice.uniform(0.3, 1)}
            | {"crowd": dice.spread(1, 50), "day": dice.uniform(30, 330)}
            | {"width": dice.spread(0.05, 4), "gathering": dice.uniform(0, 364)}
            | {"mixing": dice.uniform(0.1, 1)}
        )

    def system(self, p: SimpleNamespace) -> System:
        (S, R, E, I), months = range(4), np.arange(0, 364, 28)

        def flows(t: np.ndarray) -> list[Flow]:
            surge = 1 + p.crowd * np.exp(-(((t - p.day) / p.width) ** 2))
            return [
                Flow(S, E, p.beta * np.where(t % 28 < p.working, 1, p.holiday) * surge, I),
                Flow(E, I, 1 / p.latent),
                Flow(I, R, 1 / p.infectious),
            ]

        return System(
            np.array([1.0, 0]),
            2,
            Flow(S, I, p.seed),
            flows,
            [*months, *(months + p.working), *(p.day + p.width * np.arange(-7, 8))],
            [(p.gathering, [Flow(S, E, p.mixing, I)])],
            [(p.onset, {"crowd": p.crowd * p.cut})],
            period=364,
        )


class Campaigns(Kind):
    """Measles with births, school terms and two vaccination days a year."""

    endemic = True
    keys: ClassVar = {
        "period": 365,
        "infected": ["E", "I"],
        "forcing": {"terms": _TERMS},
        "initial": {"S": "naive * N - I", "E": 0, "I": "seed * N", "R": "(1 - naive) * N"},
        "flows": {
            "-> S": "mu * N",
            "S -> E": "beta * terms * S * I / N",
            "E -> I": "E / latent",
            "I -> R": "I / infectious",
        }
        | {f"{name} ->": f"mu * {name}" for name in "SEIR"},
        "pulses": [{"at": "day", "every": 182.5, "flows": {"S -> R": "coverage * S"}}],
        "interventions": [{"at": "onset", "set": {"coverage": "coverage * cut"}}],
    }

    def draw(self, dice: Dice) -> Values:
        mu, coverage = 1 / (365 * dice.spread(10, 80)), dice.spread(0.01, 0.8)
        infectious, susceptible = dice.days(), mu / (mu + coverage / 182.5)
        susceptible = max(susceptible, 0.03)
        return (
            dice.epidemic()
            | _numbered("switch", dice.dates(4))
            | {"beta": dice.mean_r0 / infectious / susceptible, "infectious": infectious}
            | {"latent": dice.days(), "holiday": dice.uniform(0.2, 1), "N": dice.spread(1e3, 1e8)}
            | {"mu": mu, "coverage": coverage, "day": dice.uniform(0, 365)}
            | {"naive": min(susceptible * dice.spread(0.7, 2), 0.95)}
        )

    def system(self, p: SimpleNamespace) -> System:
        (S, R, E, I), switches = range(4), _listed(p, "switch", 4)
        return System(
            p.N * np.array([p.naive, 1 - p.naive]),
            2,
            Flow(S, I, p.seed * p.N),
            lambda t: [
                Flow(OUTSIDE, S, p.mu * p.N),
                Flow(S, E, p.beta * _steps(t, switches, [1, p.holiday] * 2) / p.N, I),
                Flow(E, I, 1 / p.latent),
                Flow(I, R, 1 / p.infectious),
                Flow(np.arange(4), OUTSIDE, p.mu),
            ],
            switches,
            [(p.day + later, [Flow(S, R, p.coverage)]) for later in (0, 182.5)],
            [(p.onset, {"coverage": p.coverage * p.cut})],
        )


class Culls(Kind):
    """Wildlife with seasonal births, crowding, and a yearly cull that favours the sick."""

    endemic = True
    keys: ClassVar = {
        "period": 365,
        "infected": ["E", "I"],
        "forcing": {"season": _SINUSOID},
        "definitions": {"N": "S + E + I"},
        "initial": {"S": "K - I", "E": 0, "I": "seed * K"},
        "flows": {
            "-> S": "births * season * S",
            "S -> E": "beta * S * I / (N + sparse * K)",
            "E -> I": "E / latent",
            "S ->": "births * S * N / K",
            "E ->": "births * E * N / K",
            "I ->": "births * I * N / K + I / infectious",
        },
        "pulses": [
            {"at": "day", "flows": {"S ->": "cull * S", "E ->": "cull * E", "I ->": "found * I"}}
        ],
        "interventions": [_LOCKDOWN],
    }

    def draw(self, dice: Dice) -> Values:
        latent, infectious = 5 * dice.days(2)
        births, sparse = dice.spread(1, 4) / 365, dice.spread(0.1, 3)
        beta = dice.mean_r0 * (1 + sparse) * (1 + births * latent) * (births + 1 / infectious)
        return (
            dice.epidemic()
            | {"beta": beta, "latent": latent, "infectious": infectious, "births": births}
            | {"sparse": sparse, "K": dice.spread(10, 1e5), "day": dice.uniform(0, 365)}
            | {"eps": dice.amplitude(), "peak": dice.uniform(0, 365)}
            | {"cull": dice.uniform(0.02, 0.4), "found": dice.uniform(0.4, 0.999)}
        )

    def system(self, p: SimpleNamespace) -> System:
        S, E, I = everyone = np.arange(3)
        return System(
            np.array([p.K]),
            2,
            Flow(S, I, p.seed * p.K),
            lambda t: [
                Flow(OUTSIDE, S, p.births * _wave(t, p.eps, p.peak), S),
                Flow(S, E, p.beta, I, per=0),
                Flow(E, I, 1 / p.latent),
                Flow(I, OUTSIDE, 1 / p.infectious),
                Flow(everyone[:, None], OUTSIDE, p.births / p.K, everyone),
            ],
            pulses=[(p.day, [Flow(everyone, OUTSIDE, np.array([p.cull, p.cull, p.found]))])],
            interventions=[(p.onset, {"beta": p.beta * p.cut})],
            totals=[(p.sparse * p.K, everyone)],
        )


class Mosquitoes(Kind):
    """Hosts and vectors. These emerge with a table of rain, bite above a temperature, and are
    sprayed once a year."""

    among: ClassVar = ["Ih"]
    keys: ClassVar = {
        "period": 365,
        "infected": ["Ih", "Ev", "Iv"],
        "forcing": {
            "rain": {"type": "table", "values": _names("rain", 6)},
            "T": {"type": "table", "values": _names("degrees", 4), "interpolation": "cubic"},
        },
        "definitions": {"bites": "beta * max(T - coldest, 0) / 10"},
        "initial": {"Sh": "N - Ih", "Ih": "seed * N", "Rh": 0, "Sv": "density * N"}
        | {"Ev": 0, "Iv": 0},
        "flows": {
            "-> Sv": "mu * density * N * rain",
            "Sh -> Ih": "bites * Sh * Iv / N",
            "Sv -> Ev": "bites * Sv * Ih / N",
            "Ev -> Iv": "Ev / latent",
            "Ih -> Rh": "Ih / infectious",
        }
        | {f"{name} ->": f"mu * {name}" for name in ("Sv", "Ev", "Iv")},
        "pulses": [{"at": "day", "flows": {f"{x} ->": f"spray * {x}" for x in ("Sv", "Ev", "Iv")}}],
        "interventions": [_LOCKDOWN],
    }

    def draw(self, dice: Dice) -> Values:
        mu, latent, density = 1 / dice.spread(5, 30), dice.spread(3, 15), dice.spread(0.3, 20)
        infectious = 2 * dice.days()
        degrees = 25 * _wave(np.arange(4) * 365 / 4, dice.uniform(0.05, 0.6), dice.uniform(0, 365))
        return (
            dice.epidemic()
            | _numbered("rain", dice.spread(0.05, 3, 6))
            | _numbered("degrees", degrees + dice.uniform(-1, 1, 4))
            | {"beta": dice.mean_r0 * np.sqrt(mu * (1 + mu * latent) / (density * infectious))}
            | {"mu": mu, "latent": latent, "density": density, "infectious": infectious}
            | {"coldest": dice.uniform(12, 19), "N": dice.spread(1e2, 1e7)}
            | {"day": dice.uniform(0, 365), "spray": dice.uniform(0.1, 0.99)}
        )

    def system(self, p: SimpleNamespace) -> System:
        Sh, Rh, Sv, Ih, Ev, Iv = range(6)
        vectors, dates = np.array([Sv, Ev, Iv]), (np.arange(6) + 0.5) * 365 / 6
        T = _spline((np.arange(4) + 0.5) * 365 / 4, _listed(p, "degrees", 4))

        def flows(t: np.ndarray) -> list[Flow]:
            rain = np.interp(t, dates, _listed(p, "rain", 6), period=365)
            bites = p.beta * np.maximum(T(t) - p.coldest, 0) / 10 / p.N
            return [
                Flow(OUTSIDE, Sv, p.mu * p.density * p.N * rain),
                Flow(Sh, Ih, bites, Iv),
                Flow(Sv, Ev, bites, Ih),
                Flow(Ev, Iv, 1 / p.latent),
                Flow(Ih, Rh, 1 / p.infectious),
                Flow(vectors, OUTSIDE, p.mu),
            ]

        return System(
            p.N * np.array([1, 0, p.density]),
            3,
            Flow(Sh, Ih, p.seed * p.N),
            flows,
            [*dates, *T.x[:-1], *T.solve(p.coldest, extrapolate=False)],
            [(p.day, [Flow(vectors, OUTSIDE, p.spray)])],
            [(p.onset, {"beta": p.beta * p.cut})],
            among=[Ih],
        )


class Ages(Kind):
    """SEIR in six ages under a season and school terms. Schools close, and open again."""

    axes: ClassVar = {name: ["age"] for name in ("N", "infectious")} | {
        name: ["age", "age"] for name in ("usual", "school")
    }
    keys: ClassVar = {
        "period": 365,
        "infected": ["E", "I"],
        "strata": {"age": 6},
        "forcing": {"season": _SINUSOID, "terms": _TERMS},
        "initial": {"S[age]": "N - I", "E[age]": 0, "I[age]": "seed * N", "R[age]": 0},
        "flows": {
            "S -> E": "beta * season * S * ((usual + terms * school) @ (I / N))",
            "E -> I": "E / latent",
            "I -> R": "I / infectious",
        },
        "interventions": [
            {"at": "onset", "set": {"school": "school * cut", "usual[2,2]": 0}},
            {"at": "onset + lasting", "set": {"school": "school"}},
        ],
    }

    def draw(self, dice: Dice) -> Values:
        pupils = np.array([0.5, 1, 1, 0.2, 0.05, 0])
        return (
            dice.epidemic()
            | _numbered("switch", dice.dates(4))
            | {
                "usual": 0.7 * dice.contacts(6),
                "school": dice.contacts(6) * np.outer(pupils, pupils),
            }
            | {"beta": dice.mean_r0 / dice.pace, "infectious": dice.days(6), "latent": dice.days()}
            | {"N": dice.spread(1e4, 1e7, 6), "eps": dice.amplitude(), "peak": dice.uniform(0, 365)}
            | {"holiday": dice.uniform(0, 0.8), "lasting": dice.spread(10, 300)}
        )

    def system(self, p: SimpleNamespace) -> System:
        (S, R, E, I), switches = _blocks(4, 6), _listed(p, "switch", 4)

        def flows(t: np.ndarray) -> list[Flow]:
            contacts = p.usual + _steps(t, switches, [1, p.holiday] * 2) * p.school
            return [
                Flow(S[:, None], E[:, None], p.beta * _wave(t, p.eps, p.peak) * contacts / p.N, I),
                Flow(E, I, 1 / p.latent),
                Flow(I, R, 1 / p.infectious),
            ]

        apart = p.usual.copy()
        apart[1, 1] = 0
        closure = [
            (p.onset, {"school": p.school * p.cut, "usual": apart}),
            (p.onset + p.lasting, {"school": p.school}),
        ]
        seeds = Flow(S, I, p.seed * p.N)
        return System(np.append(p.N, 0 * p.N), 12, seeds, flows, switches, (), closure)


class Towns(Kind):
    """SEIR in three ages and three towns, each with its own table of climate. One is seeded."""

    axes: ClassVar = {
        "N": ["age", "town"],
        "contacts": ["age", "age"],
        "visits": ["town", "town"],
        "weather": ["quarter", "town"],
    }
    keys: ClassVar = {
        "period": 365,
        "infected": ["E", "I"],
        "strata": {"age": 3, "town": 3, "quarter": 4},
        "definitions": {"first": {"by": "town", "values": [1, 0, 0]}},
        "forcing": {
            "climate": {
                "type": "table",
                "by": "town",
                "values": [[f"weather['{k}', '{town}']" for town in "123"] for k in "1234"],
            }
        },
        "initial": {"S[age, town]": "N - I", "E[age, town]": 0}
        | {"I[age, town]": "seed * first * N", "R[age, town]": 0},
        "flows": {
            "S -> E": "beta * climate * S * (contacts @ (I / N + (visits @ (I / N))))",
            "E -> I": "E / latent",
            "I -> R": "I / infectious",
        },
        "interventions": [{"at": "onset", "set": {"visits": "visits * cut"}}],
    }

    def draw(self, dice: Dice) -> Values:
        infectious = dice.days()
        return (
            dice.epidemic()
            | {"beta": dice.mean_r0 / infectious, "infectious": infectious, "latent": dice.days()}
            | {"N": dice.spread(1e3, 1e6, (3, 3)), "contacts": dice.contacts(3)}
            | {"visits": dice.coupling(3)}
            | {"weather": 1 + dice.amplitude() * dice.uniform(-1, 1, (4, 3))}
        )

    def system(self, p: SimpleNamespace) -> System:
        (S, R, E, I), N, dates = _blocks(4, 9), p.N.ravel(), (np.arange(4) + 0.5) * 365 / 4
        mixing = p.beta * np.kron(p.contacts, np.eye(3) + p.visits) / N

        def flows(t: np.ndarray) -> list[Flow]:
            climate = np.hstack([np.interp(t, dates, x, period=365) for x in p.weather.T] * 3)
            return [
                Flow(S[:, None], E[:, None], climate * mixing, I),
                Flow(E, I, 1 / p.latent),
                Flow(I, R, 1 / p.infectious),
            ]

        seeds, ban = Flow(S[::3], I[::3], p.seed * N[::3]), {"visits": p.visits * p.cut}
        return System(np.append(N, 0 * N), 18, seeds, flows, dates, (), [(p.onset, ban)])


class Travel(Kind):
    """SIRS in four patches whose seasons peak at different times, linked by migration."""

    endemic = True
    axes: ClassVar = {name: ["patch"] for name in ("N", "beta", "peak")} | {
        "travel": ["patch", "patch"]
    }
    keys: ClassVar = {
        "period": 365,
        "infected": ["I"],
        "strata": {"patch": 4},
        "initial": {"S[patch]": "N - I", "I[patch]": "seed * N", "R[patch]": 0},
        "flows": {
            "S -> I": "beta * (1 + eps * cos(2 * pi * (t - peak) / 365)) * S * I / (S + I + R)",
            "I -> R": "I / infectious",
            "R -> S": "R / immunity",
        },
        "moves": [{"along": "patch", "rate": "travel"}],
        "interventions": [{"at": "onset", "set": {"travel": "travel * cut"}}],
    }

    def draw(self, dice: Dice) -> Values:
        infectious = dice.days()
        return (
            dice.epidemic()
            | {"beta": dice.mean_r0 / infectious * dice.spread(0.8, 1.25, 4)}
            | {"infectious": infectious, "immunity": dice.spread(200, 5000)}
            | {"N": dice.spread(1e3, 1e6, 4), "travel": dice.coupling(4)}
            | {"eps": dice.amplitude(), "peak": dice.uniform(0, 365, 4)}
        )

    def system(self, p: SimpleNamespace) -> System:
        S, R, I = everyone = _blocks(3, 4)
        return System(
            np.append(p.N, 0 * p.N),
            4,
            Flow(S, I, p.seed * p.N),
            lambda t: [
                Flow(S, I, p.beta * _wave(t, p.eps, p.peak), I, np.arange(4)),
                Flow(I, R, 1 / p.infectious),
                Flow(R, S, 1 / p.immunity),
                *(Flow(x[:, None], x, p.travel) for x in everyone),
            ],
            interventions=[(p.onset, {"travel": p.travel * p.cut})],
            totals=[(0, members) for members in everyone.T],
        )


class Grades(Kind):
    """SIR in three ages with births. A share moves up on one day, and is vaccinated on another."""

    endemic = True
    axes: ClassVar = {name: ["age"] for name in ("N", "coverage", "mu", "promoted")} | {
        "contacts": ["age", "age"]
    }
    keys: ClassVar = {
        "period": 365,
        "infected": ["I"],
        "strata": {"age": 3},
        "forcing": {"season": {"type": "harmonics", "cos": ["a1", "a2"], "sin": ["b1", "b2"]}},
        "initial": {"S[age]": "N / 2 - I", "I[age]": "seed * N", "R[age]": "N / 2"},
        "flows": {
            "-> S['1']": "births",
            "S -> I": "beta * season * S * (contacts @ (I / N))",
            "I -> R": "I / infectious",
        }
        | {f"{name} ->": f"mu * {name}" for name in "SIR"},
        "pulses": [{"at": "day", "flows": {"S -> R": "coverage * S"}}],
        "moves": [{"along": "age", "at": "autumn", "share": "promoted"}],
        "interventions": [_LOCKDOWN],
    }

    def draw(self, dice: Dice) -> Values:
        infectious, waves = dice.days(), dice.uniform(-1, 1, (2, 2))
        waves *= 0.999 * dice.amplitude() / np.hypot(*waves).sum()
        promoted, mu = dice.uniform(0.1, 0.99, 3), dice.spread(0.01, 0.2, 3) / 365
        births = dice.spread(1, 1e3)
        return (
            dice.epidemic()
            | dict(zip(("a1", "a2", "b1", "b2"), waves.ravel(), strict=True))
            | {"beta": 2 * dice.mean_r0 / infectious, "infectious": infectious}
            | {"N": births / np.append(promoted[:2] / 365, mu[2]), "contacts": dice.contacts(3)}
            | {"births": births, "mu": mu, "promoted": promoted, "autumn": dice.uniform(0, 365)}
            | {"coverage": dice.spread(0.02, 0.7, 3), "day": dice.uniform(0, 365)}
        )

    def system(self, p: SimpleNamespace) -> System:
        S, R, I = everyone = _blocks(3, 3)

        def flows(t: np.ndarray) -> list[Flow]:
            x = 2 * np.pi * t / 365
            season = 1 + p.a1 * np.cos(x) + p.b1 * np.sin(x)
            season += p.a2 * np.cos(2 * x) + p.b2 * np.sin(2 * x)
            return [
                Flow(OUTSIDE, S[0], p.births),
                Flow(S[:, None], I[:, None], p.beta * season * p.contacts / p.N, I),
                Flow(I, R, 1 / p.infectious),
                Flow(everyone, OUTSIDE, p.mu),
            ]

        pulses = [
            (p.day, [Flow(S, R, p.coverage)]),
            (p.autumn, [Flow(everyone[:, :-1], everyone[:, 1:], p.promoted[:-1])]),
        ]
        lockdown = [(p.onset, {"beta": p.beta * p.cut})]
        return System(np.tile(p.N / 2, 2), 3, Flow(S, I, p.seed * p.N), flows, (), pulses, lockdown)


class Cholera(Kind):
    """Ages by doses of a leaky vaccine, and a reservoir that saturates. A campaign starts late."""

    axes: ClassVar = {"N": ["age"], "shedding": ["age"], "contacts": ["age", "age"]}
    keys: ClassVar = {
        "period": 365,
        "infected": ["I", "W"],
        "strata": {"age": 3, "dose": ["none", "one"]},
        "forcing": {
            "rain": {"type": "table", "times": _names("date", 5), "values": _names("rain", 5)},
            "heat": _SINUSOID,
        },
        "definitions": {
            "share": {"by": "dose", "values": ["1 - vaccinated", "vaccinated"]},
            "leak": {"by": "dose", "values": [1, "1 - efficacy"]},
            "force": "beta * (contacts @ (sum(I, dose) / N)) + water * rain * W / (K + W)",
        },
        "initial": {"S[age, dose]": "N * share - I", "I[age, dose]": "seed * N * share"}
        | {"W": 0, "R": 0},
        "flows": {
            "S -> I": "leak * force * S",
            "I -> R": "I / infectious",
            "-> W": "sum(shedding * I)",
            "W ->": "heat * W / survival",
            "S['none'] -> S['one']": "rolling * rollout * S['none']",
        },
        "interventions": [{"at": "onset", "set": {"rolling": 1, "water": "water * cut"}}],
    }

    def draw(self, dice: Dice) -> Values:
        infectious, survival, direct = dice.days(), dice.spread(2, 100), dice.uniform(0.02, 0.98)
        N, shedding, K = dice.spread(1e3, 1e6, 3), dice.spread(0.3, 3, 3), dice.spread(0.1, 10)
        K *= N @ shedding * survival / 10
        water = (1 - direct) * dice.mean_r0 * K / (N @ shedding * survival * infectious)
        return (
            dice.epidemic()
            | _numbered("date", dice.dates(5))
            | _numbered("rain", dice.spread(0.1, 4, 5))
            | {"beta": direct * dice.mean_r0 / infectious, "water": water, "K": K, "N": N}
            | {"infectious": infectious, "survival": survival, "shedding": shedding}
            | {"contacts": dice.contacts(3), "eps": dice.amplitude(), "peak": dice.uniform(0, 365)}
            | {"vaccinated": dice.uniform(0.01, 0.5), "efficacy": dice.uniform(0.3, 0.95)}
            | {"rolling": 0.0, "rollout": dice.spread(1e-3, 0.05)}
        )

    def system(self, p: SimpleNamespace) -> System:
        S, R, I, W = np.arange(6), 6, np.arange(7, 13), 13
        people = np.kron(p.N, [1 - p.vaccinated, p.vaccinated])
        leak, dates = np.tile([1, 1 - p.efficacy], 3), _listed(p, "date", 5)
        mixing = p.beta * leak[:, None] * np.kron(p.contacts / p.N, np.ones((2, 2)))

        def flows(t: np.ndarray) -> list[Flow]:
            rain = np.interp(t, dates, _listed(p, "rain", 5), period=365)
            return [
                Flow(S[:, None], I[:, None], mixing, I),
                Flow(S, I, leak * p.water * rain, W, per=0),
                Flow(I, R, 1 / p.infectious),
                Flow(OUTSIDE, W, np.repeat(p.shedding, 2), I),
                Flow(W, OUTSIDE, _wave(t, p.eps, p.peak) / p.survival),
                Flow(S[::2], S[1::2], p.rolling * p.rollout),
            ]

        campaign = [(p.onset, {"rolling": 1.0, "water": p.water * p.cut})]
        seeds = Flow(S, I, p.seed * people)
        return System(np.append(people, 0), 7, seeds, flows, dates, (), campaign, [(p.K, [W])])


KINDS = {kind.__name__.lower(): kind() for kind in Kind.__subclasses__()}
# R0 and r describe the model before any intervention, and whatever its first cases are.
_OF_THE_EPIDEMIC = {"start", "seed", "onset", "cut", "lasting", "rollout", "naive"}


class Case(NamedTuple):
    """One draw. Each of the `QUANTITIES` is differentiated in one of the `entries`."""

    values: Values
    entries: list[Entry]
    until: float | None


def draw(kind: str, seed: int) -> Case:
    """Random numbers for a kind. An entry that is 0 gives no scale, and is not chosen."""
    dice = Dice(list(KINDS).index(kind), seed)
    values = KINDS[kind].draw(dice)
    until = values["start"] + 365 * dice.uniform(0.5, 4) if KINDS[kind].endemic else None

    def entry(skipped: set[str]) -> Entry:
        names = [name for name, x in values.items() if np.any(x) and name not in skipped]
        # An array is chosen as often as three numbers.
        name = str(
            dice.rng.choice(np.repeat(names, [1 + 2 * (x in KINDS[kind].axes) for x in names]))
        )
        return name, tuple(dice.rng.choice(np.argwhere(values[name])).tolist())

    return Case(values, [entry(_OF_THE_EPIDEMIC), entry(_OF_THE_EPIDEMIC), entry(set())], until)
