"""Values and gradients computed without JAX, and the tolerances that the package promises.

`expected.json` comes from 150-digit continued fractions checked against a positive time-domain
solver, or from SciPy integration at a relative tolerance of 1e-12. Its gradients are fourth-order
central differences.
"""

import json
from pathlib import Path

ROWS = json.loads(Path(__file__).with_name("expected.json").read_text())
VALUE_TOLERANCE = {"R0": 1e-8, "growth_rate": 1e-8, "final_size": 1e-6}


def gradient_tolerance(gradient, value, parameter):
    return 1e-5 * max(abs(gradient), 0.01 * abs(value / (parameter or 1)))
