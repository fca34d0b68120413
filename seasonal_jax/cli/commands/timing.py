"""`seasonal-jax timing`."""

from typing import Annotated

import typer

from ...errors import InputError
from .. import common, ranges

_ROWS_PRINTED = 20


def command(
    model: common.ModelArgument,
    of: ranges.QuantityOption = "R0",
    length: Annotated[
        float | None, typer.Option(metavar="T", help="Find the best window of this length.")
    ] = None,
    multiplier: Annotated[
        float | None,
        typer.Option(metavar="M", help="The campaign's factor on new infections: 0.7 cuts 30%."),
    ] = None,
    settings: common.SetOption = None,
    as_json: common.JsonOption = False,
    plot: common.PlotOption = None,
) -> None:
    """Show at which dates a cut in new infections matters most, and when to run a campaign."""
    if (length is None) != (multiplier is None):
        raise InputError("A campaign needs both --length and --multiplier.")
    common.check_plot(plot)
    from ...analysis.timing import best_window, timing_sensitivity

    loaded = common.open_model(model, settings)
    window = (
        None
        if length is None or multiplier is None
        else best_window(loaded, of, length, multiplier)
    )
    curve = timing_sensitivity(loaded, of) if window is None else window.curve
    if plot is not None:
        from ...plots.sensitivity import plot_timing
        from ...plots.style import save

        save(plot_timing(curve, window, loaded.time_unit), plot)
    flows = ranges.counted_flows(loaded)
    if as_json:
        best = window and {k: v for k, v in vars(window).items() if k != "curve"}
        data = {key: getattr(curve, key) for key in ("quantity", "value", "times", "derivative")}
        common.print_json(data | {"window": best} | flows)
        return
    common.print_table(*curve.table())
    rows = list(zip(curve.times.tolist(), curve.derivative.tolist(), strict=True))
    common.print_table("", rows[:: max(len(rows) // _ROWS_PRINTED, 1)], ("time", "derivative"))
    if window is not None:
        common.print_table(*window.table())
    ranges.print_flows(flows)
