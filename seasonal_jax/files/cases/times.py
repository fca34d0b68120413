"""Turn a column's cells into times, settling once how the whole column is to be read."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import pairwise

from ...errors import InputError
from . import dates
from .cells import Cell, quoted, text_of, words_of
from .columns import combinations, number_reader
from .numbers import to_number
from .table import Table, kind_of, role_of

Time = date | float
Parts = tuple[Cell, ...]
Pairs = dict[Parts, tuple[int, ...]]  # A year and a week or month, by the cells that spell them.

_WEEK_HINTS = {
    "iso": r"\biso(week|year)?\b|\bkw\b|(kalender|melde)?woche|semaine|vecka",
    "cdc": r"\bmmwr|\bcdc\b|\bepiweek\b",
}
_PARTS = "--time takes one column, or YEAR,WEEK or YEAR,MONTH or YEAR,MONTH,DAY."
_LONGER_THAN_WEEKS = {"quarter", "qtr", "q", "quartal", "trimestre", "biweek", "fortnight"}
_UNIT = re.compile(r"(day|week|month|year) ?(?=\d)", re.IGNORECASE)


@dataclass(frozen=True)
class Spelling:
    """What the user said about how the file is written; None leaves it to the file."""

    dates: str | None
    weeks: str | None
    decimal: str | None


@dataclass(frozen=True)
class TimeReader:
    """`read(cells, place)` gives a row's time, or None if it has none. `reading` says how."""

    read: Callable[[Parts, str], Time | None]
    reading: str


def time_reader(table: Table, names: list[str], parts: list[Parts], given: Spelling) -> TimeReader:
    """The reader for times whose cells, in the columns `names`, are `parts` in each row."""
    roles = [role_of(name) for name in names]
    distinct = list(dict.fromkeys(parts))
    if len(names) == 1:
        return _single_column(table, names[0], [row[0] for row in distinct], given)
    if len(names) == 2 and roles[1] != "month":
        if roles[1] not in ("week", None) or _LONGER_THAN_WEEKS.intersection(words_of(names[1])):
            raise InputError(f"a year and {quoted(names[1])} do not make a time. {_PARTS}")
        pairs = {row: pair for row in distinct if (pair := _integers(row))}
        return _weeks(table, names, pairs, given.weeks, None)
    if len(names) > 3:
        raise InputError(_PARTS)
    return TimeReader(lambda row, _: _date_from_parts(row), "dates")


def _integers(parts: Parts) -> tuple[int, ...] | None:
    """Year and week, or year, month and day, with words such as "W12" and "March" allowed."""
    found = []
    for cell in parts:
        value = to_number(cell, ".") or to_number(cell, ",")
        text = " ".join(words_of(text_of(cell if value is None else value)))
        match = re.fullmatch(r"(?:[^\W\d]+ ?)?(\d{1,4})", text)
        number = int(match[1]) if match else dates.month_number(text)
        if number is None:
            return None
        found.append(number)
    return tuple(found)


def _date_from_parts(parts: Parts) -> date | None:
    numbers = _integers(parts)
    return dates.make_date(*numbers) if numbers else None


