"""Where a mean belongs: at the middle of the week, month or range that it is dated by."""

import calendar
from datetime import date

from . import dates
from .records import Selection
from .starts import rhythm, single_days
from .vocabulary import edge_of, role_of


def days_to_the_middle(
    selection: Selection, days: list[date], dates_are: str | None
) -> list[float]:
    """What to add to each date to reach the mean of the days that its row covers."""
    if "weeks, dated" in selection.reading:
        return [-3.0] * len(days)
    if not single_days(selection.records, selection.reading, selection.parts):
        ranges: dict[date, int] = {}
        for parts in set(selection.parts):
            ranges |= dates.range_lengths(parts[0])
        return [(1 - ranges.get(day, day.day if _ends_a_month(day) else 1)) / 2 for day in days]

    # Single dates may be readings of that day, so they move only if something says otherwise.
    edge = dates_are.removesuffix("s") if dates_are else edge_of(selection.time_name)
    monthly = role_of(selection.time_name) == "month"
    if (edge == "end" or monthly) and all(map(_ends_a_month, days)):
        return [(1 - day.day) / 2 for day in days]
    unit, step = rhythm(set(days))
    if (unit, step) == ("month", 1) and (edge == "start" or (monthly and not edge)):
        return [(_length(day) - 1) / 2 for day in days]
    if (unit, step) == ("week", 1) and edge:
        return [3.0 if edge == "start" else -3.0] * len(days)
    return [0.0] * len(days)


def _length(day: date) -> int:
    return calendar.monthrange(day.year, day.month)[1]


def _ends_a_month(day: date) -> bool:
    return day.day == _length(day)
