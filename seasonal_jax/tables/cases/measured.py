"""Measurements such as temperatures, read as counts are: one column of values for each group."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import date
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError, suggest
from ..labels import Stratum, find_label
from .cells import listing, matches, quoted, text_of
from .columns import time_columns
from .crosstab import unfold
from .filters import rows_where
from .grid import Grid, read_grids
from .months import MONTH, months_across, months_down
from .read import filters_of, spelling_of
from .records import Selection, select, select_by_rows, select_columns
from .sheets import on_one_sheet
from .spans import days_to_the_middle
from .spelling import Record, Spelling
from .table import NotHere, Table, find_table
from .totals import varying_labels

SPELLING_KEYS = ("dates", "weeks", "decimal", "times_are", "dates_are")
READING_KEYS = ("time", "sheet", *SPELLING_KEYS)
_MONTHS = tuple(map(float, range(1, 13)))


class Measured(NamedTuple):
    """Values by time and group, in ascending order of time. NaN is missing."""

    times: np.ndarray  # Dates or numbers.
    shifts: np.ndarray  # The days from each date to the middle of its span.
    values: np.ndarray
    are_months: bool  # Whether the times are 1 to 12, of no year.
    notes: list[str]


class _Request(NamedTuple):
    time: str | None
    column: str | None
    where: dict[str, list[str]]
    by: Stratum | None
    given: Spelling
    repeats: bool


def read_measured(
    path: Path,
    column: str | None,
    where: Mapping[str, object] | None,
    by: Stratum | None,
    reading: Mapping[str, str | None],
    repeats: bool,
) -> Measured:
    """The chosen values of a file. Only if they repeat are months numbered 1 to 12 a year's."""
    for key in reading:
        if key not in READING_KEYS:
            raise InputError(f"unknown key {key!r}. {suggest(key, READING_KEYS)}")
    given = spelling_of(*map(reading.get, SPELLING_KEYS))
    request = _Request(reading.get("time"), column, filters_of(where), by, given, repeats)
    expected = [*_names(request), *(value for each in request.where.values() for value in each)]
    grids = read_grids(path, reading.get("sheet"), [*expected, *(by.labels if by else ())])
    return on_one_sheet(grids, lambda grid: _read(grid, request))[1]


def _names(request: _Request) -> list[str]:
    return [name for name in (request.time, request.column, *request.where) if name is not None]


def _read(grid: Grid, request: _Request) -> Measured:
    given = request.given
    # Unlike a count, a measurement of 1.234 between commas is not in the thousands.
    if grid.separator == "," and not given.decimal:
        cells = (text_of(cell) for row in grid.rows for cell in row)
        if not any("," in cell and cell[-1].isdigit() for cell in cells):
            given = replace(given, decimal=".")
    # Dates are kept as written here, and moved to the middles of their spans below.
    table, chosen = _table(grid, request._replace(given=replace(given, dates_are="ends")))
    selections = _selections(table, chosen)
    are_months = chosen.time == MONTH
    for selection in selections:
        _refuse_repeats(table, selection)
        if not (are_months or table.unfolded):
            _refuse_disorder(table, selection.records)

    times = sorted({record.time for each in selections for record in each.records})
    if are_months:
        if not set(times) <= set(_MONTHS):
            raise InputError("a number among the months is not from 1 to 12. Correct its row.")
        times = list(_MONTHS)  # So that a month with no row is reported as missing.
    positions = {time: position for position, time in enumerate(times)}
    values = np.full((len(times), len(selections)), np.nan)
    for group, selection in enumerate(selections):
        records = selection.records
        values[[positions[each.time] for each in records], group] = [each.value for each in records]
    days = [time for time in times if isinstance(time, date)]
    shifts = (
        days_to_the_middle(selections[0], days, given.dates_are) if days else [0.0] * len(times)
    )
    notes = list(dict.fromkeys(note for each in selections for note in each.notes))
    stamps = np.array(times, "datetime64[D]" if days else float)
    return Measured(stamps, np.array(shifts), values, are_months, notes)


