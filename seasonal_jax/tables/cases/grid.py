"""A text file, a workbook or a data frame as rows of cells, with nothing interpreted yet."""

import csv
import io
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from functools import cached_property
from itertools import islice
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING
from xml.etree.ElementTree import ParseError

from ...errors import InputError
from ..text import decode
from .cells import UNCALCULATED, Cell, listing, matches, text_of, words_of
from .dates import is_calendar
from .numbers import is_number
from .vocabulary import is_known
from .workbook import USUAL_EPOCH, Place, epoch_of, uncalculated

if TYPE_CHECKING:
    import pandas as pd
    from python_calamine import CalamineSheet

MAX_FILE_BYTES = 100_000_000
MAX_UNPACKED_BYTES = 500_000_000

# In order of preference. The weak ones also occur inside dates, times and labels.
_SEPARATORS = {"\t": 1.0, ";": 1.0, "|": 1.0, ",": 1.0, " ": 0.3, ":": 0.3, "~": 0.3, "^": 0.3}
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_BINARY_SIGNATURES = (b"\x1f\x8b", b"%PDF", b"\x89PNG", b"\x89HDF", b"PAR1", b"\xfd7zXZ", b"BZh9")


@dataclass(frozen=True)
class Grid:
    """Rows of cells; `rows[i]` is the row that a spreadsheet would number `first_row + i`."""

    rows: list[list[Cell]]
    sheet: str | None = None
    separator: str | None = None
    first_row: int = 1
    first_column: int = 1
    epoch: date = USUAL_EPOCH

    @cached_property
    def filled(self) -> list[int]:
        """The positions of the rows that hold something."""
        return [index for index, row in enumerate(self.rows) if any(map(text_of, row))]


