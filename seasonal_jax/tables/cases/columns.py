"""Choose the columns that hold the times and the counts, and read a column's numbers."""

from collections.abc import Callable, Iterator
from itertools import pairwise

from ...errors import InputError
from .cells import UNCALCULATED, Cell, is_missing, listing, quoted, text_of
from .dates import are_seasons
from .numbers import decimal_marks, is_ambiguous, is_number, may_be_grouped, to_number
from .table import NotHere, Table
from .vocabulary import names_counts, names_only_a_time, role_of, unit_of

_COMBINATIONS = (("year", "month", "day"), ("year", "week"), ("year", "month"))


def time_columns(table: Table, time: str | None, taken: set[int]) -> list[int]:
    """The column of times, or the columns (year and week, say) that make a time together."""
    free = [index for index in range(len(table.names)) if index not in taken]
    if time is not None:
        several = "," in time and text_of(time) not in table.names
        chosen = [table.find(name, "--time") for name in (time.split(",") if several else [time])]
        partners = [parts for parts in combinations(table) if parts[-1] == chosen[0]]
        if len(partners) > 1 and not several:
            raise _several_times(table, partners)
        return partners[0] if partners and not several else _from_the_year_down(table, chosen)

    numeric = [index for index in free if table.kinds[index] == "number"]
    roles = {index: role_of(table.names[index]) for index in free}
    calendar = [index for index in free if table.kinds[index] == "calendar"]
    seasons = [index for index in calendar if are_seasons(table.names[index], table.column(index))]
    evident = (
        [[index] for index in calendar if index not in seasons],
        [[index] for index in numeric if roles[index] == "date"],
        [parts for parts in combinations(table) if parts[-1] in free],
        [[index] for index in numeric if names_only_a_time(table.names[index])],
        [[index] for index in numeric if roles[index]],
    )

    def tiers() -> Iterator[list[list[int]]]:
        # A column that holds one value throughout is the date of the report, not of the rows.
        for tier in evident[:-1]:
            yield [parts for parts in tier if len(set(table.column(parts[-1])) - {""}) > 1]
        yield from evident
        yield [[index] for index in seasons]
        yield [
            [index]
            for index in numeric
            if unit_of(table.names[index]) == "week"  # Such as "SE" over 202052, 202053, 202101.
            and min(_values(table.column(index)), default=0) > 1800
        ]
        yield _by_their_steps(table, numeric) if len(numeric) <= 2 else []
        # Times that cannot be read are best reported cell by cell.
        yield [[index] for index in free if roles[index] and roles[index] != "year"]

    for candidates in tiers():
        if len(candidates) > 1:
            raise _several_times(table, candidates)
        if candidates:
            return candidates[0]
    names = listing([quoted(name) for name in table.names], 30)
    raise NotHere(f"no column holds dates, weeks or times. Name it with --time, one of {names}.")


def _from_the_year_down(table: Table, chosen: list[int]) -> list[int]:
    """The parts of a time in the order of their names' meaning, or else as the user gave them."""
    by_role = {role_of(table.names[index]): index for index in chosen}
    for roles in _COMBINATIONS:
        if len(chosen) == len(roles) and set(by_role) == set(roles):
            return [by_role[role] for role in roles]
    return chosen


def combinations(table: Table) -> list[list[int]]:
    """Sets of columns that spell a time in parts, each set from the year down."""
    by_role: dict[str | None, list[int]] = {}
    for index, name in enumerate(table.names):
        if table.kinds[index] in ("number", "text"):
            by_role.setdefault(role_of(name), []).append(index)
    # Straight after the year, and with the numbers of weeks, "SE" is no standard error.
    for index in (year + 1 for year in by_role.get("year", ()) if "week" not in by_role):
        if index in by_role.get(None, ()) and unit_of(table.names[index]) == "week":
            numbers = set(_values(table.column(index)))
            if numbers and numbers <= set(range(1, 54)):
                by_role["week"] = [index]
    for roles in _COMBINATIONS:
        if all(role in by_role for role in roles):
            found: list[list[int]] = [[]]
            for role in roles:
                found = [[*parts, index] for parts in found for index in by_role[role][:3]]
            return found
    return []


def _several_times(table: Table, candidates: list[list[int]]) -> InputError:
    names = [quoted(",".join(table.names[index] for index in parts)) for parts in candidates]
    return InputError(f"several columns hold times: {listing(names)}. Choose one with --time.")


