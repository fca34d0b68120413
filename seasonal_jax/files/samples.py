"""A table of parameter samples, from a CSV, TSV or Excel file."""

from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from ..errors import InputError, about, suggest
from ..tables.cases.cells import Cell, matches, quoted, text_of
from ..tables.cases.grid import read_grids
from ..tables.cases.numbers import is_ambiguous, is_number, to_number

Rows = dict[int, list[Cell]]


def read_samples(path: Path, parameters: Iterable[str]) -> pd.DataFrame:
    """One sample a row, under a header that names some of `parameters`.

    Every cell must be a number: a row that was passed over would shift all later results.
    """
    with about(path):
        names, rows = _table(path, list(parameters))
        return pd.DataFrame(_numbers(names, rows), columns=list(names.values()))


def _table(path: Path, parameters: list[str]) -> tuple[dict[int, str], Rows]:
    """The parameter of each column, and the rows below the header by their number."""
    for grid in read_grids(path, None):
        rows = {grid.first_row + index: grid.rows[index] for index in grid.filled}
        for number, row in rows.items():
            if any(text_of(cell) and matches(text_of(cell), parameters) for cell in row):
                below = {later: cells for later, cells in rows.items() if later > number}
                if not below:
                    raise InputError("there are no samples below the header. Add one a row.")
                return _names(row, parameters), below
    raise InputError(f"no header names a parameter. {suggest('', parameters)}")


def _names(header: list[Cell], parameters: list[str]) -> dict[int, str]:
    names: dict[int, str] = {}
    for column, word in enumerate(map(text_of, header)):
        if not word:
            continue
        found = matches(word, parameters)
        if len(found) != 1:
            raise InputError(
                f"the column {quoted(word)} is not a parameter. Remove or rename it. "
                + suggest(word, parameters)
            )
        if parameters[found[0]] in names.values():
            raise InputError(f"there is more than one column {quoted(word)}. Keep one of them.")
        names[column] = parameters[found[0]]
    return names


def _numbers(names: dict[int, str], rows: Rows) -> list[list[float]]:
    cells = {}
    for number, row in rows.items():
        # Only a first column may lack a name: data frames are saved with their index there.
        if any(text_of(cell) for column, cell in enumerate(row) if column and column not in names):
            raise InputError(
                f"row {number} has a value with no name above it. With decimal commas, separate "
                "the columns with semicolons."
            )
        cells[number] = [row[column] if column < len(row) else "" for column in names]
    with_comma = [cell for row in cells.values() for cell in row if "," in text_of(cell)]
    mark = "," if any(to_number(cell, ".") is None for cell in with_comma) else "."

    def read(cell: Cell, number: int, name: str) -> float:
        value = to_number(cell, mark)
        text = text_of(cell)
        if not is_number(cell):
            problem = "is not a number"
        elif value is None:
            problem = f"is not a number with {mark!r} as the decimal mark, which other rows use"
        elif is_ambiguous(cell) and mark not in text:
            problem = "could hold a decimal mark or a thousands mark"
        else:
            return value
        raise InputError(
            f"row {number}, column {name}: {quoted(cell)} {problem}. Write every sample in "
            "full, as plain numbers with a decimal point."
        )

    return [
        [read(cell, number, name) for cell, name in zip(row, names.values(), strict=True)]
        for number, row in cells.items()
    ]
