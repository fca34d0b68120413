"""`seasonal-jax fit`."""

from pathlib import Path
from typing import Annotated

import typer

from .. import case_options
from ..common import (
    JsonOption,
    ModelArgument,
    PlotOption,
    SetOption,
    check_plot,
    open_model,
    print_json,
    print_table,
)


def command(
    context: typer.Context,
    model: ModelArgument,
    file: case_options.FileArgument,
    time: case_options.TimeOption = None,
    column: case_options.ColumnOption = None,
    where: case_options.WhereOption = None,
    sum: case_options.SumOption = False,
    sheet: case_options.SheetOption = None,
    dates: case_options.DatesOption = None,
    weeks: case_options.WeeksOption = None,
    decimal: case_options.DecimalOption = None,
    settings: SetOption = None,
    starts: Annotated[
        int | None, typer.Option("--starts", metavar="N", help="How many starts to optimise.")
    ] = None,
    seed: Annotated[int, typer.Option("--seed", metavar="N", help="Chooses the starts.")] = 0,
    profile: Annotated[
        bool, typer.Option("--profile", help="Add profile-likelihood intervals.")
    ] = False,
    derived: Annotated[
        bool, typer.Option(help="Carry the intervals through to R0, r and the final size.")
    ] = True,
    out: Annotated[
        Path | None, typer.Option("--out", metavar="FILE", help="Save the fit as JSON.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the file of --out.")] = False,
    as_json: JsonOption = False,
    plot: PlotOption = None,
    times_are: case_options.TimesAreOption = None,
    dates_are: case_options.DatesAreOption = None,
) -> None:
    """Estimate a model's parameters from case counts, with 95% intervals."""
    from ...files.output import require_writable

    check_plot(plot)
    if out is not None:
        require_writable(out, force)
    loaded = open_model(model, settings)

    from ...analysis.calibration.fit import fit

    reading = case_options.reading_options(context)
    result = fit(
        loaded, file, starts=starts, seed=seed, profile=profile, derived=derived, **reading
    )
    # The numbers come first, so that a file that cannot be written does not lose them.
    if as_json:
        print_json(result.to_dict())
    else:
        print_table(*result.table())
    if out is not None:
        result.save(out, force)
    if plot is not None:
        from ...plots.fit import plot_fit
        from ...plots.style import save

        save(plot_fit(result), plot)
