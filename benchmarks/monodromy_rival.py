"""R0 of the seasonal SEIR model as a SciPy user computes it: the monodromy matrix and `brentq`."""

import math

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import brentq

PERIOD = 365.0


def reproduction_number(eps: float, latent: float, infectious: float, mean_r0: float) -> float:
    """R0 of `flu_seir` to about 1e-9, with stages in days."""
    onset, recovery, omega = 1 / latent, 1 / infectious, 2 * math.pi / PERIOD

    def log_radius(R: float) -> float:
        contact = mean_r0 * recovery / R

        def slopes(x: np.ndarray, t: float) -> tuple[float, float, float, float]:
            e1, i1, e2, i2 = x.tolist()
            beta = contact * (1 + eps * math.cos(omega * t))
            return (
                beta * i1 - onset * e1,
                onset * e1 - recovery * i1,
                beta * i2 - onset * e2,
                onset * e2 - recovery * i2,
            )

        # Solutions fall by many orders of magnitude in the low season: errors must be relative.
        a, c, b, d = odeint(
            slopes, [1, 1e-3, 1e-3, 1], [0, PERIOD], rtol=1e-10, atol=1e-200, mxstep=10**6
        )[-1]
        # The columns started off the axes, so the monodromy matrix is this one times an inverse.
        a, b, c, d = (x / (1 - 1e-6) for x in (a - b / 1e3, b - a / 1e3, c - d / 1e3, d - c / 1e3))
        return math.log((a + d) / 2 + math.sqrt((a - d) ** 2 / 4 + b * c))

    return float(brentq(log_radius, 0.75 * mean_r0, 1.01 * mean_r0, xtol=1e-10))
