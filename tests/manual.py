"""Run the examples on a page of the manual, and compare what they print with what it shows.

- A block is added to a file if the line before it ends with the file's name: `flu.toml`:
- In a `python` block, what a statement prints is the comment at its end or, failing that, the
  comments directly under it. No other comment may begin with a number. A warning is an error.
- In a `console` block, what `$ seasonal-jax` prints is the lines under it. If there are none, the
  command need only succeed, with no warning.
- A number with a decimal point must be the printed one, rounded to the digits shown. Any other
  number, and every word, must be the same. Spaces do not count.
- `...` stands for anything. It is the only way to leave out timings, error estimates or rows.
"""

import ast
import contextlib
import io
import re
import shlex
import tokenize
import warnings
from decimal import Decimal
from pathlib import Path

from typer.testing import CliRunner

import seasonal_jax as sj
from seasonal_jax.cli.app import app

BLOCK = re.compile(r"(?:`([\w.]+\.(?:toml|csv))`:\n\n)?^```(\w+)\n(.*?)^```", re.M | re.S)
NUMBER = re.compile(r"-?\d+(?:\.\d+|\.(?!\.))?(?:e[-+]?\d+)?")
TOKEN = re.compile(rf"\.\.\.|{NUMBER.pattern}|[^\W\d]\w*|\S")


def same_token(shown, printed):
    if not (NUMBER.fullmatch(shown) and NUMBER.fullmatch(printed)):
        return shown == printed
    last_digit = (
        Decimal(10) ** Decimal(shown).as_tuple().exponent if re.search(r"\.\d", shown) else 0
    )
    return 2 * abs(Decimal(shown) - Decimal(printed)) <= last_digit


def agrees(shown, printed):
    """Whether a page that shows this tells the truth about what was printed."""
    tokens = TOKEN.findall(printed)
    ends = {0}  # How many of the printed tokens the shown ones can have covered so far.
    for token in TOKEN.findall(shown):
        if token == "..." and ends:
            ends = set(range(min(ends), len(tokens) + 1))
        else:
            ends = {n + 1 for n in ends if n < len(tokens) and same_token(token, tokens[n])}
    return len(tokens) in ends


def run_python(block, namespace):
    """Each statement, with what the page shows of it and what it printed."""
    lines = block.splitlines()
    comments = {
        token.start[0]: token.string[1:].strip()
        for token in tokenize.generate_tokens(io.StringIO(block).readline)
        if token.type == tokenize.COMMENT
    }
    for statement in ast.parse(block).body:
        with contextlib.redirect_stdout(io.StringIO()) as output, warnings.catch_warnings():
            warnings.simplefilter("error", sj.SeasonalWarning)
            exec(compile(ast.Module([statement], []), "<example>", "exec"), namespace)
        if printed := output.getvalue():
            first = last = statement.end_lineno
            if first not in comments:
                first += 1
                while last < len(lines) and lines[last].startswith("#"):
                    last += 1
            shown = "\n".join(comments.pop(line) for line in range(first, last + 1))
            yield ast.unparse(statement), shown, printed
    for line, comment in comments.items():
        if re.match(r"[-−\[(]*\d", comment):
            yield lines[line - 1], comment, ""


def run_commands(block):
    """Each command, likewise. It must succeed, unless the page shows it failing."""
    for entry in re.split(r"^\$ ", block.replace("\\\n", " "), flags=re.M)[1:]:
        line, _, shown = entry.partition("\n")
        program, *words = shlex.split(line, comments=True)
        assert program == "seasonal-jax", line
        # In this process, so that the commands and the Python share what is compiled.
        done = CliRunner().invoke(app, words, catch_exceptions=False)
        assert bool(done.exit_code) == shown.startswith("Error"), f"{line}\n{done.output}"
        if shown or "Warning:" in done.output:
            yield line, shown, done.output


def untruths(page):
    """Run the text of a page in the current folder, and describe each output that it has wrong."""
    namespace, outputs = {"__name__": "example"}, []
    for name, language, block in BLOCK.findall(page):
        if name:
            with Path(name).open("a", encoding="utf-8") as file:
                file.write(block)
        elif language == "python":
            outputs += run_python(block, namespace)
        elif language == "console":
            outputs += run_commands(block)
    return [
        f"{source}\nThe page shows:\n{shown}\nIt prints:\n{printed}"
        for source, shown, printed in outputs
        if not agrees(shown, printed)
    ]
