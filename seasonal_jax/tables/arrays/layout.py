"""Where in a table an array stands: in a column, in a row, in a block, or one entry to a line."""

import re
from collections.abc import Sequence
from itertools import permutations, product
from math import prod
from typing import NamedTuple

import numpy as np

from ...errors import InputError, suggest
from ..cases.cells import is_missing, listing, matches, quoted, words_of
from ..cases.numbers import is_number
from ..labels import Stratum, find_label, parse_band
from .groups import same_groups
from .table import Table, counts_up, is_known, is_total, is_word

Labels = list[str] | None

_AGE_WORDS = {"age", "ages", "agegroup", "alter", "group", "band"}
_COUNTER_WORDS = {"id", "index", "row", "no", "nr", "number", "x", "v1"}
_SECOND_WORDS = {"contact", "contactee", "contacted", "cnt", "to", "destination", "column", "j"}
_MOST_STRATA = 8


class Layout(NamedTuple):
    """The row and column of each entry, and the file's labels along each axis if it has any."""

    rows: np.ndarray
    columns: np.ndarray
    labels: list[Labels]


def find_layout(table: Table, by: Sequence[Stratum], column: str | None) -> Layout:
    """The layout that a table's labels and shape show, with axes in the order of `by`."""
    value = None if column is None else _named_column(table, column)
    keys = [at for at in range(len(table.columns)) if at != value and _holds_labels(table, at, by)]
    if len(by) == 1:
        return _vector(table, by[0], keys, value)
    if len(by) > 2 or value is not None or _is_long(table, by, keys):
        return _long(table, by, value)
    return _block(table, by, keys)


def _named_column(table: Table, column: str) -> int:
    found = matches(column, table.names)
    if len(found) > 1:
        raise InputError(f"{len(found)} columns are called {column!r}. Rename all but one.")
    if not found:
        advice = suggest(column, filter(None, table.names))
        advice = advice if any(table.names) else "The file has no header, so leave out `column`."
        raise InputError(f"there is no column {column!r}. {advice}")
    return found[0]


def _is_named(name: str, stratum: Stratum) -> bool:
    return set(words_of(stratum.name)) <= set(words_of(name))


def _holds_labels(table: Table, at: int, by: Sequence[Stratum]) -> bool:
    """Whether a column has labels or other text, and not entries."""
    cells, name = table.columns[at], table.names[at]
    if at > 1 and is_number(cells[0]) and is_number(cells[-1]) and len(table.columns) > 12:
        return False  # Spares a large matrix the tests below.
    words = [str(cell) for cell in cells if is_word(cell)]
    if 2 * len(words) > len(cells) or any(is_known(w, by) or parse_band(w) for w in words):
        return True
    texts = table.texts(at)
    if len(table.columns) == 1 or not all(text.isdigit() or text in words for text in texts):
        return False
    if any(_is_named(name, each) for each in by) or _AGE_WORDS & set(words_of(name)):
        return not parse_band(name) and not is_known(name, by)
    if at > 0 or is_known(name, by):
        return False
    if any(table.names) and not name:
        return True
    # Whole numbers with no telling name are labels only if there is a column to spare.
    wanted = 1 if len(by) == 1 else len(texts) if by[0] == by[1] else len(by[1].labels)
    known = len(set(texts)) == len(texts) and all(is_known(text, by) for text in texts)
    return len(table.columns) > wanted and (counts_up(texts) or known)


def _fit(labels: Labels, stratum: Stratum) -> float:
    """How well labels suit a stratum: the share of its own among them, and a little for bands."""
    distinct = set(labels or ())
    if stratum.is_count or not distinct:
        return 0.0
    found = {find_label(label, stratum.labels) for label in distinct} - {None}
    bands = sum(parse_band(label) is not None and not label.isdigit() for label in distinct)
    aged = all(map(parse_band, stratum.labels))
    return len(found) / len(stratum.labels) + 0.1 * aged * bands / len(distinct)


def _row_labels(
    table: Table, by: Sequence[Stratum], keys: list[int]
) -> tuple[list[int], Labels, str]:
    """The rows that are not totals, their labels, and the name above those."""
    rows = list(range(len(table.lines)))
    if not keys:
        return rows, None, ""

    def merit(at: int) -> tuple[float, int]:
        texts = table.texts(at)
        return max(_fit(texts, each) for each in by), len(set(texts))

    key = max(keys, key=merit)
    texts = table.texts(key)
    if (
        key > 0
        and not merit(key)[0]
        and not is_word(table.columns[key][0])
        and not table.names[key]
    ):
        return rows, None, ""
    rows = [row for row in rows if _is_group(texts[row], len(set(texts)), by)]
    labels = [texts[row] for row in rows]
    name = table.names[key]
    # Under a name, 1, 2, 3 may be ages, which position would shift by a year.
    words = set(words_of(name))
    named = words & _AGE_WORDS or (labels[:1] == ["1"] and words - _COUNTER_WORDS)
    return rows, None if counts_up(labels, by) and not named else labels, name


def _is_group(label: str, among: int, by: Sequence[Stratum]) -> bool:
    return is_known(label, by) or not is_total(label, among - 1)


