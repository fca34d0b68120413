"""The functions that expressions may call, and the few operations to which they all come down.

Only `floor` and `heaviside` jump, so only those two need their jumps to be found.
"""

from collections.abc import Callable
from typing import NamedTuple

from .expression import Node

ZERO, ONE = Node("number", 0.0), Node("number", 1.0)
JUMPING = ("floor", "heaviside")


def number(value: float) -> Node:
    """A constant."""
    return Node("number", float(value))


def call(name: str, *arguments: Node) -> Node:
    """A function of `arithmetic.call`."""
    return Node("call", name, arguments)


def total(signs: str, *terms: Node) -> Node:
    """The terms, each with its + or -."""
    return Node("sum", signs, terms)


def product(operators: str, *factors: Node) -> Node:
    """The factors, each with its * or /."""
    return Node("product", operators, factors)


def above_zero(x: Node) -> Node:
    """1 where x > 0, and 0 elsewhere."""
    return call("heaviside", x, ZERO)


def compared(operator: str, a: Node, b: Node) -> Node:
    """1 where the comparison holds, and 0 elsewhere."""
    above, below = total("+-", a, b), total("+-", b, a)
    if operator in ("==", "!="):
        differ = call("heaviside", call("abs", above), ZERO)
        return differ if operator == "!=" else total("+-", ONE, differ)
    return call("heaviside", above if ">" in operator else below, number("=" in operator))


def remainder(a: Node, b: Node) -> Node:
    """With the sign of b, as in Python and R."""
    return total("+-", a, product("**", b, call("floor", product("*/", a, b))))


def _either(condition: Node, yes: Node, no: Node) -> Node:
    if condition.detail != "heaviside":
        condition = above_zero(call("abs", condition))
    otherwise = total("+-", ONE, condition)
    return total("++", product("**", condition, yes), product("**", otherwise, no))


class Function(NamedTuple):
    """How many arguments it takes, with None for two or more, and what stands for a call."""

    arguments: int | None
    expand: Callable[..., Node]


def _plain(name: str, arguments: int | None = 1) -> Function:
    return Function(arguments, lambda *given: call(name, *given))


def _logarithm(base: float) -> Function:
    return Function(1, lambda x: product("*/", call("log", x), call("log", number(base))))


# Nothing else can have one of these names. The other functions are such only where they are called.
RESERVED_FUNCTIONS = ("sin", "cos", "exp", "log", "sqrt", "tanh", "abs", "min", "max")
FUNCTIONS = {
    **{name: _plain(name, None if name in ("min", "max") else 1) for name in RESERVED_FUNCTIONS},
    **{name: _plain(name) for name in ("tan", "asin", "acos", "atan", "sinh", "cosh", "floor")},
    "log10": _logarithm(10),
    "log2": _logarithm(2),
    "ceil": Function(1, lambda x: total("-", call("floor", total("-", x)))),
    "sign": Function(1, lambda x: total("+-", above_zero(x), above_zero(total("-", x)))),
    "mod": Function(2, remainder),
    "ifelse": Function(3, _either),
}
