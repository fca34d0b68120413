import jax
import numpy as np
import pytest
import sympy

import seasonal_jax as sj
from seasonal_jax.models.named.description import from_description
from tests.thresholds.test_expansion import TABLE, close


def value(formulas, key, model):
    return float(formulas[key].subs({k: float(v) for k, v in model.parameters.items()}))


def chain(rates, **keys):
    """Infection passes through a stage for each rate, and the last stage infects."""
    stages = [f"I{k}" for k in range(len(rates))]
    ends = zip(stages, [*stages[1:], ""], rates, strict=True)
    return sj.Compartments(
        flows={"S -> I0": f"beta * S * {stages[-1]}"}
        | {f"{a} -> {b}": f"{r} * {a}" for a, b, r in ends},
        initial={"S": 1} | dict.fromkeys(stages, 0),
        infected=stages,
        parameters={"beta": 3} | {rate: 1 + k / 7 for k, rate in enumerate(rates)},
        **keys,
    )


@pytest.mark.parametrize("L", [0.25, 0.9])
def test_the_derived_series_matches_the_table_and_the_closed_form(L):
    model = sj.load_model("seis_fixed_latency").with_parameters(L=L)
    formulas = sj.formula(model, order=6)
    for quantity in ("R0", "growth_rate"):
        keys = [quantity, *(f"{quantity}_{power}" for power in (2, 4, 6))]
        found = [formulas.to_jax(key)() for key in keys]
        np.testing.assert_allclose(found, TABLE[L, quantity], rtol=1e-10)
        assert found[1] == close(sj.expansion(model, quantity)[2], rel=1e-12)
    assert value(formulas, "growth_rate", model) == close(TABLE[L, "growth_rate"][0])
    assert value(formulas, "R0_4", model) == close(TABLE[L, "R0"][2])


def test_sympy_confirms_where_the_second_coefficient_vanishes():
    kernel = sj.Stages(10.0, sj.Exponential(0.12), latent=sj.Fixed(0.25))
    second = sj.formula(sj.Renewal(kernel, sj.Sinusoid(0.5)))["R0_2"]
    a, omega = sympy.symbols("a omega", positive=True)
    T = 2 * sympy.pi / omega
    L = T * (1 - sympy.atan(omega / a) / sympy.pi)
    there = second.subs({"latent_mean": L, "infectious_mean": 1 / a, "period": T})
    assert sympy.simplify(sympy.expand_trig(sympy.expand(there, mul=True, deep=True))) == 0
    assert second.subs({"latent_mean": T / 4, "infectious_mean": 1 / a, "period": T}) != 0


@pytest.mark.parametrize(
    "name", ["sir_fixed_infectious", "gamma_generation_time", "flu_stages", "weekly_histogram"]
)
def test_renewal_formulas_agree_with_the_numbers(name):
    model = sj.load_model(name)
    formulas, kernel = sj.formula(model), model.linear().kernel
    assert value(formulas, "R0", model) == close(float(kernel.laplace(0.0)))
    s = 0.01 + 2j * np.pi * 3 / model.period
    assert formulas.to_jax("transform")(s=0.01, n=3) == pytest.approx(complex(kernel.laplace(s)))
    if "growth_rate" in formulas:
        assert kernel.laplace(value(formulas, "growth_rate", model)) == close(1, abs=1e-12)
    assert formulas.to_jax("R0_2")() == close(sj.expansion(model, "R0")[2], rel=1e-9)


def test_a_fixed_infectious_period_below_the_threshold_takes_the_other_branch():
    model = sj.load_model("sir_fixed_infectious").with_parameters(c0=1)
    rate = value(sj.formula(model), "growth_rate", model)
    assert rate < -1 and (1 - np.exp(-0.4 * rate)) / rate == close(1)


