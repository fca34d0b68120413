"""Read the text of an expression. The grammar is an allow-list: no input is ever run as code.

whole   = sum {("<" | "<=" | ">" | ">=" | "==" | "!=") sum}
sum     = product {("+" | "-") product}
product = signed {("*" | "/" | "%" | "@") signed}
signed  = ("+" | "-") signed | atom {"[" label {"," label} "]"} [("^" | "**") signed]
atom    = number | name | function "(" whole {"," whole} ")" | "(" whole ")"
"""

import itertools
import math
import re
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, NoReturn

import numpy as np

from ..errors import InputError, suggest
from .expression import Expression, Node, apply, evaluate
from .functions import FUNCTIONS, RESERVED_FUNCTIONS, compared, remainder

MAX_LENGTH = 100_000
MAX_NESTING = 50
MAX_EXPONENT = 1e6
_MAX_NODES = 200_000
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")

RESERVED = {
    "t": "the time",
    "pi": "the number 3.14159...",
    **dict.fromkeys(RESERVED_FUNCTIONS, "a function"),
}

_DIGITS = "[0-9]+(?:_[0-9]+)*"
_TOKEN = re.compile(
    rf"(?P<number>(?:{_DIGITS}(?:\.(?:{_DIGITS})?)?|\.{_DIGITS})(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<operator>\*\*|[<>=!]=|[-+*/^(),%<>@])"
    r"""|(?P<labels>(?<=[\w)\]])\[(?:'[^']*'|"[^"]*"|[^'"\[\]])*\])"""
    r"|(?P<word>[^\s!-/:-@\[-^`{-~]+)"  # anything but white space and ASCII punctuation
    r"|(?P<other>\S)"
)
_REPLACEMENTS = {
    **dict.fromkeys("−–—‐‑", "-"),
    **dict.fromkeys("×·⋅∗•", "*"),
    **dict.fromkeys("÷∕⁄:", "/"),
    **dict.fromkeys("[{", "("),
    **dict.fromkeys("]}", ")"),
    "≤": "<=",
    "≥": ">=",
    "=": "==",
    "&": "(a) * (b), for both conditions,",
    "|": "max(a, b), for either condition,",
    "?": "ifelse(condition, a, b)",
    "√": "sqrt(...)",
}
_OTHER_SPELLINGS = {
    "ln": "log",
    "pow": "a ^ b",
    "ceiling": "ceil",
    "round": "floor(x + 0.5)",
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan")},
    **dict.fromkeys(("if", "where", "if_else", "Piecewise"), "ifelse(condition, a, b)"),
    **dict.fromkeys(("step", "heaviside", "Heaviside"), "(x > 0)"),
}
_OTHER_OPERATORS = {"and": "&", "or": "|", "if": "?"}


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


class _Parsed(NamedTuple):
    """A node, its value if it reads no name, and a bound on the size of its tree."""

    node: Node
    constant: float | None
    size: int = 1


def parse(text: str) -> Expression:
    """Parse an expression, or raise `InputError` saying what is wrong and where."""
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"The expression has {len(text):,} characters and the limit is {MAX_LENGTH:,}. "
            "Split it into definitions."
        )
    return Expression.of(_Parser(text).whole(), text)


def labels_in(text: str) -> tuple[str, ...]:
    """Those between the brackets of `['5-14', 'one']`. Quotes are needed only round a comma."""
    parts = re.findall(r"""(?:'[^']*'|"[^"]*"|[^,])+""", text[1:-1])
    return tuple(re.sub(r"""^(['"])(.*)\1$""", r"\2", part.strip()) for part in parts)


