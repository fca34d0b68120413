"""Numbers such as -999 that stand for a missing measurement."""

import numpy as np

_NINES = [
    round(10.0**whole - 10.0**-places, places) for whole in range(2, 8) for places in range(4)
]
# 99 and 99.9 are ordinary percentages. The last two are the ends of a 16-bit integer.
_CODES = [*(-code for code in _NINES), *(code for code in _NINES if code > 100), -32768, 32767]
_FILL = 1e20  # Gridded data marks its holes with this, or with more.


def are_sentinels(values: np.ndarray) -> np.ndarray:
    """Which of one group's values are a usual code, and also far outside all the others."""
    coded = np.isin(values, _CODES) | (np.abs(values) >= _FILL)
    others = values[~coded & ~np.isnan(values)]
    if not others.size:
        return coded & (values < 0)
    low, high = others.min(), others.max()
    distance = np.maximum(low - values, values - high)
    # Rainfall may range over thousands, but is never negative.
    outside = (distance > high - low) | ((values < 0) & (low >= 0))
    return coded & outside & (distance > np.abs(values) / 2)
