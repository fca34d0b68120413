"""Line a model's `[fit]` table up with its series of counts."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax import Array

from ...epidemic import methods as epidemic
from ...epidemic.cycle import cycle_problem
from ...epidemic.problem import Problem as Question
from ...errors import InputError, suggest
from ...models.base import Model
from ...models.named.base import NamedModel
from ...models.spec.flows import flow_label
from ...models.spec.messages import blame
from ...models.spec.schema import FitTable, ObservedTable
from ...numerics.types import Numbers, Real
from ...tables.cases.series import Cases, is_named_cumulative, looks_cumulative, plain_time
from ...tables.model_time import model_times
from .box import Box
from .noise import NOISES, total
from .predictor import Predictor, Reading
from .series import Block, Part, blocks_of, joined, read_series

# Where [fit] gives no bound for a positive parameter, it is this factor from the starting value.
_DEFAULT_REACH = 100.0


class Problem(NamedTuple):
    """What is fitted to what. `cases` are the rows that count, one series after another."""

    predictor: Predictor
    parts: tuple[Part, ...]
    blocks: tuple[Block, ...]
    cases: Cases
    box: Box
    notes: list[str]

    @property
    def unknowns(self) -> int:
        """The number of parameters and spreads."""
        return len(self.box.names) + sum(each.spread is not None for each in self.blocks)

    def model_at(self, z: np.ndarray) -> NamedModel:
        return self.predictor.model.with_parameters(**self.box.named(z))

    def best_spreads(self, mu: np.ndarray) -> np.ndarray:
        """That of each block, for these predictions."""
        y = self.cases.values
        return np.array([x.noise.best_spread(y[x.rows], mu[x.rows]) for x in self.blocks])

    def log_likelihood(self, mu: Numbers, spreads: Sequence[Real] | np.ndarray) -> Array:
        """Of all the counts, with a spread for each block."""
        first, *others = (
            total(each.noise, self.cases.values[each.rows], mu[each.rows], spread)
            for each, spread in zip(self.blocks, spreads, strict=True)
        )
        return sum(others, first)


class Spans(NamedTuple):
    """The counts of one group, from and to these times of the model. A level has both alike."""

    group: int
    begins: np.ndarray
    ends: np.ndarray

    @classmethod
    def up_to(cls, ends: np.ndarray, first: float, observe: str, group: int = 0) -> "Spans":
        """A flow is summed since the count before, and at the start since the time `first`."""
        return cls(group, np.append(first, ends[:-1]) if "->" in observe else ends, ends)


def pose(model: Model, data: object, reading: Mapping[str, object] | None = None) -> Problem:
    """Read the counts, choose the rows to fit, and refuse any that the likelihood cannot take."""
    if not isinstance(model, NamedModel) or model.spec.table.matrices is not None:
        raise InputError(
            "Only a compartment or renewal model with named parameters can be fitted, not "
            f"{type(model).__name__}. Get one from sj.load_model or sj.Compartments."
        )
    if (table := model.fit_table) is None:
        raise InputError(
            "The model has no [fit] table. Add one with `observe`, `likelihood` and `estimate`; "
            "`seasonal-jax examples boarding_school_fit` shows how."
        )
    if table.initial == "cycle":
        with blame(("fit", "initial")):
            cycle_problem(model)
    box = box_of(model)
    start = earliest_start(model, box)
    observed = [(each, list[Spans]()) for each in table.observed.values()]
    found, notes = read_series(model, data, reading or {})
    parts: list[Part] = []
    used: list[Cases] = []
    concerned: dict[str, list[str]] = {}
    for part, everything in found:
        own, spans = observed[part.observed]
        source = everything.source + ("" if table.is_single else f", series {part.name!r}")
        cases, times, remarks = _rows(model, table, own, replace(everything, source=source), start)
        spans.append(Spans(part.group, *times))
        used.append(replace(cases, source=everything.source))
        parts.append(part._replace(length=len(cases)))
        for remark in remarks:
            concerned.setdefault(remark, []).append(part.name)
    for remark, names in concerned.items():
        notes.append(remark if len(names) == len(parts) else f"{', '.join(names)}: {remark}")
    predictor = predictor_of(model, observed, start)
    return Problem(predictor, tuple(parts), blocks_of(table, parts), joined(used), box, notes)


def predictor_of(
    model: NamedModel, observed: Sequence[tuple[ObservedTable, Sequence[Spans]]], start: float
) -> Predictor:
    """What gives the expected count in each of these spans, from a single solve."""
    edges = [x for _, spans in observed for each in spans for x in (each.begins, each.ends)]
    times = np.unique(np.maximum(np.concatenate(edges), start))

    def places(moments: list[np.ndarray]) -> tuple[int, ...]:
        return tuple(np.searchsorted(times, np.maximum(np.concatenate(moments), start)).tolist())

    readings = tuple(
        Reading(
            _observed(model, own.observe),
            own.scale,
            own.by,
            places([each.begins for each in spans]),
            places([each.ends for each in spans]),
            tuple(each.group for each in spans for _ in each.ends),
        )
        for own, spans in observed
    )
    return Predictor(model, readings, tuple(times.tolist()), start)


def _rows(
    model: NamedModel, table: FitTable, own: ObservedTable, everything: Cases, start: float
) -> tuple[Cases, tuple[np.ndarray, np.ndarray], list[str]]:
    """The rows of one series that count, when each begins and ends, and notes on them."""
    t = in_model_time(model, everything.times, everything.source)
    low = -np.inf if table.from_ is None else _limit(model, table.from_)
    high = np.inf if table.to is None else _limit(model, table.to)
    inside = (t >= low - 1e-9) & (t <= high + 1e-9)
    if not inside.any():
        raise everything.none_in_range(table.from_, table.to)
    observe = _observed(model, own.observe)
    begins = Spans.up_to(t, _first_beginning(t, start), observe).begins
    wanted = inside & ~np.isnan(everything.values)
    used = wanted & (begins >= start - 1e-9)
    notes = _notes_on_rows(everything, wanted, used, t - begins, start)
    if not used.any():
        cause = " ".join(notes) or "Every count in the range is missing."
        raise InputError(f"{everything.source}: there are no rows to fit. {cause}")

    cases = everything.take(used)
    _check_counts(cases, str(own.likelihood))
    if "->" in observe and _are_running_totals(everything):
        notes.append(
            f"[fit] observes the flow {observe!r} since the previous row, but the counts look like "
            "running totals. Observe a compartment such as R instead, or fit the new cases."
        )
    return cases, (begins[used], t[used]), notes


def _observed(model: NamedModel, observe: str) -> str:
    """The name under which `simulate` gives what is observed."""
    solvers = epidemic.solvers(model)
    solvers.require_solvable(Question(model))
    compartments, flows = solvers.names(model)
    name = flow_label(observe) if "->" in observe else observe
    if name not in (names := [*compartments, *flows]):
        raise InputError(f"[fit] observe: the model has no {name!r}. {suggest(name, names)}")
    return name


def box_of(model: NamedModel) -> Box:
    """The parameters that `[fit]` estimates, with their bounds."""
    ends, estimated = [], model.spec.estimated
    for name, bounds in estimated.items():
        value = float(model.parameter(name))
        if (bounds.min is None or bounds.max is None) and value <= 0:
            raise InputError(f"[fit.estimate] {name}: give both min and max.")
        low = value / _DEFAULT_REACH if bounds.min is None else float(model.evaluate(bounds.min))
        high = value * _DEFAULT_REACH if bounds.max is None else float(model.evaluate(bounds.max))
        if not -np.inf < low < high < np.inf:
            raise InputError(
                f"[fit.estimate] {name}: min must be below max, and both finite, but they are "
                f"{low:g} and {high:g}. To fix a parameter, take it out of [fit]."
            )
        ends.append((low, high))
    if not ends:
        raise InputError("[fit] estimate names no parameter. Add one: beta = { min = 0, max = 5 }.")
    lower, upper = np.array(ends).T
    return Box(tuple(estimated), lower, upper)


def in_model_time(model: NamedModel, times: np.ndarray, source: str) -> np.ndarray:
    """Dates or numbers as the model's t."""
    return model_times(times, model.origin, model.time_unit, source)


