"""The compartments and flows of a model, and their rates in SymPy."""

import math
from collections import ChainMap
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import accumulate
from typing import TYPE_CHECKING

import numpy as np

from ...errors import InputError, suggest
from ...numerics.sparse import Sparse
from ...symbolic.arrays import Axes
from ...symbolic.expression import Node, names_in
from ...symbolic.functions import product, total
from ...symbolic.parser import parse
from ...symbolic.program import Program, Vectors
from .amounts import in_order_of_use
from .flows import Flow, flow_label, is_flow
from .homes import homes
from .jumps import ClockRule, Names, is_beat, with_clocks
from .messages import Key, blame, fault
from .moves import flows_of_move
from .pulses import UNKNOWN_COUNT, Pulse
from .reading import read_flows, read_pulses, require_compartment
from .schema import MAX_LIST, SinusoidTable, StepsTable
from .shapes import shape_of
from .specification import Specification
from .strata import MAX_ENTRIES, MAX_STATES, compartment_in

if TYPE_CHECKING:
    import sympy

# The keys under which a program reads all parameters, and all compartments, as one array each.
PARAMETERS, STATE = "(parameters)", "(state)"


def share_of(name: str) -> str:
    """The name under which a program reads a compartment divided by a common scale."""
    return f"(share of {name})"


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
        self.names = tuple(self.initial)
        self.position, self.size = self.firsts(self.names), sum(map(self.layout.count, self.names))
        if self.size > MAX_STATES:
            message = f"With their strata the compartments have {self.size:,} states"
            raise fault(
                ("initial",), f"{message}, and the limit is {MAX_STATES:,}. Use fewer groups."
            )
        self.varying = frozenset(["t", *self.names, *table.forcing])
        self.infected = self._read_infected()
        self.infected_size = sum(map(self.layout.count, self.infected))
        moves = [tuple(flows_of_move(self, index)) for index in range(len(table.moves))]
        steady = (
            f
            for flows, move in zip(moves, table.moves, strict=True)
            if move.at is None
            for f in flows
        )
        self.flows = (*read_flows(self, table.flows or {}, ("flows",)), *steady)
        self.pulses = tuple(
            Pulse(key, clock, flows, self._written(flows), self.changes(self.names, flows))
            for key, clock, flows in read_pulses(self, moves)
        )
        self.all_flows = (*self.flows, *(flow for pulse in self.pulses for flow in pulse.flows))
        if (count := sum(flow.size for flow in self.all_flows)) > MAX_ENTRIES:
            message = f"With their strata the flows and moves have {count:,} entries"
            raise fault(
                ("flows",), f"{message}, and the limit is {MAX_ENTRIES:,}. Use fewer groups."
            )
        self.infections, self.new_infections = self._read_infections()
        self._read_states()
        self._read_observed()
        self.varying |= self.clocks.keys()
        self.rate_sources = self.sources(flow.amount for flow in self.all_flows)
        self.rate_sources |= {pulse.clock for pulse in self.pulses}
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
        if name in self.initial:
            return {name: "state"}
        return {name: "smoothly"} if name == "t" or name in self.table.forcing else {}

    def _clock(self, rule: ClockRule) -> str:
        for name, known in self.clocks.items():
            if known == rule and not is_beat(name):
                return name
        if shape := shape_of(total("++", rule.slope, rule.offset), self.strata):
            raise InputError(
                f"The time of its jump varies over {self.strata.listed(shape)}. Write a condition "
                "for each group, in an array of [definitions]."
            )
        name = f"({'floor' if rule.repeats else 'onset'} {len(self.clocks) + 1})"
        read = (self.roots[each] for part in rule[1:] for each in names_in(part))  # type: ignore[arg-type]
        self.clocks[name], self.roots[name] = rule, frozenset([name, "t"]).union(*read)
        return name

    def jumps_a_period(self, clock: str) -> int:
        """How often a staircase jumps within the period, or may jump."""
        period = self.expression(self.table.period).root
        ratio = product("**", period, self.clocks[clock].slope)
        first, second = (abs(self.typical(ratio, seed)) for seed in (0, 1))
        return (
            min(math.ceil(first - 1e-9), MAX_LIST) if math.isclose(first, second) else UNKNOWN_COUNT
        )

    def _read_infected(self) -> tuple[str, ...]:
        infected = self.table.infected or []
        for name in infected:
            require_compartment(self, ("infected",), name)
            if infected.count(name) > 1:
                raise fault(("infected",), f"{name!r} is listed twice. Remove one.")
        return tuple(infected)

    def firsts(self, names: Iterable[str]) -> dict[str, int]:
        """Where each of these compartments begins in a vector of all their entries."""
        names = list(names)
        return dict(zip(names, accumulate(map(self.layout.count, names), initial=0), strict=False))

    def rows(self, names: Iterable[str]) -> list[int]:
        """Where the entries of these compartments stand in the state."""
        return [self.position[x] + k for x in names for k in range(self.layout.count(x))]

    def entries(self, names: Iterable[str]) -> tuple[str, ...]:
        """The names of those entries."""
        return tuple(entry for name in names for entry in self.strata.entries(name))

    def axes(self, names: Iterable[str]) -> list[Axes]:
        """Those of each name."""
        return [self.strata.axes.get(name, ()) for name in names]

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
            for flow in self.all_flows
            if flow.target in infected and flow.source is not None and flow.source not in infected
        )
        chosen = self.table.new_infections
        labels = []
        for text in chosen or ():
            flow = self.flow_named(("new_infections",), text)
            if flow.target not in infected:
                message = f"{text!r} does not lead into an infected compartment, as it must."
                raise fault(("new_infections",), message)
            labels += [
                x.label for x in self.all_flows if x.label.partition(" (pulse")[0] == flow.label
            ]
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
        for written, amount in (self.table.initial or {}).items():
            (axes,) = self.axes([compartment_in(written)[0]])
            self.read(("initial", written), amount, self.varying, axes)
        # An initial value may read others, as in S = "N - I".
        self.initial_rules = self.definitions | {
            name: self.expression(amount) for name, amount in self.initial.items()
        }
        self.disease_free = None if self.table.disease_free is None else dict[str, float | str]()
        in_order_of_use(self.initial_rules, "initial")
        for written, amount in (self.table.disease_free or {}).items():
            key, (name, _) = ("disease_free", written), compartment_in(written)
            require_compartment(self, key, name)
            self.read(key, amount, self.varying, *self.axes([name]))
            assert self.disease_free is not None
            self.disease_free[name] = amount
            if name in self.infected and amount not in (0, "0"):
                raise fault(key, f"{name} is infected, so it is 0 without disease. Leave it out.")

    def _read_observed(self) -> None:
        if self.table.fit is None:
            return
        for key, each in self.table.fit.observed.items():
            if is_flow(each.observe):
                axes = self.flow_named((*key, "observe"), each.observe).axes
            else:
                require_compartment(self, (*key, "observe"), each.observe)
                (axes,) = self.axes([each.observe])
            if each.by is not None and self.strata.axis(each.by) not in axes:
                raise fault((*key, "by"), f"{each.observe} is not divided by {each.by}. Remove it.")
            with blame((*key, "scale")):
                self.require_within(each.scale, axes)

    @cached_property
    def drawn_on(self) -> dict[int, list[int]]:
        """For each infected state, the uninfected ones that its chain of stages draws on."""
        flows = [f for f in self.flows if f.source and f.target and f.source != f.target]
        sources, targets = (self.places(side, flows, self.names).tolist() for side in (0, 1))
        return homes(dict.fromkeys(self.rows(self.infected)), [*zip(sources, targets, strict=True)])

    def places(self, side: int, flows: Iterable[Flow], names: Iterable[str]) -> np.ndarray:
        """For each entry of the flows, the row among `names` of its source (0) or target, or −1."""
        firsts = self.firsts(names)
        return np.concatenate([np.zeros(0, int), *(flow.places(side, firsts) for flow in flows)])

    def changes(self, names: Sequence[str], flows: Sequence[Flow]) -> Sparse:
        """What each entry of these flows (column) adds to each of these compartments' (row)."""
        rows = np.column_stack([self.places(side, flows, names) for side in (0, 1)])
        shape = sum(map(self.layout.count, names)), len(rows)
        return Sparse.of(shape, rows, np.arange(len(rows))[:, None], np.array([-1.0, 1.0]))

    def translate(
        self,
        expressions: Iterable["sympy.Expr"],
        vectors: Vectors | None = None,
        axes: Iterable[Axes] | None = None,
    ) -> Program:
        """The program of expressions in `symbols`. Other `vectors` may stand in for the state."""
        from ...symbolic.numeric import translate

        vectors = {STATE: self.names} if vectors is None else vectors
        varying = self.varying.union(*vectors.values())
        shares = {share_of(name): own for name, own in self.strata.axes.items()}
        layout = self.layout._replace(axes=self.strata.axes | shares)
        vectors = {PARAMETERS: self.parameters, **vectors}
        return translate(expressions, varying, vectors, layout, axes)

    @cached_property
    def rates(self) -> Program:
        """The rate of each flow, as it is written."""
        return self._written(self.flows)

    def _written(self, flows: Sequence[Flow]) -> Program:
        vectors = {PARAMETERS: self.parameters, STATE: self.names}
        amounts, axes = [f.amount for f in flows], [f.axes for f in flows]
        return self.program(amounts, self.definitions, {*self.varying, *self.clocks}, vectors, axes)

    @cached_property
    def held_at_start(self) -> "Network":
        """Without `[disease_free]` and the flows among the uninfected."""
        kept = [flow for flow in self.all_flows if {flow.source, flow.target} & {*self.infected}]
        if len(kept) == len(self.all_flows) and self.disease_free is None:
            return self
        moves = [
            move.model_copy(update={"only": only})
            for index, move in enumerate(self.table.moves)
            if (only := [flow.source for flow in kept if flow.key == ("moves", index)])
        ]
        changes: dict[str, object] = {"disease_free": None, "fit": None, "interventions": []}
        pulses = [
            pulse.model_copy(update={"flows": flows})
            for index, pulse in enumerate(self.table.pulses)
            if (flows := {f.key[-1]: f.amount for f in kept if f.key[:2] == ("pulses", index)})
        ]
        written = {f.label: f.amount for f in kept if f.key[0] == "flows"}
        changes |= {"flows": written, "moves": moves, "pulses": pulses}
        return Network.of(self.table.model_copy(update=changes))

    @cached_property
    def without_interventions(self) -> "Network":
        """The same at its first rates for ever."""
        if not self.table.interventions:
            return self
        return Network.of(self.table.model_copy(update={"interventions": []}))

    @cached_property
    def seasonal_terms(self) -> Program:
        """The parts of the rates that are nonlinear functions of time alone."""
        return self.rates.functions_of(["t", *self.smooth_forcings], self.position)

    @property
    def pulsed_infected(self) -> bool:
        """Whether a pulse adds, moves or removes the infected."""
        return any(f.is_pulse and {f.source, f.target} & {*self.infected} for f in self.all_flows)

    def unit_forcings(self, names: Iterable[str]) -> dict[str, np.ndarray]:
        """The value 1 for each of these forcings."""
        return {name: np.ones(self.layout.shape(*self.axes([name]))) for name in names}

    @property
    def smooth_forcings(self) -> list[str]:
        """Those of `forcings` that also change between their jumps."""
        return [name for name in self.forcings if "smoothly" in self._changes(name).values()]

    @cached_property
    def first_states(self) -> Program:
        """The initial state, and then that of `[disease_free]` if there is such a table."""
        given = self.disease_free
        amounts = [*self.names, *(given.get(name, 0.0) for name in self.names if given is not None)]
        axes = self.axes(self.names) * (len(amounts) // len(self.names))
        return self.program(amounts, self.initial_rules, (), {PARAMETERS: self.parameters}, axes)
