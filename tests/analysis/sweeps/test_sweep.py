import itertools

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import seasonal_jax as sj
from seasonal_jax.analysis.sweeps import job, progress
from seasonal_jax.analysis.sweeps.design import design_of
from tests.compilation import compilations
from tests.reference import ROWS

SCALE = 1.0


def sir(beta, gamma=0.5, boost=1.0):
    """R0 = beta · boost / gamma and r = beta · boost − gamma."""
    return sj.Renewal(sj.Stages(SCALE * beta * boost, sj.Exponential(1 / gamma)))


@given(st.lists(st.integers(1, 6), min_size=1, max_size=4), st.data())
def test_any_run_of_points_is_in_row_major_order(shape, data):
    columns = {f"x{axis}": np.arange(n) + 10.0 * axis for axis, n in enumerate(shape)}
    everything = np.array(list(itertools.product(*columns.values()))).T
    start = data.draw(st.integers(0, everything.shape[1] - 1))
    stop = data.draw(st.integers(start + 1, everything.shape[1]))
    assert np.array_equal(design_of(columns).points(start, stop), everything[:, start:stop])


def test_values_and_gradients_are_the_closed_forms_at_the_right_labels():
    grid = {"gamma": np.linspace(0.2, 1, 37), "beta": np.linspace(0.1, 2, 41), "boost": [2, 1, 3]}
    result = sj.sweep(sir, ["R0", "growth_rate"], grid, gradient=True)
    gamma, beta, boost = xr.broadcast(result.gamma, result.beta, result.boost)
    assert result["R0"].dims == ("gamma", "beta", "boost")
    np.testing.assert_allclose(result["R0"], beta * boost / gamma, rtol=1e-12)
    np.testing.assert_allclose(result["growth_rate"], beta * boost - gamma, atol=1e-11)
    np.testing.assert_allclose(result["dR0/dgamma"], -beta * boost / gamma**2, rtol=1e-10)
    np.testing.assert_allclose(result["dgrowth_rate/dbeta"], boost, rtol=1e-10)
    assert result.attrs["failed"] == 0 and not result["status"].any()


def test_a_gradient_can_be_in_a_parameter_that_is_not_swept():
    result = sj.sweep(sir, "R0", {"beta": [1, 2]}, gradient=["gamma"])
    assert list(result) == ["R0", "dR0/dgamma", "status"]
    np.testing.assert_allclose(result["dR0/dgamma"], [-4, -8])


def test_a_table_gives_one_result_a_row():
    table = pd.DataFrame({"beta": [1.0, 3.0, 2.0], "gamma": [0.5, 2.0, 0.1]})
    result = sj.sweep(sir, "R0", table)
    assert dict(result.sizes) == {"sample": 3} and result.gamma.values.tolist() == [0.5, 2, 0.1]
    np.testing.assert_allclose(result["R0"], [2, 1.5, 20])


def test_a_plain_model_is_swept_by_the_paths_of_its_fields():
    result = sj.sweep(sir(1.0), "R0", {"kernel.infectious.mean": [1, 3]})
    np.testing.assert_allclose(result["R0"], [1, 3])


@pytest.mark.slow
def test_points_that_the_continued_fraction_cannot_answer_get_another_method():
    model = sj.load_model("flu_stages").with_parameters(latent=0.5, infectious=1)
    result = sj.sweep(model, "R0", {"eps": [1, 0, 0.5]})
    np.testing.assert_allclose(result["R0"], [1.2820416, 1.5, 1.4563480], atol=6e-8)


@pytest.mark.slow
def test_gradients_of_a_named_model_match_the_reference():
    row = next(r for r in ROWS if "seis_fixed" in r["model"] and r["quantity"] == "R0")
    model = sj.load_model("seis_fixed_latency").with_parameters(**row["set"])
    grid = {name: [model.parameters[name]] for name in row["gradient"]}
    result = sj.sweep(model, "R0", grid, gradient=True).squeeze()
    for name, slope in row["gradient"].items():
        assert float(result[f"dR0/d{name}"]) == pytest.approx(slope, rel=1e-5, abs=1e-8)


