"""The variables, dimensions and attributes of a sweep, the same in memory and in every file."""

import hashlib
import itertools
import json
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ...errors import InputError
from ...status import Status

FORMAT = "seasonal_jax sweep"
FORMAT_VERSION = 1
# The key of a digest that stands for a model built in Python. The older one was of the solver too.
PYTHON_MODEL, OLDER_PYTHON_MODEL = "python_model", "built_in_python"
STATUS = "status"
SAMPLE = "sample"
# The attribute that holds the name of a coordinate which a store keeps under another.
PARAMETER = "parameter"
STATUS_ATTRIBUTES = {
    "flag_values": [status.value for status in Status],
    "flag_meanings": " ".join(status.name for status in Status),
}


@dataclass(frozen=True)
class Layout:
    """`quantities` and their derivatives in `gradient`, over a grid or table of `columns`."""

    columns: dict[str, np.ndarray]
    is_table: bool
    quantities: tuple[str, ...]
    gradient: tuple[str, ...]
    notes: dict[str, Any]

    def label(self, parameter: str) -> str:
        """A parameter's name in the result. One called R0, say, must not pass for the result R0."""
        taken = {*self.quantities, STATUS, *([SAMPLE] if self.is_table else [])}
        return f"{parameter}_parameter" if parameter in taken else parameter

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each dimension."""
        return {self._dimension(name): len(values) for name, values in self.columns.items()}

    @property
    def coordinates(self) -> dict[str, tuple[str, np.ndarray]]:
        return {self.label(k): (self._dimension(k), values) for k, values in self.columns.items()}

    @property
    def variables(self) -> list[str]:
        """Each quantity, followed by its derivatives."""
        return [
            name
            for quantity in self.quantities
            for name in (quantity, *(f"d{quantity}/d{self.label(p)}" for p in self.gradient))
        ]

    @property
    def folders(self) -> dict[str, str]:
        """Where a store keeps each variable and coordinate.

        macOS and Windows take `r0` and `R0` for one folder, so the later of such names is numbered.
        """
        plain = {name: stored_name(name) for name in (STATUS, *self.variables, *self.coordinates)}
        reserved, folders = set(map(_folded, plain.values())), {}
        used: set[str] = set()
        for name, folder in plain.items():
            if _folded(folder) in used:
                numbered = (f"{plain[name]}_{number}" for number in itertools.count(2))
                folder = next(x for x in numbered if _folded(x) not in reserved | used)
            used.add(_folded(folder))
            folders[name] = folder
        return folders

    @property
    def attributes(self) -> dict[str, Any]:
        return {"format": FORMAT, "format_version": FORMAT_VERSION, **self.notes}

    def identity(self) -> dict[str, Any]:
        """What two sweeps share if one may resume the other, by the word to name a difference."""
        grid = [
            [name, len(x), hashlib.sha256(x.data).hexdigest()] for name, x in self.columns.items()
        ]
        identity = {
            "model": json.loads(self.notes["model"]),
            "grid": {"table": self.is_table, "parameters": grid},
            "quantities": self.variables,
            "options": {key: self.notes.get(key) for key in ("until", "among")},
        }
        return json.loads(json.dumps(identity))

    def dataset(self, values: np.ndarray, status: np.ndarray, failed: int) -> xr.Dataset:
        """The result, from a row of `values` for each variable."""
        dimensions, shape = tuple(self.sizes), tuple(self.sizes.values())
        variables: dict[str, tuple[tuple[str, ...], np.ndarray, Mapping[str, object]]] = {
            name: (dimensions, row.reshape(shape), {"long_name": name})
            for name, row in zip(self.variables, values, strict=True)
        }
        variables[STATUS] = (dimensions, status.reshape(shape), STATUS_ATTRIBUTES)
        return xr.Dataset(variables, self.coordinates, self.attributes | {"failed": failed})

    def _dimension(self, parameter: str) -> str:
        return SAMPLE if self.is_table else self.label(parameter)


def stored_name(variable: str) -> str:
    """`dR0/deps` as `dR0_deps`: in Zarr and netCDF a slash would open a group."""
    return variable.replace("/", "_")


def _folded(name: str) -> str:
    """The same for any two names that some file system does not tell apart."""
    # Windows compares capitals, and drops dots and spaces from the end.
    caseless = unicodedata.normalize("NFKD", name).upper().casefold()
    return unicodedata.normalize("NFKD", caseless).rstrip(". ")


def require_format(attributes: Mapping[str, object], path: object) -> None:
    """Raise unless the attributes are those of a sweep that this version can read."""
    if attributes.get("format") != FORMAT:
        raise InputError(f"{path} was not written by a sweep of seasonal_jax.")
    version = attributes.get("format_version")
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this seasonal_jax reads version "
            f"{FORMAT_VERSION}. Upgrade seasonal_jax."
        )
