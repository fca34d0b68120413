"""Give the arrays of a model their entries, from its own text or from files beside it."""

import os
import warnings
from pathlib import Path

import numpy as np

from ...errors import InputError, SeasonalWarning
from ...symbolic.arrays import Axes
from ...symbolic.parser import parse
from .messages import blame, where
from .schema import ArrayTable, ModelTable
from .strata import Strata


def with_files_read(table: ModelTable, folder: Path | None) -> ModelTable:
    """The table with `values` alone in each array. Without a `folder`, no file may be named."""
    strata, changes = Strata(table), {}
    for section in ("parameters", "definitions"):
        changes[section] = entries = dict(getattr(table, section))
        for name, array in entries.items():
            if isinstance(array, ArrayTable):
                with blame((section, name)), warnings.catch_warnings(record=True) as said:
                    values = _values(array, strata, folder)
                for each in said:
                    message = f"{where((section, name))}: {each.message}"
                    warnings.warn(message, SeasonalWarning, stacklevel=2)
                entries[name] = (
                    array if array.file is None else ArrayTable(by=array.by, values=values)
                )
    return table.model_copy(update=changes)


def located(file: str, folder: Path | None) -> Path:
    """A file that a model names."""
    if folder is None:
        raise InputError("A stored model holds its values, and cannot name a file.")
    if "://" in file:
        raise InputError(
            f"{file!r:.100} is an address. Save the file beside the model, and name that."
        )
    return folder / os.path.expanduser(file)


def _values(array: ArrayTable, strata: Strata, folder: Path | None) -> object:
    axes = strata.axes_by(array.by)
    options = {key: x for key, x in array if x and key not in ("by", "values", "file")}
    if (array.file is None) == (array.values is None):
        raise InputError("An array needs either values or file, and not both.")
    if array.file is None:
        if options:
            raise InputError(f"{next(iter(options))} is for an array that is read from a file.")
        return array.values
    from ...tables.arrays import read_array

    if array.population is not None:
        options["population"] = located(array.population, folder)
    return read_array(located(array.file, folder), strata.over(axes), **options).tolist()


def entries_of(values: object, axes: Axes, strata: Strata) -> np.ndarray:
    """Nested lists as an array of numbers and texts. One entry serves for every group."""

    def check(values: object, axes: Axes, labels: tuple[str, ...]) -> None:
        place = f"For {', '.join(labels)}, there" if labels else "There"
        if not axes:
            if isinstance(values, list):
                raise InputError(
                    f"{place} is a list where one number belongs. Name each stratum in by."
                )
            return
        stratum = strata[axes[0]]
        if not isinstance(values, list) or len(values) != len(stratum.labels):
            found = f"are {len(values)} values" if isinstance(values, list) else "is one value"
            raise InputError(
                f"{place} {found}, but {stratum.name} has {len(stratum.labels)} groups. Give one "
                "for each, nested in the order of by."
            )
        for label, inner in zip(stratum.labels, values, strict=True):
            if axes[1:] or isinstance(inner, list):
                check(inner, axes[1:], (*labels, label))

    if isinstance(values, list):
        check(values, axes, ())
    return np.broadcast_to(np.array(values, object), strata.layout.shape(axes))


def numbers_of(values: object, axes: Axes, strata: Strata) -> np.ndarray:
    """The same for a parameter, whose entries may be arithmetic on numbers."""

    def number(entry: float | str) -> float:
        if not isinstance(entry, str):
            return entry
        if (expression := parse(entry)).names:
            raise InputError(
                f"The entry {entry!r:.60} reads other names. Put the array in [definitions]."
            )
        return float(expression.evaluate({}))

    return np.vectorize(number, otypes=[float])(entries_of(values, axes, strata))
