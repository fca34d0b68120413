"""Read a model file."""

import os
import unicodedata
from pathlib import Path

from ...errors import InputError, suggest
from ...models.named.base import NamedModel
from ...models.named.description import from_description
from ...models.spec.messages import blame
from ...numerics.checks import require_float64
from ...tables.text import readings
from .examples import example_files
from .syntax import parse_toml

MAX_BYTES = 4_000_000


def load_model(path: str | os.PathLike[str]) -> NamedModel:
    """Read a TOML model file, or the bundled example of that name. Reading never runs code.

    Times and rates are in the file's own unit of time. The model has `.parameters` and
    `.with_parameters(**values)`.

    >>> flu = sj.load_model("flu_seir")
    >>> list(flu.parameters)
    ['eps', 'latent', 'infectious', 'mean_r0', 'N']
    """
    require_float64()
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A model is a path or the name of an example, but this is {path!r:.60}.")
    with blame(os.fspath(path)):
        faults = []
        for text in readings(_read(os.fspath(path))):
            try:
                data = parse_toml(unicodedata.normalize("NFC", text))
                return from_description(data, _locate(os.fspath(path)).parent)
            except InputError as error:
                faults.append(error)
        raise faults[0]


def _read(name: str) -> bytes:
    try:
        with _locate(name).open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"It cannot be read: {getattr(error, 'strerror', error)}.") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"It is larger than the limit for a model file, {MAX_BYTES:,} bytes.")
    return data


def _locate(name: str) -> Path:
    """The user's own file comes before an example of the same name."""
    path, examples = Path(os.path.expanduser(name)), example_files()
    for candidate in (path, Path(f"{path}.toml")):
        if candidate.exists() and not candidate.is_dir():
            return candidate
    if (stem := name.removesuffix(".toml")) in examples:
        return examples[stem]
    if path.is_dir():
        raise InputError("It is a folder. Name a model file in it.")
    nearby = [str(file) for file in sorted(path.parent.glob("*.toml"))]
    options = nearby if len(path.parts) > 1 else nearby + list(examples)
    hint = suggest(name, options)
    raise InputError(
        "There is no such file or bundled example. "
        + (hint if hint.startswith("Did") else "`seasonal-jax examples` lists the examples.")
    )
