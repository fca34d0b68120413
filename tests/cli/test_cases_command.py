"""The `cases` and `growth` commands."""

import json

import pytest
from typer.testing import CliRunner

from seasonal_jax.cli.app import app


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "cases.csv"
    rows = ["03/04/2020;A;F;1", "03/04/2020;A;M;2", "04/04/2020;A;F;", "05/04/2020;A;F;-4"]
    path.write_text("\n".join(["date;place;sex;[red]$n^$", *rows, "03/04/2020;B;F;50"]))
    return path


def test_json_is_alone_on_standard_output_and_warnings_are_not(path):
    result = run("cases", path, "--where", "place=A", "--sum", "--dates", "day-first", "--json")
    data = json.loads(result.stdout)
    assert data["times"] == ["2020-04-03", "2020-04-04", "2020-04-05"]
    assert data["values"] == [3, None, -4]
    assert "Negative counts" in result.stderr and "row 5" in result.stderr


def test_the_table_and_the_figure_keep_a_label_as_text(path, tmp_path):
    figure = tmp_path / "cases.svg"
    choice = "--where", "place=A", "--where", "sex=F", "--dates", "day-first"
    result = run("cases", path, *choice, "--plot", figure)
    assert "[red]$n^$" in result.stdout and "missing" in result.stdout
    assert figure.stat().st_size > 1000


def test_ambiguity_is_one_message_and_exit_code_2(path):
    result = run("cases", path)
    assert (result.exit_code, result.stdout) == (2, "")
    assert "cases.csv" in result.stderr and "--dates day-first" in result.stderr


def test_growth(tmp_path):
    period = "--from", "2020-03-16", "--to", "2020-03-27"
    result = run("growth", "france_2020", *period, "--json", "--plot", tmp_path / "growth.png")
    assert json.loads(result.stdout)["growth_rate"]["value"] == pytest.approx(0.146, abs=5e-4)
    assert "doubling time (days)" in run("growth", "france_2020", *period).stdout
