"""The `reproduce` command."""

import json

import pandas as pd
import pytest
from typer.testing import CliRunner

from seasonal_jax.cli.app import app
from seasonal_jax.papers import reproduce
from seasonal_jax.papers.comparison import Comparison, Section
from seasonal_jax.plots.style import new_figure


def run(*arguments):
    return CliRunner().invoke(app, ["reproduce", *map(str, arguments)])


def only_paper(monkeypatch, computed):
    numbers = [
        Comparison("The first number", "2.33", computed),
        Comparison("The second number", "38", 37.3, instead="37.3", why="A finer search."),
    ]
    section = Section("A paper", numbers, [], {"figure_1": new_figure()[0]})
    monkeypatch.setattr(reproduce, "PAPERS", [lambda: section])


@pytest.mark.parametrize(("kind", "opening"), [("svg", b"<?xml"), ("pdf", b"%PDF")])
def test_a_known_difference_is_explained_and_passes(monkeypatch, tmp_path, kind, opening):
    only_paper(monkeypatch, 2.3275)
    result = run("--out", tmp_path / "new", "--format", kind)
    assert result.exit_code == 0
    assert "2.3275" in result.stdout and "[1] A finer search." in result.stdout
    assert (tmp_path / "new" / f"figure_1.{kind}").read_bytes().startswith(opening)


def test_a_disagreement_is_named_and_fails(monkeypatch, tmp_path):
    only_paper(monkeypatch, 2.4)
    result = run("--out", tmp_path, "--json")
    assert result.exit_code == 1 and "The first number" in result.stderr
    assert json.loads(result.stdout)["agrees"] is False


def test_a_file_in_the_folders_place_is_refused(tmp_path):
    (tmp_path / "taken").write_text("mine")
    result = run("--out", tmp_path / "taken")
    assert result.exit_code == 2 and "--out" in result.stderr
    assert (tmp_path / "taken").read_text() == "mine"


@pytest.mark.slow
def test_the_papers_are_reproduced(tmp_path):
    result = run("--out", tmp_path)
    assert result.exit_code == 0, result.output
    assert "Warning" not in result.stderr
    counts = {2007: 2, 2011: 2, 2020: 4}
    figures = {f"{year}_figure_{n + 1}" for year, count in counts.items() for n in range(count)}
    assert {path.stem for path in tmp_path.glob("*.png")} == {*figures, "shortcuts"}
    table = pd.read_csv(tmp_path / "comparison.csv")
    differing = table[table["verdict"] != "agrees"]
    assert differing["expected"].tolist() == [38, 13, 5427, 0.31]
    assert differing["note"].notna().all()
