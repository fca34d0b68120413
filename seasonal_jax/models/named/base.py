"""What all models with named parameters share."""

import datetime
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...display import html_table, text_table
from ...errors import InputError, SeasonalWarning
from ...numerics.checks import Check, as_real, concrete, enforce, finite, non_negative, positive
from ...numerics.types import Numbers, Real, Truth
from ...symbolic.arithmetic import library, operand
from ..base import Model
from ..forcing import Forcing
from ..spec.messages import blame
from ..spec.schema import FitTable
from ..spec.scope import Scope
from ..spec.specification import Specification
from ..spec.units import unit_doubts
from .outline import section, show

# For each parameter that interventions set: which do, when, to what and where; the last first.
Schedule = dict[str, tuple[np.ndarray, Numbers, Numbers, np.ndarray]]

_MOST_DOUBTS = 5


class NamedModel(Model):
    """A model whose only leaves are its parameters, so other values share its compiled methods."""

    spec: Specification = eqx.field(static=True)
    leaves: tuple[Real, ...]

    def __init__(self, spec: Specification, values: Mapping[str, Real]) -> None:
        self.spec = spec
        self.leaves = _as_leaves(spec, values)
        for doubt in [*spec.doubts[:_MOST_DOUBTS], *unit_doubts(spec.table)]:
            warnings.warn(doubt, SeasonalWarning, stacklevel=2)

    @property
    def parameters(self) -> dict[str, Real]:
        """The parameters by name, in the order of the file. Changing this copy changes nothing."""
        return dict(zip(self.spec.parameters, self.leaves, strict=True))

    def with_parameters(self, /, **values: Real) -> Self:
        """A copy with these values, which may be tracers, in the model's own units.

        An array takes an array, or one number for all its entries. One entry is set as in
        `with_parameters(**{"susceptibility[0-4]": 0.5})`.

        >>> model = sj.load_model("plain_sir").with_parameters(beta=0.5)
        >>> float(model.parameters["beta"])
        0.5
        """
        model = self._holding(_as_leaves(self.spec, self._changed(values)))
        model._raise_if_invalid()
        return model

    def _changed(self, values: Mapping[str, Real]) -> dict[str, Real]:
        found = self.parameters
        for word in sorted(values, key=lambda word: "[" in word):
            name, index = self.spec.entry_named(word)
            value = values[word]
            if index:
                whole = _as_leaf(self.spec, name, found[name])
                value = as_real(value, f"The parameter {word}")
                value = library(value, whole).where(_at(np.shape(whole), index), value, whole)
            found[name] = value
        return found

    def parameter(self, word: str) -> Real:
        """The value of a parameter, or of an entry such as `school[5-9,10-14]`."""
        name, index = self.spec.entry_named(word)
        value = self.parameters[name]
        return cast(Numbers, value)[index] if index else value

    def _holding(self, leaves: Sequence[Real]) -> Self:
        return jax.tree.unflatten(jax.tree.structure(self), leaves)

    def _raise_if_invalid(self) -> None:
        """Raise for bad values that are known now; traced ones are checked when they are solved."""
        known = [concrete(leaf) for leaf in self.leaves]
        if any(value is None for value in known):
            enforce(self._finite_parameters())
            return
        with np.errstate(all="ignore"):
            enforce(self._holding([operand(value) for value in known]).checks())  # type: ignore[arg-type]

    def scope(self, parameters: Mapping[str, Real] | None = None) -> Scope:
        """What evaluates this model's expressions, at its own parameters or at the given ones."""
        return Scope(
            self.spec,
            self._changed(parameters or {})
            if self.spec.strata
            else self.parameters | dict(parameters or {}),
        )

    def evaluate(
        self, expression: str | float, parameters: Mapping[str, Real] | None = None
    ) -> Real:
        """The value of an expression in the parameters and definitions.

        >>> float(sj.load_model("plain_sir").evaluate("beta / 2"))
        0.15
        """
        if isinstance(expression, str):
            self.spec.require_only(expression)
        return self.scope(parameters)(expression)

    @property
    def period(self) -> Real | None:
        """The period of the seasons in the model's time, or None if there are none."""
        period = self.spec.table.period
        return None if period is None else self.scope()(period)

    @property
    def start(self) -> Real:
        """The time at which the initial state holds."""
        return self.scope()(self.spec.table.start)

    @property
    def time_unit(self) -> str | None:
        """One of "day", "week", "month" and "year", if the model states it."""
        return self.spec.table.time_unit

    @property
    def origin(self) -> datetime.date | None:
        """The date of t = 0, if the model states it."""
        return self.spec.table.origin

    @property
    def fit_table(self) -> FitTable | None:
        """The `[fit]` table, if there is one."""
        return self.spec.table.fit

    @property
    def description(self) -> dict[str, Any]:
        """The keys of the model's file as plain data, with the current parameter values."""
        values = {name: concrete(value) for name, value in self.parameters.items()}
        if any(value is None for value in values.values()):
            raise InputError("A model has no description under jit or vmap. Ask outside them.")
        return self.data_with({name: np.asarray(x).tolist() for name, x in values.items()})

    def data_with(self, values: Mapping[str, object]) -> dict[str, Any]:
        """The keys of the model's file, with these values for all its parameters."""
        data = self.spec.table.as_data()
        blank = data.get("parameters", {})
        filled = {k: x | {"values": values[k]} if x else values[k] for k, x in blank.items()}
        return data | {"parameters": filled}

    def forcings(self, parameters: Mapping[str, Real] | None = None) -> dict[str, Forcing]:
        """The forcings by name."""
        return self.scope(parameters).forcings()

    def breakpoints(self, parameters: Mapping[str, Real] | None = None) -> Array:
        """The times in [0, period) at which a forcing jumps, in no particular order."""
        jumps = [each.breakpoints for each in self.forcings(parameters).values() if each.repeats]
        return jnp.concatenate(jumps) if jumps else jnp.zeros(0)

    def intervention_times(self) -> Array:
        """When each intervention begins, in the order of the file."""
        return jnp.asarray(self.scope()([each.at for each in self.spec.table.interventions]))

    def parameters_at(self, t: Real) -> dict[str, Real]:
        """The values in force at time t. Of two interventions at one time, the last listed wins."""
        return self.parameters_after(self.intervention_times() <= jnp.asarray(t)[..., None])

    def parameters_after(self, passed: Truth) -> dict[str, Real]:
        """The values in force once the interventions marked in `passed` (file order) have begun."""
        return self._in_force(self._schedule(), passed)

    def _schedule(self) -> Schedule:
        scope, spec = self.scope(), self.spec
        setters: dict[str, list[tuple[int, float | str, Real, np.ndarray]]] = {}
        for number, intervention in reversed(list(enumerate(spec.table.interventions))):
            for word in sorted(intervention.set, key=lambda word: "[" not in word):
                name, index = spec.entry_named(word)
                axes = spec.strata.axes.get(name, ())
                value, where = (
                    scope.over(axes, intervention.set[word]),
                    _at(spec.layout.shape(axes), index),
                )
                setters.setdefault(name, []).append((number, intervention.at, value, where))
        return {
            name: (
                np.array(numbers),
                scope(list(at)),
                library(*values).stack(values),
                np.stack(where),
            )
            for name, (numbers, at, values, where) in (
                (k, zip(*x, strict=True)) for k, x in setters.items()
            )
        }

    def _in_force(self, schedule: Schedule, passed: Truth) -> dict[str, Real]:
        values = self.parameters
        for name, (indices, times, settings, where) in schedule.items():
            xp, entries = library(passed, times, settings, values[name]), [1] * (where.ndim - 1)
            begun = xp.asarray(passed)[..., indices]
            begun, axis = begun.reshape(*begun.shape, *entries) & where, -where.ndim
            latest = settings[0]
            if len(times) > 1:
                last = xp.argmax(
                    xp.where(begun, times.reshape(-1, *entries), -np.inf), axis, keepdims=True
                )
                chosen = last == np.arange(len(times)).reshape(-1, *entries)
                latest = xp.where(chosen, settings, 0.0).sum(axis)
            values[name] = xp.where(begun.any(axis), latest, values[name])
        return values

    def checks(self) -> Iterator[Check]:
        # A model is checked when it is built and when it is solved, mostly with the same values.
        known = not any(isinstance(leaf, jax.core.Tracer) for leaf in self.leaves)
        values = b"".join(np.asarray(leaf).tobytes() for leaf in self.leaves) if known else None
        if known and values == self.spec.last_valid:
            return
        for check in self._all_checks():
            known = known and (ok := concrete(check.ok)) is not None and bool(ok.all())
            yield check
        if known:
            self.spec.last_valid = values

    def _all_checks(self) -> Iterator[Check]:
        table, scope = self.spec.table, self.scope()
        yield from self._finite_parameters()
        if table.period is not None:
            yield scope.require(positive, ("period",), table.period)
        yield scope.require(finite, ("start",), table.start)
        for forcing in scope.forcings([*table.forcing, *self.spec.clocks]).values():
            yield from forcing.checks()
        yield from self.body_checks(scope, None, None)
        for index, intervention in enumerate(table.interventions):
            yield scope.require(finite, ("interventions", index, "at"), intervention.at)
            for name, amount in intervention.set.items():
                yield scope.require(finite, ("interventions", index, "set", name), amount)
        schedule, times = self._schedule(), scope([each.at for each in table.interventions])
        for index, intervention in enumerate(table.interventions):
            at = scope(intervention.at)
            with blame(("interventions", index)):
                later = self.scope(self._in_force(schedule, times <= at))
                changed = self.changed_by(self.spec.whole(intervention.set))
                for forcing in later.forcings(sorted(changed - {*self.spec.parameters})).values():
                    yield from forcing.checks()
                for check in self.body_checks(later, at, changed):
                    opening = f"After [[interventions]] number {index + 1}, "
                    yield check._replace(message=opening + check.message)

    def body_checks(
        self, scope: Scope, at: Real | None, changed: set[str] | None
    ) -> Iterator[Check]:
        """The conditions for one kind of model.

        After an intervention, `at` is its time and `changed` the names that it affects. Before
        any, both are None.
        """
        yield from ()

    def changed_by(self, names: set[str]) -> set[str]:
        """These parameters, and the forcings that read them."""
        forcings = {name for name, read in self.spec.forcing_sources.items() if names & read}
        return (
            names | forcings | {name for name in self.spec.clocks if names & self.spec.roots[name]}
        )

    def _finite_parameters(self) -> Iterator[Check]:
        for name, value in self.parameters.items():
            axes = self.spec.strata.axes.get(name, ())
            condition = non_negative if self.spec.strata.is_matrix(axes) else finite
            check = condition(value, f"The parameter {name}")
            if axes and (ok := concrete(check.ok)) is not None and not ok.all():
                entry = self.spec.strata.entries(name)[ok.argmin()]
                check = condition(self.parameter(entry), f"The parameter {entry}")
            yield check

    def outline(self) -> tuple[str, list[tuple[str, str]]]:
        """A title for the model, and the rows that show its equations."""
        raise NotImplementedError

    def _table(self) -> tuple[str, list[tuple[str, str]]]:
        table = self.spec.table
        title, body = self.outline()
        rows = [
            (key, show(value))
            for key in ("time_unit", "period", "start", "origin")
            if (value := getattr(table, key))
        ]
        rows += section("strata", table.strata)
        rows += section("parameters", self.parameters) + section("definitions", table.definitions)
        rows += section("forcing", table.forcing) + body
        rows += [(f"from t = {show(each.at)}", show(each.set)) for each in table.interventions]
        return title, rows

    def __repr__(self) -> str:
        return text_table(*self._table())

    def _repr_html_(self) -> str:
        return html_table(*self._table())


def _as_leaves(spec: Specification, values: Mapping[str, Real]) -> tuple[Real, ...]:
    return tuple(_as_leaf(spec, name, values[name]) for name in spec.parameters)


def _as_leaf(spec: Specification, name: str, value: Real) -> Real:
    if not (axes := spec.strata.axes.get(name)):
        return operand(as_real(value, f"The parameter {name}"))
    array, shape = as_real(value, f"The parameter {name}", None), spec.layout.shape(axes)
    if array.ndim and array.shape != shape:
        by = " and ".join(stratum.name for stratum in spec.strata.over(axes))
        raise InputError(
            f"The parameter {name} is by {by}, so it needs the shape {shape}, but has "
            f"{array.shape}."
        )
    return operand(array + np.zeros(shape))


def _at(shape: tuple[int, ...], index: tuple[int, ...]) -> np.ndarray:
    mask = np.zeros(shape, bool)
    mask[index] = True
    return mask
