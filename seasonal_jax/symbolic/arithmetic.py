"""The operations that expressions may use, in NumPy for plain numbers and in JAX for the rest.

Checking a model with concrete values therefore compiles nothing.
"""

import functools
from collections.abc import Sequence
from types import ModuleType
from typing import overload

import jax
import jax.numpy as jnp
import numpy as np

from ..numerics.types import Real, RealLike

SEVERAL_ARGUMENTS = {"min": "minimum", "max": "maximum"}
_IN_NUMPY = {"asin": "arcsin", "acos": "arccos", "atan": "arctan"}

_ROUNDING = 2 * np.finfo(np.float64).eps


def library(*values: object) -> ModuleType:
    """`jax.numpy` if any of the values belongs to JAX, and NumPy otherwise."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def operand(value: RealLike) -> Real:
    """A float64 NumPy value where the number is known, and the tracer where it is not."""
    return value if isinstance(value, jax.core.Tracer) else np.asarray(value, np.float64)[()]


@overload
def call(name: str, arguments: Sequence[np.float64]) -> np.float64: ...
@overload
def call(name: str, arguments: Sequence[Real]) -> Real: ...
def call(name: str, arguments: Sequence[Real]) -> Real:
    """Apply a function of model files, or one of NumPy's."""
    xp = library(*arguments)
    if name in SEVERAL_ARGUMENTS:
        return functools.reduce(getattr(xp, SEVERAL_ARGUMENTS[name]), arguments)
    return getattr(xp, _IN_NUMPY.get(name, name))(*arguments)


@overload
def power(base: np.float64, exponent: np.float64) -> np.float64: ...
@overload
def power(base: Real, exponent: Real) -> Real: ...
def power(base: Real, exponent: Real) -> Real:
    """`base ** exponent`; a whole exponent stays whole, so that every derivative exists at 0."""
    if isinstance(exponent, float) and exponent.is_integer() and abs(exponent) <= 64:
        return base ** int(exponent)
    return library(base, exponent).power(base, exponent)


def total(terms: Sequence[Real], settle: bool) -> Real:
    """The sum of the terms. With `settle`, a sum that is only rounding error is exactly 0.

    In float64 `1 - 0.9 - 0.1` is -3e-17, which would be refused as a negative rate.
    """
    result = sum(terms[1:], terms[0])
    return settled(result, sum(map(abs, terms))) if settle else result  # type: ignore[arg-type]


def settled(total: Real, size: Real) -> Real:
    """`total`, or 0 where it is only the rounding of terms whose magnitudes add up to `size`."""
    xp = library(total)
    noise = xp.where(xp.abs(total) < _ROUNDING * size, total, 0.0)
    return total - (jax.lax.stop_gradient(noise) if xp is jnp else noise)
