"""Models as their authors write them, and numbers that are true and would mislead."""

import json
import warnings

import jax
import numpy as np
import pytest
import sympy
from scipy.optimize import brentq
from typer.testing import CliRunner

import seasonal_jax as sj
from seasonal_jax.cli.app import app
from seasonal_jax.files.models.examples import example_files
from tests.epidemic.references import integrate, slope

FILES = __file__.replace("test_awkward.py", "awkward/{}.toml")


def run(command, name, *options):
    return CliRunner().invoke(app, [command, FILES.format(name), *options])


def summary(name, *options):
    result = run("summary", name, "--json", *options)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout), result.stderr


def sir(rate="beta", flows=(), initial=(), parameters=(), **keys):
    return sj.Compartments(
        flows={"S -> I": f"({rate}) * S * I", "I -> R": "I / 4", **dict(flows)},
        initial={"S": 0.999, "I": 0.001, "R": 0, **dict(initial)},
        infected=["I"],
        parameters={"beta": 0.5, **dict(parameters)},
        **keys,
    )


def infected_by(rate, end, jumps=()):
    def field(t, y, middle):
        new = rate(t, middle) * y[0] * y[1]
        return [-new, new - y[1] / 4]

    return 1 - integrate(field, [0.999, 0.001], [0, end], jumps)[-1, 0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("narrow_pulse", {"final_size": 50.383162}),
        ("growing_population", {"R0": 1.99960008, "growth_rate": 0.24995, "final_size": None}),
        ("smooth_lockdown", {"R0": None, "final_size": 35392.605}),
        ("imported_cases", {"R0": None, "final_size": 79721.797}),
        ("partial_immunity", {"R0": 2, "final_size": 137436.70}),
        ("host_and_vector", {"R0": 1.36930639, "growth_rate": 0.0369306394}),
        ("term_sign", {"R0": 2.31917808}),
        ("quoted_parameter", {"R0": 1.43}),
        ("annual_plant", {"R0": None, "growth_factor": 1.06, "growth_rate": 0.0194229694}),
    ],
)
def test_published_kinds_are_answered_without_a_warning(name, expected):
    found, said = summary(name)
    for key, value in expected.items():
        assert found[key] == (value and pytest.approx(value, rel=4e-8))
    assert not said
    assert set(found["missing"]) >= {key for key, value in expected.items() if value is None}


def test_a_drained_disease_free_state_is_explained():
    found, said = summary("vaccination_drain")
    assert (found["R0"], found["R_at_start"]) == pytest.approx((0, 2))
    assert "R at the start is 2" in said


@pytest.mark.slow
def test_the_jump_at_no_vaccination_is_reported_by_summary_and_critical():
    found, _ = summary("vaccination_drain", "--set", "v=0")
    assert found["gradient"]["R0"] == {"beta": pytest.approx(4), "v": None}
    result = run("critical", "vaccination_drain", "--vary", "v=0:0.01")
    assert "R0 jumps from 2 to 0 at v = 0" in result.stderr


@pytest.mark.parametrize("differentiate", [jax.grad, jax.jacfwd])
def test_only_the_parameter_that_moves_a_conserved_total_has_no_derivative(differentiate):
    flows = {"S ->": "deaths * S", "S -> V": "v * S", "V -> S": "V / 50"}
    model = sir(flows=flows, initial={"V": 0}, parameters={"deaths": 0, "v": 0.02})

    def number(**values):
        return sj.reproduction_number(model.with_parameters(**values))

    assert np.isnan(differentiate(lambda x: number(deaths=x))(0.0))
    # R0 = 2 / (1 + 50 v).
    assert differentiate(lambda x: number(v=x))(0.02) == pytest.approx(-25, rel=1e-8)


def test_the_number_at_the_start_can_be_differentiated_and_swept():
    model = sir(flows={"S ->": "S / 900"}, initial={"S": "s"}, parameters={"s": 0.6})
    assert sj.reproduction_number(model) == 0
    found = sj.sensitivity(model, "R_at_start")
    assert (found.value, found.gradient["s"]) == pytest.approx((2 * 0.601, 2), rel=1e-9)
    swept = sj.sweep(model, "R_at_start", {"s": [0.2, 0.4]})["R_at_start"].values
    np.testing.assert_allclose(swept, [0.402, 0.802], rtol=1e-9)


