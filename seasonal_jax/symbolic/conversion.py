"""Expressions to SymPy and back, without letting SymPy's eager rewriting change a value."""

import functools
import math
import zlib
from collections.abc import Mapping
from fractions import Fraction

import numpy as np
import sympy
from sympy.printing.printer import Printer

from ..errors import InputError
from . import arithmetic
from .arrays import Operation
from .expression import Expression, Node
from .functions import FUNCTIONS as WRITTEN
from .parser import MAX_NESTING, is_name

FUNCTIONS = {
    "sin": sympy.sin,
    "cos": sympy.cos,
    "exp": sympy.exp,
    "log": sympy.log,
    "tanh": sympy.tanh,
    **{name: getattr(sympy, name) for name in ("tan", "asin", "acos", "atan", "sinh", "cosh")},
    "floor": sympy.floor,
    "heaviside": sympy.Heaviside,
    "abs": sympy.Abs,
    "min": sympy.Min,
    "max": sympy.Max,
}
FUNCTION_NAMES = {function: name for name, function in FUNCTIONS.items()}

_WRITTEN_AS = {
    sympy.Mod: "mod",
    sympy.ceiling: "ceil",
    sympy.sign: "sign",
    sympy.And: "min",
    sympy.Or: "max",
}
_SMALL_POWER = 4
_EXACT_BITS = 2200  # the numerator or denominator of any float64 fits twice


