"""Matrices that are not split into births and survival, against NumPy's eigenvalues."""

import functools
import json
from pathlib import Path

import jax
import numpy as np
import pytest
import sympy
from scipy.optimize import brentq
from typer.testing import CliRunner

import seasonal_jax as sj
from seasonal_jax.cli.app import app
from seasonal_jax.models.named.description import from_description
from seasonal_jax.thresholds.api import attempts
from tests.compilation import compilations

PLANT_FILE = str(Path(__file__).with_name("annual_plant.toml"))
PLANT = sj.load_model(PLANT_FILE)


def moth_matrices(eggs, winter):
    """An invented moth, with 2, 4, 3 and 2 stages in its four seasons."""
    return [
        [[0.3, 0.0], [0.1, 0.2], [0.0, 0.4], [0.05, 0.1]],
        [[0.2, 0.1, 0.0, 0.0], [0.1, 0.3, 0.2, 0.0], [0.0, 0.0, 0.1, 0.9]],
        [[0.0, eggs, 2.0], [0.5, 0.1, 0.3]],
        [[winter, 0.0], [0.02, 0.6]],
    ]


def described(parameters=None, **matrices):
    return from_description({"parameters": parameters or {}, "matrices": matrices})


MOTH = described({"eggs": 30.0, "winter": 0.2}, projection=moth_matrices("eggs", "winter"))


def year(matrices):
    return functools.reduce(np.matmul, map(np.array, matrices[::-1]))


def numpy_rate(matrices):
    return np.log(np.abs(np.linalg.eigvals(year(matrices))).max()) / len(matrices)


def moth_rate(eggs=30.0, winter=0.2):
    return numpy_rate(moth_matrices(eggs, winter))


def test_the_annual_plant():
    found = sj.threshold(PLANT)
    assert found.growth_rate == pytest.approx(np.log(1.06) / 3, rel=1e-12)
    assert np.isnan(found.reproduction_number) and np.isnan(found.reproduction_number_error)
    assert found.reproduction_number_status == sj.Status.NO_REPRODUCTION_NUMBER
    assert found.growth_rate_status == sj.Status.OK and found.method == "matrix_product"
    assert "does not tell births from survival" in repr(found)
    assert "1 to 3 types in 3 seasons" in repr(PLANT)
    assert from_description(PLANT.description).spec == PLANT.spec


@pytest.mark.parametrize("stages", [(1,), (3, 3), (1, 4), (5, 2, 1, 3)])
def test_any_shapes_that_chain(stages):
    rng = np.random.default_rng(0)
    matrices = [rng.random(shape) for shape in zip(np.roll(stages, -1), stages, strict=True)]
    found = sj.threshold(sj.PeriodicMatrix(projection=matrices))
    assert abs(found.growth_rate - numpy_rate(matrices)) <= found.growth_rate_error < 1e-12


def test_reducible_tied_and_vanishing_products():
    def patches(first, second, flow):
        return [[[first, 0], [flow, second], [0, second]], [[1, 0, 0], [0, 0.5, 0.5]]]

    for case in (patches(2, 0.5, 1), patches(0.5, 3, 1), patches(0, 0.1, 0)):
        rate = sj.growth_rate(sj.PeriodicMatrix(projection=case))
        assert rate == pytest.approx(numpy_rate(case), rel=1e-12)
    tied = sj.threshold(sj.PeriodicMatrix(projection=patches(2, 2, 0)))
    assert tied.growth_rate_status == sj.Status.TIE
    assert tied.growth_rate == pytest.approx(np.log(2) / 2, rel=1e-12)
    for case in (patches(0, 0, 0), patches(0, 0, 1)):
        model = sj.PeriodicMatrix(projection=case)
        assert sj.threshold(model).growth_rate_status == sj.Status.NO_TRANSMISSION
        with pytest.raises(sj.SolveError, match="no finite answer"):
            sj.growth_rate(model)
    assert "growth_rate" not in sj.formula(described(projection=patches(0, 0, 1)))


