"""Give the arrays and tables of a model their entries, from its text or from files beside it."""

import os
import warnings
from pathlib import Path

import numpy as np

from ...errors import InputError, SeasonalWarning
from ...symbolic.arrays import Axes
from ...symbolic.parser import parse
from .messages import blame, where
from .schema import MAX_SERIES, MAX_TABLE, ArrayTable, ModelTable, PointsTable
from .strata import Strata


def with_files_read(table: ModelTable, folder: Path | None) -> ModelTable:
    """The table with `values` alone in each array. Without a `folder`, no file may be named."""
    strata, changes = Strata(table), {}
    for section in ("parameters", "definitions", "forcing"):
        changes[section] = entries = dict(getattr(table, section))
        for name, given in entries.items():
            with blame((section, name)), warnings.catch_warnings(record=True) as said:
                if isinstance(given, PointsTable):
                    entries[name] = _with_points(given, table, strata, folder)
                elif isinstance(given, ArrayTable):
                    values = _values(given, strata, folder)
                    entries[name] = (
                        given if given.file is None else ArrayTable(by=given.by, values=values)
                    )
            for each in said:
                warnings.warn(
                    f"{where((section, name))}: {each.message}", SeasonalWarning, stacklevel=2
                )
    return table.model_copy(update=changes)


def _with_points(
    given: PointsTable, model: ModelTable, strata: Strata, folder: Path | None
) -> PointsTable:
    kept = {key: getattr(given, key) for key in ("type", "times", "values", "interpolation", "by")}
    options = {key: x for key, x in given if x is not None and key not in (*kept, "file")}
    stratum, repeats = given.by and strata[strata.axis(given.by)], given.type == "table"
    if (given.file is None) == (given.values is None) or (given.file and given.times):
        raise InputError("It needs either values, with their times, or a file.")
    if given.file is None and options:
        raise InputError(f"{next(iter(options))} is for points that are read from a file.")
    if given.file is not None:
        from ...tables.climate import read_points

        path, period = located(given.file, folder), _period_of(model) if repeats else None
        dating = {"period": period, "origin": model.origin, "time_unit": model.time_unit}
        times, values = read_points(path, by=stratum or None, **dating, **options)
        kept |= {"times": None if times is None else times.tolist(), "values": values.tolist()}
    if not repeats and kept["times"] is None:
        raise InputError("A series needs the time of each value.")
    if len(kept["values"]) > (most := MAX_TABLE if repeats else MAX_SERIES):
        remedy = " Average them with bins." * repeats
        raise InputError(
            f"It has {len(kept['values']):,} points, and the limit is {most:,}.{remedy}"
        )
    widths = {len(row) if isinstance(row, list) else None for row in kept["values"]}
    if widths - {len(stratum.labels) if stratum else None} or any(
        isinstance(x, list) for x in kept["times"] or ()
    ):
        wanted = (
            f"a list with one for each group of {given.by}"
            if stratum
            else "one number, unless by names a stratum"
        )
        raise InputError(f"Each time is one number, and each of the values {wanted}.")
    return PointsTable(**kept)


def _period_of(model: ModelTable) -> float:
    if model.period is None:
        raise InputError(
            "A table needs the model's period. Put one at the top, such as period = 365."
        )
    expression = parse(str(model.period))
    known = {name: np.float64(x) for name, x in model.parameters.items() if isinstance(x, float)}
    if not known.keys() >= {*expression.names}:
        raise InputError("To read a table from a file, the period must be a number or a parameter.")
    return float(expression.evaluate(known))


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