def _by_their_steps(table: Table, numeric: list[int]) -> list[list[int]]:
    """The columns whose even steps make them times, where no name says which are.

    Counts can rise in even steps too, so the steps decide only if nothing speaks against them.
    """
    values = {index: _values(table.column(index)) for index in numeric}
    even = [index for index in numeric if _is_evenly_spaced(values[index])]
    even = [index for index in even if not names_counts(table.names[index])] or even
    if len(even) != 1:
        return [[index] for index in even]
    (index,), first = even, numeric[0]
    name, rival = table.names[index], table.names[first]
    # Times usually come first, so a first column that is in order has as good a claim.
    in_order = values[first] in (sorted(values[first]), sorted(values[first], reverse=True))
    lowest = min(values[index])
    numbers_rows = lowest in (0, 1) and max(values[index]) == lowest + len(values[index]) - 1
    # Rows numbered beside a column that does not start from 0, under no real name, are times.
    numbers_rows = numbers_rows and len(name) <= 1 and min(values[first], default=0) > 0
    contested = index != first and in_order and not names_counts(rival)
    if names_counts(name) or (contested and not numbers_rows):
        raise InputError(
            f"no name says which column holds the times, and the even steps of {quoted(name)} "
            "could be counts. Name the column of times with --time, one of "
            f"{listing([quoted(each) for each in table.names], 30)}."
        )
    return [[index]]


def _values(cells: list[Cell]) -> list[float]:
    mark = max(decimal_marks(cells), default=".")
    return [value for cell in cells if (value := to_number(cell, mark)) is not None]


def _is_evenly_spaced(values: list[float]) -> bool:
    steps = [later - earlier for earlier, later in pairwise(sorted(values))]
    return len(steps) > 1 and 0.8 * max(steps) < min(steps)


def count_column(table: Table, taken: set[int]) -> int:
    """The one column of numbers that is left once times and labels are set aside."""
    free = [index for index in range(len(table.names)) if index not in taken]
    numeric = [index for index in free if table.kinds[index] == "number"]
    named = [
        index
        for index in numeric
        if table.names[index] and not names_only_a_time(table.names[index])
    ]
    # A column of formulas that were never calculated has a claim too, unless the names deny it.
    plain = len(named) == 1 and names_counts(table.names[named[0]])
    named += [
        index
        for index in free
        if table.kinds[index] == "missing" and UNCALCULATED in table.column(index)
        if not plain or names_counts(table.names[index])
    ]
    # With no numbers anywhere, the one column left is still worth a message about its cells.
    candidates = named or numeric or [index for index in free if table.names[index]]
    if not candidates:
        raise NotHere("there is no column of counts beside the times.")
    if len(candidates) > 1:
        names = listing([quoted(table.names[index]) for index in candidates], 30)
        if not numeric:
            raise NotHere(f"no column holds numbers. Name the counts with --column: {names}.")
        raise InputError(f"several columns could be the counts: {names}. Choose one with --column.")
    return candidates[0]


def number_reader(
    table: Table, cells: list[Cell], decimal: str | None
) -> Callable[[Cell, str], float | None]:
    """A function of a cell and its place that reads numbers as `cells`, or the file, write them."""
    marks = {decimal} if decimal else decimal_marks(cells)
    if not marks and any(map(is_ambiguous, set(cells))):
        numeric = [index for index, kind in enumerate(table.kinds) if kind == "number"]
        marks = marks.union(*(decimal_marks(table.column(index)) for index in numeric))
        if len(marks) != 1 and table.separator == "," and not may_be_grouped(cells):
            marks = {"."}
    mark = marks.pop() if len(marks) == 1 else None

    def read(cell: Cell, place: str) -> float | None:
        if mark is None and is_ambiguous(cell):
            raise InputError(
                f"{place}: {quoted(cell)} could be {to_number(cell, '.'):g} or "
                f"{to_number(cell, ','):g}, and nothing in the file settles it. Give the decimal "
                "mark with --decimal point or --decimal comma."
            )
        value = to_number(cell, mark or ".")
        if value is None and not is_missing(cell) and is_number(cell):
            raise InputError(
                f"{place}: {quoted(cell)} is not a number with {mark!r} as the decimal mark. "
                "Write the whole column one way, or set the mark with --decimal."
            )
        return value

    return read
