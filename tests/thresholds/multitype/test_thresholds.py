import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import seasonal_jax as sj
from seasonal_jax.thresholds.api import estimate
from tests.thresholds.multitype.cases import OMEGA, TwoTypes, one_type, season


def assert_covers(model, quantity, truth, status=sj.Status.OK):
    found = estimate(model, quantity)
    assert found.status == status
    assert abs(found.value - truth) <= found.error <= 1e-8 * max(abs(truth), 1)


@pytest.mark.parametrize(
    ("settings", "truth"),
    [
        ({"eps": 1.0}, 1.25),  # Without a delay, R0 is the mean A over B: equation (18).
        ({"low": 0.3}, 1.25 * 0.545),
        ({"low": 0.0, "lag": 1.0}, 1.25 * 0.35),
        ({"low": 0.3, "L": 1.0, "max_age": 6.0}, 1.25 * 0.545),  # A delay of a period is none.
        ({"eps": 0.7, "a": 0.0, "c": 1.3, "end": 1.0, "max_age": 1.0}, 1.3),
        ({"power": -0.5}, 10 * math.sqrt(math.pi / 8)),
        ({"c": 0.0}, 0.0),
        ({"low": 0.0, "end": 0.3, "max_age": 0.3}, 0.0),  # No case outlasts the off season.
    ],
)
def test_closed_forms(settings, truth):
    assert_covers(one_type(**settings), "R0", truth)


@pytest.mark.slow
@pytest.mark.parametrize("lag", [0.0, 1.0])
def test_jumps_in_time_and_age_together(lag):
    kernel = sj.Stages(10.0, sj.Exponential(1 / 8), sj.Fixed(0.27))
    twin = sj.Renewal(kernel, sj.Steps([0.1, 0.45], [1.0, 0.3]))
    found = sj.reproduction_number(one_type(low=0.3, L=0.27, lag=lag))
    assert found == pytest.approx(float(sj.reproduction_number(twin)), rel=1e-8)


@pytest.mark.parametrize(
    "settings",
    [
        {"max_age": 1.5},
        {"a": 0.0, "max_age": 1.0},
        {"L": 1.5, "max_age": 1.0},
        {"L": 7.0, "max_age": 1.0},
    ],
)
def test_a_max_age_that_cuts_off_transmission_is_refused(settings):
    with pytest.raises(sj.InputError, match="max_age"):
        sj.reproduction_number(one_type(eps=0.5, **settings))


def test_a_negative_entry_between_the_first_probes_is_found():
    model = one_type(on=0.004, off=0.996, low=-1.0)
    with pytest.raises(sj.InputError, match="negative"):
        sj.reproduction_number(model)


STRUCTURES = {
    "general": TwoTypes([[3, 2], [1, 4]], [[0.8, -0.3], [0.5, 1]], [4, 6], wave=0.5),
    "cyclic": TwoTypes([[0, 9], [5, 0]], [[0, 1], [-1, 0]], [4, 6]),
    "fed by a lesser type": TwoTypes([[3, 0], [1, 8]], 0.8, [4, 6]),
    "feeding a lesser type": TwoTypes([[7, 0], [1, 3]], 0.8, [4, 6]),
    "barely coupled": TwoTypes([[7, 1e-7], [1e-7, 7]], [[1, 0], [0, -1]], [5, 5]),
}


@pytest.mark.parametrize("name", STRUCTURES)
def test_two_types_against_scipy(name):
    assert_covers(STRUCTURES[name].kernel(), "R0", STRUCTURES[name].reproduction_number())


@pytest.mark.parametrize("feed", [0.0, 2.0])
def test_a_tie_has_its_value_and_shows_in_the_status(feed):
    model = TwoTypes([[7, 0], [feed, 7]], [[1, 0], [0, -1]], [5, 5]).kernel()
    assert_covers(model, "R0", 1.4, sj.Status.TIE)


@pytest.mark.parametrize("name", STRUCTURES)
def test_growth_by_age_of_infection_against_scipy(name):
    assert_covers(STRUCTURES[name].infection_age(), "growth_rate", STRUCTURES[name].exponent())


@pytest.mark.slow
def test_growth_needs_a_longer_max_age_when_it_is_negative():
    assert_covers(one_type(c=2.4, eps=0.5, max_age=12.0), "growth_rate", -5.6)
    with pytest.raises(sj.InputError, match="max_age"):
        sj.growth_rate(one_type(c=2.4, eps=0.5, max_age=4.0))


