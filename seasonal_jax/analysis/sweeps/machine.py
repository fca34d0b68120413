"""What this machine offers a sweep: cores and memory."""

import os
from pathlib import Path

import jax
import psutil

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def thread_count() -> int:
    """How many calls to keep in flight so that every core, or every accelerator, stays busy."""
    devices = jax.local_devices()
    if devices[0].platform != "cpu":
        return 2  # One call computes while the next one's points are made and copied.
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return -(-(cores or 1) // len(devices))


def available_memory() -> int:
    """Bytes that this process can still take."""
    available = psutil.virtual_memory().available
    for path in _CONTAINER_LIMITS:
        try:
            available = min(available, int(Path(path).read_text()))
        except (OSError, ValueError):  # No container, or one whose limit reads "max".
            continue
    return available