def _limit(model: NamedModel, limit: datetime.date | float | str) -> float:
    if isinstance(limit, datetime.date):
        return float(in_model_time(model, np.array([limit], "datetime64[D]"), "[fit]")[0])
    return float(model.evaluate(limit))


def earliest_start(model: NamedModel, box: Box) -> float:
    """The start or, if it depends on what is estimated, its least value with each at a bound."""
    start = model.spec.table.start
    if model.spec.sources([start]).isdisjoint(model.spec.whole(box.names)):
        return float(model.start)

    def lower_end(name: str, ends: tuple[float, float]) -> float:
        return min(ends, key=lambda end: float(model.evaluate(start, {name: end})))

    bounds = zip(box.names, zip(box.lower, box.upper, strict=True), strict=True)
    return float(model.evaluate(start, {name: lower_end(name, ends) for name, ends in bounds}))


def _first_beginning(t: np.ndarray, start: float) -> float:
    """The first row has none before it, so it counts only if it is one step after the start."""
    if len(t) > 1 and abs((t[0] - start) / (t[1] - t[0]) - 1) < 0.15:
        return start
    return -np.inf


def _notes_on_rows(
    cases: Cases, wanted: np.ndarray, used: np.ndarray, lengths: np.ndarray, start: float
) -> list[str]:
    notes = []
    early = np.flatnonzero(wanted & ~used)
    if early.tolist() == [0] and np.isinf(lengths[0]):
        notes.append(
            f"The first row ({plain_time(cases.times[0])}) was left out, since no earlier row says "
            "when its count begins. To use it, add that row with an empty count."
        )
    elif early.size:
        notes.append(
            f"{early.size} row(s), up to {plain_time(cases.times[early[-1]])}, were left out: they "
            f"begin before the model's start, t = {start:g}. To use them, move `start`."
        )
    if (
        used.any()
        and (long := np.flatnonzero(used & (lengths > 1.6 * np.median(lengths[used])))).size
    ):
        notes.append(
            f"{long.size} count(s) follow a gap, the first at {plain_time(cases.times[long[0]])}, "
            "and were taken to cover all of it. If not, add the absent rows with empty counts."
        )
    return notes


