"""Time and memory of `read_cases` on a weekly table of 0.87 MB, and on one ten times as large.

The table has the shape and size of the US CDC's ILINet download: a title, year and week columns,
ten regions, fifteen columns and 11 790 rows.
"""

import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
from epiweeks import Week

import seasonal_jax as sj

from .harness import best_time, report

WEEKS, REGIONS = 1179, 10


def write_table(path: Path, weeks: int) -> None:
    random = np.random.default_rng(0)
    ages = ",".join(f"AGE GROUP {group}" for group in range(6))
    lines = ["VISITS FOR INFLUENZA-LIKE ILLNESS"]
    lines.append(f"TYPE,REGION,YEAR,WEEK,% WEIGHTED,% UNWEIGHTED,{ages},TOTAL,PROVIDERS,PATIENTS")
    for offset in range(weeks):
        week = Week(1797, 40) + offset
        for region in range(1, REGIONS + 1):
            shares = ",".join(f"{share:.5f}" for share in random.uniform(0, 9, 2))
            counts = ",".join(map(str, random.integers(0, [*[150] * 6, 9000, 300, 90000])))
            lines.append(f"HHS Regions,Region {region},{week.year},{week.week},{shares},{counts}")
    path.write_text("\n".join(lines))


def measure(path: Path, weeks: int) -> tuple[float, float]:
    def read() -> None:
        cases = sj.read_cases(path, column="TOTAL", where="REGION=Region 4", weeks="cdc")
        assert len(cases) == weeks

    write_table(path, weeks)
    duration = best_time(read, repeats=2)
    tracemalloc.start()
    read()
    memory = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    size = path.stat().st_size / 1e6
    report(f"Reading {size:.2f} MB: time", duration, "s")
    report(f"Reading {size:.2f} MB: peak memory", memory, "MB")
    return duration, memory


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        small, large = (measure(Path(folder, "table.csv"), k * WEEKS) for k in (1, 10))
    report("Ten times the rows: time", large[0] / small[0], "×", at_most=13)
    report("Ten times the rows: memory", large[1] / small[1], "×", at_most=13)
