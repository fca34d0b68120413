"""Models that hold a user's functions are copied and pickled like any other."""

import copy
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special, stats

import seasonal_jax as sj
from seasonal_jax.numerics.closures import Traced


@jax.custom_jvp
def steep(x, count):
    """Its rule is not its derivative, so a copy that drops the rule shows."""
    return x * count


steep.defjvp(lambda x, dx: (steep(*x), 7 * steep(*x) * dx[0]))


@jax.custom_vjp
def steep_in_reverse(x):
    return x


steep_in_reverse.defvjp(lambda x: (steep_in_reverse(x), x), lambda x, bar: (5 * x * bar,))

TABLE = np.array([1.0, 3.0, 2.0])
FUNCTIONS = {
    "branches": lambda t: jnp.where(t % 1 < 0.5, jax.lax.cond(t > 0, jnp.cos, jnp.sin, t), 2.0),
    "tables": lambda t: jnp.interp(t, jnp.arange(3.0), TABLE) * jnp.asarray(TABLE)[t.astype(int)],
    "matrices": lambda t: jnp.linalg.solve(jnp.diag(TABLE).at[0, 1].add(t), TABLE * t) @ TABLE,
    "loops": lambda t: jax.lax.fori_loop(0, 3, lambda _, x: jax.checkpoint(jnp.sin)(x), t),
    "densities": lambda t: stats.gamma.pdf(t, 2.5) + special.gammainc(2.0, t) + special.i0(t),
    "corners": lambda t: jax.nn.relu(t - 0.25) + jax.nn.softplus(t) + jnp.sinc(t - 0.25),
    "own rule": lambda t: steep(t, 2),
    "own reverse rule": steep_in_reverse,
}

IN_ANOTHER_PROCESS = """
import pickle, sys
given = pickle.load(sys.stdin.buffer)
import jax, seasonal_jax as sj
pickle.dump(jax.device_get(eval(sys.argv[1])), sys.stdout.buffer)
"""


def elsewhere(expression, given):
    command = [sys.executable, "-c", IN_ANOTHER_PROCESS, expression]
    return pickle.loads(subprocess.check_output(command, input=pickle.dumps(given)))


def round_trip(x):
    return pickle.loads(pickle.dumps(x))


def test_functions_keep_their_values_and_derivatives_in_another_process():
    found = elsewhere(
        "{k: jax.jit(lambda t: (f(t), jax.grad(f)(t), jax.grad(jax.grad(f))(t)))(0.25) "
        "for k, f in given.items()}",
        {name: round_trip(Traced(f, 0.0)) for name, f in FUNCTIONS.items()},
    )
    for name, f in FUNCTIONS.items():
        orders = jax.jit(lambda t, f=f: (f(t), jax.grad(f)(t), jax.grad(jax.grad(f))(t)))
        np.testing.assert_allclose(found[name], orders(0.25), rtol=1e-13, err_msg=name)


def test_models_give_their_closed_forms_in_another_process():
    def births(t):
        return jax.nn.relu(3 * (1 + 0.5 * jnp.cos(2 * jnp.pi * t)))

    models = [
        sj.LinearODE(births, 2.0, period=1.0),
        sj.Renewal(sj.KernelFunction(lambda x: 0.1 * x, support=6)),
    ]
    (r0, slopes), (area, changes) = elsewhere(
        "[jax.value_and_grad(sj.reproduction_number)(model) for model in given]", models
    )
    np.testing.assert_allclose([r0, *slopes.V.constants], [3 / 2, -3 / 4], rtol=1e-8)
    np.testing.assert_allclose([area, *changes.kernel.function.constants], [1.8, 18], rtol=1e-8)


@pytest.mark.parametrize("copied", [copy.deepcopy, round_trip])
def test_a_copy_has_the_numbers_that_the_model_has_now(copied):
    def rate(t, tau):
        return 3 * tau + jnp.cos(2 * jnp.pi * t) ** 2

    for model in (sj.MultiTypeRenewal(rate, 1, 5), sj.InfectionAge(rate, rate, 1, 5)):
        doubled = copied(jax.tree.map(lambda x: 2 * x, model))
        assert jax.tree.structure(doubled) == jax.tree.structure(model)
        assert {float(f(0.0, 0.5)) for f in doubled.functions.values()} == {4.0}


def test_a_derivative_that_was_not_kept_is_refused():
    function = round_trip(Traced(FUNCTIONS["own rule"], 0.0))
    for _ in range(4):
        function = jax.jacfwd(function)
    assert function(1.0) == 2 * 7**4
    with pytest.raises(sj.InputError, match="up to order 4"):
        jax.jacfwd(function)(1.0)


def test_a_call_back_to_a_lambda_is_copied_but_not_pickled():
    function = Traced(lambda t: jax.pure_callback(lambda x: 2 * x, t, t), 0.0)
    assert copy.deepcopy(function)(2.0) == 4
    with pytest.raises(pickle.PicklingError, match="build the model in the process"):
        pickle.dumps(function)


def test_a_pickle_from_another_release_of_jax_is_refused(monkeypatch):
    pickled = pickle.dumps(Traced(jnp.cos, 0.0))
    monkeypatch.setattr(jax, "__version__", "9.9")
    with pytest.raises(sj.InputError, match="Install the same release"):
        pickle.loads(pickled)
