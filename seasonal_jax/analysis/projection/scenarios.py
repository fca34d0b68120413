"""Scenarios as one more intervention whose values are parameters, so that all share a program."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from ...errors import InputError
from ...models.named.base import NamedModel
from ...models.named.description import from_description
from ...models.spec.messages import blame
from ...numerics.types import Real

Changes: TypeAlias = Mapping[str, Real | str]

BASELINE = "baseline"


class Scenarios:
    """`model` is the fitted one, with an intervention at `begin` that any scenario can fill in."""

    def __init__(self, fitted: NamedModel, begin: float, given: Mapping[str, Changes]) -> None:
        if not isinstance(given, Mapping) or not all(
            isinstance(name, str) and isinstance(each, Mapping) and each
            for name, each in given.items()
        ):
            raise InputError(
                "Give each scenario a name and its changes, as in "
                "scenarios={'distancing': {'beta': 'beta / 2'}}."
            )
        if BASELINE in given:
            raise InputError(f"{BASELINE!r} is the projection with no change. Choose another name.")
        self.fitted, self.begin, self.changes = fitted, begin, {BASELINE: {}, **given}
        moved: set[str] = set()
        for name, changes in given.items():
            with blame(f"The scenario {name!r}"):
                moved |= fitted.spec.whole(changes)
                self._evaluated(self._in_force({}), changes)
        prefix = "scenario_"
        while any(taken.startswith(prefix) for taken in fitted.spec.kinds):
            prefix += "_"
        self._prefix = prefix
        self._carriers = {name: prefix + name for name in sorted(moved)}
        self.model = self._with_intervention() if moved else fitted
        for name, values in zip(self.changes, self.values({}), strict=True):
            with blame(f"The scenario {name!r}, as the last of the interventions"):
                self.model.with_parameters(**values)

    def _with_intervention(self) -> NamedModel:
        data = self.fitted.description
        data["parameters"] |= {new: data["parameters"][old] for old, new in self._carriers.items()}
        added = {"at": self.begin, "set": self._carriers}
        data["interventions"] = [*data.get("interventions", ()), added]
        with blame("The scenarios, as the last of the interventions"):
            return from_description(data)

    def _in_force(self, drawn: Mapping[str, Real]) -> dict[str, Real]:
        found = self.fitted.with_parameters(**drawn).parameters_at(self.begin)
        return {name: np.asarray(value) for name, value in found.items()}

    def _evaluated(self, in_force: dict[str, Real], changes: Changes) -> dict[str, Real]:
        """The changes as numbers. Expressions read the values in force."""
        spec, scope, values = self.fitted.spec, self.fitted.scope(in_force), {}
        for word, amount in changes.items():
            if isinstance(amount, str):
                name, index = spec.entry_named(word)
                axes = () if index else spec.strata.axes.get(name, ())
                spec.require_only(amount)
                spec.require_within(amount, axes)
                values[spec.parameter_named(word)] = scope.over(axes, amount)
            else:
                values[spec.parameter_named(word)] = amount
        return values

    def values(self, drawn: Mapping[str, Real]) -> list[dict[str, Real]]:
        """What to set in `model` for one draw: for the baseline, and then for each scenario."""
        if not self._carriers:
            return [dict(drawn)]
        in_force = self._in_force(drawn)
        unchanged = {**drawn, **{new: in_force[old] for old, new in self._carriers.items()}}
        return [
            unchanged | {self._prefix + k: x for k, x in self._evaluated(in_force, each).items()}
            for each in self.changes.values()
        ]

    def overridden(self, end: float) -> list[str]:
        """A note for each change that one of the model's own interventions replaces by `end`."""
        spec, times = self.fitted.spec, np.asarray(self.fitted.intervention_times())
        first: dict[str, float] = {}
        for index in np.argsort(-times):
            if self.begin < times[index] < end:
                first |= dict.fromkeys(
                    spec.whole(spec.table.interventions[index].set), times[index]
                )
        return [
            f"The model's own intervention at t = {first[name]:g} sets {name} again, in every "
            "scenario."
            for name in self._carriers
            if name in first
        ]
