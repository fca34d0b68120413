"""Find the sheet of a workbook that was meant."""

from collections.abc import Callable
from typing import TypeVar

from ...errors import InputError
from .cells import listing
from .grid import Grid
from .table import NotHere

Found = TypeVar("Found")


def on_one_sheet(grids: list[Grid], read: Callable[[Grid], Found]) -> tuple[Grid, Found]:
    """The only grid that has what `read` asks for, and what it finds there."""
    found, refused, lacking = [], [], []
    for grid in grids:
        try:
            found.append((grid, read(grid)))
        except NotHere as error:
            lacking.append((grid, error))
        except InputError as error:
            refused.append((grid, error))
    candidates = [repr(g.sheet) for g, _ in found] + [repr(g.sheet) for g, _ in refused]
    if len(candidates) > 1:
        raise InputError(
            f"several sheets could be meant: {listing(candidates, 20)}. Choose one with --sheet, "
            "or with --column name a column that only one of them has."
        )
    if found:
        return found[0]
    grid, cause = refused[0] if refused else max(lacking, key=lambda each: len(each[0].rows))
    raise InputError(f"sheet {grid.sheet!r}: {cause}" if len(grids) > 1 else str(cause))
