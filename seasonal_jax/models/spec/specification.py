"""Everything about a model with named parameters except their values."""

import functools
import json
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ...errors import InputError, suggest
from ...numerics.types import Real
from ...symbolic.arrays import Axes
from ...symbolic.expression import Expression, Extent, Node
from ...symbolic.functions import ZERO
from ...symbolic.parser import RESERVED, is_name, parse
from ...symbolic.program import Graph, Program, Vectors
from .amounts import amounts_in, in_order_of_use, needed
from .arrays import entries_of
from .fit import read_fit
from .jumps import ClockRule
from .messages import Key, blame, fault, validate, where
from .schema import ArrayTable, BoundsTable, ModelTable, PointsTable
from .shapes import Shape, array_of, shape_of, with_strata
from .strata import Strata, compartment_in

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
        self.strata = Strata(table)
        self.layout = self.strata.layout
        self.initial: dict[str, float | str] = {}
        self.expressions: dict[str, Expression] = {}
        self.roots: dict[str, frozenset[str]] = {}
        self.used: set[str] = set()
        self.doubts: list[str] = []
        self.last_valid: bytes | None = None
        self._extents: dict[str, Extent] = {}
        self._total_size = 0
        self._meanings: dict[str, sympy.Expr] = {}
        self.forcing_sources: dict[str, frozenset[str]] = {}
        self.plain_points: dict[str, tuple[np.ndarray | None, np.ndarray]] = {}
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
        blank = {
            name: {"by": value.by} if isinstance(value, ArrayTable) else 0
            for name, value in table.parameters.items()
        }
        data = table.model_copy(update={"parameters": {}}).as_data() | {"parameters": blank}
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
        root = parsed.root
        if self.strata or re.search(r"[@\[]|sum|transpose", parsed.text):
            root = with_strata(root, self.strata)
        root = self.rewritten(root)
        return Expression.of(root, parsed.text)

    def shape(self, amount: float | str) -> Shape:
        """The axes over which an amount varies."""
        return shape_of(self.expression(amount).root, self.strata)

    def sources(self, amounts: Iterable[float | str]) -> frozenset[str]:
        """The roots of all the names in these amounts."""
        texts = (amount for amount in amounts if isinstance(amount, str))
        names = {name for text in texts for name in self.expression(text).names}
        return frozenset().union(*(self.roots[name] for name in names))

    def read(
        self,
        key: Key,
        amount: float | str | None,
        varying: Iterable[str] = (),
        over: Axes | None = (),
    ) -> None:
        """Validate an amount that may depend on the parameters and on the names in `varying`, and
        may vary `over` these axes, or over any if that is None."""
        if not isinstance(amount, str):
            return
        with blame(key):
            self.require_only(amount, varying)
            if over is not None:
                self.require_within(amount, over)
            self.used |= self.sources([amount])
            self._total_size += self._measure(self.expression(amount)).size
            if self._total_size > MAX_TOTAL_SIZE:
                raise InputError(
                    f"With its definitions written out, the model passes the limit of "
                    f"{MAX_TOTAL_SIZE:,} operations. Write groups once, with [strata]."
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

    def require_within(self, amount: float | str, axes: Axes) -> None:
        """Raise if an amount varies over any other axis."""
        if self.strata and (extra := self.shape(amount) - {*axes}):
            wanted = f"an array by {self.strata.listed(axes)}" if axes else "a single number"
            raise InputError(
                f"It must be {wanted}, but also varies over {self.strata.listed(extra)}. Add up "
                "with sum(...), or pick a group as in x['label']."
            )

    def entry_named(self, word: str) -> tuple[str, tuple[int, ...]]:
        """The parameter in a word such as `beta` or `school[5-9,10-14]`, and the index, if any."""
        name, bracket, labels = word.partition("[")
        if not (self.strata and bracket and labels.endswith("]")):
            return self._whole_parameter(word), ()
        name = self._whole_parameter(name.strip())
        return name, self.strata.entry(name, labels[:-1])

    def parameter_named(self, word: str) -> str:
        """The parameter, or the entry of one, that a word stands for."""
        name, index = self.entry_named(word)
        strata = self.strata.over(self.strata.axes.get(name, ()))
        labels = (stratum.labels[k] for stratum, k in zip(strata, index, strict=False))
        return f"{name}[{','.join(labels)}]" if index else name

    def _whole_parameter(self, word: str) -> str:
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

    def whole(self, words: Iterable[str]) -> set[str]:
        """The parameters that these words name, or name entries of."""
        return {self.entry_named(word)[0] for word in words}

    def refuse_intervention_in(self, amounts: Iterable[float | str], what: str, why: str) -> None:
        """Raise if an intervention sets a parameter that these amounts read."""
        sources = self.sources(amounts)
        for index, intervention in enumerate(self.table.interventions):
            for name in sorted(sources & self.whole(intervention.set)):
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
        axes: Iterable[Axes] | None = None,
    ) -> Program:
        """The amounts as they are written, with the names that have `rules` written out."""
        graph = Graph(varying, self.layout)
        meanings = {name: graph.name(name) for name in self.roots if name not in rules}

        def step(expression: Expression) -> int:
            for name in needed(expression, rules, meanings):
                meanings[name] = graph.expression(rules[name].root, meanings)
            return graph.expression(expression.root, meanings)

        return Program(graph, [step(self.expression(amount)) for amount in amounts], vectors, axes)

    def _declare_names(self) -> None:
        self.kinds = dict(RESERVED)
        sections = {
            "parameters": "a parameter",
            "initial": "a compartment",
            "forcing": "a forcing",
            "definitions": "a definition",
        }
        for section, kind in sections.items():
            for written, value in (getattr(self.table, section) or {}).items():
                name, by = compartment_in(written) if section == "initial" else (written, [])
                with blame((section, written)):
                    given = getattr(value, "by", None) or by
                    axes = self.strata.axes_by([given] if isinstance(given, str) else given)
                if section == "initial":
                    self.initial[name] = value
                    if self.strata.is_matrix(axes):
                        raise fault((section, written), "A compartment has each stratum once.")
                if axes:
                    self.strata.axes[name] = axes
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
        found, arrays = {}, {}
        for name, amount in self.table.definitions.items():
            with blame(("definitions", name)):
                if isinstance(amount, ArrayTable):
                    arrays[name] = entries_of(amount.values, self.strata.axes[name], self.strata)
                    texts = dict.fromkeys(x for x in arrays[name].flat if isinstance(x, str))
                    names = (each for text in texts for each in self._parsed(text).names)
                    found[name] = Expression(f"({name})", ZERO, tuple(names))
                else:
                    found[name] = self._parsed(str(amount))
        for name in in_order_of_use(found, "definitions"):
            with blame(("definitions", name)):
                if (entries := arrays.get(name)) is not None:
                    trees = {x: self.expression(x).root for x in entries.flat if isinstance(x, str)}
                    root = array_of(self.strata, self.strata.axes[name], entries, trees)
                    expression = Expression.of(root)
                else:
                    expression = self.expressions[found[name].text] = self._resolved(found[name])
                    if shape := shape_of(expression.root, self.strata):
                        self.strata.axes[name] = tuple(sorted(shape))
                self.definitions[name], self._extents[name] = expression, self._measure(expression)
            self.roots[name] = frozenset().union(*(self.roots[x] for x in expression.names))

    def _read_times_and_forcings(self) -> None:
        self.read(("period",), self.table.period)
        self.read(("start",), self.table.start)
        for name, table in self.table.forcing.items():
            if self.table.period is None and table.type != "series":
                remedy = "Put one, such as period = 365, at the top, before the first [table]."
                raise fault(("forcing", name), f"A forcing needs the model's period. {remedy}")
            amounts = list(amounts_in(table, ("forcing", name)))
            for key, amount in amounts:
                self.read(key, amount)
            self.forcing_sources[name] = self.sources(amount for _, amount in amounts)
            if isinstance(table, PointsTable) and all(type(x) is float for _, x in amounts):
                self.plain_points[name] = (
                    table.times and np.array(table.times),
                    np.array(table.values),
                )

    def _read_interventions(self) -> None:
        for index, intervention in enumerate(self.table.interventions):
            self.read(("interventions", index, "at"), intervention.at)
            for name, amount in intervention.set.items():
                key = ("interventions", index, "set", name)
                self._require_parameter(key, name)
                self.read(key, amount, over=self.strata.axes.get(name, ()))
        if self.table.period is not None:
            self.refuse_intervention_in([self.table.period], "the period", "Change a rate instead.")

    def _read_fit(self) -> None:
        if self.table.fit is not None:
            for key, amount, over in read_fit(self.table.fit, self.strata, self._require_parameter):
                self.read(key, amount, over=over)

    @property
    def estimated(self) -> dict[str, BoundsTable]:
        """The bounds of each number that `[fit]` estimates. An array stands for all its entries."""
        given = self.table.fit.estimate if self.table.fit else {}
        found = {
            x: bounds
            for word, bounds in given.items()
            for x in self.strata.entries(self.parameter_named(word))
        }
        return found | {self.parameter_named(word): x for word, x in given.items() if "[" in word}

    def typical(self, node: Node, seed: int = 0) -> float:
        """The value of a tree in the parameters, when those have arbitrary values."""
        names = enumerate(self.parameters, 1 + seed * len(self.parameters))
        values: dict[str, Real] = {name: np.float64(1.5 + np.sin(k) / 2) for k, name in names}
        expression = Expression.of(node)
        for name in needed(expression, self.definitions, values):
            values[name] = self.definitions[name].evaluate(values)
        return np.asarray(expression.evaluate(values)).item()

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
            if (meant := self.entry_named(name)[0]) != name.partition("[")[0]:
                raise InputError(f"There is no parameter {name!r}. Did you mean {meant!r}?")


@functools.lru_cache(maxsize=64)
def _shared(kind: Callable[[str], Any], content: str) -> Any:
    return kind(content)
