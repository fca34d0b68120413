"""The result of a fit, and its stored form."""

import dataclasses
import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ... import __version__, display
from ...errors import InputError
from ...files.output import replacing
from ...models.named.base import NamedModel
from ...models.named.compartments import Compartments
from ...models.named.description import from_description
from ...tables.cases.series import Cases
from ...tables.text import decode
from .interval import Interval, notes_html
from .series import Block, Part, blocks_of, rows_of

if TYPE_CHECKING:
    import pandas as pd

FORMAT = "seasonal_jax.fit"
# The second adds `series`. A fit to one series keeps the first, which every release reads.
_ONE_SERIES, _SEVERAL_SERIES = 1, 2
_INTERVALS = ("estimates", "spread", "derived", "profile", "derived_profile")
_PLAIN = {"log_likelihood": float, "starts": int, "starts_agreeing": int, "seed": int}


class Curve(NamedTuple):
    """The fit at each count that was used."""

    predicted: np.ndarray
    lower: np.ndarray  # With `upper`, the 95% interval of the prediction.
    upper: np.ndarray
    count_lower: np.ndarray  # With `count_upper`, where 95% of counts fall about the prediction.
    count_upper: np.ndarray
    residuals: np.ndarray  # Quantile residuals: near standard normal if the model is right.


class FittedSeries(NamedTuple):
    """The counts of one series that were used, and the fit at them."""

    cases: Cases
    curve: Curve


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Estimates in the model's own units. Each has `.value`, and `.lower` and `.upper` at 95%.

    Attributes:
        estimates: The parameters, with intervals from the Hessian.
        spread: The likelihood's own parameter: "sd", "log_sd" or "size"; none for the Poisson.
            Each of several `[[fit.series]]` has its own, as in "size[deaths]".
        derived: "R0", "growth_rate" and "final_size", as far as the model has them.
        profile, derived_profile: The same with profile-likelihood intervals, if requested.
        log_likelihood: At the estimates, constants included.
        covariance: Of the parameters, in the order of `estimates`.
        model: The model with the estimated values.
        cases: The counts that were used, one series after another. `series` has them apart.
        curve: The predictions, bands and residuals at those counts.
        notes: What must be known before the numbers are trusted.
    """

    estimates: dict[str, Interval]
    spread: dict[str, Interval]
    derived: dict[str, Interval]
    profile: dict[str, Interval]
    derived_profile: dict[str, Interval]
    log_likelihood: float
    covariance: np.ndarray
    model: NamedModel
    cases: Cases
    curve: Curve
    starts: int
    starts_agreeing: int
    seed: int
    notes: tuple[str, ...]
    parts: tuple[Part, ...] = ()  # Empty for a single series.

    @property
    def all_parts(self) -> tuple[Part, ...]:
        """What each series is, even if there is only one."""
        return self.parts or (Part(self.cases.name, 0, 0, len(self.cases)),)

    @property
    def blocks(self) -> tuple[Block, ...]:
        """The rows that share a likelihood and a spread."""
        assert self.model.fit_table is not None
        return blocks_of(self.model.fit_table, self.all_parts)

    @property
    def series(self) -> dict[str, FittedSeries]:
        """The `.cases` and the `.curve` of each series, by name."""
        return {
            part.name: FittedSeries(
                dataclasses.replace(self.cases.take(rows), name=part.name),
                Curve(*(each[rows] for each in self.curve)),
            )
            for part, rows in zip(self.all_parts, rows_of(self.all_parts), strict=True)
        }

    def to_frame(self) -> "pd.DataFrame":
        """The counts beside the predictions, bands and residuals; and `series`, if several."""
        frame = self.cases.to_frame().assign(**self.curve._asdict())
        if self.parts:
            frame.insert(0, "series", [x.name for x in self.parts for _ in range(x.length)])
        return frame

    def to_dict(self) -> dict[str, Any]:
        """The stored form, as plain data."""
        return {
            "format": FORMAT,
            "format_version": _SEVERAL_SERIES if self.parts else _ONE_SERIES,
            "written_by": f"seasonal_jax {__version__}",
            **{
                key: {name: each.to_dict() for name, each in getattr(self, key).items()}
                for key in _INTERVALS
            },
            **{key: getattr(self, key) for key in _PLAIN},
            "new_infections": list(self._new_infections()),
            "notes": list(self.notes),
            "order": list(self.estimates),
            "covariance": _as_list(self.covariance),
            "model": self.model.description,
            "cases": self.cases.to_dict(),
            "curve": {key: _as_list(values) for key, values in self.curve._asdict().items()},
            **({"series": [each._asdict() for each in self.parts]} if self.parts else {}),
        }

    def _new_infections(self) -> tuple[str, ...]:
        """The flows that R0 takes as new infections; a renewal model leaves no choice."""
        return self.model.new_infections if isinstance(self.model, Compartments) else ()

    def save(self, path: str | os.PathLike[str], force: bool = False) -> None:
        """Write JSON that `load_fit` reads. An existing file is replaced only with `force`."""
        text = json.dumps(self.to_dict(), indent=1, allow_nan=False)
        with replacing(path, force) as draft:
            draft.write_text(text + "\n", encoding="utf-8")

    def table(self) -> tuple[str, list[tuple[str, ...]], tuple[str, ...]]:
        """A title, rows and a header."""
        noise = {
            f"{each.likelihood.replace('_', ' ')} {each.spread}": self.spread[each.spread]
            for each in self.blocks
            if each.spread
        }
        counted = f"in {len(self.parts)} series" if self.parts else f"of {self.cases.name}"
        groups: tuple[tuple[dict[str, Interval], dict[str, Interval]], ...] = (
            (self.estimates, self.profile),
            (noise, {}),
            (self.derived, self.derived_profile),
        )
        rows = [
            (name, each.texts()[0], _span(each), *([_span(profiled[name])] if profiled else ()))
            for group, profiled in groups
            for name, each in group.items()
        ]
        title = (
            f"Fit to {len(self.cases)} counts {counted}: log-likelihood "
            f"{self.log_likelihood:.3f}, reached by {self.starts_agreeing} of {self.starts} starts"
        )
        if "R0" in self.derived and (flows := self._new_infections()):
            title += f"\nR0 takes as new infections: {', '.join(flows)}"
        return title, rows, ("", "estimate", "95% interval", *["by profile"] * bool(self.profile))

    def __repr__(self) -> str:
        return "\n".join([display.text_table(*self.table()), *self.notes])

    def _repr_html_(self) -> str:
        return display.html_table(*self.table()) + notes_html(self.notes)


def _span(interval: Interval) -> str:
    """No width means that no estimated parameter bears on it, not that it is certain."""
    return "does not vary" if interval.lower == interval.upper else interval.texts()[1]


def _as_list(values: np.ndarray) -> Any:
    return np.where(np.isfinite(values), values, np.array(None)).tolist()


def load_fit(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` or `seasonal-jax fit` (with `--out` or `--json`) wrote.

    >>> import tempfile
    >>> result = sj.fit(sj.load_model("france_fit"), "france_2020", derived=False)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result.save(f"{folder}/fit.json")
    ...     sj.load_fit(f"{folder}/fit.json").estimates == result.estimates
    True
    """
    try:
        data = json.loads(decode(Path(path).expanduser().read_bytes()))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not JSON, or is cut short ({error}). Save it again.") from None
    if not isinstance(data, dict) or data.get("format") != FORMAT:
        raise InputError(f"{path} is not a saved fit. Write one with `seasonal-jax fit --out`.")
    version = data.get("format_version")
    if version not in (_ONE_SERIES, str(_ONE_SERIES), _SEVERAL_SERIES):
        raise InputError(
            f"{path} has format version {version!r}, and this release reads "
            f"versions {_ONE_SERIES} and {_SEVERAL_SERIES}. Upgrade seasonal_jax."
        )
    try:
        fields: dict[str, Any] = {
            key: {name: Interval.from_dict(each) for name, each in data[key].items()}
            for key in _INTERVALS
        }
        # A tool that sorts keys would otherwise part the estimates from their covariance.
        fields["estimates"] = {name: fields["estimates"][name] for name in data["order"]}
        fit = Fit(
            **fields,
            **{key: kind(data[key]) for key, kind in _PLAIN.items()},
            covariance=np.array(data["covariance"], float),
            model=from_description(data["model"]),
            cases=Cases.from_dict(data["cases"]),
            curve=Curve(*(np.array(data["curve"][key], float) for key in Curve._fields)),
            notes=tuple(map(str, data["notes"])),
            parts=_parts(data.get("series")) if version == _SEVERAL_SERIES else (),
        )
        _require_consistent(fit)
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        cause += "" if cause.endswith((".", "?")) else "."
        raise InputError(f"{path} is damaged: {cause} Save the fit again.") from None
    return fit


