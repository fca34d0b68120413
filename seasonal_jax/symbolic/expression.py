"""An expression as the user wrote it: a tree that is evaluated in the order of its text.

Nothing is simplified here, so `x / x` at 0 and `sqrt(x)^2` at -1 are NaN and can be reported.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from ..numerics.types import Real
from . import arithmetic


class Node(NamedTuple):
    """One operation. `detail` is the number, the name, or the operator before each child.

    The parser leaves what is "written" for arrays to the model, which knows the strata and makes
    each an "array" whose `detail` is an `Operation`.
    """

    kind: Literal["number", "name", "sum", "product", "power", "call", "written", "array"]
    detail: Any
    children: tuple["Node", ...] = ()


class Extent(NamedTuple):
    """How many nodes a tree has, how deep it is, and the kind of its root."""

    size: int = 1
    depth: int = 0
    kind: str = "name"


@dataclass(frozen=True)
class Expression:
    """A parsed expression, and the names that it reads in order of appearance."""

    text: str
    root: Node
    names: tuple[str, ...]

    @classmethod
    def of(cls, root: Node, text: str = "") -> "Expression":
        """The expression with this tree."""
        return cls(text, root, tuple(dict.fromkeys(names_in(root))))

    def evaluate(self, values: Mapping[str, Real]) -> Real:
        """The value, given a number or an array for each name."""
        with np.errstate(all="ignore"):
            return evaluate(self.root, values)

    def extent(self, of_names: Mapping[str, Extent]) -> Extent:
        """The extent once the names that have the given extents are written out."""
        return _extent(self.root, of_names)


def apply(node: Node, operands: list[Real]) -> Real:
    """The value of an inner node, from the values of its children."""
    if node.kind == "array":
        return node.detail(*operands)
    if node.kind == "call":
        return arithmetic.call(node.detail, operands)
    if node.kind == "power":
        return arithmetic.power(*operands)
    if node.kind == "sum":
        terms = [-x if sign == "-" else x for sign, x in zip(node.detail, operands, strict=True)]
        return arithmetic.total(terms, settle=len(terms) > 1 and "-" in node.detail)
    result = operands[0]
    for operator, factor in zip(node.detail[1:], operands[1:], strict=True):
        result = result / factor if operator == "/" else result * factor
    return result


def names_in(node: Node) -> Iterator[str]:
    """Each use of a name, apart from `pi`."""
    if node.kind == "name" and node.detail != "pi":
        yield node.detail
    for child in node.children:
        yield from names_in(child)


def evaluate(node: Node, values: Mapping[str, Real]) -> Real:
    """The value of a tree."""
    if node.kind == "number":
        return np.float64(node.detail)
    if node.kind == "name":
        return np.float64(np.pi) if node.detail == "pi" else values[node.detail]
    return apply(node, [evaluate(child, values) for child in node.children])


def _extent(node: Node, of_names: Mapping[str, Extent]) -> Extent:
    if not node.children:
        return of_names.get(node.detail, Extent())
    parts = [_extent(child, of_names) for child in node.children]
    merges = node.kind in ("sum", "product")  # a sum of sums is one flat sum
    depth = max(part.depth + (not merges or part.kind != node.kind) for part in parts)
    return Extent(1 + sum(part.size for part in parts), depth, node.kind)
