"""The compartments and flows of a model, and their rates in SymPy."""

import math
import re
from collections import ChainMap
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

from ...errors import InputError, suggest
from ...numerics.sparse import Sparse
from ...symbolic.expression import Node, names_in
from ...symbolic.functions import product
from ...symbolic.parser import parse
from ...symbolic.program import Program, Vectors
from .jumps import ClockRule, Names, with_clocks
from .messages import Key, blame, fault, where
from .schema import MAX_LIST, SinusoidTable, StepsTable
from .specification import Specification, in_order_of_use

if TYPE_CHECKING:
    import sympy

# The keys under which a program reads all parameters, and all compartments, as one array each.
PARAMETERS, STATE = "(parameters)", "(state)"


@dataclass(frozen=True)
class Flow:
    """A total rate out of `source` and into `target`; None is the world outside the model."""

    label: str
    source: str | None
    target: str | None
    amount: float | str
    network: "Network" = field(repr=False)

    @cached_property
    def rate(self) -> "sympy.Expr":
        """The rate in SymPy, with definitions written out and a symbol for each forcing."""
        return self.network.symbolic(("flows", self.label), self.amount)


def flow_ends(label: str) -> tuple[str | None, str | None]:
    """The source and the target in a label such as "S -> E", "-> S" or "S ->"."""
    ends = [end.strip() or None for end in re.split("->|→", label)]
    if len(ends) != 2 or ends[0] == ends[1]:
        raise InputError('A flow has one arrow and two different ends: "S -> E", "-> S" or "S ->".')
    return ends[0], ends[1]


def flow_label(text: str) -> str:
    """A label with the usual arrow and spacing."""
    source, target = flow_ends(text)
    return f"{source or ''} -> {target or ''}".strip()