@pytest.mark.slow
def test_one_season_can_carry_an_epidemic_below_the_threshold():
    result = CliRunner().invoke(app, ["summary", "one_day_festival", "--set", "festival=17.5"])
    assert "one season can carry a large epidemic" in result.stderr


def test_the_infected_go_back_in_proportion_to_their_sources():
    model = sj.Compartments(
        flows={"S -> E": "S * I", "V -> E": "V * I / 2", "E -> I": "E", "I ->": "I", "-> W": "I"},
        initial={"S": 6, "V": 2, "E": 1, "I": 3, "W": 100},
        infected=["E", "I", "W"],
    )
    np.testing.assert_allclose(model.disease_free_guess(), [9, 3, 0, 0, 0])


def test_a_shrinking_population_with_vaccination_at_birth():
    flows = {"-> S": "0.3 * b * N", "-> R": "0.7 * b * N"} | {
        f"{x} ->": f"{x} / 100" for x in "SIR"
    }
    model = sir("beta / N", flows, parameters={"b": 0.004}, definitions={"N": "S + I + R"})
    assert sj.growth_rate(model) == pytest.approx(0.5 * 0.3 - 0.26, rel=1e-8)
    assert sj.disease_free_state(model)["S"] == pytest.approx(0.3, rel=1e-8)


def test_reinfection_ends_or_not_as_its_strength_decides():
    model = sir(flows={"R -> I": "again * R * I"}, parameters={"again": 0.1})

    # Per unit of force of infection S falls as exp(-beta x), and I + R makes up the rest.
    def infected(x):
        return integrate(
            lambda x, y, _: [-0.5 * y[0], 0.5 * y[0] + 0.1 * (1 - y[0] - y[1]) - 0.25],
            [0.999, 0.001],
            [0, x],
        )[-1, 1]

    assert sj.final_size(model) == pytest.approx(brentq(infected, 1, 50) / 4, rel=1e-6)
    with pytest.raises(sj.InputError, match="infections never end"):
        sj.final_size(model.with_parameters(again=0.3))


def test_waning_below_the_threshold_leaves_a_final_size():
    def field(t, y, _):
        new = 0.2 * y[0] * y[1]
        return [(1 - y[0] - y[1]) / 30 - new, new - y[1] / 4, new]

    expected = integrate(field, [0.999, 0.001, 0.001], [0, 900])[-1, 2]
    model = sir(flows={"R -> S": "R / 30"}, parameters={"beta": 0.2})
    assert sj.final_size(model) == pytest.approx(expected, rel=1e-6)


def test_a_forcing_may_be_negative_but_a_rate_may_not():
    steps = {"term": {"type": "steps", "starts": [0, 100], "values": [1, -1]}}
    model = sir("beta * (1 + b * term)", parameters={"b": 0.5}, forcing=steps, period=400)
    assert sj.reproduction_number(model) == pytest.approx(1.5, rel=1e-9)
    with pytest.raises(sj.InputError, match="rate is negative"):
        model.with_parameters(b=1.5)
    with pytest.raises(sj.InputError, match="factor on all transmission"):
        sj.Renewal(sj.Stages(1.0, sj.Exponential(1.0)), sj.Steps([0, 0.5], [1, -1]))


@pytest.mark.parametrize(
    ("rate", "keys", "words"),
    [
        ("2 + cos(2 * pi * t)", {"period": 52, "time_unit": "week"}, "repeats 52 times"),
        ("x", {"period": 1, "time_unit": "day"}, "write period = 365"),
        ("x", {"period": 365, "time_unit": "year"}, "write period = 1"),
        ("x", {"period": 365}, "as if they were in years"),
    ],
)
def test_seasons_in_another_unit_get_a_warning(rate, keys, words):
    steps = {"x": {"type": "steps", "starts": [0.1, 0.6], "values": [1, 2]}}
    with pytest.warns(sj.SeasonalWarning) as said:
        sir(rate, forcing=steps if rate == "x" else {}, **keys)
    assert any(words in str(each.message) for each in said)


def test_no_example_and_no_biennial_model_gets_such_a_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert all(sj.load_model(name).parameters for name in example_files())
        assert sir("2 + cos(2 * pi * t)", period=20, time_unit="year").period == 20


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("asin(x) + acos(x)", np.pi / 2),
        ("tan(atan(x)) + cosh(x)^2 - sinh(x)^2", 1.3),
        ("-7 * x % 1 + mod(floor, 2)", 0.9 + 0.5),
        ("floor(floor) + ceil(x) + sign(-x) + log10(1000 * x / 0.3)", 2 + 1 - 1 + 3),
        ("(0 < x <= 0.3) + 2 * (x < 0.3) + 4 * (x != 1) + ifelse(x >= 1, 8, 16)", 21),
    ],
)
def test_functions_and_conditions_of_parameters(text, value):
    assert sir(parameters={"x": 0.3, "floor": 2.5}).evaluate(text) == pytest.approx(value)


