"""`seasonal-jax project`."""

import datetime
import math
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ...errors import InputError
from ..common import (
    JsonOption,
    PlotOption,
    assignment,
    assigns,
    check_plot,
    print_json,
    print_table,
    printable,
)

if TYPE_CHECKING:
    import numpy as np

    from ...analysis.calibration.result import Fit


def command(
    fit: Annotated[Path, typer.Argument(metavar="FIT.json", help="A fit saved by `fit --out`.")],
    until: Annotated[
        str, typer.Option(metavar="T", help="The last time: a date, or a value of the model's t.")
    ],
    scenario: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUE",
            help="Change a parameter from the last count on. Repeat it for more scenarios; "
            "join the changes of one with a semicolon.",
        ),
    ] = None,
    seed: Annotated[int, typer.Option("--seed", metavar="N", help="Chooses the draws.")] = 0,
    as_json: JsonOption = False,
    plot: PlotOption = None,
) -> None:
    """Project a saved fit beyond its last count, with 95% bands, and compare scenarios."""
    check_plot(plot)
    scenarios = {text: _changes(text) for text in scenario or ()}

    from ...analysis.calibration.result import load_fit
    from ...analysis.projection.project import project

    loaded = load_fit(fit)
    result = project(loaded, _times(loaded, until), scenarios, seed=seed)
    if as_json:
        print_json(result.to_dict())
    else:
        for table in result.tables():
            print_table(*table)
            typer.echo()
        typer.echo(printable("\n".join(result.notes)))
    if plot is not None:
        from ...plots.projection import plot_projection
        from ...plots.style import save

        save(plot_projection(result), plot)


def _changes(text: str) -> dict[str, str]:
    changes = dict(map(assignment, text.split(";")))
    if not all(k and x and not assigns(x) for k, x in changes.items()):
        raise InputError(
            f"--scenario {text}: Write NAME=VALUE, as in --scenario beta=0.2, or for several "
            "changes at once --scenario 'beta=beta/2;gamma=0.5'."
        )
    return changes


def _times(fit: "Fit", until: str) -> "np.ndarray":
    """Steps as long as those between the counts, so that the two can be compared, and `until`."""
    import numpy as np

    from ...analysis.calibration.problem import in_model_time
    from ...analysis.projection.project import MAX_TIMES, last_count
    from ...tables.model_time import DAYS

    try:
        is_date = re.fullmatch(r"\d{4}-\d\d-\d\d", until)
        last = np.datetime64(datetime.date.fromisoformat(until)) if is_date else float(until)
    except ValueError:
        raise InputError(
            f"--until is a number or a date such as 2020-04-15, not {until!r}."
        ) from None
    begin, end = last_count(fit), float(in_model_time(fit.model, np.array([last]), "--until")[0])
    if not begin < end < math.inf:
        raise InputError(
            f"--until must be after the last count, at t = {begin:.10g}, but is {until}. It is a "
            "time on the model's clock, and not a length of time."
        )
    gaps = np.concatenate(
        [np.diff(in_model_time(fit.model, each.cases.times, "")) for each in fit.series.values()]
    )
    step = float(np.quantile(gaps, 0.5, method="lower")) if gaps.size else end - begin
    if (count := math.ceil((end - begin) / step - 1e-9)) > MAX_TIMES:
        raise InputError(f"--until {until} is more than {MAX_TIMES:,} counts ahead. Come nearer.")
    t = np.append(begin + step * np.arange(1, count), end)
    if fit.cases.dated:
        days = t * DAYS[str(fit.model.time_unit)]
        if np.allclose(days, np.round(days), rtol=0, atol=1e-6):
            return np.datetime64(fit.model.origin, "D") + np.round(days).astype("timedelta64[D]")
    return t
