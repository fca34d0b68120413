"""`summary` on every bundled example: how long it first takes, and whether its numbers are right.

Each example runs in a new process with an empty cache folder. Values and gradients are compared
with the rows of `tests/expected.json` that set no parameter.
"""

import json
import tempfile
import time

from seasonal_jax.files.model_examples import example_files
from tests.reference import ROWS, VALUE_TOLERANCE, gradient_tolerance

from .harness import report
from .startup import run


def misses(name: str, found: dict) -> list[float]:
    """Each difference from a reference, as a share of its tolerance."""
    shares = []
    for row in ROWS:
        if row["model"] == f"{name}.toml" and not row["set"]:
            quantity, value = row["quantity"], row["value"]
            shares.append(abs(found[quantity] / value - 1) / VALUE_TOLERANCE[quantity])
            for key, slope in row.get("gradient", {}).items():
                tolerance = gradient_tolerance(slope, value, found["parameters"][key])
                shares.append(abs(found["gradient"][quantity][key] - slope) / tolerance)
    return shares


def main() -> None:
    shares = []
    for name in example_files():
        with tempfile.TemporaryDirectory() as cache:
            start = time.perf_counter()
            found = json.loads(run(cache, "summary", name, "--json"))
            report(f"summary {name}, the first time", time.perf_counter() - start, "s")
        shares += misses(name, found)
    report(f"largest of {len(shares)} errors, as a share of its tolerance", max(shares), at_most=1)
