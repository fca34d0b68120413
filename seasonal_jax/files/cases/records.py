"""The rows that the user selected, each as a time and a count."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from typing import NamedTuple

from ...errors import InputError, suggest
from .cells import Cell, is_missing, listing, matches, quoted, text_of
from .columns import count_column, number_reader, time_columns
from .numbers import is_number
from .table import NotHere, Table, kind_of, role_of
from .times import Parts, Spelling, Time, time_reader

_TOTAL = re.compile(r"(grand |sub-?)?(total\w*|sum|summe|summa|(ins)?gesamt|average|mean)\b", re.I)
_BEGINNING = re.compile(r"start|begin|commenc|d[eé]but|inicio|\bw/c\b", re.I)


class Record(NamedTuple):
    time: Time
    value: float
    row: int  # The position in the table's rows.


@dataclass
class Selection:
    """Records in the file's order, with what is needed to describe them."""

    name: str
    reading: str
    labels: list[int]  # The columns that may tell apart rows of the same time.
    records: list[Record] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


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

    counts = None if column is None else table.find(column, "--column")
    times = time_columns(table, time, set() if counts is None else {counts})
    if counts is None:
        counts = count_column(table, {*times, *filters})
    elif counts in times:
        raise InputError("--time and --column name the same column. Name two different ones.")
    names = [table.names[index] for index in times]
    parts = list(zip(*map(table.column, times), strict=True))
    reader = time_reader(table, names, parts, given)
    cells = table.column(counts)
    # A total that someone added below the table may be written another way.
    timed = {each for each in set(parts) if kind_of(each[0]) in ("number", "calendar")}
    evidence = [cell for cell, each in zip(cells, parts, strict=True) if each in timed]
    read_number = number_reader(table, evidence, given.decimal)

    labels = [index for index in range(len(table.names)) if index not in (*times, counts)]
    selection = Selection(table.names[counts], reader.reading, labels)
    undated = []
    for row in _rows_where(table, filters):
        place = f"row {table.row_numbers[row]}"
        moment = reader.read(parts[row], place)
        if moment is None:
            if _is_undated_count(table, row, parts[row], cells[row], names, reader.reading):
                undated.append(f"{place} ({quoted(parts[row][-1])}: {text_of(cells[row])})")
            continue
        _check_width(table, row)
        place = f"{place}, column {quoted(selection.name)}"
        value = _count(read_number(cells[row], place), cells[row], place)
        selection.records.append(Record(moment, value, row))
    if undated:
        selection.notes.append(f"Counts with no time were left out: {listing(undated)}.")
    selection.notes += _other_spellings(table, filters, parts, selection.records)
    selection.notes += _unlabelled_rows(table, filters, parts, selection.records)
    selection.notes += _first_days(names[-1], selection.records)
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
    corner = table.names[0] if labels and role_of(table.names[0]) else ""
    reader = time_reader(table, [corner], [(name,) for name in headings], given)
    moments = {}
    for index, name in zip(table.across, headings, strict=True):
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
    for row in _rows_where(table, filters):
        if not filters and not any(is_number(cells[row]) for cells in columns.values()):
            continue  # A note below the table.
        _check_width(table, row)
        for index, moment in moments.items():
            cell = columns[index][row]
            place = f"row {table.row_numbers[row]}, column {table.names[index]!r}"
            selection.records.append(
                Record(moment, _count(read_number(cell, place), cell, place), row)
            )
    return selection


def _rows_where(table: Table, filters: dict[int, list[str]]) -> list[int]:
    rows = list(range(len(table.rows)))
    for index, values in filters.items():
        cells = table.column(index)
        texts = {cell: text_of(cell) for cell in set(cells)}
        options = sorted({texts[cells[row]] for row in rows})
        present = set(map(_loosely, options))
        for value in values:
            if _loosely(text_of(value)) not in present:
                raise NotHere(
                    f"no row has {quoted(table.names[index])} = {value!r}, as --where asks. "
                    + suggest(value, options)
                )
        accepted = {_loosely(text_of(value)) for value in values}
        kept = {cell for cell, text in texts.items() if _loosely(text) in accepted}
        rows = [row for row in rows if cells[row] in kept]
    return rows


