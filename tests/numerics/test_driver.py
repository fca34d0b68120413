import jax
import jax.numpy as jnp
import numpy as np
import pytest

import seasonal_jax as sj
from seasonal_jax.numerics.attempts import Attempt, Estimate, value_or_raise
from seasonal_jax.numerics.closures import Traced
from seasonal_jax.numerics.driver import cascade
from seasonal_jax.numerics.roots import decreasing_root


def above_one(x):
    """x³, by a formula that is NaN below 1."""
    return Estimate(x**3 + 0 * jnp.sqrt(x - 1), 0.0, jnp.where(x > 1, 0, 2), 1)


def above_zero(x):
    """x³, by a loop that has no reverse mode."""
    power, _ = jax.lax.while_loop(lambda s: s[1] < 3, lambda s: (s[0] * x, s[1] + 1), (1.0, 0))
    return Estimate(power, 0.0, jnp.where(x > 0, 0, 2), 2)


def cube(x, vectorised=False):
    attempts = Attempt(above_one, vectorised=True), Attempt(above_zero, "forward", vectorised)
    return value_or_raise(cascade(attempts, x), "a cube")


@pytest.mark.parametrize("vectorised", [False, True])
@pytest.mark.parametrize("outer", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize("inner", [jax.grad, jax.jacfwd])
def test_each_element_gets_the_derivatives_of_its_own_method(outer, inner, vectorised):
    x = jnp.array([2.0, 0.5, -1.0])
    first = inner(lambda x: cube(x, vectorised))
    np.testing.assert_allclose(jax.vmap(first)(x), [12, 0.75, np.nan])
    np.testing.assert_allclose(jax.jit(jax.vmap(outer(first)))(x), [12, 3, np.nan])


def test_gradient_of_nested_vmap():
    x = jnp.array([[2.0, 0.5], [3.0, 4.0]])
    np.testing.assert_allclose(jax.grad(lambda x: jax.vmap(jax.vmap(cube))(x).sum())(x), 3 * x**2)


@pytest.mark.parametrize("transform", [lambda f: f, jax.grad])
def test_a_concrete_failure_raises(transform):
    with pytest.raises(sj.SolveError, match="a cube"):
        transform(cube)(-1.0)


def test_a_root_has_derivatives_of_any_order():
    def root(a):
        return decreasing_root(lambda x: a - jnp.exp(x), 30.0, 1.0)[0]

    assert jax.grad(jax.jacfwd(jax.grad(root)))(2.0) == pytest.approx(2 / 8, rel=1e-12)


def test_a_closure_with_other_numbers_is_the_same_program():
    def wave(a, shape=jnp.cos):
        return Traced(lambda t: jnp.where(t > 0, a * shape(t), 0.0) * np.array([1.0, a]), 0.0)

    assert jax.tree.structure(wave(2.0)) == jax.tree.structure(wave(3.0))
    assert jax.tree.structure(wave(2.0)) != jax.tree.structure(wave(2.0, jnp.sin))
    np.testing.assert_allclose(jax.jit(lambda f: f(1.0))(wave(3.0)), np.cos(1) * np.array([3, 9]))
    assert jax.grad(lambda a: Traced(lambda t: a * a * t, 0.0)(2.0))(3.0) == 12


def test_a_closure_in_plain_numpy_is_explained():
    with pytest.raises(sj.InputError, match=r"jax\.numpy"):
        Traced(lambda t: np.cos(t), 0.0)
