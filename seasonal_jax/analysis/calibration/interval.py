"""An estimate with its 95% interval."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ... import display


class Interval(NamedTuple):
    """A value and the ends of its 95% interval. An end that is not known is NaN."""

    value: float
    lower: float
    upper: float

    def to_dict(self) -> dict[str, float | None]:
        """Plain data for JSON, where an unknown or infinite number is None."""
        return {key: x if math.isfinite(x) else None for key, x in self._asdict().items()}

    @classmethod
    def from_dict(cls, data: dict[str, float | None]) -> "Interval":
        """The inverse of `to_dict`."""
        return cls(*(math.nan if (x := data[key]) is None else float(x) for key in cls._fields))

    def texts(self) -> tuple[str, str]:
        """The value and the interval, to as many digits as the interval's width deserves."""
        width, size = self.upper - self.lower, abs(self.value)
        digits = 4
        if 0 < width < size < math.inf:
            digits = min(max(digits, math.ceil(math.log10(size / width)) + 2), 9)
        value, lower, upper = ("?" if math.isnan(x) else f"{x:.{digits}g}" for x in self)
        return value, f"{lower} to {upper}"


def notes_html(notes: Sequence[str]) -> str:
    """The notes that qualify a table of intervals, for a notebook."""
    return display.html_table("Notes", [(note,) for note in notes]) if notes else ""
