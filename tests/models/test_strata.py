"""Models with strata against their longhand twins, SciPy, and themselves rearranged."""

import json
import pickle

import diffrax
import jax
import numpy as np
import pytest

import seasonal_jax as sj
from seasonal_jax.models.named.description import from_description
from tests.epidemic.references import integrate

slow = pytest.mark.slow
AGES, PLACES = ["0-4", "5-14", "15+"], ["town", "country"]


def draw(seed):
    random = np.random.default_rng(seed)
    return {
        "N": random.uniform(1e3, 1e4, (3, 2)),
        "contacts": random.uniform(0.5, 4, (3, 3)),
        "travel": random.uniform(0, 0.02, (2, 2)),
        "ageing": random.uniform(0.01, 0.03, 3),
    }


def keys(values, ages=AGES, **changes):
    by = {"N": ["age", "place"], "contacts": ["age", "age"], "travel": ["place"] * 2}
    arrays = {name: {"by": by.get(name, "age"), "values": x} for name, x in values.items()}
    return {
        "period": 100,
        "infected": ["I"],
        "strata": {"age": ages, "place": PLACES},
        "parameters": {"beta": 0.06, **arrays},
        "forcing": {"season": {"type": "sinusoid", "amplitude": 0.4}},
        "initial": {"S[place, age]": "N - I", "I[age, place]": "N / 1000", "R[age]": 0},
        "flows": {"S -> I": "beta * season * S * (contacts @ (I / N))", "I -> R": "I / 4"},
        "moves": [{"along": "age", "rate": "ageing"}, {"along": "place", "rate": "travel"}],
    } | changes


def by_hand(values):
    """The same model with a name for each group, written without the package's help."""
    N, contacts, travel, ageing = (np.asarray(x).tolist() for x in values.values())
    groups = [(a, p) for a in range(3) for p in range(2)]
    flows, initial = {}, {}
    for a, p in groups:
        force = " + ".join(f"{contacts[a][b]} * I{b}{p} / {N[b][p]}" for b in range(3))
        flows[f"S{a}{p} -> I{a}{p}"] = f"0.06 * season * S{a}{p} * ({force})"
        flows[f"I{a}{p} ->"] = f"I{a}{p} / 4"
        initial |= {f"S{a}{p}": 0.999 * N[a][p], f"I{a}{p}": 0.001 * N[a][p]}
        for x in "SI":
            flows[f"{x}{a}{p} -> {x}{a}{1 - p}"] = f"{travel[p][1 - p]} * {x}{a}{p}"
            if a < 2:
                flows[f"{x}{a}{p} -> {x}{a + 1}{p}"] = f"{ageing[a]} * {x}{a}{p}"
    infected = [f"I{a}{p}" for a, p in groups]
    forcing = keys(values)["forcing"]
    return sj.Compartments(
        flows=flows, initial=initial, infected=infected, forcing=forcing, period=100
    )


def by_scipy(values, times):
    N, contacts, travel, ageing = values.values()
    travel, ageing = travel * (1 - np.eye(2)), np.append(ageing[:2], 0)[:, None]

    def moved(x):
        return x @ travel - x * travel.sum(axis=1) + np.roll(ageing * x, 1, 0) - ageing * x

    def field(t, y, _):
        S, I, _ = y.reshape(3, 3, 2)
        new = 0.06 * (1 + 0.4 * np.cos(2 * np.pi * t / 100)) * S * (contacts @ (I / N))
        return np.ravel([moved(S) - new, moved(I) + new - I / 4, new])

    return integrate(field, np.ravel([0.999 * N, 0.001 * N, 0.001 * N]), times).reshape(-1, 3, 3, 2)


@pytest.mark.parametrize("seed", range(3))
def test_trajectories_against_scipy(seed):
    run = sj.simulate(sj.Compartments(**keys(draw(seed))), [0, 30, 90])
    S, I, infected = np.moveaxis(by_scipy(draw(seed), [0, 30, 90]), 1, 0)
    np.testing.assert_allclose(run.states["S"], S.transpose(0, 2, 1), rtol=1e-8)
    np.testing.assert_allclose(run.cumulative["S -> I"], infected - infected[0], rtol=1e-8)
    labelled = run.to_xarray()["I"].sel(age="5-14", place="town")
    np.testing.assert_allclose(labelled, I[:, 1, 0], rtol=1e-8)
    assert run.to_frame()["I[15+,country]"].tolist() == pytest.approx(I[:, 2, 1], rel=1e-8)


@slow
def test_the_final_size_by_group_against_scipy():
    model, infected = sj.Compartments(**keys(draw(0))), by_scipy(draw(0), [0, 2000])[-1, 2]
    np.testing.assert_allclose(sj.final_size(model, by="age"), infected.sum(axis=1), rtol=1e-7)
    np.testing.assert_allclose(sj.final_size(model, by="place"), infected.sum(axis=0), rtol=1e-7)


