"""R0 of the seasonal SEIR model as a careful SciPy user computes it.

One vector goes round the year in `odeint`, and the secant method corrects R0 after each round.
"""

import math

import numpy as np
from scipy.integrate import odeint

PERIOD = 365.0


def reproduction_number(eps: float, latent: float, infectious: float, mean_r0: float) -> float:
    """R0 of `flu_seir` to about 1e-9, with stages in days."""
    onset, recovery, omega = 1 / latent, 1 / infectious, 2 * math.pi / PERIOD

    def slopes(x: np.ndarray, t: float, contact: float) -> tuple[float, float]:
        E, I = x.tolist()
        return contact * (1 + eps * math.cos(omega * t)) * I - onset * E, onset * E - recovery * I

    u, x = math.log(mean_r0 / (1 + 0.2 * eps**2)), np.array([latent, infectious], float)
    slope, before, step = -PERIOD / (latent + infectious), 0.0, 0.0
    for count in range(30):
        contact = mean_r0 * recovery * math.exp(-u)
        # Solutions fall by many orders of magnitude in the low season: errors must be relative.
        end = odeint(slopes, x, [0, PERIOD], (contact,), rtol=1e-9, atol=1e-200, mxstep=10**6)[-1]
        ratios = np.log(end / x)
        x, value = end / end.sum(), ratios.mean()
        if count > 1 and abs(step) > 1e-6:
            slope = (value - before) / step
        before, step = value, -value / slope
        u += step
        if abs(step) < 3e-8 and np.ptp(ratios) < 1e-7:
            break
    return math.exp(u)
