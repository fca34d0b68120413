"""A sweep that is in memory, written whole as CSV or netCDF."""

import os
from pathlib import Path

import pandas as pd
import xarray as xr

from ...errors import InputError
from ..output import replacing, require_writable, write_csv
from .layout import SAMPLE, stored_name

SUFFIXES = (".csv", ".nc", ".zarr")


def sweep_path(out: str | os.PathLike[str], force: bool) -> Path:
    """`out` as a path, refused now if it would be refused after hours of computing."""
    path = Path(out).expanduser()
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"Cannot tell the format of {path}. End it in {', '.join(SUFFIXES)}.")
    if path.suffix.lower() != ".zarr":
        require_writable(path, force)
    elif not os.path.isdir(path):  # A store that exists decides for itself, since it may resume.
        require_writable(path)
    elif not os.access(path, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write {path}: permission is denied. Choose another place.")
    return path


def as_table(sweep: xr.Dataset) -> pd.DataFrame:
    """One row a point: the parameters, then the results."""
    frame = sweep.to_dataframe(dim_order=list(sweep["status"].dims))
    is_table = SAMPLE in sweep.dims and SAMPLE not in sweep.coords
    return frame.reset_index(drop=is_table)[[*sweep.coords, *sweep.data_vars]]


def write_sweep(sweep: xr.Dataset, path: Path, force: bool) -> None:
    """Write a .csv or .nc file, which appears whole or not at all."""
    stored = sweep.rename_vars({name: stored_name(str(name)) for name in sweep.data_vars})
    if path.suffix.lower() == ".csv":
        write_csv(as_table(stored), path, force)
        return
    with replacing(path, force) as draft:
        # Through memory, because HDF5 does not recover from a write to a full disk.
        draft.write_bytes(stored.to_netcdf(engine="h5netcdf"))
