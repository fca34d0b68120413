"""`seasonal-jax simulate`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ...errors import InputError
from ...files.output import require_writable, write_csv
from ..common import (
    JsonOption,
    ModelArgument,
    PlotOption,
    SetOption,
    check_plot,
    open_model,
    print_json,
    print_table,
    solving,
)

if TYPE_CHECKING:
    import numpy as np

_MOST_TIMES = 1_000_000
_ROWS_SHOWN = 21


def command(
    model: ModelArgument,
    until: Annotated[float, typer.Option(metavar="T", help="The last time, in the model's unit.")],
    step: Annotated[
        float | None,
        typer.Option(metavar="DT", help="The time between rows. Default: 1001 rows in all."),
    ] = None,
    settings: SetOption = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write every row to this .csv file.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Let --out replace a file.")] = False,
    as_json: JsonOption = False,
    plot: PlotOption = None,
) -> None:
    """Follow the compartments and the incidence from the model's start."""
    check_plot(plot)
    if out is not None:
        if out.suffix.lower() != ".csv":
            raise InputError(f"Cannot write {out}. End the name with .csv.")
        require_writable(out, force)
    loaded = open_model(model, settings)
    from ...epidemic.simulate import simulate

    with solving(model):
        run = simulate(loaded, _times(float(loaded.start), until, step))
    frame = run.to_frame()
    if plot is not None:
        from ...plots.style import save
        from ...plots.trajectory import plot_trajectory

        save(plot_trajectory(run, loaded, Path(model).stem), plot)
    if out is not None:
        write_csv(frame, out, force)
    if as_json:
        fields = ("times", "states", "incidence", "cumulative")
        print_json({name: getattr(run, name) for name in fields} | {"time_unit": loaded.time_unit})
        return
    title = f"Trajectory of {model}" + (f", t in {loaded.time_unit}s" if loaded.time_unit else "")
    if (step is None or out is not None) and len(frame) > _ROWS_SHOWN:
        title += f" ({_ROWS_SHOWN} of {len(frame)} rows; --out FILE.csv or --json gives all)"
        frame = frame.iloc[[k * (len(frame) - 1) // (_ROWS_SHOWN - 1) for k in range(_ROWS_SHOWN)]]
    rows = ([f"{t:.10g}", *values] for t, *values in frame.itertuples(name=None))
    print_table(title, rows, ["t", *frame.columns])


def _times(start: float, until: float, step: float | None) -> "np.ndarray":
    import numpy as np

    if not start < until < math.inf:
        raise InputError(
            f"--until must be a time after the model's start, {start:.10g}, but is {until:.10g}. "
            "It is a time on the model's clock, and not a length of time."
        )
    if step is None:
        return np.linspace(start, until, 1001)
    if not (until - start) / _MOST_TIMES <= step < math.inf:
        raise InputError(
            f"--step must be positive and give at most {_MOST_TIMES:,} rows, but is {step:g}."
        )
    count = max(1, math.ceil((until - start) / step - 1e-9))
    return np.append(start + step * np.arange(count), until)
