"""Flows between compartments, and between the groups of one."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from ...errors import InputError
from ...symbolic.arrays import Axes, Operation
from ...symbolic.parser import labels_in
from .messages import Key
from .specification import Specification

if TYPE_CHECKING:
    import sympy

_ARROW = re.compile(r"""(?:->|→)(?=(?:[^'"]|'[^']*'|"[^"]*")*$)""")


class End(NamedTuple):
    """A compartment, and which of its groups each entry of a flow leaves or reaches.

    That is the entry's own group, but along the axes of `picks`; for a move, it is the "next" one
    along its `axis`, or that of the entry's "column".
    """

    name: str
    picks: tuple[tuple[int, int], ...] = ()
    move: Literal["next", "column"] | None = None
    axis: int = 0


@dataclass(frozen=True)
class Flow:
    """A total rate out of `source` and into `target`; None is the world outside the model.

    With strata it has an entry for each group along `axes`.
    """

    label: str
    ends: tuple[End | None, End | None] = field(repr=False)
    amount: float | str
    network: Specification = field(repr=False)
    key: Key = field(repr=False)
    axes: Axes = field(default=(), repr=False)
    is_pulse: bool = field(default=False, repr=False)
    """Whether it is an amount that moves at once, and not a rate."""

    @property
    def source(self) -> str | None:
        return self.ends[0] and self.ends[0].name

    @property
    def target(self) -> str | None:
        return self.ends[1] and self.ends[1].name

    @property
    def is_move(self) -> bool:
        """Whether it comes from `[[moves]]`."""
        return self.key[0] == "moves"

    @property
    def size(self) -> int:
        """The number of its entries."""
        return math.prod(self.network.layout.shape(self.axes))

    @cached_property
    def rate(self) -> "sympy.Expr":
        """The rate in SymPy, with definitions written out and a symbol for each forcing."""
        return self.network.symbolic(self.key, self.amount)

    def groups(self, side: int, axis: int) -> np.ndarray:
        """For each entry, the position along an axis of the group at its source (0) or target."""
        end, layout = self.ends[side], self.network.layout
        assert end is not None
        if axis in dict(end.picks):
            return np.full(self.size, dict(end.picks)[axis])
        moved = end.move if axis == end.axis else None
        own = axis + len(layout.sizes) // 2 * (moved == "column")
        positions = np.arange(layout.sizes[axis]) + (moved == "next")
        last = layout.sizes[axis] - 1
        return np.asarray(
            layout.rows(layout.spread(np.minimum(positions, last), (own,)), self.axes)
        )

    def group_of_entries(self, axis: int) -> np.ndarray:
        """The group along an axis of the people in each entry, or −1 if they have none."""
        for side, end in enumerate(self.ends):
            if end is not None and axis in self.network.layout.axes.get(end.name, ()):
                return self.groups(side, axis)
        return np.full(self.size, -1)

    def places(self, side: int, firsts: Mapping[str, int]) -> np.ndarray:
        """For each entry, where that end stands in a vector whose compartments begin at `firsts`.

        It is −1 for a compartment that the vector lacks.
        """
        end, layout = self.ends[side], self.network.layout
        if end is None or end.name not in firsts:
            return np.full(self.size, -1)
        places = np.zeros(self.size, int)
        for axis in layout.axes.get(end.name, ()):
            places = places * layout.sizes[axis] + self.groups(side, axis)
        return firsts[end.name] + places

    def at_end(self, side: int, amount: "sympy.Expr") -> "sympy.Expr":
        """An amount for each entry, added up for each group of the compartment at that end."""
        end, layout = self.ends[side], self.network.layout
        assert end is not None
        if not layout.sizes:
            return amount
        from ...symbolic.conversion import along_strata

        if end.move is not None:
            kind: Literal["shift", "transpose"] = "shift" if end.move == "next" else "transpose"
            amount = along_strata(Operation(kind, layout.sizes, (end.axis,)))(amount)
        kept = set(layout.axes.get(end.name, ())) - dict(end.picks).keys()
        if summed := tuple(axis for axis in self.axes if axis not in kept):
            amount = along_strata(Operation("sum", layout.sizes, summed))(amount)
        for axis, position in end.picks:
            chosen = np.arange(layout.sizes[axis]) == position
            amount *= along_strata(Operation.constant(layout, (axis,), chosen))()
        return amount


def written_ends(label: str) -> list[tuple[str, tuple[str, ...]] | None]:
    """The source and the target in a label such as "S -> E" or "-> S['0-4']", with their picks."""
    texts = [end.strip() for end in _ARROW.split(label)]
    if len(texts) != 2 or texts[0] == texts[1]:
        raise InputError('A flow has one arrow and two different ends: "S -> E", "-> S" or "S ->".')
    return [written_end(text) if text else None for text in texts]


def written_end(text: str) -> tuple[str, tuple[str, ...]]:
    """A compartment's name, and the labels that are picked of it."""
    name, bracket, rest = text.partition("[")
    if not bracket or not rest.endswith("]"):
        return text, ()
    return name.strip(), labels_in(re.sub(r"\]\s*\[(?=['\"])", ",", bracket + rest))


def flow_label(text: str) -> str:
    """A label with the usual arrow, spacing and quotes."""
    ends = [
        "" if end is None else end[0] + (f"[{', '.join(map(repr, end[1]))}]" if end[1] else "")
        for end in written_ends(text)
    ]
    return " -> ".join(ends).strip()


def is_flow(text: str) -> bool:
    """Whether a text names a flow, and not a compartment."""
    return bool(_ARROW.search(text))
