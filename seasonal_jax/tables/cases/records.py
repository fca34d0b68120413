"""The rows that the user selected, each as a time and a count."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from ...errors import InputError
from .cells import UNCALCULATED, Cell, is_comment, is_missing, listing, matches, quoted, text_of
from .columns import count_column, number_reader, time_columns
from .filters import other_spellings, rows_where, unlabelled_rows
from .numbers import is_number
from .spelling import Parts, Record, Spelling, Time, TimeReader
from .starts import first_day_notes, single_days, to_last_days
from .table import NotHere, Table, kind_of, refuse_uncalculated
from .times import century_notes, time_reader
from .totals import Period, is_subtotal, period_named, refuse_mixed_periods
from .vocabulary import begins_as_a_total, unit_of


@dataclass
class Selection:
    """Records in the file's order, with what is needed to describe them."""

    name: str
    reading: str
    labels: list[int]  # The columns that may tell apart rows of the same time.
    records: list[Record] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    time_name: str = ""
    parts: list[Parts] = field(default_factory=list)  # The times as the file spells them.

    def by_time(self) -> dict[Time, list[Record]]:
        """The records of each time. There must be some."""
        by_time: dict[Time, list[Record]] = {}
        for record in self.records:
            by_time.setdefault(record.time, []).append(record)
        if not by_time:
            raise InputError("no row has a time that can be read. Name the column with --time.")
        return by_time


def select(
    table: Table,
    time: str | None,
    column: str | None,
    where: Mapping[str, list[str]],
    given: Spelling,
) -> Selection:
    """Read the rows of `table` that satisfy `where`."""
    filters = {table.find(name, "--where"): values for name, values in where.items()}
    if table.across:
        return _select_across(table, column, filters, given)

    times, counts = _columns(table, time, column, set(filters))
    return select_columns(table, times, [counts], filters, given)[0]


def select_columns(
    table: Table,
    times: list[int],
    columns: list[int],
    filters: dict[int, list[str]],
    given: Spelling,
) -> list[Selection]:
    """A selection for each of `columns`, with their calendar settled once for all."""
    names = [table.names[index] for index in times]
    parts = list(zip(*map(table.column, times), strict=True))
    reader = time_reader(table, names, parts, given)
    return [_select_down(table, times, parts, reader, index, filters, given) for index in columns]


def select_by_rows(
    table: Table,
    time: str | None,
    column: str | None,
    where: Mapping[str, list[str]],
    given: Spelling,
    index: int,
    groups: dict[str, int],
) -> list[Selection]:
    """Read a long table once, and deal its rows out by their labels in column `index`."""
    filters = {table.find(name, "--where"): values for name, values in where.items()}
    if table.across or table.unfolded:
        labelled = {**where, table.handle(index): list(groups)}
        whole = select(table, time, column, labelled, given)
    else:
        named = [] if column is None else [table.find(column, "--column")]
        times = time_columns(table, time, {index, *named})
        named = named or [count_column(table, {index, *times, *filters})]
        (whole,) = select_columns(table, times, named, {**filters, index: list(groups)}, given)
    cells = table.column(index)
    selections = [replace(whole, records=[]) for _ in set(groups.values())]
    for record in whole.records:
        selections[groups[text_of(cells[record.row])]].records.append(record)
    return selections


