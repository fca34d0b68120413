"""Ageing and travel: flows between the groups of a stratum, for every compartment that has it."""

from collections.abc import Iterator

import numpy as np

from ...errors import suggest
from ...symbolic.expression import Expression, Node
from ...symbolic.functions import product
from .flows import End, Flow
from .messages import Key, blame, fault
from .shapes import constant
from .specification import Specification


def flows_of_move(spec: Specification, index: int) -> Iterator[Flow]:
    """A flow for each compartment that a move carries. That of a timed move is an amount."""
    move = spec.table.moves[index]
    key: Key = ("moves", index)
    strata = spec.strata
    with blame((*key, "along")):
        axis = strata.axis(move.along)
    having = [name for name in spec.initial if axis in strata.axes.get(name, ())]
    for name in move.only or ():
        if name not in having:
            message = f"{name!r} is not a compartment by {move.along}. {suggest(name, having)}"
            raise fault((*key, "only"), message)
    if not having:
        raise fault(
            (*key, "along"), f'No compartment has it. In [initial], write "S[{move.along}]".'
        )
    given = [word for word in ("rate", "at", "share") if getattr(move, word) is not None]
    if given not in (["rate"], ["at", "share"]):
        raise fault(key, "Give either a rate, or at and share for a move that happens at once.")
    word, amount = given[-1], getattr(move, given[-1])
    column, size = axis + len(strata.all), len(strata[axis].labels)
    spec.read((*key, word), amount, ["t", *spec.initial, *spec.table.forcing], over=None)
    is_matrix = column in spec.shape(amount)
    # Nobody moves from a group to itself, or on from the last.
    movers = 1 - np.eye(size) if is_matrix else np.arange(size) < size - 1
    mask = constant(strata, (axis, column)[: movers.ndim], movers)
    for name in dict.fromkeys(move.only or having):
        axes = tuple(sorted({*strata.axes[name], *[column] * is_matrix}))
        with blame((*key, word)):
            spec.require_within(amount, axes)
            strata.require_size(axes)
        label = f"{name} along {move.along}" + f" ({index + 1})" * (len(spec.table.moves) > 1)
        text = f"({amount}) * {name}, along {move.along}"
        root = product("***", mask, spec.expression(amount).root, Node("name", name))
        spec.expressions[text] = Expression.of(root, text)
        ends = End(name), End(name, (), "column" if is_matrix else "next", axis)
        yield Flow(label, ends, text, spec, key, axes)
