import errno
import json
import os
import signal
import subprocess
import sys
import unicodedata

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from zarr.storage import _local

import seasonal_jax as sj
from seasonal_jax.analysis.sweeps.job import Job

MODEL = sj.load_model("two_seasons_matrix")
GRID = {"clutch": np.linspace(1, 3, 7), "winter": np.linspace(0.1, 0.9, 701)}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "sweep.zarr"


@pytest.fixture
def solved(monkeypatch):
    """The number of points in each chunk that is computed."""
    counts, solve = [], Job.solve

    def counting(job, points, stop=None):
        counts.append(points.shape[1])
        return solve(job, points, stop)

    monkeypatch.setattr(Job, "solve", counting)
    return counts


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def sweep_until_the_disk_is_full(path, chunks, **options):
    put, statuses = _local._put, []

    def failing(file, *arguments, **keywords):
        if "status" in file.parts and "c" in file.parts:
            statuses.append(file)
            if len(statuses) > chunks:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return put(file, *arguments, **keywords)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_local, "_put", failing)
        with pytest.raises(sj.InputError, match=r"No space left.*resume"):
            sj.sweep(MODEL, "R0", GRID, out=path, **options)


def points_left(path):
    with pytest.warns(sj.SeasonalWarning, match="unfinished"):
        return int((sj.load_sweep(path)["status"] == sj.Status.NOT_COMPUTED).sum())


@pytest.mark.parametrize("force", [False, True])
def test_a_full_disk_loses_nothing_and_finished_chunks_are_not_redone(path, solved, force):
    sweep_until_the_disk_is_full(path, chunks=5, force=force)
    left = points_left(path)
    assert 0 < left <= 7 * 701 - 5 * 350
    solved.clear()
    resumed = sj.sweep(MODEL, "R0", GRID, out=path, force=force)
    assert sum(solved) == left
    xr.testing.assert_equal(resumed, sj.sweep(MODEL, "R0", GRID))


KILLED_IN_MID_WRITE = """
import os, pathlib, signal, sys
from seasonal_jax.cli.app import main

replace, chunks = pathlib.Path.replace, []

def replace_or_die(draft, target):
    if target.parts[-4:-2] == ("status", "c"):
        chunks.append(target)
        if len(chunks) == 4:
            os.truncate(draft, 3)
            os.kill(os.getpid(), signal.SIGKILL)
    return replace(draft, target)

pathlib.Path.replace = replace_or_die
main()
"""


def test_a_process_killed_in_mid_write_resumes_to_the_uninterrupted_result(path, solved):
    ranges = ["--vary", "clutch=1:3:7", "--vary", "winter=0.1:0.9:701"]
    command = ["sweep", "two_seasons_matrix", *ranges, "--out", str(path)]
    environment = os.environ | {"XDG_CACHE_HOME": str(path.parent)}
    killed = subprocess.run([sys.executable, "-c", KILLED_IN_MID_WRITE, *command], env=environment)
    assert killed.returncode == -signal.SIGKILL and list(path.rglob("*.partial"))
    left = points_left(path)
    resumed = sj.sweep(MODEL, "R0", GRID, out=path)
    assert sum(solved) == left < 7 * 701 and not list(path.rglob("*.partial"))
    xr.testing.assert_equal(resumed, sj.sweep(MODEL, "R0", GRID))


def test_only_damaged_and_missing_chunks_are_redone(path, solved):
    expected = sj.sweep(MODEL, "R0", GRID, out=path).load()
    damaged = path / "R0/c/2/0"
    damaged.write_bytes(b"\1" * 8 + damaged.read_bytes()[8:])
    (path / "R0/c/3/0").write_bytes(b"")
    (path / "R0/c/4/1").unlink()
    solved.clear()
    xr.testing.assert_equal(sj.sweep(MODEL, "R0", GRID, out=path), expected)
    assert len(solved) == 3


def test_failures_in_stored_chunks_are_counted_and_not_redone(path, solved):
    grid = GRID | {"clutch": [-1.0, 2.0]}
    for _ in range(2):
        solved.clear()
        with pytest.warns(sj.SeasonalWarning, match="701 of 1,402 points failed"):
            assert sj.sweep(MODEL, "R0", grid, out=path).attrs["failed"] == 701
    assert not solved


SMALL = {"clutch": [1.0, 2.0]}


@pytest.mark.parametrize(
    ("model", "quantity", "grid", "difference"),
    [
        (MODEL.with_parameters(winter=0.5), "R0", SMALL, "model"),
        (MODEL, "R0", {"clutch": [1.0, 2.0 + 1e-15]}, "grid"),
        (MODEL, "growth_rate", SMALL, "quantities"),
    ],
)
def test_a_different_sweep_is_refused(path, model, quantity, grid, difference):
    stored = sj.sweep(MODEL, "R0", SMALL, out=path)
    assert json.loads(stored.attrs["model"])["parameters"] == {"winter": 0.55}
    before = contents(path)
    with pytest.raises(sj.InputError, match=f"differs in its {difference},.*--force"):
        sj.sweep(model, quantity, grid, out=path)
    assert contents(path) == before


