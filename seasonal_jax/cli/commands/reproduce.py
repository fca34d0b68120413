"""`seasonal-jax reproduce`: the papers' figures, and their numbers beside ours."""

import enum
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ...errors import InputError, SolveError
from ..common import JsonOption, print_json, print_table

if TYPE_CHECKING:
    from ...papers.comparison import Section


class Format(enum.StrEnum):
    """The file formats for figures."""

    PNG = "png"
    SVG = "svg"
    PDF = "pdf"


def command(
    out: Annotated[
        Path, typer.Option("--out", metavar="DIR", help="The folder to write to; made if needed.")
    ],
    kind: Annotated[
        Format, typer.Option("--format", case_sensitive=False, help="The format of the figures.")
    ] = Format.PNG,
    as_json: JsonOption = False,
) -> None:
    """Redraw the papers' figures, and compare their numbers with the computed ones."""
    from ...files.output import require_writable

    out = out.expanduser()
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the folder {out}: {error.strerror or error}. Choose another with --out."
        ) from error
    require_writable(out / "comparison.csv")

    from ...papers import reproduce

    sections = reproduce.redo_all(lambda source: typer.echo(f"Redone: {source}", err=True))
    files = reproduce.write(sections, out, kind.value)
    rows = reproduce.records(sections)
    wrong = [row["quantity"] for row in rows if row["verdict"] == "DISAGREES"]
    if as_json:
        print_json({"agrees": not wrong, "comparisons": rows, "files": files})
    else:
        for section in sections:
            _print_section(section)
        typer.echo(f"Wrote {len(files) - 1} figures and {files[-1].name} to {out}")
    if wrong:
        raise SolveError(f"These disagree beyond their rounding: {'; '.join(wrong)}.")


def _print_section(section: "Section") -> None:
    for title, heading, comparisons in (
        (section.source, "published", section.published),
        (f"{section.source}: values computed by other means", "reference", section.references),
    ):
        if not comparisons:
            continue
        notes = list(dict.fromkeys(each.why for each in comparisons if each.why))
        rows = [
            (
                c.label,
                c.published,
                c.shown,
                c.verdict + (f" [{notes.index(c.why) + 1}]" if c.why else ""),
            )
            for c in comparisons
        ]
        print_table(title, rows, ("", heading, "computed", ""))
        for number, note in enumerate(notes, 1):
            typer.echo(
                textwrap.fill(note, 96, initial_indent=f"  [{number}] ", subsequent_indent=" " * 6)
            )
        typer.echo()
