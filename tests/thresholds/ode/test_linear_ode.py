import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import seasonal_jax as sj
from benchmarks.ode_study import Case, cases, misses

ONES, EYE = np.ones((3, 3)), np.eye(3)
NEXT = np.roll(EYE, 1, axis=0)
# Where F and V commute at all times, R0 and r are those of their means.
EXACT = {
    "rank one": (Case(ONES, 2 * EYE, 0.9), 1.5, 1.0),
    "cycle": (Case(30 * NEXT, 20 * EYE, 1.0), 1.5, 10.0),
    "reducible": (Case(np.tril([[1.0, 0, 0], [5, 3, 0], [5, 5, 2]]), 2 * EYE, 0.5), 1.5, 1.0),
    "one-day pulse": (Case(6 * ONES, 36 * EYE, jumps=(0.4, 0.4 + 1 / 365), level=366), 1.0, 0.0),
    "beyond float64": (Case(3000 * ONES, 600 * EYE, 0.3), 15.0, 8400.0),
    "1e-800 behind at midyear": (
        Case(np.diag([3000.0, 2900, 1]), 2000 * EYE, 1.0, np.diag([-1.57, 1.57, 0])),
        1.5,
        1000.0,
    ),
}


@pytest.mark.parametrize("name", EXACT)
def test_exact_values_lie_within_the_error_estimate(name):
    case, number, rate = EXACT[name]
    found = sj.threshold(case.model())
    assert found.status == sj.Status.OK and found.method == "floquet"
    assert abs(found.reproduction_number - number) <= found.reproduction_number_error
    assert abs(found.growth_rate - rate) <= found.growth_rate_error
    assert found.reproduction_number_error <= 1e-8 * number
    assert found.growth_rate_error <= max(1e-8 * abs(rate), 1e-9 * case.V[0, 0])


def test_a_slice_of_the_study():
    assert np.all(np.array([misses(case) for case in cases(5)]) <= 1)


def test_a_stiff_stage_acts_at_once():
    V = np.array([[1e9, 0, 0], [-1e9, 20, 0], [0, -20, 5.0]])
    case = Case(30 * np.outer(EYE[0], EYE[1]), V, 0.8)
    assert sj.reproduction_number(case.model()) == pytest.approx(1.5, rel=1e-8)
    assert sj.growth_rate(case.model()) == pytest.approx(10, rel=1e-7)


def test_a_tie_shows_in_the_status():
    found = sj.threshold(Case(np.diag([3.0, 3, 1]), 2 * EYE, np.diag([0.5, 0.1, 0])).model())
    assert found.status == sj.Status.TIE
    np.testing.assert_allclose(found[:2], [1.5, 1.0], rtol=1e-8)


def test_without_transmission_r0_is_zero():
    found = sj.threshold(Case(0 * ONES, np.diag([3.0, 2, 4]), wave=0.5).model())
    np.testing.assert_allclose(found[:2], [0, -2], rtol=1e-8)


@pytest.mark.parametrize(
    ("case", "changes", "error", "message"),
    [
        (Case(ONES, EYE, 1.01), {}, sj.InputError, "negative at some time"),
        (Case(ONES, EYE + NEXT), {}, sj.InputError, "negative at some time"),
        (Case(ONES, np.diag([1.0, 0, 1])), {}, sj.InputError, "nobody leaves"),
        (Case(ONES, EYE - NEXT), {}, sj.InputError, "nobody leaves"),
        (Case(np.nan * ONES, EYE), {}, sj.InputError, "not a number"),
        (Case(ONES, EYE, 0.5), {"period": 0.9}, sj.InputError, "does not repeat"),
        (Case(ONES, EYE, level=2), {"breakpoints": [0.1, 0.7]}, sj.SolveError, "breakpoints"),
    ],
)
def test_bad_rates_are_named(case, changes, error, message):
    model = case.model()
    for name, value in changes.items():
        model = eqx.tree_at(lambda m, name=name: getattr(m, name), model, np.asarray(value))
    with pytest.raises(error, match=message):
        sj.reproduction_number(model)


def test_bad_shapes_and_methods_are_named():
    with pytest.raises(sj.InputError, match="one row and one column"):
        sj.LinearODE(ONES, np.eye(2), 1.0)
    with pytest.raises(sj.InputError, match="square"):
        sj.LinearODE(np.ones(3), EYE, 1.0)
    with pytest.raises(sj.InputError, match=r"jax\.numpy"):
        sj.LinearODE(lambda t: np.cos(t) * ONES, EYE, 1.0)
    with pytest.raises(sj.InputError, match="floquet"):
        sj.reproduction_number(sj.LinearODE(ONES, EYE, 1.0), method="fourier")


@pytest.mark.slow
def test_one_compartment_with_a_narrow_smooth_pulse():
    def F(t):
        return 1 + jnp.exp(-(((t % 1 - 0.4) * 730) ** 2)) * 730 / np.sqrt(np.pi)

    assert sj.reproduction_number(sj.LinearODE(F, 0.5, 1.0)) == pytest.approx(4, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("size", [6, 20])
def test_many_groups_that_mix_in_proportion(size):
    shares = np.linspace(1, 2, size) / (1.5 * size)

    def number(activity):
        def F(t):
            return (1 + 0.7 * jnp.cos(2 * np.pi * t)) * jnp.outer(shares, activity)

        return sj.reproduction_number(sj.LinearODE(F, 20 * np.eye(size), 1.0))

    activity = np.linspace(40, 25, size)
    value, gradient = jax.value_and_grad(number)(activity)
    assert value == pytest.approx(shares @ activity / 20, rel=1e-8)
    np.testing.assert_allclose(gradient, shares / 20, rtol=1e-7)
