import jax
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

import seasonal_jax as sj
from benchmarks.ode_study import Case

H1N1 = sj.load_model("h1n1_sir")
DATES = np.array([0.0, 0.2, 0.75])


def one_type(start, b=100.0, mean_r0=1.5, eps=0.5):
    """1 / (1 + ∫ B exp(−∫ (A − B))), with the later periods summed as a geometric series."""

    def survival(t):
        wave = eps * (np.sin(2 * np.pi * t) - np.sin(2 * np.pi * start)) / (2 * np.pi)
        return b * np.exp(-b * ((mean_r0 - 1) * (t - start) + mean_r0 * wave))

    first = quad(survival, start, start + 1, epsabs=0, epsrel=1e-12, limit=500)[0]
    return 1 / (1 + first / -np.expm1(-b * (mean_r0 - 1)))


def test_the_reference_values():
    found = sj.emergence_probability(H1N1.with_parameters(eps=0.5), DATES)
    np.testing.assert_allclose(found, [0.5551765957, 0.1710603273, 0.3645261163], rtol=1e-8)


@pytest.mark.parametrize(
    "changes", [{"b": 1000.0, "eps": 1.0}, {"mean_r0": 1.00001, "eps": 0.5}, {"b": 0.1, "eps": 1.0}]
)
def test_one_type_against_its_integral(changes):
    found = sj.emergence_probability(H1N1.with_parameters(**changes), DATES - 3)
    np.testing.assert_allclose(found, [one_type(t, **changes) for t in DATES], rtol=1e-7)


@pytest.mark.parametrize("mean_r0", [0.0, 0.9, 1.0])
def test_no_chance_up_to_the_threshold(mean_r0):
    assert np.all(sj.emergence_probability(H1N1.with_parameters(mean_r0=mean_r0), DATES) == 0)


def test_a_low_season_too_deep_for_float64_is_refused():
    with pytest.raises(sj.SolveError, match="float64"):
        sj.emergence_probability(H1N1.with_parameters(b=1e4, eps=1.0), DATES)


def test_three_types_against_the_backward_equation():
    V = np.array([[12.0, 0, 0], [-9, 8, 0], [-3, -8, 5]])
    case = Case(np.outer([1, 0, 0], [2, 30, 0]), V, 0.8, wave=0.3, level=0.0)

    def slope(t, extinct, level):
        F, V = case.rates(t, level)
        return (1 - extinct) @ F * extinct - (1 - extinct) @ V

    extinct, seen = np.zeros(3), {}
    for _ in range(12):
        for span, level in (((1, 0.5), 1), ((0.5, 0.3), 0), ((0.3, 0.25), 0), ((0.25, 0), 1)):
            solved = solve_ivp(
                slope, span, extinct, "DOP853", args=(level,), rtol=1e-12, atol=1e-14
            )
            extinct = seen[span[1]] = solved.y[:, -1]
    for kind in range(3):
        found = sj.emergence_probability(case.model(), list(seen), kind)
        np.testing.assert_allclose(found, [1 - q[kind] for q in seen.values()], atol=1e-9)
    assert np.all(found == 0)
    with pytest.raises(sj.InputError, match="transitions create"):
        sj.emergence_probability(case._replace(V=V - np.diag([9, 0], -1)).model(), list(seen))


def test_host_and_vector_whatever_counts_as_new():
    model = sj.Compartments(
        infected=["H", "M"],
        new_infections=["-> M"],
        initial={"H": 1, "M": 0},
        flows={"-> M": "3 * H", "-> H": "4 * M", "H ->": "H", "M ->": "2 * M"},
    )
    assert sj.emergence_probability(model, 0.0) == pytest.approx((6 - 1) / (6 + 2))
    assert sj.emergence_probability(model, 0.0, "M") == pytest.approx((6 - 1) / (6 + 3))


def test_bad_arguments():
    with pytest.raises(sj.InputError, match="needs a compartment model"):
        sj.emergence_probability(sj.load_model("flu_stages"), 0.0)
    with pytest.raises(sj.InputError, match="infected compartment"):
        sj.emergence_probability(H1N1, 0.0, "S")
    with pytest.raises(sj.InputError, match="finite"):
        sj.emergence_probability(H1N1, np.nan)


@pytest.mark.slow
def test_derivatives_in_a_batch():
    def chance(eps, start):
        return sj.emergence_probability(H1N1.with_parameters(eps=eps), start)

    by_eps, by_date = jax.vmap(jax.grad(chance, (0, 1)))(np.array([0.5, 1.5]), np.array([0.2, 0.2]))
    expected = [
        (one_type(0.2, eps=0.50001) - one_type(0.2, eps=0.49999)) / 2e-5,
        (one_type(0.200001) - one_type(0.199999)) / 2e-6,
    ]
    np.testing.assert_allclose([by_eps[0], by_date[0]], expected, rtol=1e-6)
    assert np.isnan(by_eps[1]) and np.isnan(by_date[1])
