"""`sj.Compartments`, and what all models with named parameters share."""

import jax
import numpy as np
import pytest
import sympy

import seasonal_jax as sj
from seasonal_jax.models.named.description import from_description


def model(flows, infected, uninfected=("R",), **keys):
    initial = {"S": 0.99} | dict.fromkeys([*infected, *uninfected], 0) | {infected[0]: 0.01}
    parameters = {"b": 3, "g": 2, "k": 0.5, "iota": 0}
    return sj.Compartments(
        flows=flows, initial=initial, infected=list(infected), parameters=parameters, **keys
    )


def matrices(model):
    values = {model.symbols[name]: x for name, x in (model.parameters | {"S": 1, "R": 0}).items()}
    return [np.array(matrix.subs(values), float).tolist() for matrix in model.linearisation()]


def test_the_keys_of_a_file_give_the_files_model():
    flu = sj.load_model("flu_seir")
    assert jax.tree.structure(sj.Compartments(**flu.description)) == jax.tree.structure(flu)


def test_sympy_expressions_keep_their_meaning_and_their_digits():
    S, I, E, e = sympy.symbols("S I E e")
    built = sj.Compartments(
        flows={"S -> E": sympy.E * e * S * I / (1 + I) ** 2, "E -> I": E / 3.0, "I ->": I**1.5 + I},
        initial={S: 1 - e, E: 0, I: e},
        infected=[E, I],
        parameters={e: sympy.Rational(1, 4)},
    )
    rates = [built.scope().given({"S": 2, "E": 1, "I": 4})(flow.amount) for flow in built.flows]
    assert rates == [pytest.approx(np.e * 2 / 25, rel=1e-15), 1 / 3, 12]
    with pytest.raises(sj.InputError, match="imaginary unit"):
        model({"S -> I": S * sympy.I}, "I")


@pytest.mark.parametrize(
    ("incidence", "slope"),
    [
        ("b * S * I / (S + I + R)", 3),
        ("b * S * I / (1 + k * I)", 3),
        ("S * (1 - exp(-b * I))", 3),
        ("k * S * log(1 + b * I / k)", 3),
        ("S * min(b * I, 1)", 3),
        ("b * S * max(I, 0)", 3),
        ("S * abs(b * I) + S * I^2", 3),
        ("S * I^2", 0),
        ("S * (b * I + iota)", 3),
    ],
)
def test_the_slope_of_an_incidence(incidence, slope):
    assert matrices(model({"S -> I": incidence, "I -> R": "g * I"}, "I")) == [[[slope]], [[2]]]


def test_an_incidence_with_no_slope_is_refused():
    with pytest.raises(sj.InputError, match="infinite slope"):
        model({"S -> I": "S * sqrt(I)", "I -> R": "I"}, "I").linearisation()


RESERVOIR = {"S -> I": "b * S * (I + W)", "I -> R": "g * I", "-> W": "k * I", "W ->": "W"}


def test_new_infections_moves_a_flow_between_the_matrices():
    assert matrices(model(RESERVOIR, "IW")) == [[[3, 3], [0, 0]], [[2, 0], [-0.5, 1]]]
    both = model(RESERVOIR, "IW", new_infections=["S->I", "->W"])
    assert matrices(both) == [[[3, 3], [0.5, 0]], [[2, 0], [0, 1]]]
    assert "S -> I, -> W" in repr(both)


@pytest.mark.parametrize(
    ("flows", "keys"),
    [
        (RESERVOIR, {}),
        (RESERVOIR | {"S -> I": "b * S * W", "R -> S": "R"}, {}),
        (RESERVOIR | {"S -> I": "S * (b * I + W + iota) / (S + I + R)", "R -> S": "R"}, {}),
        ({"S -> W": "b * S * I", "W -> I": "W", "I -> R": "I"}, {}),
        ({"S -> I": "b * S * I", "I -> W": "I", "W -> I": "k * W"}, {"disease_free": {"S": 1}}),
    ],
    ids=["second route", "only route", "with importation", "latent stage", "relapse"],
)
def test_a_carrier_left_out_of_infected_gives_no_threshold(flows, keys):
    with pytest.raises(sj.InputError, match="infected: W is missing"):
        sj.reproduction_number(model(flows, "I", "WR", **keys))


