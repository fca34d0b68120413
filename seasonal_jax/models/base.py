"""What every part of a model shares."""

import dataclasses
from collections.abc import Iterator

import equinox as eqx
import jax
import numpy as np

from ..numerics.checks import Check, concrete, enforce


class Model(eqx.Module):
    """An immutable pytree whose values are checked when it is built, and again when it is solved.

    The second check is what catches traced values: it turns only their element into NaN.
    """

    def checks(self) -> Iterator[Check]:
        """The conditions on this model's values, those of its parts included."""
        yield from ()

    def __check_init__(self) -> None:
        enforce(self.checks())

    def __repr__(self) -> str:
        values = ((f.name, getattr(self, f.name)) for f in dataclasses.fields(self) if f.repr)
        shown = (f"{name}={_show(value)}" for name, value in values if value is not None)
        return f"{type(self).__name__}({', '.join(shown)})"


def _show(value: object) -> str:
    known = concrete(value) if isinstance(value, np.ndarray | np.generic | jax.Array) else None
    if known is None:
        return repr(value)
    return np.array2string(known, separator=", ", threshold=24, formatter={"all": "{:g}".format})
