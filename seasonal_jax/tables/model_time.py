"""Dates as a model's time t."""

import datetime

import numpy as np

from ..errors import InputError

DAYS = {"day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}


def model_times(
    times: np.ndarray, origin: datetime.date | None, time_unit: str | None, source: str
) -> np.ndarray:
    """Dates as the time since `origin`, in `time_unit`. Numbers are t as they stand."""
    if times.dtype.kind != "M":
        return times
    lacking = [
        key for key, given in (("origin", origin), ("time_unit", time_unit)) if given is None
    ]
    if lacking:
        examples = {
            "origin": f"origin = {times[0]} (the date of t = 0)",
            "time_unit": 'time_unit = "day"',
        }
        raise InputError(
            f"{source} has dates, but the model has no {' or '.join(lacking)} to line them up with "
            f"t. At the top of the model file, add {' and '.join(examples[k] for k in lacking)}."
        )
    days = (times - np.datetime64(origin, "D")).astype(float)
    return days / DAYS[str(time_unit)]
