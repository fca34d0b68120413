"""Numbers with either decimal mark and any thousands mark."""

import math
import re
from collections.abc import Iterable

from .cells import Cell, text_of

MARKS = (".", ",")


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    groups = f"[{group} '’]"
    # Groups of two before the last three digits are the Indian style, 1,23,456.
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{groups}\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}"
    if decimal == ",":
        whole = whole.rpartition("|")[0]
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {
    ".": str.maketrans("", "", ", '’"),
    ",": str.maketrans(",", ".", ". '’"),
}


def to_number(cell: Cell, decimal: str) -> float | None:
    """The cell's value when `decimal` is the decimal mark, or None if it is not a number."""
    if isinstance(cell, str):
        text = text_of(cell)
        if not _PATTERNS[decimal].fullmatch(text):
            return None
        is_plain = decimal == "." and text.replace(".", "").isdigit()  # Translating is slow.
        cell = float(text if is_plain else text.translate(_TO_PYTHON[decimal]))
    return cell if isinstance(cell, float) and math.isfinite(cell) else None


def number_or_zero(cell: Cell) -> float:
    """The value under either mark, the point first, for telling what kind of numbers these are."""
    return to_number(cell, ".") or to_number(cell, ",") or 0.0


def is_number(cell: Cell) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def is_ambiguous(cell: Cell) -> bool:
    """Whether the cell, like 1.234, is a different number under each decimal mark."""
    point, comma = (to_number(cell, mark) for mark in MARKS)
    return point is not None and comma is not None and point != comma


def decimal_marks(cells: Iterable[Cell]) -> set[str]:
    """The decimal marks that one column's cells point to: none, one, or both if they conflict."""
    votes = dict.fromkeys(MARKS, 0)
    whole, fractions = [0.0], 0
    # For each mark, the small readings of the cells that would be thousands if it were decimal.
    doubtful: dict[str, list[float]] = {mark: [] for mark in MARKS}
    for cell in set(cells):
        point, comma = (to_number(cell, mark) for mark in MARKS)
        values = [abs(value) for value in (point, comma) if value is not None]
        if len(set(values)) == 2:
            doubtful["." if values[0] > values[1] else ","].append(min(values))
        elif values:
            if len(values) == 1:
                votes["." if comma is None else ","] += 1
            if values[0].is_integer():
                whole.append(values[0])
            else:
                fractions += 1
    marks = {max(MARKS, key=votes.__getitem__)} if any(votes.values()) else set()
    # Whole numbers in the hundreds beside 1.234 and its like, and hardly a 1.23, show thousands.
    # So does 12 beside 1.200, since no format pads the one with zeros and not the other.
    for mark, small in doubtful.items():
        if len(small) > 5 * fractions and 1 <= max(whole) < 1000:
            padded = not marks and any(round(1000 * value) % 10 == 0 for value in small)
            if padded or (min(small) < 10 and max(whole) >= 100):
                marks.add(mark)
    return marks


def may_be_grouped(cells: Iterable[Cell]) -> bool:
    """Whether counts such as 12 stand beside ones such as 1.234, with no other decimals."""
    texts = {text_of(cell) for cell in cells if isinstance(cell, str) and is_number(cell)}
    dotted = [text for text in texts if "." in text]
    bare = any(re.fullmatch(r"[1-9]\d{0,2}", text) for text in texts)
    return bare and bool(dotted) and all(map(is_ambiguous, dotted))
