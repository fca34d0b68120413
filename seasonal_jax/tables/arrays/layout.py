"""Where in a table an array stands: in a column, in a row, in a block, or one entry to a line."""

from collections.abc import Sequence
from itertools import permutations, product
from math import prod
from typing import NamedTuple

import numpy as np

from ...errors import InputError, suggest
from ..cases.cells import is_missing, listing, matches, quoted, words_of
from ..cases.numbers import is_number
from ..labels import Stratum, find_label
from .groups import same_groups
from .margins import (
    Labels,
    column_labels,
    holds_labels,
    is_group,
    is_named,
    row_labels,
    suitability,
)
from .table import ColumnTable, is_known

_SECOND_WORDS = {"contact", "contactee", "contacted", "cnt", "to", "destination", "column", "j"}
_MOST_STRATA = 8


class Layout(NamedTuple):
    """The row and column of each entry, and the file's labels along each axis if it has any."""

    rows: np.ndarray
    columns: np.ndarray
    labels: list[Labels]


def find_layout(table: ColumnTable, by: Sequence[Stratum], column: str | None) -> Layout:
    """The layout that a table's labels and shape show, with axes in the order of `by`."""
    value = None if column is None else _named_column(table, column)
    keys = [at for at in range(len(table.columns)) if at != value and holds_labels(table, at, by)]
    if len(by) == 1:
        return _vector(table, by[0], keys, value)
    if len(by) > 2 or value is not None or _is_long(table, by, keys):
        return _long(table, by, value)
    return _block(table, by, keys)


def _named_column(table: ColumnTable, column: str) -> int:
    found = matches(column, table.names)
    if len(found) > 1:
        raise InputError(f"{len(found)} columns are called {column!r}. Rename all but one.")
    if not found:
        advice = suggest(column, filter(None, table.names))
        advice = advice if any(table.names) else "The file has no header, so leave out `column`."
        raise InputError(f"there is no column {column!r}. {advice}")
    return found[0]


def _value_column(table: ColumnTable, taken: Sequence[int]) -> int:
    free = [at for at in range(len(table.columns)) if at not in taken]
    numeric = [at for at in free if any(map(is_number, table.columns[at]))] or free
    if len(numeric) == 1:
        return numeric[0]
    if not numeric:
        raise InputError("there is no column of numbers beside the labels. Add one.")
    advice = "Choose one with `column`" if any(table.names) else "Keep one, or add a header"
    names = listing([table.title(at) for at in numeric])
    raise InputError(f"several columns could hold the entries: {names}. {advice}.")


def _vector(table: ColumnTable, stratum: Stratum, keys: list[int], value: int | None) -> Layout:
    if len(table.lines) == 1 and value is None and len(table.columns) - len(keys) > 1:
        columns, labels = column_labels(table, [stratum], keys, None)
        return Layout(np.zeros(len(columns), dtype=int), np.array(columns, dtype=int), [labels])
    rows, labels, _ = row_labels(table, [stratum], keys)
    value = _value_column(table, keys) if value is None else value
    return Layout(np.array(rows, dtype=int), np.full(len(rows), value), [labels])


def _block(table: ColumnTable, by: Sequence[Stratum], keys: list[int]) -> Layout:
    first, second = by
    rows, down, corner = row_labels(table, by, keys)
    columns, across = column_labels(table, by, keys, down if first == second else None)
    if first == second and len(rows) == len(columns):
        # Labels on one side of a square serve both, since nobody orders the two differently.
        down, across = down or across, across or down
        if first.is_count and down and across and same_groups(down, across):
            # Position decides, but a group must have the same position on both sides.
            order = dict(zip((find_label(label, down) for label in across), columns, strict=True))
            columns, across = [order[at] for at in range(len(down))], down
    at_rows, at_columns = np.meshgrid(np.array(rows, int), np.array(columns, int), indexing="ij")
    straight = suitability(down, first) + suitability(across, second), is_named(corner, first)
    turned = suitability(down, second) + suitability(across, first), is_named(corner, second)
    if turned > straight:
        return Layout(at_rows.T, at_columns.T, [across, down])
    return Layout(at_rows, at_columns, [down, across])


