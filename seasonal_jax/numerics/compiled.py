"""The one cache of compiled programs, and of the analyses that lead to them.

Each program takes hundreds of memory maps, of which Linux allows a process about 65,000. So the
programs that were used longest ago are dropped in time, and are compiled or loaded again if needed.
"""

import contextlib
import contextvars
import functools
import gc
import pickle
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import NamedTuple, ParamSpec, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jax.stages import Compiled
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from . import disk_cache
from .types import Numbers
from .xla import executables, on_demand
from .xla.executables import Effort

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_MOST_ENTRIES = 512


class Skeleton(NamedTuple):
    """All of a pytree but its arrays, whose places are None."""

    structure: PyTreeDef
    static: tuple[Hashable, ...]

    def build(self, arrays: Sequence[Numbers | jax.ShapeDtypeStruct]) -> PyTree:
        """The pytree with these arrays."""
        remaining = iter(arrays)
        leaves = [next(remaining) if leaf is None else leaf for leaf in self.static]
        return jax.tree.unflatten(self.structure, leaves)


def split(tree: PyTree) -> tuple[Skeleton, list[Numbers]]:
    """A pytree's skeleton, and its arrays and floats."""
    leaves, structure = jax.tree.flatten(tree)
    leaves = [np.float64(leaf) if isinstance(leaf, float) else leaf for leaf in leaves]
    static = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    return Skeleton(structure, static), list(filter(eqx.is_array, leaves))


def run(function: Callable[..., Result], *arguments: object, effort: Effort = "usual") -> Result:
    """`function(*arguments)`, compiled, for arguments that are known now.

    Their arrays and floats are traced and the rest is static. The function must be defined at the
    top of a module, and must return only arrays.
    """
    return program(function, *arguments, effort=effort)(*map(np.asarray, split(arguments)[1]))


def program(function: Callable[..., Result], *arguments: object, effort: Effort) -> Compiled:
    """What `run` calls on the arrays of the `arguments`."""
    (skeleton, arrays), place = split(arguments), on_demand.place()
    shapes = tuple((array.shape, array.dtype) for array in arrays)
    device = place or jax.config.values["jax_default_device"]

    def make() -> Compiled:
        kinds = [jax.ShapeDtypeStruct(*shape, sharding=place) for shape in shapes]
        machine = None if device else executables.machine()
        key = function, skeleton.build(kinds), effort, machine
        path = disk_cache.path_for(key) if machine else None
        if stored := disk_cache.read(path):
            return executables.from_bytes(stored)
        with contextlib.nullcontext() if place else _tracing:
            context = contextvars.copy_context()
            context.run(executables.effort_in_force.set, effort)
            lowered = context.run(_jit(function, skeleton, "_stored" if path else "").lower, *kinds)
        if path is None:
            return executables.compile_with(lowered, effort)
        compiled, content = executables.compile_to_store(lowered, effort)
        if content:
            disk_cache.write(path, content)
        return compiled

    return kept((function, skeleton, shapes, effort, device), make)


def staged(function: Callable[..., Result], *arguments: object) -> Result:
    """The same call on arguments that may be traced. It is traced once, however often it is met."""
    skeleton, arrays = split(arguments)
    key = function, skeleton, executables.effort_in_force.get() == "least"
    return kept(key, lambda: _jit(function, skeleton))(*arrays)


def remembered(analyse: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Keep the results of a function of hashable arguments, on disk too. They must pickle."""

    @functools.wraps(analyse)
    def recall(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        def make() -> Result:
            path = disk_cache.path_for((analyse, arguments, named))
            if stored := disk_cache.read(path):
                return pickle.loads(stored)
            result = analyse(*arguments, **named)
            if path:
                disk_cache.write(path, pickle.dumps(result))
            return result

        return kept((analyse, arguments, *named.items()), make)

    return recall


def _jit(
    function: Callable[..., Result], skeleton: Skeleton, label: str = ""
) -> jax.stages.Wrapped:
    # JAX's own caches hold on to a program for as long as its function lives.
    def call(*arrays: Numbers) -> Result:
        return function(*skeleton.build(list(arrays)))

    call.__name__ = function.__name__ + label
    return jax.jit(call)


class _Entry:
    """A value that is made once, however many threads ask for it."""

    def __init__(self) -> None:
        self.making = threading.RLock()
        self.made: list[object] = []


_entries: OrderedDict[Hashable, _Entry] = OrderedDict()
_next_count = 0.0
_listing = threading.Lock()
# Tracing holds Python's lock and compiling does not. Taking turns lets the two overlap.
_tracing = threading.RLock()


def kept(key: Hashable, make: Callable[[], Result]) -> Result:
    """What `make` gave for this key, if it has not been dropped since."""
    with _listing:
        entry = _entries[key] = _entries.pop(key) if key in _entries else _Entry()
    with entry.making:
        if not entry.made:
            _make_room()
            entry.made.append(make())
    return cast(Result, entry.made[0])


def _make_room() -> None:
    global _next_count
    if time.monotonic() < _next_count:  # Counting the maps takes milliseconds.
        return
    _next_count = time.monotonic() + 1
    while len(_entries) > _MOST_ENTRIES or (len(_entries) > 8 and _share_of_maps_used() > 0.6):
        with _listing:
            dropped = [_entries.popitem(last=False) for _ in range(len(_entries) // 3)]
        del dropped
        gc.collect()


def _share_of_maps_used() -> float:
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_bytes())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except (OSError, ValueError):
        return 0.0
