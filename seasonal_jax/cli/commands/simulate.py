"""`seasonal-jax simulate`."""

import itertools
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
    import pandas as pd

    from ...epidemic.simulate import Trajectory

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
    strata = {each.name: each.labels for each in loaded.spec.strata.all}
    frame = _totals(run) if strata else run.to_frame()
    if plot is not None:
        from ...plots.style import save
        from ...plots.trajectory import plot_trajectory

        save(plot_trajectory(run, loaded, Path(model).stem), plot)
    if out is not None:
        write_csv(_tidy(run, list(strata)) if strata else frame, out, force)
    if as_json:
        fields = ("times", "states", "incidence", "cumulative")
        data = {name: getattr(run, name) for name in fields} | {"time_unit": loaded.time_unit}
        if strata:
            data["strata"] = strata
            data["by"] = {
                name: [each.name for each in own]
                for columns in (run.states, run.cumulative)
                for name, own in zip(columns.names, columns.strata, strict=True)
            }
        print_json(data)
        return
    title = f"Trajectory of {model}" + (f", t in {loaded.time_unit}s" if loaded.time_unit else "")
    if strata:
        title += f", summed over {' and '.join(strata)}"
    if (step is None or out is not None) and len(frame) > _ROWS_SHOWN:
        title += f" ({_ROWS_SHOWN} of {len(frame)} rows; --out FILE.csv or --json gives all)"
        frame = frame.iloc[[k * (len(frame) - 1) // (_ROWS_SHOWN - 1) for k in range(_ROWS_SHOWN)]]
    rows = ([f"{t:.10g}", *values] for t, *values in frame.itertuples(name=None))
    print_table(title, rows, ["t", *frame.columns])


def _totals(run: "Trajectory") -> "pd.DataFrame":
    """A column for each compartment, all its groups together, and one for the incidence."""
    import numpy as np
    import pandas as pd

    times = pd.Index(np.asarray(run.times), name="t")
    totals = {
        name: np.asarray(values).reshape(len(times), -1).sum(axis=1)
        for name, values in run.states.items()
    }
    return pd.DataFrame(totals | {run.incidence_name: np.asarray(run.incidence)}, times)


def _tidy(run: "Trajectory", strata: list[str]) -> "pd.DataFrame":
    """A row for each time and entry. A stratum that a compartment lacks is left empty."""
    import numpy as np
    import pandas as pd

    entries = []
    for name, own in zip(run.states.names, run.states.strata, strict=True):
        for labels in itertools.product(*(each.labels for each in own)):
            group = {each.name: label for each, label in zip(own, labels, strict=True)}
            entries.append([name, *(group.get(stratum, "") for stratum in strata)])
    entries.append([run.incidence_name, *[""] * len(strata)])
    titles = [f"{name} group" if name in ("t", "compartment", "value") else name for name in strata]
    frame = pd.DataFrame(
        np.tile(np.array(entries, object), (len(run.times), 1)), columns=["compartment", *titles]
    )
    frame.insert(0, "t", np.repeat(np.asarray(run.times), len(entries)))
    return frame.assign(value=np.column_stack([run.states.table, run.incidence]).ravel())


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
