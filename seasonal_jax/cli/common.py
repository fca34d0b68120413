"""The options that commands share, and how they print. Nothing heavy is imported until used."""

import contextlib
import datetime
import json
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..display import text_table
from ..errors import InputError, SeasonalError

if TYPE_CHECKING:
    from ..models.named.base import NamedModel

ModelArgument = Annotated[
    str, typer.Argument(metavar="MODEL", help="A model file, or the name of a bundled example.")
]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Change a parameter. Can be repeated."),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else.")]
PlotOption = Annotated[
    Path | None,
    typer.Option("--plot", metavar="FILE", help="Draw the result as .png, .svg or .pdf."),
]


def open_model(model: str, settings: Sequence[str] | None = None) -> "NamedModel":
    """Load MODEL and apply each `--set`, whose value is a number or an expression such as 1/7."""
    from ..files.models.read import load_model
    from ..models.spec.messages import blame

    loaded = load_model(model)
    values = {}
    for setting in settings or ():
        with blame(f"{model}: --set {setting}"):
            name, text = assignment(setting)
            if not name or not text:
                raise InputError("Write NAME=VALUE with no spaces, as in --set eps=0.3.")
            if assigns(text):
                raise InputError("Give each parameter a --set of its own.")
            name = loaded.spec.parameter_named(name)
            is_special = (
                text.lower().lstrip("+-") in ("nan", "inf") and text not in loaded.parameters
            )
            if not is_special:
                axes = loaded.spec.strata.axes.get(name, ())
                loaded.spec.require_only(text)
                loaded.spec.require_within(text, axes)
            values[name] = float(text) if is_special else loaded.scope().over(axes, text)
    with blame(model):
        return loaded.with_parameters(**values) if values else loaded


def assignment(text: str) -> tuple[str, str]:
    """The two sides of NAME=VALUE. The labels of an entry may hold a = of their own."""
    match = re.fullmatch(r"([^=\[]*(?:\[.*?\]\s*)?)=(.*)", text, re.DOTALL)
    return (match[1].strip(), match[2].strip()) if match else (text.strip(), "")


def assigns(value: str) -> bool:
    """Whether the right side of an assignment holds another, and not just a comparison."""
    return re.search(r"(?<![<>=!])=(?!=)", value) is not None


@contextlib.contextmanager
def solving(model: str) -> Iterator[None]:
    """Put the name of the model's file before any error of the package in the block."""
    try:
        yield
    except SeasonalError as error:
        raise type(error)(f"{model}: {error}") from None


def check_plot(path: Path | None) -> None:
    """Refuse a `--plot` file that could not be written, before the work begins."""
    if path is not None:
        from ..plots.style import require_figure_path

        require_figure_path(path)


def print_json(data: object) -> None:
    """Print strict JSON: arrays become lists, dates ISO text, and NaN and infinities null."""
    typer.echo(json.dumps(_as_json(data), indent=2, allow_nan=False))


def _as_json(value: object) -> object:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _as_json(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(entry) for entry in value]
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def print_table(title: str, rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> None:
    """Print a title over aligned columns. Floats show six digits; text is shown as it is."""
    cells = ([f"{cell:.6g}" if isinstance(cell, float) else cell for cell in row] for row in rows)
    typer.echo(printable(text_table(title, cells, header)))


def printable(text: str) -> str:
    """The text with its control characters, which could drive a terminal, made visible."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)
