import jax
import numpy as np
import pytest

import seasonal_jax as sj

HOSTS = sj.Compartments(
    infected=["I"],
    parameters={"inflow": 0.0, "birth": 6e-5, "death": 4e-5, "crowding": 2e-11},
    initial={"S": 1000, "I": 1},
    flows={
        "-> S": "inflow + birth * S",
        "S ->": "death * S + crowding * S^2",
        "S -> I": "3e-7 * S * I",
        "I ->": "0.1 * I",
    },
)


def test_a_state_that_is_approached_over_centuries_and_its_derivative():
    def number(birth):
        return sj.reproduction_number(HOSTS.with_parameters(birth=birth))

    value, slope = jax.value_and_grad(number)(6e-5)
    assert value == pytest.approx(3, rel=1e-10)
    assert slope == pytest.approx(3e-6 / 2e-11, rel=1e-8)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"birth": 4e-5, "crowding": 0.0}, 1001),
        ({"birth": 0.0, "crowding": 0.0, "inflow": 2.0}, 5e4),
        ({"birth": 1e-5}, 0),
    ],
)
def test_balanced_fed_and_dying_populations(changes, expected):
    state = sj.disease_free_state(HOSTS.with_parameters(**changes))
    assert state["S"] == pytest.approx(expected, rel=1e-10, abs=1e-6) and state["I"] == 0


@pytest.mark.parametrize("changes", [{}, {"birth": 4e-5, "inflow": 1.0}])
def test_a_population_that_grows_for_ever_is_refused(changes):
    with pytest.raises(sj.SolveError, match="does not settle"):
        sj.disease_free_state(HOSTS.with_parameters(crowding=0.0, **changes))


@pytest.mark.parametrize("mu", [0.08, 1e-4, 500.0])
def test_a_periodic_state_against_its_formula(mu):
    times, omega = np.array([0.0, 123.4, 1000.0]), 2 * np.pi / 365
    state = sj.disease_free_state(
        sj.load_model("seasonal_mosquitoes").with_parameters(mu=mu), times
    )
    wave = np.exp(1j * omega * (times - 200)) / (mu + 1j * omega)
    np.testing.assert_allclose(state["Sv"], 2000 * (1 / mu + 0.9 * wave.real), rtol=1e-9)


def sir(infection, recovery="I", **keys):
    flows = {"S -> I": infection, "I ->": recovery}
    return sj.Compartments(infected=["I"], initial={"S": 1, "I": 0}, flows=flows, **keys)


@pytest.mark.parametrize(
    ("infection", "keys", "message"),
    [
        ("(2 + cos(t)) * S * I", {}, "no period"),
        ("(2 + cos(t)) * S * I", {"period": 6}, "does not repeat"),
        ("(1 + 1.1 * cos(2 * pi * t)) * S * I", {"period": 1}, "negative"),
        ("2 * S * I + 0.01 * S", {}, "while nobody is infected"),
        ("2 * S * I", {"recovery": "k * I", "parameters": {"k": 0}}, "nobody leaves"),
    ],
)
def test_bad_models_are_named(infection, keys, message):
    with pytest.raises(sj.InputError, match=message):
        sj.reproduction_number(sir(infection, **keys))
