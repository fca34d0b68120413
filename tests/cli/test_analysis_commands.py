"""The commands `sweep`, `sensitivity`, `critical` and `timing`."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from seasonal_jax.cli.app import app

# R0 = beta · mean and r = beta − 1 / mean.
MODEL = """
[parameters]
beta = 3
mean = 0.5

[renewal]
contact_rate = "beta"
infectious = { type = "exponential", mean = "mean" }
"""
# With one type, r is the mean of log(births + survival).
MATRIX = """
[matrices]
births = [[[1]], [[3]]]
survival = [[[0.5]], [[0.5]]]
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.toml").write_text(MODEL)
    (tmp_path / "matrix.toml").write_text(MATRIX)
    return tmp_path


def run(line, code=0):
    result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert result.exit_code == code, result.stderr
    return result


def data(line):
    return json.loads(run(f"{line} --json").stdout)


def test_a_grid_is_printed_saved_and_drawn(folder):
    line = "sweep m.toml --vary beta=1:100:3:log --vary mean=1/4,2"
    found = data(f"{line} --of R0,growth_rate --plot curves.png")
    np.testing.assert_allclose(found["R0"], np.outer([1, 10, 100], [0.25, 2]))
    np.testing.assert_allclose(found["growth_rate"], np.subtract.outer([1, 10, 100], [4, 0.5]))
    assert found["grid"]["mean"] == [0.25, 2] and found["failed"] == 0
    assert "6 points, 0 failed" in run(line).stdout
    line = "sweep m.toml --vary beta=1:4:20 --vary mean=0.1:1:20 --plot map.svg"
    assert "median" in run(line).stdout and "R0 = 1" in (folder / "map.svg").read_text()


def test_a_table_of_samples_gives_a_row_each(folder):
    (folder / "draws.csv").write_text("beta;mean\n1,5;2\n4;0,25\n")
    run("sweep m.toml --samples draws.csv --gradient --out a.csv --plot a.png")
    table = pd.read_csv("a.csv")
    assert list(table) == ["beta", "mean", "R0", "dR0_dbeta", "dR0_dmean", "status"]
    np.testing.assert_allclose(table, [[1.5, 2, 3, 2, 1.5, 0], [4, 0.25, 1, 0.25, 4, 0]])


@pytest.mark.parametrize("out", ["a.csv", "a.nc", "a.zarr"])
def test_only_force_replaces_an_output(out):
    run(f"sweep m.toml --vary beta=1:2:3 --out {out}")
    assert "--force" in run(f"sweep m.toml --vary beta=1:2:4 --out {out}", 2).stderr
    assert data(f"sweep m.toml --vary beta=1:2:4 --out {out} --force")["points"] == 4


def test_failed_points_are_null_and_counted():
    result = run("sweep m.toml --vary beta=-1,2 --json")
    found = json.loads(result.stdout)
    assert (found["R0"], found["status"], found["failed"]) == ([None, 1], [3, 0], 1)
    assert "1 of 2 points failed" in result.stderr


def test_sensitivity_has_the_promised_keys():
    line = "sensitivity m.toml --of R0 --set beta=4 --vary beta=0:1 --vary mean=1:2"
    found = data(f"{line} --plot a.png")
    assert found["gradient"] == pytest.approx({"beta": 0.5, "mean": 4})
    assert found["elasticity"] == pytest.approx({"beta": 1, "mean": 1})
    assert found["sobol"]["first"] == pytest.approx({"beta": 27 / 31, "mean": 3 / 31}, abs=2e-3)
    assert found["sobol"]["total"] == pytest.approx({"beta": 28 / 31, "mean": 4 / 31}, abs=2e-3)
    assert "first order" in run(f"{line} --samples 64").stdout


def test_critical_gives_a_value_or_a_curve():
    assert data("critical m.toml --vary beta=0:10")["value"] == pytest.approx(2)
    found = data("critical m.toml --vary beta=0:10 --along mean=0.05,0.25,1 --plot a.png")
    assert found["values"] == [[], [pytest.approx(4)], [pytest.approx(1)]]
    assert "no crossing" in run("critical m.toml --vary beta=3:10", 1).stderr


def test_timing_gives_the_curve_and_the_window():
    line = "timing matrix.toml --of growth_rate --length 1 --multiplier 0.5"
    found = data(f"{line} --plot a.png")
    assert found["derivative"] == pytest.approx([1 / 3, 3 / 7])
    assert found["window"]["start"] == 1
    assert found["window"]["value"] == pytest.approx(np.log(3) / 2)
    assert "Best window" in run(line).stdout


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sweep m.toml", "--vary"),
        ("sweep m.toml --vary beta=0:1:0", "no points"),
        ("sweep m.toml --vary beta=1:0:5", "reversed"),
        ("sweep m.toml --vary beta=0:1:0.1e2:lin", "LOW:HIGH:COUNT"),
        ("sweep m.toml --vary beta=0:10:2.5", "not a step"),
        ("sweep m.toml --vary beta=0:1:5:log", "above 0"),
        ("sweep m.toml --vary beta=0:1", "LOW:HIGH:COUNT"),
        ("sweep m.toml --vary betta=0:1:5", "'beta'"),
        ("sweep m.toml --vary beta=1 --vary beta=2", "twice"),
        ("sweep m.toml --vary beta=1 --of R1", "Unknown quantity"),
        ("sweep m.toml --vary beta=1 --of final_size", "population"),
        ("sweep m.toml --vary beta=-2,-1", "Every point failed"),
        ("sweep m.toml --vary beta=0:1:1e6 --vary mean=1:2:1e6", "NAME.zarr"),
        ("sweep m.toml --samples absent.csv", "absent.csv"),
        ("sensitivity m.toml --vary beta=2:1", "reversed"),
        ("sensitivity m.toml --vary beta=1:2:5", "LOW:HIGH"),
        ("critical m.toml --vary beta=0:1 --plot a.png", "--along"),
        ("timing m.toml", "no seasons"),
        ("timing matrix.toml --length 1", "--multiplier"),
    ],
)
def test_refusals(line, message):
    result = run(line, 2)
    assert message in result.stderr and not result.stdout
