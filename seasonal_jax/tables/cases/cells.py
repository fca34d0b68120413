"""What one cell holds, before its column settles how to read it."""

import re
import unicodedata
from datetime import date

Cell = str | float | date

UNCALCULATED = "=(a formula with no result)"

_MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "nat", "<na>", "null", "none", "missing", "unknown"}
    | {"nd", "n.d.", "n/d", "nr", "k.a.", "not available", "not reported", "no data", "\\n"}
    | {".", "..", "...", "-", "--", "---", "–", "—", "?", ":", "*", "x"}
    | {"#n/a", "#nv", "#value!", "#div/0!", "#ref!", "#num!", "#null!", "#name?"}
)
_INVISIBLE = dict.fromkeys(map(ord, "\0\x1a\u200b\u200e\u200f\ufeff"))


def text_of(cell: Cell) -> str:
    """The cell as trimmed text, with full-width digits and special spaces made plain."""
    if isinstance(cell, float):
        return f"{cell:.15g}"
    if isinstance(cell, date):
        return cell.isoformat()
    if cell.isascii() and cell.isprintable():  # Nearly every cell, and translating is slow.
        return cell.strip()
    if not cell.isascii():
        # NFKC would turn the footnote mark of "12¹" into a digit.
        cell = "".join(
            letter
            if unicodedata.category(letter) == "No"
            else unicodedata.normalize("NFKC", letter)
            for letter in unicodedata.normalize("NFC", cell)
        ).replace("−", "-")
    return cell.translate(_INVISIBLE).strip()


def is_missing(cell: Cell) -> bool:
    """Whether the cell is empty or holds one of the usual marks for "no value"."""
    return text_of(cell).casefold() in _MISSING


def is_comment(row: list[Cell]) -> bool:
    """Whether a row begins with a # that is not that of an error such as #N/A."""
    return text_of(row[0]).startswith("#") and not is_missing(row[0])


def words_of(name: str) -> list[str]:
    """A name's words in lower case without accents: "dateRep" gives ["date", "rep"]."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    letters = unicodedata.normalize("NFKD", spaced.casefold())
    bare = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return re.findall(r"[^\W_]+|%", bare)


def matches(wanted: str, options: list[str]) -> list[int]:
    """Positions of the options equal to `wanted`: exactly, or else ever more loosely."""
    wanted = text_of(wanted)
    for key in (str, str.casefold, lambda name: "".join(words_of(name)) or name):
        target = key(wanted)
        if found := [index for index, option in enumerate(options) if key(option) == target]:
            return found
    return []


def listing(items: list[str], limit: int = 8) -> str:
    """The first few items, for a message."""
    rest = f" and {len(items) - limit} more" if len(items) > limit else ""
    return ", ".join(items[:limit]) + rest


def quoted(cell: Cell) -> str:
    """A cell for a message: short, and with control characters spelt out."""
    text = text_of(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")
