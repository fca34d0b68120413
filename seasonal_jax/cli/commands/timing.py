"""`seasonal-jax timing`."""

from typing import TYPE_CHECKING, Annotated

import typer

from ...errors import InputError
from .. import common, ranges

if TYPE_CHECKING:
    from ...analysis.timing import Timing

_ROWS_PRINTED = 20


def command(
    model: common.ModelArgument,
    of: Annotated[
        str, typer.Option(metavar="QUANTITY", help="R0, growth_rate or final_size.")
    ] = "R0",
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
        if curve.strata:
            data["groups"] = {
                name: {"labels": labels, "derivative": curve.by_group[name]}
                for name, labels in curve.labels.items()
            }
        common.print_json(data | {"window": best} | flows)
        return
    common.print_table(*curve.table())
    columns = {"time": curve.times.tolist(), "derivative": curve.derivative.tolist()}
    columns |= {f"leading {name} (share)": _leaders(curve, name) for name in curve.labels}
    rows = list(zip(*columns.values(), strict=True))
    common.print_table("", rows[:: max(len(rows) // _ROWS_PRINTED, 1)], list(columns))
    for name in curve.labels:
        _print_groups(curve, name)
    if window is not None:
        common.print_table(*window.table())
    ranges.print_flows(flows)


def _leaders(curve: "Timing", stratum: str) -> list[str]:
    """At each time, the group with the largest part of the derivative."""
    labels, parts = curve.labels[stratum], curve.by_group[stratum].tolist()
    return [
        f"{labels[row.index(max(row))]} ({max(row) / whole:.0%})"
        if min(max(row), whole) > 0
        else ""
        for row, whole in zip(parts, curve.derivative.tolist(), strict=True)
    ]


def _print_groups(curve: "Timing", stratum: str) -> None:
    import numpy as np
    from scipy.integrate import trapezoid

    times, parts = np.asarray(curve.times), np.asarray(curve.by_group[stratum]).T
    shares = trapezoid(parts, times) / trapezoid(np.asarray(curve.derivative), times)
    labels = curve.labels[stratum]
    shown = np.sort(np.argsort(-shares, kind="stable")[:_ROWS_PRINTED])
    rows = [
        [labels[k], f"{shares[k]:.1%}", f"{parts[k].max():.5g}", f"{times[parts[k].argmax()]:.5g}"]
        for k in shown
    ]
    if (rest := 1 - shares.sum()) > 1e-6:
        rows.append([f"(not by {stratum})", f"{rest:.1%}"])
    title = f"By the {stratum} of those who are infected"
    if len(shown) < len(labels):
        title += f" (the {len(shown)} largest of {len(labels)} groups; --json gives all)"
    common.print_table(title, rows, [stratum, "share of the period's total", "greatest", "at time"])
