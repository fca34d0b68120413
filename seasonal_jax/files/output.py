"""Write files so that a failure leaves what was there before."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_FORMULA_OPENINGS = ("=", "+", "-", "@", "\t", "\r")


def require_writable(path: str | os.PathLike[str], force: bool = True) -> Path:
    """The file that `path` leads to. Call this before long work, to refuse a bad path early."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    try:
        if not target.parent.is_dir():
            raise InputError(f"Cannot write {path}: its folder does not exist. Create it first.")
        if target.exists() and not target.is_file():
            raise InputError(f"Cannot write {path}: it is not an ordinary file. Name a file.")
        if target.exists() and not force:
            raise InputError(f"{path} exists already. Use --force (force=True) to replace it.")
        if not all(os.access(each, os.W_OK) for each in (target.parent, target) if each.exists()):
            raise InputError(f"Cannot write {path}: permission is denied. Choose another place.")
    except OSError as error:
        raise _failure(path, error) from error
    return target


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str], force: bool = True) -> Iterator[Path]:
    """Give a temporary path of the same name, which replaces `path` if the block succeeds."""
    target = require_writable(path, force)
    try:
        with tempfile.TemporaryDirectory(prefix=".writing-", dir=target.parent) as folder:
            draft = Path(folder, Path(path).name)
            yield draft
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
            if require_writable(path, force).exists():
                shutil.copymode(target, draft)
            draft.replace(target)
    except OSError as error:
        raise _failure(path, error) from error


def _failure(path: str | os.PathLike[str], error: OSError) -> InputError:
    return InputError(f"Cannot write {path}: {error.strerror or error}. Nothing was changed.")


def as_text(cell: object) -> object:
    """A cell that no spreadsheet will take for a formula."""
    if isinstance(cell, str) and any(
        x.startswith(_FORMULA_OPENINGS) for x in (cell, cell.lstrip())
    ):
        return f"'{cell}"
    return cell


def write_csv(frame: "pd.DataFrame", path: str | os.PathLike[str], force: bool = True) -> None:
    """Write a data frame as UTF-8 CSV. An index is written only if it has a name."""
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    frame = frame.rename(columns=as_text)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind in "OUS":
            frame.isetitem(position, frame.iloc[:, position].astype(object).map(as_text))
    with replacing(path, force) as draft:
        frame.to_csv(draft, index=False, encoding="utf-8", lineterminator="\n", compression=None)
