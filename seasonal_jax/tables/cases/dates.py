"""Dates, weeks and months in their usual spellings. A week or a month is dated by its last day."""

import calendar
import re
from collections.abc import Iterable
from datetime import date
from functools import lru_cache

from epiweeks import Week

from .cells import Cell, text_of, words_of
from .numbers import to_number

ORDERS = ("day-first", "month-first", "year-first")
WEEK_SYSTEMS = ("iso", "cdc")

# English, French, German, Spanish, Portuguese, Italian, Dutch, Swedish, Russian and Turkish,
# without accents.
_MONTH_NAMES = (
    "january janvier januar janner enero janeiro gennaio januari январь января ocak",
    "february fevrier februar febrero fevereiro febbraio februari февраль февраля subat",
    "march mars marz maerz mrz marzo marco maart mrt март марта mart",
    "april avril abril aprile апрель апреля nisan",
    "may mai mayo maio maggio mei maj маи мая mayıs",
    "june juin juni junio junho giugno июнь июня haziran",
    "july juillet juli julio julho luglio июль июля temmuz",
    "august aout agosto augustus augusti август августа agustos",
    "september septembre septiembre setembro settembre сентябрь сентября eylul",
    "october octobre oktober octubre outubro ottobre октябрь октября ekim",
    "november novembre noviembre novembro ноябрь ноября kasım",
    "december decembre dezember diciembre dezembro dicembre декабрь декабря aralık",
)
_WEEKDAY = re.compile(r"^(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\b[.,]?\s*")
_CLOCK = re.compile(
    r"(t|,?\s+|:)\d\d?:\d\d(:\d\d([.,]\d+)?)?\s*([ap]\.?m\.?)?\s*([a-z]{1,4})?\s*([+-]\d\d:?(\d\d)?)?$"
)
# A leading x is what R puts before a column name that starts with a digit.
_THREE_NUMBERS = re.compile(r"x?(\d{1,4})([-/._]) ?(\d\d?)\2 ?(\d{1,4})\.?")
_EAST_ASIAN = re.compile(r"(\d{4}) ?[年년] ?(\d\d?) ?[月월](?: ?(\d\d?) ?[日일])?")
WEEK_WORD = (
    r"(?:w|wk|week|kw|cw|ew|s|se|sem|semaine|semana|woche|v|vecka|uge|uke|settimana|viikko)\.?"
)
_YEAR_WORD = r"(?:(?:year|jahr|année|año|ano|anno|jaar|år|vuosi) )?"
_YEAR_WEEK = re.compile(
    rf"{_YEAR_WORD}(?P<year>\d{{4}})[-/_, ]*{WEEK_WORD}[-_ ]?(?P<week>\d\d?)(-(?P<day>[1-7]))?"
)
_WEEK_YEAR = re.compile(
    rf"{WEEK_WORD} ?(?P<week>\d\d?)(?:[-/_., ]+| of ){_YEAR_WORD}(?P<year>\d{{4}})"
)
_EAST_ASIAN_WEEK = re.compile(r"(?P<year>\d{4}) ?[年년] ?[第제]?(?P<week>\d\d?) ?(?:[週周]|주차?)")
_YEAR_NUMBER = re.compile(r"(?P<year>[12]\d{3})[-/_m ](?P<number>\d\d?)")
_NUMBER_YEAR = re.compile(r"(?P<number>\d\d?)[-/](?P<year>[12]\d{3})")
_UNIT_AFTER = re.compile(rf"(?<=\d) ?({'|'.join(words_of('年 月 日 週 周 년 월 일 주'))})$")
_SHORT_MONTH = re.compile(r"([^\W\d]+)\.?[- ]'?(\d\d)")
# The slash is how pandas writes a week: 2020-03-02/2020-03-08.
_RANGE = re.compile(r" (?:-|to|au|bis) | ?[–—] ?|(?<=-\d\d)/(?=\d{4}-)")


def month_number(word: str) -> int | None:
    """1 to 12 for a month's name or its first three or more letters."""
    found = {
        number
        for number, names in enumerate(_MONTH_NAMES, 1)
        if len(word) >= 3 and any(name.startswith(word) for name in names.split())
    }
    return found.pop() if len(found) == 1 else None