def _are_running_totals(cases: Cases) -> bool:
    """Stricter than `looks_cumulative`: new cases rise too while an epidemic grows."""
    steps = np.diff(cases.values[~np.isnan(cases.values)])
    # Running totals level off without falling, which new cases do not.
    levels_off = len(steps) > 5 and (steps >= 0).all() and steps[-3:].max() < steps.max() / 2
    return looks_cumulative(cases.values, cases.name) and bool(
        levels_off or is_named_cumulative(cases.name)
    )


def _check_counts(cases: Cases, likelihood: str) -> None:
    y = cases.values
    leave_out = "Empty those cells, narrow `from` and `to`, or use"
    if likelihood == "lognormal":
        rule = "a lognormal likelihood needs positive counts"
        cases.refuse(y <= 0, rule, f'{leave_out} likelihood = "negative_binomial" or "normal".')
    if NOISES[likelihood].whole_numbers:
        rule = f"a {likelihood} likelihood needs"
        cases.refuse(
            y < 0, f"{rule} counts that are not negative", f'{leave_out} likelihood = "normal".'
        )
        cases.refuse(
            y != np.round(y),
            f"{rule} whole counts, not fractional ones",
            'Use likelihood = "lognormal" or "normal"; for thousands marks, see --decimal.',
        )
