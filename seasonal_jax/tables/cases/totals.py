"""Totals that stand among the counts that they add up."""

import math
import re
from collections import Counter
from collections.abc import Callable
from datetime import date, timedelta

from ...errors import InputError
from . import dates
from .cells import listing, quoted, text_of, words_of
from .spelling import Parts, Record
from .table import Table
from .vocabulary import names_a_total, role_of, units_in

_ALL_TOGETHER = re.compile(
    r"(grand )?totale?s?|totalt|all|all (ages|regions)|(ins)?gesamt|world", re.I
)
# From the shortest, with what the dates of one period have in common.
_PERIODS: dict[str, Callable[[date], tuple[int, ...]]] = {
    "day": lambda day: (day.toordinal(),),
    "week": lambda day: day.isocalendar()[:2],
    "month": lambda day: (day.year, day.month),
    "quarter": lambda day: (day.year, (day.month + 2) // 3),
    "year": lambda day: (day.year,),
}

Period = tuple[str, tuple[int, ...]]


def is_all_together(label: str) -> bool:
    """Whether a label among those of groups stands for all of them."""
    return bool(_ALL_TOGETHER.fullmatch(label)) or names_a_total(label)


def period_named(parts: Parts, reading: str) -> Period | None:
    """The year, quarter or month that a row has in place of a time, as in "Year 2020"."""
    words = [
        word
        for word in words_of(" ".join(map(text_of, parts)))
        if not (role_of(word) == "year" or names_a_total(word) or word in ("all", "annual"))
    ]
    if match := re.fullmatch(r"(\d{4})(?:年| ?q([1-4]))?|q([1-4]) (\d{4})", " ".join(words)):
        year, quarter = int(match[1] or match[4]), match[2] or match[3]
        return ("quarter", (year, int(quarter))) if quarter else ("year", (year,))
    if "weeks" not in reading and (pair := dates.year_and_number(" ".join(words))):
        return "month", pair
    if dates.is_whole_month(month := " ".join(words)):
        return "month", _PERIODS["month"](dates.date_readings(month)["day-first"])
    return None


def is_subtotal(period: Period, value: float, records: list[Record], reading: str) -> bool:
    """Whether `value` can be the total of a period, of which the file may show only a part."""
    unit, key = period
    # A week belongs to the year that has most of its days.
    shifts = (0, 3) if "weeks" in reading else (0,)
    for shift in map(timedelta, shifts):
        inside = [
            each.value
            for each in records
            if isinstance(each.time, date) and _PERIODS[unit](each.time - shift) == key
        ]
        known = [each for each in inside if not math.isnan(each)]
        if known and (math.isclose(value, sum(known)) or (len(inside) > 1 and value > sum(known))):
            return True
    return False


def refuse_mixed_periods(table: Table, labels: list[int], records: list[Record]) -> None:
    """Refuse rows that a label gives a longer period, with the shorter ones that lie within it."""
    order = list(_PERIODS)
    for index in (index for index in labels if table.kinds[index] == "text"):
        cells = table.column(index)
        rows: dict[str, list[tuple[date, int]]] = {}
        units = {cell: _unit_named(text_of(cell)) for cell in set(cells)}
        for time, _, row in records:
            if (unit := units[cells[row]]) and isinstance(time, date):
                rows.setdefault(unit, []).append((time, row))
        if sum(map(len, rows.values())) < len(records) / 2:
            continue  # The column is of something else, such as places.
        for unit in sorted(rows, key=order.index)[1:]:
            shortest, period = min(rows, key=order.index), _PERIODS[unit]
            days = {day for day, _ in rows[shortest]}
            filled = Counter(map(period, days))
            # Where a series changes its step, the two kinds of row may just touch.
            enough = 7 if unit == "week" else 2
            if totals := [
                row for day, row in rows[unit] if day in days or filled[period(day)] >= enough
            ]:
                example = f"{table.handle(index)}={text_of(cells[rows[shortest][0][1]])}"
                raise InputError(
                    f"row {table.row_numbers[totals[0]]} is labelled {quoted(cells[totals[0]])}, "
                    f"and covers the same time as rows for each {shortest}, so cases would be "
                    f"counted twice. Choose one kind of row, as in --where {example!r}."
                )


def _unit_named(label: str) -> str | None:
    words = [word for word in words_of(label) if not names_a_total(word)]
    is_code = label.isascii() and len(label) <= 2  # AR is Argentina, and not "år".
    units = units_in(words[0]) if len(words) == 1 and not is_code else set()
    return units.pop() if units else None


def stray_total_notes(table: Table, labels: list[int], groups: list[list[Record]]) -> list[str]:
    """A note on counts with two of the signs of a total: its sum, its label and its odd date."""
    times = [group[0].time for group in groups]
    values = [sum(r.value for r in group if not math.isnan(r.value)) for group in groups]
    days = [time for time in times if isinstance(time, date)]
    periods: list[dict[tuple[int, ...], list[int]]] = [{(): list(range(len(groups)))}]
    for unit, shift in (("year", 0), ("year", 3), ("quarter", 0), ("month", 0)):
        periods.append({})
        for index, day in enumerate(days):
            periods[-1].setdefault(_PERIODS[unit](day - timedelta(shift)), []).append(index)
    odd, labelled = _off_the_beat(days), _labelled_as_totals(table, labels, groups)
    found = odd & labelled
    for members in (members for period in periods for members in period.values()):
        top = max(members, key=values.__getitem__)
        rest = [values[index] for index in members if index != top and values[index] > 0]
        if len(rest) < (2 if top in labelled else 3) or values[top] < 10:
            continue
        exact = math.isclose(values[top], sum(rest))
        # Among many counts an exact sum is no chance, unless each doubles the one before.
        striking = len(rest) >= 5 and values[top] > max(50, 2 * max(rest))
        placed = top in odd or (striking and top in (members[0], members[-1]))
        if (exact and placed) or (top in labelled and (exact or values[top] > sum(rest))):
            found.add(top)
    places = [
        f"row {table.row_numbers[groups[i][0].row]} ({text_of(times[i])}: {values[i]:.15g})"
        for i in sorted(found)
    ]
    if not places:
        return []
    return [
        f"These look like totals of other rows, and were kept as counts: {listing(places)}. "
        "If they are, delete them or leave them out with --where."
    ]


def _off_the_beat(days: list[date]) -> set[int]:
    """The few dates that are not on the day of the week, or of the month, that the rest are."""
    weekdays = [day.weekday() for day in days]
    of_the_month = [0 if day == dates.make_date(day.year, day.month) else day.day for day in days]
    for beats in (weekdays, of_the_month) if days else ():
        usual, count = Counter(beats).most_common(1)[0]
        if count >= 0.7 * len(days):
            return {index for index, beat in enumerate(beats) if beat != usual}
    return set()


def _labelled_as_totals(table: Table, labels: list[int], groups: list[list[Record]]) -> set[int]:
    found: set[int] = set()
    for cells in (table.column(index) for index in labels if table.kinds[index] == "text"):
        own = [text_of(cells[group[0].row]) for group in groups]
        totals = {each for each in set(own) if names_a_total(each) or _unit_named(each) == "year"}
        marked = {index for index, label in enumerate(own) if label in totals}
        found |= marked if len(marked) < len(groups) / 2 else set()
    return found


def varying_labels(table: Table, labels: list[int], group: list[Record]) -> dict[int, list[str]]:
    """The columns that differ between rows of one time, those with words first."""
    rows = [table.rows[record.row] for record in group]
    found = {
        index: list(dict.fromkeys(text_of(row[index]) if index < len(row) else "" for row in rows))
        for index in sorted(labels, key=lambda index: table.kinds[index] != "text")
    }
    return {index: values for index, values in found.items() if len(values) > 1}


def refuse_double_counting(table: Table, labels: list[int], group: list[Record]) -> None:
    for index, values in varying_labels(table, labels, group).items():
        if total := next(filter(_ALL_TOGETHER.fullmatch, values), None):
            example = f"{table.handle(index)}={total}"
            raise InputError(
                f"--sum would count cases twice, since the rows include {total!r} beside its "
                f"parts. Take --where {example!r}, or repeat --where for each part to add."
            )


def refuse_hidden_total(table: Table, groups: list[list[Record]]) -> None:
    """A country's row among those of its regions gives itself away by equalling their sum."""
    telling = [group for group in groups if sum(record.value > 0 for record in group) > 2]
    totals = [
        record
        for group in telling
        if 2 * (record := max(group, key=lambda each: each.value)).value
        == sum(each.value for each in group)
    ]
    if len({record.value for record in totals}) >= 3 and len(totals) >= 0.8 * len(telling):
        raise InputError(
            f"--sum would count cases twice: row {table.row_numbers[totals[0].row]} is the sum of "
            "the other rows of its time, and so on at later times. Choose it with --where, or "
            "repeat --where for each part to add."
        )
