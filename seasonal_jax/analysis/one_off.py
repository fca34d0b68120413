"""Run a solver whose result is wanted once, so that tracing and compiling are all of its cost.

JAX's compilation cache is keyed by the traced program, so it saves nothing of the tracing. Where
that cache is on, the traced program is kept beside it.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import threading
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from jax import export

from ..errors import InputError
from ..files.output import replacing

# These compile several times faster, and leave the digits as they are.
_SIMPLE_KERNELS = {"xla_cpu_use_fusion_emitters": False}
_UNOPTIMISED = {"xla_backend_optimization_level": 0}
_TRACED_WITH = ("jax", "jaxlib", "diffrax", "equinox", "numpy", "scipy", "sympy")

# Tracing holds Python's lock and compiling does not. Taking turns lets the two overlap.
_tracing = threading.Lock()
_preparing: dict[str, threading.Lock] = defaultdict(threading.Lock)
_compiled: dict[str, Any] = {}


def run_once(function: Callable[..., Any], name: str, light: bool, *arguments: Any) -> Any:
    """`function(*arguments)` in NumPy. Both are arrays, or plain tuples and lists of them.

    `name` must tell apart any two functions that this version of the package could pass. For
    `light` work, the machine code is not optimised.
    """
    shapes = [str(jax.typeof(leaf)) for leaf in jax.tree.leaves(arguments)]
    key = hashlib.sha256(repr((_versions(), jax.default_backend(), name, shapes)).encode())
    with _preparing[digest := key.hexdigest()]:
        if digest not in _compiled:
            with _tracing:
                lowered = jax.jit(_traced(function, digest, arguments).call).lower(*arguments)
            _compiled[digest] = _compile(lowered, light)
    return jax.device_get(_compiled[digest](*arguments))


def _folder() -> Path | None:
    """Where traced programs are kept, if JAX keeps compiled ones on this machine."""
    config: Any = jax.config
    cache = config.jax_compilation_cache_dir if config.jax_enable_compilation_cache else None
    return Path(cache, "traced") if cache and "://" not in cache else None


def _traced(function: Callable[..., Any], digest: str, arguments: Any) -> export.Exported:
    path = None if (folder := _folder()) is None else folder / digest
    if path is not None:
        with contextlib.suppress(OSError):
            stored = path.read_bytes()
            if stored[:32] == hashlib.sha256(stored[32:]).digest():
                return export.deserialize(bytearray(stored[32:]))
    traced = export.export(jax.jit(function))(*arguments)
    if path is not None:
        with contextlib.suppress(OSError, InputError):  # A full disk costs only time.
            path.parent.mkdir(parents=True, exist_ok=True)
            content = traced.serialize()
            with replacing(path) as draft:
                draft.write_bytes(hashlib.sha256(content).digest() + content)
    return traced


def _compile(lowered: Any, light: bool) -> Any:
    if jax.default_backend() == "cpu":
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # XLA may drop an option one day.
            return lowered.compile(_SIMPLE_KERNELS | (_UNOPTIMISED if light else {}))
    return lowered.compile()


@functools.cache
def _versions() -> str:
    """What changes whenever the package's source or a library that shapes a program does."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return " ".join([digest.hexdigest(), *map(importlib.metadata.version, _TRACED_WITH)])
