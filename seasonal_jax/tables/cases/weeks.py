"""Date numbered weeks, weighing the evidence for ISO and for CDC weeks."""

import re
from collections.abc import Set
from datetime import date
from statistics import median

from ...errors import InputError
from .beside import DateColumn, dates_beside
from .cells import quoted, words_of
from .dates import WEEK_SYSTEMS, week_end
from .spelling import Pairs, Parts, TimeReader
from .table import Table

_HINTS = {
    "iso": r"\biso(week|year)?\b|\bkw\b|(kalender|melde)?woche|semaine|vecka",
    "cdc": r"\bmmwr|\bcdc\b|\bepiweek\b",
}
_DAYS_BEFORE_THE_END = {"start": (6,), "end": (0,), None: (0, 6)}

Ends = dict[Parts, date | None]


def week_reader(
    table: Table,
    names: list[str],
    parts: list[Parts],
    weeks: Pairs,
    given: str | None,
    notation: str | None = None,
    otherwise: str = "",
) -> TimeReader:
    """The reader of `weeks` in the system `given`, or else in the one that the evidence leaves.

    `otherwise` ends the message that asks for the system.
    """
    ends = {
        system: {row: week_end(*pair, system) for row, pair in weeks.items()}
        for system in WEEK_SYSTEMS
    }
    column, clashes = _closest_dates(table, parts, ends)
    dated: set[str] = set()
    if column and (fewest := min(map(len, clashes.values()))) < _weeks_in(column) / 2:
        dated = {system for system in WEEK_SYSTEMS if len(clashes[system]) == fewest}
    counted = {row for index, row in enumerate(parts) if index not in table.padding}
    long_years = [row for row, (_, week) in weeks.items() if week == 53 and row in counted]
    possible = {system for system in WEEK_SYSTEMS if all(map(ends[system].get, long_years))}
    name = " ".join(words_of(" ".join(names)))
    # The title includes the header, where "iso_code" speaks of countries, not of weeks.
    title = re.sub(r"\biso\b(?! (8601|weeks?|years?))", "", " ".join(words_of(table.title)))
    evidence: list[Set[str | None]] = [{given}, possible, dated]
    evidence += [_hinted(name), _hinted(title), {notation}]
    if column and not column.edge and re.search(r"\b(iso|mmwr|cdc)", name):
        # A date of unknown meaning does not overrule a system that is named outright.
        evidence[2:] = [dated | _hinted(name)] if len(dated) == 1 else evidence[2:]
    system = next((found for each in evidence if len(each) == 1 for found in each if found), None)
    if system is None:
        raise InputError(
            "the weeks could be ISO weeks (Monday to Sunday) or CDC weeks (Sunday to Saturday), "
            "and nothing in the file settles it. Say which with --weeks iso or --weeks cdc."
            + otherwise
        )
    doubts = {}
    if column and (dated or column.edge):
        doubts = {row: f"{quoted(column.name)} is {day}" for row, day in clashes[system].items()}
    reading = f"{system.upper()} weeks, dated by their last day"
    return TimeReader(lambda row, _: ends[system].get(row), reading, doubts)


def _hinted(text: str) -> set[str]:
    return {system for system, hint in _HINTS.items() if re.search(hint, text)}


def _weeks_in(column: DateColumn) -> int:
    return len({row for row, _ in column.days})


def _closest_dates(
    table: Table, parts: list[Parts], ends: dict[str, Ends]
) -> tuple[DateColumn | None, dict[str, dict[Parts, date]]]:
    """The column of dates that best follows the weeks, and its clashes with each system."""
    found = []
    for column in dates_beside(table, parts):
        days = {(row, day) for row, day in column.days if any(e.get(row) for e in ends.values())}
        apart = [abs((end - day).days) for row, day in days if (end := ends["iso"].get(row))]
        weeks = len({row for row, _ in days})
        # One date throughout is that of the report, and one far away is of something else.
        if not apart or median(apart) > 14 or len({day for _, day in days}) < min(2, weeks):
            continue
        allowed = range(7) if len(days) >= 2 * weeks else _DAYS_BEFORE_THE_END[column.edge]
        clashes = {
            system: {
                row: day
                for row, day in sorted(days, key=lambda each: each[1])
                if (end := last.get(row)) is None or (end - day).days not in allowed
            }
            for system, last in ends.items()
        }
        found.append((column._replace(days=days), clashes))

    def demerit(each: tuple[DateColumn, dict[str, dict[Parts, date]]]) -> tuple[float, bool]:
        return min(map(len, each[1].values())) / _weeks_in(each[0]), each[0].edge is None

    return min(found, key=demerit) if found else (None, {})