@slow
@pytest.mark.parametrize("seed", range(2))
def test_a_model_equals_its_longhand_twin(seed):
    model, twin = sj.Compartments(**keys(draw(seed))), by_hand(draw(seed))
    for solve in (sj.reproduction_number, sj.growth_rate, sj.final_size):
        assert solve(model) == pytest.approx(float(solve(twin)), rel=1e-8)
    number = float(sj.reproduction_number(twin))
    assert seed or sj.reproduction_number(model.written_out()) == pytest.approx(number, rel=1e-8)


@slow
def test_the_theory_equals_that_of_the_twin():
    values = draw(0) | {"ageing": np.zeros(3)}
    model, twin = sj.Compartments(**keys(values)), by_hand(values)
    for solve in (
        lambda m, _: sj.averaged_reproduction_number(m),
        lambda m, _: sj.eigenfunctions(m, "R0", [0, 40]).incidence,
        lambda m, kind: sj.emergence_probability(m, 10.0, kind),
        lambda m, kind: sj.generation_sizes(m, 3, kind=kind),
    ):
        np.testing.assert_allclose(solve(model, "I[5-14,town]"), solve(twin, "I10"), rtol=1e-6)


@slow
def test_two_strata_and_a_reservoir_against_independent_values():
    """The values are from SciPy at a tolerance of 1e-12, with differences of fourth order."""
    model = sj.load_model(__file__.replace("test_strata.py", "cholera_ages_vaccine.toml"))
    for quantity, value, slope in [
        ("R0", 1.3052147663, 0.005068904),
        ("growth_rate", 0.025732791319, 0.0005223194),
        ("final_size", 4468.0651386, 250.3005),
    ]:
        found = sj.sensitivity(model, quantity)
        assert found.value == pytest.approx(value, rel=1e-8)
        assert found.gradient["contacts"][2, 0] == pytest.approx(slope, rel=1e-5)


def simple(N, contacts, ages, **changes):
    return sj.Compartments(
        **{
            "period": 100,
            "infected": ["I"],
            "strata": {"age": ages},
            "parameters": {
                "beta": 0.05,
                "N": {"by": "age", "values": N},
                "contacts": {"by": ["age", "age"], "values": contacts},
            },
            "forcing": {"season": {"type": "sinusoid", "amplitude": 0.4}},
            "initial": {"S[age]": "N - I", "I[age]": "N / 1000"},
            "flows": {"S -> I": "beta * season * S * (contacts @ (I / N))", "I ->": "I / 4"},
        }
        | changes
    )


def three_ages(seed=0, **changes):
    return simple(np.full(3, 1e3), draw(seed)["contacts"], AGES, **changes)


@pytest.mark.parametrize("solve", [sj.reproduction_number, pytest.param(sj.final_size, marks=slow)])
def test_splitting_or_reordering_groups_changes_nothing(solve):
    for seed in range(4):
        N, contacts = np.full(3, 1e3), draw(seed)["contacts"]
        whole, order = float(solve(three_ages(seed))), np.random.default_rng(seed).permutation(3)
        turned = simple(N[order], contacts[order][:, order], AGES)
        twice, halves = np.array([0, 1, 2, 2]), np.array([1, 1, 0.5, 0.5])
        split = simple(N[twice] * halves, contacts[twice][:, twice] * halves, 4)
        assert [solve(turned), solve(split)] == pytest.approx([whole] * 2, rel=1e-8)


def test_the_gradient_in_a_matrix_is_that_of_its_spectral_radius():
    contacts = draw(0)["contacts"]
    (roots, right), found = np.linalg.eig(contacts), sj.sensitivity(three_ages(), "R0")
    k = roots.real.argmax()
    slopes = 0.2 * np.outer(np.linalg.inv(right)[k], right[:, k]).real
    assert found.value == pytest.approx(0.2 * roots[k].real, rel=1e-8)
    np.testing.assert_allclose(found.gradient["contacts"], slopes, rtol=1e-6)
    assert found.elasticity["contacts"] == pytest.approx(1) == found.elasticities("contacts").sum()
    assert "strongest entries" in repr(found)


@slow
def test_an_entry_works_under_every_transformation():
    def number(x):
        return sj.reproduction_number(three_ages().with_parameters(**{"contacts[5-14,<5]": x}))

    def exact(x):
        contacts = draw(0)["contacts"]
        contacts[1, 0] = x
        return 0.2 * np.linalg.eigvals(contacts).real.max()

    np.testing.assert_allclose(
        jax.jit(jax.vmap(number))(np.arange(2.0)), [exact(0), exact(1)], 1e-8
    )
    bend = (exact(2.01) - 2 * exact(2) + exact(1.99)) / 1e-4
    assert jax.hessian(number)(2.0) == pytest.approx(bend, rel=1e-4)
    scale = float(sj.critical_value(three_ages(), "beta", (0.001, 0.1))) / 0.05
    assert scale * exact(draw(0)["contacts"][1, 0]) == pytest.approx(1, rel=1e-7)


