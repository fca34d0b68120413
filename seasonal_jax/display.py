"""Small tables for terminals and notebooks."""

import html
import math
from collections.abc import Iterable, Sequence


def text_table(title: str, rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> str:
    """A title over aligned columns."""
    cells = [[str(cell) for cell in row] for row in ([header] if header else []) + list(rows)]
    count = max(map(len, cells), default=0)
    widths = [max(len(row[i]) for row in cells if i < len(row)) for i in range(count)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
    return "\n  ".join([title, *lines])


def html_table(title: str, rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> str:
    """The same table for a notebook. Cells stay text: neither markup nor MathJax reads them."""

    def line(row: Sequence[object], tag: str) -> str:
        cells = (f'<{tag} style="text-align:left">{html.escape(str(c))}</{tag}>' for c in row)
        return f"<tr>{''.join(cells)}</tr>"

    body = (line(header, "th") if header else "") + "".join(line(row, "td") for row in rows)
    caption = f"<caption>{html.escape(title)}</caption>"
    return f'<table class="tex2jax_ignore mathjax_ignore">{caption}{body}</table>'


def known_digits(value: float, error: float, most: int = 10) -> str:
    """`value` rounded to the last digit that an absolute `error` leaves known."""
    if not math.isfinite(value) or value == 0 or not error > 0:
        return f"{value:.{most}g}"
    if error >= abs(value):
        return "0"
    digits = math.floor(math.log10(abs(value))) - math.ceil(math.log10(2 * error)) + 1
    return f"{value:.{min(max(digits, 1), most)}g}"