def _other_spellings(
    table: Table, filters: dict[int, list[str]], parts: list[Parts], records: list[Record]
) -> list[str]:
    """Notes on labels such as "Italy*" that appear only at the times when "Italy" does not."""
    chosen = {parts[record.row] for record in records}
    notes = []
    for index, values in filters.items():
        cells = table.column(index)
        beside = {cell for cell, each in zip(cells, parts, strict=True) if each in chosen}
        for cell in sorted(set(cells) - beside, key=text_of):
            label = _loosely(text_of(cell))
            for value in values:
                if (
                    re.search(rf"(?<!\w){re.escape(_loosely(value))}(?!\w)", label)
                    and value.strip()
                    and label != _loosely(value)
                ):
                    notes.append(
                        f"Row {table.row_numbers[cells.index(cell)]} has {quoted(cell)}, which "
                        f"was left out. If it means {value!r}, give a second --where for it."
                    )
    return notes[:3]


def _unlabelled_rows(
    table: Table, filters: dict[int, list[str]], parts: list[Parts], records: list[Record]
) -> list[str]:
    """A note if a label is written only on the first row of its block, as pivot tables do."""
    rows, chosen = {record.row for record in records}, {parts[record.row] for record in records}
    for index in filters:
        cells = table.column(index)
        for row in sorted(row + 1 for row in rows if row + 1 < len(cells) and row + 1 not in rows):
            timed = kind_of(parts[row][-1]) in ("number", "calendar")
            if timed and not text_of(cells[row]) and parts[row] not in chosen:
                return [
                    f"Row {table.row_numbers[row]} has nothing in {quoted(table.names[index])}, "
                    "and was left out. If the label above holds for it, fill the column down."
                ]
    return []


def _first_days(name: str, records: list[Record]) -> list[str]:
    """A note if weeks are dated by their first day, which would put a fit a week early."""
    days = {record.time.toordinal() for record in records if isinstance(record.time, date)}
    weekly = len(days) > 1 and len({day % 7 for day in days}) == 1
    if not weekly or not _BEGINNING.search(name):
        return []
    return [
        f"The dates in {quoted(name)} begin their weeks and were kept as written, but a fit takes "
        "a count to end on its date. Use a column of last days, or set `origin` 6 days earlier."
    ]


def _loosely(label: str) -> str:
    """A label without regard to case or spacing. Punctuation matters: "<5" is not ">5"."""
    return re.sub(r"^(\d+)\.0+$", r"\1", " ".join(label.casefold().split()))


def _count(value: float | None, cell: Cell, place: str) -> float:
    if value is None and not is_missing(cell):
        raise InputError(
            f"{place}: {quoted(cell)} is text where a count should be. Put the number there, or "
            "leave the cell empty if it is unknown, or choose another column with --column."
        )
    return math.nan if value is None else value


def _is_undated_count(
    table: Table, row: int, parts: Parts, count: Cell, names: list[str], reading: str
) -> bool:
    """Tell a count with no time (True) from a note (False); refuse a time that is misspelt."""
    texts = [text_of(cell) for cell in parts]
    cells = [text_of(cell) for cell in table.rows[row]]
    place = f"row {table.row_numbers[row]}"
    is_comment = cells[0].startswith("#") and not is_missing(cells[0])
    if is_comment or any(map(_TOTAL.match, [cells[0], *texts])):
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


def _check_width(table: Table, row: int) -> None:
    """Refuse a row that a stray separator, as in an unquoted 1,234, has pushed out of line."""
    cells, width = table.rows[row], len(table.names)
    if table.separator == " " and 1 < len(cells) < width:
        raise InputError(
            f"row {table.row_numbers[row]} has {len(cells)} cells, but the header has {width}, and "
            "spaces do not show which is empty. Write NA there, or save the file as CSV."
        )
    if len(cells) <= width or table.separator is None:
        return
    usual = min(len(other) for other in table.rows[max(0, row - 2) : row + 3])
    texts = [text_of(cell) for cell in cells]
    split_number = table.separator == "," and re.search(
        r"\0\d{1,3}\0\d{3}\0", "\0" + "\0".join(texts) + "\0"
    )
    if any(texts[width:]) or (split_number and len(cells) > usual):
        raise InputError(
            f"row {table.row_numbers[row]} has {len(cells)} cells, but the header has {width}. "
            f"Put quotes round any number or label that contains {table.separator!r}, or name "
            "the extra column."
        )
