"""Age bands that a spreadsheet took for dates, such as 5-9 and 10-14, read back."""

import re
from itertools import pairwise, product

from ..cases.dates import date_readings, month_number
from ..labels import Band, parse_band

# Only a band that starts at a month's number becomes a date, and two of them must not overlap.
_MOST_DATES = 12


def bands_behind(text: str) -> set[Band]:
    """The bands that a spreadsheet could have turned into this date."""
    pairs = []
    parts = re.findall(r"\d+|[^\W\d_]+", text)
    if len(parts) == 2 and parts[0].isdigit() != parts[1].isdigit():
        number, word = parts if parts[0].isdigit() else parts[::-1]
        if month := month_number(word.casefold()):
            pairs.append((month, int(number[-2:])))
    elif len(parts) > 2:
        for day in date_readings(text).values():
            pairs.append((day.month, day.day))
            if day.day == 1:
                pairs.append((day.month, day.year % 100))
    return {Band(min(pair), max(pair) + 1) for pair in pairs}


def restored(labels: list[str]) -> dict[str, str]:
    """The band for each date, if just one reading leaves the bands with no gap or overlap."""
    intact = {band for label in labels if (band := parse_band(label))} - {parse_band("0+")}
    if not intact:
        return {}
    dates = {
        label: bands
        for label in set(labels)
        if not parse_band(label) and (bands := bands_behind(label))
    }
    if not dates or len(dates) > _MOST_DATES:
        return {}
    edges = {band.start for band in intact}
    options = [[band for band in bands if band.start not in edges] for bands in dates.values()]
    fitting = [
        choice
        for choice in product(*options)
        if all(one.stop == next_.start for one, next_ in pairwise(sorted([*intact, *choice])))
    ]
    return dict(zip(dates, map(str, fitting[0]), strict=True)) if len(fitting) == 1 else {}
