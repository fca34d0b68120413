"""How a sweep's time and memory grow with its size, and its speed with the number of workers.

Time: R0 of `seis_fixed_latency` on square grids over the same ranges, held in memory; the best of
several calls after compilation. Memory: the largest resident size, sampled every few milliseconds,
while the same sweep streams to a Zarr store. Workers: the final size of `h1n1_sir` on a Dask
cluster on 127.0.0.1, each worker pinned to one core where the system allows it.
"""

import os
import tempfile
import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from distributed import Client, LocalCluster

import seasonal_jax as sj

from . import ages
from .harness import best_time, peak_memory, report, seconds

TIMED_SIDES = (317, 1000, 3163)
STREAMED_SIDES = (1582, 6325)
STREAMED_AGES = (2_000, 40_000)
CLUSTER_SIDE = 500


def sweep_r0(model: Any, side: int, **options: Any) -> None:
    grid = {"eps": np.linspace(0, 1, side), "L": np.linspace(0, 1, side)}
    assert sj.sweep(model, "R0", grid, progress=False, **options).attrs["failed"] == 0


def sweep_ages(points: int, **options: object) -> None:
    model, grid = sj.Compartments(**ages.with_strata(3)), {"usual[1, 2]": np.linspace(0, 4, points)}
    assert sj.sweep(model, "R0", grid, progress=False, **options).attrs["failed"] == 0


def streaming_memory(sweep: Callable[..., None]) -> float:
    """In GB. The process's own record of its peak would show only that of compiling."""
    process, finished = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not finished.wait(0.005):
            sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        with tempfile.TemporaryDirectory() as folder:
            sweep(out=Path(folder, "R0.zarr"))
    finally:
        finished.set()
        watcher.join()
    return max(sizes) / 1e9


def pin(process_id: int, core: int) -> None:
    for thread in psutil.Process(process_id).threads():
        os.sched_setaffinity(thread.id, {core})


def cluster_time(workers: int) -> float:
    model = sj.load_model("h1n1_sir")
    grid = {"eps": np.linspace(0, 1, CLUSTER_SIDE), "t0": np.linspace(0, 1, CLUSTER_SIDE)}
    with (
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
        ) as cluster,
        Client(cluster) as client,
    ):
        if hasattr(os, "sched_getaffinity"):
            cores = sorted(os.sched_getaffinity(0))
            for index, process_id in enumerate(client.run(os.getpid).values()):
                pin(process_id, cores[index % len(cores)])
        run = partial(sj.sweep, model, "final_size", grid, client=client, progress=False)
        run()
        return best_time(run, 2)


def main() -> None:
    model = sj.load_model("seis_fixed_latency")
    report("first call, with compilation", seconds(partial(sweep_r0, model, 1)), "s")
    report("a later call with one point", 1e3 * best_time(partial(sweep_r0, model, 1), 50), "ms")

    streamed = [streaming_memory(partial(sweep_r0, model, side)) for side in STREAMED_SIDES]
    for side, memory in zip(STREAMED_SIDES, streamed, strict=True):
        report(f"memory while streaming {side**2:,} values", memory, "GB")
    report("the larger over the smaller", streamed[1] / streamed[0], "×", at_most=1.2)

    costs = []
    for side in TIMED_SIDES:
        repeats = max(3, min(TIMED_SIDES[-1] ** 2 // side**2, 100))
        costs.append(1e6 * best_time(partial(sweep_r0, model, side), repeats) / side**2)
        report(f"time a point at {side**2:,} points", costs[-1], "µs")
    report("the greatest over the least", max(costs) / min(costs), "×", at_most=1.2)
    label = f"peak memory with {TIMED_SIDES[-1] ** 2:,} values held, compiling included"
    report(label, peak_memory(), "GB", at_most=1.5)

    sweep_ages(1)
    for points in STREAMED_AGES:
        memory = streaming_memory(partial(sweep_ages, points))
        report(f"memory while streaming R0 of three ages at {points:,} contacts", memory, "GB")

    one, two = cluster_time(1), cluster_time(2)
    report(f"{CLUSTER_SIDE**2:,} final sizes on one worker", one, "s")
    report("two workers over one", one / two, "×", at_least=1.7)
