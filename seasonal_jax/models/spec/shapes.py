"""Give each expression the strata over which it varies, and refuse what could mean two things."""

from collections.abc import Mapping

import numpy as np

from ...errors import InputError
from ...symbolic.arrays import Axes, Operation
from ...symbolic.expression import Node
from ...symbolic.functions import product, total
from .strata import Strata

Shape = frozenset[int]


def shape_of(node: Node, strata: Strata) -> Shape:
    """The axes over which a tree varies, once it is `with_strata`."""
    if node.kind == "name":
        return frozenset(strata.axes.get(node.detail, ()))
    parts = [shape_of(child, strata) for child in node.children] if strata else []
    return node.detail.varies_over(*parts) if node.kind == "array" else frozenset().union(*parts)


def along(strata: Strata, kind: str, axes: Axes, *operands: Node, detail: int = 0) -> Node:
    """An `Operation` on trees."""
    return Node("array", Operation(kind, strata.layout.sizes, axes, detail), operands)  # type: ignore[arg-type]


def constant(strata: Strata, axes: Axes, values: np.ndarray) -> Node:
    """An array of numbers."""
    return Node("array", Operation.constant(strata.layout, axes, values))


def array_of(strata: Strata, axes: Axes, entries: np.ndarray, trees: Mapping[str, Node]) -> Node:
    """An array of numbers and of expressions, each of which has one of the `trees`."""
    is_text = np.vectorize(lambda x: isinstance(x, str))(entries)
    terms = [constant(strata, axes, np.where(is_text, 0.0, entries))]
    for text, tree in trees.items():
        if shape := shape_of(tree, strata):
            raise InputError(
                f"The entry {text!r:.60} varies over {strata.listed(shape)}. Each entry must be a "
                "single number: pick a group, as in x['label']."
            )
        terms.append(product("**", constant(strata, axes, entries == text), tree))
    return total("+" * len(terms), *terms)


def with_strata(node: Node, strata: Strata) -> Node:
    """The tree with an operation for each sum, pick and product of arrays."""
    if not node.children:
        return node
    children = tuple(with_strata(child, strata) for child in node.children)
    shapes = [shape_of(child, strata) for child in children]
    if node.kind != "written":
        _require_alike(shapes, strata)
        return node._replace(children=children)
    (kind, *words), x, shape = node.detail, children[0], shapes[0]
    rows = tuple(sorted(axis - len(strata.all) for axis in shape if strata.is_matrix([axis])))
    if kind == "pick":
        if not strata:
            raise InputError("Square brackets pick a group of [strata]. Otherwise write ( and ).")
        order = strata.axes.get(x.detail, ()) if x.kind == "name" else tuple(sorted(shape))
        for axis, position in strata.picks(words, order).items():
            x = along(strata, "pick", (axis,), x, detail=position)
        return x
    if kind == "sum":
        axes = tuple(map(strata.axis, words)) or tuple(sorted(shape))
        if not axes or not shape.issuperset(axes) or len(set(axes)) < len(axes):
            varies = f"varies over {strata.listed(shape)}" if shape else "is a single number"
            raise InputError(
                f"sum adds up the groups of a stratum once, but what it is given {varies}."
            )
        if words and set(axes) & set(rows):
            raise InputError(
                "The sum of a matrix over its stratum could be along rows or columns. With an "
                "array of ones, write M @ ones or transpose(M) @ ones."
            )
        return along(strata, "sum", axes, x)
    if not rows:
        swapped = " For x @ M, write transpose(M) @ x." * (
            kind == "@" and strata.is_matrix(shapes[-1])
        )
        what = "transpose needs" if kind == "transpose" else "Before @ there must be"
        raise InputError(f'{what} a matrix, such as one with by = ["age", "age"].{swapped}')
    if kind == "transpose":
        return along(strata, "transpose", rows, x)
    if lacking := set(rows) - shapes[1]:
        raise InputError(
            f"The matrix before @ is by {strata.listed(rows)}, but what follows does not vary over "
            f"{strata.listed(frozenset(lacking))}. For a product with a number, write *."
        )
    return along(strata, "product", rows, *children)


def _require_alike(shapes: list[Shape], strata: Strata) -> None:
    together = frozenset().union(*shapes)
    strata.require_size(tuple(together))
    for column in (axis for axis in together if strata.is_matrix([axis])):
        if any(column - len(strata.all) in shape and column not in shape for shape in shapes):
            raise InputError(
                f"It combines a matrix with an array by {strata[column].name} entry by entry, "
                "which could be along rows or columns. For the sum over contacts write @, in "
                "brackets: S * (contacts @ (I / N))."
            )
