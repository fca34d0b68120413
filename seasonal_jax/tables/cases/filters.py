"""The rows that --where keeps, and notes on those that it may have missed."""

import re

from ...errors import suggest
from .cells import quoted, text_of
from .spelling import Parts, Record
from .table import NotHere, Table, kind_of, refuse_uncalculated


def rows_where(table: Table, filters: dict[int, list[str]]) -> list[int]:
    rows = list(range(len(table.rows)))
    for index, values in filters.items():
        cells = table.column(index)
        for row in rows:
            refuse_uncalculated(cells[row], f"row {table.row_numbers[row]}")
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


def other_spellings(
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


def unlabelled_rows(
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


def _loosely(label: str) -> str:
    """A label without regard to case or spacing. Punctuation matters: "<5" is not ">5"."""
    return re.sub(r"^(\d+)\.0+$", r"\1", " ".join(label.casefold().split()))
