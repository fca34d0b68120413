import jax
import jax.numpy as jnp
import numpy as np
import pytest

import seasonal_jax as sj
from tests.thresholds.multitype.cases import TwoTypes, one_type, one_type_sizes

# A = 3 (1 + 0.8 cos 2πt) and B = 2, in section 3 of Bacaër & Ait Dads (2011).
ONE_TYPE = {
    "renewal": lambda: sj.Renewal(sj.Stages(3.0, sj.Exponential(0.5)), sj.Sinusoid(0.8)),
    "compartments": lambda: sj.load_model("h1n1_sir").with_parameters(b=2.0, eps=0.8),
    "kernel": lambda: one_type(eps=0.8, c=3.0, a=2.0, max_age=14.0),
}


@pytest.mark.parametrize(
    "form", ["renewal", "compartments", pytest.param("kernel", marks=pytest.mark.slow)]
)
def test_one_type_obeys_equation_19_and_proposition_1(form):
    sizes = np.asarray(sj.generation_sizes(ONE_TYPE[form](), 20, start=0.3))
    np.testing.assert_allclose(sizes, one_type_sizes(20, 0.3), rtol=1e-6)
    reference = [1.1360291649, 1.7548750166, 6.0592414584, 2652.5156367]
    np.testing.assert_allclose(sizes[[0, 1, 4, 19]], reference, rtol=1e-6)
    ratios, x = sizes / 1.5 ** np.arange(1, 21), np.exp(2.0)
    assert np.all(((1 - 1 / x) / x / 2 <= ratios) & (ratios <= x * (x - 1) / 2))


@pytest.mark.parametrize("name", ["renewal", "chikungunya_reunion", "two_seasons_matrix"])
def test_the_nth_root_tends_to_r0(name):
    model = ONE_TYPE[name]() if name in ONE_TYPE else sj.load_model(name)
    number = 1.5 if name in ONE_TYPE else float(sj.reproduction_number(model))
    sizes = np.asarray(sj.generation_sizes(model, 256))
    misses = [abs(sizes[n - 1] ** (1 / n) / number - 1) for n in (16, 64, 256)]
    assert misses[2] < misses[1] / 2 < misses[0] / 4
    assert (sizes[255] / sizes[155]) ** (1 / 100) == pytest.approx(number, rel=1e-4)


def test_generations_of_a_matrix_model_by_direct_iteration():
    model = sj.load_model("two_seasons_matrix").linear()
    alive, born = np.zeros((5, 2)), np.zeros((5, 2))
    alive[0, 1] = 1
    for t in range(1, 600):
        new = alive[:-1] @ np.asarray(model.births[t % 2]).T
        alive = alive @ np.asarray(model.survival[t % 2]).T
        alive[1:] += new
        born[1:] += new
    found = sj.generation_sizes(model, 4, start=1, kind=1, by_type=True)
    np.testing.assert_allclose(found, born[1:], rtol=1e-9)


@pytest.mark.slow
def test_host_and_vector_alternate_in_every_form():
    model = TwoTypes([[0, 9], [5, 0]], [[0, 1], [-1, 0]], [4, 6])
    first, second = (
        np.asarray(sj.generation_sizes(form, 6, start=0.2, kind=1, by_type=True))
        for form in (model.linear_ode(), model.infection_age())
    )
    np.testing.assert_allclose(first, second, rtol=1e-6, atol=1e-12)
    assert np.all(second[0::2, 1] == 0) and np.all(second[1::2, 0] == 0)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("flu_seir", {"count": 0}, "count must be a whole number"),
        ("flu_seir", {"count": 2.5}, "count must be a whole number"),
        ("flu_seir", {"count": 3, "kind": "i"}, "Did you mean 'I'"),
        ("flu_seir", {"count": 3, "kind": 2}, "kind must be a whole number from 0 to 1"),
        ("flu_stages", {"count": 3, "start": np.nan}, "start must be a finite"),
        ("two_seasons_matrix", {"count": 3, "start": 0.5}, "whole number of steps"),
    ],
)
def test_bad_arguments(name, arguments, message):
    with pytest.raises(sj.InputError, match=message):
        sj.generation_sizes(sj.load_model(name), **arguments)


def test_a_bad_date_spoils_only_its_element():
    model = sj.PeriodicMatrix([[[3.0]], [[0.5]]], np.zeros((2, 1, 1)))
    sizes = jax.vmap(lambda start: sj.generation_sizes(model, 1, start)[0])(jnp.array([0, 0.5, 1]))
    np.testing.assert_allclose(sizes, [3, np.nan, 0.5])