def _written(detail: tuple[str, ...], *parts: _Parsed) -> _Parsed:
    node = Node("written", detail, tuple(part.node for part in parts))
    return _Parsed(node, None, 1 + sum(part.size for part in parts))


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
        result = self._comparison()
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
                else "An expression holds only numbers, names, + - * / ^ % @, comparisons, "
                f"brackets and the functions {', '.join(FUNCTIONS)}."
            )
            self._fail(f"{bad!r} is not allowed", token, remedy)
        return token

    def _comparison(self) -> _Parsed:
        sides, operators = [self._sum()], []
        while self._next.text in _COMPARISONS:
            operators.append(self._take())
            sides.append(self._sum())
        conditions = [
            self._expanded(partial(compared, operator.text), list(pair), operator)
            for operator, pair in zip(operators, itertools.pairwise(sides), strict=True)
        ]
        if len(conditions) > 1:
            return self._join("product", "*" * len(conditions), conditions, operators[0])
        return (conditions or sides)[0]

    def _sum(self) -> _Parsed:
        first, operators, terms = self._next, "+", [self._product()]
        while self._next.text in ("+", "-"):
            operators += self._take().text
            terms.append(self._product())
        return terms[0] if len(terms) == 1 else self._join("sum", operators, terms, first)

    def _product(self) -> _Parsed:
        first, operators, factors = self._next, "*", [self._signed()]

        products = 0

        def joined() -> _Parsed:
            return self._join("product", operators, factors, first) if factors[1:] else factors[0]

        while self._next.text in ("*", "/", "%", "@"):
            operator = self._take()
            if operator.text == "%" and self._next.text in ("", *"*/+-),%"):
                remedy = "For a percentage, write / 100 instead. A remainder is written a % b."
                self._fail("'%' lacks its divisor", operator, remedy)
            factor = self._signed()
            if operator.text in "/%" and factor.constant == 0:
                self._fail("There is a division by zero", operator, "Change the divisor.")
            if operator.text == "%":
                operators, factors = "*", [self._expanded(remainder, [joined(), factor], operator)]
            elif operator.text == "@":
                if (products := products + 1) > MAX_NESTING:
                    self._fail("There are too many products with @", operator, "Simplify it.")
                operators, factors = "*", [_written(("@",), joined(), factor)]
            else:
                operators += operator.text
                factors.append(factor)
        return joined()

    def _signed(self) -> _Parsed:
        first = self._next
        self.nesting += 1
        if self.nesting > MAX_NESTING + 1:
            self._fail(f"Nesting passes the limit of {MAX_NESTING} levels", first, "Simplify it.")
        if first.text in ("+", "-"):
            result = self._join("sum", self._take().text, [self._signed()], first)
        else:
            result, labels = self._atom(), list[str]()
            while self._next.kind == "labels":
                labels += labels_in(self._take().text)
            result = _written(("pick", *labels), result) if labels else result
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
            inner = self._comparison()
            self._expect(")")
            return inner
        if token.kind != "word":
            self._fail("A number or a name is missing", token, "Complete the formula.")
        if token.text in RESERVED_FUNCTIONS or self._next.text == "(":
            return self._call(token)
        return _Parsed(Node("name", token.text), math.pi if token.text == "pi" else None)

    def _call(self, token: _Token) -> _Parsed:
        name = token.text
        if name in ("sum", "transpose"):
            self._take()
            inner, strata = self._comparison(), []
            while name == "sum" and self._next.text == ",":
                self._take()
                if (stratum := self._take()).kind != "word":
                    self._fail("A stratum is missing", stratum, "Write sum(x) or sum(x, age).")
                strata.append(stratum.text)
            self._expect(")")
            return _written((name, *strata), inner)
        if name not in FUNCTIONS:
            self._fail(f"{name!r} is not a function", token, self._instead_of_call(name))
        if self._next.text != "(":
            self._fail(f"{name} is a function", token, f"Write {name}(...).")
        self._take()
        wanted, arguments, commas = FUNCTIONS[name].arguments, [self._comparison()], []
        while self._next.text == "," and len(arguments) != wanted:
            commas.append(self.index)
            self._take()
            arguments.append(self._comparison())
        self._expect(")")
        # In min(x, 0,5) the comma would otherwise pass as one between values.
        for index in commas if wanted is None and len(arguments) > 2 else ():
            before, comma, after = self.tokens[index - 1 : index + 2]
            tight = after.position == before.position + len(before.text) + 1
            if tight and before.text.isdigit() and after.kind == "number":
                remedy = f"Write {before.text}.{after.text}, or a space after the comma."
                self._fail("A number may hold a comma", comma, remedy)
        if len(arguments) < (wanted or 2):
            example = ", ".join("abc"[: wanted or 2])
            cause = f"{name} needs {wanted or 'two or more'} values"
            self._fail(cause, token, f"Write {name}({example}).")
        return self._expanded(FUNCTIONS[name].expand, arguments, token)

    def _instead_of_call(self, name: str) -> str:
        if name in _OTHER_SPELLINGS:
            return f"Write {_OTHER_SPELLINGS[name]} instead."
        following = [token.text for token in self.tokens[self.index : self.index + 3]]
        if following == ["(", "t", ")"]:
            return f"Write {name} alone: compartments and forcings are always read at time t."
        if following == ["(", "t", "-"]:
            return (
                "A compartment cannot be read at an earlier time: delays belong in a [renewal] "
                'model, as in latent = { type = "fixed", mean = 1 }. To delay a forcing, move its '
                f"peak or its starts. To multiply, write {name} * (...)."
            )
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
            self._fail("There is a stray comma", token, "Check the number of values.")
        if token.kind == "end":
            self._fail("A bracket is never closed", token, "Add the missing ).")
        if token.text == ")":
            self._fail("A bracket is closed that was never opened", token, "Remove it.")
        remedy = f"To multiply, write {before.text} * {token.text}."
        if token.text in _OTHER_OPERATORS:
            remedy = f"Write {_REPLACEMENTS[_OTHER_OPERATORS[token.text]]} instead."
        self._fail("An operator is missing", token, remedy)

    def _join(self, kind: str, detail: str | None, parts: list[_Parsed], at: _Token) -> _Parsed:
        node = Node(kind, detail, tuple(part.node for part in parts))  # type: ignore[arg-type]
        if any(part.constant is None for part in parts):
            return _Parsed(node, None, 1 + sum(part.size for part in parts))
        with np.errstate(all="ignore"):
            value = apply(node, [np.float64(part.constant) for part in parts])
        return self._finite(node, float(value), at)

    def _expanded(self, expand: Callable[..., Node], parts: list[_Parsed], at: _Token) -> _Parsed:
        node = expand(*(part.node for part in parts))
        is_plain = node.children == tuple(part.node for part in parts)
        if all(part.constant is not None for part in parts):
            with np.errstate(all="ignore"):
                value = evaluate(expand(*(Node("number", part.constant) for part in parts)), {})
            return self._finite(
                node if is_plain else Node("number", float(value)), float(value), at
            )
        # An expansion may repeat its arguments, and so double at each level of nesting.
        size = 8 + sum(part.size for part in parts) * (1 if is_plain else 2)
        if size > _MAX_NODES and not is_plain:
            self._fail("Remainders and conditions are nested too deeply", at, "Simplify it.")
        return _Parsed(node, None, size)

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
