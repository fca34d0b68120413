"""`seasonal-jax sweep`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...errors import InputError
from .. import common, ranges

if TYPE_CHECKING:
    import xarray as xr

_MOST_ROWS_PRINTED = 200


def command(
    model: common.ModelArgument,
    of: Annotated[
        list[str] | None,
        typer.Option(
            metavar="QUANTITY", help=f"{ranges.QUANTITIES} Can be repeated; the default is R0."
        ),
    ] = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=LOW:HIGH:COUNT",
            help="One axis of the grid; add :log for even ratios, or write NAME=A,B,C. "
            "Can be repeated.",
        ),
    ] = None,
    samples: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A table of samples, instead of a grid.")
    ] = None,
    gradient: Annotated[
        bool, typer.Option("--gradient", help="Add derivatives in the swept parameters.")
    ] = False,
    until: ranges.UntilOption = None,
    among: ranges.AmongOption = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Save as .csv, .nc or .zarr; .zarr streams and resumes."),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing --out.")] = False,
    scheduler: ranges.SchedulerOption = None,
    settings: common.SetOption = None,
    as_json: common.JsonOption = False,
    plot: common.PlotOption = None,
) -> None:
    """Compute R0, the growth rate or the final size over a grid or a table of samples."""
    if bool(vary) == (samples is not None):
        raise InputError("Give either --vary NAME=LOW:HIGH:COUNT, as in eps=0:1:101, or --samples.")
    common.check_plot(plot)
    from ...analysis.sweeps.sweep import sweep
    from ...status import Status

    loaded = common.open_model(model, settings)
    if samples is None:
        grid = ranges.read_grid(loaded, vary or ())
        if plot is not None and sum(len(values) > 1 for values in grid.values()) > 2:
            raise InputError("--plot draws one or two varying parameters. Hold the others still.")
    else:
        from ...files.samples import read_samples

        grid = read_samples(
            samples, [x for name in loaded.parameters for x in loaded.spec.strata.entries(name)]
        )
    quantities = [word.strip() for words in of or ["R0"] for word in words.split(",")]
    options: dict[str, Any] = {"until": until, "among": among or None, "client": scheduler}
    result = sweep(loaded, quantities, grid, gradient, out=out, force=force, **options)
    points, failed = math.prod(result.sizes.values()), result.attrs["failed"]
    if failed == points:
        raise Status(int(result["status"].max())).exception("Every point failed.")
    if plot is not None:
        from ...plots.style import save
        from ...plots.sweep import plot_sweep

        save(plot_sweep(result), plot)
    facts = {"points": points, "failed": failed, "sizes": dict(result.sizes), "out": out}
    facts |= {key: result.attrs[key] for key in ["new_infections"] if key in result.attrs}
    if not as_json:
        _print(result, facts)
    elif out is None:
        grid = {str(name): values.values for name, values in result.coords.items()}
        common.print_json(facts | {"grid": grid} | {k: v.values for k, v in result.items()})
    else:
        common.print_json(facts)


def _print(result: "xr.Dataset", facts: dict[str, Any]) -> None:
    from ...files.sweeps.single_file import as_table

    title = f"{facts['points']:,} points, {facts['failed']:,} failed"
    if "new_infections" in facts:
        title += f" (new infections: {facts['new_infections']})"
    if facts["out"] is not None:
        common.print_table(f"{title}, saved in {facts['out']}", [])
    elif facts["points"] <= _MOST_ROWS_PRINTED:
        table = as_table(result)
        common.print_table(title, table.itertuples(index=False), list(table.columns))
    else:
        rows = [
            (name, float(values.min()), float(values.median()), float(values.max()))
            for name, values in result.drop_vars("status").items()
        ]
        title += ". Use --out or --json for every value."
        common.print_table(title, rows, ("", "least", "median", "greatest"))
