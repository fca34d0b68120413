"""Say where in a model file something is wrong, in the file's own notation."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any

from pydantic import ValidationError

from ...errors import InputError, suggest
from .schema import ModelTable

Key = tuple[str | int, ...]

_PLAIN_KEYS = ("time_unit", "period", "start", "origin", "infected", "new_infections")
_LISTS = ("interventions", "moves", "pulses")
_WANTED = {
    "dict_type": "a table",
    "model_type": "a table",
    "model_attributes_type": "a table with a type",
    "list_type": "a list in square brackets",
    "string_type": "text in quotes",
}


def where(key: Key) -> str:
    """A key as its file shows it: `[flows] "S -> E"`, or `[forcing.terms] values, entry 2`."""
    head, *rest = key
    if head in _LISTS and rest:
        text = f"[[{head}]] number {int(rest.pop(0)) + 1},"
    elif head == "forcing" and rest:
        text = f"[forcing.{_quoted(rest.pop(0))}]"
    else:
        text = f"[{head}]" if head in ModelTable.known_keys() and head not in _PLAIN_KEYS else ""
        rest = rest if text else [head, *rest]
    joint = " "
    for part in rest:
        text += f", entry {part + 1}" if isinstance(part, int) else joint + _quoted(part)
        joint = ", " if isinstance(part, int) else "."
    return text.strip(" ,")


def _quoted(word: str | int) -> str:
    bare = re.fullmatch(r"[A-Za-z0-9_-]+", str(word))
    return str(word) if bare else f'"{repr(word)[1:-1][:80]}"'


def fault(key: Key, message: str) -> InputError:
    """An error about one key."""
    return InputError(f"{where(key)}: {message}")


@contextlib.contextmanager
def blame(place: Key | str) -> Iterator[None]:
    """Put a key, or the name of a file, before the message of any `InputError` in the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place if isinstance(place, str) else where(place)}: {error}") from None


def validate(data: object) -> ModelTable:
    """Check the keys and types of a model's data, and report the first fault."""
    if not isinstance(data, dict):
        raise InputError(f"A model's description must be a table of keys, but is {data!r:.60}.")
    try:
        return ModelTable.model_validate(data)
    except ValidationError as error:
        raise _explain(dict(error.errors()[0]), data) from None


def _explain(error: dict[str, Any], data: dict[str, object]) -> InputError:
    kind, context, value = error["type"], error.get("ctx", {}), error["input"]
    key = _written_part(error["loc"], data)
    if kind == "unknown_key":
        key += (str(context["key"]),)
    if len(key) > 1 and key[-1] in _PLAIN_KEYS and kind in ("unknown_key", "value_error"):
        return fault(key, "This key belongs at the top of the file, before the first [table].")
    if key[:1] == ("forcing",) and len(key) == 2 and not isinstance(value, dict):
        return fault(key[:1], "A forcing is a named table with a type, such as [forcing.season].")
    if len(key) == 1 and key[0] in _LISTS and isinstance(value, dict):
        return fault(key, f"It is a list of tables: write [[{key[0]}]], with double brackets.")
    options = re.findall(r"'(\w+)'", context.get("expected") or context.get("expected_tags", ""))
    if kind == "unknown_key":
        message = f"This key is unknown. {context['remedy']}"
    elif kind == "value_error":
        message = str(context["error"])
    elif kind == "missing":
        message = f"The key {error['loc'][-1]} is missing."
    elif kind == "union_tag_not_found":
        misspelt = [word for word in value if "Did you" in suggest(word, ["type"])]
        message = "The key type is missing." + "".join(f" Is {w!r} meant for it?" for w in misspelt)
    elif kind == "union_tag_invalid":
        message = f"There is no type {context['tag']!r:.60}. {suggest(context['tag'], options)}"
    elif kind == "literal_error":
        message = f"It cannot be {value!r:.60}. {suggest(value, options)}"
    elif kind == "too_long":
        message = f"It has {len(value):,} entries, and the limit is {context['max_length']:,}."
    elif kind == "too_short":
        message = "It is empty, and needs at least one entry."
    elif key[0] == "renewal" and kind in ("list_type", "model_attributes_type") and len(key) == 2:
        message = f'It must be a duration such as {{ type = "exponential", mean = {value!r:.20} }}.'
    elif kind in _WANTED:
        message = f"It must be {_WANTED[kind]}, but is {value!r:.60}."
    else:
        message = f"{error['msg']}."
    return fault(key, message)


def _written_part(location: Key, data: object) -> Key:
    """Pydantic's location of an error, without the steps that the user did not write."""
    key = []
    for part in location:
        if (isinstance(data, dict) and part in data) or (
            isinstance(data, list) and isinstance(part, int)
        ):
            key.append(part)
            data = data[part]  # type: ignore[index]
    return tuple(key)
