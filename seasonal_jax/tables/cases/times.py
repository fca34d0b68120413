"""Turn a column's cells into times, settling once how the whole column is to be read."""

import re
from datetime import date
from itertools import pairwise

from ...errors import InputError
from . import dates
from .beside import numbered_days, numbers_beside, weeks_beside
from .cells import Cell, quoted, text_of, words_of
from .codes import coded_pairs, coded_unit, refuse_years_that_are_not_the_calendars
from .columns import number_reader
from .numbers import number_or_zero
from .spelling import Pairs, Parts, Spelling, Time, TimeReader
from .table import Table, kind_of
from .vocabulary import edge_of, role_of
from .weeks import week_reader

_MONTHS = "months, dated by their last day"
_PARTS = "--time takes one column, or YEAR,WEEK or YEAR,MONTH or YEAR,MONTH,DAY."
_LONGER_THAN_WEEKS = {"quarter", "qtr", "q", "quartal", "trimestre", "biweek", "fortnight"}
_UNIT = re.compile(r"(day|week|month|year) ?(?=\d)", re.IGNORECASE)


def time_reader(table: Table, names: list[str], parts: list[Parts], given: Spelling) -> TimeReader:
    """The reader for times whose cells, in the columns `names`, are `parts` in each row."""
    if len(names) == 1:
        return _single_column(table, names[0], parts, given)
    if len(names) > 3:
        raise InputError(_PARTS)
    numbers = {row: found for row in dict.fromkeys(parts) if (found := dates.integers(row))}
    if len(names) == 3:
        days = {row: dates.make_date(*found) for row, found in numbers.items()}
        return TimeReader(lambda row, _: days.get(row), "dates")
    role = role_of(names[1])
    if role not in ("week", "month", None) or _LONGER_THAN_WEEKS.intersection(words_of(names[1])):
        raise InputError(f"a year and {quoted(names[1])} do not make a time. {_PARTS}")
    pairs = {row: (found[0], found[1]) for row, found in numbers.items()}
    if role is None and pairs:
        spelt = any(dates.month_named(row[1]) for row in pairs)
        role = "month" if spelt else coded_unit(table, names[1], parts, pairs, given, None)
    refuse_years_that_are_not_the_calendars(names[0], parts, pairs, role or "week")
    if role == "month":
        return _months(pairs, _MONTHS if table.unfolded else "dates")
    return week_reader(table, names, parts, pairs, given.weeks)


def _months(pairs: Pairs, reading: str = _MONTHS) -> TimeReader:
    ends = {row: dates.make_date(*pair) for row, pair in pairs.items()}
    return TimeReader(lambda row, _: ends.get(row), reading)


def _single_column(table: Table, name: str, parts: list[Parts], given: Spelling) -> TimeReader:
    role, cells = role_of(name), [row[0] for row in dict.fromkeys(parts)]
    if given.times_are == "numbers":
        return _numbers(table, role, cells, given.decimal)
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
    if len(short) > most and (given.unit == "month" or _are_months(role, list(short.values()))):
        return TimeReader(lambda row, _: short.get(row), _MONTHS)
    if dated and len(dated) == most:
        return _dates(table, parts, dated, given.dates)
    if marked and len(marked) == most:
        # 2020-W12 is ISO 8601's own notation.
        notation = all(re.fullmatch(r"\d{4}[- _]?[Ww]\d\d?", text_of(cell)) for (cell,) in marked)
        return week_reader(table, [name], parts, marked, given.weeks, "iso" if notation else None)

    usual: str | None = "month"  # And so is 2020-03 for a month.
    if len(numbers) == most:
        usual, bare = None, coded_pairs(name, numbers, given)
        # Over times, "week ending" and the Romance "data" name dates as well.
        dating = role in (None, "week") and (edge_of(name) or "data" in words_of(name))
        if not bare and (numbered := numbered_days(table, "date" if dating else role, numbers)):
            days, reading = numbered
            return TimeReader(lambda row, _: days.get(row[0]), reading)
        if not bare:
            _refuse_runs_of_digits(role, numbers)
            return _numbers(table, role, cells, given.decimal)
    if coded_unit(table, name, parts, bare, given, usual) == "week":
        small = all(number <= 12 for _, number in bare.values())
        otherwise = " If they are months and not weeks, give --times-are months." if small else ""
        return week_reader(table, [name], parts, bare, given.weeks, otherwise=otherwise)
    return _months(bare)


def _dates(table: Table, parts: list[Parts], cells: list[Cell], order: str | None) -> TimeReader:
    order = order or _date_order(table, parts, cells)
    found: dict[Parts, dict[str, date]] = {(cell,): dates.date_readings(cell) for cell in cells}
    plain = all(len(each) == 3 and len(set(each.values())) == 1 for each in found.values())
    days = {row: each[order] for row, each in found.items() if order in each}
    # A month among days is their subtotal, and not one more day.
    months = {row for row in days if dates.is_whole_month(row[0])}
    if len(months) < len(days) / 2:
        days = {row: day for row, day in days.items() if row not in months}
    short = {row for row in days if not re.search(r"\d{4}", text_of(row[0]))}
    for years in numbers_beside(table, parts, "year") if short else ():
        known = {row: year for row, year in years if row in short and year > 1000}
        if all((days[row].year - year) % 100 == 0 for row, year in known.items()):
            for row, year in known.items():
                days[row] = dates.make_date(year, days[row].month, days[row].day) or days[row]
    return TimeReader(lambda row, _: days.get(row), "dates" if plain else f"dates, {order}")


