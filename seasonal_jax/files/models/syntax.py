"""Parse TOML, and show how to mend the mistakes that people make in it."""

import re
import tomllib
from collections.abc import Iterator
from typing import Any

from ...errors import InputError

_STRAIGHT = str.maketrans(dict.fromkeys("“”„‟«»″＂", '"') | dict.fromkeys("‘’‚‛´", "'"))
# A key that begins a line or an entry of an inline table, or that ends a table's heading.
_BARE_KEY = re.compile(
    r"""(^\s*|[{,]\s*|^\s*\[\w+\.)([^\s"'=,.{}\[\]#][^"'=,.{}\[\]#]*?)(\s*[=\]])"""
)


def parse_toml(text: str) -> dict[str, Any]:
    """The data in a TOML text."""
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(_explain(str(error), text.split("\n"))) from None
    except (RecursionError, ValueError):
        raise InputError("Its lists are nested too deeply, or a number is far too long.") from None


def _explain(complaint: str, lines: list[str]) -> str:
    place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)", complaint)
    number = int(place[1]) if place and place[1] else len("\n".join(lines).rstrip().split("\n"))
    line = lines[number - 1].strip(" \t")
    cause = complaint[: place.start()] if place else complaint
    opening = f"Line {number}, {line[:200]!r}, is not valid TOML."
    if line.startswith("```"):
        return f"{opening} Remove the lines of backticks that were copied with the model."
    if len(line) <= 1000:
        for advice, mended in _repairs(line):
            if mended != line:
                return f"{opening} {advice}: {mended}"
    if cause.startswith(("Cannot overwrite", "Cannot declare", "Duplicate")):
        return f"{opening} This key or table is given twice. Keep one, or add two rates together."
    return f"{opening} {cause[:200]}."


def _repairs(line: str) -> Iterator[tuple[str, str]]:
    """Advice for each usual mistake, with the line as it would be without that mistake."""
    code = line.split("#")[0].rstrip(" \t")
    candidates = [
        ("Replace the curly quotes with straight ones", code.translate(_STRAIGHT)),
        ("Replace the special spaces with plain ones", re.sub(r"[^\S \t]|\u200b", " ", code)),
        ("Write a plain minus sign", re.sub("[−–]", "-", code)),
        ("Put a key in quotes unless it is only A-Z, digits and _", _BARE_KEY.sub(_quote, code)),
        ("Write a decimal point, and no thousands marks", _without_commas(code)),
        ("Put a digit on both sides of the point", _padded(code)),
        (
            "Write = between a key and its value",
            code if "=" in code else code.replace(":", " =", 1),
        ),
        ("Put names and expressions in quotes", _quoted_values(code)),
    ]
    for advice, mended in candidates:
        if mended != code:
            yield advice, mended


def _quote(match: re.Match[str]) -> str:
    before, key, after = match.groups()
    heading_or_key = ("=" in after) != before.endswith(".")
    bare = re.fullmatch(r"[A-Za-z0-9_-]+", key)
    return f'{before}"{key}"{after}' if heading_or_key and not bare else match[0]


def _without_commas(code: str) -> str:
    def mend(match: re.Match[str]) -> str:
        number = match[2]
        if number.count(",") > 1 or "." in number or " " in number:
            return match[1] + re.sub("[, ]", "", number)
        whole, fraction = number.split(",")
        if len(fraction) == 3 and whole.strip("0"):
            return f"{match[1]}{whole}.{fraction} (or {whole}{fraction})"
        return f"{match[1]}{whole}.{fraction}"

    return re.sub(r"(=\s*[-+]?)(\d+(?:,\d+| \d{3})+(?:\.\d+)?)", mend, code)


def _padded(code: str) -> str:
    return re.sub(r"(?<=\d)\.(?![\d\w])", ".0", re.sub(r"(?<![\w\"'])\.(?=\d)", "0.", code))


def _quoted_values(code: str) -> str:
    def quote(match: re.Match[str]) -> str:
        try:
            tomllib.loads(f"key = {match[2]}")
        except (tomllib.TOMLDecodeError, RecursionError):
            return f'{match[1]}"{match[2]}"'
        return match[0]

    if whole := re.fullmatch(r"""([^=]+=\s*)([^\s"'\[{][^"'\[{]*)""", code):
        return quote(whole)
    if code.startswith("["):
        return code
    return re.sub(r"""([=\[,]\s*)([^\s"'=,\[\]{}][^"'=,\[\]{}]*?)(?=\s*[,\]}])""", quote, code)
