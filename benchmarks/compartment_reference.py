"""R0, r, the final size and their derivatives for compartment models, without the package.

A model is a list of mass-action flows whose coefficients are smooth between known times. SciPy's
DOP853 crosses one such piece at a time. The infected are held as a logarithmic level times shares,
so that no absolute tolerance can lose them between seasons. R0 and r come from the eigenvalues of
the whole monodromy matrix, and derivatives from central differences of order 4.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numba
import numpy as np
from numpy.polynomial import chebyshev
from scipy.integrate import ode
from scipy.linalg import orth
from scipy.optimize import brentq

Numbers = float | np.ndarray
Index = int | np.ndarray
Values = Mapping[str, Numbers]

OUTSIDE = -1
"""In place of a compartment. As a factor of a rate it is 1."""
FINE, ROUGH = 1e-13, 2e-12
_NODES = chebyshev.chebpts1(24)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
# A trial step that is far too long can divide by 0. As NaN it is rejected, and raises nothing.
_compiled = numba.njit(cache=True, error_model="numpy")


class Flow(NamedTuple):
    """Its rate is `rate` · y[source] · y[by] / totals[per]. The fields broadcast to two axes."""

    source: Index
    target: Index
    rate: Numbers
    by: Index = OUTSIDE
    per: Index | None = None


class System(NamedTuple):
    """A model with its numbers. The compartments that `population` lists come before the infected.

    `flows` takes times of shape (n, 1, 1). The rate of `seeds` is the number of first cases, and
    that of a pulse gives an amount. Each of the `totals` is a constant plus some compartments.
    """

    population: np.ndarray
    infected: int
    seeds: Flow
    flows: Callable[[np.ndarray], list[Flow]]
    corners: Sequence[float] | np.ndarray = ()
    pulses: Sequence[tuple[float, list[Flow]]] = ()
    interventions: Sequence[tuple[float, Values]] = ()
    totals: Sequence[tuple[float, Sequence[int]]] = ()
    among: Sequence[int] | None = None
    period: float = 365.0


Equations = Callable[[Values], System]


class Known(NamedTuple):
    """A number, and by how much it may be out."""

    value: float
    doubt: float


@_compiled
def _change(
    state: np.ndarray,
    rates: np.ndarray,
    terms: np.ndarray,
    totals: np.ndarray,
    healthy: int,
    factor: float,
    linear: bool,
) -> np.ndarray:
    """The state is the uninfected, the count, the level, and a matrix of the infected's shares."""
    size, first = totals.shape[1] - 1, healthy + 2
    columns = (len(state) - first) // (size - healthy)
    y, change = np.zeros(size + 1), np.zeros(len(state))
    y[:healthy], y[OUTSIDE] = state[:healthy], 1.0
    if not linear:
        y[healthy:size] = np.exp(state[healthy + 1]) * state[first:]
    divisors = (totals * y).sum(axis=1)
    for k in range(len(terms)):
        source, target, carrier, other, per, new, counted = terms[k]
        per_carrier = rates[k] * y[other] / divisors[per]
        change[healthy] += counted * per_carrier * y[carrier]
        for end, sign in ((source, -1.0), (target, factor if new else 1.0)):
            if end >= healthy:
                row, read = first + (end - healthy) * columns, first + (carrier - healthy) * columns
                for column in range(columns):
                    change[row + column] += sign * per_carrier * state[read + column]
            elif end != OUTSIDE:
                change[end] += sign * per_carrier * y[carrier]
    return change


@_compiled
def _slope(
    s: float,
    state: np.ndarray,
    series: np.ndarray,
    terms: np.ndarray,
    totals: np.ndarray,
    healthy: int,
    factor: float,
    linear: bool,
) -> np.ndarray:
    rates, before, polynomial = np.zeros(len(terms)), s, 1.0
    for degree in range(len(series)):
        for k in range(len(terms)):
            rates[k] += polynomial * series[degree, k]
        before, polynomial = polynomial, 2 * s * polynomial - before
    change, first = _change(state, rates, terms, totals, healthy, factor, linear), healthy + 2
    if len(state) > first:
        change[healthy + 1] = change[first:].sum() / state[first:].sum()
        change[first:] -= change[healthy + 1] * state[first:]
    return change


