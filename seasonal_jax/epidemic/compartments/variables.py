"""Which quantities of a compartment model are integrated, and the programs for their rates.

Between seasons the infected can fall below any absolute tolerance, and below the least float64,
and still start a second wave. The compartments that spread infection are therefore held as
exp(s) times shares that sum to 1. With a single such compartment s is its logarithm.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from ...numerics.sparse import Sparse
from ...symbolic.program import Program

# The keys under which the programs read the state. No compartment can have these names.
PLAIN, SPREADERS, SHARES, SCALE = "(plain)", "(spreaders)", "(shares)", "(scale)"


class Counting(NamedTuple):
    """A counter of the flows with these labels, after one for each group along each of the axes."""

    labels: tuple[str, ...]
    axes: tuple[int, ...] = ()
    followed: tuple[str, ...] = ()
    """Compartments to keep even if they have no bearing on the count."""


class Link(NamedTuple):
    """A flow, and the spreaders that drive it, or None if it runs without them."""

    label: str
    source: str | None
    target: str | None
    carriers: frozenset[str] | None
    net: bool
    """Whether it may rightly run backwards."""


@dataclasses.dataclass(frozen=True, eq=False)
class Variables:
    """The integrated vector z: `plain` compartments, `shares`, s, then counters that sum flows.

    This is all that the solvers know of a model's flows. `plain` and `spreaders` name each state,
    and masks and programs run over the entries of `flows`, unless they say otherwise.
    """

    plain: tuple[str, ...]
    spreaders: tuple[str, ...]
    infected: tuple[str, ...]
    flows: tuple[Link, ...]
    entries: tuple[str, ...]
    """The name of each entry of the flows."""
    flow_of: np.ndarray
    """The flow that each belongs to."""
    rows: tuple[int, ...]
    """Where the plain states, then the spreaders, stand in the model's state."""
    upstream: np.ndarray
    """Which of those may yet be counted."""

    driven: np.ndarray
    """The flows that stop when there are no spreaders."""
    imports: np.ndarray
    """Those that add or remove spreaders even then."""
    new: np.ndarray
    """The new infections."""
    counted: np.ndarray
    """Which of the `flows` themselves go into the last counter."""

    to_plain: Sparse
    to_spreaders: Sparse
    to_counters: Sparse

    rates: Program
    """Divided by exp(s) for the flows that are driven."""
    pulses: tuple[Program, ...]
    """The amounts of each pulse, in the same way. Where one has an entry, the others have 0."""
    margins: Program
    """Numbers that are negative only if a rate is so beyond rounding."""
    turnover: Program
    """The slopes of outflow, then of inflow, of each plain compartment and spreader in itself."""
    switches: Program
    """Expressions in the parameters that are 0 if one of the `flows` themselves never runs."""
    may_dip: bool
    """Whether time alone might take a rate below 0 between two steps."""
    reads_time: bool
    """Whether a rate is written in t, so that it may change at any moment."""

    @property
    def floating(self) -> bool:
        """Whether s moves. Arrivals from outside pin it: they would be infinite shares of 0."""
        return bool(self.spreaders) and not self.imports.any()

    @property
    def shares(self) -> slice:
        """Where z holds the shares, if it needs to."""
        count = 0 if self.floating and len(self.spreaders) == 1 else len(self.spreaders)
        return slice(len(self.plain), len(self.plain) + count)

    @property
    def level(self) -> int:
        """Where z holds s."""
        return self.shares.stop

    @property
    def size(self) -> int:
        """The length of z."""
        return self.level + 1 + self.to_counters.shape[0]
