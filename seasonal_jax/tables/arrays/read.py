"""Read an array from a file, and bring it to the model's groups."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ...errors import InputError, SeasonalWarning, about
from ..cases.cells import listing, quoted
from ..labels import Stratum, parse_band
from ..reciprocity import seems_transposed
from .groups import add_up, gather, match, same_groups, single_years
from .margins import Labels
from .source import read_labelled


def read_array(
    path: Path,
    by: Sequence[Stratum],
    *,
    column: str | None = None,
    regroup: str | None = None,
    population: Path | None = None,
    reciprocal: bool = False,
    ages: Sequence[str] | None = None,
) -> np.ndarray:
    """The array in a file, as float64 with axes in the order of `by`.

    `regroup="sum"` adds finer age bands into the model's. A contact matrix is regrouped by its
    `population` instead, and may be made `reciprocal`. `ages` labels a file that has no labels.
    """
    with _noting(path) as notes:
        _check_options(by, regroup, population, reciprocal, ages)
        signed = len(by) == len(set(by)) and not regroup
        values, labels = read_labelled(path, by, column, notes, signed=signed)
        if ages is not None:
            labels = _with_ages(labels, values.shape, by, ages)
        if population is None:
            for axis in range(len(by)):
                groups = _groups(labels[axis], values.shape[axis], by, axis, regroup, notes)
                values = add_up(values, groups, axis)
            return np.ascontiguousarray(values)
        values, bands, groups = _square(values, labels, by[0], notes)
    with _noting(population) as notes:
        people = _people(population, bands, notes)
        totals = add_up(people, groups, 0)
        if not totals.all():
            raise InputError(
                f"there is nobody in {by[0].labels[int(totals.argmin())]!r}, so its contacts per "
                "person are undefined. Merge it with another group."
            )
    with _noting(path) as notes:
        if seems_transposed(values, people):
            notes.append(
                "the matrix seems to be transposed: with this population, contacts balance far "
                "better the other way round. Row i must hold the contacts of one person of group "
                "i, so swap the file's rows and columns if it does not."
            )
    contacts = people[:, None] * values
    if reciprocal:
        contacts = (contacts + contacts.T) / 2
    return np.ascontiguousarray(add_up(add_up(contacts, groups, 0), groups, 1) / totals[:, None])


@contextmanager
def _noting(path: Path) -> Iterator[list[str]]:
    """Name the file in errors, and in the notes that become warnings."""
    notes: list[str] = []
    with about(path):
        yield notes
    for note in dict.fromkeys(notes):
        warnings.warn(f"{path}: {note}", SeasonalWarning, stacklevel=4)


def _check_options(
    by: Sequence[Stratum],
    regroup: str | None,
    population: Path | None,
    reciprocal: bool,
    ages: Sequence[str] | None,
) -> None:
    if not by:
        raise InputError("an array needs a stratum. Name one in `by`.")
    if regroup not in (None, "sum"):
        raise InputError(
            f'`regroup` cannot be {regroup!r}. Write regroup = "sum", or leave it out.'
        )
    if regroup and len(set(by)) < len(by):
        raise InputError(
            "contacts per person cannot be added up over the people who make them. In place of "
            "`regroup`, give `population`, a file with the size of each band."
        )
    if regroup and all(each.is_count for each in by):
        raise InputError("a stratum that is a count has no bands to regroup into. List its bands.")
    if population is not None and (len(by) != 2 or by[0] != by[1]):
        raise InputError(
            "`population` is for a matrix with the same stratum twice. To add up finer bands, "
            'write regroup = "sum".'
        )
    if reciprocal and population is None:
        raise InputError("`reciprocal` needs the size of each group. Give `population` as well.")
    for label in ages or ():
        if parse_band(label) is None:
            raise InputError(f"{label!r} in `ages` is not a band. Write it as in '0-4' or '75+'.")


def _with_ages(
    labels: list[Labels], shape: tuple[int, ...], by: Sequence[Stratum], ages: Sequence[str]
) -> list[Labels]:
    """The labels, with `ages` along the axes of age."""
    axes = [at for at, each in enumerate(by) if each.has_bands]
    axes = [at for at in axes if not by[at].is_count] or axes
    if len({by[at] for at in axes}) != 1:
        raise InputError("`ages` needs exactly one stratum of age bands in `by`. Leave it out.")
    labels = list(labels)
    for axis in axes:
        own = labels[axis] or []
        if shape[axis] != len(ages):
            raise InputError(
                f"`ages` lists {len(ages)} bands, but the file has {shape[axis]}. List one for "
                "each, in the file's order."
            )
        if same_groups(own, ages):
            continue
        if any(parse_band(label) and not label.isdigit() for label in own):
            raise InputError(
                f"the file has bands of its own, {listing([quoted(label) for label in own], 4)}, "
                "which are not those of `ages`. Leave out `ages`."
            )
        labels[axis] = list(ages)
    return labels


def _by_position(size: int, stratum: Stratum, side: str, advice: str) -> list[int]:
    if size != len(stratum.labels):
        raise InputError(
            f"it has {size} {side}{'s' * (size != 1)} of entries, but {stratum.name} has "
            f"{len(stratum.labels)} groups. Give one for each group, in order. {advice}".rstrip()
        )
    return list(range(size))


def _groups(
    labels: Labels,
    size: int,
    by: Sequence[Stratum],
    axis: int,
    regroup: str | None,
    notes: list[str],
) -> list[int]:
    """The model's group for each place along one axis."""
    stratum = by[axis]
    aged = not stratum.is_count and stratum.has_bands
    if regroup and aged and (labels or size != len(stratum.labels)):
        return _gather(labels, size, stratum, notes)
    square = len(set(by)) < len(by)
    side = ("row", "column")[axis] if square and len(by) == 2 else "label" if by[1:] else "row"
    remedy = "give `population`" if square else 'write regroup = "sum"'
    finer = f"To merge finer bands into the model's, {remedy}." if aged else ""
    if labels is None or stratum.is_count:
        return _by_position(size, stratum, ("row", "column")[min(axis, 1)], finer)
    return match(labels, stratum, side, finer)