def _select_down(
    table: Table,
    times: list[int],
    parts: list[Parts],
    reader: TimeReader,
    counts: int,
    filters: dict[int, list[str]],
    given: Spelling,
) -> Selection:
    names = [table.names[index] for index in times]
    cells = table.column(counts)
    # A total that someone added below the table may be written another way.
    timed = {each for each in set(parts) if kind_of(each[0]) in ("number", "calendar")}
    evidence = [cell for cell, each in zip(cells, parts, strict=True) if each in timed]
    read_number = number_reader(table, evidence, given.decimal)

    labels = [index for index in range(len(table.names)) if index not in (*times, counts)]
    selection = Selection(table.names[counts], reader.reading, labels, notes=list(table.notes))
    undated = []
    subtotals: dict[Period, list[tuple[int, float]]] = {}
    for row in rows_where(table, filters):
        place = f"row {table.row_numbers[row]}"
        for cell in parts[row]:
            refuse_uncalculated(cell, place)
        moment = reader.read(parts[row], place)
        if moment is None:
            period = period_named(parts[row], reader.reading) if is_number(cells[row]) else None
            if period and not _is_passed_over(table, row, parts[row]):
                subtotals.setdefault(period, []).append((row, read_number(cells[row], place) or 0))
            elif row not in table.padding and _is_undated_count(
                table, row, parts[row], cells[row], names, reader.reading
            ):
                undated.append(f"{place} ({quoted(parts[row][-1])}: {text_of(cells[row])})")
            continue
        table.check_width(row)
        within = f"{names[-1]} {text_of(parts[row][-1])} of {text_of(parts[row][0])}"
        place += f", {within}" if table.unfolded else f", column {quoted(selection.name)}"
        value = _count(read_number(cells[row], place), cells[row], place)
        selection.records.append(Record(moment, value, row))
    records = selection.records
    for period, found in subtotals.items():
        if not is_subtotal(period, sum(value for _, value in found), records, reader.reading):
            row = found[0][0]
            raise _not_a_time(f"row {table.row_numbers[row]}", parts[row], reader.reading)
    refuse_mixed_periods(table, [index for index in labels if index not in filters], records)
    if undated:
        selection.notes.append(f"Counts with no time were left out: {listing(undated)}.")
    selection.notes += other_spellings(table, filters, parts, records)
    selection.notes += unlabelled_rows(table, filters, parts, records)
    selection.notes += _contradictions(table, reader, parts, records)
    return _with_dates_checked(table, selection, names[-1], parts, given)


def _columns(
    table: Table, time: str | None, column: str | None, labels: set[int]
) -> tuple[list[int], int]:
    """The columns of the times, and that of the counts."""
    if table.unfolded:
        *_, year, part, count = range(len(table.names))
        return [year, part], count
    counts = None if column is None else table.find(column, "--column")
    times = time_columns(table, time, set() if counts is None else {counts})
    if counts in times:
        raise InputError("--time and --column name the same column. Name two different ones.")
    return times, count_column(table, {*times, *labels}) if counts is None else counts


def _contradictions(
    table: Table, reader: TimeReader, parts: list[Parts], records: list[Record]
) -> list[str]:
    found = [
        f"row {table.row_numbers[row]} (to {text_of(time)}, but {reader.doubts[parts[row]]})"
        for time, _, row in records
        if parts[row] in reader.doubts
    ]
    if not found:
        return []
    return [
        f"The times were taken as {reader.reading}, which the dates beside them contradict: "
        f"{listing(found, 3)}. To use those dates, name their column with --time."
    ]


def _with_dates_checked(
    table: Table, selection: Selection, name: str, parts: list[Parts], given: Spelling
) -> Selection:
    """The selection with notes on its calendar, and with first days moved if the user asks."""
    records = selection.records
    selection.time_name, selection.parts = name, parts
    selection.notes += century_notes([record.time for record in records], parts)
    as_written = single_days(records, selection.reading, parts)
    if given.dates_are == "starts" and records:
        if not as_written:
            raise InputError(
                f"--dates-are starts is for single dates, and the times are {selection.reading}"
                + ", which already end their periods" * selection.reading.startswith("dates")
                + ". Leave it out."
            )
        selection.records, unit = to_last_days(name, records)
        selection.reading += f", moved to the last day of their {unit}"
    elif given.dates_are is None and as_written:
        selection.notes += first_day_notes(table, name, parts, records)
    return selection


