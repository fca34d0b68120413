"""Tables of the months of no particular year, such as climate normals."""

from dataclasses import replace

from .cells import Cell, text_of
from .columns import combinations
from .dates import month_named
from .grid import Grid
from .numbers import is_number, to_number
from .table import Table, find_table
from .vocabulary import names_only_a_time, role_of, units_in

# The name of the column of numbered months. A plain "month" could not run from July to June.
MONTH = "month of the year"
_HEADER_ROWS = 30
_NUMBERS = [str(month) for month in range(1, 13)]
# With fewer, a column named month more likely counts the months from some start.
_LEAST_NUMBERED = 10
_LEAST_NAMED = 4  # A few names, such as Mar and Jun, may be of places or people.


def months_across(grid: Grid, numbered: bool) -> Table | None:
    """A table whose header names months, as one row for each month; None if there is none.

    `numbered` says whether 1 to 12 after a name such as "month" count as months too.
    """
    filled = grid.filled
    for position, header in enumerate(filled[:_HEADER_ROWS]):
        names = list(map(text_of, grid.rows[header]))
        months = {index: month for index, name in enumerate(names) if (month := month_named(name))}
        if numbered and role_of(names[0]) == "month" and names[1:] == _NUMBERS:
            months = {month: month for month in range(1, 13)}
        if len(set(months.values())) < _LEAST_NAMED:
            continue
        below = filled[position + 1 :]
        numbers = [index + grid.first_row for index in below]
        wide = Table(names, [grid.rows[i] for i in below], numbers, "", grid.separator, [])
        labels = [index for index in range(len(names)) if index not in months]
        rows: list[list[Cell]] = []
        numbers = []
        for row, line in enumerate(wide.rows):
            cells = [*line, *[""] * (len(names) - len(line))]
            if not any(is_number(cells[index]) for index in months):
                continue  # Units, or a note below the table.
            wide.check_width(row)
            rows += [[*(cells[i] for i in labels), str(m), cells[at]] for at, m in months.items()]
            numbers += [wide.row_numbers[row]] * len(months)
        names = [*(names[index] for index in labels), MONTH, "value"]
        return replace(wide, names=names, rows=rows, row_numbers=numbers) if rows else None
    return None


def months_down(grid: Grid, table: Table, named: list[str], numbered: bool) -> Table | None:
    """The grid's `table` with its months as numbers under `MONTH`; None if it has a calendar."""
    if table.across or "calendar" in table.kinds or combinations(table):
        return None
    for index, name in enumerate(table.names):
        cells = set(table.column(index))
        if (
            table.kinds[index] == "text"
            and len(set(map(month_named, cells)) - {None}) >= _LEAST_NAMED
        ):
            # Found again, since "Jan, NA" passes for a heading and "1, NA" does not.
            rows = [
                [
                    str(month) if i == index and (month := month_named(c)) else c
                    for i, c in enumerate(row)
                ]
                for row in grid.rows
            ]
            return _headed(find_table(replace(grid, rows=rows), named), index)
        if numbered and role_of(name) == "month" and names_only_a_time(name):
            known = {to_number(cell, ".") or to_number(cell, ",") for cell in cells} - {None}
            if len(known) >= _LEAST_NUMBERED and known <= set(range(1, 13)):
                return _headed(table, index)
    return None


def _headed(table: Table, index: int) -> Table:
    # A last row such as "Annual" sums the others up.
    cells = table.column(index)
    kept = [row for row, cell in enumerate(cells) if "year" not in units_in(text_of(cell))]
    return replace(
        table,
        names=[*table.names[:index], MONTH, *table.names[index + 1 :]],
        rows=[table.rows[row] for row in kept],
        row_numbers=[table.row_numbers[row] for row in kept],
    )