class _Seasons:
    """One system's pieces and pulses, as they repeat in every period."""

    def __init__(self, system: System, tolerance: float) -> None:
        self.system, self.tolerance, self.healthy = system, tolerance, len(system.population)
        period, size = system.period, self.healthy + system.infected
        self.totals = np.zeros((len(system.totals) + 1, size + 1))
        for row, (constant, members) in zip(self.totals, [*system.totals, (1, [])], strict=True):
            row[list(members)], row[OUTSIDE] = 1, constant
        self.pulses = [(at % period, *self._tabulate(flows, 1)) for at, flows in system.pulses]
        stops = np.mod([*system.corners, *(at for at, _ in system.pulses)], period)
        self.edges = np.union1d(np.linspace(0, period, 13), stops)
        halves = np.diff(self.edges)[:, None] / 2
        times = self.edges[:-1, None] + halves * (1 + _NODES)
        self.terms, rates = self._tabulate(system.flows(times.reshape(-1, 1, 1)), times.size)
        series = _TO_SERIES @ rates.reshape(*times.shape, -1)
        if (np.abs(series[:, -2:]) > 1e-12 * np.abs(rates).max(axis=0)).any():
            raise ArithmeticError("A rate is not smooth between the corners that are listed.")
        self.series = series * halves[..., None]

    def _tabulate(self, flows: list[Flow], count: int) -> tuple[np.ndarray, np.ndarray]:
        """A row of indices for each term, and its coefficient at each of `count` times."""
        indices, rates = [], []
        for source, target, rate, by, per in flows:
            *ends, rate = np.broadcast_arrays(
                source, target, by, -1 if per is None else per, rate * np.ones((count, 1, 1))
            )
            indices.append([end[0].ravel() for end in ends])
            rates.append(rate.reshape(count, -1))
        source, target, by, per = np.hstack(indices)
        new = (source != OUTSIDE) & (source < self.healthy) & (target >= self.healthy)
        counted = new if self.system.among is None else new & np.isin(target, self.system.among)
        # The infected come last, so the greater index is the factor that carries infection.
        terms = source, target, np.maximum(source, by), np.minimum(source, by), per, new, counted
        return np.column_stack(terms), np.hstack(rates)

    def _pieces(self, start: float, end: float) -> Iterator[tuple[int, float, float]]:
        """Each piece that is met, and the part of [−1, 1] that is crossed in it."""
        period = self.system.period
        for turn in range(int(start // period), int(end // period) + 1):
            for k, (a, b) in enumerate(itertools.pairwise(self.edges + turn * period)):
                if min(b, end) > max(a, start):
                    yield k, 2 * max(start - a, 0) / (b - a) - 1, 1 - 2 * max(b - end, 0) / (b - a)

    def advance(
        self, state: np.ndarray, start: float, end: float, linear: bool = True, factor: float = 1.0
    ) -> np.ndarray:
        """The state at `end`, with new infections multiplied by `factor`."""
        state, level = state.copy(), self.healthy + 1
        shared = self.totals, self.healthy, factor, linear
        solver = ode(lambda s, y: _slope(s, y, self.series[k], self.terms, *shared))
        options = {"rtol": self.tolerance, "atol": 1e-100, "nsteps": 10**6, "first_step": 0.1}
        solver.set_integrator("dop853", **options)
        for k, a, b in self._pieces(start, end):
            # The level's error must be absolute. Where nothing reads it, it starts from 1.
            offset = state[level] - 1 if linear else 0.0
            state[level] -= offset
            while b - a > 1e-13:
                state = solver.set_initial_value(state, a).integrate(b).copy()
                # DOP853 also stops, having lost nothing, where it suspects stiffness.
                if solver.get_return_code() not in (1, -4):
                    raise ArithmeticError("DOP853 failed.")
                a = solver.t
            state[level] += offset
            for at, terms, amounts in self.pulses:
                if b == 1 and at == self.edges[k + 1]:
                    state += _change(state, amounts[0], terms, *shared)
        return state

    @cached_property
    def disease_free(self) -> np.ndarray:
        """At t = 0, by Newton's method in the directions that the flows can move."""
        tables = [(self.terms, self.series), *((terms, rates) for _, terms, rates in self.pulses)]
        acting = np.vstack(
            [
                terms[(terms[:, 2] < self.healthy) & rates.reshape(-1, len(terms)).any(axis=0)]
                for terms, rates in tables
            ]
        )
        y, unit = self.system.population, np.eye(self.healthy + 1)[:, :-1]
        if not len(acting):
            return y
        basis = orth((unit[acting[:, 1]] - unit[acting[:, 0]]).T)

        def drift(y: np.ndarray) -> np.ndarray:
            return self.advance(np.append(y, [1, 1]), 0, self.system.period)[:-2] - y

        for _ in range(3):
            y = y + drift(y)
        scale, moved = y.max(), np.inf
        for _ in range(30):
            residual = drift(y)
            if moved > 1e-3 * scale:
                changes = [drift(y + 1e-6 * scale * x) - residual for x in basis.T]
                jacobian = (changes @ basis).T / (1e-6 * scale)
            step = basis @ np.linalg.solve(jacobian, residual @ basis)
            y, moved = y - step, np.abs(step).max()
            if moved < 1e-10 * scale:
                return y
        raise ArithmeticError("No disease-free state was found.")

    def log_radius(self, log_number: float = 0.0) -> float:
        """Of the monodromy matrix with new infections divided by exp(`log_number`)."""
        size = self.system.infected
        # Errors can be relative only if no entry starts at 0.
        state = np.concatenate([self.disease_free, [1, 0], np.eye(size).ravel() + 1e-30])
        state = self.advance(state, 0, self.system.period, factor=np.exp(-log_number))
        matrix = state[self.healthy + 2 :].reshape(size, size)
        return state[self.healthy + 1] + np.log(np.abs(np.linalg.eigvals(matrix)).max())


def _epidemic(
    equations: Equations, values: Values, end: float, tolerance: float
) -> tuple[float, float]:
    """The count at `end`, which may be infinite; and the time at which it was taken."""
    system = equations(values)
    healthy, (source, target, seeds, *_) = len(system.population), system.seeds
    y = np.append(system.population, np.zeros(system.infected))
    y[source] -= seeds
    y[target] += seeds
    count = y[healthy:].sum() if system.among is None else y[list(system.among)].sum()
    total = y[healthy:].sum()
    state = np.concatenate([y[:healthy], [count, np.log(total)], y[healthy:] / total + 1e-30])
    t, seasons, changed = values["start"], _Seasons(system, tolerance), dict(values)
    for at, changes in sorted(system.interventions, key=lambda pair: pair[0]):
        if at < end:
            state, t = seasons.advance(state, t, at, linear=False), max(t, at)
            changed |= changes
            seasons = _Seasons(equations(changed), tolerance)
    if end < np.inf:
        return seasons.advance(state, t, end, linear=False)[healthy], end
    for _ in range(5000):
        before, state = state, seasons.advance(state, t, t + system.period, linear=False)
        t += system.period
        # Susceptible hosts never return here, so once every infected compartment has shrunk
        # over a period, later periods' infections fall at least as fast.
        shares = (state[healthy + 2 :] + 1e-80) / (before[healthy + 2 :] + 1e-80)
        ratio = np.exp(min(state[healthy + 1] - before[healthy + 1] + np.log(shares.max()), 0))
        if ratio * (state[healthy] - before[healthy]) < 1e-11 * (1 - ratio) * state[healthy]:
            return state[healthy], t
    raise ArithmeticError("The epidemic did not end.")


Entry = tuple[str, tuple[int, ...]]
"""A parameter's name, and a place in it if it is an array."""


def _derivative(
    function: Callable[[Values], float], values: Values, entry: Entry, least: float
) -> Known:
    """The doubt is the change on doubling the step. Smaller steps follow while it is too large.

    `least` is the size below which x times the derivative need not be known relatively.
    """
    name, index = entry
    x = np.asarray(values[name])[index]

    @cache
    def quotient(power: int) -> float:
        step, ends = 2.0**power * abs(x), []
        for moved in (x - step, x + step):
            array = np.array(values[name], float)
            array[index] = moved
            ends.append(function({**values, name: array[()]}))
        return (ends[1] - ends[0]) / (2 * step)

    found = []
    for power in (-13, -16, -19, -22):
        fine, coarse = ((4 * quotient(k) - quotient(k + 1)) / 3 for k in (power, power + 1))
        found.append(Known(fine, 2 * abs(fine - coarse)))
        if found[-1].doubt < 1e-6 * max(abs(fine), least / abs(x)):
            break
    return min(found, key=lambda known: known.doubt)


def _twice(fine: float, rough: float, least: float) -> Known:
    return Known(fine, 2 * abs(fine - rough) + least)


def growth_rate(equations: Equations, values: Values, entry: Entry) -> tuple[Known, Known]:
    """r, and its derivative in the entry."""

    def rate(values: Values, tolerance: float = ROUGH) -> float:
        system = equations(values)
        return _Seasons(system, tolerance).log_radius() / system.period

    value, period = rate(values, FINE), equations(values).period
    known = _twice(value, rate(values, ROUGH), 10 * FINE * (abs(value) + 1 / period))
    return known, _derivative(rate, values, entry, 0.01 * abs(value))


def reproduction_number(
    equations: Equations, values: Values, entry: Entry
) -> tuple[Known, Known, float]:
    """R0, its derivative in the entry, and the generation time: the change of log R0 over r's."""
    system = equations(values)
    fine, rough, search = (_Seasons(system, tolerance) for tolerance in (FINE, ROUGH, 1e-8))
    log_radius = cache(search.log_radius)
    near, far = 0.0, np.copysign(0.7, log_radius(0.0))
    while log_radius(near) * log_radius(far) > 0:
        near, far = far, 2 * far - near
    root = brentq(log_radius, near, far, xtol=1e-8)
    slope = _derivative(lambda p: rough.log_radius(root + p["x"] - 1), {"x": 1.0}, ("x", ()), 0)
    root -= fine.log_radius(root) / slope.value
    roots = [np.exp(root - x.log_radius(root) / slope.value) for x in (fine, rough)]
    number = _twice(*roots, 10 * FINE * roots[0] * (1 - 1 / slope.value))
    change = _derivative(
        lambda p: _Seasons(equations(p), ROUGH).log_radius(root), values, entry, -0.01 * slope.value
    )
    factor = -number.value / slope.value
    doubt = factor * (change.doubt + abs(change.value * slope.doubt / slope.value))
    return number, Known(factor * change.value, doubt), -system.period / slope.value


def final_size(
    equations: Equations, values: Values, entry: Entry, until: float | None = None
) -> tuple[Known, Known]:
    """Everyone who is ever infected, or by the time `until`, and its derivative in the entry."""
    size, end = _epidemic(equations, values, np.inf if until is None else until, FINE)
    known = _twice(size, _epidemic(equations, values, end, ROUGH)[0], 2e-11 * size)
    slope = _derivative(
        lambda p: _epidemic(equations, p, end, ROUGH)[0], values, entry, 0.01 * size
    )
    return known, slope
