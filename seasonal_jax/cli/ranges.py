"""The options that say what to compute and over which values."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from ..errors import InputError
from .common import assignment, print_table

if TYPE_CHECKING:
    import numpy as np

    from ..models.named.base import NamedModel

Range = TypeVar("Range")

QUANTITIES = "R0, growth_rate, final_size, R_at_start or endemic_infections."

UntilOption = Annotated[
    float | None, typer.Option(metavar="T", help="Count the final size up to this time.")
]
AmongOption = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME", help="Count infections into this compartment. Can be repeated."),
]
SchedulerOption = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Compute on this Dask scheduler's workers.")
]


def read_bounds(model: "NamedModel", texts: Sequence[str]) -> dict[str, tuple[float, float]]:
    """Each NAME=LOW:HIGH."""

    def bounds(text: str) -> tuple[float, float]:
        if text.count(":") != 1:
            raise InputError("Write NAME=LOW:HIGH, as in eps=0:1.")
        return _ascending(model, *text.split(":"))

    return _by_name(model, texts, bounds)


def read_grid(model: "NamedModel", texts: Sequence[str]) -> "dict[str, np.ndarray]":
    """Each NAME=LOW:HIGH:COUNT, NAME=LOW:HIGH:COUNT:log or NAME=A,B,C."""
    import numpy as np

    from ..analysis.sweeps.run import require_memory

    def values(text: str) -> "np.ndarray":
        parts = [part.strip() for part in text.split(":")]
        if len(parts) == 1:
            return np.array([_number(model, part) for part in text.split(",")])
        if len(parts) < 3 or parts[3:] not in ([], ["log"]):
            raise InputError("Write NAME=LOW:HIGH:COUNT, as in eps=0:1:101, or list the values.")
        count = _number(model, parts[2])
        if count < 1:
            raise InputError("The range has no points. Give a count of 1 or more.")
        if count % 1:
            raise InputError("The third number is the count of points, not a step. Make it whole.")
        if count == 1:
            if (only := _number(model, parts[0])) != _number(model, parts[1]):
                raise InputError("One point cannot span a range. For one value, write NAME=VALUE.")
            return np.array([only])
        low, high = _ascending(model, *parts[:2])
        if parts[3:] and low <= 0:
            raise InputError("A logarithmic range must begin above 0.")
        require_memory(int(count), 32, "That is for this range's values alone. Use fewer.")
        return (np.geomspace if parts[3:] else np.linspace)(low, high, int(count))

    return _by_name(model, texts, values)


def _by_name(
    model: "NamedModel", texts: Sequence[str], read: Callable[[str], Range]
) -> dict[str, Range]:
    found = {}
    for text in texts:
        try:
            word, rest = assignment(text)
            if not word or not rest:
                raise InputError("Write a parameter's name, '=' and its range, with no spaces.")
            if (name := model.spec.parameter_named(word)) in found:
                raise InputError(f"{name} is given twice. Keep one of its ranges.")
            found[name] = read(rest)
        except InputError as error:
            raise InputError(f"In the range {text}: {error}") from None
    return found


def _number(model: "NamedModel", text: str) -> float:
    model.spec.require_within(text, ())
    if not math.isfinite(value := float(model.evaluate(text))):
        raise InputError(f"{text.strip()} is not a finite number.")
    return value


def _ascending(model: "NamedModel", first: str, second: str) -> tuple[float, float]:
    low, high = _number(model, first), _number(model, second)
    if low > high:
        raise InputError(f"The bounds are reversed. Put the lower first: {high:g}:{low:g}.")
    if low == high:
        raise InputError("The bounds are equal, so the range is empty. To fix a value, use --set.")
    return low, high


def counted_flows(model: "NamedModel") -> dict[str, tuple[str, ...]]:
    """Which flows count as new infections, for models that have a choice: it changes R0."""
    return {"new_infections": model.new_infections} if hasattr(model, "new_infections") else {}


def print_flows(flows: dict[str, tuple[str, ...]]) -> None:
    for labels in flows.values():
        print_table(f"New infections: {', '.join(labels)}", [])
