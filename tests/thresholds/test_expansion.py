import jax
import mpmath
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import seasonal_jax as sj

# Coefficients of ε⁰, ε², ε⁴ and ε⁶ for seis_fixed_latency, from 150-digit continued fractions.
TABLE = {
    (0.25, "R0"): [1.2, -0.25805716365, -0.0529413957586, -0.0186172736679],
    (0.25, "growth_rate"): [0.49710179591, -0.599017647661, -0.175753212701, -0.068072141831],
    (0.9, "R0"): [1.2, 2.35128899265, -20.0934762897, 352.329793376],
    (0.9, "growth_rate"): [0.178930868956, 2.01251810981, -19.9982854044, 367.359251233],
}
SOLVERS = {"R0": sj.reproduction_number, "growth_rate": sj.growth_rate}
KERNELS = {
    "fixed infectious": lambda L: sj.Stages(1.3 / L, sj.Fixed(L)),
    "gamma latency": lambda L: sj.Stages(7.0, sj.Exponential(0.12), sj.Gamma(L, 2.5)),
}


def close(number, **tolerances):
    return pytest.approx(float(number), **tolerances)


@pytest.mark.parametrize(("L", "quantity"), TABLE)
def test_coefficients_match_the_table(L, quantity):
    found = sj.expansion(sj.load_model("seis_fixed_latency").with_parameters(L=L), quantity, 6)
    np.testing.assert_allclose(found[::2], TABLE[L, quantity], rtol=1e-10)
    assert not found[1::2].any()


@pytest.mark.slow
@pytest.mark.parametrize("quantity", SOLVERS)
def test_hessian_of_the_default_solver_is_twice_the_closed_form(quantity):
    model = sj.load_model("seis_fixed_latency")
    curvature = jax.hessian(lambda eps, L: SOLVERS[quantity](model.with_parameters(eps=eps, L=L)))
    for L in (0.05, 0.25, 0.6, 0.9, 1.4):
        closed_form = sj.expansion(model.with_parameters(L=L), quantity)[2]
        assert curvature(0.0, L) == close(2 * closed_form, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("quantity", SOLVERS)
@pytest.mark.parametrize("kernel", KERNELS)
def test_hessians_across_kernels_and_latent_periods(kernel, quantity):
    def model(eps, L):
        return sj.Renewal(KERNELS[kernel](L), sj.Sinusoid(eps))

    curvature = jax.jit(
        jax.hessian(lambda eps, L: SOLVERS[quantity](model(eps, L), "continued_fraction"))
    )
    for L in (0.05, 0.25, 0.6, 0.9, 1.4):
        closed_form = sj.expansion(model(0.0, L), quantity)[2]
        assert curvature(0.0, L) == close(2 * closed_form, rel=1e-9, abs=1e-12)


def test_high_orders_match_a_continued_fraction_in_many_digits():
    def residual(r, eps):
        def d(n):
            s = r + 2j * mpmath.pi * n
            return (1 + s * mpmath.mpf("0.4") / 3) ** 3 / mpmath.mpf("1.5") - 1

        tail = 0
        for n in range(8, 0, -1):
            tail = eps**2 / 4 / (d(n) - tail)
        return (d(0) - 2 * tail).real

    with mpmath.workdps(40):
        exact = mpmath.taylor(lambda eps: mpmath.findroot(lambda r: residual(r, eps), 1.1), 0, 12)
    model = sj.Renewal(sj.GenerationTime(1.5, sj.Gamma(0.4, 3)), sj.Sinusoid(0.1))
    found = sj.expansion(model, "growth_rate", 12)
    np.testing.assert_allclose(found[::2], [float(x) for x in exact[::2]], rtol=1e-8)


def test_coefficients_are_differentiable_and_fail_element_by_element():
    model = sj.load_model("seis_fixed_latency")

    def second(L):
        return sj.expansion(model.with_parameters(L=L), "R0")[2]

    values, slopes = jax.vmap(jax.value_and_grad(second))(np.array([0.25, -1.0]))
    assert slopes[0] == close((second(0.25001) - second(0.24999)) / 2e-5, rel=1e-6)
    assert np.isnan([values[1], slopes[1]]).all()


@pytest.mark.parametrize("quantity", SOLVERS)
def test_compartments_agree_with_their_renewal_twin(quantity):
    stages, compartments = (
        sj.expansion(sj.load_model(name).with_parameters(latent=8, infectious=5), quantity, 6)
        for name in ("flu_stages", "flu_seir")
    )
    np.testing.assert_allclose(compartments, stages, rtol=1e-8, atol=1e-13)


def scipy_growth_rate(field, start, guess, matrix):
    """Follow the uninfected until they are periodic, and then the infected for one period."""
    options = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-14}
    settled = solve_ivp(field, (start, 12), guess, **options).y[:, -1]

    def both(t, z):
        y, X = z[: len(guess)], z[len(guess) :].reshape(2, 2)
        return [*field(t, y), *(matrix(t, y) @ X).ravel()]

    end = solve_ivp(both, (0, 1), [*settled, 1, 0, 0, 1], **options).y[len(guess) :, -1]
    return np.log(np.abs(np.linalg.eigvals(end.reshape(2, 2))).max())