def _parts(listed: list[dict[str, str | int]] | None) -> tuple[Part, ...]:
    if not listed:
        raise ValueError(f"format version {_SEVERAL_SERIES} lists its series, and there are none")
    return tuple(Part(str(x["name"]), *(int(x[key]) for key in Part._fields[1:])) for x in listed)


def _require_consistent(fit: Fit) -> None:
    table = fit.model.fit_table
    if table is None or set(fit.estimates) != set(fit.model.spec.estimated):
        raise ValueError("the estimates are not those of the model's [fit] table")
    for name, estimate in fit.estimates.items():
        if not np.isclose(estimate.value, fit.model.parameter(name), rtol=1e-9, atol=0):
            raise ValueError(f"the estimate of {name} is not the model's value")
    if fit.covariance.shape != (len(fit.estimates),) * 2:
        raise ValueError("the covariance does not match the estimates")
    if {each.shape for each in (*fit.curve, fit.cases.values, fit.cases.rows)} != {
        (len(fit.cases),)
    }:
        raise ValueError("the times, the counts and the curve differ in length")
    strata = fit.model.spec.strata
    wanted = [
        (index, group)
        for index, each in enumerate(table.observed.values())
        for group in range(len(strata[strata.axis(each.by)].labels) if each.by else 1)
    ]
    if [(each.observed, each.group) for each in fit.all_parts] != wanted:
        raise ValueError("the series are not those of the model's [fit] table")
    lengths = [each.length for each in fit.all_parts]
    if min(lengths) < 1 or sum(lengths) != len(fit.cases) or len(fit.series) != len(lengths):
        raise ValueError("the series do not match the counts")
    if set(fit.spread) != {each.spread for each in fit.blocks if each.spread}:
        raise ValueError("the spreads are not those of the likelihoods")
    for own, profiled in ((fit.estimates, fit.profile), (fit.derived, fit.derived_profile)):
        if profiled and set(profiled) != set(own):
            raise ValueError("the profiles do not match the estimates")
