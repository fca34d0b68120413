"""Files that invite a wrong reading: other calendars, totals, two axes and other languages."""

from datetime import date, timedelta

import pandas as pd
import pytest

import seasonal_jax as sj

pytestmark = pytest.mark.filterwarnings("error::seasonal_jax.SeasonalWarning")

COUNTS = [31, 12, 48, 19, 77, 9, 64, 27]


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        path = tmp_path / "cases.csv"
        path.write_bytes(text.encode(encoding))
        return sj.read_cases(path, **options).to_dict()

    return read


def listed(header, times, separator=","):
    """A file with one of COUNTS after each of `times`, which are separated by bars."""
    rows = [f"{time}{separator}{n}" for time, n in zip(times.split("|"), COUNTS, strict=False)]
    return "\n".join([header, *rows]) + "\n"


# A header, the times, the options, and the first and last time that they mean.
CALENDARS = [
    ("yyyymm,n", "202101|202102|202103", {}, "2021-01-31", "2021-03-31"),
    ("code,n", "202011|202012|202101", {}, "2020-11-30", "2021-01-31"),
    ("Monthly report\ncode,n", "202101|202102|202103", {}, "2021-01-31", "2021-03-31"),
    ("code,n", "202101|202102", {"times_are": "months"}, "2021-01-31", "2021-02-28"),
    ("code,n", "202101|202102", {"times_are": "numbers"}, 202101, 202102),
    ("code,n", "202101|202102", {"weeks": "cdc"}, "2021-01-09", "2021-01-16"),
    ("date,n", "2021-01|2021-02", {}, "2021-01-31", "2021-02-28"),
    ("time,n", "2019.11|2019.12|2020.01", {}, "2019-11-30", "2020-01-31"),
    ("Monat,n", "2019.09|2019.1|2019.11", {}, "2019-09-30", "2019-11-30"),
    ("month,n", "2019.1|2019.2|2019.3", {}, "2019-01-31", "2019-03-31"),
    ("month,n", "2019.9|2019.10|2019.11", {}, "2019-09-30", "2019-11-30"),
    ("month,n", '"2,019.08"|2 019.09', {}, "2019-08-31", "2019-09-30"),
    ("month,n", "2.01908E+03|2019.09", {}, "2019-08-31", "2019-09-30"),
    ("mes,n", "11.2019|12.2019|1.202", {}, "2019-11-30", "2020-01-31"),
    ("day,n", "1.201|2.201|3.201", {"decimal": "point"}, 1.201, 3.201),
    ("data_iniSE,n", "44563|44570|44577", {"dates_are": "starts"}, "2022-01-08", "2022-01-22"),
    ("SE,casos", "202052|202053|202101", {"weeks": "cdc"}, "2020-12-26", "2021-01-09"),
    ("month,2019", "Jan|Feb", {}, "2019-01-31", "2019-02-28"),
    ("month,2019", "1|2", {"time": "1"}, 1, 2),
    ("KW,n", "2019.19|2019.2|2019.21", {}, "2019-05-12", "2019-05-26"),
    ("time,n", "2019.00|2019.08|2019.17|2019.25", {}, 2019, 2019.25),
    ("time,n", "2019.02|2019.04|2019.06", {}, 2019.02, 2019.06),
    ("year,n", "2019.1|2019.2|2019.3", {}, 2019.1, 2019.3),
    ("ano,SE,casos", "2021,1|2021,2", {"weeks": "cdc"}, "2021-01-09", "2021-01-16"),
    ("Jahr,KW,n", "99,52|00,1|00,2", {}, "2000-01-02", "2000-01-16"),
    ("date,year,n", "13/10/18,1918|14/10/18,1918", {"column": "n"}, "1918-10-13", "1918-10-14"),
    ("date,year,week,n", "03/04/2021,2021,13|10/04/2021,2021,14", {}, "2021-04-03", "2021-04-10"),
    (
        "year,week,to,n",
        "2021,1,09/01/2021|2021,2,16/01/2021",
        {"time": "week"},
        "2021-01-09",
        "2021-01-16",
    ),
    (
        "epiweek,start,n",
        "202101,20210104|202102,20210111",
        {"time": "epiweek", "column": "n"},
        "2021-01-10",
        "2021-01-17",
    ),
    (
        "week,ending,n",
        "2021-W01,2021-01-09|2021-W02,2021-01-16",
        {"time": "week"},
        "2021-01-09",
        "2021-01-16",
    ),
    (
        "epiweek,published,n",
        "202101,2021-01-15|202102,2021-01-22",
        {"time": "epiweek"},
        "2021-01-09",
        "2021-01-16",
    ),
    ("start,n", "2020-01-01|2020-02-01", {"dates_are": "starts"}, "2020-01-31", "2020-02-29"),
    ("w/c,n", "2020-03-02|2020-03-16", {"dates_are": "ends"}, "2020-03-02", "2020-03-16"),
    ("연월,확진자", "2020년 1월|2020년 2월", {}, "2020-01-31", "2020-02-29"),
    ("年,月,報告数", "2019年,12月|2020年,1月", {}, "2019-12-31", "2020-01-31"),
    ("周次,病例数", "2020年第1周|2020年第2周", {"weeks": "iso"}, "2020-01-05", "2020-01-12"),
    ("rok,týden,počet", "2020,52|2020,53", {"weeks": "iso"}, "2020-12-27", "2021-01-03"),
]


