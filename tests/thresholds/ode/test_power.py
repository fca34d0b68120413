"""R0 and r from one vector, against SciPy's monodromy matrix and against the other methods."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import seasonal_jax as sj
from benchmarks import ages
from benchmarks.ode_study import cases
from seasonal_jax.numerics.driver import cascade
from seasonal_jax.thresholds.ode import methods, power, small_matrix
from tests.compilation import operations
from tests.epidemic.references import slope


def alone(solve, model, quantity):
    attempts = [each for each in methods.attempts(model, quantity, "auto") if each.solve is solve]
    return cascade([attempts[0]], model)


def test_ages_with_a_gradient_in_every_contact():
    model = ages.model(5, named_contacts=True)
    (number, by_number), (rate, by_rate) = (
        jax.value_and_grad(function)(model) for function in (sj.reproduction_number, sj.growth_rate)
    )
    assert rate == pytest.approx(ages.InSciPy(5).growth_rate(), rel=1e-9)
    assert abs(ages.InSciPy(5).growth_rate(1 / float(number))) < 1e-10

    number = float(number)

    def growth(factor=1.0, **values):
        return ages.InSciPy(5, **values).growth_rate(factor)

    at_threshold = {"factor": 1 / number}
    in_factor = slope(growth, at_threshold, "factor")
    for name in ("holiday", "c1_3"):
        point = {name: float(model.parameters[name])}
        assert by_rate.parameters[name] == pytest.approx(slope(growth, point, name), rel=1e-6)
        expected = number**2 * slope(growth, point | at_threshold, name) / in_factor
        assert by_number.parameters[name] == pytest.approx(expected, rel=1e-6)


def test_no_matrix_is_carried_and_the_program_does_not_grow():
    def traced(groups):
        solve = jax.grad(lambda model: alone(power.solve, model, "R0").value)
        return list(operations(jax.make_jaxpr(solve)(ages.model(groups)).jaxpr))

    few, many = traced(9), traced(18)
    assert len(many) <= len(few)
    products = [x for x in many if x.primitive.name == "dot_general"]
    assert all(x.outvars[0].aval.size <= 38 for x in products)


@pytest.mark.parametrize("quantity", ["R0", "growth_rate"])
def test_the_side_by_side_steps_agree_with_diffrax(quantity):
    for latent, eps in [(8.0, 1.0), (1.5, 0.2), (0.5, 0.9)]:
        model = sj.load_model("flu_seir").with_parameters(latent=latent, eps=eps)
        fast, general = (
            alone(solve, model, quantity) for solve in (small_matrix.solve, power.solve)
        )
        assert abs(fast.value - general.value) <= fast.error + general.error < 2e-8 * fast.value


@pytest.mark.slow
@pytest.mark.parametrize("number", [0, 1], ids=["explicit", "implicit"])
def test_random_models_lie_within_the_error_estimate(number):
    answered = 0
    for case in cases(9):
        model = case.model()
        known = sj.threshold(model)
        for quantity, value, error in zip(
            ("R0", "growth_rate"), known[:2], known[2:4], strict=True
        ):
            found = cascade([methods.attempts(ages.stiff(20), quantity, "auto")[number]], model)
            answered += bool(found.succeeded)
            assert not abs(found.value - value) > found.error + error
    assert answered >= 12


@pytest.mark.slow
def test_the_stiff_line_of_160_cells():
    assert sj.reproduction_number(ages.stiff()) == pytest.approx(1.96011274368, rel=1e-9)


@pytest.mark.slow
def test_a_large_model_too_stiff_for_explicit_steps():
    given = ages.stiff(20)
    V = 400 * (np.asarray(given.V(0.0)) - np.diag(np.asarray(given.V(0.0)).sum(axis=0))) + np.eye(
        20
    )

    def rate(scale):
        return sj.growth_rate(sj.LinearODE(given.F, V + scale * np.diag(np.arange(20) / 20), 1.0))

    def in_scipy(scale):
        x = (np.arange(20) + 0.5) / 20

        def matrix(t, _=None):
            births = 2 + np.cos(np.pi * x) * (1 + np.cos(2 * np.pi * t))
            return np.diag(births - scale * np.arange(20) / 20) - V

        options = {"method": "Radau", "jac": matrix, "rtol": 1e-11, "atol": 1e-13}
        ends = solve_ivp(lambda t, y: matrix(t) @ y, (0, 2), np.ones(20), t_eval=[1, 2], **options)
        return np.log(ends.y[0, 1] / ends.y[0, 0])

    value, gradient = jax.value_and_grad(rate)(1.0)
    assert value == pytest.approx(in_scipy(1.0), rel=1e-8)
    assert gradient == pytest.approx(slope(in_scipy, {"scale": 1.0}, "scale", 0.05), rel=1e-6)
