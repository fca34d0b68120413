"""Workbooks that count days from 1904, and formulas that were never calculated."""

import zipfile
from datetime import date

import openpyxl
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import seasonal_jax as sj

DAYS = ["2022-01-13", "2022-01-14", "2022-01-15"]


def workbook(tmp_path, rows, epoch=None, replace=None):
    """The rows on the second of two sheets, with one piece of its XML replaced."""
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    book.active.append(["Notes", "=1+1"] if replace is None else ["Notes"])
    sheet = book.create_sheet("counts")
    for row in rows:
        sheet.append(row)
    path = tmp_path / "book.xlsx"
    book.save(path)
    if replace:
        with zipfile.ZipFile(path) as archive:
            parts = {name: archive.read(name) for name in archive.namelist()}
        name = "xl/worksheets/sheet2.xml"
        xml = parts[name].replace(b"<v />", b"<v/>").replace(b"<v></v>", b"<v/>")
        assert replace[0] in xml
        with zipfile.ZipFile(path, "w") as archive:
            for each, data in {**parts, name: xml.replace(*replace)}.items():
                archive.writestr(each, data)
    return path


def counts(*values, header=("date", "cases")):
    return [header, *([day, *value] for day, value in zip(DAYS, values, strict=True))]


@pytest.mark.parametrize("days", [[43112, 43113.5, 43114], list(map(date.fromisoformat, DAYS))])
def test_days_from_1904(tmp_path, days):
    rows = [["Datum", "n"], *([day, 1] for day in days)]
    assert sj.read_cases(workbook(tmp_path, rows, CALENDAR_MAC_1904)).to_dict()["times"] == DAYS


@pytest.mark.parametrize(
    ("rows", "options", "place"),
    [
        (counts([5], ["=B2+1"], [2]), {}, "row 3, column 'cases'"),
        (
            counts([1, "=1"], [0, "=2"], [1, "=3"], header=("date", "deaths", "cases")),
            {"column": "cases"},
            "row 2",
        ),
        ([["day", "n"], [1, 5], [2, 3], ["=A3+1", "=B3"]], {}, "row 4"),
        ([["place", *DAYS], ["A", 5, 3, "=B2"]], {}, "row 2"),
        ([["year", "Jan", "Feb"], [2019, 5, 3], [2020, 4, "=B2"]], {}, "row 3"),
        (
            counts([5, "A"], [3, "=C2"], [2, "A"], header=("date", "n", "p")),
            {"where": "p=A"},
            "row 3",
        ),
    ],
)
def test_a_formula_with_no_result_is_refused(tmp_path, rows, options, place):
    with pytest.raises(sj.InputError, match=f"{place}.* formula with no stored result"):
        sj.read_cases(workbook(tmp_path, rows), **options)


def test_a_column_of_formulas_does_not_yield_to_another(tmp_path):
    rows = counts([1, "=1"], [0, "=2"], [1, "=3"], header=("date", "deaths", "cases"))
    with pytest.raises(sj.InputError, match=r"'deaths', 'cases'.*--column"):
        sj.read_cases(workbook(tmp_path, rows))


def test_formulas_that_are_not_read_do_not_matter(tmp_path):
    rows = counts([5, "=B2"], [None, "=B3"], [2, "=B4"], header=("date", "cases", "share"))
    found = sj.read_cases(workbook(tmp_path, [*rows, ["Total", "=SUM(B2:B4)"]])).to_dict()
    assert (found["values"], found["notes"]) == ([5, None, 2], [])


def test_stored_results(tmp_path):
    def read(stored):
        written = b'"B3"><f>B2</f><v/>', stored
        path = workbook(tmp_path, counts([5], ["=B2"], [2]), replace=written)
        return sj.read_cases(path).to_dict()["values"]

    assert read(b'"B3"><f>B2</f><v>5</v>') == [5, 5, 2]
    assert read(b'"B3" t="str"><f>""</f><v/>') == [5, None, 2]
    with pytest.raises(sj.InputError, match="no stored result"):
        read(b'"B3"><f>B2</f><v>0</v>')


def test_open_document(tmp_path):
    def write(last):
        def number(value):
            return f'<table:table-cell office:value-type="float" office:value="{value}"/>'

        text = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
        rows = text.format("date") + text.format("n"), number(43112) + number(5)
        rows += (number(43113) + (last or number(3)),)
        spaces = " ".join(
            f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
            for name in ("office", "table", "text")
        )
        with zipfile.ZipFile(tmp_path / "book.ods", "w") as archive:
            archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
            archive.writestr("META-INF/manifest.xml", "<manifest/>")
            archive.writestr(
                "content.xml",
                f"<office:document-content {spaces}><office:body><office:spreadsheet>"
                '<table:calculation-settings><table:null-date table:date-value="1904-01-01"/>'
                '</table:calculation-settings><table:table table:name="counts">'
                + "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
                + "</table:table></office:spreadsheet></office:body></office:document-content>",
            )
        return tmp_path / "book.ods"

    assert sj.read_cases(write(None)).to_dict()["times"] == DAYS[:2]
    with pytest.raises(sj.InputError, match=r"row 3.*no stored result"):
        sj.read_cases(write('<table:table-cell table:formula="of:=[.B2]"/>'))
