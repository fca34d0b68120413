"""One series of case counts, as it was understood."""

import re
from dataclasses import dataclass, replace
from datetime import date
from typing import TYPE_CHECKING, Any

import numpy as np

from ... import display
from ...errors import InputError
from .cells import listing, words_of

if TYPE_CHECKING:
    import pandas as pd

Limit = date | np.datetime64 | str | float | None

_LEAST_RISES = 5  # Fewer show no scatter about a trend.
# The rises of running totals seldom scatter by more than this share of what the totals do.
_SCATTER_OF_TOTALS = 0.8


@dataclass(frozen=True, eq=False, repr=False)
class Cases:
    """Counts against time.

    Attributes:
        times: Ascending and distinct: `datetime64[D]` for dates, weeks and months, else floats.
        values: The counts. NaN is missing, which is never the same as zero.
        rows: For each time, the first row of the file that it came from.
        name: The column of the counts.
        source: The file, and the sheet if there is one.
        reading: How the times were read, such as "CDC weeks, dated by their last day".
        notes: What deserves a look: negative counts, falling totals, rows left out.
    """

    times: np.ndarray
    values: np.ndarray
    rows: np.ndarray
    name: str
    source: str
    reading: str
    notes: tuple[str, ...] = ()

    @property
    def dated(self) -> bool:
        """Whether the times are calendar dates rather than numbers."""
        return self.times.dtype.kind == "M"

    def __len__(self) -> int:
        return len(self.times)

    def take(self, chosen: np.ndarray | slice) -> "Cases":
        """The rows chosen by a mask or by their positions."""
        parts = self.times[chosen], self.values[chosen], self.rows[chosen]
        return replace(self, times=parts[0], values=parts[1], rows=parts[2])

    def between(self, begin: Limit = None, end: Limit = None) -> np.ndarray:
        """A mask of the rows from `begin` to `end` inclusive. There must be at least one."""
        low = self.times[0] if begin is None else self._as_time(begin)
        high = self.times[-1] if end is None else self._as_time(end)
        inside = (self.times >= low) & (self.times <= high)
        if not inside.any():
            raise self.none_in_range(begin, end)
        return inside

    def none_in_range(self, begin: Limit, end: Limit) -> InputError:
        """The error for a range that holds no rows."""
        limits = [f"{word} {x}" for word, x in (("from", begin), ("to", end)) if x is not None]
        return InputError(
            f"{self.source}: there are no rows in the range {' '.join(limits)}. The data run from "
            f"{plain_time(self.times[0])} to {plain_time(self.times[-1])}; choose within that."
        )

    def _as_time(self, value: date | np.datetime64 | str | float) -> np.ndarray | float:
        try:
            if not self.dated:
                if isinstance(value, date | np.datetime64):
                    raise TypeError
                return float(value)
            day = date.fromisoformat(value) if isinstance(value, str) else value
            if not isinstance(day, date | np.datetime64):
                raise TypeError
            return np.array(day, "datetime64[D]")
        except (TypeError, ValueError):
            kind = (
                "dates, so a limit must be a date such as 2020-03-15"
                if self.dated
                else "numbers, so a limit must be a number"
            )
            raise InputError(f"{self.source}: the times are {kind}, not {value!r}.") from None

    def refuse(self, wrong: np.ndarray, rule: str, remedy: str) -> None:
        """Raise an error that lists the rows where `wrong` is true, if there are any."""
        if wrong.any():
            found = [
                self.describe(index, f"{self.values[index]:.15g}")
                for index in np.flatnonzero(wrong)
            ]
            raise InputError(f"{self.source}: {rule}, unlike {listing(found, 5)}. {remedy}")

    def describe(self, index: int | np.integer, detail: str) -> str:
        """One row, for a message."""
        return f"row {self.rows[index]} ({plain_time(self.times[index])}: {detail})"

    def to_frame(self) -> "pd.DataFrame":
        """A data frame with the columns `time` and `value`."""
        import pandas as pd

        return pd.DataFrame({"time": self.times, "value": self.values})

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON: ISO dates or numbers, and None for missing."""
        return {
            "times": [plain_time(time) for time in self.times],
            "values": [None if np.isnan(value) else _plain(value) for value in self.values],
            "rows": self.rows.tolist(),
            "name": self.name,
            "source": self.source,
            "reading": self.reading,
            "notes": list(self.notes),
        }

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "Cases":
        """The inverse of `to_dict`."""
        dated = isinstance(data["times"][0], str)
        return cls(
            np.array(data["times"], "datetime64[D]" if dated else float),
            np.array(data["values"], float),
            np.array(data["rows"]),
            data["name"],
            data["source"],
            data["reading"],
            tuple(data["notes"]),
        )

    def summary(self) -> list[tuple[str, str]]:
        """The main facts, as pairs of a label and its text."""
        return [
            ("source", self.source),
            ("counts", self.name),
            ("times", self.reading),
            ("rows", f"{len(self)} ({np.isnan(self.values).sum()} missing)"),
            ("from", str(plain_time(self.times[0]))),
            ("to", str(plain_time(self.times[-1]))),
            ("sum", f"{np.nansum(self.values):.15g}"),
        ]

    def __repr__(self) -> str:
        return "\n".join([display.text_table("Cases", self.summary()), *self.notes])

    def _repr_html_(self) -> str:
        return display.html_table("Cases", [*self.summary(), *(("note", n) for n in self.notes)])


def plain_time(time: np.datetime64 | float) -> str | float:
    """An ISO date or a number."""
    return str(time) if isinstance(time, np.datetime64) else _plain(time)


def _plain(value: float) -> float:
    return int(value) if value == int(value) and abs(value) < 2**53 else float(value)


def looks_cumulative(values: np.ndarray, name: str = "") -> bool:
    """Whether counts look like running totals: named so, or nearly always rising."""
    known = values[~np.isnan(values)]
    steps = np.diff(known)
    rises, falls = np.sum(steps > 0), np.sum(steps < 0)
    if is_named_cumulative(name):
        return bool(rises >= falls)
    odds = 2 if any(stem in name.casefold() for stem in ("total", "confirm")) else 3
    return bool(
        rises >= odds * max(1, falls) and known.min() >= 0 and known[-1] >= 0.8 * known.max()
    )


def falls_are_noise(values: np.ndarray, name: str) -> bool:
    """Whether counts that `looks_cumulative` accepts are new cases that scatter as they grow.

    Noise falls on the new cases. So those follow a steady growth or decline more closely than their
    rises do, whereas in running totals it is the rises that follow one.
    """
    rows = np.flatnonzero(~np.isnan(values))
    steps = np.diff(values[rows])
    # The rise after a fall may only undo a slip.
    telling = (steps > 0) & np.append(True, steps[:-1] >= 0)
    if is_named_cumulative(name) or telling.sum() < _LEAST_RISES:
        return False
    rows = rows[1:][telling]

    def scatter(counts: np.ndarray) -> float:
        """About an exponential trend, in cases."""
        logs = np.log(counts)
        return float(
            np.std(logs - np.polyval(np.polyfit(rows, logs, 1), rows)) * np.exp(logs.mean())
        )

    return scatter(steps[telling]) > _SCATTER_OF_TOTALS * scatter(values[rows])


def is_named_cumulative(name: str) -> bool:
    """True of "cumCases" and "acumulado"; false of "documented" and "Cumbria"."""
    return any(re.search(r"[ck]umul|^cum(?!b)|cum$", word) for word in words_of(name))