def test_compartments_and_stages_give_one_series():
    ours, twin = (sj.formula(sj.load_model(name)) for name in ("flu_seir", "flu_stages"))
    assert sympy.simplify(ours["R0_2"] - twin["R0_2"]) == 0
    assert ours.to_jax("growth_rate_2")() == close(twin.to_jax("growth_rate_2")(), rel=1e-9)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("france_two_phase", "a / c"),
        ("twin_towns", "10 * beta"),
        ("one_day_festival", "(festival + 364 * usual) * 10 / 365"),
        ("seasonal_mosquitoes", "sqrt(3 * bite**2 * emergence / (25 * Nh * gamma * mu**2))"),
        (
            "measles_school_terms",
            "beta * (1 + 189 * eps / 365) * (1 - coverage) * sigma / (sigma + mu) / (gamma + mu)",
        ),
    ],
)
def test_textbook_reproduction_numbers(name, expected):
    model = sj.load_model(name)
    symbols = {name: sympy.Symbol(name) for name in model.parameters}
    assert sympy.simplify(sj.formula(model)["R0"] - sympy.sympify(expected, symbols)) == 0


def test_results_are_in_the_users_own_symbols_and_differentiate_in_jax():
    S, I, beta, gamma = sympy.symbols("S I beta gamma", positive=True)
    model = sj.Compartments(
        flows={"S -> I": beta * S * I, "I -> S": gamma * I},
        initial={S: 0.9, I: 0.1},
        infected=[I],
        parameters={beta: 0.3, gamma: 0.1},
    )
    formulas = sj.formula(model)
    assert formulas["R0"] == beta / gamma
    number = formulas.to_jax("R0")
    assert jax.grad(lambda g: number(gamma=g))(0.2) == close(-0.3 / 0.04)
    assert formulas.to_jax("V")(gamma=2.0).tolist() == [[2.0]]
    with pytest.raises(sj.InputError, match="needs a value for s"):
        formulas.to_jax("transform")()


@pytest.mark.parametrize(("r", "rest"), [(2, "K*(r - m)/r"), (0.5, "0")])
def test_a_nonlinear_disease_free_state_is_the_one_that_is_reached(r, rest):
    model = sj.Compartments(
        flows={"-> S": "r * S * (1 - S / K)", "S ->": "m * S", "S -> I": "S * I", "I ->": "I"},
        initial={"S": 1, "I": 1},
        infected=["I"],
        parameters={"r": r, "K": 10, "m": 1},
    )
    formulas = sj.formula(model)
    assert sympy.simplify(formulas["R0"] - sympy.sympify(rest)) == 0
    assert "several disease-free states" in repr(formulas)


@pytest.mark.parametrize(
    ("flows", "F", "V"),
    [
        pytest.param(
            {"S -> X": "a * S * Y", "X -> Y": "b * X", "Y -> Z": "c * Y", "Z -> Y": "d * Z"}
            | {"Z -> X": "Z", "X ->": "X", "Y ->": "Y"},
            [[0, 7, 0], [0, 0, 0], [0, 0, 0]],
            [[3, 0, -1], [-2, 4, -5], [0, -3, 6]],
            id="relapse",
        ),
        pytest.param(
            {"S -> X": "a * S * Y", "S -> Y": "S * (b * X + c * Z)", "S -> Z": "d * S * Y"}
            | {"X ->": "X", "Y ->": "Y", "Z ->": "Z"},
            [[0, 7, 0], [2, 0, 3], [0, 5, 0]],
            np.eye(3),
            id="two hosts and a vector",
        ),
        pytest.param(
            {"S -> W": "b * S", "W -> S": "c * W", "S -> X": "a * S * Y", "W -> X": "W * Y"}
            | {"X -> Y": "d * X", "Y -> S": "Y", "S -> Z": "d * S * Z", "Z -> S": "Z / 2"},
            [[0, 7 * 0.6 + 0.4, 0], [0, 0, 0], [0, 0, 5 * 0.6]],
            [[5, 0, 0], [-5, 1, 0], [0, 0, 0.5]],
            id="two strains and a waning vaccine",
        ),
    ],
)
def test_closed_forms_against_numpy_eigenvalues(flows, F, V):
    model = sj.Compartments(
        flows=flows,
        initial={"S": 1, "W": 0, "X": 0, "Y": 0, "Z": 0},
        disease_free={"S": 1},
        infected=list("XYZ"),
        parameters={"a": 7, "b": 2, "c": 3, "d": 5},
    )
    formulas, F, V = sj.formula(model), np.array(F), np.array(V)
    for key, matrix in {"R0": F @ np.linalg.inv(V), "growth_rate": F - V}.items():
        if key == "R0" or "Z -> X" not in flows:  # r is then the root of a full cubic
            largest = np.linalg.eigvals(matrix).real.max()
            assert value(formulas, key, model) == close(largest, rel=1e-12)


