"""Check the reader and the fits on files exactly as their publishers issue them.

Usage: python .ci/published_data.py FOLDER [--no-fits]

The files belong to their publishers and are not part of the project.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import seasonal_jax as sj

ECDC = {"time": "dateRep", "column": "cases"}
# File, selection, and then its rows, first time, last time and sum.
SERIES = [
    ("france_spf.csv", {"column": "cas_confirmes"}, (48, "2020-01-24", "2020-03-28", 271317)),
    ("ewmeas.csv", {}, (991, 1948.0274, 1966.9973, 8102973)),
    ("bsflu.csv", {}, (14, 1, 14, 1557)),
    ("ecdc.csv", {**ECDC, "where": "geoId=FR"}, (102, "2019-12-31", "2020-04-10", 86334)),
    ("ecdc.csv", {**ECDC, "where": "geoId=NA"}, (27, "2020-03-15", "2020-04-10", 16)),
    (
        "jhu_global.csv",
        {"where": "Country/Region=Italy"},
        (353, "2020-01-22", "2021-01-08", 168734841),
    ),
    (
        "ILINet.csv",
        {"column": "ILITOTAL", "where": "REGION=Region 4"},
        (1179, "1997-10-04", "2020-05-02", 2696350),
    ),
    (
        "rki_nowcast.csv",
        {"column": "Schätzer_Neuerkrankungen"},
        (360, "2020-03-02", "2021-02-24", 2411556),
    ),
    ("sweden.xlsx", {"column": "Totalt_antal_fall"}, (60, "2020-02-04", "2020-04-03", 6078)),
]
MEASLES_LOG_LIKELIHOOD = -3742.939

Outcome = tuple[str, object, object, bool]


def series(folder: Path) -> Iterator[Outcome]:
    for name, selection, expected in SERIES:
        cases = sj.read_cases(folder / name, **selection)
        times = cases.to_dict()["times"]
        found = (len(cases), times[0], times[-1], float(np.nansum(cases.values)))
        yield name, found, expected, found == expected


def fits(folder: Path) -> Iterator[Outcome]:
    france = sj.read_cases(folder / "france_spf.csv", column="cas_confirmes")
    for begin, end, expected in (
        ("2020-03-07", "2020-03-15", 0.225),
        ("2020-03-16", "2020-03-27", 0.146),
    ):
        rate = sj.estimate_growth(france, begin, end).growth_rate.value
        yield f"growth from {begin}", rate, expected, round(rate, 3) == expected

    for model, cases, best in (
        ("france_fit", france, {"q": 1.683470}),
        ("boarding_school_fit", folder / "bsflu.csv", {"beta": 1.663663, "gamma": 0.444342}),
    ):
        result = sj.fit(sj.load_model(model), cases)
        for name, expected in best.items():
            value = result.estimates[name].value
            yield f"{model}, {name}", value, expected, abs(value - expected) <= 1e-5

    measles = sj.load_model("measles_england_wales_fit")
    for seed in range(5):
        began = time.perf_counter()
        value = sj.fit(measles, folder / "ewmeas.csv", seed=seed).log_likelihood
        label = f"measles, seed {seed} ({time.perf_counter() - began:.0f} s)"
        yield label, value, MEASLES_LOG_LIKELIHOOD, value >= MEASLES_LOG_LIKELIHOOD - 0.01


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--no-fits", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sj.SeasonalWarning)
    failures = 0
    for checks in (series,) if arguments.no_fits else (series, fits):
        for label, found, expected, passed in checks(arguments.folder):
            print(
                f"ok    {label}: {found}" if passed else f"WRONG {label}: {found}, not {expected}",
                flush=True,
            )
            failures += not passed
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
