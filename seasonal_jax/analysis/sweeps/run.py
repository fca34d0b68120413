"""Feed the chunks of a sweep to this machine or a cluster, and gather them in memory or a store."""

import contextlib
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import numpy as np

from ...errors import InputError
from .cluster import run_on_cluster
from .design import Design
from .failures import Failures
from .job import Job
from .local import run_locally
from .machine import available_memory, thread_count
from .progress import Progress

if TYPE_CHECKING:
    from distributed import Client

    from ...files.sweeps.store import SweepStore

# Several chunks a thread even out their costs; each one adds some 0.1 ms of Python.
_CHUNKS_PER_THREAD = 4
_LARGEST_CHUNK = 2**16
# A task costs a cluster milliseconds, and the workers' block size is not known here.
_CLUSTER_CHUNKS_PER_THREAD, _CLUSTER_WIDTH = 16, 16
_ALWAYS_FITS = 2**26


def require_memory(points: int, bytes_per_point: int, remedy: str) -> None:
    """Refuse a result that would not leave room to work in."""
    needed = points * bytes_per_point
    if needed > _ALWAYS_FITS and needed > 0.8 * (free := available_memory()):
        raise InputError(
            f"{points:,} points need {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB "
            f"is free. {remedy}"
        )


def into_memory(
    job: Job, design: Design, client: "Client | None" = None, progress: bool = True
) -> tuple[np.ndarray, np.ndarray, Failures]:
    """The job's rows of values at every point, the statuses, and the failures."""
    size = design.size
    values = np.empty((job.row_count, size))
    status = np.empty(size, np.int8)

    def keep(chunk: range, chunk_values: np.ndarray, chunk_status: np.ndarray) -> None:
        values[:, chunk.start : chunk.stop] = chunk_values
        status[chunk.start : chunk.stop] = chunk_status

    if client is None:
        count, width = _CHUNKS_PER_THREAD * thread_count(), job.width
    else:
        threads = max(sum(client.nthreads().values()), 2)
        count, width = _CLUSTER_CHUNKS_PER_THREAD * threads, _CLUSTER_WIDTH
    length = width * -(-min(size, _LARGEST_CHUNK * count) // (count * width))
    chunks = (range(start, min(start + length, size)) for start in range(0, size, length))
    failures = Failures(job, design)
    _run(chunks, keep, failures, client, Progress(size, 0, progress))
    return values, status, failures


def into_store(
    job: Job, design: Design, store: "SweepStore", client: "Client | None", progress: bool
) -> Failures:
    """Compute and write the chunks that the store lacks. The failures count the stored ones too."""
    store.open()
    failures = Failures(job, design)
    finished, done = set(), 0
    for chunk in store.chunks() if store.resumes else ():
        if (status := store.stored_status(chunk)) is not None:
            failures.add(chunk, status)
            finished.add(chunk.start)
            done += len(chunk)
    bar = Progress(design.size, done, progress)
    if done:
        bar.say(f"{done:,} of {design.size:,} points are already in {store.path}")
    missing = (chunk for chunk in store.chunks() if chunk.start not in finished)
    _run(missing, store.write, failures, client, bar)
    return failures


def _run(
    chunks: Iterable[range],
    keep: Callable[[range, np.ndarray, np.ndarray], None],
    failures: Failures,
    client: "Client | None",
    progress: Progress,
) -> None:
    work = failures.job, failures.design, chunks
    results = run_locally(*work) if client is None else run_on_cluster(*work, client)
    with contextlib.closing(results), contextlib.closing(progress):
        for chunk, values, status in results:
            keep(chunk, values, status)
            failures.add(chunk, status)
            progress.advance(len(chunk))