@pytest.mark.parametrize(("header", "times", "options", "first", "last"), CALENDARS)
def test_the_evidence_settles_the_calendar(read, header, times, options, first, last):
    options = {"time": "code", **options} if "code" in header else options
    found = read(listed(header, times), **options)
    assert (found["times"][0], found["times"][-1]) == (first, last)
    assert found["values"] == COUNTS[: times.count("|") + 1]


@pytest.mark.parametrize(
    ("header", "times", "options", "message"),
    [
        ("period,n", "202201|202202|202203", {}, "weeks or months.*--times-are months"),
        ("time,n", "2022.01|2022.02|2022.03", {}, "weeks or months.*--times-are numbers"),
        ("Weekly\ndate,n", "2022-01|2022-02", {}, "weeks or months"),
        ("year,p,n", "2022,1|2022,2", {"time": "year,p"}, "weeks or months"),
        ("month,n", "2019.8|2019.9|2019.1|2019.11", {}, "number 1 or 10"),
        ("month,n", "2019.8|2019.9|2019.1", {}, "number 1 or 10"),
        ("yearweek,n", "1951|1952|2001", {}, "new year"),
        ("year,month,n", "1,11|1,12|2,1", {}, "four digits"),
        ("year,month,n", "2019,11|2019,12|2019,1|2019,2", {}, "may hold seasons"),
        ("MMWR week,date,n", "202101,2021-01-10|202102,2021-01-17", {"time": "1"}, "--weeks"),
        ("day,n", "2020-03-01|2020-03-02", {"dates_are": "starts"}, "a week apart"),
        ("week,n", "2020-W01|2020-W02", {"dates_are": "starts"}, "single dates"),
        ("w,n", "2020-03-02/2020-03-08|2020-03-09/2020-03-15", {"dates_are": "starts"}, "already"),
        ("day,n", "1|2", {"dates_are": "first"}, "'starts', 'ends'"),
    ],
)
def test_too_little_evidence_is_a_question(read, header, times, options, message):
    with pytest.raises(sj.InputError, match=message):
        read(listed(header, times), **options)


def test_two_digit_years_are_not_split_between_centuries(read):
    years = [(date.today().year + step) % 100 for step in range(4)]
    with pytest.raises(sj.InputError, match="four digits"):
        read(listed("year,month,n", "|".join(f"{year:02},{n}" for n, year in enumerate(years, 1))))


@pytest.mark.parametrize(
    ("header", "times", "options", "message"),
    [
        ("Wochenanfang,n", "2020-03-02|2020-03-09", {}, "begin their weeks.*--dates-are starts"),
        ("month_start,n", "2020-03-01|2020-04-01", {}, "begin their months"),
        ("date,year,week,n", "2021-01-04,2021,1|2021-01-11,2021,2", {}, "begin their weeks"),
        ("a,end,n", "2021-01-04,2021-01-10|2021-01-11,2021-01-17", {"time": "a"}, "begin their"),
        (
            "week,week_end,n",
            "202101,2021-01-10|202102,2021-01-17",
            {"time": "week", "weeks": "cdc"},
            r"contradict: row 2 \(to 2021-01-09, but 'week_end' is 2021-01-10\)",
        ),
        ("date,n", "2563-03-01|2563-03-02", {}, "looks Buddhist"),
    ],
)
def test_a_doubtful_calendar_is_reported(read, header, times, options, message):
    with pytest.warns(sj.SeasonalWarning, match=message):
        read(listed(header, times), **options)


