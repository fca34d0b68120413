import jax.numpy as jnp
import numpy as np
import pytest

import seasonal_jax as sj


def constant(value):
    return lambda t, tau: jnp.asarray(value, float)


@pytest.mark.parametrize(
    ("K", "message"),
    [
        (constant([[1, -0.5], [0, 1]]), "must not be negative, but is -0.5"),
        (lambda t, tau: 1 + 1.2 * jnp.cos(2 * np.pi * t), "must not be negative"),
        (constant([[1, 2, 3], [4, 5, 6]]), r"square matrix.*\(2, 3\)"),
        (constant([1, 2]), "jnp.diag"),
        (constant(np.nan), "finite"),
        (lambda t, tau: 1 + jnp.cos(t), "repeat in t"),
        (lambda t, tau: np.exp(-tau), "jax.numpy"),
        (lambda t: 1.0, "2 argument"),
        (2.0, "must be a function"),
    ],
)
def test_a_bad_kernel_is_named(K, message):
    with pytest.raises(sj.InputError, match=message):
        sj.MultiTypeRenewal(K, 1.0, 5.0)


@pytest.mark.parametrize(
    ("B", "message"),
    [
        (np.eye(3), r"same shape.*\(2, 2\).*\(3, 3\)"),
        ([[1, 0], [-1.5, 1]], "Survival is above 1.*-0.5"),
        ([[-1, 0], [0, 1]], "Survival is above 1"),
        ([[1, 0], [0.5, 1]], "off the diagonal"),
    ],
)
def test_bad_transitions_are_named(B, message):
    with pytest.raises(sj.InputError, match=message):
        sj.InfectionAge(constant(np.ones((2, 2))), constant(B), 1.0, 5.0)


@pytest.mark.parametrize(
    ("period", "max_age", "breakpoints", "message"),
    [(0, 5, (), "period"), (1, np.inf, (), "max_age"), (1, 5, [np.nan], "breakpoint")],
)
def test_a_bad_span_is_named(period, max_age, breakpoints, message):
    with pytest.raises(sj.InputError, match=message):
        sj.MultiTypeRenewal(constant(1.0), period, max_age, breakpoints)


def test_rounding_in_a_column_sum_is_not_survival_above_one():
    B = [[0.3, 0, 0], [-0.1, 1, 0], [-0.2, 0, 1]]
    assert np.sum(B, axis=0)[0] < 0
    assert sj.InfectionAge(constant(np.eye(3)), constant(B), 1.0, 50.0).types == 3


def test_a_method_for_other_models_is_refused():
    with pytest.raises(sj.InputError, match="does not apply"):
        sj.reproduction_number(sj.MultiTypeRenewal(constant(1.0), 1, 5), method="fourier")
