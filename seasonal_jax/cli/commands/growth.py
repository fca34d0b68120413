"""`seasonal-jax growth`."""

from typing import Annotated

import typer

from .. import case_options
from ..common import JsonOption, PlotOption, check_plot, print_json, print_table


def command(
    context: typer.Context,
    file: case_options.FileArgument,
    begin: Annotated[
        str | None, typer.Option("--from", metavar="DATE", help="The first date or time to use.")
    ] = None,
    end: Annotated[
        str | None, typer.Option("--to", metavar="DATE", help="The last date or time to use.")
    ] = None,
    method: Annotated[
        str, typer.Option("--method", metavar="NAME", help="log-linear, or poisson for zeros.")
    ] = "log-linear",
    time: case_options.TimeOption = None,
    column: case_options.ColumnOption = None,
    where: case_options.WhereOption = None,
    sum: case_options.SumOption = False,
    sheet: case_options.SheetOption = None,
    dates: case_options.DatesOption = None,
    weeks: case_options.WeeksOption = None,
    decimal: case_options.DecimalOption = None,
    as_json: JsonOption = False,
    plot: PlotOption = None,
    times_are: case_options.TimesAreOption = None,
    dates_are: case_options.DatesAreOption = None,
) -> None:
    """Estimate the growth rate and doubling time of case counts."""
    from ...analysis.calibration.growth import estimate_growth

    check_plot(plot)
    cases = case_options.open_cases(context)
    growth = estimate_growth(cases, begin, end, method=method)
    if plot is not None:
        from ...plots.fit import plot_growth
        from ...plots.style import save

        save(plot_growth(cases, growth), plot)
    for note in growth.notes:
        typer.echo(f"Warning: {note}", err=True)
    if as_json:
        print_json(growth.to_dict())
    else:
        print_table(*growth.table())
