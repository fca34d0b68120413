"""The series that a `[fit]` table asks for: their names, their counts and their rows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, cast

import numpy as np

from ...errors import InputError
from ...models.named.base import NamedModel
from ...models.spec.schema import FitTable
from ...tables.cases.read import (
    Source,
    as_cases,
    filters_of,
    read_chosen,
    require_options,
    select_one,
    spelling_of,
)
from ...tables.cases.series import Cases
from .groups import add_bands, group_chooser
from .noise import NOISES, Noise


class Part(NamedTuple):
    """One series: which of `FitTable.observed` it is, its group there, and its number of counts."""

    name: str
    observed: int
    group: int
    length: int


class Block(NamedTuple):
    """The rows of one thing observed, whose groups share a spread. An only block has no name."""

    name: str
    likelihood: str
    rows: slice

    @property
    def noise(self) -> Noise:
        return NOISES[self.likelihood]

    @property
    def spread(self) -> str | None:
        """The name of its spread in the results, if it has one."""
        own = self.noise.spread
        return f"{own}[{self.name}]" if own and self.name else own


def rows_of(parts: Sequence[Part]) -> list[slice]:
    """Where each series stands among all the counts."""
    return [slice(*ends) for ends in pairwise(accumulate((x.length for x in parts), initial=0))]


def blocks_of(table: FitTable, parts: Sequence[Part]) -> tuple[Block, ...]:
    """A block for each thing that the table observes."""
    blocks, names, begin = [], _names(table), 0
    for index, each in enumerate(table.observed.values()):
        end = begin + sum(part.length for part in parts if part.observed == index)
        name = names[index] if names[1:] else ""
        blocks.append(Block(name, str(each.likelihood), slice(begin, end)))
        begin = end
    return tuple(blocks)


def _names(table: FitTable) -> list[str]:
    """What the file calls each thing observed, or else what the model does."""
    names = []
    for each in table.observed.values():
        chosen = [value for values in filters_of(each.where).values() for value in values]
        names.append(" ".join(filter(None, [each.column, *chosen])) or each.observe)
    return [f"{name} ({k})" if names.count(name) > 1 else name for k, name in enumerate(names, 1)]


def joined(series: Sequence[Cases]) -> Cases:
    """The counts of several series, one after another."""
    if not series[1:]:
        return series[0]
    return replace(
        series[0],
        times=np.concatenate([each.times for each in series]),
        values=np.concatenate([each.values for each in series]),
        rows=np.concatenate([each.rows for each in series]),
        name="counts",
        notes=tuple(dict.fromkeys(note for each in series for note in each.notes)),
    )


def read_series(
    model: NamedModel, data: object, reading: Mapping[str, Any]
) -> tuple[list[tuple[Part, Cases]], list[str]]:
    """Every series of the model's `[fit]` table, and what the reader has to say of several."""
    table, strata, source = model.fit_table, model.spec.strata, cast(Source, data)
    assert table is not None
    if table.is_single:
        cases = as_cases(source, **reading)
        return [(Part(cases.name, 0, 0, len(cases)), cases)], []
    if isinstance(data, Cases):
        raise InputError(
            "[fit] chooses its series with `by` or [[fit.series]], and read_cases gives only one. "
            "Pass the file or the data frame itself."
        )
    require_options(reading)
    given = spelling_of(*map(reading.get, ("dates", "weeks", "decimal", "times_are", "dates_are")))
    found, names = [], _names(table)
    for index, each in enumerate(table.observed.values()):
        where = filters_of(reading.get("where")) | filters_of(each.where)
        column, add = each.column or reading.get("column"), bool(reading.get("sum"))
        options = given, reading.get("time"), column, where, add, reading.get("sheet")
        if each.by is None:
            own = {names[index]: read_chosen(source, select_one, (), *options)[0]}
        else:
            by = strata[strata.axis(each.by)]
            bands = read_chosen(source, group_chooser(by), by.labels, *options)
            own = {
                f"{names[index]}[{label}]" if names[1:] else label: add_bands(
                    [cases for (owner, _), cases in bands.items() if owner == group], label
                )
                for group, label in enumerate(by.labels)
            }
        for group, (name, cases) in enumerate(own.items()):
            found.append((Part(name, index, group, len(cases)), cases))
    notes = (f"{cases.source}: {note}" for _, cases in found for note in cases.notes)
    return found, list(dict.fromkeys(notes))
