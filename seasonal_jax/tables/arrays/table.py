"""The table within a grid: its header and rows, without titles, notes and row numbers."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from ...errors import InputError
from ..cases.cells import UNCALCULATED, Cell, is_comment, is_missing, text_of
from ..cases.grid import Grid
from ..cases.numbers import is_number
from ..cases.vocabulary import begins_as_a_total
from ..labels import Stratum, find_label, parse_band
from .spreadsheet_dates import bands_behind, restored

# What R, readr and pandas call a column of row names that had no header.
_UNNAMED = re.compile(r"|X|\.\.\.1|Unnamed: 0|index")
_Line = tuple[int, list[Cell]]


@dataclass(frozen=True)
class ColumnTable:
    """Columns of one length. `names` are blank without a header; `lines` number the rows."""

    names: list[str]
    columns: list[list[Cell]]
    lines: list[int]
    first_column: int
    separator: str | None

    def texts(self, column: int) -> list[str]:
        """A column as labels."""
        texts = [text_of(cell) for cell in self.columns[column]]
        bands = restored(texts)
        return [bands.get(text, text) for text in texts]

    def title(self, column: int) -> str:
        """A column's name or number, for a message."""
        return repr(self.names[column][:60] or self.first_column + column)


def is_word(cell: Cell) -> bool:
    """Whether a cell holds something that is neither a number nor a mark for a missing one."""
    if cell in ("x", "X"):  # R's names for a vector and for row names
        return True
    return not is_number(cell) and not is_missing(cell) and cell != UNCALCULATED


def is_known(text: str, by: Sequence[Stratum]) -> bool:
    """Whether a text is one of the labels that the model spells out."""
    return any(not each.is_count and find_label(text, each.labels) is not None for each in by)


def is_total(text: str, others: int) -> bool:
    """Whether a label, beside so many others, stands for all groups together."""
    everyone = text.casefold() in ("all", "all ages") or parse_band(text) == parse_band("0+")
    return others > 0 and (everyone or begins_as_a_total(text))


def counts_up(cells: Sequence[Cell], by: Sequence[Stratum] = ()) -> bool:
    """Whether cells only number places, as 0, 1, 2 and V1, V2, V3 do, and are not labels."""
    texts = [text_of(cell) for cell in cells]
    if any(not each.is_count and sorted(texts) == sorted(each.labels) for each in by):
        return False
    return any(
        all(text == f"{prefix}{number}" for number, text in enumerate(texts, start))
        for prefix in ("", "V", "X", "Column", "Column ")
        for start in (0, 1)
    )


def find_table(grid: Grid, by: Sequence[Stratum], notes: list[str]) -> ColumnTable:
    """The one table of a grid. `by` tells labels from titles, and a header from a row."""
    lines, margin = _filled_lines(grid)
    numeric = [index for index, (_, row) in enumerate(lines) if _has_entries(row)]
    if not numeric:
        raise InputError("there are no numbers in it. Give a table with a number for each group.")
    widths = Counter(len(lines[index][1]) for index in numeric)
    width = max(widths, key=lambda each: (widths[each] * min(each, 2), each))
    data = [index for index, (_, row) in enumerate(lines) if _is_data(row, width, by)] or numeric
    above, body = lines[: data[0]], lines[data[0] : data[-1] + 1]
    header: list[Cell] = []
    if len(body) > 1 and _is_header(body, by, notes):
        header = body.pop(0)[1]
    elif above:
        # A line of units may stand between the header and the entries.
        named = [row for _, row in above[-2:] if sum(is_known(text_of(c), by) for c in row) > 1]
        header = _header_above(named[-1] if named else above[-1][1], width, by)
    if grid.separator == "," and len(header) == 1 and len(by) == 1:
        body = _rejoin_decimals(body, notes)
    widths = Counter(len(row) for _, row in body)
    width = max(widths, key=lambda each: (widths[each], each))
    names = _names(header, [row[0] for _, row in body], width, by)
    width = max(width, len(names))
    for number, row in body:
        if any(map(is_number, row[width if not any(names) else len(names) :])):
            raise InputError(
                f"row {number} has {len(row)} cells, which is more than the "
                f"{'header' if any(names) else 'other rows'}. Give all rows the same columns, and "
                "put a number or label that contains the separator in quotation marks."
            )
    names += [""] * (width - len(names))
    columns = [[row[at] if at < len(row) else "" for _, row in body] for at in range(width)]
    kept = [at for at in range(width) if names[at] or any(map(text_of, columns[at]))]
    # Pandas saves two columns of row numbers when it has read the first of them as data.
    while len(kept) > 1 and any(names) and _UNNAMED.fullmatch(names[kept[0]]):
        if not counts_up(columns[kept[0]], by):
            break
        kept.pop(0)
    bands = restored(names)
    return ColumnTable(
        [bands.get(names[at], names[at]) for at in kept],
        [columns[at] for at in kept],
        [number for number, _ in body],
        grid.first_column + margin + kept[0],
        grid.separator,
    )