@pytest.mark.parametrize(
    "text", ["hours,sick\n0,1\n5,2\n6,3\n24,4\n", "0 1\n2 2\n9 3\n", "cases,h\n2,0\n4,9\n6,11\n"]
)
def test_even_steps_alone_do_not_make_times(read, text):
    with pytest.raises(sj.InputError, match="--time"):
        read(text)


def test_even_steps_make_times_beside_named_counts(read):
    assert read("cases,h\n3,6\n8,12\n28,18\n")["times"] == [6, 12, 18]


def weekly(values, extra="", label=""):
    days = (date(2021, 11, 28) + timedelta(weeks=n) for n in range(len(values)))
    rows = [f"{day},{label}{value}" for day, value in zip(days, values, strict=True)]
    return "\n".join([f"date,{'kind,' * bool(label)}n", *rows, extra])


def test_a_total_with_a_date_is_reported(read):
    with pytest.warns(sj.SeasonalWarning, match=r"totals of other rows.*row 10 \(2021-12-31: 187"):
        read(weekly(COUNTS, "2021-12-31,187"))
    with pytest.warns(sj.SeasonalWarning, match=r"totals of other rows.*row 10"):
        read(weekly(COUNTS, "2021-12-31,Total 2021,900", "new,"))
    text = weekly(COUNTS, "2021-12-26,monthly,156", "weekly,")
    with pytest.raises(sj.InputError, match=r"row 10 is labelled 'monthly'.*'kind=weekly'"):
        read(text, sum=True)
    assert read(text, where="kind=weekly")["values"] == COUNTS


@pytest.mark.parametrize(
    "text",
    [
        weekly([10, 10, 20, 40, 80, 160, 320]),
        weekly(COUNTS, "2021-12-31,500"),
        weekly(COUNTS, "2022-01-17,daily,4\n2022-01-18,daily,2", "weekly,"),
    ],
)
def test_one_sign_of_a_total_is_not_enough(read, text):
    assert read(text)["notes"] == []


@pytest.mark.parametrize(
    "text",
    [
        "month,n\n2019-11,31\n2019-12,12\n2019,43\n2020-01,48\n2020 total,48\n",
        "year,month,n\n2019,,500\n2019,11,31\n2019,12,12\n2019,Q4,43\n2020,1,48\n2020,All,48\n",
        "date,n\n2019-11-29,31\n2019-11-30,12\nNov 2019,43\n2019-12-01,48\nDec 2019,48\n",
        "yyyymm,n\n201911,31\n201912,12\n2019,43\n202001,48\n",
        "Aika;n\nVuosi 2020 Viikko 51;31\nVuosi 2020 Viikko 53;12\nVuosi 2020;43\n2021-W01;48\n",
    ],
)
def test_subtotals_are_passed_over(read, text):
    assert read(text, weeks="iso" if "Aika" in text else None)["values"] == [31, 12, 48]


def test_codes_of_countries_are_not_units_of_time(read):
    text = "date,code,n\n2021-01-01,AR,1\n2021-01-01,KW,2\n2021-01-02,AR,4\n2021-01-02,KW,1\n"
    assert read(text, sum=True)["values"] == [3, 5]


def test_a_year_that_is_no_subtotal_is_refused(read):
    with pytest.raises(sj.InputError, match="row 4: '2019' is not a time"):
        read("month,n\n2019-10,31\n2019-11,12\n2019,5\n2020-01,48\n")


MONTHS = ["2019-01-31", "2019-02-28", "2020-01-31", "2020-02-29"]
WINTERS = ["2018-12-31", "2019-01-31", "2019-12-31", "2020-01-31"]
WEEKS = ["2019-01-06", "2019-01-13", "2020-01-05", "2020-01-12"]