@pytest.mark.slow
def test_a_seasonal_disease_free_state_with_a_conserved_total_and_nonlinear_rates():
    model = sj.Compartments(
        period=1,
        start=0.3,
        forcing={"p": {"type": "sinusoid", "amplitude": 0.1, "peak": 0.2}},
        initial={"A": 1, "B": 0, "M": 1, "E": 0, "I": 0},
        disease_free={"A": 1, "M": 1},
        infected=["E", "I"],
        flows={
            "A -> B": "3 * p^2 * A",
            "B -> A": "4 * B",
            "-> M": "5 * exp(p - 1) * M",
            "M ->": "4 * M^2",
            "A -> E": "9 * tanh(M) * sqrt(p) * A * I",
            "E -> I": "(3 + sin(p)) * E",
            "I -> A": "max(2 * log(1 + p), 0.1) * I",
        },
    )

    def exact(eps):
        def p(t):
            return 1 + eps * np.cos(2 * np.pi * (t - 0.2))

        def field(t, y):
            moving = 3 * p(t) ** 2 * y[0] - 4 * y[1]
            return [-moving, moving, 5 * np.exp(p(t) - 1) * y[2] - 4 * y[2] ** 2]

        def matrix(t, y):
            onset, infection = 3 + np.sin(p(t)), 9 * np.tanh(y[2]) * np.sqrt(p(t)) * y[0]
            return np.array([[-onset, infection], [onset, -2 * np.log(1 + p(t))]])

        return scipy_growth_rate(field, 0.3, [1, 0, 1], matrix)

    series = np.polynomial.Polynomial(np.asarray(sj.expansion(model, "growth_rate", 8)))
    for eps in (0.05, 0.12):
        assert series(eps) == close(exact(eps), abs=1e-9)


@pytest.mark.slow
def test_seasonal_mosquitoes_against_scipy():
    series = sj.expansion(sj.load_model("seasonal_mosquitoes"), "R0", 10)
    number = np.polynomial.Polynomial(np.asarray(series))(0.15)

    def field(t, y):  # in years
        return [365 * (0.2 * (1 + 0.15 * np.cos(2 * np.pi * t)) - 0.08 * y[0])]

    def matrix(t, y):
        return 365 * np.array([[-0.05, 0.075 / number], [0.1 * y[0] / number, -0.08]])

    # An error of 1e-9 in R0 would leave a growth of 2e-8 a year.
    assert scipy_growth_rate(field, 0, [1], matrix) == close(0, abs=2e-8)


def test_the_second_coefficient_vanishes_where_the_paper_says():
    model = sj.load_model("seis_fixed_latency")
    root = brentq(lambda L: sj.expansion(model.with_parameters(L=L), "R0")[2], 0.7, 0.85)
    assert root == close(1 - np.arctan(2 * np.pi / (12 * np.log(2))) / np.pi, abs=1e-10)


def test_orders_that_rounding_swamps_are_refused():
    model = sj.load_model("flu_stages").with_parameters(latent=0.02, infectious=0.02)
    with pytest.raises(sj.SolveError, match="lower order"):
        sj.expansion(model, "R0", 6)


@pytest.mark.parametrize(
    ("name", "quantity", "order", "message"),
    [
        ("two_harmonics_weibull", "R0", 2, "Harmonics"),
        ("measles_school_terms", "R0", 2, "sinusoid"),
        ("plain_sir", "R0", 2, "sinusoid"),
        ("two_seasons_matrix", "R0", 2, "PeriodicMatrix"),
        ("flu_stages", "r0", 2, "Did you mean 'R0'"),
        ("flu_stages", "R0", -1, "whole number"),
        ("flu_stages", "R0", 2.5, "whole number"),
    ],
)
def test_what_has_no_expansion_is_refused(name, quantity, order, message):
    with pytest.raises(sj.InputError, match=message):
        sj.expansion(sj.load_model(name), quantity, order)
