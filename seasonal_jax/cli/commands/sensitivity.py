"""`seasonal-jax sensitivity`."""

import dataclasses
from typing import Annotated, Any

import typer

from ...errors import InputError
from .. import common, ranges


def command(
    model: common.ModelArgument,
    of: Annotated[str, typer.Option(metavar="QUANTITY", help=ranges.QUANTITIES)] = "R0",
    hessian: Annotated[bool, typer.Option("--hessian", help="Add second derivatives.")] = False,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=LOW:HIGH", help="Add Sobol indices over this range. Can be repeated."
        ),
    ] = None,
    samples: Annotated[int, typer.Option(metavar="N", help="Samples for Sobol indices.")] = 2048,
    seed: Annotated[int, typer.Option(metavar="N", help="The seed of those samples.")] = 0,
    until: ranges.UntilOption = None,
    among: ranges.AmongOption = None,
    scheduler: ranges.SchedulerOption = None,
    settings: common.SetOption = None,
    as_json: common.JsonOption = False,
    plot: common.PlotOption = None,
) -> None:
    """Rank the parameters by elasticity and, with --vary, by Sobol index."""
    if scheduler is not None and not vary:
        raise InputError("--scheduler serves Sobol indices. Add --vary NAME=LOW:HIGH, or drop it.")
    common.check_plot(plot)
    from ...analysis.sensitivity import sensitivity

    loaded = common.open_model(model, settings)
    options: dict[str, Any] = {"until": until, "among": among or None}
    indices = None
    if vary:
        from ...analysis.sobol import sobol

        bounds = ranges.read_bounds(loaded, vary)
        indices = sobol(loaded, of, bounds, samples, seed=seed, client=scheduler, **options)
    local = sensitivity(loaded, of, hessian=hessian, **options)
    if plot is not None:
        from ...plots.sensitivity import plot_sensitivity
        from ...plots.style import save

        rates = [move.rate for move in loaded.spec.table.moves if move.rate is not None]
        of_moves = {name for rate in rates for name in loaded.spec.expression(rate).names}
        save(plot_sensitivity(local, indices, of_moves), plot)
    flows = ranges.counted_flows(loaded)
    if as_json:
        data = dataclasses.asdict(local) | {"status": local.status.name} | flows
        common.print_json(data | {"sobol": indices and dataclasses.asdict(indices)})
        return
    common.print_table(*local.table())
    if indices is not None:
        common.print_table(*indices.table())
    ranges.print_flows(flows)
