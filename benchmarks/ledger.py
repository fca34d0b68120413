"""Results kept on disk, so that a study resumes and several processes can share it.

They go in `.ledger/`, or in the folder that `SEASONAL_JAX_LEDGER` names.
"""

import ast
import fcntl
import hashlib
import json
import os
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from importlib import metadata
from pathlib import Path
from types import ModuleType
from typing import TypeVar

Record = TypeVar("Record")
Result = TypeVar("Result")


def _sources(module: ModuleType) -> list[Path]:
    file = Path(module.__file__)
    return sorted(file.parent.rglob("*.py")) if file.stem == "__init__" else [file]


class Ledger:
    """Records that hold for as long as these modules or packages, and the `settings`, stay."""

    def __init__(self, name: str, *code: ModuleType, settings: str = "") -> None:
        self.name, self.code, self.settings = name, code, settings

    @cached_property
    def fingerprint(self) -> str:
        """Comments and layout do not enter it."""
        digest = hashlib.sha256(self.settings.encode())
        for file in (file for module in self.code for file in _sources(module)):
            digest.update(ast.unparse(ast.parse(file.read_bytes())).encode())
        return digest.hexdigest()[:12]

    def _file(self, key: str, suffix: str) -> Path:
        root = os.environ.get("SEASONAL_JAX_LEDGER") or Path(__file__).parents[1] / ".ledger"
        folder = Path(root) / f"{self.name}-{self.fingerprint}"
        folder.mkdir(parents=True, exist_ok=True)
        return folder / (hashlib.sha256(key.encode()).hexdigest()[:20] + suffix)

    def recall(self, key: str, compute: Callable[[], Record]) -> Record:
        """The record as JSON gives it back, computed if it is not there yet."""
        file = self._file(key, ".json")
        if not file.exists():
            # A process that is stopped must not leave half a record.
            draft = self._file(key, f".{os.getpid()}")
            draft.write_text(json.dumps({"key": key, "record": compute()}), encoding="utf-8")
            draft.replace(file)
        return json.loads(file.read_text(encoding="utf-8"))["record"]

    def share(self, kinds: Iterable[str], work: Callable[[str], Result]) -> Iterator[Result]:
        """`work` on every kind. Those that another process holds come last, once it lets go.

        So each process sees all the results, and `work` should `recall` whatever is costly.
        """
        queue = [(kind, fcntl.LOCK_NB) for kind in kinds]
        while queue:
            kind, impatient = queue.pop(0)
            with self._file(kind, ".lock").open("w") as lock:
                try:
                    fcntl.flock(lock, fcntl.LOCK_EX | impatient)
                except BlockingIOError:
                    queue.append((kind, 0))
                    continue
                result = work(kind)
            yield result


def of_answers(study: str, *code: ModuleType) -> Ledger:
    """For what the package says, which any change to it or to JAX makes stale."""
    import seasonal_jax

    versions = [metadata.version(name) for name in ("jax", "jaxlib", "diffrax")]
    settings = " ".join([*versions, os.environ.get("SEASONAL_JAX_XLA_TUNING", "")])
    return Ledger(f"{study}-answers", seasonal_jax, *code, settings=settings)