class Power(sympy.Function):
    """A power that SymPy leaves whole.

    SymPy turns `(S / N)**60` into `S**60 / N**60`, which overflows in float64, and it works out
    `(3 * x)**999999` and `exp(999999 * log(3))` digit by digit.
    """

    @classmethod
    def eval(cls, base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr | None:
        if exponent == 0 or exponent == 1 or base == 1 or (base == 0 and exponent.is_number):
            return base**exponent
        return None

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        base, exponent = self.args
        return exponent * Power(base, exponent - 1) if argindex == 1 else self * sympy.log(base)

    def _eval_evalf(self, precision: int) -> sympy.Expr | None:
        return sympy.Pow(*self.args, evaluate=False)._eval_evalf(precision)

    def _sympystr(self, printer: Printer) -> str:
        return f"({printer._print(sympy.Pow(*self.args, evaluate=False))})"

    def _latex(self, printer: Printer, exp: str | None = None) -> str:
        inner = printer._print(sympy.Pow(*self.args, evaluate=False))
        return inner if exp is None else rf"\left({inner}\right)^{{{exp}}}"


class AlongStrata(sympy.Function):
    """An `Operation` on arrays. Each has a class of its own, which `along_strata` makes."""

    operation: Operation
    is_number = False
    is_real = True

    @classmethod
    def eval(cls, *operands: sympy.Expr) -> sympy.Expr | None:
        return sympy.S.Zero if 0 in operands else None

    def replacing(self, index: int, operand: sympy.Expr) -> sympy.Expr:
        """With another operand in this place."""
        return self.func(*self.args[:index], operand, *self.args[index + 1 :])

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        """As all entries of the symbol rise together."""
        return sympy.Add(*(self.replacing(k, x.diff(symbol)) for k, x in enumerate(self.args)))

    def _eval_evalf(self, precision: int) -> None:
        return None


@functools.cache
def along_strata(operation: Operation) -> type[AlongStrata]:
    """The SymPy function for an operation."""
    # SymPy orders terms by the names of their classes, which must therefore differ.
    name = f"{operation.kind}_{zlib.crc32(repr(operation).encode()):08x}"
    return type(name, (AlongStrata,), {"operation": operation})


def exact(value: float) -> sympy.Rational:
    """The shortest decimal that gives this float, as a fraction: 0.1 is 1/10."""
    if not math.isfinite(value):
        raise InputError("Part of it is not a finite real number, whatever the parameters.")
    return sympy.Rational(Fraction(repr(float(value))))


def to_sympy(expression: Expression, meanings: Mapping[str, sympy.Expr]) -> sympy.Expr:
    """The expression in SymPy, with each name replaced by its meaning and numbers kept exact."""
    return _convert(expression.root, meanings)


def _convert(node: Node, meanings: Mapping[str, sympy.Expr]) -> sympy.Expr:
    if node.kind == "number":
        return exact(node.detail)
    if node.kind == "name":
        return sympy.pi if node.detail == "pi" else meanings[node.detail]
    parts = [_convert(child, meanings) for child in node.children]
    if node.kind == "array":
        return along_strata(node.detail)(*parts)
    if node.kind == "power":
        return _power(*parts)
    if node.kind == "call":
        return _call(node.detail, parts)
    signed = zip(node.detail, parts, strict=True)
    if node.kind == "sum":
        return sympy.Add(*(-part if sign == "-" else part for sign, part in signed))
    minus_one = sympy.S.NegativeOne
    product = sympy.Mul(*(_power(p, minus_one) if sign == "/" else p for sign, p in signed))
    return _with_short_coefficient(product)


def _power(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    small = exponent.is_Rational and max(abs(exponent.p), exponent.q) <= _SMALL_POWER
    if base.is_number and exponent.is_number:
        with np.errstate(all="ignore"):
            rounded = exact(arithmetic.power(np.float64(base), np.float64(exponent)))
        return _with_short_coefficient(base**exponent) if small else rounded
    holds_power = any(factor.is_Pow and factor.exp != -1 for factor in sympy.Mul.make_args(base))
    if base.is_Symbol or base.is_Add or exponent == -1 or (small and not holds_power):
        return _with_short_coefficient(base**exponent)
    return Power(base, exponent)


def _call(name: str, arguments: list[sympy.Expr]) -> sympy.Expr:
    if name == "sqrt":
        return _power(arguments[0], sympy.S.Half)
    constant = all(argument.is_number for argument in arguments)
    if constant:
        values = [np.float64(argument) for argument in arguments]
        with np.errstate(all="ignore"):
            value = arithmetic.call(name, values)
        exact(value)  # refuses the logarithm of 0 or less, and overflow
        if name in arithmetic.SEVERAL_ARGUMENTS:
            return arguments[values.index(value)]
    if name == "exp" and arguments[0].has(sympy.log):
        return Power(sympy.E, arguments[0])
    # Comparing symbolic arguments is slow, and gains nothing.
    return FUNCTIONS[name](*arguments, evaluate=name not in arithmetic.SEVERAL_ARGUMENTS)


def _with_short_coefficient(term: sympy.Expr) -> sympy.Expr:
    """Round a fraction that repeated products have made needlessly long."""
    coefficient, rest = term.as_coeff_Mul(rational=True)
    if max(abs(coefficient.p), coefficient.q).bit_length() <= _EXACT_BITS:
        return term
    return exact(float(coefficient)) * rest


def to_text(expression: sympy.Basic, depth: int = 0) -> str:
    """A user's SymPy expression in the syntax of model files, with floats at full precision."""
    if depth > MAX_NESTING:
        raise InputError(f"Nesting passes the limit of {MAX_NESTING} levels. Simplify it.")
    if expression.is_Symbol:
        if not is_name(expression.name) or expression.name == "pi":
            raise InputError(
                f"The symbol {expression.name!r} cannot be a name. Use letters, digits and "
                "underscores, and sympy.pi for the number."
            )
        return expression.name
    if expression.is_Float:
        return repr(float(expression))
    if expression.is_Rational or expression == sympy.pi:
        return str(expression)
    if expression == sympy.E:
        return "exp(1)"
    if isinstance(expression, sympy.Piecewise):
        text = "0"
        for value, condition in reversed(expression.args):
            own = to_text(value, depth + 1)
            is_last = condition == sympy.true
            text = own if is_last else f"ifelse({to_text(condition, depth + 1)}, {own}, {text})"
        return text
    parts = [to_text(argument, depth + 1) for argument in expression.args]
    if isinstance(expression, sympy.Heaviside):
        return f"(({parts[0]} > 0) * (1 - {parts[1]}) + ({parts[0]} >= 0) * {parts[1]})"
    if expression.is_Relational:
        return f"({parts[0]} {expression.rel_op} {parts[1]})"
    if name := FUNCTION_NAMES.get(expression.func) or _WRITTEN_AS.get(expression.func):
        return f"{name}({', '.join(parts)})"
    if expression.is_Add:
        return " + ".join(parts).replace("+ -", "- ")
    factors = [part if is_name(part) or part.isdigit() else f"({part})" for part in parts]
    if expression.is_Mul:
        return " * ".join(factors)
    if expression.is_Pow:
        return "^".join(factors)
    remedy = (
        "That is SymPy's imaginary unit: make the compartment with sympy.Symbol('I')."
        if expression == sympy.I
        else f"Use only + - * / ** and the functions {', '.join(WRITTEN)}."
    )
    raise InputError(f"SymPy's {type(expression).__name__} cannot be used in a model. {remedy}")
