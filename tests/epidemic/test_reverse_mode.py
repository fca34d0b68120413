"""The gradient of a final size in many parameters, which goes back over the steps."""

import jax
import numpy as np
import pytest

import seasonal_jax as sj
from benchmarks import ages, compartment_study
from seasonal_jax.epidemic import methods
from seasonal_jax.epidemic.final_size import problem_of
from seasonal_jax.numerics.driver import cascade
from tests.epidemic.references import attack_rate, slope
from tests.epidemic.test_compartments import lockdown, lockdown_in_scipy, values_of
from tests.reference import gradient_tolerance


def in_reverse(model, until=None, number=0):
    problem = problem_of(model, until, None)
    attempt = [each for each in methods.attempts(problem, "size") if each.fewest_parameters][number]
    return cascade([attempt], problem).value


def test_every_contact_at_once():
    model = ages.model(5, named_contacts=True)
    value, gradient = jax.value_and_grad(sj.final_size)(model)
    assert value == pytest.approx(ages.InSciPy(5).final_size(), rel=1e-8)
    for name in ("holiday", "c1_3"):
        point = {name: float(model.parameters[name])}
        expected = slope(lambda **values: ages.InSciPy(5, **values).final_size(), point, name)
        assert gradient.parameters[name] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("until", [None, pytest.param(150.0, marks=pytest.mark.slow)])
@pytest.mark.parametrize("number", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_the_start_the_end_and_the_times_of_interventions(until, number):
    model = lockdown()
    value, (gradient, in_end) = jax.value_and_grad(in_reverse, (0, 1))(model, until, number)
    values = values_of(model) | ({"until": until} if until else {})
    for name, found in (gradient.parameters | ({"until": in_end} if until else {})).items():
        expected = slope(lockdown_in_scipy, values, name)
        assert abs(found - expected) <= gradient_tolerance(expected, value, values[name]), name


@pytest.mark.slow
def test_a_seed_of_zero_has_no_derivative_and_the_rest_keep_theirs():
    idle = {f"k{number}": 1.0 for number in range(12)}
    model = sj.Compartments(
        flows={"S -> I": "b * S * I", "I ->": "I", "T -> J": "3 * T * J", "J ->": "J"},
        initial={"S": 0.99, "I": 0.01, "T": 1, "J": "seed"},
        infected=["I", "J"],
        parameters={"b": 2.0, "seed": 0.0} | idle,
    )
    gradient = jax.grad(sj.final_size)(model).parameters
    expected = slope(lambda number: attack_rate(number, 0.01), {"number": 2.0}, "number")
    assert np.isnan(gradient["seed"]) and gradient["b"] == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_the_date_of_a_brief_surge_in_an_epidemic_that_outlasts_the_explicit_steps():
    # 58 years, each with a surge of three hours. The value is that of `compartment_reference`.
    gradient = jax.grad(sj.final_size)(compartment_study.model_of("festival", 3))
    assert gradient.parameters["day"] == pytest.approx(-9.191089e-8, rel=1e-5, abs=0)