def _select_across(
    table: Table, column: str | None, filters: dict[int, list[str]], given: Spelling
) -> Selection:
    """The same for a table with one column for each time; `column` is then a row's label."""
    labels = [index for index in range(len(table.names)) if index not in table.across]
    if column is not None:
        holders = [i for i in labels if matches(column, list(map(text_of, table.column(i))))]
        if not holders:
            raise NotHere(
                f"the times run across the header, and no row is labelled {column!r}. "
                "Leave out --column, and choose a row with --where."
            )
        filters = {**filters, holders[0]: [column]}
    headings = [table.names[index] for index in table.across]
    corner = table.names[0] if labels and unit_of(table.names[0]) else ""
    parts: list[Parts] = [(name,) for name in headings]
    reader = time_reader(table, [corner], parts, given)
    moments = {}
    for index, name in zip(table.across, headings, strict=True):
        refuse_uncalculated(name, "the header")
        moment = reader.read((name,), "the header")
        if moment is not None:
            moments[index] = moment
        elif re.match(r"\d", name):
            raise _not_a_time(f"the header, column {index + 1}", (name,), reader.reading)

    columns = {index: table.column(index) for index in moments}
    read_number = number_reader(
        table, [c for cells in columns.values() for c in cells], given.decimal
    )
    name = ", ".join(value for values in filters.values() for value in values)
    selection = Selection(name or "cases", reader.reading, labels)
    for row in rows_where(table, filters):
        counted = (is_number(each[row]) or each[row] == UNCALCULATED for each in columns.values())
        if not filters and not any(counted):
            continue  # A note below the table.
        table.check_width(row)
        for index, moment in moments.items():
            cell = columns[index][row]
            place = f"row {table.row_numbers[row]}, column {table.names[index]!r}"
            selection.records.append(
                Record(moment, _count(read_number(cell, place), cell, place), row)
            )
    return _with_dates_checked(table, selection, corner, parts, given)


def _count(value: float | None, cell: Cell, place: str) -> float:
    refuse_uncalculated(cell, place)
    if value is None and not is_missing(cell):
        raise InputError(
            f"{place}: {quoted(cell)} is text where a count should be. Put the number there, or "
            "leave the cell empty if it is unknown, or choose another column with --column."
        )
    return math.nan if value is None else value


def _is_passed_over(table: Table, row: int, parts: Parts) -> bool:
    """Whether a row with no time says that it is a comment or a total."""
    texts = map(text_of, [table.rows[row][0], *parts])
    return is_comment(table.rows[row]) or any(map(begins_as_a_total, texts))


def _is_undated_count(
    table: Table, row: int, parts: Parts, count: Cell, names: list[str], reading: str
) -> bool:
    """Tell a count with no time (True) from a note (False); refuse a time that is misspelt."""
    texts = [text_of(cell) for cell in parts]
    cells = [text_of(cell) for cell in table.rows[row]]
    place = f"row {table.row_numbers[row]}"
    if _is_passed_over(table, row, parts):
        return False
    if not is_number(count) and not re.fullmatch(r"\d+([-/.])\w+\1\w+", texts[-1]):
        other_header = (
            cells[: len(table.names)] != table.names and len(list(filter(None, cells))) > 1
        )
        if other_header and any(name and name in cells for name in names) and table.rows[row + 1 :]:
            below = table.rows[row + 1]
            if sum(kind_of(cell) in ("number", "calendar") for cell in below) > 1:
                raise InputError(f"{place} starts a second table. Put each in a file of its own.")
        return False
    if any(re.search(r"\d", text) for text in texts):
        raise _not_a_time(place, parts, reading)
    return True


def _not_a_time(place: str, parts: Parts, reading: str) -> InputError:
    return InputError(
        f"{place}: {', '.join(map(quoted, parts))} is not a time that can be read; the others were "
        f"taken as {reading}. Correct it (a date needs its year, as in 2020-03-15), or see the "
        "options --time, --dates and --weeks."
    )
