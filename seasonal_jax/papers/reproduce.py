"""Redo every paper, and write the outcome."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from ..files.output import require_writable, write_csv
from ..plots.style import save
from . import beyond, france, genealogy, sinusoidal
from .comparison import Section

PAPERS = (sinusoidal.redo, genealogy.redo, france.redo, beyond.redo)


def redo_all(done: Callable[[str], None]) -> list[Section]:
    """Each section in turn; `done` hears the source of each as it is finished."""
    sections = []
    for redo in PAPERS:
        sections.append(redo())
        done(sections[-1].source)
    return sections


def records(sections: list[Section]) -> list[dict[str, Any]]:
    """One row for each number."""
    return [
        {
            "source": section.source,
            "kind": kind,
            "quantity": each.label,
            "expected": float(each.published),
            "computed": float(each.computed),
            "verdict": each.verdict,
            "note": each.why,
        }
        for section in sections
        for kind, some in (("published", section.published), ("reference", section.references))
        for each in some
    ]


def write(sections: list[Section], folder: Path, suffix: str) -> list[Path]:
    """Save the figures and then the table of numbers, and return their paths."""
    figures = {
        folder / f"{name}.{suffix}": figure
        for section in sections
        for name, figure in section.figures.items()
    }
    table = folder / "comparison.csv"
    for path in figures:
        require_writable(path)
    for path, figure in figures.items():
        save(figure, path)
    write_csv(pd.DataFrame(records(sections)), table)
    return [*figures, table]
