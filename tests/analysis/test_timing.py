"""Timing curves against short pulses solved by SciPy, and best windows against closed forms."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize

import seasonal_jax as sj
from seasonal_jax.analysis.campaign import with_campaign

# SEIR with generations long enough for the curve to differ from the contact rate.
STAGES = {"latent": 40.0, "infectious": 25.0, "eps": 0.6, "mean_r0": 1.5}


def through_a_pulse(slopes, state, edges, multiplier):
    """The last state, with `slopes(state, t, m)` given the multiplier in the middle piece."""
    for span, m in zip(itertools.pairwise(edges), (1, multiplier, 1), strict=True):
        state = integrate.odeint(slopes, state, span, (m,), rtol=1e-12, atol=1e-14, mxstep=10**5)[1]
    return state


def seir_with_pulse(quantity, start, length, multiplier):
    def exponent(R):
        def slopes(x, t, m):
            contact = m * 1.5 / 25 * (1 + 0.6 * np.cos(2 * np.pi * t / 365)) / R
            return (np.array([[-1 / 40, contact], [1 / 40, -1 / 25]]) @ x.reshape(2, 2)).ravel()

        edges = start - 1, start, start + length, start + 364
        monodromy = through_a_pulse(slopes, np.eye(2).ravel(), edges, multiplier).reshape(2, 2)
        return np.log(np.linalg.eigvals(monodromy).real.max()) / 365

    return optimize.brentq(exponent, 0.5, 2, xtol=1e-13) if quantity == "R0" else exponent(1)


def pulse_slope(solve, centre, length, change=1e-2):
    up, down = (solve(centre - length / 2, length, 1 + sign * change) for sign in (1, -1))
    return (up - down) / (2 * change * length)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "quantity"), [("flu_seir", "R0"), ("flu_stages", "growth_rate")])
def test_the_curve_is_the_effect_of_a_short_pulse(name, quantity):
    curve = sj.timing_sensitivity(sj.load_model(name).with_parameters(**STAGES), quantity)
    for index in (100, 450, 800):
        time = float(curve.times[index])
        expected = pulse_slope(lambda *pulse: seir_with_pulse(quantity, *pulse), time, 0.25)
        assert curve.derivative[index] == pytest.approx(expected, rel=1e-5)
    if quantity == "R0":
        whole = np.trapezoid(curve.derivative, curve.times)
        assert whole == pytest.approx(seir_with_pulse("R0", 0, 1, 1), rel=1e-8)


def h1n1_with_pulse(start, length, multiplier):
    def slopes(logs, t, m):
        contact = m * 150 * (1 + 0.1 * np.cos(2 * np.pi * t))
        return -contact * np.exp(logs[1]), contact * np.exp(logs[0]) - 100

    edges = 0.25, start, start + length, 3
    return 1 - np.exp(through_a_pulse(slopes, np.log([1 - 1e-4, 1e-4]), edges, multiplier)[0])


@pytest.mark.slow
def test_the_curve_and_best_window_of_a_final_size_agree_with_scipy():
    window = sj.best_window(sj.load_model("h1n1_sir"), "final_size", length=0.05, multiplier=0.6)
    times, curve = np.asarray(window.curve.times), np.asarray(window.curve.derivative)
    for index in (100, 300, 450, 700):
        expected = pulse_slope(h1n1_with_pulse, times[index], 1e-4)
        assert curve[index] == pytest.approx(expected, abs=1e-4 * curve.max())
    assert window.value == pytest.approx(h1n1_with_pulse(window.start, 0.05, 0.6), rel=1e-6)
    scanned = min(h1n1_with_pulse(start, 0.05, 0.6) for start in np.linspace(0.251, 1, 150))
    assert window.value <= scanned * (1 + 1e-6) < window.baseline


@pytest.mark.slow
def test_the_best_window_for_r0_is_a_minimum_of_scipys_solves():
    model = sj.load_model("flu_seir").with_parameters(**STAGES)
    window = sj.best_window(model, "R0", length=90, multiplier=0.4)
    before, at, after = (seir_with_pulse("R0", window.start + d, 90, 0.4) for d in (-0.2, 0, 0.2))
    assert window.value == pytest.approx(at, rel=1e-8) and at < min(before, after)
    assert window.start < 365 < window.end
    assert window.value <= window.value_at_linear_start < window.baseline


@pytest.mark.parametrize(
    ("model", "infections"),
    [
        (sj.Renewal(sj.Stages(3, sj.Fixed(1)), sj.Sinusoid(0.8)), lambda m, t: m.forcing(t)),
        (sj.LinearODE(lambda t: 2 + jnp.sin(2 * jnp.pi * t), 1.0, 1), lambda m, t: m.F(t)),
        (sj.MultiTypeRenewal(lambda t, age: jnp.exp(-age), 1, 40), lambda m, t: m.K(t, 0.5)),
    ],
    ids=["renewal", "linear_ode", "multitype"],
)
def test_a_campaign_wraps_round_the_period(model, infections):
    changed = with_campaign(model, start=0.9, length=0.3, multiplier=0.4)
    for time, factor in ((0.1, 0.4), (0.3, 1), (0.85, 1), (0.95, 0.4), (2.1, 0.4)):
        assert infections(changed, time) == pytest.approx(factor * infections(model, time))


def test_a_campaign_does_not_slow_the_way_out_of_an_infected_stage():
    keys = sj.load_model("flu_seir").description | {"new_infections": ["E -> I"]}
    with pytest.raises(sj.InputError, match='"E -> I" leave an infected compartment'):
        with_campaign(sj.Compartments(**keys), 0, 30, 0.5)


BIRTHS, SURVIVAL = np.array([0.5, 3.0, 2.0, 0.2]), np.array([0.9, 0.1, 0.6, 0.5])
MATRIX = sj.PeriodicMatrix(BIRTHS[:, None, None], SURVIVAL[:, None, None])


def test_a_matrix_model_has_one_derivative_and_one_start_a_season():
    """With one type, r is the mean of log(births + survival)."""
    window = sj.best_window(MATRIX, "growth_rate", length=2, multiplier=0.25)
    np.testing.assert_allclose(window.curve.derivative, BIRTHS / (BIRTHS + SURVIVAL) / 4)
    assert (window.start, window.end) == (1, 3)
    assert window.value == pytest.approx(np.log(BIRTHS * [1, 0.25, 0.25, 1] + SURVIVAL).mean())
    assert "1 to 3" in repr(window) and "greatest" in repr(window.curve)


@pytest.mark.parametrize(
    ("length", "multiplier", "message"),
    [
        (0, 0.5, "length must be a positive"),
        (4, 0.5, "less than the period"),
        (1.5, 0.5, "whole number of seasons"),
        (1, 1.3, "below 1"),
        (1, -0.3, "zero or a positive"),
    ],
)
def test_a_campaign_that_makes_no_sense_is_refused(length, multiplier, message):
    with pytest.raises(sj.InputError, match=message):
        sj.best_window(MATRIX, "R0", length, multiplier)


def test_a_model_without_seasons_has_no_curve_for_r0():
    with pytest.raises(sj.InputError, match="no seasons"):
        sj.timing_sensitivity(sj.load_model("plain_sir"), "R0")


@pytest.mark.parametrize("quantity", ["R_at_start", "endemic_infections"])
def test_a_quantity_without_a_curve_is_refused_before_any_solve(quantity):
    with pytest.raises(sj.InputError, match=r"no timing curve.*'final_size'"):
        sj.timing_sensitivity(MATRIX, quantity)
    with pytest.raises(sj.InputError, match="no timing curve"):
        sj.best_window(MATRIX, quantity, 1, 0.5)
