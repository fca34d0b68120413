"""Everything that depends on how XLA compiles. Switched off, results are the same and only slower.

Some of it makes an XLA that it does not fit abort the process, so it cannot be tried and caught.
It is therefore on only for the releases of JAX on which it has been tested.
"""

import os

import jax

SWITCH = "SEASONAL_JAX_XLA_TUNING"
_TESTED_SERIES = ((0, 10), (0, 12))


def _is_wanted() -> bool:
    setting = os.environ.get(SWITCH, "").lower()
    if setting in ("0", "off", "false", "1", "on", "true"):
        return setting in ("1", "on", "true")
    return jax.__version_info__[:2] in _TESTED_SERIES


TUNED = _is_wanted()
