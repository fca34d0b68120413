"""What a workbook's cells do not show: the day it counts from, and formulas never calculated."""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from datetime import date
from xml.etree import ElementTree

USUAL_EPOCH = date(1899, 12, 30)
_MAC_EPOCH = date(1904, 1, 1)
_XLS_1904 = b"\x22\x00\x02\x00\x01\x00\x0e\x00\x02\x00"  # Date1904 = 1, and the record after it.

Place = tuple[int, int]  # A row and a column, from 0.


def epoch_of(data: bytes) -> date:
    """The date of day number 0."""
    if not data.startswith(b"PK"):
        return _MAC_EPOCH if _XLS_1904 in data else USUAL_EPOCH
    archive = zipfile.ZipFile(io.BytesIO(data))
    if re.search(rb"""date1904\s*=\s*["'](1|true)""", _part(archive, "xl/workbook.xml")):
        return _MAC_EPOCH
    null = re.search(rb'null-date[^>]*date-value="(\d{4}-\d\d-\d\d)', _part(archive, "content.xml"))
    return date.fromisoformat(null[1].decode()) if null else USUAL_EPOCH


def uncalculated(data: bytes, sheet: str) -> list[Place]:
    """The cells of a sheet with a formula but no result, as programs write and Excel never does."""
    if not data.startswith(b"PK"):
        return []
    archive = zipfile.ZipFile(io.BytesIO(data))
    if book := _part(archive, "xl/workbook.xml"):
        results = dict(_xlsx_formulas(_part(archive, _sheet_path(archive, book, sheet))))
        # Some programs store 0 for every formula, and ask for them to be calculated on opening.
        asks = re.search(rb"""fullCalcOnLoad\s*=\s*["'](1|true)""", book)
        stand_ins = asks and set(results.values()) == {"0"}
        return [place for place, result in results.items() if result is None or stand_ins]
    return list(_ods_uncalculated(_part(archive, "content.xml"), sheet))


def _part(archive: zipfile.ZipFile, name: str) -> bytes:
    return archive.read(name) if name in archive.namelist() else b""


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {key.rpartition("}")[2]: value for key, value in element.attrib.items()}


def _sheet_path(archive: zipfile.ZipFile, book: bytes, sheet: str) -> str:
    sheets = map(_attributes, ElementTree.fromstring(book).iterfind(".//{*}sheet"))
    key = next((each.get("id") for each in sheets if each.get("name") == sheet), None)
    links = ElementTree.fromstring(_part(archive, "xl/_rels/workbook.xml.rels"))
    target = next((link.get("Target", "") for link in links if link.get("Id") == key), "")
    return posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")


def _xlsx_formulas(xml: bytes) -> Iterator[tuple[Place, str | None]]:
    """Each formula's place and stored result."""
    if not re.search(rb"<(\w+:)?f[ />]", xml):
        return
    row = 0
    for _, line in ElementTree.iterparse(io.BytesIO(xml)):
        if line.tag.rpartition("}")[2] != "row":
            continue
        row, column = int(line.get("r", row + 1)), 0
        for cell in line.iterfind("{*}c"):
            letters = cell.get("r", "").rstrip("0123456789")[::-1]
            column = sum(26**i * (ord(c) - 64) for i, c in enumerate(letters)) or column + 1
            if cell.find("{*}f") is not None and cell.find("{*}is") is None:
                result = cell.findtext("{*}v")
                # Only a formula that gives text can have an empty result.
                yield (row - 1, column - 1), result if cell.get("t") == "str" else result or None
        line.clear()


def _ods_uncalculated(xml: bytes, sheet: str) -> Iterator[Place]:
    if b"formula=" not in xml:
        return
    tables = ElementTree.fromstring(xml).iterfind(".//{*}table")
    for table in (each for each in tables if _attributes(each).get("name") == sheet):
        row = 0
        for line in table.iterfind(".//{*}table-row"):
            column = 0
            for cell in line:
                said = _attributes(cell)
                if (
                    "formula" in said
                    and not len(cell)
                    and not any(k.endswith("value") for k in said)
                ):
                    yield row, column
                column += int(said.get("number-columns-repeated", 1))
            row += int(_attributes(line).get("number-rows-repeated", 1))
