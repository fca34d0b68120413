"""Decode text files as people save them."""

import codecs
import contextlib
import re
from collections.abc import Callable, Iterator

from ..errors import InputError

_MARKS = (  # UTF-32 first, since its little-endian mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [
    *(f"cp{number}" for number in (1252, 1253, 1251, 1250, 1254, 1257, 1255, 1256, 1258)),
    *("cp932", "gb18030", "cp949", "cp950", "cp874", "mac_roman", "cp850"),
]
# Too like the others to be guessed, so they are taken only where they make more sense.
_RARER_PAGES = ["iso8859_2", "cp852", "koi8_r", "cp866", "euc_jp"]
_SAMPLE = 200_000
# What other code pages look like when read as Western: unused bytes, runs of accented letters,
# and symbols in the middle of words.
_FOREIGN = re.compile(r"\ufffd|[\xc0-\xff]{3}|[a-z][£¥¹³¼¾¿¯][a-z]|(?:[\x81-\xff†‡ˆ‰‹ƒ‚„].?){6}")
# A Greek letter that stands alone as a quoted key, such as "β", reads as "â".
_GREEK_SYMBOL = re.compile(
    r"^\s*[\"'][\xc1-\xf9]{1,2}[\w]{0,2}(?<![a-z]{2})[\"']\s*=", re.MULTILINE
)


def decode(data: bytes, sense: Callable[[str], tuple[int, ...]] | None = None) -> str:
    """Text with plain newlines, from UTF-8, UTF-16, UTF-32 or a Windows code page.

    `sense` scores a reading of some lines. A code page that scores higher overrules the guess.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    encoding = encoding or _unmarked_utf16(data[:4096])
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise InputError(f"It is cut short or damaged as {encoding}. Save it again.") from error
        data = data.removeprefix(codecs.BOM_UTF8)
        text = data.decode(_code_page(data, sense), errors="replace")
    if "\0" in text:
        raise InputError("It is not a text file. Save it as plain text, in UTF-8.")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def readings(data: bytes) -> Iterator[str]:
    """The likeliest text, and then the others that a file in an unmarked code page could hold.

    A few letters do not give their code page away, but a reader that knows the syntax can tell.
    """
    likeliest, mended = decode(data), data.decode("utf-8", errors="replace")
    marked = data.startswith(tuple(mark for mark, _ in _MARKS)) or b"\0" in data
    if marked or mended.encode() == data:
        yield likeliest
        return
    stray = mended.count("\ufffd")
    if sum(not character.isascii() for character in mended) >= 2 * stray:
        yield decode(mended.encode())  # UTF-8, with something pasted in from elsewhere
    yield likeliest
    for page in _CODE_PAGES:
        with contextlib.suppress(UnicodeDecodeError):
            yield decode(data.decode(page).encode())


def _unmarked_utf16(sample: bytes) -> str | None:
    """In UTF-16, every other byte of digits, punctuation and Latin letters is zero."""
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if max(even, odd) <= max(len(sample) / 10, 4 * min(even, odd)):
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _code_page(data: bytes, sense: Callable[[str], tuple[int, ...]] | None) -> str:
    lines = [line for line in data.splitlines() if not line.isascii()]
    sample = b"\n".join(dict.fromkeys(lines))[:_SAMPLE]
    guess = _likeliest_page(sample)
    if sense is None:
        return guess
    scores = {guess: sense(sample.decode(guess, errors="replace"))}
    for page in (*_CODE_PAGES, *_RARER_PAGES):
        with contextlib.suppress(UnicodeDecodeError):  # The sample may end within a character.
            scores[page] = sense(codecs.getincrementaldecoder(page)().decode(sample))
    return max(scores, key=scores.__getitem__)


def _likeliest_page(sample: bytes) -> str:
    """Western European if that reads naturally, and otherwise the best guess.

    Statistical detection alone is unreliable on mostly ASCII text: it reads "région" as Cyrillic.
    """
    western = sample.decode("cp1252", errors="replace")
    if not _FOREIGN.search(western):
        return "cp1253" if _GREEK_SYMBOL.search(western) else "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return "cp1252" if best is None else best.encoding