def _names(header: list[Cell], first: list[Cell], width: int, by: Sequence[Stratum]) -> list[str]:
    """A header's names, one cell along if it is short as in R's write.table; none for a title."""
    names = [text_of(cell) for cell in header]
    if not names or not names[0] or len(names) >= width:
        return names
    if len(names) == width - 1:
        # A header that does name the labels is short because a number has a separator in it.
        unnamed = names[0].casefold() not in [each.name.casefold() for each in by]
        worded = any(is_word(cell) or is_known(text_of(cell), by) for cell in first)
        if counts_up(first) or (unnamed and worded):
            return ["", *names]
        if not unnamed:
            return names
    return names if any(is_label(name, by) for name in names) else []


def _filled_lines(grid: Grid) -> tuple[list[_Line], int]:
    """The rows that hold something, cut to their last cell, and the blank columns to their left."""
    lines = []
    for number, cells in enumerate(grid.rows, grid.first_row):
        row = list(cells)
        while row and not text_of(row[-1]):
            row.pop()
        if row and not text_of(row[0]).startswith("sep="):
            lines.append((number, row))
    starts = [
        next(at for at, cell in enumerate(row) if text_of(cell))
        for _, row in lines
        if _has_entries(row)
    ]
    margin = min(starts, default=0)
    return [(number, row[margin:]) for number, row in lines if row[margin:]], margin


def _has_entries(row: list[Cell]) -> bool:
    return not is_comment(row) and any(map(is_number, row))


def is_label(text: str, by: Sequence[Stratum]) -> bool:
    """Whether a text is one of the model's labels or any age band, even one turned into a date."""
    return bool(is_known(text, by) or parse_band(text) or bands_behind(text))


def _is_data(row: list[Cell], width: int, by: Sequence[Stratum]) -> bool:
    """Whether a row is part of the table. One without its entries is, and is refused later."""
    first = text_of(row[0])
    if is_comment(row):
        return False
    if is_number(first) or (first and is_missing(first)) or is_label(first, by):
        return True
    return _has_entries(row) and len(row) >= width


def _is_header(body: list[_Line], by: Sequence[Stratum], notes: list[str]) -> bool:
    """Whether a first row that has numbers or labels in it names the columns."""
    (number, row), rest = body[0], [cells for _, cells in body[1:]]
    texts = [text_of(cell) for cell in row]
    labelled = [is_word(text) and is_label(text, by) for text in texts]
    if labelled[0] and not any(labelled[1:]) and is_word(rest[0][0]):
        return False
    # Words above numbers. One alone among numbers is a slip, unless it is a label such as 84+.
    over = [
        text
        for at, text in enumerate(texts)
        if text and all(at < len(below) and is_number(below[at]) for below in rest[-2:])
    ]
    words = [text for text in over if is_word(text)]
    if words and (len(words) == len(over) or all(is_label(text, by) for text in over[1:])):
        return len(words) > 1 or words[0] != texts[0] or len(over) == 1 or counts_up(texts[1:])
    if 2 * len(words) > len(over):
        return True

    def are_names(cells: list[str]) -> bool:
        return bool(cells) and (counts_up(cells) or all(is_known(cell, by) for cell in cells))

    if not texts[0]:
        return all(parse_band(text) or is_word(text) for text in texts[1:])
    if is_word(texts[0]) and not is_label(texts[0], by):
        return are_names(texts[1:])
    if not are_names(texts):
        return False
    if all(len(below) == len(row) + 1 for below in rest):
        return True
    if len(by) == 2 and by[0] == by[1] and len(row) > 1:
        return len(rest) == len(row) and (texts[0] == "0" or len(row) == len(by[0].labels))
    if len(by) == 2:
        return len(rest) == len(by[0].labels) and len(row) == len(by[1].labels)
    if len(row) > 1:
        # Two lines of two are as likely to be a column beside its row numbers.
        return len(rest) == 1 and (len(row) > 2 or text_of(rest[0][0]) != "1")
    if texts == ["0"] and len(body) != len(by[0].labels):
        if all(text_of(below[0]).isdigit() for below in rest):
            notes.append(
                f"the 0 in row {number} was taken for the header that pandas writes. Put a name in "
                "its place, or above it if it is an entry."
            )
        return True
    return False


def _header_above(row: list[Cell], width: int, by: Sequence[Stratum]) -> list[Cell]:
    """The last line above the entries, unless it is a title or a comment."""
    if is_comment(row):  # NumPy writes its header so.
        first = text_of(row[0]).lstrip("# ")
        row = [first, *row[1:]] if first else row[1:]
        return row if len(row) == width and any(is_label(text_of(c), by) for c in row) else []
    filled = sum(bool(text_of(cell)) for cell in row)
    return row if filled > 1 or width <= 2 else []


def _rejoin_decimals(body: list[_Line], notes: list[str]) -> list[_Line]:
    """One column with decimal commas has no other separator, so it arrives cut in two."""
    rows = [[text_of(cell) for cell in row] for _, row in body]
    if not all(re.fullmatch(r"-?\d+(,\d+(e[+-]?\d+)?)?", ",".join(row)) for row in rows):
        return body
    if all(len(row) == 2 for row in rows) and counts_up([row[0] for row in rows]):
        notes.append(
            f"{','.join(rows[0])!r} was taken for a row number and an entry. If its comma is a "
            "decimal mark, save the file with decimal points; if not, give both columns a name."
        )
        return body
    return [(number, [",".join(row)]) for (number, _), row in zip(body, rows, strict=True)]
