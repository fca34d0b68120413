"""The points of a forcing, from invented files shaped like published ones."""

import calendar
from datetime import date, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from seasonal_jax.errors import InputError, SeasonalWarning
from seasonal_jax.tables.climate import read_points
from seasonal_jax.tables.labels import Stratum

pytestmark = pytest.mark.filterwarnings("error")

MONTHS = list(calendar.month_abbr)[1:]
NORMALS = [-3.5, -1, 4, 9.25, 14, 18, 21, 20, 15, 9, 3, -2]
SITES = Stratum("site", ("North", "South"), False)
NEW_YEAR = date(2020, 1, 1)


@pytest.fixture
def read(tmp_path):
    def read(header, rows, **keys):
        path = tmp_path / "weather.csv"
        path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
        return read_points(path, **{"period": 365, "origin": NEW_YEAR, "time_unit": "day"} | keys)

    return read


def days(count):
    return [NEW_YEAR + timedelta(days=n) for n in range(count)]


@pytest.mark.parametrize("keys", [{"where": {"City": "B"}}, {"column": "B"}])
def test_months_across_the_header(read, keys):
    rows = [["A", *range(12), 5.5], ["B", *NORMALS, 9]]
    times, values = read(",".join(["City", *MONTHS, "Annual"]), rows, **keys)
    assert times is None
    assert_array_equal(values, NORMALS)


@pytest.mark.parametrize("months", [MONTHS, range(1, 13)])
@pytest.mark.parametrize("first", [0, 6])
def test_months_down_a_column_from_any_month(read, months, first):
    rows = list(zip(months, NORMALS, strict=True))
    times, values = read("month,temp", [*rows[first:], *rows[:first], ("Annual", 9)])
    assert times is None
    assert_array_equal(values, NORMALS)


def test_months_numbered_across_the_header(read):
    times, values = read("month," + ",".join(map(str, range(1, 13))), [["temp", *NORMALS]])
    assert times is None
    assert_array_equal(values, NORMALS)


def test_a_missing_month_leaves_the_others_in_place(read):
    with pytest.warns(SeasonalWarning, match="month 1"):
        times, values = read(
            "month,temp", zip(MONTHS, ["NA", *NORMALS[1:]], strict=True), period=12
        )
    assert_allclose(times, np.arange(1.5, 12))
    assert_array_equal(values, NORMALS[1:])


def test_a_month_with_no_row_is_reported(read):
    with pytest.warns(SeasonalWarning, match="month 12"):
        times, _ = read("month,temp", zip(MONTHS[:11], NORMALS, strict=False), period=12)
    assert_allclose(times, np.arange(0.5, 11))


def test_groups_are_found_in_each_layout(read):
    expected = np.column_stack([NORMALS, range(12)])
    wide = [(m, i, 7, v) for i, (m, v) in enumerate(zip(MONTHS, NORMALS, strict=True))]
    long = [row for m, i, x, v in wide for row in [(m, "South", i), (m, "x", x), (m, "North", v)]]
    across = [["South", *range(12)], ["North", *NORMALS]]
    assert_array_equal(read("month,south,East,NORTH", wide, by=SITES)[1], expected)
    assert_array_equal(read("month,place,temp", long, by=SITES)[1], expected)
    assert_array_equal(read(",".join(["place", *MONTHS]), across, by=SITES)[1], expected)


def test_a_value_that_one_group_lacks_is_interpolated_round_the_period(read):
    rows = [(n, n or "", -n) for n in range(10)]
    with pytest.warns(SeasonalWarning, match="t = 0 for 'North'"):
        times, values = read("day,North,South", rows, by=SITES, period=10)
    assert_array_equal(times, range(10))
    assert_array_equal(values[0], [5, 0])


def test_missing_values_and_sentinels_share_one_warning(read):
    rows = enumerate([20, -999, 21, "", 22, 9999.9, 23])
    with pytest.warns(SeasonalWarning, match="3 missing.*-999, 9999.9") as caught:
        times, values = read("day,temp", rows, period=None)
    assert len(caught) == 1
    assert (times.tolist(), values.tolist()) == ([0, 2, 4, 6], [20, 21, 22, 23])


@pytest.mark.parametrize("values", [[1010, 999.9, 1012], [30, 99, 35], [12, 1.2, 150], [5, -4, 6]])
def test_ordinary_values_are_kept(read, values):
    assert_array_equal(read("day,x", enumerate(values), period=3)[1], values)


@pytest.mark.parametrize(
    ("period", "unit", "kept"), [(365, "day", 365), (1, "year", 366), (52, "week", 364)]
)
def test_a_leap_year_fits_a_period(read, period, unit, kept):
    rows = zip(days(366), range(366), strict=True)
    times, values = read("date,temp", rows, period=period, time_unit=unit)
    assert_allclose(times * {"day": 1, "year": 365.25, "week": 7}[unit], range(kept))
    assert_array_equal(values, range(kept))


def test_a_closing_row_is_dropped_and_newest_first_is_turned(read):
    times, values = read("t,x", [(1, 4), (0.75, 2), (0.5, 3), (0.25, 7), (0, 4)], period=1)
    assert (times.tolist(), values.tolist()) == ([0, 0.25, 0.5, 0.75], [4, 7, 3, 2])


