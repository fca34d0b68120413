"""The `cases` and `growth` commands."""

import json
import shlex
from pathlib import Path

import pytest
from typer.testing import CliRunner

from seasonal_jax.cli.app import app

COUNTS = Path(__file__).parents[1] / "files" / "counts"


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


def run_on(line, *more):
    name, *options = shlex.split(line)
    return run("cases", COUNTS / name, *options, *more)


@pytest.mark.parametrize(
    ("line", "rows", "first", "total"),
    [
        ("short_yyyyww.csv --weeks cdc", 10, "2021-01-09", 502),
        ("short_yyyyww.csv --times-are months", 10, "2021-01-31", 502),
        ("two_digit_year.csv", 6, "2019-05-18", 282),
        ("weeks_beside_dates.csv --time year,epiweek", 6, "2021-01-10", 282),
        ("annual_total_inside.csv --where resolution=Week", 8, "2020-12-06", 434),
        ("months_with_a_dot.csv", 8, "2019-08-31", 434),
        ("counts_in_even_steps.csv --time dpi", 5, 0, 30),
        ("week_start.csv --dates-are starts", 6, "2022-01-08", 282),
        ("mac_1904.xlsx", 6, "2022-01-13", 282),
        ("czech_header.csv --column 'počet případů'", 6, "2022-01-13", 282),
        ("czech_header.csv --column 'po\udcc4\udc8det pripadu'", 6, "2022-01-13", 282),
        ("years_by_months.csv", 24, "2018-01-31", 1578),
        ("years_by_weeks.csv --weeks iso", 104, "2018-01-07", 4480),
        ("weeks_down_years_across.csv", 12, "2021-01-10", 846),
        ("year_subtotals.csv --weeks iso", 6, "2020-12-20", 282),
        ("japanese_months.csv", 8, "2019-08-31", 434),
    ],
)
def test_files_in_the_shapes_of_published_ones(line, rows, first, total):
    result = run_on(line, "--json")
    data = json.loads(result.stdout)
    assert (len(data["times"]), data["times"][0], sum(data["values"])) == (rows, first, total)
    assert result.stderr == ""


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("short_yyyyww.csv", 2, "--times-are months"),
        ("annual_total_inside.csv", 2, "row 6"),
        ("counts_in_even_steps.csv", 2, "--time"),
        ("week_start.csv", 0, "--dates-are starts"),
    ],
)
def test_files_that_need_an_option_name_it(line, code, message):
    result = run_on(line)
    assert result.exit_code == code and message in result.stderr


@pytest.mark.parametrize("command", [("growth",), ("fit", "france_fit")])
@pytest.mark.parametrize("option", ["--times-are", "--dates-are"])
def test_other_commands_pass_the_options_to_the_reader(command, option):
    assert f"{option} is one of" in run(*command, "france_2020", option, "other").stderr
