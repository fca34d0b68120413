"""The `seasonal-jax` program: it finds the commands, and turns failures into one message."""

import atexit
import functools
import gc
import importlib
import io
import os
import pkgutil
import re
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from .. import __version__
from ..errors import InputError, SeasonalError, SeasonalWarning
from . import commands
from .common import printable

# The order of `--help`; any other command follows these.
_FIRST = ("summary", "simulate", "sweep", "sensitivity", "formula", "cases", "fit", "examples")
# How JAX says that an entry is damaged, just before it compiles that program again.
_DAMAGED = "Error reading persistent compilation cache entry for '(.*?)': "

# Plain help starts faster than rich's, and does not take `[fit]` for markup.
app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"seasonal-jax {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """R0, growth rate and final size under seasons. Try: seasonal-jax summary flu_seir"""


def _reporting(command: Callable[..., None]) -> Callable[..., None]:
    """The command, with its warnings and errors as single messages on standard error."""

    @functools.wraps(command)
    def run(*arguments: Any, **options: Any) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("default", SeasonalWarning)
            warnings.filterwarnings("always", _DAMAGED)
            warnings.showwarning = lambda message, *_, **__: _heed(message)
            try:
                command(*arguments, **options)
            except SeasonalError as error:
                _say("Error", error)
                raise typer.Exit(2 if isinstance(error, InputError) else 1) from None

    return run


def _heed(warning: Warning | str) -> None:
    if damaged := re.match(_DAMAGED, str(warning)):
        from ..numerics import disk_cache

        disk_cache.drop_jax_entries(damaged[1])
    else:
        _say("Warning", warning)


def _say(kind: str, message: object) -> None:
    typer.echo(f"{kind}: {printable(str(message))}", err=True)


def _add_commands() -> None:
    names = {module.name for module in pkgutil.iter_modules(commands.__path__)}
    for name in [*(name for name in _FIRST if name in names), *sorted(names.difference(_FIRST))]:
        module = importlib.import_module(f"{commands.__name__}.{name}")
        purpose = " ".join(module.command.__doc__.split("\n\n")[0].split())  # or it is cut short
        app.command(name.replace("_", "-"), short_help=purpose)(_reporting(module.command))


def _keep_compiled_code() -> None:
    """Let JAX store what it compiles, so that a second run on the same model is quicker."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(home, "seasonal-jax")
    nearest = next((path for path in (folder, *folder.parents) if os.path.exists(path)), folder)
    usable = folder.is_absolute() and os.path.isdir(nearest) and os.access(nearest, os.W_OK)
    # A folder that the user names may hold the work of other programs, and is not ours to trim.
    if usable and os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder)) == str(folder):
        atexit.register(_trim_compiled_code)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # they serve only debuggers


def _trim_compiled_code() -> None:
    if "jax" in sys.modules:  # Otherwise nothing was compiled, and the import would be slow.
        from ..numerics import disk_cache

        disk_cache.trim_jax_entries()


def main() -> None:
    """Run the command line."""
    _keep_compiled_code()
    # Imports and tracing make millions of lasting objects, which the collector would revisit.
    gc.set_threshold(200_000, 30, 30)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for terminals without Greek letters
    try:
        app(prog_name="seasonal-jax")
    except Exception as error:
        if os.environ.get("SEASONAL_JAX_TRACEBACK"):
            raise
        detail = f"{type(error).__name__}: {str(error)[:500]}"
        _say("Error", f"{detail}\nSet SEASONAL_JAX_TRACEBACK=1 to see where this happened.")
        sys.exit(1)


_add_commands()
