"""The exponential growth rate of counts over a range of dates, as in Bacaër (2020), figure 1."""

import dataclasses
import datetime
import math
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from ... import display
from ...errors import InputError, suggest
from ...tables.cases.read import as_cases
from ...tables.cases.series import Cases, looks_cumulative, plain_time
from .interval import Interval, notes_html

METHODS = ("log-linear", "poisson")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Growth:
    """A fitted exponential.

    Attributes:
        growth_rate: With its 95% interval; a day for dated counts, else a unit of their time.
        doubling_time: log 2 / growth_rate. If negative, it is minus the halving time. An interval
            of rates that includes 0 leaves the far end infinite.
        cases: The counts that were used.
        predicted: The exponential at their times.
        notes: What weakens the interval.
    """

    growth_rate: Interval
    doubling_time: Interval
    method: str
    cases: Cases
    predicted: np.ndarray
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON."""
        return {
            "growth_rate": self.growth_rate.to_dict(),
            "doubling_time": self.doubling_time.to_dict(),
            "time_unit": "day" if self.cases.dated else None,
            "method": self.method,
            "from": plain_time(self.cases.times[0]),
            "to": plain_time(self.cases.times[-1]),
            "observations": len(self.cases),
            "notes": list(self.notes),
        }

    def table(self) -> tuple[str, list[tuple[str, ...]], tuple[str, ...]]:
        """A title, rows and a header."""
        value, lower, upper = self.doubling_time
        time = self.doubling_time if value > 0 else Interval(-value, -upper, -lower)
        rate_unit, unit = (" (a day)", " (days)") if self.cases.dated else ("", "")
        rows: list[tuple[str, ...]] = [
            ("growth rate" + rate_unit, *self.growth_rate.texts()),
            (("doubling" if value > 0 else "halving") + " time" + unit, *time.texts()),
        ]
        first, last = (plain_time(time) for time in self.cases.times[[0, -1]])
        title = f"Growth of {self.cases.name}, {first} to {last} ({self.method})"
        return title, rows, ("", "estimate", "95% interval")

    def __repr__(self) -> str:
        return "\n".join([display.text_table(*self.table()), *self.notes])

    def _repr_html_(self) -> str:
        return display.html_table(*self.table()) + notes_html(self.notes)


def estimate_growth(
    data: object,
    begin: datetime.date | np.datetime64 | str | float | None = None,
    end: datetime.date | np.datetime64 | str | float | None = None,
    *,
    method: str = "log-linear",
    **reading: Any,
) -> Growth:
    """Fit an exponential to counts from `begin` to `end`, inclusive.

    Args:
        data: The result of `read_cases`, or a source for it; `reading` are then its options.
        begin, end: Dates (or ISO text) for dated counts, else numbers. The default is all rows.
        method: "log-linear", least squares on the logarithms; or "poisson", a regression that
            accepts zeros and widens its interval if the counts are overdispersed.

    Returns:
        `.growth_rate` (a day, for dated counts) and `.doubling_time`, each with `.value`,
        `.lower` and `.upper` at 95%.

    >>> growth = sj.estimate_growth("france_2020", "2020-03-07", "2020-03-15")
    >>> round(growth.growth_rate.value, 3), round(growth.doubling_time.value, 1)
    (0.225, 3.1)
    """
    if method not in METHODS:
        raise InputError(f"Unknown method {method!r}. {suggest(method, METHODS)}")
    everything = as_cases(data, **reading)
    cases = everything.take(everything.between(begin, end) & ~np.isnan(everything.values))
    y, n = cases.values, len(cases)
    if n < 3:
        raise InputError(
            f"{cases.source}: a growth rate needs 3 counts or more; the range has {n}. Widen it."
        )
    if method == "log-linear":
        remedy = 'Shorten the range, or use --method poisson (method="poisson"), which takes zeros.'
        cases.refuse(y <= 0, "a log-linear fit needs positive counts", remedy)
    else:
        cases.refuse(y < 0, "counts cannot be negative", "Correct them, or shorten the range.")

    t = (cases.times - cases.times[0]).astype(float)
    rate, error, predicted = (_log_linear if method == "log-linear" else _poisson)(t, y)
    half = float(stats.t.ppf(0.975, n - 2) * error)
    growth_rate = Interval(rate, rate - half, rate + half)

    notes = []
    if looks_cumulative(everything.values, everything.name):
        notes.append(
            "If these are running totals, their errors are not independent, and the interval is "
            "too narrow. New cases give a truer one."
        )
    return Growth(growth_rate, _doubling_time(growth_rate), method, cases, predicted, tuple(notes))


def _log_linear(t: np.ndarray, y: np.ndarray) -> tuple[float, float, np.ndarray]:
    line = stats.linregress(t, np.log(y))
    error = float(np.nan_to_num(line.stderr))  # SciPy gives NaN for a constant series.
    return float(line.slope), error, np.exp(line.intercept + line.slope * t)


def _poisson(t: np.ndarray, y: np.ndarray) -> tuple[float, float, np.ndarray]:
    if not y[1:].any() or not y[:-1].any():
        raise InputError("The counts are zero but for one end of the range at most. Widen it.")
    # At the maximum of the likelihood, the fitted and the observed counts have one mean time.
    mean_time, reach = y @ t / y.sum(), 100 / np.diff(t).min()
    rate = optimize.brentq(
        lambda r: special.softmax(r * t) @ t - mean_time, -reach, reach, xtol=1e-14
    )
    mu = y.sum() * special.softmax(rate * t)
    dispersion = max(1.0, np.sum((y - mu) ** 2 / np.maximum(mu, 1e-300)) / (len(y) - 2))
    return float(rate), math.sqrt(dispersion / (mu @ (t - mean_time) ** 2)), mu


def _doubling_time(rate: Interval) -> Interval:
    sign = -1 if rate.value < 0 else 1
    value, *ends = (math.log(2) / r if sign * r > 0 else sign * math.inf for r in rate)
    return Interval(value, *sorted(ends))
