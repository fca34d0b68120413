"""Turn SymPy expressions into a function of arrays.

`sympy.lambdify` writes and runs source code, rounds floats to 15 digits, and confuses a user's
`e` with Euler's number. Here each distinct subexpression becomes one step of a list instead.
"""

import functools
import operator
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from sympy.codegen import cfunctions

from ..errors import InputError
from . import arithmetic
from .conversion import FUNCTION_NAMES, Power

# What derivatives and closed forms bring in beside the functions of model files.
_FURTHER = {
    cfunctions.expm1: "expm1",
    cfunctions.log1p: "log1p",
    sympy.sign: "sign",
    sympy.Heaviside: "heaviside",
    sympy.re: "real",
    sympy.im: "imag",
    sympy.conjugate: "conj",
    sympy.atan: "arctan",
    sympy.atan2: "arctan2",
    sympy.tan: "tan",
    sympy.sinh: "sinh",
    sympy.cosh: "cosh",
}


class Program:
    """Evaluates several expressions at once, each shared part a single time.

    Factors and terms that read no name in `varying` are combined first, so that XLA can lift
    them out of a solver's loop.
    """

    def __init__(self, expressions: Iterable[Any], varying: Collection[str] = ()) -> None:
        self._varying = set(varying)
        self._steps: list[tuple[Callable[..., Any], Sequence[int]]] = []
        self._varies: list[bool] = []
        self._slots: dict[sympy.Basic, int] = {}
        self._inputs: dict[int, str] = {}
        self._outputs = [self._slot(sympy.sympify(each, strict=True)) for each in expressions]

    @property
    def names(self) -> set[str]:
        """The names of the symbols that are read."""
        return set(self._inputs.values())

    def __call__(self, values: Mapping[str, Any]) -> list[Any]:
        results: list[Any] = []
        with np.errstate(all="ignore"):
            for slot, (operation, operands) in enumerate(self._steps):
                if slot in self._inputs:
                    results.append(values[self._inputs[slot]])
                else:
                    results.append(operation(*(results[index] for index in operands)))
        return [results[slot] for slot in self._outputs]

    def _step(self, operation: Callable[..., Any], operands: Sequence[int]) -> int:
        self._steps.append((operation, operands))
        self._varies.append(any(self._varies[index] for index in operands))
        return len(self._steps) - 1

    def _slot(self, node: sympy.Basic) -> int:
        if node not in self._slots:
            self._slots[node] = self._translate(node)
        return self._slots[node]

    def _translate(self, node: Any) -> int:
        if node.is_Symbol:
            slot = self._step(operator.pos, ())
            self._inputs[slot] = node.name
            self._varies[slot] = node.name in self._varying
            return slot
        if node.is_Atom and node.is_number:
            value = np.complex128(1j) if node == sympy.I else _as_float(node)
            return self._step(lambda: value, ())
        if node.is_Add:
            return self._sum(node.args)
        if node.is_Mul or _is_reciprocal(node):
            return self._product(sympy.Mul.make_args(node))
        if node.is_Pow or isinstance(node, Power):
            return self._power(*node.args)
        name = FUNCTION_NAMES.get(node.func) or _FURTHER.get(node.func)
        if name is None:
            raise InputError(f"SymPy's {type(node).__name__} cannot be evaluated in JAX.")
        operands = [self._slot(argument) for argument in node.args]
        return self._step(lambda *values: arithmetic.call(name, values), operands)

    def _power(self, base: sympy.Expr, exponent: sympy.Expr) -> int:
        if base == sympy.E:
            return self._step(lambda x: arithmetic.call("exp", [x]), [self._slot(exponent)])
        if exponent == sympy.S.Half:
            return self._step(lambda x: arithmetic.call("sqrt", [x]), [self._slot(base)])
        return self._step(arithmetic.power, [self._slot(base), self._slot(exponent)])

    def _sum(self, terms: Sequence[sympy.Expr]) -> int:
        slots = sorted(map(self._slot, terms), key=self._varies.__getitem__)
        negative = any(term.as_coeff_Mul()[0] < 0 for term in terms)
        settle = negative and not self._varies[slots[-1]]
        return self._step(lambda *values: arithmetic.total(values, settle), slots)

    def _product(self, factors: Sequence[sympy.Expr]) -> int:
        pairs = [
            (self._slot(factor.base**-factor.exp), operator.truediv)
            if _is_reciprocal(factor)
            else (self._slot(factor), operator.mul)
            for factor in factors
        ]
        pairs.sort(key=lambda pair: (self._varies[pair[0]], pair[1] is operator.truediv))
        if pairs[0][1] is operator.truediv:
            pairs.insert(0, (self._slot(sympy.S.One), operator.mul))
        return functools.reduce(
            lambda left, pair: self._step(pair[1], [left, pair[0]]), pairs[1:], pairs[0][0]
        )


def _is_reciprocal(node: sympy.Expr) -> bool:
    return bool(node.is_Pow and node.exp.is_Rational and node.exp < 0)


def _as_float(number: sympy.Expr) -> np.float64:
    return np.float64(np.nan if number == sympy.zoo else number)
