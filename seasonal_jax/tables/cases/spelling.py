"""What the user says about how times are written, and the reader that results."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import date
from typing import NamedTuple

from .cells import Cell

Time = date | float
Parts = tuple[Cell, ...]  # The cells that spell one row's time.
Pairs = dict[Parts, tuple[int, int]]  # A year and a week or month, by the cells that spell them.

TIME_KINDS = ("weeks", "months", "numbers")
DATE_KINDS = ("starts", "ends")


@dataclass(frozen=True)
class Spelling:
    """What the user said about how the file is written; None leaves it to the file."""

    dates: str | None
    weeks: str | None
    decimal: str | None
    times_are: str | None
    dates_are: str | None

    @property
    def unit(self) -> str | None:
        """The unit that the user gave for the number beside a year: "week" or "month"."""
        if self.times_are == "months":
            return "month"
        return "week" if self.times_are == "weeks" or self.weeks else None


@dataclass(frozen=True)
class TimeReader:
    """`read(cells, place)` gives a row's time, or None if it has none. `reading` says how.

    `doubts` has, for each time that the rest of its row contradicts, what the row says.
    """

    read: Callable[[Parts, str], Time | None]
    reading: str
    doubts: Mapping[Parts, str] = field(default_factory=dict)


class Record(NamedTuple):
    time: Time
    value: float
    row: int  # The position in the table's rows.