@pytest.mark.slow
def test_final_sizes_obey_their_relation_and_take_until():
    model = sj.load_model("plain_sir")
    result = sj.sweep(model, "final_size", {"beta": [0.05, 0.2, 0.4]})
    seed, size = float(model.initial_state()[1]), result["final_size"]
    expected = 1 - (1 - seed) * np.exp(-result.beta / model.parameters["gamma"] * size)
    np.testing.assert_allclose(size, expected, rtol=1e-6)
    early = sj.sweep(model, "final_size", {"beta": [0.2]}, until=0)
    assert early["final_size"].item() == pytest.approx(seed) and early.attrs["until"] == 0


def test_a_failed_point_is_nan_with_a_status_and_is_counted():
    with pytest.warns(sj.SeasonalWarning, match="2 of 4 points failed.*beta = -1.*contact_rate"):
        result = sj.sweep(sir, "R0", {"beta": [1, -1, np.nan, 2]}, gradient=["gamma"])
    np.testing.assert_allclose(result["R0"], [2, np.nan, np.nan, 4])
    np.testing.assert_allclose(result["dR0/dgamma"], [-4, np.nan, np.nan, -8])
    assert result["status"].values.tolist() == [0, *[sj.Status.INVALID_INPUT] * 2, 0]
    assert result.attrs["failed"] == 2


def test_other_values_and_sizes_compile_nothing():
    def model(recovery):
        flows = {"S -> I": "contacts * S * I", "I ->": "recovery * I"}
        values = {"contacts": 1, "recovery": recovery}
        initial = {"S": 1, "I": 0}
        return sj.Compartments(flows=flows, initial=initial, infected=["I"], parameters=values)

    with compilations() as first:
        sj.sweep(model(1), "R0", {"contacts": [1.0, 2.0]})
    with compilations() as later:
        result = sj.sweep(model(4), "R0", {"contacts": np.linspace(1, 3, 3001)})
    assert first and not later
    np.testing.assert_allclose(result["R0"], result.contacts / 4, rtol=1e-12)


def test_an_easy_sweep_compiles_one_method(monkeypatch):
    stages, fetch = set(), job.kernel_for
    monkeypatch.setattr(job, "kernel_for", lambda work: stages.add(work.attempt) or fetch(work))
    result = sj.sweep(sj.load_model("seis_fixed_latency"), "R0", {"eps": np.linspace(0, 1, 101)})
    assert len(stages) == 1 and result.attrs["failed"] == 0


def test_a_changed_global_or_closure_is_seen_and_compiles_nothing(monkeypatch):
    def family(gamma):
        return lambda beta: sir(beta, gamma)

    assert sj.sweep(family(0.5), "R0", {"beta": [1]})["R0"].item() == pytest.approx(2)
    same = family(0.25)
    with compilations() as later:
        assert sj.sweep(same, "R0", {"beta": [1]})["R0"].item() == pytest.approx(4)
        monkeypatch.setitem(globals(), "SCALE", 3.0)
        assert sj.sweep(same, "R0", {"beta": [1]})["R0"].item() == pytest.approx(12)
    assert not later


def test_a_parameter_called_r0_does_not_pass_for_the_result():
    with pytest.warns(sj.SeasonalWarning, match="R0_parameter"):
        result = sj.sweep(lambda R0: sir(R0), "R0", {"R0": [1, 2]})
    np.testing.assert_allclose(result["R0"], [2, 4])
    assert result["R0_parameter"].values.tolist() == [1, 2]


