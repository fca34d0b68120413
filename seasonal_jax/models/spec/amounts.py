"""The numbers and expressions of a model file, and the order in which to work them out."""

import graphlib
from collections.abc import Container, Iterator, Mapping
from typing import Any

from ...errors import InputError
from ...symbolic.expression import Expression
from .messages import Key, where
from .schema import Table


def amounts_in(value: Any, key: Key = ()) -> Iterator[tuple[Key, float | str]]:
    """Each number or expression in a table or in nested lists, with its key."""
    if isinstance(value, Table):
        for name, item in value:
            if name not in ("type", "interpolation", "by"):
                yield from amounts_in(item, (*key, name))
    elif isinstance(value, list):
        single_stage = len(value) == 1 and isinstance(value[0], Table)
        for index, item in enumerate(value):
            yield from amounts_in(item, key if single_stage else (*key, index))
    elif value is not None:
        yield key, value


def needed(
    expression: Expression, rules: Mapping[str, Expression], known: Container[str]
) -> Iterator[str]:
    """The names that the caller must add to `known`, in turn, before it can read the expression."""
    # A loop, because a long chain of definitions would overflow Python's stack.
    pending = list(expression.names)
    while pending:
        name = pending.pop()
        if name not in known:
            if missing := [used for used in rules[name].names if used not in known]:
                pending += [name, *missing]
            else:
                yield name


def in_order_of_use(rules: Mapping[str, Expression], section: str) -> list[str]:
    """The names of the rules, each after those that it reads; a circle is an error."""
    graph = {name: [used for used in rule.names if used in rules] for name, rule in rules.items()}
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        circle = error.args[1][::-1]
        shown = " needs ".join(circle if len(circle) < 12 else [*circle[:9], "...", circle[-1]])
        raise InputError(
            f"{where((section,))}: These names are circular: {shown}. "
            "Give one of them a value of its own, in [parameters]."
        ) from None