def _single_column(table: Table, name: str, cells: list[Cell], given: Spelling) -> TimeReader:
    role = role_of(name)
    if dates.are_seasons(name, cells) and role not in ("week", "month"):
        raise InputError(
            f"{quoted(name)} holds seasons, such as 2019-20, which are not single times. Add a "
            "column of dates or years, and name it with --time."
        )
    dated = [cell for cell in cells if dates.date_readings(cell)]
    marked: Pairs = {(cell,): pair for cell in cells if (pair := dates.marked_week(cell))}
    bare: Pairs = {(cell,): pair for cell in cells if (pair := dates.year_and_number(cell))}
    numbers = [cell for cell in cells if kind_of(cell) == "number"]
    most = max(map(len, (dated, marked, bare, numbers)))
    short: dict[Parts, date] = {(cell,): day for cell in cells if (day := dates.short_month(cell))}
    if len(short) > most and _are_months(role, list(short.values())):
        return TimeReader(lambda row, _: short.get(row), "months, dated by their last day")
    if dated and len(dated) == most:
        order = given.dates or _date_order(table, dated)
        found = [dates.date_readings(cell) for cell in dated]
        plain = all(len(each) == 3 and len(set(each.values())) == 1 for each in found)
        reading = "dates" if plain else f"dates, {order}"
        return TimeReader(lambda row, _: dates.date_readings(row[0]).get(order), reading)
    if marked and len(marked) == most:
        # 2020-W12 is ISO 8601's own notation.
        notation = all(re.fullmatch(r"\d{4}[- _]?[Ww]\d\d?", text_of(cell)) for (cell,) in marked)
        return _weeks(table, [name], marked, given.weeks, "iso" if notation else None)

    if len(numbers) == most:
        texts: dict[Parts, str] = {(cell,): re.sub(r"\.0+$", "", text_of(cell)) for cell in numbers}
        if numbers and all(re.fullmatch(r"(1[89]|20)\d{6}", text) for text in texts.values()):
            days = {
                row: dates.make_date(int(text[:4]), int(text[4:6]), int(text[6:]))
                for row, text in texts.items()
            }
            return TimeReader(lambda row, _: days.get(row), "dates")
        # Under any other name, 2020.12 is a decimal year.
        pattern = r"(1[89]|20)\d\d" + (r"\.?" if role == "week" else "") + r"[0-5]\d"
        if not numbers or not all(re.fullmatch(pattern, text) for text in texts.values()):
            return _numbers(table, role, cells, given.decimal)
        bare = {row: (int(text[:4]), int(text[-2:])) for row, text in texts.items()}

    largest = max(number for _, number in bare.values())
    if role != "month" and (role == "week" or given.weeks or largest > 12):
        return _weeks(table, [name], bare, given.weeks, None)
    months = {row: dates.make_date(*pair) for row, pair in bare.items()}
    return TimeReader(lambda row, _: months.get(row), "months, dated by their last day")


def _are_months(role: str | None, ends: list[date]) -> bool:
    """Whether Jan-20, Feb-20 are months. Days with no year would seem to spread over decades."""
    span = (max(ends) - min(ends)).days / 30
    return role == "month" or (3 <= len(ends) < 300 and span < 1.5 * len(ends))


def _date_order(table: Table, cells: list[Cell]) -> str:
    orders = dates.possible_orders(cells)
    if len(orders) > 1:
        # Columns of year, month and day beside the date settle it.
        for columns in (parts for parts in combinations(table) if len(parts) == 3):
            spelt = set(map(_date_from_parts, set(zip(*map(table.column, columns), strict=True))))
            orders = [
                order
                for order in orders
                if all(dates.date_readings(cell).get(order) in spelt for cell in cells)
            ] or orders
    if len(orders) == 1:
        return orders[0]

    def readings(cell: Cell) -> set[str]:
        found = dates.date_readings(cell)
        return {f"{found[order]:%d %B %Y}".lstrip("0") for order in orders if order in found}

    example = max(cells, key=lambda cell: len(readings(cell)))
    raise InputError(
        f"the date {quoted(example)} could be {' or '.join(sorted(readings(example)))}, and no "
        f"other row settles it. Say which with {' or '.join(f'--dates {o}' for o in orders)}."
    )


def _weeks(
    table: Table,
    names: list[str],
    pairs: Pairs,
    system: str | None,
    default: str | None,
) -> TimeReader:
    weeks = {row: (pair[0], pair[1]) for row, pair in pairs.items()}
    system = system or _week_system(table, names, set(weeks.values())) or default
    if system is None:
        raise InputError(
            "the weeks could be ISO weeks (Monday to Sunday) or CDC weeks (Sunday to Saturday), "
            "and nothing in the file settles it. Say which with --weeks iso or --weeks cdc."
        )
    ends = {row: dates.week_end(*pair, system) for row, pair in weeks.items()}
    return TimeReader(
        lambda row, _: ends.get(row), f"{system.upper()} weeks, dated by their last day"
    )


