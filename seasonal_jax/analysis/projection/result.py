"""The result of a projection."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ... import display
from ...tables.cases.series import plain_time
from ..calibration.interval import Interval, notes_html
from ..calibration.result import Fit

if TYPE_CHECKING:
    import pandas as pd

LEFT_OUT = (
    "The bands carry the uncertainty of the estimates and the noise of the counts. They leave out "
    "errors in the model and in its fixed parameters, the randomness of transmission, and any "
    "change of behaviour or reporting that the model does not state."
)

_Table = tuple[str, list[tuple[str, ...]], tuple[str, ...]]


class Bands(NamedTuple):
    """One series at each time."""

    predicted: np.ndarray  # At the estimates.
    lower: np.ndarray  # With `upper`, the 95% interval of the prediction.
    upper: np.ndarray
    count_lower: np.ndarray  # With `count_upper`, where 95% of counts should fall.
    count_upper: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Projection:
    """What follows the last count of a fit, under "baseline" and under each scenario.

    Attributes:
        times: As they were asked for: dates, or values of t.
        t: The same in the model's time.
        begin: The t of the last count, from which scenarios apply and infections are counted.
        curves: `curves[scenario][series]` has the prediction and its bands at the times.
        infections: For each scenario, all infections from `begin` to the last time.
        averted: The baseline's infections less each other scenario's, draw by draw.
        draws: How many draws of the parameters the bands come from.
        notes: What the bands leave out, and anything else that weakens them.
    """

    fit: Fit
    times: np.ndarray
    t: np.ndarray
    begin: float
    curves: dict[str, dict[str, Bands]]
    infections: dict[str, Interval]
    averted: dict[str, Interval]
    draws: int
    seed: int
    notes: tuple[str, ...]

    def to_frame(self) -> "pd.DataFrame":
        """A row for each scenario, series and time."""
        import pandas as pd

        frames = [
            pd.DataFrame({"scenario": scenario, "series": name, "time": self.times, **x._asdict()})
            for scenario, series in self.curves.items()
            for name, x in series.items()
        ]
        return pd.concat(frames, ignore_index=True)

    def to_dict(self) -> dict[str, object]:
        """Plain data, under the names of the attributes."""
        return {
            "times": [plain_time(time) for time in self.times],
            "t": self.t.tolist(),
            "begin": self.begin,
            "curves": {
                scenario: {
                    name: {key: values.tolist() for key, values in bands._asdict().items()}
                    for name, bands in series.items()
                }
                for scenario, series in self.curves.items()
            },
            "infections": {name: each.to_dict() for name, each in self.infections.items()},
            "averted": {name: each.to_dict() for name, each in self.averted.items()},
            "draws": self.draws,
            "seed": self.seed,
            "notes": list(self.notes),
        }

    def tables(self) -> tuple[_Table, _Table]:
        """A title, rows and a header: for the counts at a few times, and for the infections."""
        most = 12 if len(self.curves) * len(self.fit.series) <= 3 else 3
        shown = np.unique(np.linspace(len(self.t) - 1, 0, most).round().astype(int))
        counts: list[tuple[str, ...]] = [
            (
                scenario,
                name,
                str(self.times[k]) if self.times.dtype.kind == "M" else f"{self.t[k]:.6g}",
                _rounded(bands.predicted[k]),
                f"{_rounded(bands.lower[k])} to {_rounded(bands.upper[k])}",
                f"{_rounded(bands.count_lower[k])} to {_rounded(bands.count_upper[k])}",
            )
            for scenario, series in self.curves.items()
            for name, bands in series.items()
            for k in shown
        ]
        totals = [
            (
                name,
                *_texts(each),
                *(_texts(self.averted[name]) if name in self.averted else ("", "")),
            )
            for name, each in self.infections.items()
        ]
        title = f"Projected counts, from {self.draws} draws"
        if len(shown) < len(self.t):
            title += f" ({len(shown)} of {len(self.t)} times)"
        header = ("", "infections", "95% interval", "averted", "95% interval")
        width = 5 if self.averted else 3
        return (
            (title, counts, ("", "series", "time", "expected", "95% interval", "95% of counts")),
            (
                f"Infections, reported or not, from t = {self.begin:.6g} to {self.t[-1]:.6g}",
                [row[:width] for row in totals],
                header[:width],
            ),
        )

    def __repr__(self) -> str:
        return "\n\n".join([*(display.text_table(*each) for each in self.tables()), *self.notes])

    def _repr_html_(self) -> str:
        return "".join(display.html_table(*each) for each in self.tables()) + notes_html(self.notes)


def _rounded(value: float) -> str:
    """Three digits, which is as many as the draws settle."""
    return f"{float(f'{value:.3g}'):,.12g}"


def _texts(interval: Interval) -> tuple[str, str]:
    return _rounded(interval.value), f"{_rounded(interval.lower)} to {_rounded(interval.upper)}"
