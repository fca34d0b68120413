"""Sweeps on disk: a Zarr store that fills chunk by chunk and resumes, and reading a sweep back."""

import contextlib
import math
import os
import shutil
import uuid
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ...errors import InputError, SeasonalWarning, require_extra
from ...status import Status
from .layout import (
    OLDER_PYTHON_MODEL,
    PARAMETER,
    PYTHON_MODEL,
    STATUS,
    STATUS_ATTRIBUTES,
    Layout,
    require_format,
    stored_name,
)

# Enough chunks to share among workers and to lose little to an interruption, but few enough that
# the cost of a file does not show.
_CHUNKS_WANTED = 64
_SMALLEST_CHUNK, _LARGEST_CHUNK = 2**9, 2**18
_POINTS_COMPARED = 64
# What Zarr, h5py and their codecs raise for a file that is damaged or of another kind.
_UNREADABLE = (OSError, ValueError, KeyError, TypeError, RuntimeError)


def load_sweep(path: str | os.PathLike[str]) -> xr.Dataset:
    """A sweep that was saved as `.zarr` or `.nc`, in the units and with the names it had in memory.

    A Zarr store is read on demand, so it may be larger than memory. In an unfinished one, the
    points still to come are NaN with the status `NOT_COMPUTED`.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "R0.nc")
    ...     _ = sj.sweep(sj.load_model("seis_fixed_latency"), ["R0"], {"eps": [0, 1]}, out=path)
    ...     dict(sj.load_sweep(path).sizes)
    {'eps': 2}
    """
    path = Path(path).expanduser()
    if not path.exists():
        raise InputError(f"There is no sweep at {path}. Check the path.")
    if path.is_dir():
        _zarr()
    try:
        if path.is_dir():
            stored = xr.open_zarr(path, chunks=None, consolidated=False)
        else:
            stored = xr.load_dataset(path, engine="h5netcdf")
    except _UNREADABLE as error:
        raise InputError(
            f"Cannot read {path} as a sweep's .zarr store or .nc file ({error}). "
            "A .csv file is a plain table: read it with pandas.read_csv."
        ) from None
    require_format(stored.attrs, path)
    if "failed" not in stored.attrs:
        message = f"The sweep in {path} is unfinished. Run it again to resume it."
        warnings.warn(message, SeasonalWarning, stacklevel=2)
    stored = stored.rename_vars({k: v.attrs.get("long_name", k) for k, v in stored.items()})
    moved = {k: v.attrs.pop(PARAMETER) for k, v in stored.coords.items() if PARAMETER in v.attrs}
    return stored.rename(moved)