def read_grids(
    path: Path,
    sheet: str | None,
    expected: Sequence[str] = (),
    is_key: Callable[[str], bool] = is_calendar,
) -> list[Grid]:
    """The one grid of a text file, or one for each visible sheet of a workbook.

    `expected` are the names and labels that the user mentioned, which show the code page.
    `is_key` knows the cells that, like numbers, the right separator leaves whole.
    """
    try:
        with path.open("rb") as file:
            # In blocks, since a pipe has no size to ask for and one large read reserves it all.
            blocks = iter(lambda: file.read(2**20), b"")
            data = b"".join(islice(blocks, MAX_FILE_BYTES // 2**20 + 1))
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}. Check the path.") from None
    if len(data) > MAX_FILE_BYTES:
        raise InputError(
            f"the file is over the size limit of {MAX_FILE_BYTES // 10**6} MB. Save the rows and "
            "columns that you need as a smaller file, or pass a data frame to read_cases."
        )
    if data.startswith(_WORKBOOK_SIGNATURES):
        return _workbook_grids(data, sheet)
    if data.startswith(_BINARY_SIGNATURES):
        raise InputError("the file is compressed or binary. Unpack it, or save it as CSV or Excel.")
    if sheet is not None:
        raise InputError("a text file has no sheets. Leave out --sheet.")
    if b"\0" in data and data.count(b"\0") < len(data) / 20:
        # A few NULs are an export's padding. UTF-16 has many, and a mark.
        data = data if data.startswith((b"\xff\xfe", b"\xfe\xff")) else data.replace(b"\0", b"")
    text = decode(data, lambda sample: _sense(sample, expected))
    if not text.strip():
        raise InputError("the file is empty. Download or export it again.")
    if re.match(r"\s*(<(!doctype|html|\?xml)|\[?\s*\{)", text[:200], re.IGNORECASE):
        raise InputError("this is a web page, XML or JSON, not a table. Download the raw CSV file.")
    return [_text_grid(text, is_key)]


def _sense(text: str, expected: Sequence[str]) -> tuple[int, int]:
    """How many of the cells that are not ASCII were expected, and how many words are known."""

    def keys(cells: list[str]) -> set[str]:
        return {"".join(words_of(cell)) for cell in cells} - {""}

    marks = r'[\t;,|"\n]'
    cells = [cell for cell in {*re.split(marks, text), *text.split()} if not cell.isascii()]
    wanted = keys([part for name in expected for part in re.split(marks, name)])
    # A symbol within a word does not end it: read wrongly, a letter often becomes one.
    words = {word for word in re.split(r"[\x00-@\[-`{-~]+", text[:5000]) if word.isalpha()}
    return len(wanted & keys(cells)), sum(is_known(w) for w in words if _is_telling(w))


def _is_telling(word: str) -> bool:
    """Whether a word depends on the code page, and is too long to be known by chance."""
    return not word.isascii() and (len(word) > 3 or min(word) > "\u0370")


def frame_grid(frame: "pd.DataFrame | pd.Series") -> Grid:
    """A pandas frame or series as a grid whose row numbers are positions, from 0."""
    import pandas as pd

    frame = frame.to_frame(frame.name or "cases") if isinstance(frame, pd.Series) else frame
    counts_rows = frame.index.names == [None] and pd.api.types.is_integer_dtype(frame.index)
    if not counts_rows or frame.shape[1] == 1:
        levels = ["time" if name is None else name for name in frame.index.names]
        repeated = [level for level, name in enumerate(levels) if name in frame.columns]
        frame = frame.rename_axis(levels).reset_index(repeated, drop=True)
        frame = frame if len(repeated) == len(levels) else frame.reset_index()

    def convert(value: object) -> Cell:
        if isinstance(value, pd.Period):
            return value.end_time.date()
        return "" if pd.isna(value) is True else _cell(value)

    rows = [[convert(value) for value in row] for row in frame.itertuples(index=False, name=None)]
    if list(frame.columns) == list(range(frame.shape[1])):  # Positions, which would pass for data.
        return Grid(rows, separator=",", first_row=0, first_column=0)
    return Grid([list(map(convert, frame.columns)), *rows], separator=",", first_row=-1)


def _cell(value: object) -> Cell:
    if isinstance(value, date):
        return value.date() if isinstance(value, datetime) else value
    return float(value) if isinstance(value, Real) and not isinstance(value, bool) else str(value)


def _split(text: str, separator: str) -> Iterator[list[str]]:
    lines = io.StringIO(text, newline="")
    trimmed = (line.strip() for line in lines) if separator == " " else lines
    return csv.reader(trimmed, delimiter=separator, skipinitialspace=True)


def _find_separator(text: str, is_key: Callable[[str], bool]) -> str:
    """The separator that leaves the most text in cells that are whole numbers or keys."""

    def score(separator: str) -> float:
        total = 0
        try:
            for row in islice(_split(text[:300_000], separator), 200):
                values = [cell for cell in row[:60] if is_number(cell) or is_key(cell)]
                total += sum(len(text_of(cell)) for cell in values) if len(row) > 1 else 0
        except csv.Error:
            pass  # The rows before the fault still count; the full reading reports it.
        return total * _SEPARATORS[separator]

    scores = {mark: score(mark) if mark in text else 0.0 for mark in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] else max("\t;|,", key=text[:10_000].count)


def _text_grid(text: str, is_key: Callable[[str], bool]) -> Grid:
    declared = re.match(r'"?sep=([^"\r\n])"?[\r\n]', text)
    separator = declared[1] if declared else _find_separator(text, is_key)
    rows: list[list[Cell]] = []
    shared: dict[str, str] = {}  # Agencies' files repeat most cells, so one copy of each will do.
    try:
        for row in _split(text, separator):
            if any(_swallows_rows(cell, separator) for cell in row if "\n" in cell or "\r" in cell):
                raise csv.Error
            rows.append([shared.setdefault(cell, cell) for cell in row])
    except csv.Error:
        raise InputError(
            f'row {len(rows) + 1} opens a quotation mark (") that is not closed, or has a cell too '
            "long for a table. Close or remove the mark."
        ) from None
    return Grid(rows, separator=separator)


def _swallows_rows(cell: str, separator: str) -> bool:
    """Whether the later lines of a quoted cell look like rows of data."""
    lines = [line.split(separator) for line in cell.splitlines()[1:]]
    return any(sum(is_number(part) or is_calendar(part) for part in line) > 1 for line in lines)


def _workbook_grids(data: bytes, sheet: str | None) -> list[Grid]:
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        if data.startswith(b"PK"):
            unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
            if unpacked > MAX_UNPACKED_BYTES:
                raise InputError(
                    f"the workbook unpacks to more than the size limit of "
                    f"{MAX_UNPACKED_BYTES // 10**6} MB. Save the sheet that you need on its own."
                )
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        if sheet is None:
            visible = SheetVisibleEnum.Visible
            names = [each.name for each in book.sheets_metadata if each.visible == visible]
        else:
            found = matches(sheet, [text_of(name) for name in book.sheet_names])
            names = [book.sheet_names[index] for index in found]
        if not names:
            sheets = listing([repr(name) for name in book.sheet_names], 20)
            raise InputError(f"there is no sheet {sheet!r}. Give --sheet one of {sheets}.")
        epoch = epoch_of(data)
        return [
            Grid(
                _sheet_rows(book.get_sheet_by_name(name), uncalculated(data, name)),
                name,
                epoch=epoch,
            )
            for name in names
        ]
    except (CalamineError, zipfile.BadZipFile, ParseError) as error:
        raise InputError(
            f"this is not a workbook that can be opened ({error}). If it is an archive, unpack it; "
            "if it is damaged or has a password, save it again as .xlsx or CSV."
        ) from None


def _sheet_rows(sheet: "CalamineSheet", formulas: list[Place]) -> list[list[Cell]]:
    rows = [[_cell(value) for value in row] for row in sheet.to_python(skip_empty_area=False)]
    for down, along in formulas:
        rows += [[] for _ in range(len(rows), down + 1)]
        rows[down] += [""] * (along + 1 - len(rows[down]))
        rows[down][along] = UNCALCULATED
    # A label or a year merged down several rows belongs to each of them. A count does not.
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        if top < len(rows) and left < len(rows[top]):
            cell = rows[top][left]
            if not isinstance(cell, float) or (left == 0 and 1500 <= cell <= 2200):
                for row in rows[top + 1 : bottom + 1]:
                    row[left : left + 1] = [cell]
    return rows
