"""The entries and labels of an array as its file has them."""

import re
import stat
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..cases.cells import listing
from ..cases.grid import Grid, read_grids
from ..cases.numbers import is_number
from ..labels import Stratum
from .entries import read_entries
from .layout import find_layout
from .margins import Labels
from .table import find_table, is_label

MAX_ARRAY_BYTES = 25_000_000


def read_labelled(
    path: Path, by: Sequence[Stratum], column: str | None, notes: list[str], *, signed: bool
) -> tuple[np.ndarray, list[Labels]]:
    """The entries, with axes in the order of `by`, and the file's labels along each."""
    check_file(path)
    expected = [column or "", *(label for each in by for label in each.labels)]
    grids = read_grids(path, None, expected, lambda cell: len(cell) < 100 and is_label(cell, by))
    # A sheet of notes may have a year in it, but hardly a number for every group.
    least = min(len(each.labels) for each in by)
    filled = [grid for grid in grids if not grids[1:] or _numbers_in(grid) >= least] or grids
    if len(filled) > 1:
        raise InputError(
            f"the array could be on any of the sheets {listing([repr(g.sheet) for g in filled])}. "
            "Save the one that you need as a file of its own."
        )
    table = find_table(filled[0], by, notes)
    rows, columns, labels = find_layout(table, by, column)
    if not rows.size:
        raise InputError("there are labels but no entries. Give a number for each group.")
    return read_entries(table, rows, columns, signed), labels


def _numbers_in(grid: Grid) -> int:
    return sum(is_number(cell) for row in grid.rows for cell in row)


def check_file(path: Path) -> None:
    """Refuse before opening, since a pipe would wait for ever and a device may never end."""
    # Joined to a folder, a URL keeps its scheme as one part of the path.
    if re.search(r"(^|[/\\])(https?|s?ftp|file|s3|gs):[/\\]", str(path), re.IGNORECASE):
        raise InputError("this is a URL. Download the file, and give its path.")
    try:
        status = path.stat()
    except (OSError, ValueError) as error:
        reason = error.strerror if isinstance(error, OSError) else error
        raise InputError(f"cannot be read: {reason}. Check the path.") from None
    if not stat.S_ISREG(status.st_mode):
        kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a device, pipe or socket"
        raise InputError(f"this is {kind}, not a regular file. Give the path of a saved table.")
    if status.st_size > MAX_ARRAY_BYTES:
        raise InputError(
            f"the file is over the size limit of {MAX_ARRAY_BYTES // 10**6} MB. Save the rows and "
            "columns that you need as a smaller file."
        )
