import jax
import jax.numpy as jnp
import numpy as np
import pytest

import seasonal_jax as sj
from benchmarks.ode_study import Case

pytestmark = pytest.mark.slow

TERMS = sj.Compartments(
    period=1,
    infected=["E", "I"],
    parameters={"low": 0.3, "opens": 0.2, "onset": 40.0},
    forcing={"terms": {"type": "steps", "starts": ["opens", 0.7], "values": [1, "low"]}},
    initial={"S": 1, "E": 0, "I": 0},
    flows={"S -> E": "60 * terms * S * I", "E -> I": "onset * E", "I ->": "30 * I"},
)
POINT = np.array([0.3, 0.2, 40.0])


def number(x):
    return sj.reproduction_number(TERMS.with_parameters(low=x[0], opens=x[1], onset=x[2]))


def exact_log_radius(x, factor):
    """From the exponentials of the two constant pieces, which JAX can differentiate."""

    def across(level, duration):
        A = jnp.array([[-x[2], 60 * level * factor], [x[2], -30]])
        return jax.scipy.linalg.expm(duration * A)

    M = across(x[0], 0.3 + x[1]) @ across(1, 0.7 - x[1])
    half = jnp.trace(M) / 2
    return jnp.log(half + jnp.sqrt(half**2 - jnp.linalg.det(M)))


def differences(function, x):
    steps = 1e-5 * np.diag(x)
    return np.array([(function(x + h) - function(x - h)) / (2 * h.sum()) for h in steps])


def test_gradient_and_hessian_with_a_moving_jump():
    value, gradient = jax.value_and_grad(number)(POINT)
    residual, (direct, slope) = jax.jit(jax.value_and_grad(exact_log_radius, (0, 1)))(
        POINT, 1 / value
    )
    assert abs(residual * value / slope) < 1e-8
    np.testing.assert_allclose(gradient, value**2 * direct / slope, rtol=1e-6)
    np.testing.assert_allclose(jax.jacfwd(number)(POINT), gradient, rtol=1e-12)
    np.testing.assert_allclose(
        jax.hessian(number)(POINT), differences(jax.grad(number), POINT), rtol=1e-5
    )


def test_each_element_of_a_batch_has_its_own_method_and_fate():
    def rate(x):
        V = jnp.array([[x[1], 0, 0], [-x[1], 20, 0], [0, -20, 5.0]])
        return sj.growth_rate(Case(np.outer([30, 0, 0], [0, 1, 0]), V, x[0]).model())

    points = np.array([[0.0, 30.0], [1.5, 30.0], [0.0, 1e6]])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(rate)))(points)
    assert np.isnan(values[1]) and np.isnan(gradients[1]).all()
    for index in (0, 2):
        # Without seasons, (r + onset)(r + 20) = 30 onset.
        onset = points[index, 1]
        exact = 20 * onset / (onset + 20 + np.sqrt((onset + 20) ** 2 + 40 * onset))
        slope = (10 - exact) / (2 * exact + onset + 20)
        assert values[index] == pytest.approx(exact, rel=1e-8)
        assert gradients[index, 1] == pytest.approx(slope, rel=1e-5, abs=1e-7 * exact / onset)