@pytest.mark.parametrize(
    ("text", "options", "times"),
    [
        ("Cas\nAnnée;janv.;févr.;Total\n2020*;9;2\n2019;7;3;10\nTotal;16;5;21\n", {}, MONTHS),
        ("Month,2019,2020\nJan,7,9\nFeb,3,2\nTotal,10,11\nSource: agency\n", {}, MONTHS),
        ("Total,Feb,Jan,Year\n10,3,7,2019\n11,2,9,2020\n", {}, MONTHS),
        ("Woche;Jahr\n# Export\n;2.019;2.020\n1;7;9\n2;3;2\n", {}, WEEKS),
        ("год;янв;фев\n2019;7;3\n2020;9;2\n", {}, MONTHS),
        ("年,1月,2月\n2019年,7,3\n2020年,9,2\n", {}, MONTHS),
        ("year,1,2\n2019,7,3\n2020,9,2\n", {"times_are": "months"}, MONTHS),
        ("place,year,Jan,Feb\nA,2019,7,3\nB,2019,1,1\nA,2020,9,2\n", {"where": "place=A"}, MONTHS),
        ("p,month,2019,2020\nA,1,6,8\nA,2,2,1\nB,1,1,1\nB,2,1,1\n", {"sum": True}, MONTHS),
        ("Jahr,KW1,KW2,KW53\n2019,7,3,\n2020,9,2,\n", {"where": "Jahr=2019"}, WEEKS[:2]),
        ("week,2020,2019\n1,9,7\n2,2,3\n", {"weeks": "iso"}, WEEKS),
        ("season,Dec,Jan\n2018-19,7,3\n2019/2020,9,2\n", {}, WINTERS),
    ],
)
def test_years_on_one_axis_and_their_parts_on_the_other(read, text, options, times):
    found = read(text, **options)
    assert (found["times"], found["values"]) == (times, [7, 3, 9, 2][: len(times)])


def test_only_a_count_in_week_53_shows_the_system(read):
    found = read("week,2014,2015\n51,9,4\n52,2,3\n53,0,7\n")
    assert (found["times"][-1], found["values"]) == ("2016-01-03", [9, 2, 4, 3, 7])


def test_a_frame_with_two_axes():
    frame = pd.DataFrame({2019: [7, 3], 2020: [9, 2]}, pd.Index([1, 2], name="month"))
    assert sj.read_cases(frame).to_dict()["times"] == MONTHS


@pytest.mark.parametrize(
    ("options", "values"),
    [({"sum": True}, [10, 11, 5]), ({"column": "Feb"}, [3, 2, 1]), ({"where": "m=Jan"}, [7, 9, 4])],
)
def test_two_axes_still_give_a_value_a_year(read, options, values):
    found = read("m,2019,2020,2021\nJan,7,9,4\nFeb,3,2,1\n", **options)
    assert (found["times"], found["values"]) == ([2019, 2020, 2021], values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year,1,2,3\n2019,7,3,1\n2020,9,2,1\n", "weeks or its months"),
        ("year,Nov,Dec,Jan\n2019,7,3,1\n2020,9,2,1\n", "by seasons"),
        ("season,Jan,Feb\n2018-19,7,3\n2019-20,9,2\n", "by seasons"),
        ("year,Jan,Feb\n2019,7,<5\n2020,9,2\n", "row 2, month 2 of 2019: '<5'"),
        ("year,Jan,Feb\n2019,7,1,300\n2020,9,2\n", "row 2 has 4 cells"),
        ("year,Jan,Feb\n2019,7,1\n202O,9,2\n2021,1,1\n", "row 3"),
        ("year,Jan,Feb\n2019,7,1\n2020,9,2\n3,1,1\n", "row 4: '3' is not a year"),
        ("ISO week,2019,2021\n51,1,1\n52,7,1\n53,9,2\n", "row 4"),
    ],
)
def test_two_axes_that_cannot_be_read(read, text, message):
    with pytest.raises(sj.InputError, match=message):
        read(text)


def test_a_column_left_off_the_axis_is_reported(read):
    with pytest.warns(sj.SeasonalWarning, match="left out: 'Mrch'"):
        read("year,Jan,Feb,Mrch\n2019,7,3,1\n2020,9,2,1\n")


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("liczba zakażeń", "cp1250"),
        ("zgłoszeń śląskich", "iso8859_2"),
        ("заболевшие", "koi8_r"),
        ("doğrulanmış", "cp1254"),
        ("陽性", "cp932"),
        ("Fälle", "cp850"),
    ],
)
def test_the_name_that_is_asked_for_shows_the_code_page(read, name, encoding):
    found = read(f"day;{name};other\n1;5;1\n2;3;1\n", encoding, column=name)
    assert (found["name"], found["values"]) == (name, [5, 3])
    text = f"day;place;n\n1;{name};5\n1;other;1\n"
    assert read(text, encoding, where={"place": name})["values"] == [5]


def test_known_words_show_the_code_page(read):
    found = read("год;месяц;случаи\n2019;1;5\n2019;2;3\n", "cp866")
    assert (found["name"], found["times"]) == ("случаи", MONTHS[:2])
