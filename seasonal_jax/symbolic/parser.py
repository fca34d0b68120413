"""Read the text of an expression. The grammar is an allow-list: no input is ever run as code.

sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed}
signed  = ("+" | "-") signed | atom [("^" | "**") signed]
atom    = number | name | function "(" sum {"," sum} ")" | "(" sum ")"
"""

import math
import re
from typing import NamedTuple, NoReturn

import numpy as np

from ..errors import InputError, suggest
from .arithmetic import FUNCTIONS, ONE_ARGUMENT
from .expression import Expression, Node, apply, names_in

MAX_LENGTH = 100_000
MAX_NESTING = 50
MAX_EXPONENT = 1e6

RESERVED = {
    "t": "the time",
    "pi": "the number 3.14159...",
    **dict.fromkeys(FUNCTIONS, "a function"),
}

_DIGITS = "[0-9]+(?:_[0-9]+)*"
_TOKEN = re.compile(
    rf"(?P<number>(?:{_DIGITS}(?:\.(?:{_DIGITS})?)?|\.{_DIGITS})(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<operator>\*\*|[-+*/^(),])"
    r"|(?P<word>[^\s!-/:-@\[-^`{-~]+)"  # anything but white space and ASCII punctuation
    r"|(?P<other>\S)"
)
_REPLACEMENTS = {
    **dict.fromkeys("−–—‐‑", "-"),
    **dict.fromkeys("×·⋅∗•", "*"),
    **dict.fromkeys("÷∕⁄:", "/"),
    **dict.fromkeys("[{", "("),
    **dict.fromkeys("]}", ")"),
    "%": "/ 100",
    "√": "sqrt(...)",
}
_OTHER_SPELLINGS = {"ln": "log", "pow": "a ^ b", "log10": "log(x) / log(10)"}


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


class _Parsed(NamedTuple):
    """A node, with its value if it reads no name."""

    node: Node
    constant: float | None


def parse(text: str) -> Expression:
    """Parse an expression, or raise `InputError` saying what is wrong and where."""
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"The expression has {len(text):,} characters and the limit is {MAX_LENGTH:,}. "
            "Split it into definitions."
        )
    root = _Parser(text).whole()
    return Expression(text, root, tuple(dict.fromkeys(names_in(root))))


def is_name(word: str) -> bool:
    """Whether the word can name something: letters of any script, digits and underscores."""
    return word[:1].isidentifier() and all(map(_continues_name, word))


