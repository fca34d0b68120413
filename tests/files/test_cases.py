"""Files as people and agencies save them give the same series as a clean one."""

import math
import warnings
from datetime import date, datetime, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import seasonal_jax as sj
from seasonal_jax.tables.cases import grid

DAYS = [date(2020, 3, 10) + timedelta(days=n) for n in range(5)]
ISO = [day.isoformat() for day in DAYS]
COUNTS = [987, 1412, None, 12876, 0]


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        path = tmp_path / "cases.csv"
        path.write_bytes(text.encode(encoding))
        found = sj.read_cases(path, **options).to_dict()
        return found["times"], found["values"]

    return read


def table(
    header=("date", "cases"), separator=",", spell=str, number=str, missing="", end="\n", order=1
):
    rows = [
        (spell(day), missing if count is None else number(count))
        for day, count in zip(DAYS, COUNTS, strict=True)
    ]
    return "".join(separator.join(row) + end for row in [*filter(None, [header]), *rows[::order]])


def grouped(mark, quote=""):
    return lambda count: quote + f"{count:,}".replace(",", mark) + quote


SAME_AS_CLEAN = {
    "clean": table(),
    **{f"separator {mark!r}": table(separator=mark) for mark in (";", "\t", "|", ", ", "  ", ":")},
    **{f"line end {end!r}": table(end=end) for end in ("\r\n", "\r", "\n\n", ",\n", "\n,\n")},
    **{f"missing {mark}": table(missing=mark) for mark in ("NA", ".", "n/a", "-", "#N/A", "NaN")},
    "thousands commas": table(number=grouped(",", '"')),
    "thousands points": table(separator=";", number=grouped(".")),
    "thousands points among commas": table(number=grouped(".")),
    "thousands spaces": table(separator=";", number=grouped("\u202f")),
    "thousands apostrophes": table(number=grouped("'")),
    "decimal comma": table(separator=";", number=lambda count: f"{count},0"),
    "exponent": table(number=lambda count: f"{count:.4E}"),
    "newest first": table(order=-1),
    "no header": table(header=None),
    "capitals": table(header=("DATE ", " Cases")),
    "unknown names": table(header=("日付", "感染者")),
    "declared separator": "sep=;\n" + table(separator=";"),
    "title": "Cases, by day, 2020\n\nSource: agency\n" + table(),
    "details": "Exported,2021-01-05\nRows,5\n\n" + table(),
    "period": "From,2020-03-10,To,2020-03-14\n" + table(),
    "units": table(header=("date,cases\n(day)", "(people)")),
    "groups": "When,What\n" + table(),
    "notes": table() + '\nNotes:\n1. Counts are "provisional", see 2020 report\nTotal,15275\n',
    "repeated header": table().replace("2020-03-13", "date,cases\n2020-03-13"),
    "comment": table().replace("2020-03-13", "# revised,3\n2020-03-13"),
    "total written another way": table(separator=";", number=grouped(".")) + "Total;1001.288",
    "across with units": "place," + ",".join(ISO) + "\n,-,-,-,-,-\nNorth,987,1412,,12876,0\n",
    "across": "place," + ",".join(ISO) + "\nNorth,987,1412,,12876,0\nSource: agency\n",
    **{
        form: table(separator=";", spell=lambda day, form=form: day.strftime(form))
        for form in (
            *("%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y", "%d/%m/%y", "%y-%m-%d", "%d.%m.%Y", "%d.%m.%y"),
            *("%Y/%m/%d", "%Y%m%d", "%d %b %Y", "%B %d, %Y", "%d-%b-%y", "%d%b%Y", "%d. März %Y"),
            *("%A, %dth %B %Y", "%Y-%m-%dT18:00:00Z", "%m/%d/%Y 12:00:00 AM", "%Y年%m月%d日"),
            *("%Y-%m-%d 00:00:00+01:00", "%G-W%V-%u", "%d de marzo de %Y"),
        )
    },
    "row numbers with no heading": "date cases\n"
    + "".join(f"{n + 1} {ISO[n]} {'NA' if c is None else c}\n" for n, c in enumerate(COUNTS)),
    "spreadsheet days": table(spell=lambda day: str((day - date(1899, 12, 30)).days)),
    "Unix seconds": table(spell=lambda day: str((day - date(1970, 1, 1)).days * 86400)),
    "parts": table(("year", "month", "day", "n"), spell=lambda day: day.strftime("%Y,%b,%d")),
}


