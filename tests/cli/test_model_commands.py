"""The program's frame, and the commands `summary`, `simulate`, `examples` and `formula`."""

import json
import math
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from typer.testing import CliRunner

from seasonal_jax.analysis import summary
from seasonal_jax.cli.app import app
from seasonal_jax.files.models.examples import example_files
from seasonal_jax.numerics import compiled, disk_cache
from seasonal_jax.numerics.attempts import Estimate
from seasonal_jax.status import Method, Status
from tests.reference import ROWS


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


def data(*arguments):
    result = run(*arguments, "--json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def edited(path, name, old="", new=""):
    path.write_text(run("examples", name).stdout.replace(old, new), encoding="utf-8")
    return path


def sir_size(beta, gamma=0.1):
    return brentq(lambda z: 1 - z - 0.99 * math.exp(-beta / gamma * z), 1e-9, 1, xtol=1e-15)


def test_summary_against_the_final_size_relation():
    found = data("summary", "plain_sir", "--set", "beta=1/5")
    assert [found[key] for key in ("R0", "averaged_R0", "growth_rate", "doubling_time")] == (
        pytest.approx([2, 2, 0.1, 10 * math.log(2)], rel=1e-12)
    )
    assert found["final_size"] == pytest.approx(sir_size(0.2), rel=1e-6)
    slope = (sir_size(0.20001) - sir_size(0.19999)) / 2e-5
    assert found["gradient"]["final_size"]["beta"] == pytest.approx(slope, rel=1e-5)
    assert found["elasticity"]["growth_rate"] == pytest.approx({"beta": 2, "gamma": -1, "seed": 0})
    assert found["new_infections"] == ["S -> I"]


def test_the_table_prints_only_known_digits_and_names_the_new_infections():
    lines = [line.split() for line in run("summary", "plain_sir").stdout.splitlines()]
    assert ["new", "infections", "S", "->", "I"] in lines
    size = next(line[2] for line in lines if line[:2] == ["final", "size"])
    assert 5 < len(size) < 11 and abs(float(size) - sir_size(0.3)) <= 10.0 ** (2 - len(size))
    assert "halving time" in run("summary", "plain_sir", "--set", "beta=0.05").stdout
    assert "ing time" not in run("summary", "plain_sir", "--set", "beta=gamma").stdout


def check_against_the_reference(name, settings):
    options = [word for key, x in settings.items() for word in ("--set", f"{key}={x}")]
    found = data("summary", name, *options)
    rows = [row for row in ROWS if (row["model"], row["set"]) == (f"{name}.toml", settings)]
    assert rows
    for row in rows:
        assert found[row["quantity"]] == pytest.approx(row["value"], rel=1e-8)
        for key, slope in row["gradient"].items():
            assert found["gradient"][row["quantity"]][key] == pytest.approx(slope, rel=1e-5)
    return found


def test_summary_of_a_seasonal_model_that_has_no_final_size():
    found = check_against_the_reference("seis_fixed_latency", {})
    assert found["final_size"] is None and "population" in found["missing"]["final_size"]
    assert found["averaged_R0"] == pytest.approx(1.2, rel=1e-12)
    table = run("summary", "seis_fixed_latency", "--set", "eps=1", "--set", "L=0.5").stdout
    assert "0.84893267" in table and "wrong side of 1" in table


def test_a_failed_solve_exits_with_1_and_leaves_the_figure(tmp_path, monkeypatch):
    failed = Estimate(*map(np.asarray, (np.nan, np.nan, Status.INTEGRATION_FAILED, Method.NONE)))
    solve = summary._solve

    def without_final_size(model, quantity, attempts):
        return (failed, {}) if quantity.name == "final_size" else solve(model, quantity, attempts)

    monkeypatch.setattr(summary, "_solve", without_final_size)
    (figure := tmp_path / "old.png").write_text("old")
    result = run("summary", "plain_sir", "--json", "--plot", figure)
    assert result.exit_code == 1 and result.stderr.startswith("Error: plain_sir: Cannot compute")
    assert json.loads(result.stdout)["final_size"] is None and figure.read_text() == "old"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("summary nothing.toml", "nothing.toml: There is no such file"),
        ("summary flu_seir --set esp=1", "Did you mean 'eps'"),
        ("summary flu_seir --set eps=1.5", "between -1 and 1"),
        ("summary flu_seir --set eps=nan", "eps must be a finite"),
        ("summary flu_seir --set eps=0,5", "as in 0.5"),
        ("summary flu_seir --set eps", "NAME=VALUE"),
        ("summary flu_seir --set eps=1,N=2", "a --set of its own"),
        ("summary flu_seir --set S=1", "a compartment, not a parameter"),
        ("summary flu_seir --set eps=9^9^9^9", "passes the limit"),
        ("summary flu_seir --among J", "J"),
        ("summary flu_seir --until -1", "before the model's start"),
        ("summary flu_stages --until 5", "needs population"),
        ("summary flu_seir --plot figure.jpg", ".png, .svg or .pdf"),
        ("summary flu_seir --plot absent/figure.png", "folder does not exist"),
        ("simulate h1n1_sir --until 0.1", "after the model's start, 0.25"),
        ("simulate plain_sir --until 10 --step 0", "--step must be positive"),
        ("simulate plain_sir --until 10 --out rows.txt", "End the name with .csv"),
        ("simulate two_seasons_matrix --until 10", "needs a population"),
        ("formula plain_sir --order 99", "from 0 to 12"),
        ("examples flu_sier", "Did you mean 'flu_seir'"),
    ],
)
def test_bad_input_is_one_message_and_exit_code_2(line, message):
    result = run(*line.split())
    assert (result.exit_code, result.stdout) == (2, "")
    assert result.stderr.count("\n") == 1 and message in result.stderr


