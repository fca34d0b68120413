"""What happens at once, on a day of every period: vaccination, births, a new school year."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...numerics.checks import Check, concrete
from ...numerics.types import Numbers, Real
from ...symbolic.arithmetic import library
from ...symbolic.program import Program, Values
from .flows import Flow
from .messages import Key

if TYPE_CHECKING:
    from ...numerics.sparse import Sparse

# Room for this many, where the number of a clock's jumps in a period depends on the parameters.
UNKNOWN_COUNT = 64


class Pulse(NamedTuple):
    """Flows whose amounts are taken from the state just before each jump of a clock."""

    key: Key
    clock: str
    flows: tuple[Flow, ...]
    amounts: Program
    changes: "Sparse"
    """What each entry of the amounts adds to each state."""

    def applied(self, inputs: Values, state: Numbers) -> Numbers:
        """The state just after, where `inputs` hold the one just before."""
        return state + self.changes @ self.amounts(inputs)  # type: ignore[operator]

    def checks(self, inputs: Values, trials: Numbers, entries: tuple[str, ...]) -> Iterator[Check]:
        """That no amount is negative, and that none takes more than there are, in every trial."""
        amounts = self.amounts(inputs)
        xp, changes = library(amounts), self.changes
        amounts = amounts.reshape(len(amounts), -1) + xp.zeros((1, trials.shape[1]))
        yield Check(xp.isfinite(amounts[:, 0]), "Each amount must be a finite number at the start")
        signed = (amounts >= 0).all(axis=1) | (amounts > 0).any(axis=1)
        yield Check(signed, "No amount may be negative")
        leaves = changes.weights < 0
        rows, columns = changes.rows[leaves], changes.columns[leaves]
        if xp is np:
            np.add.at(taken := np.zeros(trials.shape), rows, amounts[columns])
        else:
            taken = xp.zeros(trials.shape).at[rows].add(amounts[columns])
        enough = (taken <= trials * (1 + 1e-12))[:, 1:].any(axis=1)
        name = "a compartment" if (known := concrete(enough)) is None else entries[known.argmin()]
        yield Check(enough, f"It takes more people than there are in {name}")


def timing_checks(every: Real, period: Real, room: int) -> Iterator[Check]:
    """That a pulse comes a whole number of times in a period."""
    count = period / every
    whole = abs(count - library(count).round(count)) < 1e-9 * count
    message = (
        "every must divide the period. Lengthen the period to a multiple of it: period / every"
    )
    yield Check((every > 0) & whole, f"{message} must be a whole number", count)
    yield Check(
        count < room + 0.5,
        f"With every as a parameter, period / every must be at most {room}",
        count,
    )
