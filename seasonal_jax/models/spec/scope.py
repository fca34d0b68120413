"""Give the expressions of a model their values."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, overload

import numpy as np

from ...errors import InputError
from ...numerics.checks import Check, concrete
from ...numerics.types import Numbers, Real
from ...symbolic.arithmetic import library, operand
from ...symbolic.arrays import Axes
from ...symbolic.expression import Expression
from .. import forcing
from .. import table as tabulated
from ..clocks import Beat, Clock, Onset, Staircase
from ..durations import basic as durations
from ..durations import log_scale as durations_log_scale
from .amounts import amounts_in, needed
from .jumps import is_beat
from .messages import Key, where
from .schema import ForcingTable, PointsTable, StageTable, Table
from .specification import Specification

_CLASSES: dict[str, Callable[..., forcing.Forcing | durations.Duration]] = {
    "sinusoid": forcing.Sinusoid,
    "harmonics": forcing.Harmonics,
    "steps": forcing.Steps,
    "table": tabulated.Table,
    "series": tabulated.Series,
    "fixed": durations.Fixed,
    "exponential": durations.Exponential,
    "gamma": durations.Gamma,
    "lognormal": durations_log_scale.LogNormal,
    "log_normal": durations_log_scale.LogNormal,
    "weibull": durations_log_scale.Weibull,
    "histogram": durations.Histogram,
}


class Scope:
    """Values for some names, and the definitions, which give others on demand."""

    def __init__(
        self,
        spec: Specification,
        values: Mapping[str, Real],
    ) -> None:
        self.spec = spec
        self._given = {name: operand(value) for name, value in values.items()}
        self._values = {
            name: spec.layout.spread(value, spec.strata.axes.get(name, ()))
            for name, value in self._given.items()
        }

    @property
    def parameters(self) -> dict[str, Real]:
        """The values of the model's parameters."""
        return {name: self._given[name] for name in self.spec.parameters}

    def given(self, values: Mapping[str, Real]) -> "Scope":
        """This scope with values for further names."""
        return Scope(self.spec, self._given | dict(values))

    @overload
    def __call__(self, amount: float | str) -> Real: ...
    @overload
    def __call__(self, amount: list[Any]) -> Numbers: ...
    def __call__(self, amount: float | str | list[Any]) -> Real:
        """The value of a number or an expression; nested lists of them give an array."""
        if isinstance(amount, list):
            if all(type(entry) is float for entry in amount):
                return np.array(amount, np.float64)
            entries = [self(entry) for entry in amount]
            return library(*entries).array(entries, dtype=np.float64)
        if not isinstance(amount, str):
            return np.float64(amount)
        return self.over(tuple(sorted(self.spec.shape(amount))), amount)

    def over(self, axes: Axes, amount: float | str) -> Real:
        """The value of an amount as an array with these axes."""
        return self._evaluate(self.spec.expression(amount), axes)

    def _evaluate(self, expression: Expression, axes: Axes = ()) -> Real:
        for name in needed(expression, self.spec.definitions, self._values):
            self._values[name] = self.spec.definitions[name].evaluate(self._values)
        value = expression.evaluate(self._values)
        return self.spec.layout.gathered(value, axes)[()] if self.spec.strata else value

    @overload
    def build(self, key: Key, table: ForcingTable, **further: Real) -> forcing.Forcing: ...
    @overload
    def build(self, key: Key, table: StageTable) -> durations.Duration: ...
    def build(
        self, key: Key, table: Table, **further: Real
    ) -> forcing.Forcing | durations.Duration:
        """The forcing or duration that a table describes."""
        arguments = dict(table)
        kind = _CLASSES[arguments.pop("type")]
        with self.blame(key, table):
            if isinstance(table, PointsTable):
                times, values = self._points(str(key[-1]), table)
                return kind(times, values, interpolation=table.interpolation, **further)
            return kind(**{name: self(amount) for name, amount in arguments.items()}, **further)

    def _points(self, name: str, table: PointsTable) -> tuple[Numbers | None, Numbers]:
        if name in self.spec.plain_points:
            return self.spec.plain_points[name]
        return table.times and self(table.times), self(table.values)

    def forcings(self, names: Iterable[str] | None = None) -> dict[str, forcing.Forcing]:
        """The forcings or clocks with these names, or all the forcings of the file."""
        model = self.spec.table
        return {
            name: self._clock(name)
            if name in self.spec.clocks
            else self.build(
                ("forcing", name), model.forcing[name], period=self(model.period or 1.0)
            )
            for name in (model.forcing if names is None else names)
        }

    def _clock(self, name: str) -> Clock:
        repeats, *parts = self.spec.clocks[name]
        slope, offset = (self._evaluate(Expression.of(x)) for x in parts)
        kind: Callable[..., Clock] = Beat if is_beat(name) else Staircase if repeats else Onset
        return kind(slope, offset)

    def require(
        self, condition: Callable[[Real, str], Check], key: Key, amount: float | str
    ) -> Check:
        """A condition such as `positive` on the value of an amount."""
        return self.explain(condition(self(amount), "It"), key, amount)

    def explain(self, check: Check, key: Key, amounts: object) -> Check:
        """The check; if it is known to fail, with the key and the parameters behind it."""
        ok = concrete(check.ok)
        if ok is None or ok.all():
            return check
        return check._replace(message=f"{self._place(key, amounts)}: {check.message}")

    @contextlib.contextmanager
    def blame(self, key: Key, amounts: object) -> Iterator[None]:
        """Put the key and the parameters behind it before any `InputError` in the block."""
        try:
            yield
        except InputError as error:
            raise InputError(f"{self._place(key, amounts)}: {error}") from None

    def _place(self, key: Key, amounts: object) -> str:
        sources = self.spec.sources(amount for _, amount in amounts_in(amounts))
        names = [name for name in self.spec.parameters if name in sources]
        known = [(name, concrete(self._given[name])) for name in names]
        known = [(name, value) for name, value in known if value is not None and not value.ndim]
        if len(known) > 8:  # the likely culprits first
            known.sort(key=lambda pair: bool(pair[1] > 0))  # type: ignore[operator]
        shown = [f"{name} = {value:.10g}" for name, value in known[:8]] + ["..."] * (len(known) > 8)
        return where(key) + (f" (with {', '.join(shown)})" if shown else "")
