"""Everything about a model with named parameters except their values."""

import functools
import graphlib
import json
import unicodedata
from collections.abc import Callable, Collection, Container, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ...errors import InputError, suggest
from ...numerics.types import Real
from ...symbolic.expression import Expression, Extent, Node, names_in
from ...symbolic.parser import RESERVED, is_name, parse
from ...symbolic.program import Graph, Program, Vectors
from .jumps import ClockRule
from .messages import Key, blame, fault, validate, where
from .schema import ModelTable, Table

if TYPE_CHECKING:
    import sympy

MAX_DEPTH = 100
MAX_SIZE = 200_000
MAX_TOTAL_SIZE = 5_000_000


class Specification:
    """A validated model, equal to any other with the same content, so that JAX compiles it once.

    `roots[name]` holds the parameters, compartments, forcings and time that a name comes from.
    `used` holds those that anything reads, and `doubts` what is allowed but is likely a slip.
    """

    def __init__(self, content: str) -> None:
        self.content = content
        self.table = table = validate(json.loads(content))
        self.parameters = tuple(table.parameters)
        self.expressions: dict[str, Expression] = {}
        self.roots: dict[str, frozenset[str]] = {}
        self.used: set[str] = set()
        self.doubts: list[str] = []
        self.last_valid: bytes | None = None
        self._extents: dict[str, Extent] = {}
        self._total_size = 0
        self._meanings: dict[str, sympy.Expr] = {}
        self.clocks: dict[str, ClockRule] = {}
        self.definitions: dict[str, Expression] = {}
        self._declare_names()
        self._resolve_definitions()
        self._read_times_and_forcings()
        self._read_interventions()
        self._read_fit()
        self.read_body()
        self._review_unused()

    @classmethod
    def of(cls, table: ModelTable) -> Self:
        """The specification of a table, shared with the tables that differ only in values."""
        data = table.as_data() | {"parameters": dict.fromkeys(table.parameters, 0)}
        return _shared(cls, json.dumps(data))  # type: ignore[arg-type]

    def read_body(self) -> None:
        """Validate the tables that belong to one kind of model."""
        raise NotImplementedError

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Specification) and self.content == other.content

    def __hash__(self) -> int:
        return hash(self.content)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} with {len(self.parameters)} parameters>"

    def __reduce__(self) -> tuple[Callable[..., "Specification"], tuple[type[Self], str]]:
        return _shared, (type(self), self.content)

    def expression(self, amount: float | str) -> Expression:
        """A number or the text of an expression, parsed."""
        text = amount if isinstance(amount, str) else repr(float(amount))
        if text not in self.expressions:
            self.expressions[text] = self._resolved(self._parsed(text))
        return self.expressions[text]

    def rewritten(self, root: Node) -> Node:
        """The tree of an expression as this kind of model evaluates it."""
        return root

    def _resolved(self, parsed: Expression) -> Expression:
        root = self.rewritten(parsed.root)
        return Expression(parsed.text, root, tuple(dict.fromkeys(names_in(root))))

    def sources(self, amounts: Iterable[float | str]) -> frozenset[str]:
        """The roots of all the names in these amounts."""
        texts = (amount for amount in amounts if isinstance(amount, str))
        names = {name for text in texts for name in self.expression(text).names}
        return frozenset().union(*(self.roots[name] for name in names))

    def read(self, key: Key, amount: float | str | None, varying: Iterable[str] = ()) -> None:
        """Validate an amount that may depend on the parameters and on the names in `varying`."""
        if not isinstance(amount, str):
            return
        with blame(key):
            self.require_only(amount, varying)
            self.used |= self.sources([amount])
            self._total_size += self._measure(self.expression(amount)).size
            if self._total_size > MAX_TOTAL_SIZE:
                raise InputError(
                    f"With its definitions written out, the model passes the limit of "
                    f"{MAX_TOTAL_SIZE:,} operations. For large contact matrices, use sj.LinearODE."
                )

    def require_only(self, text: str, varying: Iterable[str] = ()) -> None:
        """Raise if the text reads anything but parameters and the names in `varying`."""
        for name in self.expression(text).names:
            roots = self.roots[name].difference(self.table.parameters, self.clocks, varying)
            for root in sorted(roots):
                through = "" if root == name or name in self.clocks else f" (through {name})"
                raise InputError(
                    f"It cannot depend on {root}{through}, which is {self.kinds[root]}. "
                    "Write it in terms of parameters."
                )

    def parameter_named(self, word: str) -> str:
        """The parameter that a word stands for."""
        if word in self.table.parameters:
            return word
        # Python rewrites a keyword such as `ϵ` as `ε` before any function sees it.
        for name in self.parameters:
            if unicodedata.normalize("NFKC", name) == word:
                return name
        if word not in self.kinds:
            raise InputError(f"There is no parameter {word!r}. {suggest(word, self.parameters)}")
        made_of = [name for name in self.parameters if name in self.roots.get(word, ())]
        remedy = f"Set {' or '.join(made_of)}." if made_of else "Only [parameters] can be set."
        raise InputError(f"{word!r} is {self.kinds[word]}, not a parameter. {remedy}")

    def refuse_intervention_in(self, amounts: Iterable[float | str], what: str, why: str) -> None:
        """Raise if an intervention sets a parameter that these amounts read."""
        sources = self.sources(amounts)
        for index, intervention in enumerate(self.table.interventions):
            for name in sorted(sources.intersection(intervention.set)):
                key = ("interventions", index, "set", name)
                raise fault(key, f"An intervention cannot change {what}, which reads {name}. {why}")

    @functools.cached_property
    def symbols(self) -> "dict[str, sympy.Symbol]":
        """A real SymPy symbol for each parameter, compartment and forcing, and for t."""
        import sympy  # takes half a second, which most renewal models never need

        names = (name for name in self.roots if name not in self.definitions)
        return {name: sympy.Symbol(name, real=True) for name in names}

    def symbolic(self, key: Key, amount: float | str) -> "sympy.Expr":
        """An amount in SymPy, with its definitions written out."""
        from ...symbolic.conversion import to_sympy

        expression = self.expression(amount)
        meanings = self._meanings = self._meanings or dict(self.symbols)
        for name in needed(expression, self.definitions, meanings):
            with blame(("definitions", name)):
                meanings[name] = to_sympy(self.definitions[name], meanings)
        with blame(key):
            return to_sympy(expression, meanings)

    def program(
        self,
        amounts: Iterable[float | str],
        rules: Mapping[str, Expression],
        varying: Collection[str] = (),
        vectors: Vectors | None = None,
    ) -> Program:
        """The amounts as they are written, with the names that have `rules` written out."""
        graph = Graph(varying)
        meanings = {name: graph.name(name) for name in self.roots if name not in rules}

        def step(expression: Expression) -> int:
            for name in needed(expression, rules, meanings):
                meanings[name] = graph.expression(rules[name].root, meanings)
            return graph.expression(expression.root, meanings)

        return Program(graph, [step(self.expression(amount)) for amount in amounts], vectors)

    def _declare_names(self) -> None:
        self.kinds = dict(RESERVED)
        sections = {
            "parameters": "a parameter",
            "initial": "a compartment",
            "forcing": "a forcing",
            "definitions": "a definition",
        }
        for section, kind in sections.items():
            for name in getattr(self.table, section) or ():
                if not is_name(name):
                    rule = "Use letters, digits and underscores, and begin with a letter."
                    raise fault((section, name), f"This cannot be a name. {rule}")
                if name in self.kinds:
                    raise fault(
                        (section, name), f"{name} is already {self.kinds[name]}. Rename it."
                    )
                self.kinds[name] = kind
                self.roots[name] = frozenset([name])
        self.roots["t"] = frozenset("t")

    def _parsed(self, text: str) -> Expression:
        expression = parse(text)
        for name in expression.names:
            if name not in self.roots:
                remedy = (
                    "For Euler's number, write exp(1)."
                    if name == "e"
                    else suggest(name, self.roots)
                )
                raise InputError(f"The name {name!r} in {text!r:.100} is not defined. {remedy}")
        return expression

    def _measure(self, expression: Expression) -> Extent:
        extent = expression.extent(self._extents)
        if extent.size > MAX_SIZE or extent.depth > MAX_DEPTH:
            raise InputError(
                f"With its definitions written out, it has {extent.size:,} operations nested "
                f"{extent.depth} deep. The limits are {MAX_SIZE:,} and {MAX_DEPTH}. Simplify it."
            )
        return extent

    def _resolve_definitions(self) -> None:
        """Each after those that it uses."""
        found = {}
        for name, amount in self.table.definitions.items():
            with blame(("definitions", name)):
                found[name] = self._parsed(str(amount))
        for name in in_order_of_use(found, "definitions"):
            with blame(("definitions", name)):
                expression = self.expressions[found[name].text] = self._resolved(found[name])
                self.definitions[name], self._extents[name] = expression, self._measure(expression)
            self.roots[name] = self.sources([expression.text])

    def _read_times_and_forcings(self) -> None:
        self.read(("period",), self.table.period)
        self.read(("start",), self.table.start)
        for name, table in self.table.forcing.items():
            if self.table.period is None:
                remedy = "Put one, such as period = 365, at the top, before the first [table]."
                raise fault(("forcing", name), f"A forcing needs the model's period. {remedy}")
            for key, amount in amounts_in(table, ("forcing", name)):
                self.read(key, amount)

    def _read_interventions(self) -> None:
        for index, intervention in enumerate(self.table.interventions):
            self.read(("interventions", index, "at"), intervention.at)
            for name, amount in intervention.set.items():
                self._require_parameter(("interventions", index, "set", name), name)
                self.read(("interventions", index, "set", name), amount)
        if self.table.period is not None:
            self.refuse_intervention_in([self.table.period], "the period", "Change a rate instead.")

    def _read_fit(self) -> None:
        if (fit := self.table.fit) is None:
            return
        for word, amount in (("scale", fit.scale), ("from", fit.from_), ("to", fit.to)):
            self.read(("fit", word), amount)
        for name, bounds in fit.estimate.items():
            self._require_parameter(("fit", "estimate", name), name)
            for key, amount in amounts_in(bounds, ("fit", "estimate", name)):
                self.read(key, amount)

    def typical(self, node: Node, seed: int = 0) -> float:
        """The value of a tree in the parameters, when those have arbitrary values."""
        names = enumerate(self.parameters, 1 + seed * len(self.parameters))
        values: dict[str, Real] = {name: np.float64(1.5 + np.sin(k) / 2) for k, name in names}
        expression = Expression("", node, tuple(names_in(node)))
        for name in needed(expression, self.definitions, values):
            values[name] = self.definitions[name].evaluate(values)
        return float(expression.evaluate(values))

    def _review_unused(self) -> None:
        # In TOML a key that follows a table's heading belongs to that table.
        for section in ("parameters", "initial", "definitions"):
            for name in ("period", "start"):
                given = name in (getattr(self.table, section) or ())
                read = any(name in each.names for each in self.expressions.values())
                if given and not read and name not in self.used:
                    raise fault(
                        (section, name),
                        f"Nothing reads this. The model's {name} belongs at the top of the file, "
                        "before the first [table].",
                    )
        for name in self.table.forcing:
            if name not in self.used:
                self.doubts.append(
                    f"{where(('forcing', name))}: Nothing reads this forcing, so it has no "
                    f"effect. {self.how_to_force(name)}"
                )

    def how_to_force(self, name: str) -> str:
        """The sentence that says how to put a forcing to use."""
        return f"Multiply a rate by {name}."

    def _require_parameter(self, key: Key, name: str) -> None:
        with blame(key):
            if (meant := self.parameter_named(name)) != name:
                raise InputError(f"There is no parameter {name!r}. Did you mean {meant!r}?")


