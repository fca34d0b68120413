"""`read_cases`: from a file or a data frame to one series of counts."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np

from ...errors import InputError, SeasonalWarning, suggest
from .cells import listing, quoted, text_of
from .crosstab import unfold
from .dates import ORDERS, WEEK_SYSTEMS
from .grid import Grid, frame_grid, read_grids
from .records import Selection, select
from .series import Cases, falls_are_noise, looks_cumulative
from .sheets import on_one_sheet
from .spelling import DATE_KINDS, TIME_KINDS, Record, Spelling
from .table import Table, find_table
from .totals import refuse_double_counting, refuse_hidden_total, stray_total_notes, varying_labels

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "str | os.PathLike[str] | pd.DataFrame | pd.Series"
Where = Mapping[str, object] | Sequence[str] | str | None
Key = TypeVar("Key")
# Takes what `select` takes, and gives several selections.
Chooser = Callable[
    [Table, str | None, str | None, dict[str, list[str]], Spelling], dict[Key, Selection]
]

OPTIONS = (
    *("time", "column", "where", "sum", "sheet", "dates", "weeks", "decimal"),
    *("times_are", "dates_are"),
)

_BUNDLED = Path(__file__).parents[2] / "examples"
_DECIMAL_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}


def read_cases(
    source: Source,
    *,
    time: str | None = None,
    column: str | None = None,
    where: Where = None,
    sum: bool = False,
    sheet: str | None = None,
    dates: str | None = None,
    weeks: str | None = None,
    decimal: str | None = None,
    times_are: str | None = None,
    dates_are: str | None = None,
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
        times_are: What times such as 202103 and 2021.03 are: "weeks", "months" or "numbers".
        dates_are: "starts" if each date begins its week or month, which is then dated by its
            last day; "ends" to keep the dates as written, with no warning.

    Returns:
        `.times` (ascending; dates or numbers), `.values` (NaN is missing) and `.to_frame()`.

    >>> cases = sj.read_cases("france_2020")
    >>> str(cases.times[-1]), float(cases.values[-1])
    ('2020-03-27', 32964.0)
    """
    given = spelling_of(dates, weeks, decimal, times_are, dates_are)
    found = read_chosen(source, select_one, (), given, time, column, where, sum, sheet)
    (cases,) = found.values()
    for note in cases.notes:
        warnings.warn(f"{cases.source}: {note}", SeasonalWarning, stacklevel=2)
    return cases


def select_one(
    table: Table, time: str | None, column: str | None, where: dict[str, list[str]], given: Spelling
) -> dict[int, Selection]:
    """The `Chooser` of a single series."""
    return {0: select(table, time, column, where, given)}


def read_chosen(
    source: Source,
    choose: Chooser[Key],
    labels: Sequence[str],
    given: Spelling,
    time: str | None,
    column: str | None,
    where: Where,
    add: bool,
    sheet: str | None,
) -> dict[Key, Cases]:
    """The series that `choose` finds, in one pass. `labels` may stand in the header."""
    filters = filters_of(where)
    time, column = (None if name is None else str(name) for name in (time, column))
    is_path = isinstance(source, str | os.PathLike)
    if not is_path and not hasattr(source, "iloc"):
        raise InputError(
            f"read_cases takes a path or a pandas data frame, not {type(source).__name__}. "
            'Wrap arrays as pandas.DataFrame({"time": times, "cases": counts}).'
        )
    label = os.fspath(source) if isinstance(source, str | os.PathLike) else "the data frame"
    named = [name for name in (time, column, *filters) if name is not None] + [*labels]
    expected = [*named, *(value for values in filters.values() for value in values)]

    def read(grid: Grid) -> tuple[Table, dict[Key, Selection]]:
        whole = column is None and given.times_are != "numbers"
        table = unfold(grid, time, filters, add, given) if whole else None
        table = table or find_table(grid, named)
        return table, choose(table, time, column, filters, given)

    try:
        grids = read_grids(_locate(label), sheet, expected) if is_path else [frame_grid(source)]
        grid, (table, chosen) = on_one_sheet(grids, read)
        label += f", sheet {grid.sheet!r}" if len(grids) > 1 or sheet else ""
        return {key: _assemble(table, each, add, label) for key, each in chosen.items()}
    except InputError as error:
        raise InputError(f"{label}: {error}") from None