def test_a_batch_under_jit_blanks_only_what_is_wrong():
    solve = jax.jit(jax.vmap(lambda eggs: sj.threshold(MOTH.with_parameters(eggs=eggs))))
    found = solve(np.array([0.0, 30.0, -1.0]))
    np.testing.assert_allclose(found.growth_rate, [moth_rate(0), moth_rate(), np.nan], rtol=1e-12)
    assert found.growth_rate_status.tolist() == [0, 0, sj.Status.INVALID_INPUT]
    assert np.isnan(found.reproduction_number).all()


@pytest.mark.slow
def test_first_and_second_derivatives():
    def rate(x):
        return sj.growth_rate(MOTH.with_parameters(eggs=x[0], winter=x[1]))

    def slopes(function, x, share):
        steps = zip(np.diag(share * x), share * x, strict=True)
        return np.array([(function(x + d) - function(x - d)) / (2 * h) for d, h in steps])

    x = np.array([30.0, 0.2])
    gradient = functools.partial(slopes, lambda x: moth_rate(*x), share=1e-4)
    np.testing.assert_allclose(jax.grad(rate)(x), gradient(x), rtol=1e-7)
    np.testing.assert_allclose(jax.hessian(rate)(x), slopes(gradient, x, 1e-3), rtol=1e-5)


@pytest.mark.slow
def test_sweep_sensitivity_and_sobol():
    seeds = np.array([10.0, 40.0, 90.0])
    swept = sj.sweep(PLANT, "growth_rate", {"seeds": seeds})
    np.testing.assert_allclose(swept["growth_rate"], np.log(1.06 * seeds / 40) / 3, rtol=1e-12)
    found = sj.sensitivity(PLANT, "growth_rate", hessian=True)
    assert found.gradient["seeds"] == pytest.approx(1 / 120, rel=1e-10)
    assert found.hessian["seeds"]["seeds"] == pytest.approx(-1 / 4800, rel=1e-10)
    # r is (log a + log b) / 2, so like ranges share its variance equally.
    pair = described({"a": 1.0, "b": 1.0}, projection=[[["a"], ["a"]], [["b / 2", "b / 2"]]])
    indices = sj.sobol(pair, "growth_rate", {"a": (1, 2), "b": (3, 6)}, 1024)
    assert list(indices.total.values()) == pytest.approx([0.5, 0.5], abs=0.02)


@pytest.mark.slow
def test_the_threshold_is_where_r_is_zero():
    assert sj.critical_value(PLANT, "seeds", (0, 100)) == pytest.approx(40 / 1.06, rel=1e-9)
    with pytest.raises(sj.SolveError, match=r"exp\(r\) stays between"):
        sj.critical_value(PLANT, "seeds", (50, 100))
    arguments = ["critical", PLANT_FILE, "--vary", "seeds=0:100"]
    assert "r = 0 at seeds = 37.73585" in CliRunner().invoke(app, arguments).output
    printed = json.loads(CliRunner().invoke(app, [*arguments, "--json"]).output)
    assert printed["value"] == pytest.approx(40 / 1.06, rel=1e-9)


@pytest.mark.slow
def test_the_threshold_moves_with_another_parameter():
    def reference(winter):
        return brentq(moth_rate, 0, 500, (winter,), xtol=1e-13)

    def critical(winter):
        return sj.critical_value(MOTH.with_parameters(winter=winter), "eggs", (0, 500))

    slope = (reference(0.20001) - reference(0.19999)) / 2e-5
    assert jax.grad(critical)(0.2) == pytest.approx(slope, rel=1e-6)
    with pytest.warns(sj.SeasonalWarning, match=r"exp\(r\) does not cross 1"):
        curve = sj.threshold_curve(MOTH, "eggs", (0, 500), {"winter": [0.2, 50.0]})
    assert curve["eggs"].values[0, 0] == pytest.approx(reference(0.2), rel=1e-8)