def _are_months(role: str | None, ends: list[date]) -> bool:
    """Whether Jan-20, Feb-20 are months. Days with no year would seem to spread over decades."""
    span = (max(ends) - min(ends)).days / 30
    return role == "month" or (3 <= len(ends) < 300 and span < 1.5 * len(ends))


def _date_order(table: Table, parts: list[Parts], cells: list[Cell]) -> str:
    orders = dates.possible_orders(cells)
    if len(orders) > 1:
        orders = [order for order in orders if _agrees_with_its_rows(table, parts, order)] or orders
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


def _agrees_with_its_rows(table: Table, parts: list[Parts], order: str) -> bool:
    """Whether the dates in this order fall in the years, months and weeks that are beside them."""
    days = {row: day for row in set(parts) if (day := dates.date_readings(row[0]).get(order))}
    verdicts = [
        [
            all(getattr(days[row], role) % 100 == n % 100 for row, n in column if row in days)
            for column in numbers_beside(table, parts, role)
        ]
        for role in ("year", "month")
    ]
    verdicts.append(
        [
            all(
                (end := dates.week_end(year, min(week, 52), "iso"))
                and abs(end - days[row]).days < 15
                for row, year, week in column
                if row in days
            )
            for column in weeks_beside(table, parts)
            if column
        ]
    )
    return all(any(each) for each in verdicts if each)


def _numbers(table: Table, role: str | None, cells: list[Cell], decimal: str | None) -> TimeReader:
    def bare(cell: Cell) -> Cell:
        unit = _UNIT.match(text_of(cell))
        return text_of(cell)[unit.end() :] if unit and unit[1].lower() == role else cell

    cells = [cell for cell in map(bare, cells) if kind_of(cell) == "number"]
    read = number_reader(table, cells, decimal)
    values = [number_or_zero(cell) for cell in cells]
    if role in ("week", "month") and _pass_a_new_year(values, 53 if role == "week" else 12):
        raise InputError(
            f"the {role} numbers start again at a new year, and no column gives the year. "
            f"Add one, or name both with --time YEAR,{role.upper()}."
        )
    return TimeReader(lambda row, place: read(bare(row[0]), place), "numbers")


def _refuse_runs_of_digits(role: str | None, cells: list[Cell]) -> None:
    values = [number_or_zero(cell) for cell in cells]
    if values and role == "date" and min(values) >= 10_000:
        raise InputError(
            f"the date {quoted(cells[0])} is a run of digits whose order is not known. Write the "
            "dates as 2020-03-15 or 20200315."
        )


def century_notes(times: list[Time], parts: list[Parts]) -> list[str]:
    """Refuse years that cannot be the ones meant, and note those that may not be."""
    years = sorted({time.year for time in times if isinstance(time, date)})
    if not years:
        return []
    gap = max((later - earlier for earlier, later in pairwise(years)), default=0)
    split = years[-1] - years[0] >= 95 and gap > 10
    if split and not any(re.search(r"\d{4}", text_of(row[0])) for row in set(parts)):
        raise InputError(
            f"the years have two digits, and would fall in both {years[0]} and {years[-1]}. Write "
            "them with four digits."
        )
    for calendar, first, last in (("Buddhist", 2480, 2620), ("Persian or Islamic", 1380, 1460)):
        if first <= years[0] and years[-1] <= last:
            return [
                f"The year {years[0]} was taken as Gregorian, but looks {calendar}. If it is, "
                "convert the dates."
            ]
    return []


def _pass_a_new_year(numbers: list[float], most: int) -> bool:
    """Whether numbers of weeks or months, in the file's order, run 51, 52, 1, 2 or back."""
    if len(numbers) < 3:
        return False
    if max(numbers) > most:  # After two digits of the year, they run 1951, 1952, 2001.
        inside = all(100 < each < 10_000 and 1 <= each % 100 <= most for each in numbers)
        steps = [later - earlier for earlier, later in pairwise(sorted(set(numbers)))]
        return inside and 1 in steps and max(steps) in (101 - most, 49)
    steps = [later - earlier for earlier, later in pairwise(numbers)]
    for sign in (1, -1):
        against = [-sign * step for step in steps if sign * step < 0]
        if len(against) == 1 and against[0] >= 0.9 * most:
            return True
    # In any order of rows, a winter leaves one long gap in the middle of the year.
    *others, longest = sorted(later - earlier for earlier, later in pairwise(sorted(numbers)))
    return max(numbers) - min(numbers) >= 0.9 * most and longest > max(most / 4, 4 * max(others))
