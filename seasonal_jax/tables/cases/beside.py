"""What the other columns of a row say about its time."""

import re
from collections.abc import Iterator
from datetime import date, timedelta
from typing import NamedTuple

from . import dates
from .cells import Cell, text_of
from .columns import combinations
from .numbers import is_number, number_or_zero
from .spelling import Parts
from .table import Table
from .vocabulary import edge_of, role_of


class DateColumn(NamedTuple):
    """One reading of a column of dates, each with the time of its row."""

    name: str
    edge: str | None
    days: set[tuple[Parts, date]]


def numbered_days(
    table: Table, role: str | None, cells: list[Cell]
) -> tuple[dict[Cell, date | None], str] | None:
    """The dates of numbers such as 20200315 and 43905, and how they were read."""
    texts = {cell: re.sub(r"\.0+$", "", text_of(cell)) for cell in cells}
    if cells and all(re.fullmatch(r"(1[89]|20)\d{6}", text) for text in texts.values()):
        return {
            cell: dates.make_date(int(text[:4]), int(text[4:6]), int(text[6:]))
            for cell, text in texts.items()
        }, "dates"
    values = {cell: number_or_zero(cell) for cell in cells}
    since = f" since {table.epoch.year}" if table.epoch.year > 1900 else ""
    # No count of days or years is this large, so under a date's name these are dates.
    epochs = (
        (10_000, 80_000, table.epoch, 1, f"spreadsheet day numbers{since}", ("date",)),
        (1e8, 5e9, date(1970, 1, 1), 86_400, "Unix seconds, UTC", ("date", "time")),
        (1e11, 5e12, date(1970, 1, 1), 86_400_000, "Unix milliseconds, UTC", ("date", "time")),
    )
    for low, high, epoch, per_day, reading, roles in epochs:
        if values and role in roles and all(low <= value <= high for value in values.values()):
            return {
                cell: epoch + timedelta(days=value // per_day) for cell, value in values.items()
            }, f"dates, from {reading}"
    return None


def dates_beside(table: Table, parts: list[Parts]) -> Iterator[DateColumn]:
    """Each column of dates, once for each order of day and month that it leaves open."""
    for index, name in enumerate([] if table.across else table.names):
        role, edge = role_of(name), edge_of(name)
        if table.kinds[index] != "calendar" and role != "date" and not edge:
            continue
        cells = table.column(index)
        distinct = set(cells)
        readings: list[dict[Cell, date | None]] = []
        if any(map(dates.date_readings, distinct)):
            readings = [
                {cell: dates.date_readings(cell).get(order) for cell in distinct}
                for order in dates.possible_orders(distinct)
            ]
        elif numbered := numbered_days(table, "date", list(filter(is_number, distinct))):
            readings = [numbered[0]]
        rows = set(zip(parts, cells, strict=True))
        for days in readings:
            yield DateColumn(name, edge, {(own, d) for own, cell in rows if (d := days.get(cell))})


def numbers_beside(table: Table, parts: list[Parts], role: str) -> Iterator[set[tuple[Parts, int]]]:
    """Each column of years, months or days, as its numbers with the times of their rows."""
    for index, name in enumerate([] if table.across else table.names):
        if role_of(name) == role and table.kinds[index] in ("number", "text"):
            rows = set(zip(parts, table.column(index), strict=True))
            numbers = {cell: dates.integers((cell,)) for cell in {cell for _, cell in rows}}
            yield {(own, found[0]) for own, cell in rows if (found := numbers[cell])}


def weeks_beside(table: Table, parts: list[Parts]) -> Iterator[set[tuple[Parts, int, int]]]:
    """Each way that the rows give a year and a week, with the times of those rows."""
    if table.across:
        return
    for columns in combinations(table):
        if role_of(table.names[columns[-1]]) == "week":
            rows = set(zip(parts, *map(table.column, columns), strict=True))
            yield {(row[0], pair[0], pair[1]) for row in rows if (pair := dates.integers(row[1:]))}
    for index, kind in enumerate(table.kinds):
        if kind == "calendar":
            marked = set(zip(parts, table.column(index), strict=True))
            yield {(own, *week) for own, cell in marked if (week := dates.marked_week(cell))}
