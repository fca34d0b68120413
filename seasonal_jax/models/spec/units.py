"""Notice seasons that were written in another unit of time than the period."""

from collections.abc import Iterator

import numpy as np

from .messages import where
from .network import Network
from .schema import ModelTable, StepsTable
from .scope import Scope

_YEAR = {"day": 365, "week": 52, "month": 12, "year": 1}
_REPEATS = np.arange(12, 1000)


def unit_doubts(table: ModelTable) -> Iterator[str]:
    """What the numbers in the period and the forcings suggest."""
    period, year = table.period, _YEAR.get(table.time_unit or "")
    if not isinstance(period, float) or not table.forcing:
        return
    units = [unit for unit, count in _YEAR.items() if abs(period / count - 1) < 0.005]
    # A period of 12 years, or of 1 week in weeks, may well be meant.
    likely = year and units and (period >= 52 or (period == 1 and year == 365))
    if likely and units != [table.time_unit]:
        yield (
            f"period: It is {period:g} with time_unit = {table.time_unit!r}, as a year would be in "
            f"{units[0]}s. For seasons that repeat every year, write period = {year}."
        )
    for name, forcing in table.forcing.items():
        starts = forcing.starts if isinstance(forcing, StepsTable) else []
        if period < 12 or len(starts) < 2 or any(isinstance(start, str) for start in starts):
            continue
        in_years = max(starts) < 1 and sum(start > 0 for start in starts) > 1
        if in_years or (period > 300 and len(starts) == 12 and max(starts) <= 12):
            yield (
                f"{where(('forcing', name, 'starts'))}: None is later than {max(starts):g} in a "
                f"period of {period:g}, as if they were in {'years' if in_years else 'months'}. "
                "Write them in the model's own unit of time."
            )


def repetition_doubts(network: Network, scope: Scope) -> Iterator[str]:
    """Whether all rates repeat many times within the period, as cos(2πt) does in 365 days."""
    terms = network.seasonal_terms
    if network.table.period is None or "t" not in terms.names or network.forcings:
        return
    period = float(scope(network.table.period))

    def at(t: np.ndarray) -> np.ndarray:
        values = terms.separately(scope.parameters | {"t": t})
        return np.concatenate([np.reshape(x, (len(t), -1)) for x in values], axis=1)

    times = period * np.array([0.1234567, 0.4142136, 0.7320508])
    first = at(times)
    later = at((times + period / _REPEATS[:, None]).ravel()).reshape(len(_REPEATS), *first.shape)
    repeats = _REPEATS[np.isclose(later, first, rtol=1e-7, atol=1e-7).all(axis=(1, 2))]
    if 0 < len(repeats) < len(_REPEATS) // 2:
        count, unit = repeats[-1], network.table.time_unit or "unit"
        if unit != "year" or not np.isclose(period, count):
            yield (
                f"period: Every rate repeats {count} times within the period of {period:g}, so the "
                f"seasons last {period / count:.4g} {unit}(s). If they were written for another "
                f"unit of time, divide t by the period, as in cos(2 * pi * t / {period:g})."
            )