def test_bins_average_over_the_years(read):
    rows = [
        (f"{d.month}/{d.day}/{d:%y}", n % 365 // 73 + n // 365) for n, d in enumerate(days(1095))
    ]
    times, values = read("Date,temp", rows, bins=5)
    assert times is None
    assert_allclose(values, [1, 2, 3, 4, 5])


@pytest.mark.parametrize(
    ("header", "times", "keys", "expected"),
    [
        ("month", ["2020-01", "2020-02", "2020-03"], {}, [15, 45, 75]),
        ("date", ["Jan 2020", "Feb 2020", "Mar 2020"], {}, [15, 45, 75]),
        ("year,month", ["2020,1", "2020,2", "2020,3"], {}, [15, 45, 75]),
        ("month", ["2020-01-01", "2020-02-01", "2020-03-01"], {}, [15, 45, 75]),
        ("date", ["2020-01-01", "2020-02-01", "2020-03-01"], {}, [0, 31, 60]),
        ("date", ["2020-01-01", "2020-02-01"], {"dates_are": "starts"}, [15, 45]),
        ("week", ["2020-W02", "2020-W03", "2020-W04"], {}, [8, 15, 22]),
        ("week ending", ["2020-01-12", "2020-01-19"], {}, [8, 15]),
        ("date", ["2020-01-01 to 2020-01-10", "2020-01-11 to 2020-01-15"], {}, [4.5, 12]),
    ],
)
def test_a_mean_stands_at_the_middle_of_its_days(read, header, times, keys, expected):
    rows = zip(times, NORMALS, strict=False)
    assert_allclose(read(f"{header},temp", rows, period=None, **keys)[0], expected)


def test_years_by_months(read):
    rows = [[2020, *NORMALS], [2021, *np.add(NORMALS, 2)]]
    assert_allclose(read(",".join(["Year", *MONTHS]), rows, bins=12)[1], np.add(NORMALS, 1))


DAILY = [(day, 2.5) for day in days(400)]
NUMBERED = [(n, 2.5) for n in range(1, 366)]
AMBIGUOUS = [("1/2/2020", 5), ("1/3/2020", 6), ("1/4/2020", 3)]


@pytest.mark.parametrize(
    ("header", "rows", "keys", "message"),
    [
        ("day,x", [(1, 5), (2, 5), (2, 6)], {}, r"time 2 is repeated \(rows 3, 4\)"),
        ("day,x", [(1, 5), (2, 5), (4, 6), (3, 1), (5, 1)], {}, r"out of order: 3 \(row 5\)"),
        ("day,place,x", [(1, "a", 5), (1, "b", 6), (2, "a", 1)], {}, "differ in 'place'.*`where`"),
        ("month,x", list(zip(MONTHS, ["cold", *NORMALS], strict=False)), {}, "'cold' is text"),
        ("date,x", DAILY, {}, "longer than the period.*`bins`"),
        ("date,x", DAILY, {"origin": None}, "no origin"),
        ("date,x", DAILY, {"time_unit": None}, "no time_unit"),
        ("date,x", DAILY[:180], {}, "gap with no values from t = 179 to 365"),
        ("date,x", DAILY[:180], {"bins": 12}, "6 of the 12 bins are empty"),
        ("date,x", DAILY[:200], {"bins": 2}, "gap with no values from t = 199 to 365"),
        ("date,x", DAILY[:99] + DAILY[200:], {"period": None}, "gap.*98 to 200"),
        ("date,x", DAILY, {"period": None, "bins": 4}, "a series has none"),
        ("date,x", DAILY, {"bins": 0}, "at least 1"),
        ("day,x", NUMBERED, {"period": 1}, "longer than the period"),
        ("day,x", NUMBERED, {"period": 1, "bins": 12}, "bins are empty"),
        ("day,x", [(0, 1), (1, 2), (2, 3)], {"period": 2}, "has another value"),
        ("day,x", [(0, 1), (1, "warm"), (2, 3)], {}, "where a value should be.*`column`"),
        ("day,a,b", [(0, 1, 5), (1, 2, 3)], {}, "could be the values.*`column`"),
        ("day,North,x", [(0, 1, 5), (1, 2, 3)], {"by": SITES}, "Not found: 'South'"),
        ("date,x", AMBIGUOUS, {}, '`dates = "month-first"`'),
        ("date,x", AMBIGUOUS, {"date": "month-first"}, "unknown key 'date'"),
        ("month,x", list(zip(MONTHS, NORMALS, strict=True)), {"period": None}, "no year"),
    ],
)
def test_errors_name_the_file_and_the_keys(read, header, rows, keys, message):
    with pytest.raises(InputError, match=rf"weather\.csv: .*{message}") as caught:
        read(header, rows, **keys)
    assert " --" not in str(caught.value)


def test_a_key_settles_an_ambiguity(read):
    assert_array_equal(read("date,x", AMBIGUOUS, period=None, dates="month-first")[0], [1, 2, 3])


def test_only_a_regular_file_is_opened(tmp_path):
    with pytest.raises(InputError, match="not a regular file"):
        read_points(tmp_path, period=1, origin=None, time_unit=None)
