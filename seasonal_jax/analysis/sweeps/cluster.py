"""Run the chunks of a sweep on the workers of a Dask cluster."""

import contextlib
import itertools
import pickle
import time
import uuid
import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError
from typing import TYPE_CHECKING

import numpy as np

from ... import __version__
from ...errors import InputError, SeasonalWarning, SolveError, require_extra
from .design import Design
from .job import Job
from .local import Finished

if TYPE_CHECKING:
    from distributed import Client, Future

_SECONDS_TO_CONNECT = 3
_SECONDS_BETWEEN_CHECKS = 1.0
# A design up to this size is sent once, and the workers form its points themselves.
_MOST_VALUES_SHIPPED = 2**17


@contextlib.contextmanager
def connected(client: "Client | str | None") -> "Iterator[Client | None]":
    """None; the user's Dask client, left open; or one for an address, closed afterwards."""
    if client is None:
        yield None
        return
    distributed = require_extra("distributed", "cluster", "A sweep on a cluster")
    if isinstance(client, distributed.Client):
        if client.status != "running":
            raise InputError(f"The Dask client is {client.status}. Connect a new one.")
        yield client
        return
    if not isinstance(client, str) or not client.strip():
        raise InputError(
            "client must be a dask.distributed.Client or a scheduler's address, such as "
            f"'tcp://127.0.0.1:8786', but is {client!r:.80}."
        )
    try:
        own = distributed.Client(client, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {client!r} ({error}). Check the address "
            "(tcp://HOST:PORT) and that the scheduler runs, or leave it out to use this machine."
        ) from None
    with own:
        yield own


def run_on_cluster(job: Job, design: Design, chunks: Iterable[range], client: "Client") -> Finished:
    """Solve the chunks on the workers. Results come back here, so workers need no shared disk.

    Dask gives the chunks of a lost worker to the others.
    """
    import cloudpickle
    from distributed import KilledWorker, wait

    name = f"seasonal-jax-sweep-{uuid.uuid4().hex}"
    # As a task, the job is rebuilt by the scheduler wherever it is lost. As bytes, it asks nothing
    # of the scheduler's own environment.
    compact = sum(map(len, design.columns.values())) <= _MOST_VALUES_SHIPPED
    parcel = cloudpickle.dumps((job, design if compact else None))
    shipped = client.submit(_unpack, parcel, __version__, key=name)
    waiting = iter(chunks)
    running: dict[Future[tuple[np.ndarray, np.ndarray]], range] = {}
    try:
        threads, checked = _worker_threads(client), time.monotonic()
        while True:
            for chunk in itertools.islice(waiting, max(3 * max(threads, 1) - len(running), 0)):
                points = chunk if compact else design.points(chunk.start, chunk.stop)
                running[client.submit(_solve, shipped, points, key=(name, chunk.start))] = chunk
            if not running:
                return
            with contextlib.suppress(TimeoutError), client.as_current():
                wait(list(running), _SECONDS_BETWEEN_CHECKS, return_when="FIRST_COMPLETED")
            for future in [future for future in running if future.done()]:
                values, status = future.result()
                yield running.pop(future), values, status
            if time.monotonic() - checked >= _SECONDS_BETWEEN_CHECKS:
                threads, checked = _worker_threads(client, before=threads), time.monotonic()
    except KilledWorker as error:
        raise SolveError(
            f"One chunk brought down several Dask workers, perhaps for lack of memory: {error}"
        ) from None
    except (CancelledError, OSError) as error:
        raise SolveError(
            f"The Dask scheduler was lost ({error}). A sweep to a .zarr store resumes when it is "
            "run again."
        ) from None


def _worker_threads(client: "Client", before: int | None = None) -> int:
    if client.status != "running":
        raise CancelledError(f"the client is {client.status}")
    threads = sum(client.nthreads().values())
    if threads == 0 and before != 0:
        message = "The Dask cluster has no workers. The sweep waits until one joins."
        warnings.warn(message, SeasonalWarning, stacklevel=2)
    return threads


def _unpack(parcel: bytes, version: str) -> tuple[Job, Design | None]:
    if version != __version__:
        raise InputError(
            f"A Dask worker has seasonal_jax {__version__}, and this machine has {version}. "
            "Install the same version on both."
        )
    return pickle.loads(parcel)


def _solve(
    shipped: tuple[Job, Design | None], points: range | np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    job, design = shipped
    if isinstance(points, range):
        assert design is not None
        return job.solve(design.points(points.start, points.stop))
    return job.solve(points)