class Network(Specification):
    """The specification of a compartment model."""

    def read_body(self) -> None:
        table = self.table
        needs = {
            "initial": "It lists every compartment with its starting value.",
            "flows": 'It gives the rate of each flow, such as "I -> R" = "gamma * I".',
            "infected": 'Put it at the top, before the first [table]: infected = ["E", "I"].',
        }
        for key, purpose in needs.items():
            if not getattr(table, key):
                raise fault((key,), f"A compartment model needs this. {purpose}")
        self.initial = dict(table.initial or {})
        self.names = tuple(self.initial)
        self.position = {name: index for index, name in enumerate(self.names)}
        self.varying = frozenset(["t", *self.names, *table.forcing])
        self.infected = self._read_infected()
        self.flows = self._read_flows()
        self.infections, self.new_infections = self._read_infections()
        self._read_states()
        self._read_observed()
        self.varying |= self.clocks.keys()
        self.rate_sources = self.sources(flow.amount for flow in self.flows)
        self.forcings = tuple(x for x in (*table.forcing, *self.clocks) if x in self.rate_sources)
        """The forcings and the clocks that the rates read."""

    def rewritten(self, root: Node) -> Node:
        names = Names(self._meaning, self._changes, self._clock, self.clocks.get, self.typical)
        return with_clocks(root, names)

    @cached_property
    def _changing(self) -> dict[str, dict[str, str]]:
        return {}

    def _meaning(self, name: str) -> Node | None:
        if isinstance(table := self.table.forcing.get(name), SinusoidTable):
            phase = f"2 * pi * (t - ({table.peak})) / ({self.table.period or 1})"
            return parse(f"1 + ({table.amplitude}) * cos({phase})").root
        return self.definitions[name].root if name in self.definitions else None

    def _changes(self, name: str) -> dict[str, str]:
        if name in self.definitions:
            if name not in self._changing:
                parts = map(self._changes, self.definitions[name].names)
                self._changing[name] = dict(ChainMap(*parts))
            return self._changing[name]
        if name in self.clocks or isinstance(self.table.forcing.get(name), StepsTable):
            return {name: "in steps"}
        if name in (self.table.initial or ()):
            return {name: "state"}
        return {name: "smoothly"} if name == "t" or name in self.table.forcing else {}

    def _clock(self, rule: ClockRule) -> str:
        for name, known in self.clocks.items():
            if known == rule:
                return name
        name = f"({'floor' if rule.repeats else 'onset'} {len(self.clocks) + 1})"
        read = (self.roots[each] for part in rule[1:] for each in names_in(part))  # type: ignore[arg-type]
        self.clocks[name], self.roots[name] = rule, frozenset([name, "t"]).union(*read)
        return name

    def jumps_a_period(self, clock: str) -> int:
        """How often a staircase jumps within the period. It is 1 if that depends on parameters."""
        period = self.expression(self.table.period).root
        ratio = product("**", period, self.clocks[clock].slope)
        first, second = (abs(self.typical(ratio, seed)) for seed in (0, 1))
        return min(math.ceil(first - 1e-9), MAX_LIST) if math.isclose(first, second) else 1

    def _require_compartment(self, key: Key, name: str) -> None:
        if name not in self.position:
            remedy = f"{suggest(name, self.names)} Every compartment is listed in [initial]."
            raise fault(key, f"There is no compartment {name!r}. {remedy}")

    def _read_infected(self) -> tuple[str, ...]:
        infected = self.table.infected or []
        for name in infected:
            self._require_compartment(("infected",), name)
            if infected.count(name) > 1:
                raise fault(("infected",), f"{name!r} is listed twice. Remove one.")
        return tuple(infected)

    def _read_flows(self) -> tuple[Flow, ...]:
        flows: dict[str, Flow] = {}
        for text, amount in (self.table.flows or {}).items():
            key = ("flows", text)
            with blame(key):
                label, ends = flow_label(text), flow_ends(text)
            for name in filter(None, ends):
                self._require_compartment(key, name)
            if label in flows:
                raise fault(key, "This flow is given twice. Add the two rates in one expression.")
            self.read(key, amount, self.varying)
            flows[label] = Flow(label, *ends, amount, self)
            self.used |= {name for name in ends if name}
            if ends[0] and ends[0] not in self.sources([amount]) and amount not in (0, "0"):
                self.doubts.append(
                    f"{where(key)}: The rate does not fall as {ends[0]} empties. A flow is a "
                    f"total rate: if this is a rate per head, multiply it by {ends[0]}."
                )
        return tuple(flows.values())

    def flow_named(self, key: Key, text: str) -> Flow:
        """The flow with this label, however it is spaced."""
        flows = {flow.label: flow for flow in self.flows}
        with blame(key):
            label = flow_label(text)
        if label not in flows:
            raise fault(key, f"There is no flow {text!r}. {suggest(label, flows)}")
        return flows[label]

    def _read_infections(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        infected = set(self.infected)
        infections = tuple(
            flow.label
            for flow in self.flows
            if flow.target in infected and flow.source is not None and flow.source not in infected
        )
        chosen = self.table.new_infections
        labels = []
        for text in chosen or ():
            flow = self.flow_named(("new_infections",), text)
            if flow.target not in infected:
                message = f"{text!r} does not lead into an infected compartment, as it must."
                raise fault(("new_infections",), message)
            labels.append(flow.label)
        new_infections = infections if chosen is None else tuple(dict.fromkeys(labels))
        if not new_infections:
            raise fault(
                ("flows" if chosen is None else "new_infections",),
                "There is no infection flow. Add a flow from an uninfected compartment into an "
                f"infected one ({', '.join(self.infected[:8])}), or name the flows that are new "
                "infections in new_infections.",
            )
        return infections, new_infections

    def _read_states(self) -> None:
        for name, amount in self.initial.items():
            self.read(("initial", name), amount, self.varying)
        # An initial value may read others, as in S = "N - I".
        self.initial_rules = self.definitions | {
            name: self.expression(amount) for name, amount in self.initial.items()
        }
        in_order_of_use(self.initial_rules, "initial")
        for name, amount in (self.table.disease_free or {}).items():
            key = ("disease_free", name)
            self._require_compartment(key, name)
            self.read(key, amount, self.varying)
            if name in self.infected and amount not in (0, "0"):
                raise fault(key, f"{name} is infected, so it is 0 without disease. Leave it out.")

    def _read_observed(self) -> None:
        if self.table.fit is None:
            return
        observed = self.table.fit.observe
        if re.search("->|→", observed):
            self.flow_named(("fit", "observe"), observed)
        else:
            self._require_compartment(("fit", "observe"), observed)

    @cached_property
    def drawn_on(self) -> dict[str, tuple[str, ...]]:
        """For each infected compartment, the uninfected ones that its chain of stages draws on."""
        found: dict[str, set[str]] = {name: set() for name in self.infected}
        links = [(f.source, f.target) for f in self.flows if f.source and f.target in found]
        while growing := [
            (target, more)
            for source, target in links
            if (more := found.get(source, {source}) - found[target])
        ]:
            for target, more in growing:
                found[target] |= more
        return {
            name: tuple(sorted(each, key=self.position.__getitem__)) for name, each in found.items()
        }

    def changes(self, names: Iterable[str], flows: Iterable[Flow]) -> Sparse:
        """What each of these flows (column) adds to each of these compartments (row)."""
        rows, flows = {name: row for row, name in enumerate(names)}, list(flows)
        ends = (
            (k, end) for k, f in enumerate(flows) for end in ((f.source, -1.0), (f.target, 1.0))
        )
        entries = ((rows[name], column, sign) for column, (name, sign) in ends if name in rows)
        return Sparse((len(rows), len(flows)), entries)

    def translate(
        self, expressions: Iterable["sympy.Expr"], vectors: Vectors | None = None
    ) -> Program:
        """The program of expressions in `symbols`. Other `vectors` may stand in for the state."""
        from ...symbolic.numeric import translate

        vectors = {STATE: self.names} if vectors is None else vectors
        varying = self.varying.union(*vectors.values())
        return translate(expressions, varying, {PARAMETERS: self.parameters, **vectors})

    @cached_property
    def rates(self) -> Program:
        """The rate of each flow, as it is written."""
        vectors = {PARAMETERS: self.parameters, STATE: self.names}
        return self.program((f.amount for f in self.flows), self.definitions, self.varying, vectors)

    @cached_property
    def held_at_start(self) -> "Network":
        """Without `[disease_free]` and the flows among the uninfected."""
        kept = {f.label: f.amount for f in self.flows if {f.source, f.target} & {*self.infected}}
        if len(kept) == len(self.flows) and self.table.disease_free is None:
            return self
        changes: dict[str, object] = {
            "flows": kept,
            "disease_free": None,
            "fit": None,
            "interventions": [],
        }
        return Network.of(self.table.model_copy(update=changes))

    @cached_property
    def seasonal_terms(self) -> Program:
        """The parts of the rates that are nonlinear functions of time alone."""
        moving = [
            "t",
            *(name for name in self.forcings if "smoothly" in self._changes(name).values()),
        ]
        return self.rates.functions_of(moving, self.position)

    @cached_property
    def first_states(self) -> Program:
        """The initial state, and then that of `[disease_free]` if there is such a table."""
        given = self.table.disease_free
        amounts = [*self.names, *(given.get(name, 0.0) for name in self.names if given is not None)]
        return self.program(amounts, self.initial_rules, (), {PARAMETERS: self.parameters})
