"""The three numbers that can be swept and analysed, behind one interface."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx

from ..errors import InputError, suggest
from ..numerics.checks import as_real, enforce, finite
from ..numerics.driver import Estimate, cascade, value_or_raise
from ..thresholds import api
from ..thresholds.families import family, linear_model

LABELS = {**api.QUANTITIES, "final_size": "the final size"}
# The relative accuracy that the package promises.
TOLERANCES = {"R0": 1e-8, "growth_rate": 1e-8, "final_size": 1e-6}


class Quantity(eqx.Module):
    """R0, the growth rate, or the final size with the options of `sj.final_size`."""

    name: str = eqx.field(static=True)
    until: Any = None
    among: tuple[str, ...] | None = eqx.field(static=True, default=None)

    def estimate(self, model: Any, first_only: bool = False) -> Estimate:
        """The value with its error and status; a failed solve is NaN and raises nothing."""
        if self.name != "final_size":
            return api.estimate(model, self.name, first_only=first_only)
        # Importing the integrators takes a second, which R0 and r need not pay.
        from ..epidemic.final_size import estimate

        return estimate(model, until=self.until, among=self.among, first_only=first_only)

    def stage(self, model: Any, number: int) -> tuple[Estimate, bool]:
        """What one method alone finds, the cheapest being number 0, and whether it is the last.

        Under `jit`, `estimate` compiles every method. A caller who goes on to the next stage only
        where the status is `NOT_CONVERGED` gets the same numbers, and compiles only what it needs.
        """
        if self.name == "final_size":
            return self.estimate(model, first_only=number == 0), number > 0
        model = linear_model(model)
        attempts = family(model, "methods").attempts(model, self.name, "auto")
        return cascade([attempts[number]], model), number + 1 == len(attempts)

    def value(self, model: Any) -> Any:
        """The value. A failure that is known now raises."""
        return value_or_raise(self.estimate(model), LABELS[self.name])


def quantities_of(
    names: str | Iterable[str], until: Any = None, among: str | Iterable[str] | None = None
) -> list[Quantity]:
    """The quantities that a user named, each once."""
    if isinstance(names, str) or not isinstance(names, Iterable):
        names = [names]
    names = list(names)
    for name in names:
        if not isinstance(name, str) or name not in LABELS:
            raise InputError(f"Unknown quantity {name!r:.80}. {suggest(name, LABELS)}")
    if not names:
        raise InputError(f"No quantity is named. Choose from {', '.join(map(repr, LABELS))}.")
    if "final_size" not in names and (until is not None or among is not None):
        raise InputError("`until` and `among` apply only to 'final_size'. Leave them out.")
    if until is not None:
        until = as_real(until, "until")
        enforce([finite(until, "until")])
    if among is not None:
        among = (among,) if isinstance(among, str) else tuple(among)
    return [
        Quantity(name, until, among) if name == "final_size" else Quantity(name)
        for name in dict.fromkeys(names)
    ]


def quantity_of(name: str, until: Any = None, among: str | Iterable[str] | None = None) -> Quantity:
    """The one quantity that a user named."""
    return quantities_of([name], until, among)[0]