def test_sympy_piecewise_becomes_a_condition():
    x = sympy.Symbol("x")
    model = sir(parameters={"x": 0.3}, definitions={"y": sympy.Piecewise((1, x > 1), (x, True))})
    assert model.evaluate("y") == pytest.approx(0.3)


@pytest.mark.parametrize(
    ("condition", "holds", "jumps"),
    [
        ("t > day", lambda t, day: t > day, lambda day: [day]),
        (
            "t % 30 < day",
            lambda t, day: t % 30 < day,
            lambda day: [30 * k + x for k in range(3) for x in (0, day)],
        ),
        pytest.param(
            "abs(2 * t - 50) <= day",
            lambda t, day: abs(2 * t - 50) < day,
            lambda day: [25 - day / 2, 25 + day / 2],
            marks=pytest.mark.slow,
        ),
        pytest.param(
            "floor(-t / day) % 2",
            lambda t, day: np.floor(-t / day) % 2,
            lambda day: day * np.arange(9),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_solver_stops_at_a_condition_and_differentiates_its_time(condition, holds, jumps):
    model = sir(f"beta * (1 - 0.6 * ({condition}))", parameters={"day": 11.3})

    def reference(day):
        return infected_by(lambda _, t: 0.5 * (1 - 0.6 * holds(t, day)), 70, jumps(day))

    found = sj.sensitivity(model, "final_size", ["day"], until=70)
    assert found.value == pytest.approx(reference(11.3), rel=1e-7)
    assert found.gradient["day"] == pytest.approx(slope(reference, {"day": 11.3}, "day"), rel=1e-5)


def test_a_late_window_is_awaited_and_leaves_no_r0():
    model = sir("0.2 + 60 * (900 < t < 901)")
    expected = infected_by(lambda _, t: 0.2 + 60 * (900 < t < 901), 1500, [900, 901])
    assert sj.final_size(model) == pytest.approx(expected, rel=1e-6)
    with pytest.raises(sj.InputError, match="make it an intervention"):
        sj.reproduction_number(model)


@pytest.mark.parametrize(
    ("condition", "share", "share_slope"),
    [
        ("t - 364 * floor(t / 364) > 364 * x", 0.7, -1),
        ("sin(2 * pi * t / 364) < x", 0.5 + np.arcsin(0.3) / np.pi, 1 / np.pi / np.sqrt(0.91)),
        pytest.param("(t % 7 < 7 * x) * (t % 7 >= 0)", 0.3, 1, marks=pytest.mark.slow),
    ],
)
def test_r0_under_a_condition_that_repeats(condition, share, share_slope):
    found = sj.sensitivity(sir(f"beta * ({condition})", parameters={"x": 0.3}, period=364), "R0")
    assert (found.value, found.gradient["x"]) == pytest.approx((2 * share, 2 * share_slope), 1e-8)


@pytest.mark.parametrize(
    ("rate", "words"),
    [
        ("beta * (I > 0.1)", "Write a smooth switch"),
        ("beta * (t^2 > 30)", "times that cannot be found"),
        ("beta * floor(exp(-t))", "times that cannot be found"),
        ("beta * (t - 5 * floor(t / 7) > 3)", "times that cannot be found"),
        ("beta * (t == 30)", r"30 <= t < 31"),
        ("I(t - 1)", r"delays belong in a \[renewal\]"),
        ("t > 1 and t < 2", r"\(a\) \* \(b\)"),
        ("5% * beta", "write / 100"),
        ("t" + " % 2" * 40, "nested too deeply"),
    ],
)
def test_a_jump_that_cannot_be_found_says_what_to_write(rate, words):
    with pytest.raises(sj.InputError, match=words):
        sir(rate)


def test_a_parameter_may_be_written_as_arithmetic():
    assert sir(parameters={"beta": "log(2) / 5"}).parameters["beta"] == pytest.approx(np.log(2) / 5)
    with pytest.raises(sj.InputError, match=r"belongs in \[definitions\]"):
        sir(parameters={"x": "beta / 5"})