@pytest.mark.slow
def test_an_undeclared_jump_is_refused():
    with pytest.raises(sj.SolveError, match="breakpoints"):
        sj.reproduction_number(one_type(L=0.27, declared=[0.1, 0.45, 0.0]))


@pytest.mark.slow
def test_generations_of_days_against_a_year():
    # In years. The eigenfunction spans 70 orders of magnitude.
    a = 365.0
    assert_covers(one_type(eps=1.0, c=1.5 * a, a=a, max_age=1.0), "R0", 1.5)
    # Rare, but they bridge the trough: cases older than 40 days hold e^-40 of the kernel.
    with pytest.raises(sj.InputError, match="max_age"):
        sj.reproduction_number(one_type(eps=1.0, c=1.5 * a, a=a, max_age=40 / 365))


@pytest.mark.slow
def test_derivatives_in_rates_and_in_the_places_of_jumps():
    def ours(x):
        return sj.reproduction_number(one_type(eps=x[0], off=x[1], L=x[2], low=0.3))

    x, steps = np.array([0.5, 0.45, 0.27]), 1e-4 * np.eye(3)
    differences = [
        (8 * (ours(x + h) - ours(x - h)) - ours(x + 2 * h) + ours(x - 2 * h)) / 12e-4 for h in steps
    ]
    np.testing.assert_allclose(jax.grad(ours)(x), differences, rtol=1e-6)


@pytest.mark.slow
def test_the_second_derivative_is_the_papers():
    def number(eps):
        def K(t, tau):
            return (1 + eps * jnp.cos(OMEGA * t)) * 96 * tau * jnp.exp(-8 * tau)

        return sj.reproduction_number(sj.MultiTypeRenewal(K, 1.0, 4.0))

    phi = 96 / (8 + 1j * OMEGA) ** 2
    assert jax.hessian(number)(0.0) == pytest.approx(1.5 * (phi / (1.5 - phi)).real, rel=1e-8)


@pytest.mark.slow
def test_one_model_written_four_ways():
    seir = TwoTypes([[0, 12], [0, 0]], 0.6, [8, 8], passing=8.0)
    stage = sj.Exponential(1 / 8)
    forms = (
        sj.Renewal(sj.Stages(12.0, stage, stage), sj.Sinusoid(0.6)),
        seir.linear_ode(),
        one_type(eps=0.6, c=96.0, power=1.0),
        seir.infection_age(),
    )
    first, *others = (sj.threshold(model)[:2] for model in forms)
    np.testing.assert_allclose(others, [first] * 3, rtol=1e-8)


@pytest.mark.slow
def test_two_types_written_three_ways():
    model = STRUCTURES["general"]
    forms = model.linear_ode(), model.kernel(), model.infection_age()
    truth = model.reproduction_number(), model.exponent()
    np.testing.assert_allclose([sj.threshold(form)[:2] for form in forms], [truth] * 3, rtol=1e-7)


@pytest.mark.slow
def test_a_cycle_with_one_forced_link_is_a_renewal_model():
    rates, links = np.array([6.0, 9.0, 4.0]), np.array([7.0, 8.0, 5.0])
    passing = np.diag(rates) - np.diag(links[:2], -1)
    closing = links[2] * np.eye(3, k=2)
    cycle = sj.LinearODE(lambda t: season(t, eps=0.9) * closing, passing, 1.0)
    first, second, third = (sj.Exponential(1 / rate) for rate in rates)
    kernel = sj.GenerationTime(np.prod(links / rates), first + second + third)
    twin = sj.Renewal(kernel, sj.Sinusoid(0.9))
    np.testing.assert_allclose(sj.threshold(cycle)[:2], sj.threshold(twin)[:2], rtol=1e-8)


@pytest.mark.slow
def test_the_derivative_of_the_growth_rate():
    # With one stage, r is the mean contact rate less the rate of recovery.
    slopes = jax.grad(lambda x: sj.growth_rate(one_type(c=x[0], a=x[1], eps=x[2])))
    np.testing.assert_allclose(slopes(np.array([10.0, 8.0, 0.5])), [1, -1, 0], atol=1e-7)