@pytest.mark.parametrize("name", SAME_AS_CLEAN)
def test_same_as_clean(read, name):
    assert read(SAME_AS_CLEAN[name]) == (ISO, COUNTS)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings(read, encoding):
    text = table(header=("Datum", "Schätzer_Fälle"), separator=";")
    assert read(text, encoding, column="schätzer fälle") == (ISO, COUNTS)


def test_decimal_years_with_decimal_commas(read):
    text = '"time";"reports"\n1948,0274;3762\n1948,211;NA\n1948,25;3454\n'
    assert read(text) == ([1948.0274, 1948.211, 1948.25], [3762, None, 3454])


def test_day_numbers_in_any_column_and_order(read):
    assert read("reports;day\n8;2\n3;1\n28;3\n") == ([1, 2, 3], [3, 8, 28])
    assert read("1 3\n2 8\n3 28\n4 76\n") == ([1, 2, 3, 4], [3, 8, 28, 76])
    assert read("a,b\n3,1\n8,2\n28,3\n") == ([1, 2, 3], [3, 8, 28])


def test_names_that_only_look_like_times(read):
    assert read("day,data\n1,20000\n2,30000\n") == ([1, 2], [20000, 30000])
    assert read("day,week total\n1,5\n2,3\n") == ([1, 2], [5, 3])
    assert read("week,2019,2020,2021\n1,7,8,4\n2,5,3,9\n", column="2020") == ([1, 2], [8, 3])


def test_years_across_the_header(read):
    text = "Country,Code,2017,2018,2019\nChad,148,5,,7\nMali,466,1,2,3\n"
    assert read(text, where="country=chad") == ([2017, 2018, 2019], [5, None, 7])
    assert read(text, column="Mali")[1] == [1, 2, 3]


def test_a_label_spelt_na_is_a_label_and_other_rows_settle_the_dates(read):
    text = "dateRep,cases,geoId\n03/04/2020,1,NA\n02/04/2020,2,NA\n31/03/2020,9,FR\n"
    assert read(text, where={"geoId": "NA"}) == (["2020-04-02", "2020-04-03"], [2, 1])


def test_day_and_month_columns_settle_the_dates(read):
    text = "date,day,month,year,cases\n03/04/2020,4,3,2020,1\n03/05/2020,5,3,2020,2\n"
    assert read(text) == (["2020-03-04", "2020-03-05"], [1, 2])


def test_other_columns_settle_the_decimal_mark(read):
    text = "Datum;n;R\n02.03.2020;1.304;.\n03.03.2020;2.321;2,25\n;;\nErläuterung;;\n"
    assert read(text, column="n")[1] == [1304, 2321]


@pytest.mark.parametrize(
    ("text", "options", "times"),
    [
        ("TITLE\nYEAR,WEEK,n\n1997,53,1\n1998,1,2\n", {}, ["1998-01-03", "1998-01-10"]),
        ("year,week,n\n2015,53,1\n2016,1,2\n", {}, ["2016-01-03", "2016-01-10"]),
        ("year,week,n\n2020,1,1\n2020,2,2\n", {"weeks": "cdc"}, ["2020-01-04", "2020-01-11"]),
        ("MMWR Year,MMWR Week,n\n2020,1,1\n2020,2,2\n", {}, ["2020-01-04", "2020-01-11"]),
        ("week,n\n2020-W01,1\n2020-W02,2\n", {}, ["2020-01-05", "2020-01-12"]),
        ("epiweek,n\n202001,1\n202002,2\n", {}, ["2020-01-04", "2020-01-11"]),
        ("year_week,n\n2020-01,1\n2020-02,2\n", {"weeks": "iso"}, ["2020-01-05", "2020-01-12"]),
        ("Woche,n\nKW 1/2020,1\nKW 2/2020,2\n", {}, ["2020-01-05", "2020-01-12"]),
        ("month,n\n2020-01,1\n2020-02,2\n", {}, ["2020-01-31", "2020-02-29"]),
        ("month,n\nJan 2020,1\nFeb 2020,2\n", {}, ["2020-01-31", "2020-02-29"]),
        ("month,n\nJan-20,1\nFeb-20,2\n", {}, ["2020-01-31", "2020-02-29"]),
        ("year,week,n\n1997,5.3E+01,1\n1998,1.0,2\n", {}, ["1998-01-03", "1998-01-10"]),
        ("epiweek,n\n2020.01,1\n2020.02,2\n", {}, ["2020-01-04", "2020-01-11"]),
        (
            "week,n\n2020-03-02/2020-03-08,1\n2020-03-09 to 2020-03-15,2\n",
            {},
            ["2020-03-08", "2020-03-15"],
        ),
        (
            "day,month,year,n\n1,3,20,1\n2,3,20,2\n",
            {"time": "day,month,year"},
            ["2020-03-01", "2020-03-02"],
        ),
        ("week,n\n1,1\n2,2\n", {}, [1, 2]),
        ("week,n\nWeek 1,1\nWeek 2,2\n", {}, [1, 2]),
    ],
)
def test_weeks_and_months_are_dated_by_their_last_day(read, text, options, times):
    assert read(text, **options) == (times, [1, 2])


