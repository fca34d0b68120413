"""A number in print beside the one that this package computes."""

import dataclasses
from decimal import Decimal
from typing import NamedTuple, SupportsFloat

from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True)
class Comparison:
    """`published` is text, since its digits say how it was rounded: "12600" is not "1.26e4".

    `tolerance` is relative, for a reference value that has more digits than a solver promises.
    Where the difference is understood, `instead` is the value that must come out, and `why` says
    why.
    """

    label: str
    published: str
    computed: SupportsFloat
    tolerance: float = 0.0
    instead: str | None = None
    why: str = ""

    @property
    def verdict(self) -> str:
        """One of "agrees", "known difference" and "DISAGREES"."""
        if self._rounds_to(self.published):
            return "agrees"
        return "known difference" if self.instead and self._rounds_to(self.instead) else "DISAGREES"

    @property
    def shown(self) -> str:
        """The computed value with two more digits than were published, and at most 12."""
        digits = len(Decimal(self.published).as_tuple().digits)
        return f"{float(self.computed):.{min(max(digits + 2, 5), 12)}g}"

    def _rounds_to(self, text: str) -> bool:
        half_unit = 10.0 ** int(Decimal(text).as_tuple().exponent) / 2
        slack = max(half_unit, self.tolerance * abs(float(text)))
        return abs(float(self.computed) - float(text)) <= slack


class Section(NamedTuple):
    """What was redone from one source: its numbers, reference values and figures by file name."""

    source: str
    published: list[Comparison]
    references: list[Comparison]
    figures: dict[str, Figure]
