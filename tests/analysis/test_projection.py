"""Projections of the fit that release 0.1.0 saved, against SciPy."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from typer.testing import CliRunner

import seasonal_jax as sj
from seasonal_jax.cli.app import app
from seasonal_jax.plots.projection import plot_projection

STORED = Path(__file__).parents[1] / "stored" / "0.1.0" / "fit.json"
FIT = sj.load_fit(STORED)
STRICTER = {"$trict$": {"contacts": "contacts / 2"}}


def by_scipy(q, factor=1.0):
    """R at t = 30, and the infections since t = 20, when contacts are multiplied by `factor`."""
    a, x = 2.3275, [float(each) for each in FIT.model.initial_state()]

    def change(t, x, contacts):
        new = contacts * a * x[0] * x[2] / 65e6
        return -new, new - x[1] / 4, x[1] / 4 - x[2], x[2]

    ends = []
    for span, contacts in (((0, 8), 1), ((8, 20), 1 / q), ((20, 30), factor / q)):
        x = solve_ivp(change, span, x, "DOP853", args=[contacts], rtol=1e-12).y[:, -1]
        ends.append(x)
    return x[3], ends[1][0] - x[0]


@pytest.fixture(scope="module")
def ahead():
    return sj.project(FIT, ["2020-04-01", "2020-04-06"], STRICTER)


def test_the_centre_is_scipys(ahead):
    q = FIT.estimates["q"].value
    (level, infections), (lower_level, fewer) = by_scipy(q), by_scipy(q, 0.5)
    last = ahead.to_frame().groupby("scenario")["predicted"].last()
    assert last.to_dict() == pytest.approx({"baseline": level, "$trict$": lower_level}, rel=1e-7)
    assert ahead.infections["baseline"].value == pytest.approx(infections, rel=1e-7)
    assert ahead.averted["$trict$"].value == pytest.approx(infections - fewer, rel=1e-7)
    assert "They leave out" in repr(ahead)


def test_the_bands_hold_95_percent_of_the_fits_distribution(ahead):
    q, freedom = FIT.estimates["q"].value, len(FIT.cases) - 1
    of_log_q = stats.t(freedom, np.log(q), np.sqrt(FIT.covariance[0, 0]) / q)
    shares = (np.arange(100) + 0.5) / 100
    levels, infections = np.transpose([by_scipy(x) for x in np.exp(of_log_q.isf(shares))])
    fewer = np.array([by_scipy(x, 0.5)[1] for x in np.exp(of_log_q.isf(shares))])
    (bands,) = ahead.curves["baseline"].values()
    # A share of 0.025 among 400 draws has a standard error of 0.008.
    tails = pytest.approx([0.025, 0.975], abs=0.019)
    assert np.interp([bands.lower[-1], bands.upper[-1]], levels, shares) == tails
    assert np.interp(ahead.averted["$trict$"][1:], infections - fewer, shares) == tails
    counts = stats.lognorm(FIT.spread["log_sd"].value, scale=levels)
    assert [counts.cdf(end[-1]).mean() for end in bands[3:]] == tails


@pytest.mark.slow
def test_a_seed_fixes_the_draws_and_an_idle_scenario_says_so():
    def run(seed):
        with pytest.warns(sj.SeasonalWarning, match="'same' changes nothing"):
            return sj.project(
                FIT, [25, 30], {"same": {"contacts": "1 * contacts"}}, seed=seed, draws=40
            )

    first = run(1)
    assert first.to_dict() == run(1).to_dict()
    assert first.infections != run(2).infections
    assert first.averted["same"] == (0, 0, 0)


def test_a_name_stays_text_in_the_figure(ahead):
    labels = [each.get_text() for each in plot_projection(ahead).legends[0].get_texts()]
    assert labels == ["counts", "fit", "baseline", r"\$trict\$"]


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ([20, 30], {}, "after the last count, at t = 20"),
        ([30, 25], {}, "ascending"),
        (["soon"], {}, "numbers, or dates"),
        ([], {}, "1 to 5,000"),
        ([30], {"scenarios": {"contacts": 0.5}}, "a name and its changes"),
        ([30], {"scenarios": {"baseline": {"q": 2}}}, "another name"),
        ([30], {"scenarios": {"x": {"contact": 2}}}, "'x': .*Did you mean 'contacts'"),
        ([30], {"scenarios": {"x": {"contacts": "I"}}}, "cannot depend on I"),
        ([30], {"scenarios": {"x": {"b": -1}}}, "The scenario 'x'"),
        ([30], {"seed": -1}, "seed"),
        ([30], {"draws": 3}, "draws"),
    ],
)
def test_refusals(times, options, message):
    with pytest.raises(sj.InputError, match=message):
        sj.project(FIT, times, **options)


@pytest.mark.slow
def test_the_command(ahead, tmp_path):
    def run(*words):
        return CliRunner().invoke(app, ["project", str(STORED), *words])

    scenario, plot = "contacts=contacts/2", tmp_path / "ahead.png"
    done = run("--until", "2020-04-06", "--scenario", scenario, "--json", "--plot", str(plot))
    assert done.exit_code == 0, done.output
    data = json.loads(done.stdout)
    assert data["t"] == list(range(21, 31))
    assert data["times"][-1] == "2020-04-06"
    assert data["averted"][scenario] == pytest.approx(ahead.averted["$trict$"].to_dict(), rel=1e-6)
    assert plot.read_bytes().startswith(b"\x89PNG")
    for words in (["10"], ["soon"], ["1e9"], ["30", "--scenario", "contacts"]):
        assert run("--until", *words).exit_code == 2
