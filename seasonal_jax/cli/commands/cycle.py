"""`seasonal-jax cycle`."""

import itertools
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ...errors import InputError
from ...status import Status
from .. import common, ranges

if TYPE_CHECKING:
    from ...models.named.compartments import Compartments

_VALUES = 61


def command(
    model: common.ModelArgument,
    periods: Annotated[
        int | None, typer.Option(metavar="N", help="Find a cycle of this length, stable or not.")
    ] = None,
    vary: Annotated[
        str | None,
        typer.Option(metavar="NAME=LOW:HIGH[:COUNT]", help="Follow the cycles along a parameter."),
    ] = None,
    settings: common.SetOption = None,
    as_json: common.JsonOption = False,
    plot: common.PlotOption = None,
) -> None:
    """Find the endemic cycle that the start leads to, or where its period doubles."""
    if vary is not None and periods is not None:
        raise InputError("--vary follows the stable cycle, whatever its length. Drop --periods.")
    common.check_plot(plot)
    loaded = common.open_model(model, settings)
    from ...epidemic.cycle import cycle_problem, endemic_cycle

    with common.solving(model):
        first = cycle_problem(loaded).model
        if vary is not None:
            _follow(first, Path(model).stem, vary, as_json, plot)
            return
        cycle = endemic_cycle(first, periods)
        if plot is not None:
            from ...plots.style import save
            from ...plots.trajectory import plot_trajectory

            title = f"{Path(model).stem}: {'the' if cycle.stable else 'an unstable'} endemic cycle"
            save(plot_trajectory(cycle.trajectory, first, title), plot)
    if as_json:
        common.print_json(
            {key: getattr(cycle, key) for key in ("periods", "infections", "multiplier", "stable")}
        )
        return
    title, rows = cycle.table()
    rows += [("note", "It is the cycle before any intervention.")] * (first is not loaded)
    common.print_table(f"{title} of {model}", rows)


def _follow(model: "Compartments", name: str, vary: str, as_json: bool, plot: Path | None) -> None:
    from ...analysis.bifurcation import follow_cycles
    from ...epidemic.cycle import OTHER_STARTS

    counted = f"{vary}:{_VALUES}" if common.assignment(vary)[1].count(":") == 1 else vary
    ((parameter, values),) = ranges.read_grid(model, [counted]).items()
    diagram = follow_cycles(model, parameter, values)
    if plot is not None:
        from ...plots.cycle import plot_diagram
        from ...plots.style import save

        save(plot_diagram(diagram, model, name), plot)
    cycles = [None if isinstance(cycle, Status) else cycle for cycle in diagram.cycles]
    statuses = [cycle if isinstance(cycle, Status) else Status.OK for cycle in diagram.cycles]
    if as_json:
        data = {
            key: [x and getattr(x, key) for x in cycles] for key in ("infections", "multiplier")
        }
        lengths = {
            "periods": [x and int(x.periods) for x in cycles],
            "status": [x.name for x in statuses],
        }
        common.print_json(
            {"parameter": parameter, "values": values, "doublings": diagram.doublings}
            | lengths
            | data
        )
        return
    words = {
        Status.DIES_OUT: "the disease dies out",
        Status.NO_CYCLE: "no cycle of up to 8 periods",
    }
    kinds = [
        words.get(status) or f"{x and int(x.periods)} period(s)"
        for x, status in zip(cycles, statuses, strict=True)
    ]
    rows = []
    for kind, run in itertools.groupby(zip(values, kinds, strict=True), lambda pair: pair[1]):
        own = [value for value, _ in run]
        rows.append((f"{own[0]:.6g}" + f" to {own[-1]:.6g}" * (len(own) > 1), kind))
    common.print_table(f"Stable cycles of {name}", rows, (parameter, "cycle"))
    places = ", ".join(f"{value:.6g}" for value in diagram.doublings)
    said = f"The period doubles at {parameter} = {places}." if places else "No doubling was found."
    common.print_table(f"{said}\nEach value starts from the cycle before it. {OTHER_STARTS}", [])
