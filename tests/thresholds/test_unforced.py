import jax
import jax.numpy as jnp
import numpy as np
import pytest

import seasonal_jax as sj
from tests.thresholds.multitype.cases import OMEGA, TwoTypes, one_type

TIMES = np.array([0.0, 0.1, 0.3, 0.5, 1.75])
TWO = TwoTypes([[3, 2], [1, 4]], [[0.8, -0.3], [0.5, 1]], [4, 6], wave=0.5, max_age=14.0)


def radius(F, V):
    return max(abs(np.linalg.eigvals(F @ np.linalg.inv(V))))


def test_the_apparent_number_of_sir_is_a_over_b():
    model = sj.load_model("h1n1_sir").with_parameters(eps=1.0)
    expected = 1.5 * (1 + np.cos(OMEGA * TIMES))
    np.testing.assert_allclose(sj.apparent_reproduction_number(model, TIMES), expected, atol=1e-14)
    slope = jax.grad(sj.apparent_reproduction_number, 1)(model, 0.25)
    assert slope == pytest.approx(-1.5 * OMEGA)


def test_steps_are_not_rescaled():
    model = sj.Renewal(sj.GenerationTime(2.0, sj.Gamma(0.1, 3)), sj.Steps([0.1, 0.45], [1.0, 0.2]))
    np.testing.assert_allclose(sj.apparent_reproduction_number(model, TIMES), [0.4, 2, 2, 0.4, 0.4])
    assert sj.averaged_reproduction_number(model) == pytest.approx(2 * (0.35 + 0.65 * 0.2))


def test_without_seasons_both_are_r0():
    model = sj.load_model("plain_sir")
    np.testing.assert_allclose(sj.apparent_reproduction_number(model, [0, 7]), [3, 3])
    assert sj.averaged_reproduction_number(model) == pytest.approx(3)


def test_averaging_overrates_chikungunya():
    model = sj.load_model("chikungunya_reunion")
    expected = (1.2 / 7 * 0.53) * 7 * (30 / 37) * 30 * 0.25
    assert sj.averaged_reproduction_number(model) == pytest.approx(expected, rel=1e-10)


def test_a_narrow_pulse_is_in_the_mean():
    model = sj.LinearODE(lambda t: 1 + 50 * jnp.exp(-(((t % 1 - 0.37) / 0.002) ** 2)), 2.0, 1.0)
    expected = (1 + 0.1 * np.sqrt(np.pi)) / 2
    assert sj.averaged_reproduction_number(model) == pytest.approx(expected, rel=1e-8)


def test_matrices():
    model = sj.load_model("two_seasons_matrix")
    births, survival = np.asarray(model.linear().births), np.asarray(model.linear().survival)
    expected = [radius(births[t], np.eye(2) - survival[t]) for t in (0, 1, 1)]
    np.testing.assert_allclose(sj.apparent_reproduction_number(model, [0, 1, -1]), expected)
    mean = radius(births.mean(0), np.eye(2) - survival.mean(0))
    assert sj.averaged_reproduction_number(model) == pytest.approx(mean)
    with pytest.raises(sj.InputError, match="whole number"):
        sj.apparent_reproduction_number(model, 0.5)


def test_a_season_that_nobody_leaves_has_no_apparent_number():
    model = sj.PeriodicMatrix([[[1.0]], [[1.0]]], [[[1.0]], [[0.5]]])
    with pytest.raises(sj.InputError, match="nobody leaves"):
        sj.apparent_reproduction_number(model, 0)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["linear_ode", "infection_age"])
def test_rates_by_type(form):
    model = getattr(TWO, form)()
    expected = [radius(TWO.F(t), TWO.V(t)) for t in TIMES]
    np.testing.assert_allclose(sj.apparent_reproduction_number(model, TIMES), expected, rtol=1e-8)
    mean = radius(TWO.base, np.diag(TWO.rates))
    assert sj.averaged_reproduction_number(model) == pytest.approx(mean, rel=1e-8)


@pytest.mark.slow
def test_a_kernel_that_jumps_with_the_date_of_infection():
    model = one_type(low=0.0, lag=1.0)
    # At t = 0.6, those who transmit were infected 0.15 to 0.5 earlier, or whole years before that.
    expected = 1.25 * (np.exp(-8 * 0.15) - np.exp(-8 * 0.5)) / (1 - np.exp(-8))
    assert sj.apparent_reproduction_number(model, 0.6) == pytest.approx(expected, rel=1e-8)
    assert sj.averaged_reproduction_number(model) == pytest.approx(1.25 * 0.35, rel=1e-8)