@functools.lru_cache(maxsize=64)
def _shared(kind: Callable[[str], Any], content: str) -> Any:
    return kind(content)


def amounts_in(value: Any, key: Key = ()) -> Iterator[tuple[Key, float | str]]:
    """Each number or expression in a table or in nested lists, with its key."""
    if isinstance(value, Table):
        for name, item in value:
            if name != "type":
                yield from amounts_in(item, (*key, name))
    elif isinstance(value, list):
        single_stage = len(value) == 1 and isinstance(value[0], Table)
        for index, item in enumerate(value):
            yield from amounts_in(item, key if single_stage else (*key, index))
    elif value is not None:
        yield key, value


def needed(
    expression: Expression, rules: Mapping[str, Expression], known: Container[str]
) -> Iterator[str]:
    """The names that the caller must add to `known`, in turn, before it can read the expression."""
    # A loop, because a long chain of definitions would overflow Python's stack.
    pending = list(expression.names)
    while pending:
        name = pending.pop()
        if name not in known:
            if missing := [used for used in rules[name].names if used not in known]:
                pending += [name, *missing]
            else:
                yield name


def in_order_of_use(rules: Mapping[str, Expression], section: str) -> list[str]:
    """The names of the rules, each after those that it reads; a circle is an error."""
    graph = {name: [used for used in rule.names if used in rules] for name, rule in rules.items()}
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        circle = error.args[1][::-1]
        shown = " needs ".join(circle if len(circle) < 12 else [*circle[:9], "...", circle[-1]])
        raise InputError(
            f"{where((section,))}: These names are circular: {shown}. "
            "Give one of them a value of its own, in [parameters]."
        ) from None
