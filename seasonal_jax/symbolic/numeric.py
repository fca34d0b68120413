"""Turn SymPy expressions into a `Program`.

`sympy.lambdify` writes and runs source code, rounds floats to 15 digits, and confuses a user's
`e` with Euler's number. Here each distinct subexpression becomes one step instead.
"""

import functools
from collections.abc import Collection, Iterable, Sequence

import numpy as np
import sympy
from sympy.codegen import cfunctions

from ..errors import InputError
from .arrays import Axes, Layout
from .conversion import FUNCTION_NAMES, AlongStrata, Power
from .program import Graph, Program, Vectors

# What derivatives and closed forms bring in beside the functions of model files.
_FURTHER = {
    cfunctions.expm1: "expm1",
    cfunctions.log1p: "log1p",
    sympy.sign: "sign",
    sympy.re: "real",
    sympy.im: "imag",
    sympy.conjugate: "conj",
    sympy.atan2: "arctan2",
}


def translate(
    expressions: Iterable[sympy.Expr | float],
    varying: Collection[str] = (),
    vectors: Vectors | None = None,
    layout: Layout | None = None,
    axes: Iterable[Axes] | None = None,
) -> Program:
    """The program of these expressions.

    Factors and terms that read no name in `varying` are combined first, so that XLA can lift
    them out of a solver's loop.
    """
    graph = Graph(varying, layout)

    @functools.cache
    def step(node: sympy.Expr) -> int:
        if node.is_Symbol:
            return graph.name(node.name)
        if isinstance(node, AlongStrata):
            return graph.array(node.operation, *map(step, node.args))
        if node.is_Atom and node.is_number:
            return graph.number(1j if node == sympy.I else _as_float(node))
        if node.is_Add:
            terms = sorted(map(step, node.args), key=graph.varies.__getitem__)
            negative = any(term.as_coeff_Mul()[0] < 0 for term in node.args)
            settle = negative and not graph.varies[terms[-1]]
            return graph.apply("settled sum" if settle else "sum", *terms)
        if node.is_Mul or _is_reciprocal(node):
            return product(sympy.Mul.make_args(node))
        if node.is_Pow or isinstance(node, Power):
            base, exponent = node.args
            if base == sympy.E:
                return graph.apply("exp", step(exponent))
            if exponent == sympy.S.Half:
                return graph.apply("sqrt", step(base))
            return graph.apply("power", step(base), step(exponent))
        name = FUNCTION_NAMES.get(node.func) or _FURTHER.get(node.func)
        if name is None:
            raise InputError(f"SymPy's {type(node).__name__} cannot be evaluated in JAX.")
        return graph.apply(name, *map(step, node.args))

    def product(factors: Sequence[sympy.Expr]) -> int:
        signed = [
            ("/", step(factor.base**-factor.exp)) if _is_reciprocal(factor) else ("*", step(factor))
            for factor in factors
        ]
        signed.sort(key=lambda pair: (graph.varies[pair[1]], pair[0] == "/"))
        first = graph.number(1.0) if signed[0][0] == "/" else signed.pop(0)[1]
        return functools.reduce(
            lambda left, pair: graph.apply(pair[0], left, pair[1]), signed, first
        )

    outputs = [step(sympy.sympify(each, strict=True)) for each in expressions]
    return Program(graph, outputs, vectors, axes)


def _is_reciprocal(node: sympy.Expr) -> bool:
    return bool(node.is_Pow and node.exp.is_Rational and node.exp < 0)


def _as_float(number: sympy.Expr) -> np.float64:
    return np.float64(np.nan if number == sympy.zoo else number)