REGIONS = "date,region,n\n2020-03-01,A,1\n2020-03-01,B,2\n2020-03-02,A,4\n2020-03-02,B,\n"


@pytest.mark.parametrize(
    ("text", "message", "options", "values"),
    [
        ("date,n\n03/04/2020,1\n04/03/2020,2\n", "--dates", {"dates": "day-first"}, [2, 1]),
        ("day;n\n1;1.234\n2;2.345\n", "--decimal", {"decimal": "comma"}, [1234, 2345]),
        ("day,n\n1,1.234\n2,12\n", "--decimal", {"decimal": "comma"}, [1234, 12]),
        ("year,week,n\n2020,1,1\n2020,2,2\n", "--weeks", {"weeks": "iso"}, [1, 2]),
        ("day,cases,deaths\n1,5,1\n2,7,0\n", "'deaths'.*--column", {"column": "cases"}, [5, 7]),
        (
            "onset,report,n\n2020-03-01,2020-03-09,1\n2020-03-02,2020-03-08,2\n",
            "--time",
            {"time": "report"},
            [2, 1],
        ),
        (REGIONS, "rows 2, 3.*--where 'region=A'", {"where": "region=A"}, [1, 4]),
        (REGIONS, "--sum", {"sum": True}, [3, None]),
        ("day,n,n\n1,5,1\n2,7,0\n", "--column", {"column": "3"}, [1, 0]),
        (",Men,Women\nday,n,n\n1,5,1\n2,7,0\n", "'Men n'", {"column": "Women n"}, [1, 0]),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(read, text, message, options, values):
    with pytest.raises(sj.InputError, match=message):
        read(text)
    assert read(text, **options)[1] == values


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "empty"),
        ("date,cases\n", {}, "no rows"),
        ("<!DOCTYPE html><html></html>", {}, "web page"),
        (table().replace("1412", "about 1412"), {}, "row 3, column 'cases'.*'about 1412' is text"),
        (table().replace("987", "<5"), {}, "row 2.*'<5'"),
        (table().replace("1412", "inf"), {}, "row 3.*'inf'"),
        (table().replace("1412", "1412²"), {}, "row 3"),
        (table().replace("1412", "1,412"), {}, "row 3 has 3 cells"),
        (table(end=",\n").replace("1412", "1,412"), {}, "row 3 has 4 cells"),
        (table().replace("03-10", "02-30"), {}, "row 2: '2020-02-30' is not a time"),
        (table().replace("03-13", "13-13"), {}, "row 5: '2020-13-13' is not a time"),
        ("date,n\n13/03/2020,1\n14/03/2020,1\n03/15/2020,1\n", {}, "row 4"),
        ("date,n\n3 March,1\n4 March,5\n5 March,2\n", {}, "needs its year"),
        ("day;n\n1;987.0\n2;1.336\n3;2.025\n", {}, "--decimal"),
        ("day;n\n1;1,5\n2;2,5\n3;2.5\n", {}, "row 4.*decimal mark"),
        ('day,n,note\n1,1,"a\n2,2,b\n3,3,c\n', {}, "row 2.*quotation mark"),
        (table() + "\ndate,deaths\n2020-04-01,3\n", {}, "second table"),
        ("year,week,n\n2019,52,1\n2019,53,2\n", {"weeks": "iso"}, "row 3"),
        ("place,2020-03-01,2020-03-32,2020-03-03\nA,1,2,3\n", {}, "header, column 3"),
        ("date,n\n2020-03-01,5\n2020-03-0x,\n2020-03-03,7\n", {}, "row 3"),
        ("season,week,n\n2019-20,51,1\n2019-20,52,1\n2019-20,1,2\n", {}, "new year"),
        ("week,n\n50,1\n52,1\n1,2\n2,2\n", {}, "new year"),
        ("week,n\n1,1\n52,1\n2,2\n51,2\n", {}, "new year"),
        ("winter,n\n2008-09,1\n2009-10,3\n", {}, "holds seasons"),
        ("date,n\nMar-01,1\nMar-02,5\nMar-03,2\n", {}, "needs its year"),
        ("date,n\n13032020,4\n14032020,5\n", {}, "run of digits"),
        ("year,quarter,n\n2020,1,1\n2020,2,3\n", {"time": "year,quarter"}, "do not make a time"),
        ("day  a  b\n1    4  1\n2       9\n3    4  1\n", {"column": "a"}, "row 3.*which is empty"),
        ("p,1,2,3\nA,1,5,5\nB,2,7,17\nPeru,3,12,22\n", {"sum": True}, "twice: row 4 is the sum"),
        ("p,2020-03-01,2020-03-02,2020-03-03\nA,1,oops,3\n", {}, "row 2, column '2020-03-02'"),
        ("date,cases,day total\n2020-03-01,1,4\n2020-03-02,2,6\n", {}, "--column"),
        ("cases\n3\n8\n28\n", {}, "--time"),
        (table(), {"column": "case"}, "Did you mean 'cases'"),
        (table(), {"dates": "backwards"}, "day-first"),
        (REGIONS, {"where": "region=C"}, "no row has 'region' = 'C'"),
        (REGIONS, {"where": "region"}, "COLUMN=VALUE"),
        (REGIONS.replace("B", "Total"), {"sum": True}, "count cases twice"),
    ],
)
def test_refusals(read, text, options, message):
    with pytest.raises(sj.InputError, match=message):
        read(text, **options)


