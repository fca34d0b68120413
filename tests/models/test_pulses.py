"""Pulses and timed moves, against closed forms and SciPy."""

from itertools import pairwise

import jax
import numpy as np
import pytest
from scipy.optimize import brentq

import seasonal_jax as sj
from tests.epidemic.references import integrate, slope

slow = pytest.mark.slow


def sir(pulses, flows=(), parameters=(), **keys):
    return sj.Compartments(
        **{
            "flows": {"S -> I": "beta * S * I", "I -> R": "I / 4", **dict(flows)},
            "initial": {"S": 0.999, "I": 0.001, "R": 0},
            "infected": ["I"],
            "parameters": {"beta": 0.5, "p": 0.3, "day": 7.0, **dict(parameters)},
            "period": 20,
            "pulses": pulses,
        }
        | keys
    )


def with_pulses(field, pulse, state, times, end):
    """SciPy from t = 0 to `end`, with the pulse applied at each of the times."""
    for a, b in pairwise([0, *times, end]):
        state = integrate(field, state, [a, b])[-1] if b > a else state
        state = pulse(state) if b in times and a != b else state
    return state


VACCINATION = [{"at": "day", "flows": {"S -> R": "p * S"}}]
TURNOVER = {"-> S": 0.01, "S ->": "S / 100", "I ->": "I / 100", "R ->": "R / 100"}


def mean_susceptible(p, gap):
    return 1 - p * np.expm1(gap / 100) / (gap / 100 * (p + np.expm1(gap / 100)))


@slow
def test_pulse_vaccination_against_its_closed_form():
    model = sir([VACCINATION[0] | {"every": "gap"}], TURNOVER, {"gap": 10})

    def exact(p, gap=10):
        return 0.5 / 0.26 * mean_susceptible(p, gap)

    found = sj.sensitivity(model, "R0", ["p", "day"])
    assert found.value == pytest.approx(exact(0.3), rel=1e-8)
    assert found.gradient == pytest.approx({"p": slope(exact, {"p": 0.3}, "p"), "day": 0}, abs=1e-7)
    for day, gap in [(0, 10), (20, 5), (-3, 20)]:
        number = sj.sensitivity(model, "R0", ["p", "day"], at={"day": day, "gap": gap}).value
        assert number == pytest.approx(exact(0.3, gap), rel=1e-8)


@slow
def test_critical_finds_the_coverage_that_stops_transmission():
    coverage = brentq(lambda p: 0.5 / 0.26 * mean_susceptible(p, 20) - 1, 0, 1)
    assert sj.critical_value(sir(VACCINATION, TURNOVER), "p", (0, 1)) == pytest.approx(
        coverage, 1e-7
    )


def infected_by(end, p, day):
    def field(t, y, _):
        return np.array([-1, 1, 1]) * 0.5 * y[0] * y[1] - np.array([0, y[1] / 4, 0])

    times = list(np.arange(day, end, 20))
    return with_pulses(field, lambda y: y * [1 - p, 1, 1], [0.999, 0.001, 0.001], times, end)[2]


@pytest.mark.parametrize("spare", [0, pytest.param(12, marks=slow)])
def test_the_final_size_and_its_derivatives_in_size_and_date(spare):
    model = sir(VACCINATION, parameters={f"x{k}": 1 for k in range(spare)})
    found, values = sj.sensitivity(model, "final_size"), {"p": 0.3, "day": 7.0}
    assert found.value == pytest.approx(infected_by(400, **values), rel=1e-7)
    for name in values:
        expected = slope(lambda **x: infected_by(400, **x), values, name)
        assert found.gradient[name] == pytest.approx(expected, rel=1e-5)


def test_states_are_those_just_after_the_pulses_in_their_order():
    pulses = [
        {"at": 0.1, "every": 0.1, "flows": {"S -> R": "S / 2"}},
        {"at": 0, "every": 0.3, "flows": {"R -> S": "R"}},
    ]
    model = sir(pulses, parameters={"beta": 0}, period=0.9, flows={"I -> R": "0 * I"})
    run = sj.simulate(model, [0, 0.1, 0.2, 0.3, 0.6, 0.7])
    np.testing.assert_allclose(run.states["S"] / 0.999, [1, 0.5, 0.25, 1, 1, 0.5])
    assert run.cumulative["S -> R (pulse 1)"][2] == pytest.approx(0.75 * 0.999)


CULL = [{"at": "day", "flows": {"I ->": "p * I"}}]


def test_a_cull_of_the_infected():
    found = sj.sensitivity(sir(CULL), "R0", ["p"])
    exits = 0.25 - np.log(0.7) / 20
    assert found.value == pytest.approx(0.5 / exits, rel=1e-8)
    assert found.gradient["p"] == pytest.approx(-0.5 / exits**2 / 0.7 / 20, rel=1e-6)


