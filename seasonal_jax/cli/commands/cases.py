"""`seasonal-jax cases`."""

from typing import Annotated

import typer

from .. import case_options
from ..common import JsonOption, PlotOption, check_plot, print_json, print_table

_ROWS_AT_EACH_END = 10


def command(
    context: typer.Context,
    file: case_options.FileArgument,
    time: case_options.TimeOption = None,
    column: case_options.ColumnOption = None,
    where: case_options.WhereOption = None,
    sum: case_options.SumOption = False,
    sheet: case_options.SheetOption = None,
    dates: case_options.DatesOption = None,
    weeks: case_options.WeeksOption = None,
    decimal: case_options.DecimalOption = None,
    every_row: Annotated[bool, typer.Option("--all", help="Print every row.")] = False,
    as_json: JsonOption = False,
    plot: PlotOption = None,
    times_are: case_options.TimesAreOption = None,
    dates_are: case_options.DatesAreOption = None,
) -> None:
    """Show a file of case counts as it was understood."""
    check_plot(plot)
    cases = case_options.open_cases(context)
    if plot is not None:
        from ...plots.fit import plot_cases
        from ...plots.style import save

        save(plot_cases(cases), plot)
    data = cases.to_dict()
    if as_json:
        print_json(data)
        return
    rows = [
        (str(when), "missing" if value is None else str(value), row)
        for when, value, row in zip(data["times"], data["values"], data["rows"], strict=True)
    ]
    if not every_row and len(rows) > 3 * _ROWS_AT_EACH_END:
        rows[_ROWS_AT_EACH_END:-_ROWS_AT_EACH_END] = [("...", "...", "(--all prints every row)")]
    print_table("Cases", cases.summary())
    print_table("", rows, ("time", "count", "row of the file"))
