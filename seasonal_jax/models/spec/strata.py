"""The strata of a model, and the names of the entries of its arrays."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence

from ...errors import InputError, suggest
from ...symbolic.arrays import Axes, Layout
from ...symbolic.parser import is_name
from ...tables.labels import Stratum, find_label
from .messages import fault
from .schema import ModelTable

MAX_STATES = 100_000
MAX_ENTRIES = 4_000_000


class Strata:
    """`layout.axes` gains each array as it is declared. A matrix's columns follow all the rows."""

    def __init__(self, table: ModelTable) -> None:
        self.all = tuple(_stratum(name, given) for name, given in table.strata.items())
        self.axes: dict[str, Axes] = {}
        self.layout = Layout(tuple(len(each.labels) for each in self.all) * 2, self.axes)

    def __bool__(self) -> bool:
        return bool(self.all)

    def __getitem__(self, axis: int) -> Stratum:
        return self.all[axis % len(self.all)]

    def axis(self, name: str) -> int:
        """That of the stratum with this name."""
        names = [each.name for each in self.all]
        if name not in names:
            remedy = suggest(name, names) if names else "Declare it in a table [strata]."
            raise InputError(f"There is no stratum {name!r}. {remedy}")
        return names.index(name)

    def axes_by(self, by: Sequence[str]) -> Axes:
        """The axes of an array by these strata, where a second mention means columns."""
        axes: list[int] = []
        for name in by:
            axis = self.axis(name)
            if by.count(name) > 2:
                raise InputError(f"by names {name} {by.count(name)} times. Twice makes a matrix.")
            axes.append(axis + len(self.all) * (axis in axes))
        self.require_size(tuple(axes))
        return tuple(axes)

    def require_size(self, axes: Axes) -> None:
        """Raise if an array over these axes would be too large."""
        if (count := math.prod(self.layout.shape(axes))) > MAX_ENTRIES:
            raise InputError(
                f"By {self.listed(axes)} it has {count:,} entries, and the limit is "
                f"{MAX_ENTRIES:,}. Use fewer groups."
            )

    def listed(self, axes: Sequence[int] | frozenset[int]) -> str:
        """The names of the strata along these axes, for a message."""
        return " and ".join(self[axis].name for axis in sorted(axes))

    def is_matrix(self, axes: Sequence[int] | frozenset[int]) -> bool:
        """Whether one of the axes runs over columns."""
        return any(axis >= len(self.all) for axis in axes)

    def over(self, axes: Axes) -> tuple[Stratum, ...]:
        """The stratum along each axis."""
        return tuple(self[axis] for axis in axes)

    def position(self, axis: int, label: str) -> int:
        """Where a label stands along an axis."""
        stratum = self[axis]
        if (found := find_label(label, stratum.labels)) is None:
            hint = suggest(label, stratum.labels)
            raise InputError(f"The stratum {stratum.name} has no label {label!r}. {hint}")
        return found

    def picks(self, labels: Sequence[str], axes: Axes) -> dict[int, int]:
        """The positions that labels pick along some of the axes, whose order settles any doubt."""
        found: dict[int, int] = {}
        if len(labels) > len(axes):
            varies = f"varies only over {self.listed(axes)}" if axes else "is a single number"
            raise InputError(f"[{', '.join(labels)}] picks from something that {varies}.")
        for place, label in enumerate(labels):
            free = [axis for axis in axes if axis not in found]
            having = [axis for axis in free if find_label(label, self[axis].labels) is not None]
            if len(labels) == len(axes) and (axes[place] in having or not having):
                having = [axes[place]]
            if len(having) > 1:
                raise InputError(
                    f"The label {label!r} could be along "
                    f"{self.listed(having).replace(' and ', ' or ')}. Give a label for each of "
                    f"{', '.join(self[axis].name for axis in axes)}."
                )
            if not having and len(free) > 1:
                options = [each for axis in free for each in self[axis].labels]
                raise InputError(
                    f"There is no label {label!r} in {self.listed(free)}. {suggest(label, options)}"
                )
            axis = (having or free)[0]
            found[axis] = self.position(axis, label)
        return found

    def entries(self, name: str, axes: Axes | None = None) -> list[str]:
        """The name of each entry, such as `school[5-9,10-14]`, or a single number's own."""
        return list(entry_names(name, self.over(self.axes.get(name, ()) if axes is None else axes)))

    def entry(self, name: str, text: str) -> tuple[int, ...]:
        """The index of the entry of an array whose labels, with commas between, are the text."""
        axes, parts, faults = self.axes.get(name, ()), text.split(",")[:24], []
        if len(parts) < len(axes) or not axes:
            example = (
                f"Name one as in {self.entries(name)[0]}." if axes else "Leave the brackets out."
            )
            raise InputError(f"{name} has {len(axes)} label(s) for each entry. {example}")
        # A label such as [0,5) holds a comma itself.
        for cuts in itertools.combinations(range(1, len(parts)), len(axes) - 1):
            spans = itertools.pairwise([0, *cuts, len(parts)])
            labels = (",".join(parts[a:b]).strip().strip("'\"") for a, b in spans)
            try:
                return tuple(map(self.position, axes, labels))
            except InputError as error:
                faults.append(error)
        raise faults[0]


def compartment_in(key: str) -> tuple[str, list[str]]:
    """The name and the strata in a key such as `S[age, dose]`."""
    match = re.fullmatch(r"\s*([^\s\[]+)\s*\[(.*)\]\s*", key)
    return (match[1], [word.strip() for word in match[2].split(",")]) if match else (key, [])


def entry_names(name: str, strata: Sequence[Stratum]) -> Iterator[str]:
    """The names of the entries of an array by these strata, in their order."""
    for labels in itertools.product(*(each.labels for each in strata)):
        yield f"{name}[{','.join(labels)}]" if labels else name


def _stratum(name: str, given: int | list[str]) -> Stratum:
    if name == "t":
        raise fault(("strata", name), "t is the time. Rename it.")
    if not is_name(name):
        raise fault(("strata", name), "This cannot be a name. Use letters, digits and underscores.")
    if isinstance(given, int):
        return Stratum(name, tuple(map(str, range(1, given + 1))), True)
    if len(set(given)) < len(given):
        twice = next(label for label in given if given.count(label) > 1)
        raise fault(("strata", name), f"The label {twice!r} is listed twice. Remove one.")
    return Stratum(name, tuple(given), False)