def _week_system(table: Table, names: list[str], weeks: set[tuple[int, int]]) -> str | None:
    """The system that a week 53 allows, or else that the column's name or the title mentions."""
    long_years = [year for year, week in weeks if week == 53]
    allowed = [
        system
        for system in dates.WEEK_SYSTEMS
        if all(dates.week_end(year, 53, system) for year in long_years)
    ]
    if len(allowed) == 1:
        return allowed[0]
    # The title includes the header, where "iso_code" speaks of countries, not of weeks.
    title = re.sub(r"\biso\b(?! (8601|weeks?|years?))", "", " ".join(words_of(table.title)))
    for text in (" ".join(words_of(" ".join(names))), title):
        hinted = [system for system, hint in _WEEK_HINTS.items() if re.search(hint, text)]
        if len(hinted) == 1:
            return hinted[0]
    return None


def _numbers(table: Table, role: str | None, cells: list[Cell], decimal: str | None) -> TimeReader:
    def bare(cell: Cell) -> Cell:
        unit = _UNIT.match(text_of(cell))
        return text_of(cell)[unit.end() :] if unit and unit[1].lower() == role else cell

    cells = [cell for cell in map(bare, cells) if kind_of(cell) == "number"]
    read = number_reader(table, cells, decimal)
    values = [to_number(cell, ".") or to_number(cell, ",") or 0.0 for cell in cells]
    if role in ("week", "month") and _pass_a_new_year(values, 53 if role == "week" else 12):
        raise InputError(
            f"the {role} numbers start again at a new year, and no column gives the year. "
            f"Add one, or name both with --time YEAR,{role.upper()}."
        )
    # No count of days or years is this large, so under a date's name these are dates.
    epochs = (
        (10_000, 80_000, date(1899, 12, 30), 1, "spreadsheet day numbers", ("date",)),
        (1e8, 5e9, date(1970, 1, 1), 86_400, "Unix seconds, UTC", ("date", "time")),
        (1e11, 5e12, date(1970, 1, 1), 86_400_000, "Unix milliseconds, UTC", ("date", "time")),
    )
    for low, high, epoch, per_day, reading, roles in epochs:
        if values and role in roles and low <= min(values) and max(values) <= high:
            days: dict[Parts, date] = {
                (cell,): epoch + timedelta(days=value // per_day)
                for cell, value in zip(cells, values, strict=True)
            }
            return TimeReader(lambda row, _: days.get(row), f"dates, from {reading}")  # noqa: B023
    if values and role == "date" and min(values) >= 10_000:
        raise InputError(
            f"the date {quoted(cells[0])} is a run of digits whose order is not known. Write the "
            "dates as 2020-03-15 or 20200315."
        )
    return TimeReader(lambda row, place: read(bare(row[0]), place), "numbers")


def _pass_a_new_year(numbers: list[float], most: int) -> bool:
    """Whether numbers of weeks or months, in the file's order, run 51, 52, 1, 2 or back."""
    if len(numbers) < 3 or max(numbers) > most:
        return False
    steps = [later - earlier for earlier, later in pairwise(numbers)]
    for sign in (1, -1):
        against = [-sign * step for step in steps if sign * step < 0]
        if len(against) == 1 and against[0] >= 0.9 * most:
            return True
    # In any order of rows, a winter leaves one long gap in the middle of the year.
    *others, longest = sorted(later - earlier for earlier, later in pairwise(sorted(numbers)))
    return max(numbers) - min(numbers) >= 0.9 * most and longest > max(most / 4, 4 * max(others))
