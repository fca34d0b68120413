"""The growth rate of counts, against the paper, NumPy and exact exponentials."""

import math
from datetime import date

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import seasonal_jax as sj


def series(values):
    return pd.DataFrame({"day": np.arange(len(values)), "cases": values})


def test_the_two_periods_of_the_2020_paper():
    before = sj.estimate_growth("france_2020", "2020-03-07", "2020-03-15")
    after = sj.estimate_growth("france_2020", date(2020, 3, 16), date(2020, 3, 27))
    assert (round(before.growth_rate.value, 3), round(after.growth_rate.value, 3)) == (0.225, 0.146)
    assert "running totals" in before.notes[0]


def test_missing_days_keep_their_place_and_the_interval_is_students():
    cases = sj.read_cases("france_2020")
    found = sj.estimate_growth(cases, end="2020-03-15")
    days = np.flatnonzero(~np.isnan(cases.values[:20]))
    (slope, _), covariance = np.polyfit(days, np.log(cases.values[days]), 1, cov=True)
    half = stats.t.ppf(0.975, len(days) - 2) * np.sqrt(covariance[0, 0])
    assert found.growth_rate == pytest.approx((slope, slope - half, slope + half))
    times = [math.log(2) / rate for rate in (slope, slope + half, slope - half)]
    assert found.doubling_time == pytest.approx(times)


@pytest.mark.filterwarnings("ignore:.*running totals")
def test_poisson_regression_takes_zeros():
    y, t = np.array([0, 1, 0, 2, 3, 3, 7, 9, 12, 20]), np.arange(10)
    with pytest.raises(sj.InputError, match=r"row 0 \(0: 0\).*poisson"):
        sj.estimate_growth(series(y))
    best = optimize.root(lambda x: np.vander(t, 2).T @ (y - np.exp(x[0] * t + x[1])), [0.3, 0]).x
    information = np.vander(t, 2).T * np.exp(best[0] * t + best[1]) @ np.vander(t, 2)
    half = stats.t.ppf(0.975, 8) * np.sqrt(np.linalg.inv(information)[0, 0])
    found = sj.estimate_growth(series(y), method="poisson").growth_rate
    assert found == pytest.approx((best[0], best[0] - half, best[0] + half))


def test_decline_and_no_clear_trend():
    halving = sj.estimate_growth(series([64, 32, 16, 8]))
    assert halving.doubling_time.value == pytest.approx(-1)
    assert "halving time" in repr(halving)
    unclear = sj.estimate_growth(series([10, 13, 9, 12]))
    assert unclear.doubling_time.upper == math.inf
    assert unclear.to_dict()["doubling_time"]["upper"] is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("2021-01-01",), "no rows in the range.*2020-02-25 to 2020-03-27"),
        (("2020-03-26",), "3 counts or more"),
        ((7, 15), "must be a date"),
        (("07/03/2020",), "must be a date"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(sj.InputError, match=message):
        sj.estimate_growth("france_2020", *arguments)
