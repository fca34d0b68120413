"""What the commands, figures and labelled results show of a model with strata."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import seasonal_jax as sj
from seasonal_jax.analysis.sensitivity import Sensitivity
from seasonal_jax.cli.app import app
from seasonal_jax.plots.sensitivity import plot_sensitivity, plot_timing
from seasonal_jax.plots.style import save
from seasonal_jax.status import Status

AGES = ["=1+1", r"$\bad$", "_old"]
MIXED = r"""
period = 10
infected = ["I", "W"]
[strata]
age = ['=1+1', '$\bad$', '_old']
value = ["a", "b"]
[parameters]
weight = { by = ["age", "value"], values = [[1, 2], [3, 4], [5, 7]] }
[forcing.season]
type = "sinusoid"
amplitude = 0.5
[initial]
"S[age, value]" = "weight"
"I[age, value]" = 0.01
W = 0
[disease_free]
S = "weight"
[flows]
"S -> I" = "0.1 * season * S * W"
"I ->" = "I"
"-> W" = "sum(I)"
"W ->" = "W"
"""


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)))
    assert result.exit_code == 0, result.output
    return result.stdout


@pytest.fixture
def mixed(tmp_path):
    (tmp_path / "mixed.toml").write_text(MIXED, encoding="utf-8")
    return tmp_path / "mixed.toml"


def figure_of(values, strata, **options):
    labels = [
        (name, tuple(map(str, range(n)))) for name, n in zip(strata, values.shape, strict=True)
    ]
    arrays = {"M": np.ones(values.shape)}, {"M": values}, {"M": values.sum()}
    local = Sensitivity("R0", 1.0, 0.0, Status(0), *arrays, labels={"M": labels})
    return plot_sensitivity(local, **options)


def heat_maps(figure):
    return [axes.images[0] for axes in figure.axes if axes.images]


def test_a_heat_map_has_the_rows_of_its_matrix_and_diverges_only_if_signs_differ():
    values = np.array([[1.0, 2], [3, 4]])
    for signs, limits in ((1, (0, 4)), (-1, (-4, 0)), ([1, -1], (-4, 4))):
        (image,) = heat_maps(figure_of(values * signs, ["age", "age"]))
        np.testing.assert_array_equal(image.get_array(), values * signs)
        assert image.get_clim() == limits
    assert image.axes.get_ylabel() == "age: who has the contacts"
    (image,) = heat_maps(figure_of(values, ["town", "town"], of_moves={"M"}))
    assert image.axes.get_xlabel() == "town: to"


def test_a_third_axis_is_sliced_if_short_and_summed_if_long():
    values = np.arange(28.0).reshape(2, 7, 2)
    (image,) = heat_maps(figure_of(values, ["age", "town", "age"]))
    np.testing.assert_array_equal(image.get_array(), values.sum(axis=1))
    images = heat_maps(figure_of(values[:, :3], ["age", "town", "age"]))
    np.testing.assert_array_equal([x.get_array() for x in images], values[:, :3].swapaxes(0, 1))
    assert len({x.get_clim() for x in images}) == 1


def test_the_contacts_of_the_example_are_reciprocal():
    parameters = sj.load_model("flu_by_age").parameters
    for name in ("community", "school"):
        totals = parameters["N"][:, None] * parameters[name]
        np.testing.assert_allclose(totals, totals.T)


@pytest.mark.slow
def test_simulate_gives_the_same_groups_in_every_form(mixed, tmp_path):
    command = "simulate", mixed, "--until", 4, "--step", 2
    shown = run(*command, "--out", tmp_path / "a.csv", "--plot", tmp_path / "a.png")
    found = json.loads(run(*command, "--json"))
    assert found["strata"] == {"age": AGES, "value": ["a", "b"]}
    assert (found["by"]["S"], found["by"]["W"]) == (["age", "value"], [])
    rows = pd.read_csv(tmp_path / "a.csv", keep_default_na=False)
    assert list(rows) == ["t", "compartment", "age", "value group", "value"]
    assert rows.iloc[1].tolist() == [0, "S", "'=1+1", "b", 2]
    assert rows.iloc[-1].tolist()[:-1] == [4, "incidence", "", ""]
    for name, values in (found["states"] | {"incidence": found["incidence"]}).items():
        np.testing.assert_allclose(rows.value[rows.compartment == name], np.ravel(values))
    assert shown.splitlines()[2].split() == ["0", "22", "0.06", "0", "0"]


@pytest.mark.slow
def test_a_group_integrates_to_its_elasticity_in_susceptibility(mixed, tmp_path):
    # Here the size of a group multiplies its new infections and nothing else.
    local = json.loads(run("sensitivity", mixed, "--json", "--plot", tmp_path / "a.png"))
    assert local["labels"]["weight"] == [["age", AGES], ["value", ["a", "b"]]]
    effects = np.multiply(local["gradient"]["weight"], local["parameters"]["weight"])
    found = json.loads(run("timing", mixed, "--json"))
    assert found["groups"]["age"]["labels"] == AGES
    for stratum, other in (("age", 1), ("value", 0)):
        parts = np.array(found["groups"][stratum]["derivative"])
        np.testing.assert_allclose(parts.sum(axis=1), found["derivative"], rtol=1e-12)
        np.testing.assert_allclose(10 * parts[:-1].mean(axis=0), effects.sum(axis=other), rtol=1e-5)


@pytest.mark.slow
def test_timing_and_eigenfunctions_name_the_groups_of_the_example(tmp_path):
    model = sj.load_model("flu_by_age")
    curve = sj.timing_sensitivity(model, "R0")
    expected = curve.value * sj.sensitivity(model, "R0").elasticities("susceptibility")
    # The sum over a grid errs by a part of one step at each jump between term and holiday.
    np.testing.assert_allclose(365 * curve.by_group["age"][:-1].mean(axis=0), expected, rtol=5e-3)
    figure = plot_timing(curve)
    save(figure, tmp_path / "a.png")
    assert [x.get_text() for x in figure.axes[1].get_yticklabels()] == list(model.strata["age"])
    assert "5-19 (" in run("timing", "flu_by_age")

    modes = sj.eigenfunctions(model, "R0", curve.times)
    data = modes.to_xarray()
    by_age = (data.incidence * data.reproductive_value).groupby("age").sum()
    np.testing.assert_allclose(
        by_age.sel(age="5-19") * float(curve.value) / 365, curve.by_group["age"][:, 1]
    )
    assert data.compartment.sel(type="I[65+]") == "I"
    assert "the 8 greatest of 10 types" in repr(modes)
