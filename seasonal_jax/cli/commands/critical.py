"""`seasonal-jax critical`."""

from collections.abc import Iterable, Sequence
from typing import Annotated

import typer

from ...errors import InputError
from .. import common, ranges


def command(
    model: common.ModelArgument,
    vary: Annotated[
        str, typer.Option(metavar="NAME=LOW:HIGH", help="The parameter to find, and its bounds.")
    ],
    along: Annotated[
        str | None,
        typer.Option(metavar="NAME=LOW:HIGH:COUNT", help="Trace R0 = 1 along a second parameter."),
    ] = None,
    after: Annotated[
        int | None,
        typer.Option(metavar="N", help="Take R0 after intervention number N; 0 is before any."),
    ] = None,
    settings: common.SetOption = None,
    as_json: common.JsonOption = False,
    plot: common.PlotOption = None,
) -> None:
    """Find the value of a parameter at which R0 = 1."""
    if plot is not None and along is None:
        raise InputError("--plot draws the curve R0 = 1. Add --along NAME=LOW:HIGH:COUNT.")
    common.check_plot(plot)
    from ...analysis.critical import critical_value, intervention_for, threshold_curve

    loaded = common.open_model(model, settings)
    ((name, bounds),) = ranges.read_bounds(loaded, [vary]).items()
    after = intervention_for(loaded, name, after)
    facts = {"parameter": name, "after": after}
    title = "r = 0" if getattr(loaded.spec.table.matrices, "projection", None) else "R0 = 1"
    title += f" after intervention {after}" if after else ""
    data: dict[str, object]
    table: tuple[str, Iterable[Sequence[object]], tuple[str, ...]]
    if along is None:
        value = float(critical_value(loaded, name, bounds, after=after))
        data, table = {"value": value}, (f"{title} at {name} = {value:.7g}", [], ())
    else:
        grid = ranges.read_grid(loaded, [along])
        curve = threshold_curve(loaded, name, bounds, grid, after=after)
        if plot is not None:
            from ...plots.sensitivity import plot_threshold_curve
            from ...plots.style import save

            save(plot_threshold_curve(curve), plot)
        ((other, values),) = grid.items()
        roots = [
            row[:n] for row, n in zip(curve[name].values, curve["crossings"].values, strict=True)
        ]
        data = {"along": grid, "values": roots, "status": curve["status"].values}
        texts = [", ".join(f"{root:.7g}" for root in row) or "none" for row in roots]
        table = (title, zip(values.tolist(), texts, strict=True), (other, name))
    flows = ranges.counted_flows(loaded)
    if as_json:
        common.print_json(facts | data | flows)
        return
    common.print_table(*table)
    ranges.print_flows(flows)
