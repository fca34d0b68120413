"""The groups of a stratum, and the age bands that their labels mean."""

import math
import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple


class Stratum(NamedTuple):
    """One way to divide a population. A count of 85 has the labels "1" to "85"."""

    name: str
    labels: tuple[str, ...]
    is_count: bool

    @property
    def has_bands(self) -> bool:
        """Whether every label is an age band, as those of a count are."""
        return all(map(parse_band, self.labels))


class Band(NamedTuple):
    """The ages from `start` up to but not including `stop`, which is infinite if it is open."""

    start: float
    stop: float

    def __str__(self) -> str:
        if math.isinf(self.stop):
            return f"{self.start:g}+"
        if self.start % 1 or self.stop % 1:
            return f"[{self.start:g},{self.stop:g})"
        last = self.stop - 1
        return f"{last:g}" if last == self.start else f"{self.start:g}-{last:g}"


_FILLER = re.compile(r"(?<![a-z])(?:of age|age[ds]?|group|years?|yrs?|old|jahre?|ans)(?![a-z])")
_AGE = r"[ay]?(\d{1,3})y?"
_BOUND = r"(\d{1,3}(?:\.\d+)?)"
_UPWARDS = r"\+|plus|(?:and|or|&)(?:over|older|above|up|more)|-?inf"
# Each spelling, with what to add to its first and last number. Without one, that end is open.
_SPELLINGS = [
    (re.compile(pattern), start, stop)
    for pattern, start, stop in (
        (_AGE, 0, 1),
        (rf"{_AGE}(?:-+|to|bis|_|\.\.|~){_AGE}", 0, 1),
        (rf"\[{_BOUND}[,;]{_BOUND}[)\[]", 0, 0),
        (rf"{_AGE}(?:-|to)(?:<|under){_AGE}", 0, 0),
        (r"\[(\d{1,3})[,;-](\d{1,3})\]", 0, 1),
        (rf"(?:<|under|below|lessthan|y_lt){_AGE}", None, 0),
        (rf"(?:<=|≤){_AGE}", None, 1),
        (rf"{_AGE}(?:and|or|&)(?:under|younger)", None, 1),
        (rf"{_AGE}(?:{_UPWARDS})", 0, None),
        (rf"(?:>=|≥|y_ge){_AGE}", 0, None),
        (rf"(?:>|over){_AGE}", 1, None),
        (rf"\[{_BOUND}[,;]\+?(?:inf|∞)[)\]\[]", 0, None),
        # R puts an X before a header, and a dot for each sign: 7 0-4 [0,5) 75+ <5 >=75 [75,Inf)
        (r"x(\d{1,3})", 0, 1),
        (r"x(\d{1,3})(?:\.+|\.to\.)(\d{1,3})\.?", 0, 1),
        (r"x\.(\d{1,3})\.+(\d{1,3})\.", 0, 0),
        (r"x(\d{1,3})\.(?:(?:and|or)\.(?:over|older))?", 0, None),
        (r"x\.(\d{1,3})", None, 0),
        (r"x\.\.(\d{1,3})", 0, None),
        (r"x\.(\d{1,3})\.+inf\.", 0, None),
    )
]


@lru_cache(maxsize=4096)
def parse_band(label: str) -> Band | None:
    """The ages that a label such as `00-04`, `[0,5)` or `75+` means, or None if it is no band."""
    text = _FILLER.sub("", unicodedata.normalize("NFKC", label).casefold())
    if re.search(r"\d\s+\d", text):
        return None
    text = re.sub("[\u2010-\u2015\u2212]", "-", "".join(text.split())).strip("_'")
    for pattern, start, stop in _SPELLINGS:
        if match := pattern.fullmatch(text):
            ages = [float(age) for age in match.groups()]
            band = Band(
                0.0 if start is None else ages[0] + start,
                math.inf if stop is None else ages[-1] + stop,
            )
            return band if band.start < band.stop else None
    return None


@lru_cache(maxsize=4096)
def _plain(label: str) -> str:
    return "".join(unicodedata.normalize("NFKC", label).casefold().split())


@lru_cache(maxsize=64)
def _positions(labels: tuple[str, ...]) -> dict[str | Band | None, int | None]:
    """Where each loose spelling and each band stands; None for one that two labels share."""
    found: dict[str | Band | None, int | None] = {}
    for index, label in enumerate(labels):
        for key in (_plain(label), parse_band(label)):
            found[key] = None if key is None or key in found else index
    return found


def find_label(word: str, labels: Sequence[str]) -> int | None:
    """The position of `word`: as it is, or ignoring case and spaces, or as the same age band.

    A word that fits two labels equally well fits neither.
    """
    if word in labels:
        return labels.index(word)
    positions = _positions(tuple(labels))
    return positions.get(_plain(word), positions.get(parse_band(word)))
