"""Which of the model's groups each of a file's rows or columns belongs to."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ...errors import InputError, suggest
from ..cases.cells import listing, quoted
from ..labels import Band, Stratum, find_label, parse_band
from .spreadsheet_dates import bands_behind

# So few are older that a table which stops here is complete.
_OLDEST = 100


def single_years(size: int) -> list[str]:
    """The labels of so many years from 0, the last of them open."""
    return [*map(str, range(size - 1)), f"{size - 1}+"]


def add_up(values: np.ndarray, groups: Sequence[int], axis: int) -> np.ndarray:
    """The sums along an axis over each group. Every group from 0 must occur."""
    order = np.argsort(groups, kind="stable")
    starts = np.flatnonzero(np.diff(np.asarray(groups)[order], prepend=-1))
    return np.add.reduceat(values.take(order, axis), starts, axis)


def same_groups(labels: Sequence[str], others: Sequence[str]) -> bool:
    """Whether two lists name the same groups, in any order."""
    found = {find_label(label, others) for label in labels}
    return len(labels) == len(others) and found == set(range(len(others)))


def match(labels: Sequence[str], stratum: Stratum, side: str, finer: str = "") -> list[int]:
    """The group of each label, one to one. `finer` is the remedy for bands that are too fine."""
    groups: dict[int, str] = {}
    for label in labels:
        group = find_label(label, stratum.labels)
        if group is None:
            _refuse_date(label)
            aged = finer and parse_band(label) and stratum.has_bands
            advice = suggest(label, stratum.labels) + " Rename or remove it."
            raise InputError(
                f"the {side} {quoted(label)} is not a group of {stratum.name}. "
                + (finer if aged else advice)
            )
        if group in groups:
            raise InputError(
                f"there are two {side}s for {stratum.labels[group]!r}: {quoted(groups[group])} and "
                f"{quoted(label)}. Keep one."
            )
        groups[group] = label
    if absent := [repr(each) for at, each in enumerate(stratum.labels) if at not in groups]:
        raise InputError(
            f"there is no {side} for {listing(absent)} of {stratum.name}. Add it, or correct its "
            "label."
        )
    return list(groups)


def _refuse_date(label: str) -> None:
    if not parse_band(label) and bands_behind(label):
        raise InputError(
            f"the label {quoted(label)} is a date, perhaps a band that a spreadsheet changed. "
            "Format the labels as text and type them again, as in '5 to 9'."
        )


def _bands(labels: Sequence[str], owner: str) -> list[Band]:
    """The bands of labels that must not overlap."""
    bands = []
    for label in labels:
        band = parse_band(label)
        if band is None:
            _refuse_date(label)
            raise InputError(
                f"{quoted(label)} in {owner} is not an age band, so it cannot be regrouped. Write "
                "it as in '0-4' or '75+', or remove it."
            )
        bands.append(band)
    for (one, name), (other, next_name) in pairwise(sorted(zip(bands, labels, strict=True))):
        if other.start < one.stop:
            raise InputError(
                f"the bands {name!r} and {next_name!r} of {owner} overlap. Keep one band for each "
                "age; '0-4' includes those aged 4."
            )
    return bands


def gather(labels: Sequence[str], stratum: Stratum, notes: list[str]) -> list[int]:
    """The band of the stratum that holds each finer band. Together they must fill it."""
    if same_groups(labels, stratum.labels) or not any(map(parse_band, stratum.labels)):
        return match(labels, stratum, "label")
    wide, fine = _bands(stratum.labels, stratum.name), _bands(labels, "the file")
    groups = []
    for label, band in zip(labels, fine, strict=True):
        met = [at for at, it in enumerate(wide) if it.start < band.stop and band.start < it.stop]
        if not met:
            raise InputError(
                f"the band {label!r} lies outside every band of {stratum.name}. Add a band for it "
                "there, or remove it from the file if those people are to be left out."
            )
        if band.start < wide[met[0]].start or band.stop > wide[met[0]].stop:
            names = listing([repr(stratum.labels[at]) for at in met])
            raise InputError(
                f"the band {label!r} straddles {'' if met[1:] else 'an end of '}{names} of "
                f"{stratum.name}, and cannot be split. Use bands whose ends the file has, or a "
                "file with finer ones."
            )
        groups.append(met[0])
    for at, (name, band) in enumerate(zip(stratum.labels, wide, strict=True)):
        parts = sorted(part for part, group in zip(fine, groups, strict=True) if group == at)
        stops = [band.start, *(part.stop for part in parts)]
        for stop, start in zip(stops, [*(part.start for part in parts), band.stop], strict=True):
            if stop < start and not (parts and math.isinf(start)):
                raise InputError(
                    f"there is a gap: nothing covers the ages {Band(stop, start)} in {name!r} of "
                    f"{stratum.name}. Add them to the file."
                )
        if stops[-1] < min(band.stop, _OLDEST):
            notes.append(
                f"its ages end with {parts[-1]}, so {name!r} has nobody older. If the last band "
                f"includes them, label it '{parts[-1].start:g}+'."
            )
    return groups