def test_missing_file_and_size_limit(read, tmp_path, monkeypatch):
    with pytest.raises(sj.InputError, match=r"nowhere\.csv: there is no such file"):
        sj.read_cases(tmp_path / "nowhere.csv")
    monkeypatch.setattr(grid, "MAX_FILE_BYTES", 20)
    with pytest.raises(sj.InputError, match="size limit"):
        read(table())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("day,n\n1,5\n2,-3\n3,4\n", r"Negative counts.*row 3 \(2: -3\)"),
        ("day,n\n1,10\n2,20\n3,30\n4,25\n5,40\n", r"running totals.*row 5 \(4: 30 to 25\)"),
        ("date,n\n2020-03-01,1\n2020-03-02,1\nUppgift saknas,12\n", r"no time.*row 4"),
        ("day,n\n1,5\n#REF!,3\n3,4\n", r"no time.*row 3"),
        ("Week commencing,n\n2020-03-02,1\n2020-03-09,3\n", "begin their weeks"),
    ],
)
def test_oddities_are_reported_with_their_rows(read, text, message):
    with pytest.warns(sj.SeasonalWarning, match=message):
        read(text)


def is_taken_for_totals(counts, name="n"):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sj.SeasonalWarning)
        cases = sj.read_cases(pd.DataFrame({"day": 7 * np.arange(len(counts)), name: counts}))
    return any("running totals" in note for note in cases.notes)


@pytest.mark.parametrize(
    "counts",
    [
        [4, 22, 25, 47, 57, 165, 317, 398, 673, 520, 1698, 1512],
        [38, 34, 87, 135, 303, 383, 703, 712, 2177, 3685, 3449, 5540],
        [11, 20, 30, 47, 72, 137, 206, 613, 525, 1230, 1148, 1842],
    ],
)
def test_noisy_new_cases_are_running_totals_only_by_name(counts):
    for name in ("n", "confirmed", "Total", "documented cases", "Cumbria"):
        assert not is_taken_for_totals(counts, name)
    for name in ("cumulative", "cumCases", "cases_cum", "casos acumulados", "kumuliert"):
        assert is_taken_for_totals(counts, name)


@pytest.mark.parametrize("growth", [1.1, 1.25, 1.5])
def test_scatter_tells_growing_new_cases_from_their_corrected_totals(growth):
    random, mean = np.random.default_rng(0), 20 * growth ** np.arange(20)
    new = random.negative_binomial(20, 20 / (20 + mean), (50, 20))
    totals = new.cumsum(axis=1).astype(float)
    totals[:, 12] = np.floor(0.97 * totals[:, 11])
    assert sum(map(is_taken_for_totals, new)) <= 5
    assert sum(map(is_taken_for_totals, totals)) >= 40