def require_options(options: Mapping[str, object]) -> None:
    """Raise for a name that `read_cases` does not take."""
    for name in options:
        if name not in OPTIONS:
            raise InputError(f"Unknown argument {name!r}. {suggest(name, OPTIONS)}")


def as_cases(data: "Cases | Source", **options: Any) -> Cases:
    """`data` if it is already a series of counts, else what `read_cases` makes of it."""
    require_options(options)
    for name in options:
        if isinstance(data, Cases):
            raise InputError(f"The counts are already read. Give {name!r} to read_cases instead.")
    return data if isinstance(data, Cases) else read_cases(data, **options)


def spelling_of(
    dates: str | None,
    weeks: str | None,
    decimal: str | None,
    times_are: str | None,
    dates_are: str | None,
) -> Spelling:
    """The options that say how a file is written, checked."""
    return Spelling(
        _choice("dates", dates, ORDERS),
        _choice("weeks", weeks, WEEK_SYSTEMS),
        _DECIMAL_MARKS.get(_choice("decimal", decimal, tuple(_DECIMAL_MARKS)) or ""),
        _choice("times-are", times_are, TIME_KINDS),
        _choice("dates-are", dates_are, DATE_KINDS),
    )


def _choice(option: str, value: str | None, choices: Sequence[str]) -> str | None:
    if value is not None and str(value).lower() not in choices:
        raise InputError(f"--{option} is one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value and value.lower()


def filters_of(where: Where) -> dict[str, list[str]]:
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


def _assemble(table: Table, selection: Selection, add: bool, source: str) -> Cases:
    by_time = selection.by_time()
    groups = [by_time[time] for time in sorted(by_time)]
    notes = list(selection.notes)
    if shared := [group for group in groups if len(group) > 1]:
        if not add:
            raise _several_rows(table, selection.labels, shared[0])
        refuse_double_counting(table, selection.labels, max(shared, key=len))
        refuse_hidden_total(table, shared)
        sizes = sorted({len(group) for group in groups})
        if len(sizes) > 1:
            notes.append(
                f"The sums are of {sizes[0]} rows at some times and {sizes[-1]} at others, "
                "so they may not all cover the same places."
            )
    notes += stray_total_notes(table, selection.labels, groups)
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
    return replace(cases, notes=(*notes, *_oddities(cases, table.unfolded)))


def _several_rows(table: Table, labels: list[int], group: list[Record]) -> InputError:
    rows = listing([str(table.row_numbers[record.row]) for record in group], 4)
    cause = f"several rows have the time {text_of(group[0].time)} (rows {rows})."
    varying = varying_labels(table, labels, group)
    if not varying:
        return InputError(f"{cause} Remove the repeats, or add them up with --sum.")
    wordy = [index for index in varying if table.kinds[index] == "text"] or list(varying)
    index = max(wordy, key=lambda index: len(varying[index]))
    example = f"{table.handle(index)}={varying[index][0]}"
    return InputError(
        f"{cause} They differ in {quoted(table.names[index])}: "
        f"{listing([quoted(value) for value in varying[index]], 5)}. "
        f"Choose with --where, as in --where {example!r}, or add them up with --sum."
    )


def _oddities(cases: Cases, by_year: bool) -> list[str]:
    values, describe = cases.values, cases.describe
    notes = []
    if negative := [describe(i, f"{values[i]:.15g}") for i in np.flatnonzero(values < 0)]:
        notes.append(f"Negative counts, kept as they are: {listing(negative)}.")
    known = np.flatnonzero(~np.isnan(values))
    falling = np.diff(values[known]) < 0
    if by_year and falling.any():
        # A table of the first weeks of each year falls between them, and that shows nothing.
        steps = np.diff(cases.times[known])
        falling &= steps < 4 * steps.min()
    falls = [
        describe(known[i + 1], f"{values[known[i]]:.15g} to {values[known[i + 1]]:.15g}")
        for i in np.flatnonzero(falling)
    ]
    if falls and looks_cumulative(values, cases.name) and not falls_are_noise(values, cases.name):
        notes.append(f"The counts look like running totals, but they fall at {listing(falls)}.")
    return notes
