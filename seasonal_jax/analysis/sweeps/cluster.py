"""Run the chunks of a sweep on the workers of a Dask cluster."""

import contextlib
import functools
import itertools
import pickle
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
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

# A chunk's rows of values and its statuses, or else why the worker cannot solve it.
Answer = tuple[np.ndarray, np.ndarray] | str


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
    shipped, task = client.submit(bytes, parcel, key=name), _task(name)
    waiting = iter(chunks)
    running: dict[Future[Answer], range] = {}
    try:
        threads, checked = _worker_threads(client), time.monotonic()
        while True:
            for chunk in itertools.islice(waiting, max(3 * max(threads, 1) - len(running), 0)):
                points = chunk if compact else design.points(chunk.start, chunk.stop)
                future = client.submit(task, shipped, pickle.dumps(points), key=(name, chunk.start))
                running[future] = chunk
            if not running:
                return
            with contextlib.suppress(TimeoutError), client.as_current():
                wait(list(running), _SECONDS_BETWEEN_CHECKS, return_when="FIRST_COMPLETED")
            for future in [future for future in running if future.done()]:
                if isinstance(answer := future.result(), str):
                    raise InputError(answer)
                yield running.pop(future), *answer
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


def _task(sweep: str) -> Callable[[bytes, bytes], Answer]:
    """What a worker runs for each chunk. One may join at any time, so each chunk checks its own.

    A local function that uses no global is pickled whole. The scheduler therefore needs no copy of
    this package, and a worker that has none gets far enough to say so.
    """
    module, version = __name__, __version__

    def solve(parcel: bytes, points: bytes) -> "Answer":
        import importlib

        from distributed import get_worker

        try:
            found = importlib.import_module("seasonal_jax").__version__
            if found == version:
                return importlib.import_module(module).solve_parcel(sweep, parcel, points)
            fault = f"has seasonal_jax {found}"
        except ImportError as error:
            fault = f"cannot import what the sweep needs ({error})"
        return (
            f"The Dask worker at {get_worker().address} {fault}. On every worker, install "
            f"seasonal_jax {version}, as on this machine, with the extra `cluster` and any module "
            "of your own that builds the model. Then restart the workers."
        )

    return solve


def solve_parcel(sweep: str, parcel: bytes, points: bytes) -> tuple[np.ndarray, np.ndarray]:
    """On a worker, the job in `parcel` at the pickled `points`, or at a run of its design."""
    (job, design), chosen = _unpacked(sweep, parcel), pickle.loads(points)
    if isinstance(chosen, range):
        assert design is not None
        return job.solve(design.points(chosen.start, chosen.stop))
    return job.solve(chosen)


@functools.lru_cache(maxsize=4)
def _unpacked(sweep: str, parcel: bytes) -> tuple[Job, Design | None]:
    """Once for each sweep, since the same bytes may name a function that has changed."""
    return pickle.loads(parcel)
