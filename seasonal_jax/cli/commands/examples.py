"""`seasonal-jax examples`."""

from typing import Annotated

import typer

from ...errors import InputError, suggest
from ...files.models.examples import example_files
from ..common import JsonOption, print_json, print_table


def command(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="The example whose text to print.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """List the bundled models, or print one to copy and edit."""
    texts = {stem: path.read_text(encoding="utf-8") for stem, path in example_files().items()}
    if name is None:
        purposes = {stem: _purpose(text) for stem, text in texts.items()}
        if as_json:
            print_json(purposes)
        else:
            print_table("Bundled models; use a name wherever MODEL is asked for", purposes.items())
        return
    name = name.removesuffix(".toml")
    if name not in texts:
        raise InputError(f"There is no example {name!r}. {suggest(name, texts)}")
    if as_json:
        print_json({"name": name, "text": texts[name]})
    else:
        typer.echo(texts[name], nl=False)


def _purpose(text: str) -> str:
    """The first line of the comment that opens an example."""
    return text.partition("\n")[0].removeprefix("#").strip()
