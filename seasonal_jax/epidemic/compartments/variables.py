"""Which quantities of a compartment model are integrated, and the programs for their rates.

Between seasons the infected can fall below any absolute tolerance, and below the least float64,
and still start a second wave. The compartments that spread infection are therefore held as
exp(s) times shares that sum to 1. With a single such compartment s is its logarithm.
"""

from functools import cached_property, lru_cache

import numpy as np
import sympy

from ...models.spec.network import Flow, Network
from ...symbolic.numeric import Program
from ...symbolic.rates import (
    carriers,
    contributors,
    is_net,
    magnitude,
    per_scale,
    switch,
    without_cancellation,
)

# No compartment can have these names.
SCALE = "(scale)"
SHARE = "(share of {})"


class Layout:
    """The integrated vector: `plain` compartments, `shares`, s, then the `counters`.

    Each counter sums some flows. Unless `everything` is asked for, compartments that have no
    bearing on the counters are left out.
    """

    def __init__(
        self, network: Network, counters: tuple[tuple[str, ...], ...], everything: bool
    ) -> None:
        self.network, self.counters = network, counters
        symbols = network.symbols
        infected = frozenset(symbols[name] for name in network.infected)
        into = [flow for flow in network.flows if flow.target in network.infected]
        driving = frozenset().union(*(contributors(flow.rate, infected) for flow in into))
        self.spreaders = tuple(name for name in network.infected if symbols[name] in driving)
        self._driving = driving
        self.upstream = self._upstream({label for labels in counters for label in labels})
        kept = set(network.names) if everything else self._needed()
        self.plain = tuple(n for n in network.names if n in kept and n not in self.spreaders)
        self.flows = tuple(f for f in network.flows if {f.source, f.target} & kept)
        self.driven = tuple(self.carriers(flow) is not None for flow in self.flows)
        self.imports = tuple(
            not driven and bool({flow.source, flow.target} & set(self.spreaders))
            for flow, driven in zip(self.flows, self.driven, strict=True)
        )
        # Arrivals from outside would be infinite shares of nothing, so they pin s.
        self.floating = bool(self.spreaders) and not any(self.imports)
        self.shares = () if self.floating and len(self.spreaders) == 1 else self.spreaders
        self.level = len(self.plain) + len(self.shares)
        self.size = self.level + 1 + len(counters)
        self._varying = {*network.varying, SCALE, *map(SHARE.format, self.spreaders)}

    def carriers(self, flow: Flow) -> frozenset[str] | None:
        """The spreaders that drive a flow, or None if it runs without them."""
        found = carriers(flow.rate, self._driving)
        return None if found is None else frozenset(symbol.name for symbol in found)

    def is_net(self, flow: Flow) -> bool:
        """Whether a flow may rightly run backwards. One that infects or cures may not."""
        network = self.network
        same_side = (flow.source in network.infected) == (flow.target in network.infected)
        return same_side and is_net(flow.rate, {network.symbols[n] for n in network.names})

    def _upstream(self, labels: set[str]) -> set[str]:
        """The compartments whose members may yet pass through these flows."""
        found = {flow.source for flow in self.network.flows if flow.label in labels}
        links: list[tuple[str | None, str | None]]
        links = [(flow.source, flow.target) for flow in self.network.flows if flow.target]
        links += [(flow.target, flow.source) for flow in self.network.flows if self.is_net(flow)]
        while more := {source for source, target in links if target and target in found} - found:
            found |= more
        return {name for name in found if name is not None}

    def _needed(self) -> set[str]:
        kept = {*self.spreaders, *self.upstream}
        while True:
            touching = (f for f in self.network.flows if {f.source, f.target} & kept)
            read = {symbol.name for flow in touching for symbol in flow.rate.free_symbols}
            if not (more := read.intersection(self.network.names) - kept):
                return kept
            kept |= more

    def changes(self, names: tuple[str, ...]) -> np.ndarray:
        """What each of `flows` (column) adds to each of these compartments (row)."""
        rows = [[(f.target == name) - (f.source == name) for f in self.flows] for name in names]
        return np.reshape(rows, (len(names), len(self.flows)))

    @cached_property
    def _rates(self) -> list[sympy.Expr]:
        return [without_cancellation(flow.rate, self._driving) for flow in self.flows]

    @cached_property
    def rates(self) -> Program:
        """The rate of each flow, divided by exp(s) if it is `driven`."""
        symbols, scale = self.network.symbols, sympy.Symbol(SCALE)
        shares = {symbols[name]: sympy.Symbol(SHARE.format(name)) for name in self.spreaders}
        pairs = zip(self._rates, self.driven, strict=True)
        scaled = [per_scale(rate, shares, scale) if driven else rate for rate, driven in pairs]
        return Program(scaled, self._varying)

    @cached_property
    def margins(self) -> Program:
        """For each flow, a number that is negative only if its rate is so beyond rounding."""
        pairs = zip(self.flows, self._rates, strict=True)
        margins = (
            magnitude(rate) if self.is_net(flow) else rate + magnitude(rate) / 10**9
            for flow, rate in pairs
        )
        return Program(margins, self._varying)

    @cached_property
    def turnover(self) -> Program:
        """The slopes of outflow, then of inflow, of each plain compartment and spreader in it."""
        names, symbols = self.plain + self.spreaders, self.network.symbols

        def slope(name: str, end: str) -> sympy.Expr:
            touching = (flow for flow in self.flows if getattr(flow, end) == name)
            return sympy.Add(*(flow.rate.diff(symbols[name]) for flow in touching))

        slopes = [slope(name, end) for end in ("source", "target") for name in names]
        return Program(slopes, self._varying)

    @cached_property
    def switches(self) -> Program:
        """For each flow, an expression in the parameters that is 0 if the flow never runs."""
        varying = {self.network.symbols[name] for name in self.network.varying}
        return Program(switch(flow.rate, varying) for flow in self.flows)

    @cached_property
    def reads_time(self) -> bool:
        """Whether a rate is written in t, so that it may change at any moment."""
        return "t" in self.rates.names

    @cached_property
    def may_dip(self) -> bool:
        """Whether time alone might take a rate below 0 between two steps."""
        seasons = {self.network.symbols[name] for name in self.network.table.forcing}
        totals = (total for rate in self._rates for total in rate.atoms(sympy.Add))
        return self.reads_time or any(total.free_symbols & seasons for total in totals)


@lru_cache(maxsize=64)
def layout_of(network: Network, counters: tuple[tuple[str, ...], ...], everything: bool) -> Layout:
    """The layout, worked out once for each model."""
    return Layout(network, counters, everything)
