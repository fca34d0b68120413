"""The arguments of `Compartments`, which may be arrays and SymPy objects, as a file's data."""

import os
import sys
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..spec.messages import Key, blame, fault

if TYPE_CHECKING:
    import sympy


def as_data(value: object, key: Key, symbols: set["sympy.Symbol"]) -> Any:
    """Python arguments as the plain data of a file; the user's symbols are added to `symbols`."""
    sympy = sys.modules.get("sympy")  # Whoever has no SymPy objects need not wait for its import.
    if sympy and isinstance(value, sympy.Basic):
        from ...symbolic.conversion import to_text

        with blame(key):
            text = to_text(value)
        symbols |= value.free_symbols
        return float(value) if key[0] == "parameters" and value.is_number else text
    if isinstance(value, jax.core.Tracer):
        raise fault(key, "A traced value must be a parameter. Name it in `parameters`.")
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "to_numpy"):
        raise fault(
            key, "Its labels would be lost. Put them in the model's order, and give .values."
        )
    if type(value) is list and all(type(entry) is float for entry in value):
        return value
    if isinstance(value, Mapping):
        symbols.update(name for name in value if sympy and isinstance(name, sympy.Symbol))
        entries = ((str(name), entry) for name, entry in value.items() if entry is not None or key)
        return {name: as_data(entry, (*key, name), symbols) for name, entry in entries}
    if isinstance(value, Sequence) and not isinstance(value, str):
        return [as_data(entry, (*key, index), symbols) for index, entry in enumerate(value)]
    return value