@slow
def test_forward_mode_in_many_entries_equals_reverse_mode():
    contacts = np.random.default_rng(0).uniform(0, 1, (17, 17))
    model = simple(np.full(17, 1e3), contacts, 17)
    forward = jax.grad(lambda m: sj.final_size(m, 30, by="age").sum())(model)
    reverse = jax.grad(lambda m: sj.final_size(m, 30))(model)
    np.testing.assert_allclose(*(x.parameters["contacts"] for x in (forward, reverse)), rtol=1e-6)


@slow
@pytest.mark.parametrize("groups", [140, 520])
def test_large_models_without_seasons(groups):
    contacts = np.random.default_rng(0).uniform(0, 10 / groups, (groups, groups))
    flows = {"S -> I": "beta * S * (contacts @ (I / N))", "I ->": "I / 4"}
    model = simple(np.full(groups, 1e3), contacts, groups, flows=flows, forcing={})
    largest = 0.05 * np.linalg.eigvals(contacts).real.max()
    assert sj.reproduction_number(model) == pytest.approx(4 * largest, rel=1e-8)
    if groups > 512:
        with pytest.raises(sj.SolveError, match="limit of 512"):
            sj.eigenfunctions(model)


@slow
def test_a_group_that_infection_never_reaches():
    contacts = np.array([[6, 2, 1], [1, 5, 1], [0, 0, 0.0]])
    expected = 0.2 * np.linalg.eigvals(contacts).real.max()
    model = simple(np.full(3, 1e3), contacts, AGES)
    assert sj.reproduction_number(model) == pytest.approx(expected, rel=1e-8)


@slow
def test_formulas_and_expansions_come_from_the_model_written_out():
    model = simple([1e3, 1e3], [[6, 2], [2, 3]], ["a", "b"])
    assert sj.formula(model, 0).to_jax("R0")() == pytest.approx(1.4)
    assert sj.expansion(model, "R0", 2)[0] == pytest.approx(1.4)
    with pytest.raises(sj.InputError, match="far too long"):
        sj.formula(simple(1e3, np.ones((20, 20)), 20))


@slow
def test_a_sweep_over_an_entry_is_stored_with_the_values_that_were_read(tmp_path):
    (tmp_path / "c.csv").write_text(",a,b\na,6,2\nb,2,3\n")
    array = {"by": ["age", "age"], "file": tmp_path / "c.csv"}

    def model():
        return simple(1e3, 1, ["a", "b"], parameters={"beta": 0.05, "N": 1e3, "contacts": array})

    grid, store = {"contacts[b,b]": [3, 6]}, tmp_path / "s.zarr"
    swept = sj.sweep(model(), "R0", grid, gradient=["contacts[a,a]"], out=store)
    np.testing.assert_allclose(swept["R0"], [1.4, 1.6], rtol=1e-8)
    (tmp_path / "c.csv").write_text(",a,b\na,6,2\nb,2.5,3\n")
    with pytest.raises(sj.InputError, match="differs in its model"):
        sj.sweep(model(), "R0", grid, gradient=["contacts[a,a]"], out=store)
    copies = pickle.loads(pickle.dumps(model())), json.loads(json.dumps(model().description))
    (tmp_path / "c.csv").unlink()
    assert sj.load_sweep(store)["R0"].sel({"contacts[b,b]": 6}) == pytest.approx(1.6)
    assert copies[0].parameter("contacts[b,a]") == 2.5
    assert from_description(copies[1]).parameter("contacts[b,a]") == 2.5


@slow
def test_entries_are_fitted_and_saved(tmp_path):
    import pandas as pd

    fit = {"observe": "S -> I", "likelihood": "normal", "estimate": {"contacts[0-4,0-4]": [1, 9]}}
    model, days = three_ages(fit=fit), np.arange(0, 60, 5.0)
    truth = sj.simulate(model.with_parameters(**{"contacts[0-4,0-4]": 5}), days)
    counts = np.diff(truth.cumulative["S -> I"].sum(axis=1)) + 1e-3 * (-1) ** np.arange(11)
    found = sj.fit(model, pd.DataFrame({"t": days[1:], "cases": counts}), starts=4, derived=False)
    found.save(tmp_path / "fit.json")
    assert sj.load_fit(tmp_path / "fit.json").estimates["contacts[0-4,0-4]"].value == pytest.approx(
        5, rel=1e-4
    )


