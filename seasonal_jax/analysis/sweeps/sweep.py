"""`sweep`: R0, r and the final size over a grid or a table of parameter values."""

import json
import os
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr
from numpy.typing import ArrayLike

from ...errors import InputError, SeasonalWarning
from ...files.sweeps.layout import Layout
from ...files.sweeps.single_file import sweep_path, write_sweep
from ...files.sweeps.store import SweepStore, load_sweep
from ...status import Status
from ..family import Buildable, is_named
from ..quantities import quantities_of
from .cluster import connected
from .design import Design, design_of
from .failures import Failures
from .job import Job
from .run import into_memory, into_store, require_memory

if TYPE_CHECKING:
    import pandas as pd
    from distributed import Client


def sweep(
    model: Buildable,
    quantities: str | Iterable[str],
    grid: "Mapping[str, ArrayLike] | pd.DataFrame",
    gradient: bool | Iterable[str] = False,
    *,
    until: float | None = None,
    among: Iterable[str] | None = None,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    client: "Client | str | None" = None,
    progress: bool = True,
) -> xr.Dataset:
    """`quantities` at every point of `grid`, on every core and every device.

    `model` has named parameters, or is a function that builds a model from named arguments.
    `quantities` are drawn from "R0", "growth_rate" (per unit of the model's time) and "final_size"
    (in its units of population; `until` and `among` are those of `final_size`).

    `grid` maps parameters to their values, and the result has a dimension for each. A data frame
    is a table of samples instead, one a row, along the dimension "sample". `gradient=True` adds
    the derivatives in the swept parameters, named like "dR0/deps"; a list of names chooses others.

    A point that fails is NaN. The variable "status" holds each point's `Status`, the attribute
    "failed" counts the failures, and a warning says why they happened.

    `out` saves the result as .csv, .nc or .zarr, and replaces nothing without `force`. A .zarr
    store is written in chunks, so it may be larger than memory, and the same call resumes it.
    `client` is a Dask client, or a scheduler's address, whose workers do the computing.

    >>> model = sj.load_model("seis_fixed_latency")
    >>> result = sj.sweep(model, ["R0"], {"eps": [0.0, 0.5], "L": [0.25, 0.5, 1.0]})
    >>> result["R0"].shape, round(float(result["R0"].sel(eps=0.5, L=0.25)), 6)
    ((2, 3), 1.131851)
    """
    design = design_of(grid)
    varied = tuple(design.columns)
    job = Job(model, quantities_of(quantities, until, among), varied, _wrt(gradient, varied))
    path = None if out is None else sweep_path(out, force)
    layout = _layout(job, design, recorded=path is not None and path.suffix.lower() != ".csv")
    store = None
    if path and path.suffix.lower() == ".zarr":
        store = SweepStore(
            path, layout, force, lambda k: job.solve(design.points(k, k + 1))[0][:, 0]
        )
    else:
        _require_room(design, layout, path)
    with connected(client) as workers:
        if store is None:
            values, status, failures = into_memory(job, design, workers, progress)
        else:
            failures = into_store(job, design, store, workers, progress)
    _report(failures, path)
    if store is not None:
        store.finish(failures.total)
        return load_sweep(store.destination)
    result = layout.dataset(values, status, failures.total)
    if path is not None:
        write_sweep(result, path, force)
    return result


def _wrt(gradient: bool | Iterable[str], varied: tuple[str, ...]) -> tuple[str, ...]:
    if isinstance(gradient, str):
        return (gradient,)
    if isinstance(gradient, Iterable):
        return tuple(dict.fromkeys(gradient))
    return varied if gradient else ()


def _layout(job: Job, design: Design, recorded: bool) -> Layout:
    notes: dict[str, Any] = {}
    source = job.family.source
    if recorded or is_named(source):
        notes["model"] = json.dumps(job.describe(), ensure_ascii=False)
    if unit := getattr(source, "time_unit", None):
        notes["time_unit"] = unit
    if hasattr(source, "new_infections"):
        notes["new_infections"] = ", ".join(source.new_infections)
    for quantity in job.quantities:
        if quantity.until is not None:
            notes["until"] = float(quantity.until)
        if quantity.among is not None:
            notes["among"] = ", ".join(quantity.among)
    names = tuple(quantity.name for quantity in job.quantities)
    layout = Layout(design.columns, design.is_table, names, job.gradient, notes)
    for name in design.columns:
        if (label := layout.label(name)) in design.columns.keys() - {name}:
            raise InputError(f"The result needs the names {name!r} and {label!r}. Rename one.")
        if label != name:
            message = (
                f"The result has its own {name!r}, so the parameter is called {label!r} there."
            )
            warnings.warn(message, SeasonalWarning, stacklevel=3)
    return layout


def _require_room(design: Design, layout: Layout, path: Path | None) -> None:
    numbers = len(layout.variables)
    if path is not None:  # Writing makes a copy, and a table spells out every point.
        numbers = 2 * (numbers + len(design.columns))
    remedy = "Stream them to a store, with --out NAME.zarr (out='NAME.zarr' in Python)."
    require_memory(design.size, 8 * numbers + 1, f"The grid is too large to hold. {remedy}")


def _report(failures: Failures, path: Path | None) -> None:
    size = failures.design.size
    if path is not None and failures.total == size:
        failures.raise_if_any(f"Every point failed, so there is no result for {path}.")
    if failures.total:
        message = f"{failures.total:,} of {size:,} points failed and are NaN. {failures.reasons()}"
        warnings.warn(message, SeasonalWarning, stacklevel=3)
    if failures.ties and failures.job.gradient:
        message = f"At {failures.ties:,} points, which have the status TIE, {Status.TIE.message}"
        warnings.warn(message, SeasonalWarning, stacklevel=3)
