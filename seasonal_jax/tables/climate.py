"""The points of a forcing, from a file of measurements."""

import datetime
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ..errors import InputError, SeasonalWarning, about
from .arrays.source import check_file
from .cases.cells import listing
from .cases.keys import in_keys
from .cases.measured import Measured, read_measured
from .labels import Stratum
from .model_time import DAYS, model_times
from .sentinels import are_sentinels

_ROUNDING = 1e-9  # Of a period.
_UNITS = "check that `period` and `time_unit` suit the file's times"
_COVER = f"The rows must cover the whole period: fill it in, or {_UNITS}."


def read_points(
    path: Path,
    *,
    period: float | None,
    origin: datetime.date | None,
    time_unit: str | None,
    column: str | None = None,
    where: Mapping[str, object] | None = None,
    by: Stratum | None = None,
    bins: int | None = None,
    **reading: str | None,
) -> tuple[np.ndarray | None, np.ndarray]:
    """The ascending times, in the model's t, and the values: with `by`, a column for each group.

    `period` is None for a series that does not repeat. The times are None if the values stand at
    the middles of equal parts of the period. `reading` takes `time`, `sheet`, `dates`, `weeks`,
    `decimal`, `times_are` and `dates_are`, as `read_cases` does.
    """
    with about(path):
        _check_bins(bins, period)
        check_file(path)
        try:
            measured = read_measured(path, column, where, by, reading, period is not None)
        except InputError as error:
            raise InputError(in_keys(str(error))) from None
        groups = [f" for {label!r}" for label in by.labels] if by else [""]
        notes = [*map(in_keys, measured.notes)]
        measured = _without_sentinels(measured, groups, notes)
        t = _times(measured, period, origin, time_unit)
        if period is None:
            times, values = _series(t, measured, time_unit, groups)
        elif bins is None:
            times, values = _table(t, measured, period, time_unit, groups)
        else:
            times, values = None, _binned(t, measured.values, period, bins, groups)
    for note in notes:
        warnings.warn(f"{path}: {note}", SeasonalWarning, stacklevel=2)
    return times, values if by else values[:, 0]


def _check_bins(bins: int | None, period: float | None) -> None:
    if bins is None:
        return
    if period is None:
        raise InputError("`bins` divides a period, and a series has none. Leave it out.")
    if isinstance(bins, bool) or not isinstance(bins, int | np.integer) or bins < 1:
        raise InputError(f"`bins` is a whole number of at least 1, not {bins!r}.")


def _without_sentinels(measured: Measured, groups: list[str], notes: list[str]) -> Measured:
    """Make codes such as -999 missing, and write one note on all that is missing."""
    coded = np.column_stack([are_sentinels(values) for values in measured.values.T])
    values = np.where(coded, np.nan, measured.values)
    missing = np.isnan(values)
    for group, holes in zip(groups, missing.T, strict=True):
        if holes.all():
            raise InputError(f"every value{group} is missing. Check `column` and `where`.")
    if missing.any():
        places = [_written(measured, row) + groups[group] for row, group in np.argwhere(missing)]
        note = f"{len(places)} missing value(s) were skipped, at {listing(places, 5)}."
        if codes := [f"{code:g}" for code in np.unique(measured.values[coded])]:
            note += f" {listing(codes)}, far outside the other values, was taken to mean missing."
        notes.append(note)
    return measured._replace(values=values)


def _written(measured: Measured, row: int) -> str:
    time = measured.times[row]
    if measured.times.dtype.kind == "M":
        return str(time)
    return f"month {time:g}" if measured.are_months else f"t = {time:g}"


def _times(
    measured: Measured, period: float | None, origin: datetime.date | None, time_unit: str | None
) -> np.ndarray:
    if measured.are_months:
        if period is None:
            raise InputError(
                "the months have no year, so they make no series. Add a column of years, or let "
                'them repeat with type = "table".'
            )
        return (measured.times - 0.5) / 12 * period
    t = model_times(measured.times, origin, time_unit, "the file")
    return t + measured.shifts / DAYS[str(time_unit)] if measured.shifts.any() else t


def _series(
    t: np.ndarray, measured: Measured, time_unit: str | None, groups: list[str]
) -> tuple[np.ndarray | None, np.ndarray]:
    t, values = _known(t, measured.values)
    allowed = (t[-1] - t[0]) / 6
    if time_unit is not None:
        allowed = min(allowed, 60 / DAYS[time_unit])
    allowed = max(allowed, 10 * float(np.median(np.diff(t))))
    for group, each in zip(groups, values.T, strict=True):
        # A group that begins late or ends early has a gap there.
        ends = np.concatenate([t[:1], t[~np.isnan(each)], t[-1:]])
        _refuse_gap(ends, allowed, group, "Fill it in, or keep the rows on one side of it.")
    return t, _filled(t, values, None)


