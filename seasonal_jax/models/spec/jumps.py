"""Find when `floor`, `%` and conditions make a rate jump, so that solvers can stop there.

Each such term is rewritten in clocks, which are forcings that jump when a linear function of t
passes 0 or a whole number. A result then has its derivatives in those times.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from ...errors import InputError
from ...symbolic.expression import Node, names_in
from ...symbolic.functions import JUMPING, ONE, ZERO, above_zero, call, number, product, total

_T = Node("name", "t")
_TURN = number(2 * math.pi)
# A sum of terms that change with time, each with its constant factor. That of ONE is the rest.
_Terms = dict[Node, Node]


class ClockRule(NamedTuple):
    """Whether a clock is a staircase or jumps once, and its slope and offset in the parameters."""

    repeats: bool
    slope: Node
    offset: Node


class Names(NamedTuple):
    """What the search for jumps asks about names."""

    meaning: Callable[[str], Node | None]
    """A definition, or the formula of a forcing, to look into."""
    changes: Callable[[str], Mapping[str, str]]
    """The roots of a name that change, each as "state", "smoothly" or "in steps"."""
    clock: Callable[[ClockRule], str]
    """The name of a clock, which is declared if it is new."""
    rule: Callable[[str], ClockRule | None]
    typical: Callable[[Node], float]
    """The value of a constant at arbitrary parameters."""


def beat_name(number: int) -> str:
    """That of the clock of a pulse. Such names sort in the order in which the pulses act."""
    return f"(pulse {number:03})"


def is_beat(name: str) -> bool:
    """Whether a clock is that of a pulse."""
    return name.startswith("(pulse ")


def with_clocks(node: Node, names: Names) -> Node:
    """The tree with clocks for its jumps in time. Raises for a jump whose time cannot be found."""
    if not node.children:
        return node
    node = node._replace(children=tuple(with_clocks(child, names) for child in node.children))
    if node.kind != "call" or node.detail not in JUMPING:
        return node
    changes = _changes(node, names)
    if state := [name for name, how in changes.items() if how == "state"]:
        raise InputError(
            f"It jumps when {state[0]} passes a level, and that time cannot be known beforehand. "
            f"Write a smooth switch, such as (1 + tanh(({state[0]} - level) / width)) / 2, or "
            "use min and max."
        )
    if "smoothly" not in changes.values():
        return node
    rewritten = (_floor if node.detail == "floor" else _condition)(node, names)
    if rewritten is None:
        raise InputError(
            "It jumps at times that cannot be found. A floor or % can take a * t + b, and a "
            "condition can compare t, t % period, a distance such as abs(t - day), or one sine or "
            "cosine of t with parameters. Otherwise list the times in a forcing of type = "
            '"steps" or in [[interventions]]. For a threshold in a table, write max(T - 17, 0) or '
            "a smooth switch with tanh."
        )
    return rewritten


def _changes(node: Node, names: Names) -> dict[str, str]:
    return {root: how for name in names_in(node) for root, how in names.changes(name).items()}


def _terms(node: Node, names: Names) -> _Terms:
    if not _changes(node, names):
        return {ONE: node}
    if node.kind == "name" and (meaning := names.meaning(node.detail)) is not None:
        return _terms(meaning, names)
    if node.kind == "sum":
        found: _Terms = {}
        for sign, child in zip(node.detail, node.children, strict=True):
            for term, factor in _terms(child, names).items():
                found[term] = total("+" + sign, found.get(term, ZERO), factor)
        return found
    if node.kind == "product":
        first, *others = (k for k, x in enumerate(node.children) if _changes(x, names))
        if not others and node.detail[first] == "*":
            before, own, after = (
                node.children[:first],
                node.children[first],
                node.children[first + 1 :],
            )
            factors = _terms(own, names).items()
            return {term: node._replace(children=(*before, x, *after)) for term, x in factors}
    return {node: ONE}


def _line(node: Node, names: Names) -> tuple[Node, Node] | None:
    """The slope and the offset of a linear function of t."""
    terms = _terms(node, names)
    return (terms[_T], terms.get(ONE, ZERO)) if terms.keys() - {ONE} == {_T} else None


def _staircase(slope: Node, offset: Node, names: Names) -> Node:
    return Node("name", names.clock(ClockRule(True, slope, offset)))


def _floor(node: Node, names: Names) -> Node | None:
    line = _line(node.children[0], names)
    return line and _staircase(*line, names)


def _condition(node: Node, names: Names) -> Node | None:
    terms = _terms(node.children[0], names)
    rest = terms.pop(ONE, ZERO)
    if terms.keys() == {_T}:
        return Node("name", names.clock(ClockRule(False, terms[_T], rest)))
    if len(terms) == 2 and _T in terms:
        slope = terms.pop(_T)
        return _on_sawtooth(slope, *terms.popitem(), rest, names)
    if len(terms) != 1 or (pair := terms.popitem())[0].kind != "call":
        return None
    term, factor = pair
    level = product("*/", total("-", rest), factor)
    if term.detail in ("sin", "cos") and (line := _line(term.children[0], names)):
        return _oriented(_wave_above(term.detail, *line, level, names), factor)
    if term.detail != "abs":
        return None
    if not any(names_in(level)) and names.typical(level) == 0:
        raise InputError(
            "It tests whether t equals a value, which holds for no length of time. Write a span, "
            "such as (30 <= t < 31)."
        )
    sides = (total(sign + "-", term.children[0], level) for sign in "+-")
    first, second = (_condition(above_zero(side), names) for side in sides)
    return first and second and _oriented(call("max", first, second), factor)


def _on_sawtooth(slope: Node, step: Node, drop: Node, rest: Node, names: Names) -> Node | None:
    """Whether slope · t + drop · step + rest > 0, if the steps just cancel the rise."""
    rule = names.rule(step.detail) if step.kind == "name" else None
    if rule is None or not rule.repeats:
        return None
    if not math.isclose(names.typical(slope), -names.typical(drop) * names.typical(rule.slope)):
        return None
    # The left side is height · (f − level), where f is the fraction of the current step.
    height = total("-", drop)
    level = _within(total("+-", rule.offset, product("*/", rest, height)), ZERO, ONE)
    later = _staircase(rule.slope, total("+-", rule.offset, level), names)
    return _oriented(total("++-", ONE, later, step), height)


def _wave_above(wave: str, slope: Node, offset: Node, level: Node, names: Names) -> Node:
    """Whether the sine or cosine of slope · t + offset is above the level."""
    half = call("acos", _within(level, number(-1), ONE))
    middle = total("+-", offset, number(math.pi / 2 * (wave == "sin")))
    offsets = (product("*/", total("+" + sign, middle, half), _TURN) for sign in "+-")
    return total("+-", *(_staircase(product("*/", slope, _TURN), x, names) for x in offsets))


def _oriented(above: Node, factor: Node) -> Node:
    """`above` where the factor is positive, and otherwise its opposite."""
    # Clocks that jump together are moved on one at a time.
    above, rising = _within(above, ZERO, ONE), above_zero(factor)
    return call("abs", total("++-", above, rising, ONE))


def _within(x: Node, low: Node, high: Node) -> Node:
    return call("min", call("max", x, low), high)