def test_diffrax_takes_a_dict_of_arrays():
    problem = sj.ode(sj.Compartments(**keys(draw(0))))
    steps = diffrax.PIDController(rtol=1e-9, atol=1e-9)
    arguments = problem.term, diffrax.Tsit5(), 0, 30, None, problem.y0, problem.args
    run = diffrax.diffeqsolve(*arguments, stepsize_controller=steps)
    np.testing.assert_allclose(run.ys["I"][0], by_scipy(draw(0), [0, 30])[-1, 1], rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("contacts @ N", lambda N, C: C @ N),
        ("transpose(contacts) @ sum(N, place)", lambda N, C: C.T @ N.sum(axis=1)),
        ("2 * contacts @ contacts @ N['town']", lambda N, C: 2 * C @ C @ N[:, 0]),
        ("sum(N) * sum + age", lambda N, C: N.sum() * 2 + 3),
        ("N['country', '05-14'] + contacts['15+', '0-4']", lambda N, C: N[1, 1] + C[2, 0]),
        ("(mix * N)['town']", lambda N, C: N[:, 0] * [1, 2, 4]),
    ],
)
def test_arrays_combine_by_the_names_of_their_strata(text, expected):
    values, mix = draw(0), {"by": "age", "values": [1, "sum", "sum^2"]}
    data = keys(values, definitions={"mix": mix})
    model = sj.Compartments(**data | {"parameters": data["parameters"] | {"sum": 2, "age": 3}})
    np.testing.assert_allclose(model.evaluate(text), expected(values["N"], values["contacts"]))


def test_interventions_set_arrays_and_entries():
    changes = [{"at": 9, "set": {"N": "2 * N"}}, {"at": 5, "set": {"N[15+]": 1}}]
    changes.append({"at": 12, "set": {"N[0-4]": "N['0-4'] / 2"}})
    found = three_ages(interventions=changes).parameters_at(np.array([0, 6, 10, 13]))["N"] / 1e3
    assert found.tolist() == [[1, 1, 1], [1, 1, 0.001], [2, 2, 2], [0.5, 2, 2]]


def flow(rate, label="S -> I"):
    return {"flows": {"S -> I": "S * sum(I)", "I -> R": "I", label: rate}}


def array(name, **table):
    return {"parameters": keys(draw(0))["parameters"] | {name: table}}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (flow("S * contacts * I"), r'"S -> I".*write @'),
        (flow("S * contacts @ I"), "in brackets"),
        (flow("I @ contacts"), r"transpose\(M\) @ x"),
        (flow("contacts"), "is a matrix"),
        (flow("5", "-> S"), r"S is by age and place and the rate is not"),
        (flow("S", "S['0-4'] ->"), "Pick the same group"),
        (flow("S['0-5']", "S['0-5'] ->"), "no label '0-5'.*Did you mean '0-4'"),
        (flow("sum(I, ages) * S"), "no stratum 'ages'"),
        (array("contacts", by=["age", "age"], values=[[1, 2, 3], [1, 2], [1, 2, 3]]), "For 5-14"),
        (array("contacts", by=["age", "age"], values=-np.eye(3)), r"contacts\[0-4,0-4\] must be"),
        (array("ageing", by="age", values=[1, float("nan"), 1]), "ageing.*finite"),
        (
            array("ageing", by="age", values=[1, -1, 1]),
            r"moves.*rate for \[5-14,town\] is negative",
        ),
        (array("ageing", by="age", file="https://example.org/a.csv"), "is an address"),
        (array("ageing", by="age"), "either values or file"),
        ({"initial": {"S[age, place]": "N", "I[age, place]": 1, "R": "N"}}, "a single number"),
        ({"moves": [{"along": "age", "rate": 1, "only": ["X"]}]}, "'X' is not a compartment by"),
        ({"strata": {"age": ["a", "a", "b"], "place": 2}}, "listed twice"),
        ({"strata": {"age": 10_000, "place": 10_000}}, "the limit is"),
    ],
)
def test_bad_input_names_the_key_and_the_label(changes, words):
    with pytest.raises(sj.InputError, match=words):
        sj.Compartments(**keys(draw(0)) | changes)


def test_too_many_states_are_refused():
    with pytest.raises(sj.InputError, match="limit is 100,000"):
        sj.Compartments(
            strata={"a": 1000, "b": 1000},
            initial={"S[a, b]": 1, "I[a, b]": 1},
            infected=["I"],
            flows={"S -> I": "S * I"},
        )


def test_a_transposed_matrix_gets_a_warning():
    N, totals = np.array([1e3, 4e3, 2e4]), np.array([[5, 2, 3], [2, 30, 9], [3, 9, 150]]) * 1e3
    assert simple(N, totals / N[:, None], AGES).strata == {"age": tuple(AGES)}
    with pytest.warns(sj.SeasonalWarning, match="more reciprocal when transposed"):
        simple(N, totals / N, AGES)
