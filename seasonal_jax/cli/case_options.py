"""The options that say how to read a file of case counts."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from ..tables.cases.series import Cases


def _text(flag: str, metavar: str, help: str) -> typer.models.OptionInfo:
    return typer.Option(flag, metavar=metavar, help=help)


FileArgument = Annotated[
    str,
    typer.Argument(metavar="FILE", help="A CSV, TSV or Excel file, or the bundled france_2020."),
]
TimeOption = Annotated[str | None, _text("--time", "COL", "The column of times, or YEAR,WEEK.")]
ColumnOption = Annotated[str | None, _text("--column", "COL", "The column of counts.")]
WhereOption = Annotated[
    list[str] | None, _text("--where", "COL=VALUE", "Keep only these rows. Can be repeated.")
]
SumOption = Annotated[bool, typer.Option("--sum", help="Add up rows that share a time.")]
SheetOption = Annotated[str | None, _text("--sheet", "NAME", "The sheet of a workbook.")]
DatesOption = Annotated[
    str | None, _text("--dates", "ORDER", "day-first, month-first or year-first.")
]
WeeksOption = Annotated[str | None, _text("--weeks", "SYSTEM", "iso or cdc.")]
DecimalOption = Annotated[str | None, _text("--decimal", "MARK", "point or comma.")]
TimesAreOption = Annotated[
    str | None, _text("--times-are", "KIND", "What 202103 is: weeks, months or numbers.")
]
DatesAreOption = Annotated[
    str | None,
    _text("--dates-are", "EDGE", "starts, to date each week or month by its last day; or ends."),
]


def reading_options(context: typer.Context) -> dict[str, Any]:
    """The command's options for the reader, which are named as in `read_cases`."""
    from ..tables.cases.read import OPTIONS

    options = {name: context.params[name] for name in OPTIONS}
    options |= {name: _as_typed(value) for name, value in options.items() if isinstance(value, str)}
    return options | {"where": [_as_typed(condition) for condition in options["where"] or ()]}


def open_cases(context: typer.Context) -> "Cases":
    """Read FILE as the command's options ask."""
    from ..tables.cases.read import read_cases

    return read_cases(context.params["file"], **reading_options(context))


def _as_typed(argument: str) -> str:
    """The letters that an ASCII locale has left as raw bytes of UTF-8."""
    return argument.encode(errors="surrogateescape").decode(errors="replace")
