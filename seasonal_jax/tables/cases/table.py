"""Find the table in a grid: its header among the titles and notes, and the rows below it."""

import re
from collections import Counter
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from itertools import pairwise

from ...errors import InputError, suggest
from .cells import UNCALCULATED, Cell, is_missing, listing, matches, text_of
from .dates import is_calendar
from .grid import Grid
from .numbers import is_number, to_number
from .vocabulary import names_only_a_time, role_of, unit_of
from .workbook import USUAL_EPOCH

_SAMPLE = 300
_CODE = re.compile(r"(1[89]|20)\d\d([0-5]\d|[01]\d[0-3]\d|\.[0-5]?\d)")


def kind_of(cell: Cell) -> str:
    """One of "number", "calendar", "missing" and "text"."""
    if is_number(cell):
        return "number"
    if is_missing(cell) or cell == UNCALCULATED:
        return "missing"
    return "calendar" if is_calendar(cell) else "text"


def refuse_uncalculated(cell: Cell, place: str) -> None:
    """Refuse a formula with no stored result, which is not a missing value."""
    if cell == UNCALCULATED:
        raise InputError(
            f"{place} has a formula with no stored result. Open the workbook in a spreadsheet "
            "program, recalculate it and save it, or write the values in place of the formulas."
        )


@dataclass(frozen=True)
class Table:
    """Named columns over numbered rows. `across` lists the columns whose names are times."""

    names: list[str]
    rows: list[list[Cell]]
    row_numbers: list[int]
    title: str
    separator: str | None
    across: list[int]
    epoch: date = USUAL_EPOCH  # Day 0 of a spreadsheet's day numbers.
    unfolded: bool = False  # Whether it ends in the year, part and count of a table with two axes.
    padding: frozenset[int] = frozenset()  # Rows that may be there only to fill a rectangle.
    notes: tuple[str, ...] = ()

    def column(self, index: int) -> list[Cell]:
        return [row[index] if index < len(row) else "" for row in self.rows]

    @cached_property
    def kinds(self) -> list[str]:
        """For each column, the commonest kind of cell that is not missing, in rows of data."""
        spread = self.rows[:: max(1, len(self.rows) // _SAMPLE)]
        sample = [[kind_of(cell) for cell in row] for row in spread]
        data = [row for row in sample if _count_values(row) > 1] or sample
        return [_commonest(data, index) for index in range(len(self.names))]

    def find(self, name: str, option: str) -> int:
        """The position of the column that the user named, or numbered from 1."""
        found = matches(name, self.names)
        if len(found) > 1:
            positions = listing([str(index + 1) for index in found])
            raise InputError(
                f"columns {positions} are all named {name!r}. Give {option} the number of one."
            )
        if found:
            return found[0]
        if name.isdecimal() and 1 <= int(name) <= len(self.names):
            return int(name) - 1
        names = [each for index, each in enumerate(self.names) if index not in self.across]
        raise NotHere(f"{option} names no column: {name!r}. {suggest(name, names)}")

    def handle(self, index: int) -> str:
        """What `find` takes for a column: its name, or its number if it has none."""
        return self.names[index] or str(index + 1)

    def check_width(self, row: int) -> None:
        """Refuse a row that a stray separator, as in an unquoted 1,234, has pushed out of line."""
        cells, width = self.rows[row], len(self.names)
        if self.separator == " " and 1 < len(cells) < width:
            raise InputError(
                f"row {self.row_numbers[row]} has {len(cells)} cells, but the header has {width}, "
                "and spaces do not show which is empty. Write NA there, or save the file as CSV."
            )
        if len(cells) <= width or self.separator is None:
            return
        usual = min(len(other) for other in self.rows[max(0, row - 2) : row + 3])
        texts = [text_of(cell) for cell in cells]
        split_number = self.separator == "," and re.search(
            r"\0\d{1,3}\0\d{3}\0", "\0" + "\0".join(texts) + "\0"
        )
        if any(texts[width:]) or (split_number and len(cells) > usual):
            raise InputError(
                f"row {self.row_numbers[row]} has {len(cells)} cells, but the header has {width}. "
                f"Put quotes round any number or label that contains {self.separator!r}, or name "
                "the extra column."
            )


class NotHere(InputError):
    """The table lacks what was asked for, so another sheet may be the one that was meant."""


def find_table(grid: Grid, named: list[str]) -> Table:
    """The table in `grid`. `named` are the columns that the user mentioned."""
    filled = grid.filled
    top = [grid.rows[index] for index in filled[:_SAMPLE]]
    kinds = [[kind_of(cell) for cell in row] for row in top]
    if not any(map(_count_values, kinds)):
        raise NotHere("there are no rows of data: no cell holds a date or a number.")

    header, across = _header_of_times(top, kinds)
    start = header + 1
    if not across:
        header, start = _header_of_names(top, kinds, named)
    rows = [grid.rows[index] for index in filled[start:]]
    if header < 0:
        names = [str(grid.first_column + index) for index in range(max(map(len, top[start:])))]
    else:
        names = _names(top, header)
        # R's write.table puts no cell above its row numbers.
        if rows and all(
            len(row) == len(names) + 1 and row[0] == str(number)
            for number, row in enumerate(rows, 1)
        ):
            names = ["", *names] if grid.separator in (" ", "\t") else names
    row_numbers = [index + grid.first_row for index in filled[start:]]
    title = " ".join(text_of(cell) for row in top[:start] for cell in row)
    return Table(names, rows, row_numbers, title, grid.separator, across, grid.epoch)


def _count_values(kinds: list[str]) -> int:
    return kinds.count("number") + kinds.count("calendar")


def _commonest(rows: list[list[str]], index: int) -> str:
    counts = Counter(row[index] for row in rows if index < len(row) and row[index] != "missing")
    return max(("calendar", "number", "text"), key=counts.__getitem__) if counts else "missing"


def _header_of_times(rows: list[list[Cell]], kinds: list[list[str]]) -> tuple[int, list[int]]:
    """The row whose cells are the times of the columns below it, and those columns."""
    for index, row in enumerate(kinds):
        below = next((later for later in kinds[index + 1 :] if _count_values(later)), [])
        across = [column for column, kind in enumerate(row) if kind == "calendar"]
        if not across and row[0] != "number":  # Years or day numbers: 2018, 2019, 2020.
            across = [column for column, kind in enumerate(row) if kind == "number"]
            numbers = [to_number(rows[index][column], ".") or 0 for column in across]
            coded = all(_CODE.fullmatch(text_of(rows[index][column])) for column in across)
            if coded and unit_of(text_of(rows[index][0])) and below[:1] == ["text"]:
                pass  # Such as 202052, 202053, 202101, after a name that says they are times.
            elif len(numbers) < 3 or any(b - a != 1 for a, b in pairwise(numbers)):
                across = []
            elif index and len(across) < kinds[index - 1].count("text"):
                across = []  # A row of counts under a header of names.
            elif role_of(text_of(rows[index][0])) and below[:1] != ["text"]:
                across = []  # Times down the side, and a series for each year.
        under = [below[column] for column in across if column < len(below)]
        if len(across) > 2 and not below and not index:
            raise NotHere("there are no rows of data below the header.")
        if len(across) > 1 and "calendar" not in under and "number" in under:
            # A misspelt date between good ones must be refused later, not passed over now.
            span = list(range(across[0], across[-1] + 1))
            words = sum(not re.search(r"\d", text_of(rows[index][column])) for column in span)
            if words <= len(span) / 5:
                return index, span
        if _count_values(row) > 1 and row == below:
            break
    return -1, []


def _header_of_names(
    rows: list[list[Cell]], kinds: list[list[str]], named: list[str]
) -> tuple[int, int]:
    """The header row (-1 if there is none) and the first row after it and its units."""
    data = [row for row in kinds if _count_values(row) > 1] or kinds
    width = max(map(len, data))
    usual = [_commonest(data, column) for column in range(width)]
    valued = [column for column in range(width) if usual[column] in ("number", "calendar")]
    if not valued:
        raise NotHere("there are no rows of data: no column holds dates or numbers.")
    anchor = usual.index("calendar") if "calendar" in usual else valued[0]

    def is_data(row: list[str]) -> bool:
        return anchor < len(row) and row[anchor] == usual[anchor]

    def is_heading(index: int) -> bool:
        row = kinds[index]
        if anchor < len(row) > 2 and names_only_a_time(text_of(rows[index][anchor])):
            return True  # The other names may be numbers: week, 2019, 2020.
        under = [row[column] for column in valued if column < len(row)]
        # One name may be blank: data frames are saved with none above their index.
        named_enough = under.count("text") >= max(1, min(len(valued) - 1, 2))
        return len(row) > 1 and named_enough and not is_data(row)

    def merit(index: int) -> tuple[int, ...]:
        names = [name for name in map(text_of, rows[index]) if not is_missing(name)]
        return (
            sum(bool(matches(name, names)) for name in named),
            sum(not name.startswith(("(", "[", "#")) for name in names[1:]),
            any(role_of(name) for name in names if not name.startswith(("(", "["))),
            len(set(names)),
            -abs(index - start),
        )

    # Lines such as "Exported, 2024-01-31" pass for data; real data has a second value or a sequel.
    starts = [
        index
        for index, row in enumerate(kinds)
        if is_data(row) and (_count_values(row) > 1 or all(map(is_data, kinds[index + 1 :][:1])))
    ] or [next(index for index, row in enumerate(kinds) if is_data(row))]
    headings = list(filter(is_heading, range(len(rows))))
    start = next((index for index in starts[:5] if headings and headings[0] < index), starts[0])
    above = [index for index in headings if index < start]
    if not above or sum(_count_values(row) > 1 for row in kinds[: above[0]]) > 2:
        return -1, starts[0]
    header = max(above, key=merit)
    # Rows between the header and the first good row are kept, so that a bad one is reported.
    with_digits = (
        index
        for index in range(header + 1, start)
        if any(re.match(r"\d", text_of(cell)) for cell in rows[index])
    )
    return header, next(with_digits, start)


def _names(rows: list[list[Cell]], header: int) -> list[str]:
    """The header's names; one that repeats is prefixed with the group name above it."""
    names = [" ".join(text_of(cell).split()) for cell in rows[header]]
    names[0] = names[0].removeprefix("# ")
    above = [text_of(cell) for cell in rows[header - 1]] if header else []
    if sum(map(bool, above)) > 1:
        counts, group = Counter(names), ""
        for index, name in enumerate(names):
            group = (above[index] if index < len(above) else "") or group
            if name and counts[name] > 1:
                names[index] = f"{group} {name}".strip()
    return names