def test_a_function_resumes_only_if_it_computes_the_same(path, solved):
    def family(mean, duration=sj.Exponential):
        return lambda beta: sj.Renewal(sj.Stages(beta, duration(mean)))

    sj.sweep(family(2.0), "R0", {"beta": [1]}, out=path)
    sj.sweep(family(2.0), "R0", {"beta": [1]}, out=path)
    assert solved == [1]
    for other in (family(3.0), family(2.0, sj.Fixed)):
        with pytest.raises(sj.InputError, match="differs in its model"):
            sj.sweep(other, "R0", {"beta": [1]}, out=path)


def test_force_keeps_the_old_store_until_the_new_one_is_complete(path, solved):
    sj.sweep(MODEL, "R0", SMALL, out=path)
    before = contents(path)
    sweep_until_the_disk_is_full(path, chunks=5, force=True)
    assert contents(path) == before
    solved.clear()
    assert sj.sweep(MODEL, "R0", GRID, out=path, force=True)["R0"].shape == (7, 701)
    assert sum(solved) < 7 * 701 and list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("force", [False, True])
def test_a_folder_of_other_files_is_never_replaced(path, force):
    path.mkdir()
    (path / "thesis.tex").write_text("years of work")
    with pytest.raises(sj.InputError, match="is not a"):
        sj.sweep(MODEL, "R0", SMALL, out=path, force=force)
    assert contents(path) == {path / "thesis.tex": b"years of work"}


def test_an_unwritable_store_is_refused_and_kept(path, monkeypatch):
    sweep_until_the_disk_is_full(path, chunks=2)
    before = contents(path)
    monkeypatch.setattr(os, "access", lambda *_: False)  # Real permissions do not bind root.
    with pytest.raises(sj.InputError, match="permission is denied"):
        sj.sweep(MODEL, "R0", GRID, out=path)
    assert contents(path) == before


def test_a_later_format_and_other_files_are_refused(path):
    sj.sweep(MODEL, "R0", SMALL, out=path)
    metadata = path / "zarr.json"
    metadata.write_text(metadata.read_text().replace('"format_version": 1', '"format_version": 2'))
    with pytest.raises(sj.InputError, match="format version 2"):
        sj.sweep(MODEL, "R0", SMALL, out=path)
    for file, message in (
        (path, "format version 2"),
        (metadata, "Cannot read"),
        (path.parent, "Cannot read"),
        (path / "absent.nc", "no sweep at"),
    ):
        with pytest.raises(sj.InputError, match=message):
            sj.load_sweep(file)


# Alike but for case, for the encoding of an accent, or for a name that a store would choose.
ALIKE = ["r0", "r0_2", "Status", "b", "B", "\u00e9", "e\u0301", "dR0_db"]


def weighted(**values):
    contact_rate = sum((k + 1) * values[name] for k, name in enumerate(ALIKE))
    return sj.Renewal(sj.Stages(contact_rate, sj.Exponential(1.0)))


@pytest.mark.parametrize("form", [dict, pd.DataFrame])
def test_names_that_macos_and_windows_confuse_get_folders_of_their_own(path, solved, form):
    grid = form({name: [k + 1.0, k + 1.5] for k, name in enumerate(ALIKE)})
    result = sj.sweep(weighted, "R0", grid, gradient=True, out=path)
    folders = [unicodedata.normalize("NFD", x.name).lower() for x in path.iterdir() if x.is_dir()]
    assert len(set(folders)) == len(folders) == 2 * len(ALIKE) + 2
    exact = sum((k + 1) * result[name] for k, name in enumerate(ALIKE))
    np.testing.assert_allclose(result["R0"], exact, rtol=1e-12)
    for k, name in enumerate(ALIKE):
        np.testing.assert_allclose(result[f"dR0/d{name}"], k + 1, rtol=1e-12)
    in_memory = sj.sweep(weighted, "R0", grid, gradient=True)
    xr.testing.assert_equal(result, in_memory)
    assert set(result.indexes) == set(in_memory.indexes)
    assert not any(coordinate.attrs for coordinate in result.coords.values())
    solved.clear()
    xr.testing.assert_identical(sj.sweep(weighted, "R0", grid, gradient=True, out=path), result)
    assert not solved


def test_a_store_with_such_names_from_before_they_were_numbered_resumes(path, monkeypatch):
    if (path.parent / "a").touch() or (path.parent / "A").exists():
        pytest.skip("This file system could never hold such a store.")
    grid = {name: [1.0] for name in ALIKE} | {"r0": [1.0, 2.0]}
    arguments = weighted, "R0", grid, ["B", "r0", "\u00e9", "e\u0301"]
    with monkeypatch.context() as patch:
        patch.setattr("seasonal_jax.files.sweeps.layout._folded", str)
        sj.sweep(*arguments, out=path)
    assert (path / "r0").is_dir() and (path / "dR0_de\u0301").is_dir()
    next(x for x in (path / "dR0_de\u0301" / "c").rglob("*") if x.is_file()).unlink()
    xr.testing.assert_equal(sj.sweep(*arguments, out=path), sj.sweep(*arguments))
