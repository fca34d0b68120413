"""The compartments and flows of a model, and their rates in SymPy."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from ...errors import InputError, suggest
from ...symbolic.linearise import Lineariser, Tangent
from .carriers import hidden_carrier
from .messages import Key, blame, fault, where
from .specification import Specification, in_order_of_use


@dataclass(frozen=True)
class Flow:
    """A total rate out of `source` and into `target`; None is the world outside the model."""

    label: str
    source: str | None
    target: str | None
    amount: float | str
    network: "Network" = field(repr=False)

    @cached_property
    def rate(self) -> sympy.Expr:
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
        self.rate_sources = self.sources(flow.amount for flow in self.flows)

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

    def disease_free_guess(self, value: Callable[[float | str], Any]) -> list[Any]:
        """Where the search for the disease-free state starts, given the `value` of any amount."""
        if self.table.disease_free is not None:
            return [value(self.table.disease_free.get(name, 0.0)) for name in self.names]
        sources = {flow.source for flow in self.flows if flow.label in self.infections}
        if len(sources) > 1:
            listed = ", ".join([name for name in self.names if name in sources][:8])
            raise fault(
                ("disease_free",),
                f"This table is needed, because infection draws on several compartments "
                f"({listed}). Give the size of each uninfected compartment without the disease.",
            )
        guess = {name: value(0.0 if name in self.infected else name) for name in self.names}
        for source in filter(None, sources):
            guess[source] = guess[source] + sum(map(value, self.infected))
        return list(guess.values())

    @cached_property
    def stoichiometry(self) -> np.ndarray:
        """What each flow (column) adds to each compartment (row)."""
        matrix = np.zeros((len(self.names), len(self.flows)))
        for column, flow in enumerate(self.flows):
            for name, change in ((flow.source, -1.0), (flow.target, 1.0)):
                if name is not None:
                    matrix[self.position[name], column] = change
        matrix.flags.writeable = False
        return matrix

    @cached_property
    def _lineariser(self) -> Lineariser:
        return Lineariser([self.symbols[name] for name in self.infected])

    def _tangent(self, flow: Flow) -> Tangent:
        rate = flow.rate
        try:
            return self._lineariser(rate)
        except InputError as error:
            raise fault(("flows", flow.label), f"{error} So R0 and r do not exist.") from None

    @cached_property
    def disease_free_equations(self) -> dict[str, sympy.Expr]:
        """The derivative of each uninfected compartment while nobody is infected."""
        terms: dict[str, list[sympy.Expr]] = {n: [] for n in self.names if n not in self.infected}
        for flow in self.flows:
            for name, sign in ((flow.source, -1), (flow.target, 1)):
                if name in terms:
                    terms[name].append(sign * self._tangent(flow).value)
        return {name: sympy.Add(*parts) for name, parts in terms.items()}

    def _require_all_carriers(self) -> None:
        inward = (flow for flow in self.flows if flow.target in self.infected)
        if any(self._tangent(flow).value != 0 for flow in inward) and (
            found := hidden_carrier(self)
        ):
            name, flow = found
            raise fault(
                ("infected",),
                f'{name} is missing. Only infection fills it, and it drives "{flow.label}", so R0 '
                f"and r would leave that route out. Add {name} to the list.",
            )

    @cached_property
    def linearisation(self) -> tuple[sympy.ImmutableMatrix, sympy.ImmutableMatrix]:
        """F and V, so that the infected obey x′ = (F − V) x while they are few."""
        rows = {name: index for index, name in enumerate(self.infected)}
        self._require_all_carriers()
        F: dict[tuple[int, int], list[sympy.Expr]] = {}
        V: dict[tuple[int, int], list[sympy.Expr]] = {}
        for flow in self.flows:
            if flow.source not in rows and flow.target not in rows:
                continue
            slopes = self._tangent(flow).slopes
            new = flow.label in self.new_infections
            for variable, slope in slopes.items():
                column = rows[variable.name]
                if flow.source in rows:
                    V.setdefault((rows[flow.source], column), []).append(slope)
                if flow.target in rows:
                    entry = (F if new else V).setdefault((rows[flow.target], column), [])
                    entry.append(slope if new else -slope)
        return _matrix(len(rows), F), _matrix(len(rows), V)


def _matrix(size: int, terms: dict[tuple[int, int], list[sympy.Expr]]) -> sympy.ImmutableMatrix:
    entries = {place: sympy.Add(*parts) for place, parts in terms.items()}
    return sympy.ImmutableMatrix(sympy.SparseMatrix(size, size, entries))