def test_simulate_against_scipy_and_its_file_is_replaced_only_on_request(tmp_path):
    line = "simulate", "plain_sir", "--until", 25, "--step", 10, "--out", tmp_path / "rows.csv"
    found = data(*line)
    S, I = solve_ivp(
        lambda _, y: [-0.3 * y[0] * y[1], (0.3 * y[0] - 0.1) * y[1]],
        (0, 25),
        [0.99, 0.01],
        t_eval=[0, 10, 20, 25],
        rtol=1e-11,
        atol=1e-13,
    ).y
    assert found["times"] == [0, 10, 20, 25]
    np.testing.assert_allclose([found["states"]["I"], found["incidence"]], [I, 0.3 * S * I], 1e-6)
    assert run(*line, "--set", "beta=1").exit_code == 2
    assert run(*line, "--set", "beta=-1", "--force").exit_code == 2
    np.testing.assert_allclose(pd.read_csv(tmp_path / "rows.csv")["S"], S, rtol=1e-6)
    assert "t   S" in run(*line, "--set", "beta=0", "--force").stdout
    np.testing.assert_allclose(pd.read_csv(tmp_path / "rows.csv")["S"], 0.99)


@pytest.mark.parametrize("line", ["summary", "simulate --until 25 --step 10"])
def test_a_files_name_stays_text_in_tables_and_figures(tmp_path, line):
    path = edited(tmp_path / "[red]$x^$.toml", "plain_sir")
    result = run(*line.split(), path, "--plot", tmp_path / "figure.svg")
    assert result.exit_code == 0 and "[red]$x^$" in result.stdout
    assert "[red]$x^$" in (tmp_path / "figure.svg").read_text(encoding="utf-8")


def test_warnings_go_to_standard_error(tmp_path):
    path = edited(tmp_path / "model.toml", "flu_seir", "* season ")
    result = run("formula", path, "--json")
    assert json.loads(result.stdout)["R0"] == "mean_r0"
    assert result.stderr.startswith("Warning: [forcing.season]: Nothing reads")


def test_examples_lists_every_model_and_prints_one_as_it_is():
    assert list(data("examples")) == list(example_files())
    text = example_files()["flu_seir"].read_text(encoding="utf-8")
    assert run("examples", "flu_seir").stdout == text


def test_formula_as_text_and_as_latex():
    assert "R0\n  beta/gamma\n" in run("formula", "plain_sir").stdout
    assert r"R_0 &= \frac{\beta}{\gamma}" in run("formula", "plain_sir", "--latex").stdout


def python(*words, **variables):
    return subprocess.run(
        [sys.executable, *words], env=os.environ | variables, capture_output=True, encoding="utf-8"
    )


def test_help_imports_nothing_heavy():
    done = python("-X", "importtime", "-m", "seasonal_jax", "--help")
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "summary" in done.stdout and "typer" in imported
    assert imported.isdisjoint(["jax", "numpy", "sympy", "pandas", "matplotlib", "pydantic"])


@pytest.mark.slow
def test_kept_programs_serve_changed_values_and_never_an_edited_model(tmp_path, monkeypatch):
    def number(entry, *options):
        monkeypatch.setattr(compiled, "_entries", type(compiled._entries)())  # as in a new process
        path = edited(tmp_path / "model.toml", "two_seasons_matrix", "0.1]", f"{entry}]")
        return data("summary", path, *options)["R0"]

    def kept():
        return {each: each.stat().st_mtime_ns for each in tmp_path.glob("traced/*")}

    monkeypatch.setattr(disk_cache, "folder", lambda: tmp_path / "traced")
    first, programs = number(0), kept()
    assert number(0, "--set", "clutch=4.8") == pytest.approx(2 * first, rel=1e-9)
    assert programs and kept() == programs
    for each in programs:
        each.write_bytes(each.read_bytes()[:-9])
    assert number(0) == first
    assert number(1) > first