def test_the_series_of_r_is_right_without_parameters_and_refused_where_it_cancels():
    keys = sj.load_model("seis_fixed_latency").description
    keys["definitions"] |= keys.pop("parameters")
    second = sj.formula(from_description(keys)).to_jax("growth_rate_2")
    assert second() == close(TABLE[0.25, "growth_rate"][1], rel=1e-9)
    second = sj.formula(sj.load_model("sir_fixed_infectious")).to_jax("growth_rate_2")
    with pytest.raises(sj.SolveError, match="near the threshold"):
        second(c0=2.5 + 1e-8)


def test_rates_written_in_t_are_averaged():
    model = sj.Compartments(
        period="T",
        flows={"S -> I": "b * (1 + cos(2 * pi * t / T))^2 * S * I", "I -> S": "I"},
        initial={"S": 1, "I": 0},
        infected=["I"],
        parameters={"b": 2, "T": 7},
    )
    assert sj.formula(model)["R0"] == 3 * sympy.Symbol("b") / 2


def test_equal_stages_have_a_growth_rate_and_unequal_ones_say_that_they_have_none():
    model = chain(["g"] * 5)
    rate, g = value(sj.formula(model), "growth_rate", model), model.parameters["g"]
    assert (rate + g) ** 5 == close(3 * g**4)
    formulas = sj.formula(chain(list("abcde")))
    assert str(formulas["R0"]) == "beta/e" and "growth_rate" not in formulas
    with pytest.raises(KeyError, match="No closed form was found for the growth rate"):
        formulas["growth_rate"]


def test_a_model_with_no_closed_form_gives_what_there_is():
    groups = range(6)
    force = {i: " + ".join(f"c{i}{j} * I{j}" for j in groups) for i in groups}
    model = sj.Compartments(
        flows={f"S -> I{i}": f"S * ({force[i]})" for i in groups}
        | {f"I{i} ->": f"g{i} * I{i}" for i in groups},
        initial={"S": 1} | {f"I{i}": 0 for i in groups},
        infected=[f"I{i}" for i in groups],
        parameters={f"c{i}{j}": 1 + i * j for i in groups for j in groups}
        | {f"g{i}": 1 + i for i in groups},
    )
    formulas = sj.formula(model)
    assert str(formulas["next_generation_matrix"][1, 2]) == "c12/g2" and "R0" not in formulas
    assert "No closed form was found for R0" in repr(formulas)


def test_a_matrix_model_against_numpy():
    model = sj.load_model("two_seasons_matrix")
    formulas, linear = sj.formula(model), model.linear()

    def radius(divisor):
        first, second = np.asarray(linear.births / divisor + linear.survival)
        return np.abs(np.linalg.eigvals(second @ first)).max()

    assert radius(value(formulas, "R0", model)) == close(1, abs=1e-12)
    assert value(formulas, "growth_rate", model) == close(np.log(radius(1)) / 2)


def test_names_of_the_user_are_neither_taken_nor_mangled():
    parameters = {"s": 2, "n": 1, "local": 1, "β_h": 1, "rate_of_x": 1}
    stage = {"type": "exponential", "mean": "n / rate_of_x"}
    renewal = {"contact_rate": "s * local * β_h", "infectious": stage}
    formulas = sj.formula(from_description({"parameters": parameters, "renewal": renewal}))
    assert sympy.Symbol("s_") in formulas["transform"].free_symbols
    for written in (r"\mathrm{local}", r"{\beta}_{h}", r"\mathrm{rate}_{\mathrm{of\_x}}"):
        assert written in formulas.latex("R0") and written in formulas._repr_latex_()


def test_models_without_symbols_are_refused():
    with pytest.raises(sj.InputError, match="no symbols"):
        sj.formula(sj.load_model("two_seasons_matrix").linear())