@pytest.mark.parametrize(
    ("flows", "keys"),
    [
        ({"S -> I": "S * (b * I + iota) / (S + I + R)", "I -> R": "g * I", "R -> S": "R"}, {}),
        ({"S -> I": "b * S * I", "-> I": "iota * S", "I -> S": "g * I"}, {}),
        (
            {"S -> I": "S * (b * I + iota)", "R -> I": "k * R * (b * I + iota)", "I -> R": "g * I"},
            {"disease_free": {"S": 1}},
        ),
    ],
)
def test_importation_is_not_taken_for_a_carrier(flows, keys):
    assert matrices(model(flows, "I", **keys)) == [[[3]], [[2]]]


def test_the_search_for_the_disease_free_state_starts_with_the_infected_put_back():
    assert sj.load_model("flu_seir").disease_free_guess().tolist() == [1e6, 0, 0, 0]
    reinfection = model({"S -> I": "S * I", "R -> I": "R * I", "I -> R": "I"}, "I")
    assert reinfection.disease_free_guess().sum() == pytest.approx(
        reinfection.initial_state().sum()
    )


def test_interventions_are_in_the_original_values_and_last_until_set_again():
    changes = [{"at": 5, "set": {"b": "b / 2"}}, {"at": "g", "set": {"b": "b / 3", "k": "b"}}]
    changed = model({"S -> I": "b * S * I", "I -> R": "k * I"}, "I", interventions=changes)
    values = changed.parameters_at(np.array([1.0, 2.0, 6.0]))
    assert values["b"].tolist() == [3, 1, 1.5] and values["k"].tolist() == [0.5, 3, 3]


def test_with_parameters_checks_its_values_and_leaves_the_model_as_it_was():
    sir = sj.load_model("plain_sir")
    for values, message in [
        ({"bta": 1}, "Did you mean 'beta'"),
        ({"lambda": 1}, "a definition.*Set beta"),
        ({"beta": np.nan}, "beta must be a finite"),
        ({"beta": [1, 2]}, "vmap"),
        ({"beta": "1"}, "single number"),
        ({"gamma": -1}, "gamma = -1.*negative"),
    ]:
        with pytest.raises(sj.InputError, match=message):
            sir.with_parameters(**values)
    assert sir.with_parameters(beta=1).parameters["beta"] == 1 and sir.parameters["beta"] == 0.3


def test_a_traced_bad_value_fails_alone():
    sir = sj.load_model("plain_sir")
    number = jax.value_and_grad(lambda g: sj.reproduction_number(sir.with_parameters(gamma=g)))
    found = jax.jit(jax.vmap(number))(np.array([0.1, -0.1]))
    np.testing.assert_allclose(found, [[3, np.nan], [-30, np.nan]], rtol=1e-12)


@pytest.mark.parametrize(("name", "key"), [("plain_sir", "beta"), ("seis_fixed_latency", "L")])
def test_a_changed_value_never_recompiles(name, key, caplog):
    first = sj.load_model(name)
    sj.reproduction_number(first)
    edited = first.description
    edited["parameters"][key] = 0.7
    models = [
        first.with_parameters(**{key: x}) for x in (0.4, 2, np.float32(0.5), jax.numpy.ones(()))
    ]
    with jax.log_compiles():
        for each in [*models, from_description(edited), sj.load_model(name)]:
            sj.reproduction_number(each)
    assert not [record.message for record in caplog.records if "ompil" in record.message]


def test_a_notebook_shows_a_models_text_as_text():
    assert (
        '<td style="text-align:left">S -&gt; I: lambda * S'
        in sj.load_model("plain_sir")._repr_html_()
    )