def month_named(cell: Cell) -> int | None:
    """The same for a cell, whatever its case, accents and punctuation."""
    return month_number("".join(words_of(text_of(cell))))


def integers(parts: Iterable[Cell]) -> tuple[int, ...] | None:
    """Year and week, or year, month and day, with words such as "W12" and "March" allowed."""
    found = []
    for cell in parts:
        value = to_number(cell, ".") or to_number(cell, ",")
        text = " ".join(words_of(text_of(cell if value is None else value)))
        match = re.fullmatch(r"(?:[^\W\d]+ ?)?(\d{1,4})", _UNIT_AFTER.sub("", text))
        # Q1 is a quarter and 令和2 the year of an era, whatever their column holds otherwise.
        if match and re.match(r"(q|quarter|quartal) ?\d|令和|平成|昭和|民國|民国", text):
            return None
        number = int(match[1]) if match else month_number(text)
        if number is None:
            return None
        found.append(number)
    return tuple(found)


def full_year(year: int) -> int:
    """A year with its century. Counts are of the past, so 48 is 1948."""
    if year >= 100:
        return year
    return year + (2000 if year <= date.today().year % 100 + 1 else 1900)


def make_date(year: int, month: int, day: int | None = None) -> date | None:
    """That date, or the month's last day; None if there is no such day."""
    year = full_year(year)
    try:
        last = calendar.monthrange(year, month)[1]
        return date(year, month, last if day is None else day) if year >= 1000 else None
    except (ValueError, OverflowError):
        return None


def week_end(year: int, week: int, system: str) -> date | None:
    """The Sunday (ISO) or Saturday (CDC) that ends a week; None if the year has no such week."""
    year = full_year(year)
    try:
        return (
            Week(year, week, "iso" if system == "iso" else "cdc").enddate()
            if year >= 1000
            else None
        )
    except (ValueError, OverflowError):
        return None


@lru_cache(maxsize=2**14)
def date_readings(cell: Cell) -> dict[str, date]:
    """The dates that a cell can be, by order of day, month and year; empty if it is not a date."""
    if not isinstance(cell, str):
        return dict.fromkeys(ORDERS, cell) if isinstance(cell, date) else {}
    text = text_of(cell).casefold()
    if not 5 <= len(text) <= 60:
        return {}
    if len(ends := _RANGE.split(text)) == 2:
        first_days, last_days = map(date_readings, ends)
        return {o: day for o, day in last_days.items() if first_days.get(o, date.max) <= day}
    text = _CLOCK.sub("", _WEEKDAY.sub("", text))
    if match := _THREE_NUMBERS.fullmatch(text):
        first, second, third = int(match[1]), int(match[3]), int(match[4])
        if len(match[1]) != 4:
            found = {}
            if len(match[4]) in (2, 4):
                found["day-first"] = make_date(third, second, first)
                found["month-first"] = make_date(third, first, second)
            if len(match[1]) == 2 and len(match[4]) <= 2:
                found["year-first"] = make_date(first, second, third)
            return {order: day for order, day in found.items() if day}
        day = make_date(first, second, third)
    elif match := _EAST_ASIAN.fullmatch(text):
        day = make_date(*map(int, filter(None, match.groups())))
    elif (match := _YEAR_WEEK.fullmatch(text)) and match["day"]:
        sunday = week_end(int(match["year"]), int(match["week"]), "iso")
        day = sunday and date.fromordinal(sunday.toordinal() - 7 + int(match["day"]))
    else:
        day = _date_with_month_name(text)
    return dict.fromkeys(ORDERS, day) if day else {}


def _date_with_month_name(text: str) -> date | None:
    parts = re.findall(r"\d+|[^\W\d]+", " ".join(words_of(text)))
    numbers = [part for part in parts if part.isdecimal()]
    fillers = ("st", "nd", "rd", "th", "er", "de", "of")
    names = [part for part in parts if not part.isdecimal() and part not in fillers]
    if len(names) != 1 or not (month := month_number(names[0])):
        return None
    match [len(number) for number in numbers]:
        case [4]:
            return make_date(int(numbers[0]), month)
        case [4, 1 | 2]:
            return make_date(int(numbers[0]), month, int(numbers[1]))
        case [1 | 2, 2 | 4]:
            return make_date(int(numbers[1]), month, int(numbers[0]))
    return None


