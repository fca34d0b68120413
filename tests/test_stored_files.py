"""What release 0.1.0 wrote, in `stored/0.1.0`, opens whole and resumes."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import seasonal_jax as sj

STORED = Path(__file__).with_name("stored") / "0.1.0"
GRID = {"eps": np.linspace(0, 1, 600)}


def seis(eps, contact_rate=10.0):
    kernel = sj.Stages(contact_rate, latent=sj.Fixed(0.25), infectious=sj.Exponential(0.12))
    return sj.Renewal(kernel, sj.Sinusoid(eps))


def half_done(name, tmp_path):
    path = shutil.copytree(STORED / name, tmp_path / name)
    with pytest.warns(sj.SeasonalWarning, match="unfinished"):
        before = sj.load_sweep(path).load()
    done = before["status"].values == sj.Status.OK
    assert done.sum() == 300
    return path, before, done


def test_a_finished_sweep():
    found = sj.load_sweep(STORED / "finished.nc")
    np.testing.assert_allclose([found["R0"], found["dR0/dbeta"]], [[2, 3], [10, 10]], rtol=1e-12)


def test_a_half_done_store_resumes_and_keeps_its_points(tmp_path):
    path, before, done = half_done("half_done.zarr", tmp_path)
    arguments = sj.load_model("h1n1_sir"), ["R0", "final_size"], GRID
    after, anew = sj.sweep(*arguments, out=path), sj.sweep(*arguments)
    for name in ("R0", "final_size"):
        np.testing.assert_array_equal(after[name].values[done], before[name].values[done])
        np.testing.assert_allclose(after[name], anew[name], rtol=1e-6)


def test_a_half_done_store_of_a_function_resumes_for_that_function_alone(tmp_path):
    path, before, done = half_done("half_done_function.zarr", tmp_path)
    with pytest.raises(sj.InputError, match="differs in its model"):
        sj.sweep(lambda eps: seis(eps, 10.001), ["R0"], GRID, out=path)
    after = sj.sweep(seis, ["R0"], GRID, out=path)
    np.testing.assert_array_equal(after["R0"].values[done], before["R0"].values[done])
    np.testing.assert_allclose(after["R0"], sj.sweep(seis, ["R0"], GRID)["R0"], rtol=1e-8)


def test_a_saved_fit(tmp_path):
    fit = sj.load_fit(STORED / "fit.json")
    assert fit.estimates["q"].value == pytest.approx(1.683470, abs=1e-5)
    assert float(fit.model.parameters["q"]) == fit.estimates["q"].value
    fit.save(tmp_path / "again.json")
    first, again = (
        json.loads(x.read_bytes()) for x in (STORED / "fit.json", tmp_path / "again.json")
    )
    assert again == first
