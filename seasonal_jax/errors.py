"""The package's exceptions."""

import contextlib
import difflib
import importlib
from collections.abc import Iterable, Iterator
from types import ModuleType


class SeasonalError(Exception):
    """The base of every error that this package raises.

    >>> issubclass(sj.SolveError, sj.SeasonalError)
    True
    """


class InputError(SeasonalError, ValueError):
    """A model, file or argument is wrong. The command line exits with 2.

    >>> try:
    ...     sj.Exponential(-1.0)
    ... except sj.InputError as error:
    ...     print(error)
    The mean of Exponential must be a positive number, but is -1.
    """


class Undefined(InputError):
    """The model is sound, but has no such quantity."""


class SolveError(SeasonalError, RuntimeError):
    """No answer that can be trusted was found. The command line exits with 1.

    >>> issubclass(sj.SolveError, ValueError)
    False
    """


class SeasonalWarning(UserWarning):
    """The result stands, but there is something that its user should know.

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", sj.SeasonalWarning)
    """


@contextlib.contextmanager
def about(place: object) -> Iterator[None]:
    """Put a place, such as a file, before the message of any `InputError` in the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def suggest(word: str, options: Iterable[str]) -> str:
    """A sentence that offers the nearest of `options` to a misspelt `word`, or lists them."""
    options = list(options)
    by_lower_case = {option.lower(): option for option in options}
    close = difflib.get_close_matches(str(word).lower(), by_lower_case, n=1)
    if close:
        return f"Did you mean {by_lower_case[close[0]]!r}?"
    if not options:
        return "There are none to choose from."
    more = ", ..." if len(options) > 20 else "."
    return "Choose from " + ", ".join(map(repr, options[:20])) + more


def require_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module}, from the extra {extra!r}. "
            f'In a clone of seasonal_jax, run: pip install ".[{extra}]"'
        ) from error
