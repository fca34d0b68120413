"""Read the `Variables` of a compartment model from its rates, in SymPy."""

from collections import defaultdict

import numpy as np

from ...models.spec.network import Flow, Network
from ...numerics.compiled import remembered
from ...numerics.sparse import Sparse
from .variables import PLAIN, SCALE, SHARES, SPREADERS, Link, Variables


@remembered
def variables_of(
    network: Network, counters: tuple[tuple[str, ...], ...], everything: bool
) -> Variables:
    """Each counter sums the flows with these labels. Unless `everything` is asked for,
    compartments that have no bearing on the counters are left out."""
    import sympy

    from ...symbolic import rates as read

    symbols, compartments = network.symbols, {network.symbols[name] for name in network.names}
    infected = frozenset(symbols[name] for name in network.infected)
    into = [flow for flow in network.flows if flow.target in network.infected]
    driving = frozenset().union(*(read.contributors(flow.rate, infected) for flow in into))
    spreaders = tuple(name for name in network.infected if symbols[name] in driving)
    # A flow that infects or cures may not run backwards.
    net = {
        flow.label
        for flow in network.flows
        if (flow.source in network.infected) == (flow.target in network.infected)
        and read.is_net(flow.rate, compartments)
    }
    upstream = _upstream(network, {label for labels in counters for label in labels}, net)
    kept = set(network.names) if everything else _needed(network, {*spreaders, *upstream})
    plain = tuple(name for name in network.names if name in kept and name not in spreaders)
    flows = [flow for flow in network.flows if {flow.source, flow.target} & kept]

    carriers = [read.carriers(flow.rate, driving) for flow in flows]
    driven = np.array([found is not None for found in carriers])
    rates = [read.without_cancellation(flow.rate, driving) for flow in flows]
    shares = {symbols[name]: sympy.Symbol(f"(share of {name})") for name in spreaders}
    scaled = (
        read.per_scale(rate, shares, sympy.Symbol(SCALE)) if is_driven else rate
        for rate, is_driven in zip(rates, driven, strict=True)
    )
    margins = (
        read.magnitude(rate) if flow.label in net else rate + read.magnitude(rate) / 10**9
        for flow, rate in zip(flows, rates, strict=True)
    )
    slopes = defaultdict(list)
    for flow in flows:
        for end, name in enumerate((flow.source, flow.target)):
            if name in kept and symbols[name] in flow.rate.free_symbols:
                slopes[end, name].append(read.slope(flow.rate, symbols[name]))
    turnover = (sympy.Add(*slopes[end, name]) for end in (0, 1) for name in plain + spreaders)
    varying = {symbols[name] for name in network.varying}
    seasons = {symbols[name] for name in network.forcings}
    sums = (total for rate in rates for total in rate.atoms(sympy.Add))
    vectors = {PLAIN: plain, SPREADERS: spreaders, SHARES: [x.name for x in shares.values()]}
    program = network.translate(scaled, vectors)
    columns = {flow.label: column for column, flow in enumerate(flows)}
    counts = ((row, columns[label], 1.0) for row, each in enumerate(counters) for label in each)
    return Variables(
        plain=plain,
        spreaders=spreaders,
        infected=network.infected,
        flows=tuple(
            Link(f.label, f.source, f.target, found and frozenset(x.name for x in found))
            for f, found in zip(flows, carriers, strict=True)
        ),
        upstream=frozenset(upstream),
        driven=driven,
        imports=~driven & [not {f.source, f.target}.isdisjoint(spreaders) for f in flows],
        net=np.array([flow.label in net for flow in flows]),
        new=np.array([flow.label in network.new_infections for flow in flows]),
        counted=np.array([flow.label in counters[0] for flow in flows]),
        to_plain=network.changes(plain, flows),
        to_spreaders=network.changes(spreaders, flows),
        to_counters=Sparse((len(counters), len(flows)), counts),
        rates=program,
        margins=network.translate(margins, vectors),
        turnover=network.translate(turnover, vectors),
        switches=network.translate(read.switch(flow.rate, varying) for flow in flows),
        may_dip="t" in program.names or any(total.free_symbols & seasons for total in sums),
        reads_time=not program.names.isdisjoint(["t", *network.clocks]),
    )


def _upstream(network: Network, labels: set[str], net: set[str]) -> set[str]:
    """The compartments whose members may yet pass through the flows with these labels."""
    found = {flow.source for flow in network.flows if flow.label in labels}
    links = [(flow.source, flow.target) for flow in network.flows]
    links += [(flow.target, flow.source) for flow in network.flows if flow.label in net]
    while more := {source for source, target in links if target and target in found} - found:
        found |= more
    return {name for name in found if name is not None}


def _needed(network: Network, kept: set[str]) -> set[str]:
    """These compartments, and all that their flows read, and so on."""

    def reads(flow: Flow) -> set[str]:
        return {symbol.name for symbol in flow.rate.free_symbols}.intersection(network.names)

    while True:
        touching = (flow for flow in network.flows if {flow.source, flow.target} & kept)
        if not (more := set().union(*map(reads, touching)) - kept):
            return kept
        kept = kept | more