def _table(
    t: np.ndarray, measured: Measured, period: float, time_unit: str | None, groups: list[str]
) -> tuple[np.ndarray | None, np.ndarray]:
    values = measured.values
    if measured.times.dtype.kind == "M" and _is_one_year(measured, period * DAYS[str(time_unit)]):
        # A leap year is a day longer than a period of 365 days, and any year than 52 weeks.
        inside = t - t[0] < period * (1 - _ROUNDING)
        t, values = t[inside], values[inside]
    t, values = _known(t, values)
    excess = (t[-1] - t[0]) / period - 1
    if excess > _ROUNDING:
        raise InputError(
            f"the times run from t = {t[0]:g} to {t[-1]:g}, which is longer than the period of "
            f'{period:g}. Set `bins` to average over the periods, or use type = "series", or '
            f"{_UNITS}."
        )
    if excess > -_ROUNDING:
        first = np.where(np.isnan(values[0]), values[-1], values[0])
        if (np.abs(values[-1] - first) > _ROUNDING * np.abs(first)).any():
            raise InputError(
                f"the last row (t = {t[-1]:g}) is one period after the first, but has another "
                "value. Remove one of the two, or set `bins` to average them."
            )
        t, values = t[:-1], np.vstack([first, values[1:-1]])
    _refuse_gaps_in_a_period(t, values, period, groups)
    return None if measured.are_months and len(t) == 12 else t, _filled(t, values, period)


def _is_one_year(measured: Measured, days_in_period: float) -> bool:
    """Whether the period is about a year, and the dates end before the first comes round again."""
    first, last = measured.times[0].item(), measured.times[-1].item()
    within = (last.year - 1, last.month, last.day) < (first.year, first.month, first.day)
    return bool(within and 364 <= round(days_in_period) <= 366)


def _binned(
    t: np.ndarray, values: np.ndarray, period: float, bins: int, groups: list[str]
) -> np.ndarray:
    t, values = _known(t, values)
    if bins > len(t):
        raise InputError(f"`bins` is {bins}, so {len(t)} rows leave some empty. Use fewer `bins`.")
    # A time on the edge of two bins belongs to the later, however it was rounded.
    places = np.floor((t / period + _ROUNDING) % 1 * bins).astype(int) % bins
    empty = np.flatnonzero(np.bincount(places, minlength=bins) == 0)
    if empty.size:
        start, width = empty[0] * period / bins, period / bins
        raise InputError(
            f"{empty.size} of the {bins} bins are empty, the first from t = {start:g} to "
            f"{start + width:g}. Use fewer `bins`, or {_UNITS}."
        )
    # A few wide bins can each hold a row although half of the period has none.
    phases = np.unique(np.round(t / period % 1, 9) % 1) * period
    allowed = max(period / 6, 2.5 * float(np.median(np.diff(t))))
    _refuse_gap(np.append(phases, phases[0] + period), min(allowed, 0.75 * period), "", _COVER)
    means = np.full((bins, len(groups)), np.nan)
    for mean, each in zip(means.T, values.T, strict=True):
        known = ~np.isnan(each)
        rows = np.bincount(places[known], minlength=bins)
        np.divide(np.bincount(places[known], each[known], bins), rows, out=mean, where=rows > 0)
    middles = (np.arange(bins) + 0.5) * period / bins
    _refuse_gaps_in_a_period(middles, means, period, groups)
    return _filled(middles, means, period)


def _known(t: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows in which some group has a value."""
    kept = ~np.isnan(values).all(axis=1)
    if kept.sum() < 2:
        raise InputError("only one time has a value, and a forcing needs two. Check `where`.")
    return t[kept], values[kept]


def _refuse_gaps_in_a_period(
    t: np.ndarray, values: np.ndarray, period: float, groups: list[str]
) -> None:
    # A few evenly spread points are a coarse table, and not one with holes.
    allowed = max(period / 6, 2.5 * float(np.median(np.diff(t)))) if len(t) > 1 else period
    for group, each in zip(groups, values.T, strict=True):
        known = t[~np.isnan(each)]
        ends = np.append(known, known[0] + period) if known.size else t[0] + np.array([0, period])
        _refuse_gap(ends, allowed, group, _COVER)


def _refuse_gap(t: np.ndarray, allowed: float, group: str, advice: str) -> None:
    widest = int(np.argmax(np.diff(t)))
    if t[widest + 1] - t[widest] > allowed * (1 + _ROUNDING):
        raise InputError(
            f"there is a gap with no values{group} from t = {t[widest]:g} to {t[widest + 1]:g}, "
            f"and at most {allowed:.4g} is bridged. {advice}"
        )


def _filled(t: np.ndarray, values: np.ndarray, period: float | None) -> np.ndarray:
    """The values, with what one group lacks interpolated from its own neighbours."""
    filled = values.copy()
    for each in filled.T:
        if (holes := np.isnan(each)).any():
            each[holes] = np.interp(t[holes], t[~holes], each[~holes], period=period)
    return filled
