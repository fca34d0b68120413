"""Fits to several series, against SciPy's integrator, distributions and optimiser."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.integrate import solve_ivp

import seasonal_jax as sj
from seasonal_jax.analysis.calibration.objective import LogDeviance
from seasonal_jax.analysis.calibration.problem import pose
from seasonal_jax.plots.fit import plot_fit

pytestmark = pytest.mark.filterwarnings("ignore::seasonal_jax.SeasonalWarning")

DAYS = np.arange(2.0, 41, 2)
N, REPORTING = np.array([3000.0, 7000.0]), np.array([0.3, 0.6])
BY_AGE = {"observe": "S -> I", "by": "age", "scale": "p", "likelihood": "negative_binomial"}
LEVEL = {"observe": "I", "likelihood": "lognormal", "column": "ill"}
ESTIMATE = {"beta": [0.2, 2], "p": [0.05, 1]}


def model(fit, rate="beta", **keys):
    return sj.Compartments(
        strata={"age": ["0-14", "15+"]},
        parameters={
            "beta": 0.5,
            "p": {"by": "age", "values": [0.5, 0.5]},
            "N": {"by": "age", "values": N.tolist()},
            "risk": {"by": "age", "values": [1.5, 1.0]},
        },
        initial={"S[age]": "N - 5", "I[age]": 5},
        infected=["I"],
        flows={"S -> I": f"{rate} * risk * S * sum(I) / 10000", "I ->": "0.3 * I"},
        fit={"estimate": ESTIMATE} | fit,
        **keys,
    )


def by_scipy(beta, times=DAYS):
    """The new infections in each group since the time before, and the number ill."""

    def change(t, x):
        new = beta * np.array([1.5, 1]) * x[:2] * x[2:].sum() / 10000
        return np.append(-new, new - 0.3 * x[2:])

    t = np.append(0, times)
    x = solve_ivp(change, t[[0, -1]], [*N - 5, 5, 5], "DOP853", t, rtol=1e-11, atol=1e-11).y
    return -np.diff(x[:2]), x[2:, 1:].sum(axis=0)


def nbinom(mu, size):
    return stats.nbinom(size, size / (size + mu))


NEW, ILL = by_scipy(0.55)
YOUNG, OLD = nbinom(REPORTING[:, None] * NEW, 20).rvs(random_state=1)
SEEN = stats.lognorm(0.1, scale=ILL).rvs(random_state=2)
WIDE = pd.DataFrame({"day": DAYS, "15 and over": OLD, "<15": YOUNG})


def long(series):
    parts = [
        pd.DataFrame({"day": days, "age_group": label, "value": values})
        for label, (days, values) in series.items()
    ]
    return pd.concat(parts, ignore_index=True)


def test_groups_with_their_own_dates_gaps_and_finer_bands():
    gappy = np.where(DAYS == 10, np.nan, YOUNG // 3)
    fours, summed = DAYS[1::2], OLD.reshape(-1, 2).sum(axis=1)
    data = long(
        {
            "00-04": (DAYS, gappy),
            "05-14": (DAYS, YOUNG - YOUNG // 3),
            "15+": (fours, summed),
            "00+": (DAYS, YOUNG + OLD),
            "unknown": (DAYS, 0 * OLD),
        }
    )
    with pytest.warns(sj.SeasonalWarning) as caught:
        f = sj.log_likelihood(model(BY_AGE), data)
    said = " ".join(str(each.message) for each in caught)
    assert "total of the groups of age: '00+'" in said
    assert "no such group: 'unknown'" in said
    assert "At 1 time(s) only some bands of '0-14'" in said
    height = nbinom(0.3 * NEW[0], 7).logpmf(YOUNG)[DAYS != 10].sum()
    height += nbinom(0.6 * by_scipy(0.55, fours)[0][1], 7).logpmf(summed).sum()
    assert f({"beta": 0.55, "p": REPORTING}, spread=7) == pytest.approx(height, rel=1e-8)
    with pytest.raises(sj.InputError, match="needs `spread`, its size"):
        f({})


def test_columns_are_found_by_label_and_a_total_is_left_out():
    problem = pose(model(BY_AGE), WIDE.assign(Total=YOUNG + OLD))
    assert problem.cases.values.tolist() == [*YOUNG, *OLD]
    assert problem.notes == ["the data frame: Left out as a total of the groups of age: 'Total'."]


@pytest.mark.parametrize(
    ("fit", "data", "message"),
    [
        (BY_AGE, WIDE.drop(columns="<15"), "no series for '0-14' of age"),
        (BY_AGE, WIDE.set_axis(["day", "20+", "0-19"], axis=1), "'0-19' straddles"),
        (BY_AGE, WIDE.set_axis(["day", "15+", "0-9"], axis=1), "nothing covers the ages 10-14"),
        (BY_AGE, WIDE.set_axis(["day", "a", "b"], axis=1), "among the headers"),
        (BY_AGE, WIDE.assign(**{"<15": YOUNG + 0.5}), "series '0-14': .* whole counts"),
        (BY_AGE, sj.read_cases(WIDE, column="<15"), "Pass the file"),
        (BY_AGE | {"by": "aeg"}, WIDE, "no stratum 'aeg'"),
        (BY_AGE | {"series": [LEVEL]}, WIDE, "has its own"),
        ({"series": [{"observe": "I"}]}, WIDE, "likelihood is missing"),
        ({"series": [LEVEL | {"observe": "J"}]}, WIDE, "series, entry 1, observe"),
        ({"likelihood": "normal"}, WIDE, "observe is missing"),
    ],
)
def test_refusals(fit, data, message):
    with pytest.raises(sj.InputError, match=message):
        pose(model(fit), data)


def scipy_loss(logs):
    beta, *p, size, log_sd = np.exp(logs)
    new, ill = by_scipy(beta)
    height = nbinom(np.array(p)[:, None] * new, size).logpmf([YOUNG, OLD]).sum()
    return -height - stats.lognorm.logpdf(SEEN, log_sd, scale=ill).sum()


@pytest.fixture(scope="module")
def result():
    both = model({"series": [BY_AGE, LEVEL]})
    return sj.fit(both, WIDE.assign(ill=SEEN), starts=4, derived=False, profile=True)


@pytest.mark.slow
def test_the_optimum_its_covariance_and_a_profile_are_scipys(result):
    best = optimize.minimize(scipy_loss, np.log([0.55, 0.3, 0.6, 20, 0.1]), jac="3-point")
    assert list(result.spread) == ["size[S -> I]", "log_sd[ill]"]
    found = [each.value for each in (result.estimates | result.spread).values()]
    assert found == pytest.approx(np.exp(best.x), rel=1e-4)
    assert result.log_likelihood == pytest.approx(-best.fun, abs=1e-6)

    def bend(a, b):
        return sum(i * j * scipy_loss(best.x + i * a + j * b) for i in (1, -1) for j in (1, -1))

    steps = 1e-3 * np.eye(5)
    of_logs = np.linalg.inv([[bend(a, b) / 4e-6 for a in steps] for b in steps])
    sds = np.sqrt(np.diag(of_logs))
    assert np.diag(result.covariance) == pytest.approx((sds * found)[:3] ** 2 * 60 / 57, rel=2e-3)
    t = stats.t.ppf(0.975, 57)
    ratios = [each.upper / each.value for each in result.spread.values()]
    assert np.log(ratios) == pytest.approx(t * sds[3:], rel=2e-3)
    end = np.log(result.profile["beta"].upper)
    there = optimize.minimize(lambda x: scipy_loss([end, *x]), best.x[1:], tol=1e-3)
    assert there.fun - best.fun == pytest.approx(30 * np.log1p(t**2 / 57), abs=2e-3)


@pytest.mark.slow
def test_several_series_are_saved_as_version_2_drawn_and_projected(result, tmp_path):
    path = tmp_path / "fit.json"
    result.save(path)
    loaded, stored = sj.load_fit(path), json.loads(path.read_text())
    assert stored["format_version"] == 2
    assert loaded.to_dict() == result.to_dict()
    assert repr(loaded) == repr(result)
    names = ["S -> I[0-14]", "S -> I[15+]", "ill"]
    assert list(loaded.series) == list(loaded.to_frame()["series"].unique()) == names
    assert loaded.series["ill"].cases.values == pytest.approx(SEEN)
    assert [axes.get_ylabel() for axes in plot_fit(loaded).axes if axes.lines[1:]].count("ill") == 1

    ahead = sj.project(loaded, [42, 44], {"shield": {"risk[0-14]": 0, "p": "p / 2"}}, draws=40)
    beta, _, p = (each.value for each in loaded.estimates.values())
    new, ill = by_scipy(beta, [40, 42, 44])
    assert ahead.curves["baseline"][names[1]].predicted == pytest.approx(p * new[1, 1:], rel=1e-6)
    assert ahead.curves["baseline"]["ill"].predicted == pytest.approx(ill[1:], rel=1e-6)
    assert ahead.curves["shield"][names[0]].upper == pytest.approx(0, abs=1e-8)
    assert (ahead.curves["shield"][names[1]].predicted < p / 2 * new[1, 1:]).all()

    for damage in ({"series": stored["series"][1:]}, {"spread": {}}, {"format_version": 1}):
        path.write_text(json.dumps(stored | damage))
        with pytest.raises(sj.InputError, match="damaged"):
            sj.load_fit(path)


@pytest.mark.slow
def test_reverse_mode_has_the_gradient_of_the_error_controlled_solver():
    seasonal = model(
        BY_AGE | {"likelihood": "poisson"},
        "week * beta",
        period=7,
        forcing={"week": {"type": "steps", "starts": [0.5, 5.2], "values": [1.2, 0.5]}},
        interventions=[{"at": 20, "set": {"beta": "beta / 2", "p": "0.9 * p"}}],
    )
    problem = pose(seasonal, WIDE)
    objective, points = LogDeviance(problem), np.array([[0.4, 0.5, 0.7]])
    objective.reverse, objective.steps = True, 16
    (loss,), (gradient,) = objective(points)

    def exact(z):
        mu, y = jax.device_get(problem.predictor(problem.box.named(z))), problem.cases.values
        return np.log(2 * np.sum(stats.poisson.logpmf(y, y) - stats.poisson.logpmf(y, mu)))

    assert loss == pytest.approx(exact(points[0]), rel=1e-6)
    slopes = [(exact(points[0] + h) - exact(points[0] - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    assert gradient == pytest.approx(slopes, rel=1e-4)
