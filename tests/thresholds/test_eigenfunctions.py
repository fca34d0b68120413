import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import seasonal_jax as sj
from tests.thresholds.multitype.cases import OMEGA, TwoTypes, one_type
from tests.thresholds.test_generations import ONE_TYPE

TIMES = np.arange(200) / 200
TWO = TwoTypes([[4, 2], [1, 5]], [[0.8, -0.3], [0.5, 0.9]], [4, 6], wave=0.5)


def solve(change, start, state, times):
    span = start, times[-1]
    return solve_ivp(change, span, state, "DOP853", times, rtol=1e-12, atol=1e-14).y.T


def linear_change(model, shift=0.0):
    matrix = jax.jit(lambda t: model.F(t) - model.V(t) - shift * np.eye(2))
    return lambda t, x: np.asarray(matrix(t)) @ x


@pytest.mark.parametrize("form", ["compartments", pytest.param("kernel", marks=pytest.mark.slow)])
def test_one_type_obeys_equation_18(form):
    found = sj.eigenfunctions(ONE_TYPE[form](), "R0")
    swing = np.exp(2 * 0.8 * np.sin(OMEGA * TIMES) / OMEGA)
    incidence = (1 + 0.8 * np.cos(OMEGA * TIMES)) * swing
    np.testing.assert_allclose(found.times, TIMES)
    np.testing.assert_allclose(found.incidence[:, 0], incidence / incidence.mean(), rtol=1e-6)
    np.testing.assert_allclose(found.reproductive_value[:, 0], incidence.mean() / swing, rtol=1e-6)
    assert "reproductive value" in repr(found) and "<table" in found._repr_html_()


@pytest.mark.parametrize("form", ["compartments", pytest.param("renewal", marks=pytest.mark.slow)])
def test_one_type_has_no_transient(form):
    times = np.array([0.4, 1.0, 7.7])
    total = times - 0.3 + 2.4 * (np.sin(OMEGA * times) - np.sin(OMEGA * 0.3)) / OMEGA
    expected = 3 * (1 + 0.8 * np.cos(OMEGA * times)) * np.exp(total)
    found = sj.long_run_incidence(ONE_TYPE[form](), times, start=0.3)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("form", ["linear_ode", pytest.param("kernel", marks=pytest.mark.slow)])
def test_long_run_incidence_is_where_a_solution_goes(form):
    times = 12 + TIMES[::40]
    states = solve(linear_change(TWO), 0.2, [0.0, 1.0], times)
    expected = [TWO.F(t) @ x for t, x in zip(times, states, strict=True)]
    found = sj.long_run_incidence(getattr(TWO, form)(), times, start=0.2, kind=1, by_type=True)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_long_run_incidence_in_discrete_time():
    model = sj.load_model("two_seasons_matrix").linear()
    state, born = np.array([1.0, 0.0]), {}
    for t in range(1, 83):
        born[t] = np.asarray(model.births[t % 2] @ state)
        state = born[t] + np.asarray(model.survival[t % 2] @ state)
    found = sj.long_run_incidence(model, [81, 82], start=1, by_type=True)
    np.testing.assert_allclose(found, [born[81], born[82]], rtol=1e-8)


def test_reproductive_value_grows_at_r_and_entropy_never_increases():
    model = TWO.linear_ode()
    rate, found = float(sj.growth_rate(model)), sj.eigenfunctions(model, "growth_rate", 2 * TIMES)
    value = np.asarray(found.reproductive_value)
    stable = np.array(
        [np.linalg.solve(TWO.F(t), u) for t, u in zip(2 * TIMES, found.incidence, strict=True)]
    )
    solution = solve(linear_change(TWO), 0.0, [1.0, 1e-3], 2 * TIMES)
    total = np.sum(value * solution, axis=1)
    np.testing.assert_allclose(total, total[0] * np.exp(rate * 2 * TIMES), rtol=1e-7)
    ratio = solution * np.exp(-rate * 2 * TIMES)[:, None] / stable
    for convex in (np.square, lambda x: x * np.log(x), lambda x: np.abs(x - ratio[-1].mean())):
        entropy = np.sum(value * stable * convex(ratio), axis=1)
        assert np.all(np.diff(entropy) <= 1e-7 * np.abs(entropy).max())
        assert entropy[-1] < entropy[0] - 0.01 * abs(entropy[0])


@pytest.mark.slow
def test_jumps_in_time_and_age_match_the_renewal_model():
    kernel = sj.Stages(10.0, sj.Exponential(1 / 8), sj.Fixed(0.27))
    twin = sj.eigenfunctions(
        sj.Renewal(kernel, sj.Steps([0.1, 0.45], [1.0, 0.3])), "R0", TIMES + 1e-3
    )
    found = sj.eigenfunctions(one_type(low=0.3, L=0.27), "R0", TIMES + 1e-3)
    np.testing.assert_allclose(found.incidence, twin.incidence, rtol=1e-5)
    np.testing.assert_allclose(found.reproductive_value, twin.reproductive_value, rtol=1e-5)


def test_a_matrix_model_has_one_row_a_season():
    found = sj.eigenfunctions(sj.load_model("two_seasons_matrix"), "growth_rate")
    assert found.incidence.shape == (2, 2)
    assert found.incidence.sum(axis=1).mean() == pytest.approx(1)
    assert (found.incidence * found.reproductive_value).sum(axis=1).mean() == pytest.approx(1)


def test_bad_arguments():
    model = sj.load_model("flu_stages")
    with pytest.raises(sj.InputError, match="growth_rate"):
        sj.eigenfunctions(model, "growth")
    with pytest.raises(sj.InputError, match="finite"):
        sj.long_run_incidence(model, [1.0, np.inf])
    with pytest.raises(sj.InputError, match="Expected a model"):
        sj.eigenfunctions("flu_stages")
