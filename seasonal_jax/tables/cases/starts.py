"""Dates that begin their week or month, although a fit takes a count to end on its date."""

import math
from collections.abc import Iterable
from datetime import date, timedelta
from itertools import pairwise

from ...errors import InputError
from . import dates
from .beside import dates_beside, weeks_beside
from .cells import quoted
from .spelling import Parts, Record
from .table import Table
from .vocabulary import edge_of, role_of


def single_days(records: list[Record], reading: str, parts: Iterable[Parts]) -> bool:
    """Whether the times are dates as written, and not already the last days of their periods."""
    spans = (len(row) == 1 and dates.is_period(row[0]) for row in set(parts))
    by_month = all(len(row) == 2 for row in parts)
    return bool(records) and reading.startswith("dates") and not by_month and not any(spans)


def to_last_days(name: str, records: list[Record]) -> tuple[list[Record], str]:
    """The records moved from the first day of their week or month to the last, and which it is."""
    days = {record.time for record in records if isinstance(record.time, date)}
    unit, step = rhythm(days)
    if unit is None or (step > 1 and role_of(name) != unit):
        raise InputError(
            "--dates-are starts needs dates that are a week apart, or the first days of successive "
            "months. Leave it out, or name a column of last days with --time."
        )
    ends: dict[date | float, date | None] = {
        day: day + timedelta(days=6) if unit == "week" else dates.make_date(day.year, day.month)
        for day in days
    }
    return [each._replace(time=ends[each.time] or each.time) for each in records], unit


def first_day_notes(
    table: Table, name: str, parts: list[Parts], records: list[Record]
) -> list[str]:
    """A note if the name of the dates, or the rest of their rows, shows them to be first days."""
    unit, _ = rhythm({record.time for record in records if isinstance(record.time, date)})
    if unit is None or edge_of(name) == "end":
        return []
    if edge_of(name) != "start" and not (unit == "week" and _begin_weeks(table, parts, records)):
        return []
    return [
        f"The dates in {quoted(name)} begin their {unit}s and were kept as written, but a fit "
        f"takes a count to end on its date. Give --dates-are starts to date each by its end."
    ]


def rhythm(days: set[date]) -> tuple[str | None, int]:
    """Whether dates are whole weeks or months apart, and how many."""
    if len(days) < 2:
        return None, 0
    if all(day.day == 1 for day in days):
        months = sorted(12 * day.year + day.month for day in days)
        return "month", math.gcd(*(b - a for a, b in pairwise(months)))
    step = math.gcd(*((b - a).days for a, b in pairwise(sorted(days))))
    return (None, 0) if step % 7 else ("week", step // 7)


def _begin_weeks(table: Table, parts: list[Parts], records: list[Record]) -> bool:
    if table.across:
        return False
    own = {parts[each.row]: each.time for each in records if isinstance(each.time, date)}
    for column in dates_beside(table, parts):
        apart = {(day - own[row]).days for row, day in column.days if row in own}
        if column.edge == "end" and apart == {6}:
            return True
    for weeks in weeks_beside(table, parts):
        before_the_end = [
            {
                (end - own[row]).days
                for row, year, week in weeks
                if row in own and (end := dates.week_end(year, week, system))
            }
            for system in dates.WEEK_SYSTEMS
        ]
        # In some years a Sunday both ends an ISO week and begins the CDC week of the same number.
        if {6} in before_the_end and {0} not in before_the_end:
            return True
    return False
