"""`read_cases`: from a file or a data frame to one series of counts."""

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, SeasonalWarning, suggest
from .cells import listing, quoted, text_of
from .dates import ORDERS, WEEK_SYSTEMS
from .grid import Grid, frame_grid, read_grids
from .records import Record, Selection, select
from .series import Cases, looks_cumulative
from .table import NotHere, Table, find_table
from .times import Spelling, Time

OPTIONS = ("time", "column", "where", "sum", "sheet", "dates", "weeks", "decimal")

_BUNDLED = Path(__file__).parents[2] / "examples"
_DECIMAL_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}
_ALL_TOGETHER = re.compile(
    r"(grand )?totale?s?|totalt|all|all (ages|regions)|(ins)?gesamt|world", re.I
)


def read_cases(
    source: Any,
    *,
    time: str | None = None,
    column: str | None = None,
    where: Mapping[str, Any] | Sequence[str] | str | None = None,
    sum: bool = False,
    sheet: str | None = None,
    dates: str | None = None,
    weeks: str | None = None,
    decimal: str | None = None,
) -> Cases:
    """Read one series of case counts from a CSV, TSV or Excel file, or from a data frame.

    The separator, encoding, header and spelling of dates and numbers are worked out from the file.
    Where it is ambiguous, an `InputError` names the option that settles it (`--column` on the
    command line is `column=` here). Negative counts and falling totals give a `SeasonalWarning`.

    Args:
        source: A path, the name of a bundled series, or a pandas frame or series.
        time: The column of times, or several, as in "YEAR,WEEK".
        column: The column of counts.
        where: Keep the rows with these values: `{"region": "North"}` or `"region=North"`.
            A list of values for one column keeps the rows with any of them.
        sum: Add up rows that share a time. A sum with a missing part is missing.
        sheet: The sheet of a workbook.
        dates: "day-first", "month-first" or "year-first".
        weeks: "iso" or "cdc".
        decimal: The decimal mark, "point" or "comma".

    Returns:
        `.times` (ascending; dates or numbers), `.values` (NaN is missing) and `.to_frame()`.

    >>> cases = sj.read_cases("france_2020")
    >>> str(cases.times[-1]), float(cases.values[-1])
    ('2020-03-27', 32964.0)
    """
    given = Spelling(
        _choice("dates", dates, ORDERS),
        _choice("weeks", weeks, WEEK_SYSTEMS),
        _DECIMAL_MARKS.get(_choice("decimal", decimal, tuple(_DECIMAL_MARKS)) or ""),
    )
    filters = _filters(where)
    time, column = (None if name is None else str(name) for name in (time, column))
    is_path = isinstance(source, str | os.PathLike)
    if not is_path and not hasattr(source, "iloc"):
        raise InputError(
            f"read_cases takes a path or a pandas data frame, not {type(source).__name__}. "
            'Wrap arrays as pandas.DataFrame({"time": times, "cases": counts}).'
        )
    label = os.fspath(source) if is_path else "the data frame"
    try:
        grids = read_grids(_locate(label), sheet) if is_path else [frame_grid(source)]
        grid, table, selection = _select_on_one_sheet(grids, time, column, filters, given)
        label += f", sheet {grid.sheet!r}" if len(grids) > 1 or sheet else ""
        cases = _assemble(table, selection, sum, label)
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    for note in cases.notes:
        warnings.warn(f"{label}: {note}", SeasonalWarning, stacklevel=2)
    return cases


def as_cases(data: Any, **options: Any) -> Cases:
    """`data` if it is already a series of counts, else what `read_cases` makes of it."""
    for name in options:
        if name not in OPTIONS:
            raise InputError(f"Unknown argument {name!r}. {suggest(name, OPTIONS)}")
        if isinstance(data, Cases):
            raise InputError(f"The counts are already read. Give {name!r} to read_cases instead.")
    return data if isinstance(data, Cases) else read_cases(data, **options)


