"""The formulas of Bacaër (2020) against simulation, mpmath and quadrature."""

import jax
import mpmath
import numpy as np
import pytest
from scipy import integrate as quadrature
from scipy import linalg, optimize, stats

import seasonal_jax as sj
from tests.epidemic.references import attack_rate, integrate

R0 = 2.3275


def france(q):
    """R(T) and R(∞) when contacts are divided by q on day 40.1."""

    def field(t, y, middle):
        E, I, R = y
        new = R0 / (q if middle > 40.1 else 1) * (1 - (E + I + R) / 65e6) * I
        return [new - E / 4, E / 4 - I, I]

    return integrate(field, [1, 0, 0], [0, 40.1, 900])[1:, 2]


def test_the_final_size_relation_on_both_sides_of_the_threshold():
    numbers = np.array([0.2, 1 - 1e-9, 1, 1 + 1e-9, 1.01, R0, 40])
    for seed in (1e-18, 1e-6, 0.3, 0.9):
        with mpmath.workdps(60):
            s, rates = mpmath.mpf(seed), map(mpmath.mpf, numbers)
            exact = [1 + mpmath.lambertw(-r * (1 - s) * mpmath.exp(-r)) / r for r in rates]
        found = sj.final_size_relation(numbers, seed)
        np.testing.assert_allclose(found, np.array(exact, float), rtol=1e-12)
    found = sj.final_size_relation(numbers)
    assert found[:3].tolist() == [0, 0, 0]
    assert found[3] == pytest.approx(2e-9, rel=1e-6, abs=0)


def test_the_slope_of_the_final_size_relation():
    z = attack_rate(R0, 1e-30)
    slopes = jax.vmap(jax.grad(sj.final_size_relation))(np.array([R0, 0.5, 0.0, -1.0]))
    np.testing.assert_allclose(slopes, [z * (1 - z) / (1 - R0 * (1 - z)), 0, 0, np.nan], rtol=1e-12)


@pytest.mark.parametrize("q", [4, 1e9, 1.7])
def test_formulas_14_and_15_agree_with_simulation(q):
    cases, size = france(q)
    found = sj.final_size_after_intervention(cases, R0, q, 65e6)
    assert found == pytest.approx(size, rel=1e-3)


def test_formulas_14_and_15_say_when_q_is_too_near_r0():
    with pytest.raises(sj.SolveError, match=r"q = 2\.33 is too near R0"):
        sj.final_size_after_intervention(5415, R0, 2.33, 65e6)
    size = jax.value_and_grad(lambda q: sj.final_size_after_intervention(5415, R0, q, 65e6))
    values, slopes = jax.jit(jax.vmap(size))(np.array([4, 2.33, R0]))
    assert np.isnan([values[1:], slopes[1:]]).all()
    assert slopes[0] == pytest.approx(5415 * R0 * (1 - R0) / (4 - R0) ** 2)


@pytest.mark.parametrize(("b", "c", "q"), [(0.25, 1, np.inf), (0.25, 1, 3), (0.5, 0.5, np.inf)])
def test_the_delay_of_the_peak(b, c, q):
    rate = 0.225
    later = np.array([[-b, (rate + c) * (1 + rate / b) / q], [b, -c]])
    peak = optimize.brentq(lambda t: (later @ linalg.expm(later * t) @ [rate + c, b])[1], 0, 20)
    assert sj.peak_delay(rate, 1 / b, 1 / c, q) == pytest.approx(peak, rel=1e-10)


def test_there_is_no_peak_while_growth_goes_on():
    with pytest.raises(sj.InputError, match="q must be above R0"):
        sj.peak_delay(0.225, 4, 1, q=2)


def test_the_multiplier_is_the_appendix_formula():
    stay, rate = stats.gamma(2.5, scale=2), 0.2

    def discounted(function):
        return quadrature.quad(lambda x: np.exp(-rate * x) * function(x), 0, np.inf)[0]

    expected = 1 + rate * discounted(stay.sf) / discounted(stay.pdf)
    assert sj.lockdown_multiplier(rate, sj.Gamma(5, 2.5)) == pytest.approx(expected, rel=1e-8)
