"""Times such as 202103, 2021-03 and 2021.03: a year, and a number that is a week or a month."""

import re
from itertools import pairwise

from ...errors import InputError
from .beside import dates_beside
from .cells import Cell, quoted, text_of
from .dates import full_year
from .numbers import MARKS, to_number
from .spelling import Pairs, Parts, Spelling
from .table import Table
from .vocabulary import unit_of, units_in

_YEAR = r"((?:1[89]|20)\d\d)"
_UNITS = {"week", "month"}


def coded_pairs(name: str, cells: list[Cell], given: Spelling) -> Pairs:
    """The parts of numbers such as 202103 and 2021.03; empty if they are plain numbers."""
    texts: dict[Parts, str] = {(cell,): _digits(cell) for cell in cells}
    # 03.2021 is 2021.03, and a spreadsheet shortens 03.2020 to 3.202.
    turned = {row: re.fullmatch(r"(\d\d?)[.,]((?:19|20)\d\d?)", t) for row, t in texts.items()}
    in_full = any(m and len(m[2]) == 4 for m in turned.values()) or unit_of(name) in _UNITS
    if in_full and all(turned.values()):
        texts = {row: f"{m[2]:0<4}.{m[1]:0>2}" for row, m in turned.items() if m}
    # A bare year among them is a subtotal, whereas 2021.00 is a decimal year.
    codes = {row: t for row, t in texts.items() if not re.fullmatch(_YEAR, text_of(row[0]))}
    if all(re.fullmatch(_YEAR + r"[0-5]\d", text) for text in codes.values()):
        return {row: (int(text[:4]), int(text[4:])) for row, text in codes.items()}
    if not all(re.fullmatch(_YEAR + r"[.,]\d\d?", text) for text in codes.values()):
        return {}
    split = {row: (int(text[:4]), text[5:]) for row, text in codes.items()}
    # A spreadsheet shortens 2021.10 to 2021.1, and a typist shortens 2021.01 to the same.
    padded = {row: (year, int(digits.ljust(2, "0"))) for row, (year, digits) in split.items()}
    typed = {row: (year, int(digits)) for row, (year, digits) in split.items()}
    unit = "month" if given.times_are == "months" else unit_of(name)
    limit = 12 if unit == "month" else 53
    possible = [each for each in (padded, typed) if all(n <= limit for _, n in each.values())]
    if not possible:
        return {}
    pairs = max(possible, key=lambda each: _run(each, 12) + _run(each, 52))
    if unit not in _UNITS and given.times_are is None:
        # No one counts in hundredths of a year, so such steps are not decimal years.
        steps = max(_run(pairs, 12), _run(pairs, 52))
        hundredths = any(len(digits) == 2 for _, digits in split.values())
        if not hundredths or len(codes) < 3 or steps < 0.7 * (len(codes) - 1):
            return {}
    known = set(pairs.values())
    for row, (year, number) in pairs.items():
        tens = {(year, 10 * number - 1), (year, 10 * number + 1)}
        alone = not known & {(year, number - 1), (year, number + 1)}
        misplaced = tens <= known or (alone and tens & known)
        if len(split[row][1]) == 1 and (year, 10 * number) not in known and misplaced:
            raise InputError(
                f"{quoted(row[0])} could be number {number} or {10 * number} of its year. Write "
                f"the times with two digits after a hyphen, as in {year}-{number:02}."
            )
    return pairs


def _digits(cell: Cell) -> str:
    """A number without what a spreadsheet's format adds: thousands marks, exponents and .0."""
    text = text_of(cell)
    if re.fullmatch(r"\d+[.,]\d\d?", text):
        return re.sub(r"[.,]0+$", "", text)
    values = {value for mark in MARKS if (value := to_number(cell, mark)) is not None}
    return text_of(values.pop()) if len(values) == 1 else text


def _run(pairs: Pairs, per_year: int) -> int:
    """How many of the times follow straight on from another, in a year of this many parts."""
    known = set(pairs.values())
    lasts = (12,) if per_year == 12 else (52, 53)
    return sum(
        (year, number - 1) in known or (number == 1 and any((year - 1, n) in known for n in lasts))
        for year, number in known
        if number <= lasts[-1]
    )


def coded_unit(
    table: Table, name: str, parts: list[Parts], pairs: Pairs, given: Spelling, usual: str | None
) -> str:
    """Whether the numbers are weeks or months. `usual` is what their notation commonly means."""
    known = set(pairs.values())
    stated = given.unit if given.times_are else None
    mentioned = units_in(table.title) & _UNITS
    evidence = (
        {stated},
        {unit_of(name)},
        {given.unit},
        {"week" for _, number in known if number > 12},
        {"month" for year, number in known if number == 12 and (year + 1, 1) in known},
        _unit_of_dates(table, parts, pairs),
        # A title alone does not overrule the notation, but it leaves the question open.
        mentioned | {usual} if usual else mentioned,
    )
    for units in evidence:
        if len(units) == 1 and units <= _UNITS:
            return str(units.pop())
    (cell, *_), (year, number) = next(iter(pairs.items()))
    raise InputError(
        f"the times could be weeks or months: {quoted(cell)} is week {number} or month {number} of "
        f"{year}, and nothing in the file settles it. Say which with --weeks iso, --weeks cdc or "
        "--times-are months; if they are plain numbers, give --times-are numbers."
    )


def _unit_of_dates(table: Table, parts: list[Parts], pairs: Pairs) -> set[str]:
    units = set()
    for column in dates_beside(table, parts):
        days = [(pairs[row], day) for row, day in column.days if row in pairs]
        if len({day for _, day in days}) > 1:
            if all(pair == (day.year, day.month) for pair, day in days):
                units.add("month")
            if all((day.isocalendar().week - pair[1]) % 52 in (0, 1, 51) for pair, day in days):
                units.add("week")
    return units


def refuse_years_that_are_not_the_calendars(
    name: str, parts: list[Parts], pairs: Pairs, unit: str
) -> None:
    """Refuse years that are counted from 1, or that do not change in January."""
    years = {year: text_of(row[0]) for row, (year, _) in pairs.items()}
    if years and min(years) <= 1 and max(years) < 50 and years[min(years)][0] != "0":
        raise InputError(
            f"the years in {quoted(name)} begin at {min(years)}, which may not be "
            f"{full_year(min(years))}. Write them with four digits, or add a column that counts "
            f"the {unit}s from the start and name it with --time."
        )
    in_order = [pairs[row] for row in parts if row in pairs]
    steps = list(pairwise(in_order))
    if (
        len(set(in_order)) == len(in_order)
        and sum(b[1] == a[1] + 1 for a, b in steps) > len(steps) / 2
    ):
        for (year, number), following in steps:
            if number >= (52 if unit == "week" else 12) and following == (year, 1):
                raise InputError(
                    f"{unit} 1 of {year} comes straight after {unit} {number} of {year}, so "
                    f"{quoted(name)} may hold seasons. Give each row its calendar year, or name a "
                    "column of dates with --time."
                )