def test_eigenfunctions_are_the_stable_stages_and_their_values():
    matrices, found = moth_matrices(30.0, 0.2), sj.eigenfunctions(MOTH, "growth_rate")
    for t in range(4):
        product = year(matrices[t + 1 :] + matrices[: t + 1])
        for own, matrix in (
            (found.incidence[t], product),
            (found.reproductive_value[t], product.T),
        ):
            values, vectors = np.linalg.eig(matrix)
            vector = vectors[:, np.abs(values).argmax()].real
            expected = np.pad(vector / vector.sum(), (0, 4 - len(vector)))
            np.testing.assert_allclose(own / own.sum(), expected, rtol=1e-10)
    np.testing.assert_allclose(np.sum(found.incidence * found.reproductive_value, axis=1), 1)


def test_formulas_hold_r_and_say_why_there_is_no_r0():
    formulas = sj.formula(PLANT)
    assert list(formulas) == ["growth_rate"]
    assert formulas["growth_rate"] == sympy.log(53 * sympy.Symbol("seeds") / 2000) / 3
    rate = sj.formula(MOTH).to_jax("growth_rate")(eggs=12.0)
    assert rate == pytest.approx(moth_rate(12.0), rel=1e-12)
    with pytest.raises(sj.InputError, match="does not tell births from survival"):
        formulas.to_jax("R0")


NEED_BIRTHS = {
    "attempts": lambda model: attempts(model.linear(), "R0"),
    "R0": sj.reproduction_number,
    "averaged": sj.averaged_reproduction_number,
    "apparent": lambda model: sj.apparent_reproduction_number(model, 0),
    "generations": lambda model: sj.generation_sizes(model, 3),
    "eigenfunctions": sj.eigenfunctions,
    "long run": lambda model: sj.long_run_incidence(model, [0, 1]),
    "timing of R0": sj.timing_sensitivity,
    "timing of r": lambda model: sj.timing_sensitivity(model, "growth_rate"),
    "window": lambda model: sj.best_window(model, "growth_rate", 1, 0.5),
    "sensitivity": sj.sensitivity,
    "sweep": lambda model: sj.sweep(model, "R0", {"seeds": [1.0, 2.0]}),
    "sobol": lambda model: sj.sobol(model, "R0", {"seeds": (1, 2)}),
}


@pytest.mark.parametrize("name", NEED_BIRTHS)
def test_what_needs_births_is_refused_before_anything_is_compiled(name):
    with compilations() as seen, pytest.raises(sj.InputError, match="Write `births` and `surv"):
        NEED_BIRTHS[name](PLANT)
    assert not seen


def test_what_no_matrix_model_has_is_refused():
    with pytest.raises(sj.InputError, match="Write the model as flows"):
        sj.emergence_probability(PLANT, 0)
    with pytest.raises(sj.InputError, match="needs a renewal or compartment model"):
        sj.expansion(PLANT, "R0")


@pytest.mark.parametrize("build", [described, sj.PeriodicMatrix])
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"projection": [[[1], [1]], [[1, 1, 1]]]}, r"projection of season 1 .* 2 row.* 3 column"),
        ({"projection": [[[1]], [[1], [1]]]}, r"season 2 .* 2 row.*season 1 .* 1 column"),
        ({"projection": [[[1], [1]], [[1, 1], [1]]]}, "projection.* season 2"),
        ({"projection": [[[1]], []]}, "projection.* season 2"),
        ({"projection": [[[]]]}, "projection.* season 1"),
        ({"projection": [[1, 2], [3, 4]]}, "projection.* must be a (list|matrix)"),
        ({"projection": []}, "projection.*(empty|must be a list)"),
        ({"projection": 3}, "projection.* must be a list"),
        ({"projection": [[[1], [1]], [[1, -2]]]}, "season 2 .*row 1, column 2 of projection.* -2"),
        ({"projection": [[[1]]], "births": [[[1]]]}, "projection cannot stand beside births"),
        ({"projection": [[[1]]], "survival": [[[1]]]}, "projection cannot stand beside survival"),
        ({"births": [[[1]]]}, "survival is missing"),
        ({}, "births is missing.* or projection"),
    ],
)
def test_mistakes_are_located(build, keys, message):
    with pytest.raises(sj.InputError, match=message):
        build(**keys)


def test_a_negative_expression_is_traced_to_its_parameter():
    with pytest.raises(sj.InputError, match=r"projection \(with seeds = -1\): In season 2"):
        PLANT.with_parameters(seeds=-1)