def _repeating(table: ColumnTable, value: int | None) -> list[int]:
    """The columns that could label the lines of a long table."""
    return [
        at
        for at, cells in enumerate(table.columns)
        if at != value
        and not (len(cells) > 1 and len(set(cells)) == len(cells) and all(map(is_number, cells)))
        and all(not is_number(text) or text.isdigit() for text in table.texts(at))
    ]


def _is_long(table: ColumnTable, by: Sequence[Stratum], keys: list[int]) -> bool:
    if sum(any(suitability(table.texts(at), each) for each in by) for at in keys) > 1:
        return any(len(set(table.columns[at])) < len(table.lines) for at in keys)
    if len(table.lines) <= len(table.columns) or len(table.lines) in [len(s.labels) for s in by]:
        return False
    columns = [table.columns[at] for at in _repeating(table, None)[:2]]
    sizes = [len(set(cells)) for cells in columns]
    return len(columns) == 2 and max(sizes) < len(table.lines) <= prod(sizes)


def _key_columns(table: ColumnTable, by: Sequence[Stratum], value: int | None) -> Sequence[int]:
    """The column of labels for each stratum, by its labels, its name, and last by its place."""
    candidates = _repeating(table, value)
    if len(candidates) < len(by):
        names = ", ".join(each.name for each in by)
        advice = "Add them" if len(by) > 2 or value is None else "For a matrix, leave out `column`"
        raise InputError(
            f"a long table needs a column of labels for each of {names}, and a column of entries. "
            f"{advice}."
        )

    def merit(at: int, stratum: Stratum) -> float:
        texts = table.texts(at)
        sized = len(set(texts)) == len(stratum.labels)
        return 4 * suitability(texts, stratum) + 2 * is_named(table.names[at], stratum) + sized

    merits = {(at, each): merit(at, each) for at in candidates for each in set(by)}
    candidates.sort(key=lambda at: -max(merits[at, each] for each in by))
    shortlist = sorted(candidates[: max(_MOST_STRATA, len(by))])
    choices = permutations(shortlist, len(by)) if len(by) <= _MOST_STRATA else [tuple(shortlist)]
    best = list(
        max(choices, key=lambda keys: sum(map(merits.__getitem__, zip(keys, by, strict=True))))
    )
    for one, other in permutations(range(len(by)), 2):
        if one < other and by[one] == by[other]:
            marked = [_SECOND_WORDS & set(words_of(table.names[best[at]])) for at in (one, other)]
            if marked[0] and not marked[1]:
                best[one], best[other] = best[other], best[one]
    return best


def _long(table: ColumnTable, by: Sequence[Stratum], value: int | None) -> Layout:
    keys = _key_columns(table, by, value)
    value = _value_column(table, keys) if value is None else value
    texts = [table.texts(at) for at in keys]
    axes = []
    for each, stratum in zip(texts, by, strict=True):
        distinct = list(dict.fromkeys(each))
        axis = [label for label in distinct if is_group(label, len(distinct), [stratum])]
        axes.append(sorted(axis, key=int) if all(map(str.isdecimal, axis)) else axis)
    found: dict[tuple[str, ...], int] = {}
    for row, labels in enumerate(zip(*texts, strict=True)):
        if any(is_missing(label) and not is_known(label, by) for label in labels):
            raise InputError(f"row {table.lines[row]} lacks a label. Fill it in.")
        if found.setdefault(labels, row) != row:
            raise InputError(
                f"rows {table.lines[found[labels]]} and {table.lines[row]} are both for "
                f"{', '.join(map(quoted, labels))}. Keep one row for each combination."
            )
    rows = []
    for labels in product(*axes):
        if labels not in found:
            raise InputError(
                f"there is no row for {', '.join(map(quoted, labels))}. Add one, with 0 if there "
                "are none."
            )
        rows.append(found[labels])
    shape = [len(axis) for axis in axes]
    return Layout(np.array(rows, dtype=int).reshape(shape), np.full(shape, value), list(axes))