def test_progress_goes_to_standard_error_unless_turned_off(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_SECONDS_BEFORE_BAR", 0)
    grid = {"beta": np.linspace(1, 2, 5000)}
    sj.sweep(sir, "R0", grid)
    printed = capsys.readouterr()
    assert "5,000 of 5,000" in printed.err and not printed.out
    sj.sweep(sir, "R0", grid, progress=False)
    assert not capsys.readouterr().err


HUGE = dict.fromkeys(("beta", "gamma", "boost"), np.linspace(1, 2, 9000))


@pytest.mark.parametrize(
    ("model", "quantities", "grid", "message"),
    [
        (sir, "R0", {"beta": []}, "'beta' has no points"),
        (sir, "R0", {}, "varies no parameter"),
        (sir, "R0", [1, 2], "must map parameter names"),
        (sir, "R0", {"beta": [[1, 2]]}, "flat list"),
        (sir, "R0", {"beta": ["a"]}, "real numbers"),
        (sir, "R0", {"beta": [1j]}, "real numbers"),
        (sir, "R0", {"betta": [1]}, "Did you mean 'beta'"),
        (sir, "R0", {"gamma": [1]}, "missing a required argument: 'beta'"),
        (sir, "r0", {"beta": [1]}, "Did you mean 'R0'"),
        (sir, [], {"beta": [1]}, "No quantity"),
        (sir, "R0", HUGE, "GB of memory.*zarr"),
        (lambda beta: sir(np.exp(beta)), "R0", {"beta": [1]}, "jax.numpy"),
        (lambda beta: beta, "R0", {"beta": [1]}, "must return a model"),
        ("flu_seir", "R0", {"eps": [1]}, "Expected a model"),
    ],
)
def test_refusals(model, quantities, grid, message):
    with pytest.raises(sj.InputError, match=message):
        sj.sweep(model, quantities, grid)


def test_a_sweep_under_grad_is_refused_rather_than_given_the_derivative_0():
    with pytest.raises(sj.InputError, match="cannot run under"):
        jax.grad(lambda g: sj.sweep(lambda beta: sir(beta, g), "R0", {"beta": [1]}))(0.5)


@pytest.mark.parametrize("grid", [{"beta": [1, 2]}, pd.DataFrame({"beta": [1, 2]})])
@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_a_saved_sweep_loads_as_it_was(tmp_path, grid, suffix):
    expected = sj.sweep(sir, "R0", grid, gradient=["gamma"])
    sj.sweep(sir, "R0", grid, gradient=["gamma"], out=tmp_path / f"a{suffix}")
    loaded = sj.load_sweep(tmp_path / f"a{suffix}")
    xr.testing.assert_equal(loaded, expected)
    assert (loaded.attrs["format_version"], loaded.attrs["failed"]) == (1, 0)
    assert "dR0_dgamma" in xr.open_dataset(tmp_path / f"a{suffix}")


def test_a_csv_file_has_every_digit_and_is_replaced_only_by_force_and_success(tmp_path):
    path = tmp_path / "a.csv"
    result = sj.sweep(sir, "R0", {"beta": [1 / 3, 2]}, gradient=["gamma"], out=path)
    table = pd.read_csv(path, dtype=str)
    assert list(table) == ["beta", "R0", "dR0_dgamma", "status"]
    assert list(map(float, table["R0"])) == result["R0"].values.tolist()
    before = path.read_bytes()
    with pytest.raises(sj.InputError, match="--force"):
        sj.sweep(sir, "R0", {"beta": [5]}, out=path)
    with pytest.raises(sj.InputError, match="Every point failed"):
        sj.sweep(sir, "R0", {"beta": [-5]}, out=path, force=True)
    assert path.read_bytes() == before
    sj.sweep(sir, "R0", {"beta": [5]}, out=path, force=True)
    assert pd.read_csv(path)["R0"].tolist() == [10]


@pytest.mark.parametrize(
    ("name", "message"),
    [("a.txt", "End it in"), ("no/a.csv", "folder"), ("no/a.zarr", "folder")],
)
def test_a_bad_path_is_refused(tmp_path, name, message):
    with pytest.raises(sj.InputError, match=message):
        sj.sweep(sir, "R0", {"beta": [1]}, out=tmp_path / name)


@pytest.mark.slow
def test_until_is_held_against_each_points_own_start():
    model = sj.load_model("h1n1_sir")  # It starts at 0.25.
    found = sj.sweep(model, "final_size", {"t0": [0.1]}, until=0.2)["final_size"].item()
    alone = float(sj.final_size(model.with_parameters(t0=0.1), 0.2))
    assert found == pytest.approx(alone, rel=1e-6)


def test_a_second_small_sweep_builds_no_model_and_starts_no_thread(monkeypatch):
    model, grid = sj.load_model("seis_fixed_latency"), {"eps": [0.0, 0.5]}
    sj.sweep(model, "R0", grid)
    other = model.with_parameters(L=0.25)
    monkeypatch.delattr(type(model), "_linear")
    monkeypatch.delattr("seasonal_jax.analysis.sweeps.local.ThreadPoolExecutor")
    np.testing.assert_allclose(sj.sweep(other, "R0", grid)["R0"], [1.2, 1.131851], atol=5e-7)