def test_a_fall_anywhere_in_the_french_totals_is_reported():
    totals = sj.read_cases("france_2020").values
    for row in range(7, len(totals)):
        corrected = totals.copy()
        corrected[row] = totals[row - 1] - 1
        assert is_taken_for_totals(corrected)


def test_a_label_that_changes_its_spelling_is_reported(read):
    text = "day,place,n\n1,Italy,1\n2,Italy*,2\n3,Italy,3\n1,Italy North,1\n"
    with pytest.warns(sj.SeasonalWarning, match=r"Row 3 has 'Italy\*'"):
        read(text, where="place=Italy")
    assert read(text, where={"place": ["Italy", "Italy*"]})[1] == [1, 2, 3]


def test_a_label_written_once_for_its_block_is_reported(read):
    with pytest.warns(sj.SeasonalWarning, match="Row 3 has nothing in 'place'"):
        read("place,day,n\nA,1,4\n,2,5\nB,1,6\n,2,7\n", where="place=A")


def test_zeros_that_pad_only_some_counts_are_thousands(read):
    assert read("day,n\n1,12\n2,1.200\n3,45.127\n")[1] == [12, 1200, 45127]
    assert read("day,n\n1,12.000\n2,1.200\n3,0\n")[1] == [12, 1.2, 0]


def test_the_positions_of_unnamed_columns_are_not_data():
    frame = pd.DataFrame([[1, 5], [2, 9], [3, 20]])
    for options in ({}, {"time": 0, "column": 1}):
        assert sj.read_cases(frame, **options).values.tolist() == [5, 9, 20]


def test_workbook_with_several_sheets(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Updated daily"])
    sheets = {
        "regions": [["Region", "Fall"], ["Blekinge", 27], ["Dalarna", 147]],
        "days": [["Cases by day"], [], ["Datum", "Fall"], *zip(DAYS, COUNTS, strict=True)],
        "deaths": [["Datum", "Avlidna"], [datetime(2020, 3, 2), 1], [datetime(2020, 3, 3), "2"]],
    }
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    path = tmp_path / "book.xlsx"
    book.save(path)
    found = sj.read_cases(path, column="fall").to_dict()
    assert (found["times"], found["values"], found["rows"][0]) == (ISO, COUNTS, 4)
    assert sj.read_cases(path, sheet="Deaths").values.tolist() == [1, 2]
    with pytest.raises(sj.InputError, match=r"'days', 'deaths'.*--sheet"):
        sj.read_cases(path)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(sj.InputError, match="not a workbook that can be opened"):
        sj.read_cases(path)


def test_data_frames():
    frame = pd.DataFrame({"date": pd.to_datetime(ISO), "cases": pd.array(COUNTS, "Int64")})
    for form in (
        frame,
        frame[::-1],
        frame.astype({"date": str}),
        frame.set_index("date"),
        frame.set_index("date", drop=False),
        frame.set_index("date").rename_axis(None)["cases"],
        frame.set_index("date").to_period("D"),
        frame.set_index("date").T,
        sj.read_cases(frame).to_frame(),
    ):
        found = sj.read_cases(form).to_dict()
        assert (found["times"], found["values"]) == (ISO, COUNTS)


def test_labels_stay_text_in_a_notebook():
    cases = sj.read_cases(pd.DataFrame({"day": [1, 2], "<b>n</b>": [3, 1]}))
    assert "<b>" not in cases._repr_html_()
    assert "<b>n</b>" in repr(cases)


def test_bundled_france_series():
    cases = sj.read_cases("france_2020")
    assert (len(cases), np.isnan(cases.values).sum(), cases.values[19]) == (32, 2, 5423)


PIECES = st.sampled_from(
    [*',;\t"\n\n .-/W', "2020", "03", "1", "13", "53", "date", "week", "year", "n", "NA", "Mar"]
)


@settings(max_examples=300, deadline=None, derandomize=True)
@given(st.lists(PIECES, max_size=40).map("".join))
def test_any_text_gives_a_series_or_the_packages_error(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text(text)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sj.SeasonalWarning)
        try:
            cases = sj.read_cases(path)
        except sj.InputError as error:
            assert str(path) in str(error)
        else:
            assert (cases.times[1:] > cases.times[:-1]).all()
            assert not any(map(math.isinf, cases.values))
