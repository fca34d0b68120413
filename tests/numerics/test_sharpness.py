"""A pulse of any width and date is integrated or refused, and never stepped over."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import i0e

import seasonal_jax as sj
from tests.epidemic.references import integrate

slow = pytest.mark.slow
# Each has the area 1.
ONCE = [
    "exp(-((t - c) / w)^2) / (w * sqrt(pi))",
    pytest.param("max(0, 1 - abs(t - c) / w) / w", marks=slow),
    pytest.param("(tanh((t - c + w) / w) - tanh((t - c - w) / w)) / (4 * w)", marks=slow),
    pytest.param("max(0, t - c + w) * max(0, c + w - t) * 0.75 / w^3", marks=slow),
    pytest.param("1 / (1 + ((t - c) / w)^8) * 4 * sin(pi / 8) / (pi * w)", marks=slow),
]


def pulses(count, seed):
    random = np.random.default_rng(seed)
    return zip(10 ** random.uniform(-6, -3.5, count), random.uniform(5, 90, count), strict=True)


def sir(rate, **keys):
    return sj.Compartments(
        flows={"S -> I": f"({rate}) * S * I", "I -> R": "I / 4"},
        initial={"S": 0.999, "I": 0.001, "R": 0},
        infected=["I"],
        parameters={"c": 1, "w": 1, "area": 1},
        **keys,
    )


def after_a_gathering(date, end):
    """With a pulse of area 2 as an instant of logistic growth, which is right to the order w."""

    def field(t, y, _):
        return [-0.2 * y[0] * y[1], 0.2 * y[0] * y[1] - y[1] / 4]

    S, I = integrate(field, [0.999, 0.001], [0, date])[-1]
    more = (S + I) / (1 + S / I * np.exp(-2 * (S + I)))
    return 1 - integrate(field, [S + I - more, more], [date, end])[-1, 0]


@pytest.mark.parametrize("pulse", ONCE)
def test_the_final_size_meets_every_pulse(pulse):
    model = sir(f"0.2 + 2 * {pulse}")
    for width, date in pulses(12, 0):
        size = sj.final_size(model.with_parameters(c=date, w=width))
        assert size == pytest.approx(after_a_gathering(date, 900), rel=1e-6 + width)


def test_a_trajectory_meets_every_pulse():
    model = sir(f"0.2 + 2 * {ONCE[0]}")
    for width, date in pulses(6, 1):
        S = sj.simulate(model.with_parameters(c=date, w=width), [100]).states["S"][0]
        assert pytest.approx(after_a_gathering(date, 100), rel=1e-6 + width) == 1 - S


@slow
def test_a_pulse_long_after_the_epidemic_is_awaited():
    model = sir(f"0.2 + 80 * {ONCE[0]}").with_parameters(c=1000, w=1e-3)
    assert sj.final_size(model) > 0.9


def answered_or_refused(solve, expected):
    answered = 0
    for width, date in pulses(10, 2):
        try:
            found = solve(30 * width, 4 * date)
        except sj.SeasonalError:
            continue
        assert found == pytest.approx(expected, rel=1e-8)
        answered += 1
    return answered


@slow
def test_r0_and_r_meet_every_pulse():
    model = sir("0.2 + 36.5 * exp(-2 * (sin(pi * (t - c) / 365) / w)^2) / area", period=365)

    def at(width, date):
        return model.with_parameters(c=date, w=width / 100, area=365 * i0e(1e4 / width**2))

    assert answered_or_refused(lambda *x: sj.reproduction_number(at(*x)), 1.2) >= 8
    assert answered_or_refused(lambda *x: sj.growth_rate(at(*x)), 0.05) >= 8


def test_a_pulse_in_a_python_function_is_met_too():
    def number(width, date):
        def F(t):
            wave = jnp.sin(np.pi * (t - date) / 365) * (100 / width)
            return 0.2 + 0.1 * jnp.exp(-2 * wave**2) / i0e(1e4 / width**2)

        return sj.reproduction_number(sj.LinearODE(F, 0.25, 365))

    assert answered_or_refused(number, 1.2) >= 8


@slow
def test_a_short_window_that_is_not_listed_is_refused():
    model = sj.LinearODE(lambda t: 0.2 + 1e5 * (jnp.abs(t % 365 - 200.3) < 1e-4), 0.25, 365)
    with pytest.raises(sj.SolveError, match="breakpoints"):
        sj.reproduction_number(model)
