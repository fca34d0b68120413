"""Truncated power series as arrays, with the coefficient of each power along the first axis."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import factorial

from ..numerics.types import Real

if TYPE_CHECKING:
    import sympy


def constant(value: Real, like: Array) -> Array:
    """The series of a constant, with the shape of `like`."""
    return jnp.zeros(like.shape, jnp.result_type(value, float)).at[0].set(value)


def multiply(a: Array, b: Array) -> Array:
    """The product of two series of one length and rank."""
    lag = np.subtract.outer(np.arange(len(a)), np.arange(len(a)))
    present = np.expand_dims(lag >= 0, tuple(range(2, a.ndim + 1)))
    return jnp.sum(jnp.where(present, a[np.maximum(lag, 0)], 0.0) * b, axis=1)


def compose(taylor: Array, series: Array) -> Array:
    """f(series), from the Taylor coefficients of f about the series' constant term."""
    change = jnp.asarray(series).at[0].set(0.0)
    shape = jnp.broadcast_shapes(change.shape, (1, *taylor.shape[1:]))

    def horner(total: Array, coefficient: Array) -> tuple[Array, None]:
        return multiply(change, total).at[0].set(coefficient), None

    return lax.scan(horner, jnp.zeros(shape, taylor.dtype), taylor, reverse=True)[0]


def _powers(series: Array) -> np.ndarray:
    return np.expand_dims(np.arange(len(series)), tuple(range(1, series.ndim)))


def power(series: Array, exponent: Real) -> Array:
    """A series to a power that is the same all along it."""
    k = _powers(series)
    binomials = jnp.cumprod(jnp.where(k == 0, 1.0, (exponent - k + 1) / np.maximum(k, 1)), axis=0)
    # A whole power has finitely many terms, and the others must not meet 0 ** -1.
    return compose(binomials * jnp.where(binomials == 0, 1.0, series[0]) ** (exponent - k), series)


def _exp(series: Array) -> Array:
    return compose(jnp.exp(series[0]) / factorial(_powers(series)), series)


def _log(series: Array) -> Array:
    k = np.maximum(_powers(series), 1)
    return compose((-((-1 / series[0]) ** k) / k).at[0].set(jnp.log(series[0])), series)


def _sin(series: Array, quarter_turns: int = 0) -> Array:
    k = _powers(series)
    return compose(jnp.sin(series[0] + (k + quarter_turns) * np.pi / 2) / factorial(k), series)


def _tanh(series: Array) -> Array:
    sign = jnp.where(series[0] < 0, -1.0, 1.0)
    decay, one = _exp(-2 * sign * series), constant(1.0, series)
    return sign * multiply(one - decay, power(one + decay, -1.0))


def _inverse(function: Callable[[Array], Array], sign: int, exponent: float, x: Array) -> Array:
    """A function such as asin, whose derivative is (1 + sign · x²) ** exponent."""
    k = _powers(x)
    line = constant(x[0], x) + (k == 1)
    slope = power(constant(1.0, x) + sign * multiply(line, line), exponent)
    return compose((jnp.roll(slope, 1, axis=0) / np.maximum(k, 1)).at[0].set(function(x[0])), x)


def _switch(lead: Array, above: Array, below: Array) -> Array:
    """`above` where `lead` is positive. A switch that moves at once leaves no series, so NaN."""
    corner = (lead[0] == 0) & jnp.any(lead != 0)
    return jnp.where(corner, jnp.nan, jnp.where(lead[0] > 0, above, below))


def _step(series: Array, *_: Array) -> Array:
    return _switch(series, *[constant(jnp.heaviside(series[0], 0.5), series)] * 2)


_OPERATIONS: dict[str, Any] = {
    "Add": lambda *terms: sum(terms),
    "Mul": lambda *factors: functools.reduce(multiply, factors),
    "exp": _exp,
    "log": _log,
    "sin": _sin,
    "cos": lambda series: _sin(series, 1),
    "tan": lambda x: multiply(_sin(x), power(_sin(x, 1), -1.0)),
    "sinh": lambda x: ((_exp(x) - _exp(-x)) / 2).at[0].set(jnp.sinh(x[0])),
    "cosh": lambda x: (_exp(x) + _exp(-x)) / 2,
    "tanh": _tanh,
    "asin": lambda x: _inverse(jnp.arcsin, -1, -0.5, x),
    "acos": lambda x: (-_inverse(jnp.arcsin, -1, -0.5, x)).at[0].set(jnp.arccos(x[0])),
    "atan": lambda x: _inverse(jnp.arctan, 1, -1.0, x),
    "Abs": lambda x: _switch(x, x, -x),
    "Max": lambda *each: functools.reduce(lambda a, b: _switch(a - b, a, b), each),
    "Min": lambda *each: functools.reduce(lambda a, b: _switch(b - a, a, b), each),
    "Heaviside": _step,
    "sign": lambda x: 2 * _step(x) - constant(1.0, x),
}


def expand(
    expressions: "Iterable[sympy.Expr]", series: Mapping[str, Array], values: Mapping[str, Real]
) -> list[Array]:
    """The series of SymPy expressions, each of whose symbols has a series or a plain value."""
    from .numeric import translate as program_of

    like = next(iter(series.values()))
    known: dict[sympy.Expr, Array] = {}

    def steady(node: "sympy.Expr") -> Real | None:
        """The value of a part that reads no series, or None."""
        if any(symbol.name in series for symbol in node.free_symbols):
            return None
        return program_of([node]).separately(values)[0]

    def of(node: "sympy.Expr") -> Array:
        if node not in known:
            known[node] = translate(node)
        return known[node]

    def translate(node: "sympy.Expr") -> Array:
        if (value := steady(node)) is not None:
            return constant(value, like)
        if node.is_Symbol:
            return series[node.name]
        if node.is_Mul:
            factor, rest = node.as_independent(*(s for s in node.free_symbols if s.name in series))
            if factor != 1:
                return steady(factor) * of(rest)  # type: ignore[operator, return-value]
        if type(node).__name__ in ("Pow", "Power"):
            base, exponent = node.args
            if (value := steady(exponent)) is not None:
                return power(of(base), value)
            return _exp(multiply(of(exponent), _log(of(base))))
        return _OPERATIONS[type(node).__name__](*map(of, node.args))

    return [of(expression) for expression in expressions]
