"""Read the `Variables` of a compartment model from its rates, in SymPy."""

from collections import defaultdict

import numpy as np

from ...models.spec.flows import Flow
from ...models.spec.network import Network, share_of
from ...numerics.compiled import remembered
from ...numerics.sparse import Sparse
from ...symbolic.arrays import Operation
from ...symbolic.program import Program
from .variables import PLAIN, SCALE, SHARES, SPREADERS, Counting, Link, Variables


@remembered
def variables_of(network: Network, counting: Counting | None) -> Variables:
    """Compartments that have no bearing on the count are left out. Without one, each entry of each
    flow has a counter."""
    import sympy

    from ...symbolic import rates as read
    from ...symbolic.conversion import along_strata

    symbols, compartments = network.symbols, {network.symbols[name] for name in network.names}
    infected = frozenset(symbols[name] for name in network.infected)
    into = [flow for flow in network.all_flows if flow.target in network.infected]
    driving = frozenset().union(*(read.contributors(flow.rate, infected) for flow in into))
    spreaders = tuple(name for name in network.infected if symbols[name] in driving)
    # A flow that infects or cures may not run backwards.
    net = {
        flow.label
        for flow in network.all_flows
        if (flow.source in network.infected) == (flow.target in network.infected)
        and read.is_net(flow.rate, compartments)
    }
    labels = set(counting.labels if counting else ())
    upstream = _upstream(network, labels, net)
    kept = (
        set(network.names)
        if counting is None
        else _needed(network, {*spreaders, *upstream, *counting.followed})
    )
    plain = tuple(name for name in network.names if name in kept and name not in spreaders)
    flows = [flow for flow in network.all_flows if {flow.source, flow.target} & kept]

    carriers = [read.carriers(flow.rate, driving) for flow in flows]
    driven = np.array([found is not None for found in carriers])
    rates = [read.without_cancellation(flow.rate, driving) for flow in flows]
    shares = {symbols[name]: sympy.Symbol(share_of(name)) for name in spreaders}
    scaled = [
        read.per_scale(rate, shares, sympy.Symbol(SCALE)) if is_driven else rate
        for rate, is_driven in zip(rates, driven, strict=True)
    ]
    margins = (
        0
        if flow.is_pulse
        else read.magnitude(rate)
        if flow.label in net
        else rate + read.magnitude(rate) / 10**9
        for flow, rate in zip(flows, rates, strict=True)
    )
    slopes = defaultdict(list)
    for flow in (flow for flow in flows if not flow.is_pulse):
        for end, name in enumerate((flow.source, flow.target)):
            is_own = not end or flow.source != name
            if name in kept and is_own and symbols[name] in flow.rate.free_symbols:
                slopes[end, name].append(flow.at_end(end, read.slope(flow.rate, symbols[name])))
    turnover = (sympy.Add(*slopes[end, name]) for end in (0, 1) for name in plain + spreaders)
    varying = {symbols[name] for name in network.varying}
    seasons = {symbols[name] for name in network.smooth_forcings}
    sums = (total for rate in rates for total in rate.atoms(sympy.Add))
    switches = [read.switch(flow.rate, varying) for flow in flows]
    if sizes := network.layout.sizes:
        least = along_strata(Operation("least", sizes, tuple(range(len(sizes)))))
        switches = [x if x.is_number else -least(-sympy.Abs(x, evaluate=False)) for x in switches]

    vectors = {PLAIN: plain, SPREADERS: spreaders, SHARES: [x.name for x in shares.values()]}
    axes, flow_of = (
        [f.axes for f in flows],
        np.repeat(np.arange(len(flows)), [f.size for f in flows]),
    )

    def only(chosen: tuple[Flow, ...]) -> Program:
        labels = {flow.label for flow in chosen}
        own = (x if flow.label in labels else 0 for flow, x in zip(flows, scaled, strict=True))
        return network.translate(own, vectors, axes)

    program, held = only(network.flows), plain + spreaders
    touching = [not {flow.source, flow.target}.isdisjoint(spreaders) for flow in flows]
    return Variables(
        plain=network.entries(plain),
        spreaders=network.entries(spreaders),
        infected=network.infected,
        flows=tuple(
            Link(
                f.label,
                f.source,
                f.target,
                found and frozenset(x.name for x in found),
                f.label in net,
            )
            for f, found in zip(flows, carriers, strict=True)
        ),
        entries=tuple(x for f in flows for x in network.strata.entries(f.label, f.axes)),
        flow_of=flow_of,
        rows=tuple(network.rows(held)),
        upstream=np.isin(network.rows(held), network.rows(upstream)),
        driven=driven[flow_of],
        imports=(~driven & touching)[flow_of],
        new=np.array([flow.label in network.new_infections for flow in flows])[flow_of],
        counted=np.array([flow.label in labels for flow in flows]),
        to_plain=network.changes(plain, flows),
        to_spreaders=network.changes(spreaders, flows),
        to_counters=_counters(network, flows, counting),
        rates=program,
        pulses=tuple(only(pulse.flows) for pulse in network.pulses),
        margins=network.translate(margins, vectors, axes),
        turnover=network.translate(turnover, vectors, network.axes(held) * 2),
        switches=network.translate(switches),
        may_dip="t" in program.names or any(total.free_symbols & seasons for total in sums),
        reads_time=not program.names.isdisjoint(["t", *network.clocks]),
    )


def _counters(network: Network, flows: list[Flow], counting: Counting | None) -> Sparse:
    sizes = [flow.size for flow in flows]
    if counting is None:
        written = np.repeat([not flow.is_move for flow in flows], sizes)
        return Sparse.picking(np.flatnonzero(written), len(written))
    counted, rows, first = np.repeat([f.label in counting.labels for f in flows], sizes), [], 0
    for axis in counting.axes:
        groups = np.concatenate([flow.group_of_entries(axis) for flow in flows])
        rows.append(np.where(groups < 0, -1, first + groups))
        first += network.layout.sizes[axis]
    places = np.where(counted, [*rows, np.full(len(counted), first)], -1)
    return Sparse.of((first + 1, len(counted)), places, np.arange(len(counted)))


def _upstream(network: Network, labels: set[str], net: set[str]) -> set[str]:
    """The compartments whose members may yet pass through the flows with these labels."""
    found = {flow.source for flow in network.all_flows if flow.label in labels}
    links = [(flow.source, flow.target) for flow in network.all_flows]
    links += [(flow.target, flow.source) for flow in network.all_flows if flow.label in net]
    while more := {source for source, target in links if target and target in found} - found:
        found |= more
    return {name for name in found if name is not None}


def _needed(network: Network, kept: set[str]) -> set[str]:
    """These compartments, and all that their flows read, and so on."""

    def reads(flow: Flow) -> set[str]:
        return {symbol.name for symbol in flow.rate.free_symbols}.intersection(network.names)

    while True:
        touching = (flow for flow in network.all_flows if {flow.source, flow.target} & kept)
        if not (more := set().union(*map(reads, touching)) - kept):
            return kept
        kept = kept | more
