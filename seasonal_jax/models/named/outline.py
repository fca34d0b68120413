"""The rows in which a model with named parameters shows itself."""

from collections.abc import Mapping

import jax
import numpy as np

from ...numerics.checks import concrete
from ..spec.schema import ArrayTable, Table


def section(title: str, entries: Mapping[str, object]) -> list[tuple[str, str]]:
    """A row for each entry."""
    return labelled(title, [f"{name} = {show(value)}" for name, value in entries.items()])


def labelled(title: str, lines: list[str], most: int = 30) -> list[tuple[str, str]]:
    """Rows with the title beside the first, cut short when there are very many."""
    if len(lines) > most:
        lines = [*lines[: most - 1], f"... and {len(lines) - most + 1} more"]
    return [("" if index else title, line) for index, line in enumerate(lines)]


def show(value: object) -> str:
    """A value of a model file, or a parameter, on one short line."""
    if isinstance(value, ArrayTable):
        return f"by {', '.join(value.by)}: {show(show(value.values))}"
    if isinstance(value, np.ndarray | jax.Array) and value.ndim:
        known = concrete(value)
        if known is None or known.ndim > 1:
            return " × ".join(map(str, value.shape)) + " entries"
        return show(show(known.tolist()))
    if isinstance(value, Table):
        arguments = {key: x for key, x in value if x is not None}
        return f"{arguments.pop('type')}({show(arguments)})"
    if isinstance(value, dict):
        return ", ".join(f"{name} = {show(entry)}" for name, entry in value.items())
    if isinstance(value, list):
        return f"[{', '.join([*map(show, value[:12]), *['...'] * (len(value) > 12)])}]"
    if isinstance(value, float | np.ndarray | jax.Array) and np.ndim(value) == 0:
        known = concrete(value)
        return "(traced)" if known is None else f"{known:.10g}"
    text = " ".join(str(value).split())
    return text if len(text) <= 100 else f"{text[:97]}..."
