"""The numbers that can be swept and analysed, behind one interface."""

from collections.abc import Callable, Iterable

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import PyTree

from ..epidemic import cycle
from ..epidemic import methods as epidemic
from ..epidemic.compartments import cycles
from ..epidemic.final_size import problem_of
from ..errors import InputError, suggest
from ..models.base import Model
from ..numerics.attempts import Attempt, Estimate, Use, value_or_raise
from ..numerics.checks import as_real, enforce, finite
from ..numerics.driver import cascade, derivatives
from ..numerics.types import Numbers, Real
from ..thresholds import api, at_start
from ..thresholds.families import linear_model

# Those that `summary` and `fit` give with their derivatives.
HEADLINES = (*api.QUANTITIES, "final_size")
LABELS = {
    **api.QUANTITIES,
    "final_size": "the final size",
    "R_at_start": at_start.LABEL,
    "endemic_infections": cycle.LABEL,
}
# The relative accuracy that the package promises.
TOLERANCES = {
    "R0": 1e-8,
    "growth_rate": 1e-8,
    "final_size": 1e-6,
    "R_at_start": 1e-8,
    "endemic_infections": 1e-6,
}


class Quantity(eqx.Module):
    """A quantity of `LABELS`; for the final size, with the options of `sj.final_size`."""

    name: str = eqx.field(static=True)
    until: Real | None = None
    among: tuple[str, ...] | None = eqx.field(static=True, default=None)

    def subject(self, model: Model) -> PyTree:
        """What the methods for this quantity take."""
        if self.name == "endemic_infections":
            return cycle.cycle_problem(model)
        if self.name == "R_at_start":
            return at_start.held_at_start(model)
        if self.name != "final_size":
            return linear_model(model)
        return problem_of(model, self.until, self.among)  # type: ignore[arg-type]

    def attempts(self, model: Model) -> tuple[Attempt, ...]:
        """The methods to try, cheapest first. Raises if the model has no such quantity."""
        if self.name == "endemic_infections":
            self.subject(model)
            return cycles.attempts(whole=False)
        if self.name != "final_size":
            return api.attempts(self.subject(model), self.name.replace("R_at_start", "R0"))
        # Whether `until` comes after the start depends on values, which may yet be changed.
        return epidemic.attempts(Quantity(self.name, None, self.among).subject(model), "size")

    def value(self, model: Model) -> Array:
        """The value. A failure that is known now raises."""
        found = cascade(self.attempts(model), self.subject(model))
        return value_or_raise(found, LABELS[self.name])

    def differentiated(
        self,
        family: Callable[[Numbers], Model],
        point: np.ndarray,
        attempts: tuple[Attempt, ...],
        order: int = 1,
        use: Use = Use.REPEATEDLY,
    ) -> tuple[Estimate, list[np.ndarray]]:
        """The estimate for the model `family(point)`, and its derivatives in `point`.

        `family` is a pytree. A failed solve is NaN and raises nothing.
        """
        # R0 and r have one subject, and so can share a program.
        like = Quantity("R0") if self.name in api.QUANTITIES else self
        return derivatives(attempts, _subject_at, point, like, family, order=order, use=use)


def _subject_at(point: Numbers, quantity: Quantity, family: Callable[[Numbers], Model]) -> PyTree:
    return quantity.subject(family(point))


def quantities_of(
    names: str | Iterable[str], until: Real | None = None, among: str | Iterable[str] | None = None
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


def quantity_of(
    name: str, until: Real | None = None, among: str | Iterable[str] | None = None
) -> Quantity:
    """The one quantity that a user named."""
    return quantities_of([name], until, among)[0]
