"""The numbers in chosen cells of a table, all read with one decimal mark."""

import numpy as np

from ...errors import InputError
from ..cases.cells import Cell, is_missing, quoted, text_of
from ..cases.numbers import decimal_marks, is_ambiguous, may_be_grouped, to_number
from .table import ColumnTable


def read_entries(
    table: ColumnTable, rows: np.ndarray, columns: np.ndarray, signed: bool
) -> np.ndarray:
    """The value at each of `rows` and `columns`, which have the shape of the result."""
    places = list(zip(rows.ravel().tolist(), columns.ravel().tolist(), strict=True))
    cells = [table.columns[column][row] for row, column in places]
    mark = _decimal_mark(cells, table)
    values = []
    for cell, (row, column) in zip(cells, places, strict=True):
        value = None if mark is None and is_ambiguous(cell) else _value(cell, mark)
        if value is None or (value < 0 and not signed):
            place = f"row {table.lines[row]}, column {table.title(column)}"
            raise InputError(f"{place}: {_fault(cell, value, mark)}")
        values.append(value)
    return np.array(values, dtype=np.float64).reshape(rows.shape)


def _value(cell: Cell, mark: str | None) -> float | None:
    value = to_number(cell, mark or ".")
    return to_number(cell, ",") if value is None and mark is None else value


def _decimal_mark(cells: list[Cell], table: ColumnTable) -> str | None:
    """The mark that the entries point to, or None if they leave it open."""
    texts = [cell for cell in cells if isinstance(cell, str)]
    if not any("," in text or text.count(".") > 1 for text in texts):
        if any("." in text and _is_surely_decimal(text) for text in texts):
            return "."
        # Where commas or spaces separate the cells, 1.234 is hardly ever a thousand.
        if table.separator in (",", " ") or len(table.columns) == 1:
            return None if may_be_grouped(cells) else "."
    marks = decimal_marks(cells)
    if not marks and table.separator == "," and len(table.columns) > 1:
        return "."
    return marks.pop() if len(marks) == 1 else None


def _is_surely_decimal(text: str) -> bool:
    return to_number(text, ".") is not None and to_number(text, ",") is None


def _fault(cell: Cell, value: float | None, mark: str | None) -> str:
    if value is not None:
        return f"{quoted(cell)} is negative, which contacts and people cannot be. Correct it."
    if is_missing(cell):
        shown = f" ({quoted(cell)})" if text_of(cell) else ""
        return f"the entry is missing{shown}. Fill it in, with 0 if there are none."
    if is_ambiguous(cell):
        return (
            f"{quoted(cell)} could be {to_number(cell, '.'):g} or {to_number(cell, ','):g}, and "
            "nothing in the file settles it. Remove the marks for thousands, or write one more "
            "decimal place."
        )
    if mark and _value(cell, None) is not None:
        return f"{quoted(cell)} does not have the decimal mark {mark!r} of the rest. Use one mark."
    return f"{quoted(cell)} is not a number. Write a plain, finite number there."
