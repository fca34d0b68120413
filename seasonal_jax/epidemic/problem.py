"""A question put to a nonlinear model, as one pytree."""

from collections.abc import Iterator
from typing import Generic, NamedTuple, TypeVar

from ..models.base import Model
from ..models.named.base import NamedModel
from ..numerics.checks import Check, finite
from ..numerics.types import Numbers, Real
from .schedule import Campaign

Kind = TypeVar("Kind", bound=NamedModel)


class Times(Model):
    """One time or several, none of them before the model's `start`."""

    values: Numbers
    start: Real
    name: str

    def checks(self) -> Iterator[Check]:
        yield finite(self.values, self.name)
        message = f"{self.name} must not be before the model's start"
        yield Check(self.values >= self.start, message, self.values)


class Problem(NamedTuple, Generic[Kind]):
    """A model, and what is asked of it."""

    model: Kind
    times: Times | None = None
    among: tuple[str, ...] | None = None
    campaign: Campaign | None = None
    by: tuple[str, ...] = ()
    """The strata for each of whose groups the final size is wanted, one after another."""
    state: Numbers | None = None
    """The compartments at the start, in place of `[initial]`."""