def _table(grid: Grid, request: _Request) -> tuple[Table, _Request]:
    """The table in the grid, and the request in that table's terms."""
    time, column, where, by, given, repeats = request
    as_numbers = given.times_are == "numbers"
    if column is None and not as_numbers and (table := unfold(grid, time, where, False, given)):
        return table, request
    monthly = request._replace(time=MONTH, given=replace(given, times_are="numbers"))
    if time is None and (table := months_across(grid, repeats and not as_numbers)):
        if column is None:
            return table, monthly._replace(column="value")
        for index, name in enumerate(table.names[:-2]):
            if matches(column, list(map(text_of, table.column(index)))):
                where = {**where, name or str(index + 1): [column]}
                return table, monthly._replace(column="value", where=where)
        raise NotHere(
            f"the months run across the header, and no row is labelled {column!r}. Leave out "
            "`column`, and choose a row with `where`."
        )
    named = [*_names(request), *(by.labels if by else ())]
    table = find_table(grid, named)
    months = months_down(grid, table, named, repeats and not as_numbers)
    if months and (time is None or months.names.index(MONTH) in matches(time, table.names)):
        return months, monthly
    return table, request


def _selections(table: Table, request: _Request) -> list[Selection]:
    time, column, where, by, given, _ = request
    if by is None:
        return [select(table, time, column, where, given)]
    filters = {table.find(name, "--where"): values for name, values in where.items()}
    headers = _found([] if table.across else table.names, by)
    if all(headers) and column is None:
        for label, places in zip(by.labels, headers, strict=True):
            if places[1:]:
                raise InputError(f"several columns are named for {label!r}. Keep one of them.")
        columns = [places[0] for places in headers]
        times = time_columns(table, time, set(columns))
        return select_columns(table, times, columns, filters, given)

    rows = rows_where(table, filters)
    nearest, holders = headers, []
    for index, name in enumerate(table.names):
        if index in table.across or name == MONTH:
            continue
        cells = table.column(index)
        words = list(dict.fromkeys(text_of(cells[row]) for row in rows))
        found = _found(words, by)
        nearest = max(nearest, found, key=lambda each: sum(map(bool, each)))
        # Groups that are merely numbered would be found among any days or values.
        if all(found) and (not by.is_count or len(words) == len(found) or matches(by.name, [name])):
            holders.append((index, {words[i]: g for g, places in enumerate(found) for i in places}))
    holders = [each for each in holders if matches(by.name, [table.names[each[0]]])] or holders
    if len(holders) == 1:
        return select_by_rows(table, time, column, where, given, *holders[0])
    if holders:
        names = listing([quoted(table.names[index]) for index, _ in holders])
        raise InputError(f"the groups could be in any of {names}. Name one column {by.name!r}.")
    if all(headers):
        raise InputError("`by` takes a column for each group here. Leave out `column`.")
    absent = [repr(label) for label, places in zip(by.labels, nearest, strict=True) if not places]
    raise NotHere(
        f"`by` needs each group of {by.name!r} among the headers, or among the values of one "
        f"column. Not found: {listing(absent) or f'a column named {by.name!r}'}."
    )


def _found(words: list[str], by: Stratum) -> list[list[int]]:
    """For each group, the positions of the words that name it."""
    places: list[list[int]] = [[] for _ in by.labels]
    for position, word in enumerate(words):
        if (group := find_label(word, by.labels)) is not None:
            places[group].append(position)
    return places


def _refuse_repeats(table: Table, selection: Selection) -> None:
    if not (group := next((each for each in selection.by_time().values() if each[1:]), None)):
        return
    rows = listing([str(table.row_numbers[record.row]) for record in group], 4)
    cause = f"the time {text_of(group[0].time)} is repeated (rows {rows})."
    varying = varying_labels(table, selection.labels, group)
    for index, labels in varying.items():
        if table.kinds[index] == "text":
            name = table.handle(index)
            raise InputError(
                f"{cause} The rows differ in {name!r}: {listing(list(map(quoted, labels)), 5)}. "
                f"Choose with `where`, as in where = {{ {name!r} = {quoted(labels[0])} }}."
            )
    raise InputError(f"{cause} Keep one row for each time, or choose rows with `where`.")


def _refuse_disorder(table: Table, records: list[Record]) -> None:
    steps = list(pairwise(records))
    ranks = {time: rank for rank, time in enumerate(sorted(record.time for record in records))}
    rising = [ranks[earlier.time] < ranks[later.time] for earlier, later in steps]
    if len(set(rising)) > 1:
        earlier, later = steps[rising.index(2 * sum(rising) < len(rising))]
        raise InputError(
            f"the times are out of order: {text_of(later.time)} (row "
            f"{table.row_numbers[later.row]}) follows {text_of(earlier.time)}. Correct the time, "
            "or sort the rows."
        )
