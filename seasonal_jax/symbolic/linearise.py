"""First derivatives of expressions where a set of non-negative variables is 0.

One pass over the distinct subexpressions gives all of them. Differentiating in each variable and
then substituting takes minutes for a few hundred compartments, and is wrong at the corners of
`max(I, 0)` and `abs(I)`, where only the slope towards positive values counts.
"""

from collections.abc import Collection
from typing import NamedTuple

import sympy

from ..errors import InputError
from .conversion import AlongStrata, Power

Slopes = dict[sympy.Symbol, sympy.Expr]


class Tangent(NamedTuple):
    """The value at 0, and the slopes there that are not 0."""

    value: sympy.Expr
    slopes: Slopes


class Lineariser:
    """Linearises expressions in `variables` about 0, remembering the parts that they share.

    For `arrays` a slope is a linear map, so the term that it makes of the variable stands for it.
    """

    def __init__(self, variables: Collection[sympy.Symbol], arrays: bool = False) -> None:
        self._known = {
            x: Tangent(sympy.S.Zero, {x: x if arrays else sympy.S.One}) for x in variables
        }

    def __call__(self, node: sympy.Expr) -> Tangent:
        if node not in self._known:
            self._known[node] = self._linearise(node)
        return self._known[node]

    def _linearise(self, node: sympy.Expr) -> Tangent:
        parts = [self(argument) for argument in node.args]
        values = [part.value for part in parts]
        if values == list(node.args) and not any(part.slopes for part in parts):
            return Tangent(node, {})
        if isinstance(node, AlongStrata):
            at_zero = node.func(*values, evaluate=False)
            mapped = [
                Tangent(part.value, {x: at_zero.replacing(k, y) for x, y in part.slopes.items()})
                for k, part in enumerate(parts)
            ]
            return _chain(node.func(*values), mapped, [sympy.S.One] * len(parts))
        if node.is_Add:
            return _chain(sympy.Add(*values), parts, [sympy.S.One] * len(parts))
        if node.is_Mul:
            others = [
                sympy.Mul(*values[:k], *values[k + 1 :]) if part.slopes else sympy.S.Zero
                for k, part in enumerate(parts)
            ]
            return _chain(sympy.Mul(*values), parts, others)
        if node.is_Pow or isinstance(node, Power):
            return _power(node, parts)
        if isinstance(node, sympy.Abs):
            return _extreme(sympy.Max, [parts[0], self(-node.args[0])])
        if isinstance(node, sympy.Min | sympy.Max):
            return _extreme(node.func, parts)
        if isinstance(node, sympy.log) and values[0] == 0:
            raise InputError("It takes the logarithm of 0 when nobody is infected.")
        outer = node.func(values[0], evaluate=False).fdiff()
        return _chain(node.func(values[0]), parts, [outer.doit(deep=False)])


def _chain(value: sympy.Expr, parts: list[Tangent], partials: list[sympy.Expr]) -> Tangent:
    terms: dict[sympy.Symbol, list[sympy.Expr]] = {}
    for part, partial in zip(parts, partials, strict=True):
        if partial != 0:
            for variable, slope in part.slopes.items():
                terms.setdefault(variable, []).append(slope if partial == 1 else partial * slope)
    slopes = {x: each[0] if len(each) == 1 else sympy.Add(*each) for x, each in terms.items()}
    return Tangent(value, {x: slope for x, slope in slopes.items() if slope != 0})


def _power(node: sympy.Expr, parts: list[Tangent]) -> Tangent:
    base, exponent = (part.value for part in parts)
    if base == 0 and exponent.is_number and exponent < 1:
        cause = "divides by 0" if exponent < 0 else "has a power below 1, so an infinite slope,"
        raise InputError(f"It {cause} when nobody is infected.")
    if base == 0:
        # With a parameter as exponent the slope is 0, 1 or infinite, as 0 ** (exponent - 1) is.
        return _chain(sympy.S.Zero, parts, [exponent * Power(0, exponent - 1), sympy.S.Zero])
    raised = Power if base.is_Mul and abs(exponent) != 1 else node.func
    value = raised(base, exponent)
    in_exponent = value * sympy.log(base) if parts[1].slopes else sympy.S.Zero
    return _chain(value, parts, [exponent * raised(base, exponent - 1), in_exponent])


def _extreme(choose: type, parts: list[Tangent]) -> Tangent:
    """The tangent of a minimum or maximum, taken two arguments at a time."""
    first, *rest = parts
    second = rest[0] if len(rest) == 1 else _extreme(choose, rest)
    lead = first.value - second.value if choose is sympy.Max else second.value - first.value
    if lead != 0:
        weight = sympy.Heaviside(lead)
        value = choose(first.value, second.value, evaluate=lead.is_number)
        return _chain(value, [first, second], [weight, 1 - weight])
    zero = sympy.S.Zero
    pairs = {
        x: (first.slopes.get(x, zero), second.slopes.get(x, zero))
        for x in first.slopes | second.slopes
    }
    if len({sympy.sign(a - b) for a, b in pairs.values() if a != b}) > 1:
        raise InputError(
            "When nobody is infected, which side of its min, max or abs applies depends on the "
            "mix of infected compartments, so it has no linear part."
        )
    slopes = {x: choose(*pair) for x, pair in pairs.items()}
    return Tangent(first.value, {x: slope for x, slope in slopes.items() if slope != 0})