@slow
def test_a_cull_enters_the_theory_and_the_epidemic():
    model, rate = sir(CULL), 0.25 + np.log(0.7) / 20
    bend = jax.hessian(lambda p: sj.growth_rate(model.with_parameters(p=p)))(0.3)
    assert bend == pytest.approx(-1 / 0.7**2 / 20, rel=1e-6)
    shape = sj.eigenfunctions(model, "growth_rate", [6, 8])
    ratio = 0.7 * np.exp(2 * (0.25 - rate))
    assert shape.incidence[1, 0] / shape.incidence[0, 0] == pytest.approx(ratio, rel=1e-7)
    np.testing.assert_allclose(shape.incidence * shape.reproductive_value, 1, rtol=1e-7)

    # For one type, 1 / chance is the discounted integral of the rate of infection.
    def discounted(t):
        return -np.expm1(-0.25 * t) / 0.25

    later = 0.5 * discounted(20) / (1 - np.exp(-5) / 0.7)
    expected = 1 / (0.5 * discounted(7) + np.exp(-0.25 * 7) / 0.7 * later)
    assert sj.emergence_probability(model, 0.0) == pytest.approx(expected, rel=1e-7)

    def field(t, y, _):
        return [-0.5 * y[0] * y[1], 0.5 * y[0] * y[1] - y[1] / 4]

    left = with_pulses(field, lambda y: y * [1, 0.7], [0.999, 0.001], list(range(7, 400, 20)), 400)
    assert sj.final_size(model) == pytest.approx(1 - left[0], rel=1e-7)


@slow
@pytest.mark.parametrize("share", [0.6, 1])
def test_school_cohorts_move_up_each_year(share):
    contacts, births = np.array([[2, 1, 1], [1, 8, 1], [1, 1, 3.0]]), np.array([1, 0, 0.0])
    model = sj.Compartments(
        period=20,
        infected=["I"],
        strata={"year": 3},
        parameters={
            "contacts": {"by": ["year", "year"], "values": contacts},
            "births": {"by": "year", "values": births},
            "share": share,
        },
        initial={"S[year]": 10, "I[year]": 0.1},
        flows={
            "-> S": "births",
            "S -> I": "0.004 * S * (contacts @ I)",
            "S ->": "S / 30",
            "I ->": "I / 4",
        },
        moves=[{"along": "year", "at": 5, "share": "share"}],
    )

    def year(state, factor, feedback=0):
        def field(t, y, _):
            new = 0.004 * factor * y[:3] * (contacts @ y[3:])
            return np.append(births - y[:3] / 30 - feedback * new, new - y[3:] / 4)

        def move_up(y):
            movers = y.reshape(2, 3) * [share, share, 0]
            return y + (np.roll(movers, 1, axis=1) - movers).ravel()

        return with_pulses(field, move_up, state, [5], 20)

    start = np.repeat([10, 0.1], 3)
    run = sj.simulate(model, [20])
    np.testing.assert_allclose(run.states.table[0], year(start, 1, feedback=1), rtol=1e-8)
    S = np.full(3, 10.0)
    for _ in range(45):
        S = year(np.append(S, np.zeros(3)), 0)[:3]

    def growth(factor):
        monodromy = [year(np.append(S, x), factor)[3:] for x in np.eye(3)]
        return np.log(np.abs(np.linalg.eigvals(monodromy)).max()) / 20

    assert sj.growth_rate(model) == pytest.approx(growth(1), rel=1e-8)
    assert growth(1 / float(sj.reproduction_number(model))) == pytest.approx(0, abs=2e-9)


@slow
def test_the_size_of_a_pulse_is_fitted():
    import pandas as pd

    fit = {"observe": "S -> I", "likelihood": "normal", "estimate": {"p": [0, 0.9]}}
    days = np.arange(0, 64, 4.0)
    counts = np.diff([infected_by(t, 0.2, 7.0) if t else 0.001 for t in days])
    data = pd.DataFrame({"t": days[1:], "cases": counts + 1e-7 * (-1) ** np.arange(15)})
    found = sj.fit(sir(VACCINATION, fit=fit), data, starts=4, derived=False)
    assert found.estimates["p"].value == pytest.approx(0.2, rel=1e-4)


@pytest.mark.parametrize(
    ("pulse", "words"),
    [
        ({"flows": {"S -> R": "4 * p * S"}}, "number 1.*more people than there are in S"),
        ({"flows": {"S -> R": "0.6 * S", "S ->": "0.6 * S"}}, "more people than there are"),
        ({"flows": {"S -> R": "-p * S"}}, "negative"),
        ({"every": 7}, "every must divide the period"),
        ({"flows": {"S -> V": "S"}}, "no compartment 'V'"),
    ],
)
def test_bad_pulses_are_refused(pulse, words):
    with pytest.raises(sj.InputError, match=words):
        sir([VACCINATION[0] | pulse])


@slow
def test_a_fixed_number_of_doses_runs_out_of_people():
    with pytest.raises(sj.InputError, match=r"pulse must not take more.*It is S"):
        sj.simulate(sir([{"at": 7, "flows": {"S -> R": 0.3}}]), [100])


def test_what_cannot_take_pulses_says_so():
    for function in (sj.ode, sj.formula, lambda model: sj.generation_sizes(model, 2)):
        with pytest.raises(sj.InputError, match="pulse"):
            function(sir(CULL))