def _gather(labels: Labels, size: int, stratum: Stratum, notes: list[str]) -> list[int]:
    try:
        return gather(labels or single_years(size), stratum, notes)
    except InputError as error:
        if labels:
            raise
        raise InputError(
            f"{error} With no labels, its {size} rows were taken for single years from 0; if they "
            "are not, label them, or list the bands of the array's file in `ages`."
        ) from None


def _square(
    values: np.ndarray, labels: list[Labels], stratum: Stratum, notes: list[str]
) -> tuple[np.ndarray, Stratum, list[int]]:
    """The matrix with its columns ordered as its rows, its own groups, and the model's for each."""
    (down, across), size = labels, len(values)
    if down and across and down != across:
        groups = match(across, Stratum("its rows", tuple(down), False), "column")
        values = add_up(values, groups, 1)
    if values.shape != (size, size):
        raise InputError(
            f"it has {size} rows and {values.shape[1]} columns of entries. Give a square matrix."
        )
    if stratum.is_count or (down is None and size == len(stratum.labels)):
        groups = _by_position(size, stratum, "row", "To regroup it, list the stratum's bands.")
        return values, Stratum("the matrix", tuple(down), False) if down else stratum, groups
    if down is None and not stratum.has_bands:
        _by_position(size, stratum, "row", "")
    if down and all(map(str.isdecimal, down)) and not same_groups(down, stratum.labels):
        oldest = max(down, key=int)
        if any((band := parse_band(each)) and math.isinf(band.stop) for each in stratum.labels):
            down = [f"{label}+" if label == oldest else label for label in down]
            notes.append(
                f"its last year, {oldest}, was taken to include all who are older. Label it "
                f"'{oldest}+' to say so."
            )
    groups = _gather(down, size, stratum, notes)
    return values, Stratum("the matrix", tuple(down or single_years(size)), False), groups


def _people(path: Path, bands: Stratum, notes: list[str]) -> np.ndarray:
    """The population of each of a matrix's own groups."""
    values, (labels,) = read_labelled(path, [bands], None, notes, signed=False)
    return add_up(values, _groups(labels, len(values), [bands], 0, "sum", notes), 0)
