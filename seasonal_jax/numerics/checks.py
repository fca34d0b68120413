"""Conditions on input: an error where the value is concrete, a mask where it is traced."""

import operator
from collections.abc import Iterable
from typing import NamedTuple, SupportsIndex, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..errors import InputError
from .types import Numbers, Real, Truth


class Check(NamedTuple):
    """A condition, the sentence that states it, and the value to show when it fails."""

    ok: Truth
    message: str
    value: Real | None = None


def concrete(x: object) -> np.ndarray | None:
    """The value of `x` if it is known now, as it is under `grad` but not under `jit` or `vmap`."""
    if isinstance(x, jax.core.Tracer):
        x = x.to_concrete_value()
    return None if x is None else np.asarray(x)


def is_traced(inputs: object) -> bool:
    """Whether any leaf of the inputs is under `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(inputs))


def require_float64() -> None:
    """Raise unless JAX computes in float64."""
    if not jax.config.read("jax_enable_x64"):
        raise InputError(
            "seasonal_jax needs float64, which is off. Unset JAX_ENABLE_X64 or set it to 1, or "
            'call jax.config.update("jax_enable_x64", True) before building a model.'
        )


def as_real(x: object, name: str, ndim: int | None = 0) -> Numbers:
    """`x` as a float64 array of `ndim` dimensions (any, if None). Plain numbers stay in NumPy."""
    require_float64()
    kind = {0: "a single number", 1: "a list of numbers"}.get(ndim or 0, "an array of numbers")
    try:
        array: Numbers = jnp.asarray(x) if is_traced(x) else np.asarray(x)
        if array.dtype.kind not in "fiub":
            raise TypeError(array.dtype)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be {kind}, but is {x!r:.80}.") from error
    if ndim is not None and array.ndim != ndim:
        remedy = " For many values, use jax.vmap or sj.sweep." if ndim == 0 else ""
        raise InputError(f"{name} must be {kind}, but has shape {array.shape}.{remedy}")
    return array.astype(np.float64)


def whole_number(value: object, name: str, least: int, most: float = np.inf) -> int:
    """`value`, if it is a plain integer within the bounds."""
    try:
        number = operator.index(cast(SupportsIndex, value))
    except TypeError:
        number = None
    if number is None or isinstance(value, bool) or not least <= number <= most:
        bounds = f" from {least} to {most}" if most < np.inf else f", {least} or more"
        raise InputError(f"{name} must be a whole number{bounds}, but is {value!r:.80}.")
    return number


def seed_of(value: object) -> int:
    """`value`, if it can seed NumPy's random numbers, as True and False can."""
    return whole_number(int(value) if isinstance(value, bool) else value, "seed", 0)


def finite(x: Real, name: str) -> Check:
    """Every entry is a finite number."""
    return Check(abs(x) < np.inf, f"{name} must be a finite number", x)  # type: ignore[operator]


def positive(x: Real, name: str) -> Check:
    """Every entry is finite and above zero."""
    return Check((x > 0) & (x < np.inf), f"{name} must be a positive number", x)


def non_negative(x: Real, name: str) -> Check:
    """Every entry is finite and not below zero."""
    return Check((x >= 0) & (x < np.inf), f"{name} must be zero or a positive number", x)


def enforce(checks: Iterable[Check]) -> None:
    """Raise for the first check that is known to fail."""
    for check in checks:
        ok = concrete(check.ok)
        if ok is None or ok.all():
            continue
        value = None if check.value is None else concrete(check.value)
        if value is None:
            raise InputError(f"{check.message}.")
        if value.ndim and value.shape == ok.shape:
            raise InputError(f"{check.message}, but one entry is {value[~ok][0]:.10g}.")
        shown = value.tolist() if value.ndim else f"{value:.10g}"
        raise InputError(f"{check.message}, but is {shown}.")


def all_hold(checks: Iterable[Check]) -> Array:
    """Whether every check holds, as a traceable boolean."""
    ok = jnp.asarray(True)
    for check in checks:
        ok = ok & jnp.all(check.ok)
    return ok