def is_whole_month(cell: Cell) -> bool:
    """Whether a cell such as "Mar 2020" was read as a date, though it names no day."""
    text = text_of(cell)
    numbers = re.findall(r"\d+", text)
    no_day = len(numbers) == 1 or (len(numbers) == 2 and text.endswith(("月", "월")))
    return no_day and bool(date_readings(cell))


def is_period(cell: Cell) -> bool:
    """Whether the cell is a month or a range, and so was read as its last day."""
    is_range = len(_RANGE.split(text_of(cell).casefold())) == 2 and bool(date_readings(cell))
    return is_range or is_whole_month(cell)


def range_lengths(cell: Cell) -> dict[date, int]:
    """The number of days in a range of dates, by each last day that it can be read to have."""
    ends = _RANGE.split(text_of(cell).casefold())
    if len(ends) != 2:
        return {}
    first_days = date_readings(ends[0])
    return {day: (day - first_days[order]).days + 1 for order, day in date_readings(cell).items()}


def marked_week(cell: Cell) -> tuple[int, int] | None:
    """Year and week of a cell such as 2020-W12 or "week 12, 2020"."""
    text = text_of(cell).casefold()
    match = (
        _YEAR_WEEK.fullmatch(text) or _WEEK_YEAR.fullmatch(text) or _EAST_ASIAN_WEEK.fullmatch(text)
    )
    return (int(match["year"]), int(match["week"])) if match else None


def year_and_number(cell: Cell) -> tuple[int, int] | None:
    """The parts of a cell such as 2020-12, whose number may be a week or a month."""
    text = text_of(cell).casefold()
    match = _YEAR_NUMBER.fullmatch(text) or _NUMBER_YEAR.fullmatch(text)
    return (int(match["year"]), int(match["number"])) if match else None


def short_month(cell: Cell) -> date | None:
    """The last day of Mar-20, which is how spreadsheets show a month, but may be 20 March."""
    match = _SHORT_MONTH.fullmatch(text_of(cell))
    month = match and month_named(match[1])
    return make_date(int(match[2]), month) if match and month else None


def are_seasons(name: str, cells: Iterable[Cell]) -> bool:
    """Whether cells such as 2009-10 are winters rather than months or weeks."""
    pairs = {pair for cell in set(cells) if (pair := year_and_number(cell))}
    enough = 1 if {"season", "saison", "temporada"}.intersection(words_of(name)) else 2
    return len(pairs) >= enough and all(number == (year + 1) % 100 for year, number in pairs)


def is_calendar(cell: Cell) -> bool:
    """Whether the cell spells a date, a week or a month."""
    return any(read(cell) for read in (date_readings, marked_week, year_and_number, short_month))


def possible_orders(cells: Iterable[Cell]) -> list[str]:
    """The orders that a column of dates leaves open, one for each different reading of it."""
    dated = [cell for cell in set(cells) if date_readings(cell)]
    readings = {
        order: [day for cell in dated if (day := date_readings(cell).get(order))]
        for order in ORDERS
    }
    most = max(map(len, readings.values()))
    orders = [order for order in ORDERS if len(readings[order]) == most]
    if "year-first" in orders and len(orders) > 1:
        # With two-digit years, the wrong end taken for the year spreads days over decades.
        spans = {order: max(readings[order]) - min(readings[order]) for order in orders}
        year_last = min(spans[order] for order in orders[:-1])
        if spans["year-first"] > 3 * year_last:
            orders.pop()
        elif year_last > 3 * spans["year-first"]:
            orders = ["year-first"]
    if "day-first" in orders and all(re.match(r"\d+\.", text_of(cell)) for cell in dated):
        return ["day-first"]  # No country writes month.day.year.
    distinct = {tuple(readings[order]): order for order in reversed(orders)}
    return [order for order in orders if order in distinct.values()]