def _value_column(table: Table, taken: Sequence[int]) -> int:
    free = [at for at in range(len(table.columns)) if at not in taken]
    numeric = [at for at in free if any(map(is_number, table.columns[at]))] or free
    if len(numeric) == 1:
        return numeric[0]
    if not numeric:
        raise InputError("there is no column of numbers beside the labels. Add one.")
    advice = "Choose one with `column`" if any(table.names) else "Keep one, or add a header"
    names = listing([table.title(at) for at in numeric])
    raise InputError(f"several columns could hold the entries: {names}. {advice}.")


def _vector(table: Table, stratum: Stratum, keys: list[int], value: int | None) -> Layout:
    if len(table.lines) == 1 and value is None and len(table.columns) - len(keys) > 1:
        columns, labels = _column_labels(table, [stratum], keys, None)
        return Layout(np.zeros(len(columns), dtype=int), np.array(columns, dtype=int), [labels])
    rows, labels, _ = _row_labels(table, [stratum], keys)
    value = _value_column(table, keys) if value is None else value
    return Layout(np.array(rows, dtype=int), np.full(len(rows), value), [labels])


def _as_r_header(label: str) -> str:
    """What R's make.names does to a label."""
    return re.sub(r"[^\w.]", ".", label if label[:1].isalpha() else "X" + label)


def _column_labels(
    table: Table, by: Sequence[Stratum], keys: list[int], beside: Labels
) -> tuple[list[int], Labels]:
    """The columns of entries and their labels. `beside` are the rows' labels, if they are alike."""
    columns = [at for at in range(len(table.columns)) if at not in keys]
    columns = [at for at in columns if _is_group(table.names[at], len(columns), by)]
    names = [table.names[at] for at in columns]
    own = [label for each in by if not each.is_count for label in each.labels]
    if not any(names) or (counts_up(names, by) and sorted(names) != sorted(beside or ())):
        return columns, None
    spelt = {_as_r_header(label): label for label in [*own, *(beside or ())]}
    names = [name if name in own else spelt.get(name, name) for name in names]

    def belongs(name: str) -> bool:
        among_rows = beside is not None and find_label(name, beside) is not None
        return among_rows or is_known(name, by) or parse_band(name) is not None

    kept = [index for index, name in enumerate(names) if belongs(name)]
    if not kept or (beside is None and by[-1].is_count and len(names) == len(by[-1].labels)):
        return columns, names
    return [columns[index] for index in kept], [names[index] for index in kept]


def _block(table: Table, by: Sequence[Stratum], keys: list[int]) -> Layout:
    first, second = by
    rows, down, corner = _row_labels(table, by, keys)
    columns, across = _column_labels(table, by, keys, down if first == second else None)
    if first == second and len(rows) == len(columns):
        # Labels on one side of a square serve both, since nobody orders the two differently.
        down, across = down or across, across or down
        if first.is_count and down and across and same_groups(down, across):
            # Position decides, but a group must have the same position on both sides.
            order = dict(zip((find_label(label, down) for label in across), columns, strict=True))
            columns, across = [order[at] for at in range(len(down))], down
    at_rows, at_columns = np.meshgrid(np.array(rows, int), np.array(columns, int), indexing="ij")
    straight = _fit(down, first) + _fit(across, second), _is_named(corner, first)
    turned = _fit(down, second) + _fit(across, first), _is_named(corner, second)
    if turned > straight:
        return Layout(at_rows.T, at_columns.T, [across, down])
    return Layout(at_rows, at_columns, [down, across])


def _repeating(table: Table, value: int | None) -> list[int]:
    """The columns that could label the lines of a long table."""
    return [
        at
        for at, cells in enumerate(table.columns)
        if at != value
        and not (len(cells) > 1 and len(set(cells)) == len(cells) and all(map(is_number, cells)))
        and all(not is_number(text) or text.isdigit() for text in table.texts(at))
    ]


def _is_long(table: Table, by: Sequence[Stratum], keys: list[int]) -> bool:
    if sum(any(_fit(table.texts(at), each) for each in by) for at in keys) > 1:
        return any(len(set(table.columns[at])) < len(table.lines) for at in keys)
    if len(table.lines) <= len(table.columns) or len(table.lines) in [len(s.labels) for s in by]:
        return False
    columns = [table.columns[at] for at in _repeating(table, None)[:2]]
    sizes = [len(set(cells)) for cells in columns]
    return len(columns) == 2 and max(sizes) < len(table.lines) <= prod(sizes)


def _key_columns(table: Table, by: Sequence[Stratum], value: int | None) -> Sequence[int]:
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
        return 4 * _fit(texts, stratum) + 2 * _is_named(table.names[at], stratum) + sized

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


def _long(table: Table, by: Sequence[Stratum], value: int | None) -> Layout:
    keys = _key_columns(table, by, value)
    value = _value_column(table, keys) if value is None else value
    texts = [table.texts(at) for at in keys]
    axes = []
    for each, stratum in zip(texts, by, strict=True):
        distinct = list(dict.fromkeys(each))
        axis = [label for label in distinct if _is_group(label, len(distinct), [stratum])]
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
