"""Timing and printing that all benchmarks share."""

import resource
import sys
import time
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax

Setting = TypeVar("Setting")

missed: list[str] = []


def seconds(function: Callable[[], Any]) -> float:
    """The wall time of one call, with JAX's work finished."""
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def best_time(function: Callable[[], Any], repeats: int = 5) -> float:
    """The least wall time of several calls."""
    return min(seconds(function) for _ in range(repeats))


def loosest(settings: Iterable[Setting], error: Callable[[Setting], float], most: float) -> Setting:
    """The first setting that is accurate enough."""
    return next(setting for setting in settings if error(setting) <= most)


def peak_memory() -> float:
    """The peak resident memory of this process so far, in GB."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e9 if sys.platform == "darwin" else peak * 1024 / 1e9


def arithmetic_peak() -> float:
    """Floating-point operations a second on all cores, as a large float64 matrix product shows."""
    matrix, square = jax.numpy.ones((2048, 2048), "float64"), jax.jit(lambda x: x @ x)
    return 2 * len(matrix) ** 3 / best_time(lambda: square(matrix))


def report(
    label: str,
    value: float,
    unit: str = "",
    at_least: float | None = None,
    at_most: float | None = None,
) -> None:
    """Print one figure, and whether it meets its target."""
    bounds = {"≥": at_least, "≤": at_most}
    target = " and ".join(
        f"{sign} {bound:g}" for sign, bound in bounds.items() if bound is not None
    )
    met = (at_least is None or value >= at_least) and (at_most is None or value <= at_most)
    if not met:
        missed.append(label)
    verdict = f"target {target}: {'met' if met else 'MISSED'}" if target else ""
    print(f"  {label:<68} {value:>10.4g} {unit:<8} {verdict}".rstrip(), flush=True)
