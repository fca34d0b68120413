"""A table with years on one axis and their weeks or months on the other, as one row a time."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise

from ...errors import InputError
from .cells import Cell, is_missing, listing, matches, quoted, text_of, words_of
from .dates import WEEK_WORD, integers, month_named
from .filters import rows_where
from .grid import Grid
from .numbers import MARKS, is_number, to_number
from .spelling import Spelling
from .table import Table
from .vocabulary import names_a_total, names_only_a_time, role_of, unit_of, units_in

_HEADER_ROWS = 30
_FOOTNOTE = re.compile(r"\s*([*†‡¹²³]+|\(\D*\))$")
_YEAR = re.compile(r"(?:([^\W\d]+) ?)?((?:1[6-9]|2[01])\d\d)(?:\.0+|[年년]|[-/–](\d\d|\d{4}))?")


@dataclass(frozen=True)
class _Mark:
    """A place on an axis. The unit is "year", "season", "month", "week", or None if not said."""

    unit: str | None
    number: int

    @property
    def is_year(self) -> bool:
        return self.unit in ("year", "season")


def unfold(
    grid: Grid, time: str | None, where: Mapping[str, list[str]], add: bool, given: Spelling
) -> Table | None:
    """The table of labels, year, week or month, and count; None if the grid is not of this kind.

    It is None too if the options ask for one value a year, which the table as it stands gives.
    """
    filled = grid.filled
    for position, header in enumerate(filled[:_HEADER_ROWS]):
        across = _axis_across(grid.rows[header])
        if not across:
            continue
        above = [text_of(cell) for cell in grid.rows[filled[position - 1]]] if position else []
        names = [" ".join(text_of(cell).split()) for cell in grid.rows[header]]
        over = {above[i] for i in across if i < len(above) and is_number(names[i])} - {""}
        if len(over) == len(across) or any(map(is_number, names[: min(across)])):
            continue  # A row of data, under names of its own.
        # An export with two rows of headings names the side in the upper one.
        for index in reversed(filled[:position]):
            for column, name in enumerate(map(text_of, grid.rows[index][: min(across)])):
                if (index == filled[position - 1] and any(above[1:])) or names_only_a_time(name):
                    names[column] = names[column] or name
        below = filled[position + 1 :]
        table = Table(
            names,
            [grid.rows[index] for index in below],
            [index + grid.first_row for index in below],
            " ".join(text_of(cell) for row in grid.rows[: header + 1] for cell in row),
            grid.separator,
            [],
        )
        by_year = next(iter(across.values())).is_year
        side = _axis_down(table, across, given)
        if side is None or (time is not None and not matches(time, [names[side]])):
            continue
        filters = {i: values for name, values in where.items() for i in matches(name, names)}
        if by_year and side in filters:
            return None
        if by_year and add:
            cells = table.column(side)
            chosen = [cells[row] for row in rows_where(table, filters) if _mark(cells[row])]
            if len(set(chosen)) == len(chosen):
                return None
        return _one_row_a_time(table, side, across, " ".join(above[min(across) :]), given)
    return None


def _mark(cell: Cell) -> _Mark | None:
    text = _FOOTNOTE.sub("", text_of(cell))
    if whole := [n for mark in MARKS if (n := to_number(text, mark)) and n.is_integer()]:
        text = f"{whole[0]:.0f}"
    if match := _YEAR.fullmatch(text):
        word, year, following = match[1], int(match[2]), match[3]
        if following:
            return _Mark("season", year) if int(following) % 100 == (year + 1) % 100 else None
        return _Mark("year", year) if not word or word in "Xx" or role_of(word) == "year" else None
    if month := month_named(text):
        return _Mark("month", month)
    found = integers((text,))
    if not found or found[0] > 99:
        return None
    word = "" if is_number(text) else re.sub(r"[\d 第]", "", " ".join(words_of(text)))
    if word in ("", "x", "m", "s", "v"):  # R names its columns X1 and V1, and S1 may be a semester.
        return _Mark(None, found[0])
    unit = "week" if re.fullmatch(WEEK_WORD, word) else role_of(word)
    return _Mark(unit, found[0]) if unit in ("week", "month") else None


def _axis_across(row: list[Cell]) -> dict[int, _Mark]:
    """The columns whose headings are different years, or different weeks or months."""
    marks = {index: mark for index, cell in enumerate(row) if (mark := _mark(cell))}
    if len({mark.unit for mark in marks.values()}) != 1:
        return {}
    if len(marks) == 1 and role_of(text_of(row[0])) != "month":
        return {}
    return marks if len(set(marks.values())) == len(marks) else {}


def _axis_down(table: Table, across: dict[int, _Mark], given: Spelling) -> int | None:
    """The column that holds the other part of the time."""
    by_year = next(iter(across.values())).is_year
    if any(
        kind == "calendar" and not _mark(table.column(i)[0]) for i, kind in enumerate(table.kinds)
    ):
        return None  # The rows have dates of their own.
    for index, name in enumerate(table.names):
        if index in across or is_number(name):
            continue
        cells = [
            row[index]
            for row in table.rows[:200]
            if sum(map(bool, map(text_of, row))) > 1 and index < len(row)
        ]
        units = [mark.unit for mark in map(_mark, cells) if mark]
        wanted: set[str | None] = {"week", "month"} if by_year else {"year", "season"}
        if len(across) == 1:  # Beside one year, numbered months are a series as they stand.
            wanted &= {"month"}
        elif unit_of(name) in wanted or (by_year and given.unit and given.times_are and index == 0):
            wanted.add(None)
        if sum(unit in wanted for unit in units) > len(cells) / 2:
            return index
    return None


def _one_row_a_time(
    table: Table, side: int, across: dict[int, _Mark], heading: str, given: Spelling
) -> Table:
    by_year = next(iter(across.values())).is_year
    cells = table.column(side)
    down = [_mark(cell) for cell in cells]
    # Where years are written in full, a small number among them is not one.
    full = not by_year and any(mark and mark.is_year for mark in down)
    down = [mark if mark and mark.is_year == full else None for mark in down]
    marks = [mark for mark in down if mark], list(across.values())
    within, years = marks if by_year else marks[::-1]
    corner = table.names[side]
    unit = _unit(within, corner, heading, given)
    next_year = _after_the_new_year([mark.number for mark in within], years, unit)

    labels = [index for index in range(len(table.names)) if index != side and index not in across]
    columns = [table.column(index) for index in labels]
    rows: list[list[Cell]] = []
    numbers, padding = [], set()
    for row, (line, mark) in enumerate(zip(table.rows, down, strict=True)):
        if mark:
            table.check_width(row)
        for index, top in across.items():
            count = line[index] if index < len(line) else ""
            moment: list[Cell] = (
                [str(top.number), cells[row]] if by_year else [cells[row], table.names[index]]
            )
            if mark:
                year, part = (top.number, mark.number) if by_year else (mark.number, top.number)
                moment = [f"{year + (part in next_year):02}", str(part)]
                # A table has a cell for week 53 even in the years that have no such week.
                if part == 53 and (is_missing(count) or to_number(count, ".") == 0):
                    padding.add(len(rows))
            elif integers(moment):  # Such as a footnote's 3, which would pass for the year 2003.
                if not is_number(count):
                    continue
                raise InputError(
                    f"row {table.row_numbers[row]}: {quoted(cells[row])} is not a "
                    f"{unit if by_year else 'year'} as the other rows write it. Correct or delete "
                    "the row."
                )
            rows.append([*(column[row] for column in columns), *moment, count])
            numbers.append(table.row_numbers[row])
    year_name = corner if role_of(corner) == "year" else "year"
    spelt = (
        text_of(next(cell for cell in cells if _mark(cell)))
        if by_year
        else table.names[min(across)]
    )
    part_name = corner if role_of(corner) == unit else unit
    return replace(
        table,
        names=[*(table.names[index] for index in labels), year_name, part_name, "cases"],
        rows=rows,
        row_numbers=numbers,
        title=f"{table.title} {re.sub(r'[0-9]', '', spelt)}",
        unfolded=True,
        padding=frozenset(padding),
        notes=_other_columns(table, side, across),
    )


def _unit(within: list[_Mark], corner: str, heading: str, given: Spelling) -> str:
    evidence = (
        {mark.unit for mark in within} - {None},
        {given.unit if given.times_are else None},
        {unit_of(corner)},
        units_in(f"{corner} {heading}") - {"year"},
        {given.unit},
    )
    for units in evidence:
        if units in ({"week"}, {"month"}):
            return str(units.pop())
    raise InputError(
        "each year has numbered counts, which could be its weeks or its months. Say which with "
        "--weeks iso, --weeks cdc or --times-are months, or choose one column with --column."
    )


def _after_the_new_year(numbers: list[int], years: list[_Mark], unit: str) -> set[int]:
    """The weeks or months that fall in the second year of a season: those after 52, 1 or 12, 1."""
    order = list(dict.fromkeys(numbers))
    falls = [i for i, (a, b) in enumerate(pairwise(order), 1) if b < a]
    turns = len(falls) == 1 and order[-1] < order[0] and order[0] - order[-1] + len(order) > 3
    seasons = {mark.unit == "season" for mark in years}
    if seasons == {True} and turns:
        return set(order[falls[0] :])
    if True in seasons or turns:
        raise InputError(
            f"the table runs by seasons, and does not show in which calendar year each {unit} "
            f"falls. Label the seasons as in 2019-20 and put the {unit}s in the season's order, or "
            "choose one column with --column."
        )
    return set()


def _other_columns(table: Table, side: int, across: dict[int, _Mark]) -> tuple[str, ...]:
    """A note on the columns of numbers that are neither on the axis nor totals."""
    others = [
        index
        for index, name in enumerate(table.names)
        if index > min(across) and index not in (side, *across) and table.kinds[index] == "number"
        if not names_a_total(name)
        and not units_in(name) & {"year", "quarter"}
        and not re.fullmatch(r"[QT][1-4]|All", name, re.IGNORECASE)
    ]
    names = listing([quoted(table.names[index]) for index in others])
    return (f"Columns that name no time were left out: {names}.",) if others else ()