def _choice(option: str, value: str | None, choices: Sequence[str]) -> str | None:
    if value is not None and str(value).lower() not in choices:
        raise InputError(f"--{option} is one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value and value.lower()


def _filters(where: Mapping[str, Any] | Sequence[str] | str | None) -> dict[str, list[str]]:
    if isinstance(where, Mapping):
        lists = {k: v if isinstance(v, list | tuple | set) else [v] for k, v in where.items()}
        return {str(name): list(map(str, values)) for name, values in lists.items()}
    filters: dict[str, list[str]] = {}
    for condition in [where] if isinstance(where, str) else where or ():
        name, equals, value = condition.partition("=")
        if not equals:
            raise InputError(f"--where takes COLUMN=VALUE, not {condition!r}.")
        filters.setdefault(name, []).append(value)
    return filters


def _locate(name: str) -> Path:
    bundled = {path.stem: path for path in _BUNDLED.glob("*.csv")}
    path = Path(os.path.expanduser(name))
    if os.path.exists(path):
        return path
    if name in bundled:
        return bundled[name]
    raise InputError(
        f"there is no such file. Give the path of a file on this "
        f"computer, or a bundled series: {', '.join(bundled)}."
    )


def _select_on_one_sheet(
    grids: list[Grid],
    time: str | None,
    column: str | None,
    filters: dict[str, list[str]],
    given: Spelling,
) -> tuple[Grid, Table, Selection]:
    """The selection from the only grid that has the times and the columns asked for."""
    named = [name for name in (time, column, *filters) if name is not None]
    found, refused, lacking = [], [], []
    for grid in grids:
        try:
            table = find_table(grid, named)
            found.append((grid, table, select(table, time, column, filters, given)))
        except NotHere as error:
            lacking.append((grid, error))
        except InputError as error:
            refused.append((grid, error))
    candidates = [repr(g.sheet) for g, _, _ in found] + [repr(g.sheet) for g, _ in refused]
    if len(candidates) > 1:
        raise InputError(
            f"several sheets could be meant: {listing(candidates, 20)}. Choose one with --sheet, "
            "or with --column name a column that only one of them has."
        )
    if found:
        return found[0]
    grid, cause = refused[0] if refused else max(lacking, key=lambda each: len(each[0].rows))
    raise InputError(f"sheet {grid.sheet!r}: {cause}" if len(grids) > 1 else str(cause))


def _assemble(table: Table, selection: Selection, add: bool, source: str) -> Cases:
    by_time: dict[Time, list[Record]] = {}
    for record in selection.records:
        by_time.setdefault(record.time, []).append(record)
    if not by_time:
        raise InputError("no row has a time that can be read. Name the column with --time.")
    groups = [by_time[time] for time in sorted(by_time)]
    notes = list(selection.notes)
    if shared := [group for group in groups if len(group) > 1]:
        if not add:
            raise _several_rows(table, selection.labels, shared[0])
        _refuse_double_counting(table, selection.labels, max(shared, key=len))
        _refuse_hidden_total(table, shared)
        sizes = sorted({len(group) for group in groups})
        if len(sizes) > 1:
            notes.append(
                f"The sums are of {sizes[0]} rows at some times and {sizes[-1]} at others, "
                "so they may not all cover the same places."
            )
    dated = isinstance(groups[0][0].time, date)
    times = np.array([group[0].time for group in groups], "datetime64[D]" if dated else float)
    values = np.array([sum(record.value for record in group) for group in groups], float)
    rows = np.array([table.row_numbers[group[0].row] for group in groups])
    if np.isnan(values).all():
        raise InputError(
            f"every count in {quoted(selection.name)} is missing in the chosen rows"
            + (" (a sum with a missing part is missing)" if shared else "")
            + ". Choose others with --column or --where."
        )
    cases = Cases(times, values, rows, selection.name, source, selection.reading)
    return replace(cases, notes=(*notes, *_oddities(cases)))


def _varying_labels(table: Table, labels: list[int], group: list[Record]) -> dict[int, list[str]]:
    """The columns that differ between rows of one time, those with words first."""
    rows = [table.rows[record.row] for record in group]
    found = {
        index: list(dict.fromkeys(text_of(row[index]) if index < len(row) else "" for row in rows))
        for index in sorted(labels, key=lambda index: table.kinds[index] != "text")
    }
    return {index: values for index, values in found.items() if len(values) > 1}


def _several_rows(table: Table, labels: list[int], group: list[Record]) -> InputError:
    rows = listing([str(table.row_numbers[record.row]) for record in group], 4)
    cause = f"several rows have the time {text_of(group[0].time)} (rows {rows})."
    varying = _varying_labels(table, labels, group)
    if not varying:
        return InputError(f"{cause} Remove the repeats, or add them up with --sum.")
    wordy = [index for index in varying if table.kinds[index] == "text"] or list(varying)
    index = max(wordy, key=lambda index: len(varying[index]))
    example = f"{table.names[index] or index + 1}={varying[index][0]}"
    return InputError(
        f"{cause} They differ in {quoted(table.names[index])}: "
        f"{listing([quoted(value) for value in varying[index]], 5)}. "
        f"Choose with --where, as in --where {example!r}, or add them up with --sum."
    )


def _refuse_double_counting(table: Table, labels: list[int], group: list[Record]) -> None:
    for index, values in _varying_labels(table, labels, group).items():
        if total := next(filter(_ALL_TOGETHER.fullmatch, values), None):
            example = f"{table.names[index] or index + 1}={total}"
            raise InputError(
                f"--sum would count cases twice, since the rows include {total!r} beside its "
                f"parts. Take --where {example!r}, or repeat --where for each part to add."
            )


def _refuse_hidden_total(table: Table, groups: list[list[Record]]) -> None:
    """A country's row among those of its regions gives itself away by equalling their sum."""
    telling = [group for group in groups if sum(record.value > 0 for record in group) > 2]
    totals = [
        record
        for group in telling
        if 2 * (record := max(group, key=lambda each: each.value)).value
        == sum(each.value for each in group)
    ]
    if len({record.value for record in totals}) >= 3 and len(totals) >= 0.8 * len(telling):
        raise InputError(
            f"--sum would count cases twice: row {table.row_numbers[totals[0].row]} is the sum of "
            "the other rows of its time, and so on at later times. Choose it with --where, or "
            "repeat --where for each part to add."
        )


def _oddities(cases: Cases) -> list[str]:
    values, describe = cases.values, cases.describe
    notes = []
    if negative := [describe(i, f"{values[i]:.15g}") for i in np.flatnonzero(values < 0)]:
        notes.append(f"Negative counts, kept as they are: {listing(negative)}.")
    known = np.flatnonzero(~np.isnan(values))
    falls = [
        describe(known[i + 1], f"{values[known[i]]:.15g} to {values[known[i + 1]]:.15g}")
        for i in np.flatnonzero(np.diff(values[known]) < 0)
    ]
    if falls and looks_cumulative(values, cases.name):
        notes.append(f"The counts look like running totals, but they fall at {listing(falls)}.")
    return notes
