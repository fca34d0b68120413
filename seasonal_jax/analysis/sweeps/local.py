"""Run the chunks of a sweep on this machine."""

import itertools
import threading
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

import numpy as np

from .design import Design
from .job import Job
from .machine import thread_count

# Chunks as they finish: the run of points, its rows of values and its statuses.
Finished = Generator[tuple[range, np.ndarray, np.ndarray], None, None]


def run_locally(job: Job, design: Design, chunks: Iterable[range]) -> Finished:
    """Solve the chunks on every core.

    XLA runs a loop over small blocks on one core, but calls from different threads run side by
    side and release the GIL, so threads need no extra CPU devices and no global setting.
    """
    stop = threading.Event()

    def solve(chunk: range) -> tuple[range, np.ndarray, np.ndarray]:
        return chunk, *job.solve(design.points(chunk.start, chunk.stop), stop)

    waiting: Iterator[range] = iter(chunks)
    first = list(itertools.islice(waiting, 2))
    if len(first) < 2:  # Starting a thread would take longer than a small sweep.
        yield from map(solve, first)
        return
    threads, waiting = thread_count(), itertools.chain(first, waiting)
    running: set[Future] = set()
    with ThreadPoolExecutor(threads, thread_name_prefix="seasonal_jax") as pool:
        try:
            while True:
                # Only a few chunks are ahead of the consumer, which bounds the memory.
                more = itertools.islice(waiting, 2 * threads + 1 - len(running))
                running |= {pool.submit(solve, chunk) for chunk in more}
                if not running:
                    return
                done, running = wait(running, return_when=FIRST_COMPLETED)
                yield from (future.result() for future in done)
        finally:
            stop.set()
