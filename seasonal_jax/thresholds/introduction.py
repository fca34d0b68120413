"""The arguments that say when, and as which type, a first case is introduced."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..errors import InputError, suggest
from ..models.base import Model
from ..models.named.compartments import Compartments
from ..models.periodic_matrix import PeriodicMatrix
from ..numerics.checks import Check, as_real, concrete, enforce, finite, whole_number
from ..numerics.types import Numbers, RealLike


def type_names(model: Model) -> tuple[str | int, ...]:
    """The infected compartments of a linear or compartment model, or the numbers of its types."""
    if isinstance(model, Compartments):
        return model.spec.entries(model.infected)
    return tuple(range(getattr(model, "types", getattr(model, "size", 1))))


def type_index(model: Model, kind: str | int | None) -> int:
    """The position of `kind`, which is a name, a position, or None for the first."""
    names = type_names(model)
    if kind is None:
        return 0
    if isinstance(kind, str) and isinstance(names[0], str):
        if kind not in names:
            hint = suggest(kind, map(str, names))
            raise InputError(f"kind must be an infected compartment, but is {kind!r}. {hint}")
        return names.index(kind)
    return whole_number(kind, "kind", 0, len(names) - 1)


def as_times(
    model: Model, times: RealLike, name: str, ndim: int | None = None
) -> Float[Numbers, "*times"]:
    """Finite times as a float array. In discrete time they are whole numbers of steps."""
    times = as_real(times, name, ndim)
    enforce(_checks(model, times, name))
    return times


def blank_bad_times(model: Model, times: Float[Numbers, "*times"]) -> Float[Numbers, "*times"]:
    """A factor for each time: 1, or NaN for a traced one that `as_times` would have refused."""
    if concrete(times) is not None:
        return np.ones(times.shape)
    ok = jnp.stack([check.ok for check in _checks(model, times, "")]).all(axis=0)
    return jnp.where(ok, 1.0, jnp.nan)


def _checks(model: Model, times: Float[Numbers, "*times"], name: str) -> Iterator[Check]:
    yield finite(times, name)
    if isinstance(model, PeriodicMatrix):
        yield Check(times % 1 == 0, f"{name} must be a whole number of steps", times)
