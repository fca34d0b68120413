"""Which of a file's series of counts belong to each group of a stratum."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...errors import InputError
from ...tables.arrays.groups import gather
from ...tables.cases.cells import listing, quoted, text_of
from ...tables.cases.columns import time_columns
from ...tables.cases.filters import rows_where
from ...tables.cases.read import Chooser
from ...tables.cases.records import Selection, select_by_rows, select_columns
from ...tables.cases.series import Cases
from ...tables.cases.spelling import Spelling
from ...tables.cases.table import NotHere, Table
from ...tables.cases.totals import is_all_together
from ...tables.labels import Band, Stratum, find_label, parse_band

_HEADER = -1


def group_chooser(by: Stratum) -> Chooser[tuple[int, str]]:
    """Chooses a series for each of the file's labels, keyed by its group and by that label."""
    return partial(_select_groups, by)


def _select_groups(
    by: Stratum,
    table: Table,
    time: str | None,
    column: str | None,
    where: dict[str, list[str]],
    given: Spelling,
) -> dict[tuple[int, str], Selection]:
    filters = {table.find(name, "--where"): values for name, values in where.items()}
    place, words = _labels(table, by, column, filters)
    own = [word for word in words if _groups_met(word, by)]
    notes: list[str] = []
    groups = _groups(own, by, notes)
    if place == _HEADER:
        columns = [table.names.index(word) for word in own]
        totals = [k for k, name in enumerate(table.names) if _is_total(name, by)]
        times = time_columns(table, time, {*columns, *totals})
        selections = select_columns(table, times, columns, filters, given)
        words = [
            name
            for k, name in enumerate(table.names)
            if table.kinds[k] == "number" and k not in (*times, *filters)
        ]
    else:
        numbers = {word: k for k, word in enumerate(own)}
        selections = select_by_rows(table, time, column, where, given, place, numbers)
    others = [word for word in words if word not in own]
    if sums := [quoted(word) for word in others if _is_total(word, by)]:
        notes.append(f"Left out as a total of the groups of {by.name}: {listing(sums)}.")
    if strays := [quoted(word) for word in others if not _is_total(word, by)]:
        notes.append(f"Left out, since {by.name} has no such group: {listing(strays)}.")
    return {
        (group, word): replace(each, name=word, notes=[*each.notes, *notes])
        for group, word, each in zip(groups, own, selections, strict=True)
    }


def _labels(
    table: Table, by: Stratum, column: str | None, filters: dict[int, list[str]]
) -> tuple[int, list[str]]:
    """The header or the column that names the most groups, and the words in it."""
    rows = rows_where(table, filters)
    places = {} if table.across or column is not None else {_HEADER: table.names}
    named = {k for k, name in enumerate(table.names) if by.name.casefold() in name.casefold()}
    for index in (k for k in range(len(table.names)) if k not in table.across):
        cells = table.column(index)
        words = list(dict.fromkeys(text_of(cells[row]) for row in rows))
        # Any column of days or of counts would pass for single years of age.
        plain = all(word.replace(".", "").isdigit() for word in words if word)
        if index in named or not plain or set(words) == set(by.labels):
            places[index] = words
    merits = {
        place: (len({k for word in words for k in _groups_met(word, by)}), place in named)
        for place, words in places.items()
    }
    best = max(merits.values(), default=(0, False))
    if not best[0]:
        raise NotHere(
            f"[fit] by = {by.name!r} needs its groups ({listing([*map(repr, by.labels)])}) among "
            "the headers, or among the values of one column, and none is there."
            + " For a column for each group, name no column."
            * (column is not None)
        )
    first, *rivals = (place for place, merit in merits.items() if merit == best)
    if rivals and first != _HEADER:
        names = listing([quoted(table.names[index]) for index in (first, *rivals)])
        raise InputError(f"the groups could be in any of {names}. Name one column {by.name!r}.")
    return first, places[first]


def _is_total(word: str, by: Stratum) -> bool:
    everyone = parse_band(word) == Band(0, math.inf) and len(by.labels) > 1
    return find_label(word, by.labels) is None and (everyone or is_all_together(word))


def _groups_met(word: str, by: Stratum) -> list[int]:
    """The group that a word names, or else the age bands that it overlaps."""
    if (group := find_label(word, by.labels)) is not None:
        return [group]
    band, bands = parse_band(word), list(filter(None, map(parse_band, by.labels)))
    if band is None or by.is_count or len(bands) < len(by.labels) or _is_total(word, by):
        return []
    return [k for k, each in enumerate(bands) if each.start < band.stop and band.start < each.stop]


def _groups(words: list[str], by: Stratum, notes: list[str]) -> list[int]:
    met = {group for word in words for group in _groups_met(word, by)}
    if absent := [repr(label) for group, label in enumerate(by.labels) if group not in met]:
        raise InputError(
            f"there is no series for {listing(absent)} of {by.name}. Add it or correct its label; "
            "to fit only some groups, give each a [[fit.series]] whose `scale` picks it out."
        )
    if repeated := [word for word in words if words.count(word) > 1]:
        raise InputError(f"several columns are named {quoted(repeated[0])}. Keep one of them.")
    return gather(words, by, notes)


def add_bands(bands: Sequence[Cases], name: str) -> Cases:
    """The sum of a group's series. It is missing at a time when any of them is."""
    times, first = np.unique(np.concatenate([each.times for each in bands]), return_index=True)
    values = np.full((len(bands), len(times)), np.nan)
    for row, each in zip(values, bands, strict=True):
        row[np.searchsorted(times, each.times)] = each.values
    notes = [note for each in bands for note in each.notes]
    if lost := int(np.sum(np.isnan(values).any(axis=0) & ~np.isnan(values).all(axis=0))):
        notes.append(f"At {lost} time(s) only some bands of {name!r} have a count, so it has none.")
    rows = np.concatenate([each.rows for each in bands])[first]
    own = tuple(dict.fromkeys(notes))
    return replace(bands[0], times=times, values=values.sum(0), rows=rows, name=name, notes=own)
