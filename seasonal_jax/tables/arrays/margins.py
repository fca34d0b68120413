"""The labels down the side of a table and across its top."""

import re
from collections.abc import Sequence

from ..cases.cells import words_of
from ..cases.numbers import is_number
from ..labels import Stratum, find_label, parse_band
from .table import ColumnTable, counts_up, is_known, is_total, is_word

Labels = list[str] | None

_AGE_WORDS = {"age", "ages", "agegroup", "alter", "group", "band"}
_COUNTER_WORDS = {"id", "index", "row", "no", "nr", "number", "x", "v1"}


def is_named(name: str, stratum: Stratum) -> bool:
    """Whether a column's name speaks of the stratum."""
    return set(words_of(stratum.name)) <= set(words_of(name))


def holds_labels(table: ColumnTable, at: int, by: Sequence[Stratum]) -> bool:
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
    if any(is_named(name, each) for each in by) or _AGE_WORDS & set(words_of(name)):
        return not parse_band(name) and not is_known(name, by)
    if at > 0 or is_known(name, by):
        return False
    if any(table.names) and not name:
        return True
    # Whole numbers with no telling name are labels only if there is a column to spare.
    wanted = 1 if len(by) == 1 else len(texts) if by[0] == by[1] else len(by[1].labels)
    known = len(set(texts)) == len(texts) and all(is_known(text, by) for text in texts)
    return len(table.columns) > wanted and (counts_up(texts) or known)


def suitability(labels: Labels, stratum: Stratum) -> float:
    """How well labels suit a stratum: the share of its own among them, and a little for bands."""
    distinct = set(labels or ())
    if stratum.is_count or not distinct:
        return 0.0
    found = {find_label(label, stratum.labels) for label in distinct} - {None}
    bands = sum(parse_band(label) is not None and not label.isdigit() for label in distinct)
    aged = stratum.has_bands
    return len(found) / len(stratum.labels) + 0.1 * aged * bands / len(distinct)


def row_labels(
    table: ColumnTable, by: Sequence[Stratum], keys: list[int]
) -> tuple[list[int], Labels, str]:
    """The rows that are not totals, their labels, and the name above those."""
    rows = list(range(len(table.lines)))
    if not keys:
        return rows, None, ""

    def merit(at: int) -> tuple[float, int]:
        texts = table.texts(at)
        return max(suitability(texts, each) for each in by), len(set(texts))

    key = max(keys, key=merit)
    texts = table.texts(key)
    if (
        key > 0
        and not merit(key)[0]
        and not is_word(table.columns[key][0])
        and not table.names[key]
    ):
        return rows, None, ""
    rows = [row for row in rows if is_group(texts[row], len(set(texts)), by)]
    labels = [texts[row] for row in rows]
    name = table.names[key]
    # Under a name, 1, 2, 3 may be ages, which position would shift by a year.
    words = set(words_of(name))
    named = words & _AGE_WORDS or (labels[:1] == ["1"] and words - _COUNTER_WORDS)
    return rows, None if counts_up(labels, by) and not named else labels, name


def is_group(label: str, among: int, by: Sequence[Stratum]) -> bool:
    """Whether a label, one among so many, is not that of a total."""
    return is_known(label, by) or not is_total(label, among - 1)


def _as_r_header(label: str) -> str:
    """What R's make.names does to a label."""
    return re.sub(r"[^\w.]", ".", label if label[:1].isalpha() else "X" + label)


def column_labels(
    table: ColumnTable, by: Sequence[Stratum], keys: list[int], beside: Labels
) -> tuple[list[int], Labels]:
    """The columns of entries and their labels. `beside` are the rows' labels, if they are alike."""
    columns = [at for at in range(len(table.columns)) if at not in keys]
    columns = [at for at in columns if is_group(table.names[at], len(columns), by)]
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
