"""Keep work between processes, beside JAX's compilation cache and only where that is on."""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import importlib.machinery
import os
import stat
import sys
import types
import uuid
from pathlib import Path

import jax
import numpy as np

_PACKAGE = __name__.partition(".")[0]
_LIBRARIES = ("jax", "jaxlib", "diffrax", "equinox", "numpy", "scipy", "sympy")
_SETTINGS = ("jax_enable_x64", "jax_default_matmul_precision", "jax_disable_most_optimizations")
_MOST_BYTES = 2**30
_MOST_FILES = 4096  # Each is looked at whenever a folder is trimmed.
# JAX calls an entry of its own cache NAME-DIGEST-cache, after the program.
_JAX_SUFFIX = "-cache"


class _Foreign(Exception):
    """A user's own class or function, whose code may change while its name does not."""


def folder() -> Path | None:
    """Where work is kept, if JAX keeps compiled code on this machine."""
    settings = jax.config.values
    cache = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    return Path(cache, "programs") if cache and "://" not in cache else None


def path_for(key: object) -> Path | None:
    """The file for what `key` determines, or None if it is not to be kept."""
    if (parent := folder()) is None:
        return None
    settings = [jax.config.values.get(name) for name in _SETTINGS], os.environ.get("XLA_FLAGS")
    try:
        text = repr((_versions(), settings, _described(key)))
    except _Foreign:
        return None
    return parent / hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()


def read(path: Path | None) -> bytes | None:
    """What was written there, unless it is missing or damaged."""
    with contextlib.suppress(OSError):
        stored = path.read_bytes() if path else b""
        if stored[:32] == hashlib.sha256(stored[32:]).digest():
            return stored[32:]
    return None


def write(path: Path, content: bytes) -> None:
    """Store `content`, and drop the oldest files once there are too many bytes."""
    draft = path.with_name(uuid.uuid4().hex)
    with contextlib.suppress(OSError):  # A full disk costs only time.
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_bytes(hashlib.sha256(content).digest() + content)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    _trim(path.parent)


def trim_jax_entries() -> None:
    """Hold JAX's own cache to the same bounds. Its setting for that needs another package."""
    if programs := folder():
        _trim(programs.parent, _JAX_SUFFIX)


def drop_jax_entries(program: str) -> None:
    """Delete JAX's entries for programs of this name. It never writes over one that is damaged."""
    if programs := folder():
        for entry in _files(programs.parent, _JAX_SUFFIX):
            if entry.name.removesuffix(_JAX_SUFFIX).rpartition("-")[0] == program:
                with contextlib.suppress(OSError):
                    os.unlink(entry)


def _trim(parent: Path, suffix: str = "") -> None:
    room = _MOST_BYTES
    newest_first = sorted(_files(parent, suffix), key=lambda entry: -entry.stat().st_mtime)
    for number, entry in enumerate(newest_first):
        if (room := room - entry.stat().st_size) < 0 or number >= _MOST_FILES:
            with contextlib.suppress(OSError):
                os.unlink(entry)


def _files(parent: Path, suffix: str) -> list[os.DirEntry[str]]:
    """The files with this suffix. Each has its `stat` already, as another process may delete it."""
    found = []
    with contextlib.suppress(OSError), os.scandir(parent) as entries:
        for entry in entries:
            with contextlib.suppress(OSError):
                if entry.name.endswith(suffix) and stat.S_ISREG(entry.stat().st_mode):
                    found.append(entry)
    return found


def _described(x: object) -> object:
    if isinstance(x, jax.ShapeDtypeStruct):
        return x.shape, str(x.dtype)
    if isinstance(x, np.ndarray | np.generic):
        return x.shape, str(x.dtype), x.tobytes()
    if x is None or isinstance(x, str | int | float | enum.Enum):
        return repr(x)
    if type(x) is tuple or type(x) is list:
        return [_described(item) for item in x]
    if isinstance(x, frozenset):
        return sorted(map(str, x))
    if isinstance(x, dict):
        return _described(list(x.items()))
    named = x if isinstance(x, types.FunctionType | type) else type(x)
    name = f"{named.__module__}.{named.__qualname__}"
    if name.partition(".")[0] != _PACKAGE or "<" in name:
        raise _Foreign
    if named is x:
        return name
    if hasattr(x, "content"):
        return name, x.content
    if isinstance(x, tuple):
        return name, _described(list(x))
    if dataclasses.is_dataclass(x):
        return name, _described([getattr(x, field.name) for field in dataclasses.fields(x)])
    raise _Foreign


@functools.cache
def _versions() -> str:
    """What changes whenever the package's source or a library that shapes a program does."""
    digest = hashlib.sha256(sys.version.encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    for library in _LIBRARIES:  # Importing them, or reading their metadata, would take longer.
        found = importlib.machinery.PathFinder.find_spec(library)
        places = Path(found.origin).parents[1].glob(f"{library}-*-info") if found else ()  # type: ignore[arg-type]
        versions = sorted(place.name for place in places) or [uuid.uuid4().hex]
        digest.update(repr(versions).encode())
    return digest.hexdigest()