class SweepStore:
    """A Zarr store of one sweep, in chunks that are runs of points in row-major order.

    Zarr writes each file atomically, and a chunk's statuses are written after its values. A store
    that `force` replaces stays as it is until its successor, which grows beside it, is complete.
    """

    def __init__(
        self, path: Path, layout: Layout, force: bool, solve: Callable[[int], np.ndarray]
    ) -> None:
        """Decide whether to start or to resume, or refuse. Nothing is written yet.

        `solve` gives the variables at the point with this number.
        """
        self._solve = solve
        _zarr()
        self.destination = self.path = path
        self.layout = layout
        self.shape = tuple(layout.sizes.values())
        self.identity = layout.identity()
        self.resumes = False
        if _is_vacant(path):
            return
        if not force:
            self._require_same_sweep()
            self.resumes = True
            return
        if not path.is_dir() or not any((path / f).exists() for f in ("zarr.json", ".zgroup")):
            raise InputError(
                f"{path} is not a Zarr store, so even --force will not replace it. "
                "Move it, or choose another name."
            )
        # The command that was interrupted may itself have said --force.
        self.resumes = self._can_resume() and "failed" not in self._open().attrs
        if not self.resumes:
            self.path = path.with_name(f"{path.name}.new")
            self.resumes = self._can_resume()
            if not self.resumes and not _is_vacant(self.path) and not self._is_sweep():
                raise InputError(f"Replacing {path} needs the name {self.path}. Move that away.")

    def open(self) -> None:
        """Create the store, or clear away what an interrupted write left in it."""
        with self._writing():
            if not self.resumes:
                self._create()
            self._attach(self._open("r+"))
            if self.group.attrs["sweep"] != self.identity:
                self.group.attrs.update(
                    {"sweep": self.identity, "model": self.layout.notes["model"]}
                )
            for leftover in self.path.rglob("*.partial"):
                leftover.unlink(missing_ok=True)

    def _attach(self, group: Any) -> None:
        self.group = group
        folders = self.layout.folders
        # Release 0.1.0 numbered no folder.
        self.arrays = [
            group[folders[name] if folders[name] in group else stored_name(name)]
            for name in self.layout.variables
        ]
        self.status = self.group[STATUS]
        self.chunk_shape = self.status.chunks
        self.chunk_counts = [-(-n // m) for n, m in zip(self.shape, self.chunk_shape, strict=True)]

    def chunks(self) -> Iterator[range]:
        """Every chunk, as its run of points."""
        for number in range(math.prod(self.chunk_counts)):
            corner = np.multiply(np.unravel_index(number, self.chunk_counts), self.chunk_shape)
            start = int(np.ravel_multi_index(tuple(corner), self.shape))
            yield range(start, start + math.prod(self._locate(start)[1]))

    def stored_status(self, chunk: range) -> np.ndarray | None:
        """The chunk's statuses, if all its files are there and pass their checksums."""
        region, _ = self._locate(chunk.start)
        index = tuple(part.start // m for part, m in zip(region, self.chunk_shape, strict=True))
        try:
            for array in (*self.arrays, self.status):
                if not (self.path / array.path / array.metadata.encode_chunk_key(index)).exists():
                    return None
                last_read = array[region]
        except _UNREADABLE:
            return None
        return last_read.ravel()

    def write(self, chunk: range, values: np.ndarray, status: np.ndarray) -> None:
        region, shape = self._locate(chunk.start)
        with self._writing():
            for array, row in zip((*self.arrays, self.status), (*values, status), strict=True):
                # By default Zarr leaves out a chunk of nothing but NaN, which would look missing.
                array.with_config({"write_empty_chunks": True})[region] = row.reshape(shape)

    def finish(self, failed: int) -> None:
        """Mark the sweep complete, and put it in the place of the store that it replaces."""
        with self._writing():
            if self.group.attrs.get("failed") != failed:
                self.group.attrs["failed"] = failed
            if self.path != self.destination:
                _move_over(self.path, self.destination)

    def _locate(self, start: int) -> tuple[tuple[slice, ...], tuple[int, ...]]:
        """The region of the chunk that begins at point `start`, and its shape."""
        corner = map(int, np.unravel_index(start, self.shape))
        limits = zip(corner, self.chunk_shape, self.shape, strict=True)
        region = tuple(slice(i, min(i + m, n)) for i, m, n in limits)
        return region, tuple(part.stop - part.start for part in region)

    def _open(self, mode: str = "r") -> Any:
        return _zarr().open_group(self.path, mode=mode)

    def _require_same_sweep(self) -> None:
        remedy = "Choose another name, or replace it with --force (force=True in Python)."
        if not self._is_sweep():
            raise InputError(f"{self.path} exists, and is not a sweep's store. {remedy}")
        attributes = self._open().attrs
        require_format(attributes, self.path)
        recorded = attributes.get("sweep", {})
        differences = [key for key, value in self.identity.items() if recorded.get(key) != value]
        if differences == ["model"] and self._is_same_function(recorded.get("model", {})):
            return
        if differences:
            raise InputError(
                f"{self.path} holds a different sweep: it differs in its "
                f"{' and '.join(differences)}, so it cannot be resumed. {remedy}"
            )

    def _is_same_function(self, recorded: dict[str, Any]) -> bool:
        """Whether stored points come out again, for a model built in Python before an upgrade.

        Its digest changes with the release of JAX, and the older one did with that of this package.
        """
        model, group = self.identity["model"], self._open()
        upgraded = PYTHON_MODEL in recorded and recorded.get("jax") != model.get("jax")
        if PYTHON_MODEL not in model or not (upgraded or OLDER_PYTHON_MODEL in recorded):
            return False
        self._attach(group)
        stored = [chunk for chunk in self.chunks() if self.stored_status(chunk) is not None]
        spread = np.linspace(0, 1, _POINTS_COMPARED)
        chosen = [stored[round(x * (len(stored) - 1))] for x in spread] if stored else []
        shares = np.append(spread[::2], spread[1::2])
        points = [
            chunk[round(x * (len(chunk) - 1))] for chunk, x in zip(chosen, shares, strict=False)
        ]
        rows = [self.layout.variables.index(name) for name in self.layout.quantities]
        then = [[self.arrays[row][np.unravel_index(k, self.shape)] for row in rows] for k in points]
        now = [self._solve(k)[rows] for k in points]
        return np.allclose(now, then, rtol=2e-6, atol=1e-12, equal_nan=True)

    def _is_sweep(self) -> bool:
        try:
            return "sweep" in self._open().attrs
        except _UNREADABLE:
            return False

    def _can_resume(self) -> bool:
        with contextlib.suppress(InputError):
            self._require_same_sweep()
            return True
        return False

    def _create(self) -> None:
        zarr = _zarr()
        needed = math.prod(self.shape) * 8 * len(self.layout.variables)
        free = shutil.disk_usage(self.path.parent).free
        if needed > free:
            message = (
                f"{self.path} will take {needed / 1e9:,.1f} GB, and its disk has "
                f"{free / 1e9:,.1f} GB free. If the disk fills, the sweep can be resumed."
            )
            warnings.warn(message, SeasonalWarning, stacklevel=2)
        # Built under another name, so that a store is either whole or absent.
        draft = _hidden_name(self.path)
        try:
            attributes = self.layout.attributes | {"sweep": self.identity}
            self._add_arrays(zarr.create_group(draft, zarr_format=3, attributes=attributes))
            with warnings.catch_warnings():  # xarray warns without it, and Zarr warns with it.
                warnings.filterwarnings("ignore", "Consolidated metadata")
                zarr.consolidate_metadata(draft)
            _move_over(draft, self.path)
        finally:
            shutil.rmtree(draft, ignore_errors=True)

    def _add_arrays(self, group: Any) -> None:
        codecs, layout, folders = _zarr().codecs, self.layout, self.layout.folders
        # xarray indexes a dimension by the array of the same name.
        dimensions = {name: folders.get(name, name) for name in layout.sizes}
        for name, (dimension, values) in layout.coordinates.items():
            group.create_array(
                folders[name],
                data=values,
                dimension_names=[dimensions[dimension]],
                fill_value=np.nan,
                attributes={} if folders[name] == name else {PARAMETER: name},
            )
        shared = {
            "shape": self.shape,
            "chunks": _chunk_shape(self.shape),
            "dimension_names": list(dimensions.values()),
        }
        listed = " ".join(folders[name] for name in layout.coordinates)
        columns = {"coordinates": listed} if layout.is_table else {}
        for name in layout.variables:
            group.create_array(
                folders[name],
                dtype="float64",
                fill_value=np.nan,
                compressors=[codecs.Crc32cCodec()],  # Full-precision results hardly compress.
                attributes={"long_name": name, **columns},
                **shared,
            )
        group.create_array(
            STATUS,
            dtype="int8",
            fill_value=Status.NOT_COMPUTED.value,
            compressors=[codecs.ZstdCodec(), codecs.Crc32cCodec()],
            attributes=STATUS_ATTRIBUTES | columns,
            **shared,
        )

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"Cannot write to {self.path}: {error.strerror or error}. Nothing already stored "
                "is lost. Free some space or correct the path, then run the same sweep to resume."
            ) from None


def _zarr() -> Any:
    return require_extra("zarr", "cluster", "A .zarr store")


def _chunk_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Whole trailing dimensions, an even share of the next, and one step of those before."""
    room = min(max(math.prod(shape) // _CHUNKS_WANTED, _SMALLEST_CHUNK), _LARGEST_CHUNK)
    lengths: list[int] = []
    for length in reversed(shape):
        pieces = -(-length // max(room, 1))
        lengths.insert(0, -(-length // pieces))
        room //= length
    return tuple(lengths)


def _is_vacant(path: Path) -> bool:
    return not path.exists() or (path.is_dir() and not any(path.iterdir()))


def _hidden_name(path: Path) -> Path:
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}")


def _move_over(source: Path, target: Path) -> None:
    """Rename a folder, deleting the one in its way only once the new one is in place."""
    old = _hidden_name(target)
    if target.exists():
        target.rename(old)
    source.rename(target)
    shutil.rmtree(old, ignore_errors=True)