def _continues_name(character: str) -> bool:
    allowed = character.isalnum() or f"a{character}".isidentifier()
    return allowed and character not in _REPLACEMENTS


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [self._token(match) for match in _TOKEN.finditer(text)]
        self.tokens.append(_Token("end", "", len(text)))
        self.index = 0
        self.nesting = 0

    def whole(self) -> Node:
        if len(self.tokens) == 1:
            raise InputError("The expression is empty. Write a number or a formula.")
        result = self._sum()
        self._expect("")
        return result.node

    @property
    def _next(self) -> _Token:
        return self.tokens[self.index]

    def _take(self) -> _Token:
        self.index += 1
        return self.tokens[self.index - 1]

    def _token(self, match: re.Match[str]) -> _Token:
        token = _Token(match.lastgroup or "", match.group(), match.start())
        if token.kind == "other" or (token.kind == "word" and not is_name(token.text)):
            bad = next((c for c in token.text if not _continues_name(c)), token.text[0])
            remedy = (
                f"Write {_REPLACEMENTS[bad]} instead."
                if bad in _REPLACEMENTS
                else "An expression holds only numbers, names, + - * / ^, brackets and the "
                f"functions {', '.join(FUNCTIONS)}."
            )
            self._fail(f"{bad!r} is not allowed", token, remedy)
        return token

    def _sum(self) -> _Parsed:
        first, operators, terms = self._next, "+", [self._product()]
        while self._next.text in ("+", "-"):
            operators += self._take().text
            terms.append(self._product())
        return terms[0] if len(terms) == 1 else self._join("sum", operators, terms, first)

    def _product(self) -> _Parsed:
        first, operators, factors = self._next, "*", [self._signed()]
        while self._next.text in ("*", "/"):
            operator = self._take()
            operators += operator.text
            factors.append(self._signed())
            if operator.text == "/" and factors[-1].constant == 0:
                self._fail("There is a division by zero", operator, "Change the divisor.")
        return factors[0] if len(factors) == 1 else self._join("product", operators, factors, first)

    def _signed(self) -> _Parsed:
        first = self._next
        self.nesting += 1
        if self.nesting > MAX_NESTING + 1:
            self._fail(f"Nesting passes the limit of {MAX_NESTING} levels", first, "Simplify it.")
        if first.text in ("+", "-"):
            result = self._join("sum", self._take().text, [self._signed()], first)
        else:
            result = self._atom()
            if self._next.text in ("^", "**"):
                result = self._power(result, self._take())
        self.nesting -= 1
        return result

    def _power(self, base: _Parsed, operator: _Token) -> _Parsed:
        exponent = self._signed()
        if abs(exponent.constant or 0) > MAX_EXPONENT:
            self._fail(
                f"The exponent {exponent.constant:.3g} passes the limit of {MAX_EXPONENT:,.0f}",
                operator,
                "Use a smaller one.",
            )
        return self._join("power", None, [base, exponent], operator)

    def _atom(self) -> _Parsed:
        token = self._take()
        if token.kind == "number":
            return self._finite(Node("number", float(token.text)), float(token.text), token)
        if token.text == "(":
            inner = self._sum()
            self._expect(")")
            return inner
        if token.kind != "word":
            self._fail("A number or a name is missing", token, "Complete the formula.")
        if token.text in FUNCTIONS or self._next.text == "(":
            return self._call(token)
        return _Parsed(Node("name", token.text), math.pi if token.text == "pi" else None)

    def _call(self, token: _Token) -> _Parsed:
        name = token.text
        if name not in FUNCTIONS:
            self._fail(f"{name!r} is not a function", token, self._instead_of_call(name))
        if self._next.text != "(":
            self._fail(f"{name} is a function", token, f"Write {name}(...).")
        self._take()
        arguments, commas = [self._sum()], []
        while self._next.text == "," and name not in ONE_ARGUMENT:
            commas.append(self.index)
            self._take()
            arguments.append(self._sum())
        self._expect(")")
        # In min(x, 0,5) the comma would otherwise pass as one between values.
        for index in commas if len(arguments) > 2 else ():
            before, comma, after = self.tokens[index - 1 : index + 2]
            tight = after.position == before.position + len(before.text) + 1
            if tight and before.text.isdigit() and after.kind == "number":
                remedy = f"Write {before.text}.{after.text}, or a space after the comma."
                self._fail("A number may hold a comma", comma, remedy)
        if name not in ONE_ARGUMENT and len(arguments) < 2:
            self._fail(f"{name} needs two or more values", token, f"Write {name}(a, b).")
        return self._join("call", name, arguments, token)

    def _instead_of_call(self, name: str) -> str:
        if name in _OTHER_SPELLINGS:
            return f"Write {_OTHER_SPELLINGS[name]} instead."
        if [token.text for token in self.tokens[self.index : self.index + 3]] == ["(", "t", ")"]:
            return f"Write {name} alone: compartments and forcings are always read at time t."
        return f"{suggest(name, FUNCTIONS)} To multiply, write {name} * (...)."

    def _expect(self, closing: str) -> None:
        before, token = self.tokens[self.index - 1], self._take()
        if token.text == closing:
            return
        if token.text == ",":
            if before.kind == self._next.kind == "number":
                fixed = f"{before.text}.{self._next.text}"
                remedy = f"Write a decimal point, as in {fixed}, and no thousands marks."
                self._fail("A number holds a comma", token, remedy)
            self._fail("There is a stray comma", token, "Only min and max take several values.")
        if token.kind == "end":
            self._fail("A bracket is never closed", token, "Add the missing ).")
        if token.text == ")":
            self._fail("A bracket is closed that was never opened", token, "Remove it.")
        remedy = f"To multiply, write {before.text} * {token.text}."
        self._fail("An operator is missing", token, remedy)

    def _join(self, kind: str, detail: str | None, parts: list[_Parsed], at: _Token) -> _Parsed:
        node = Node(kind, detail, tuple(part.node for part in parts))  # type: ignore[arg-type]
        if any(part.constant is None for part in parts):
            return _Parsed(node, None)
        with np.errstate(all="ignore"):
            value = apply(node, [np.float64(part.constant) for part in parts])
        return self._finite(node, float(value), at)

    def _finite(self, node: Node, value: float, at: _Token) -> _Parsed:
        if not math.isfinite(value):
            remedy = "Look for an overflow past 1e308, or a log or root of a negative number."
            self._fail("A value is not a finite real number", at, remedy)
        return _Parsed(node, value)

    def _fail(self, cause: str, token: _Token, remedy: str) -> NoReturn:
        begin, end = max(0, token.position - 40), token.position + 40
        shown = "..." * (begin > 0) + self.text[begin:end] + "..." * (end < len(self.text))
        place = "the end" if token.kind == "end" else f"character {token.position + 1}"
        raise InputError(f"{cause} at {place} of {shown!r}. {remedy}")
