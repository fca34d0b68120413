"""What the flows of a compartment model become when hardly anyone is infected, as programs.

This is all that the solvers know of a model's flows. Only its derivation needs SymPy.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...models.spec.flows import Flow
from ...models.spec.network import Network
from ...numerics.compiled import remembered
from ...numerics.sparse import Sparse
from ...symbolic.arrays import Axes, Operation
from ...symbolic.program import Program

if TYPE_CHECKING:
    import sympy

Places = tuple[tuple[int, int], ...]
_Rates = list[tuple["sympy.Expr", Axes]]

# Up to this degree in the forcings, rates cannot hide a pulse between the nodes of a coarse mesh.
_TAME_DEGREE = 4


class Demography(NamedTuple):
    """The rates of change without disease, of the states at the positions `rows`."""

    rows: tuple[int, ...]
    changes: Program
    pulses: tuple[Program, ...]
    """What each pulse adds to them."""
    is_seasonal: bool
    has_sinks: bool
    """Whether there is a compartment that nobody leaves."""
    in_shares: bool
    """Whether the total may grow or shrink while F and V read only its shares."""


class Entries(NamedTuple):
    """F and V entry by entry, as programs in the uninfected, the parameters, the forcings and t."""

    F: Places
    V: Places
    values: Program
    """Those of F, then those of V, at these (row, column) among the infected."""
    B: Places
    births: Program
    """The terms of F − V that add a case while its parent stays where it is."""


class Maps(NamedTuple):
    """For strata and pulses: F x and V x, where the infected of the state stand for x."""

    products: Program
    """F x, then V x."""
    leaving: Program
    """The rate at which each infected state is left."""
    births: Program
    """The terms of (F − V) x that add a case while its parent stays where it is."""
    placing: Sparse
    """From x to the state."""


class Structure(NamedTuple):
    """A model about its disease-free state."""

    linear: Entries | Maps
    pulses: tuple[Maps, ...]
    """Each takes x to x + F x − V x."""
    checked: Program
    """The values of any `Entries`, the rates that are never negative, the imports, and the rest."""
    never_negative: int
    imports: int
    read: Demography
    """The compartments that change and that some rate reads; the others only keep count."""
    every: Demography
    is_tame: bool


@remembered
def structure(network: Network) -> Structure:
    """The analysis of a model's flows, which does not depend on the values of its parameters."""
    import sympy

    from ...models.spec.linearisation import tangent
    from ...symbolic.rates import degree_of_scaling

    symbols, infected = network.symbols, set(network.infected)
    touching = [flow for flow in network.flows if {flow.source, flow.target} & infected]
    linear, rates = (_maps if network.strata else _entries)(network, touching)
    states = [symbols[name] for name in network.names]
    absent = {symbols[name]: sympy.S.Zero for name in infected}
    changes: dict[str, sympy.Expr] = {}
    jumps: list[dict[str, sympy.Expr]] = [{} for _ in network.pulses]
    homes = {
        f.label: own for own, each in zip(jumps, network.pulses, strict=True) for f in each.flows
    }
    never_negative: _Rates = []
    imports: _Rates = []
    demography: _Rates = []
    for flow in network.all_flows:
        if {flow.source, flow.target} & infected:
            value, slopes = tangent(flow)
            imports += [(value, flow.axes)] if value != 0 else []
            never_negative += [
                (x, flow.axes) for name, x in slopes.items() if not _is_net(flow, name)
            ]
        elif (rate := flow.rate.xreplace(absent)) != 0:
            demography.append((rate, flow.axes))
            # Logistic growth is a net flow: a rate is refused only if its coefficient is negative.
            coefficient = rate.as_independent(*states, as_Add=False)[0]
            never_negative.append((sympy.Max(rate, coefficient, evaluate=False), flow.axes))
            for side, name in enumerate((flow.source, flow.target)):
                if name is not None:
                    own = homes.get(flow.label, changes)
                    own[name] = own.get(name, 0) + (2 * side - 1) * flow.at_end(side, rate)
    if isinstance(linear, Entries):
        in_F, first = set(rates[: len(linear.F)]), [(rate, ()) for rate in rates]
        never_negative = [pair for pair in dict.fromkeys(never_negative) if pair[0] not in in_F]
    else:
        first, never_negative = [], never_negative + _least_contacts(network, rates)
    changing = [
        name for name in network.names if any(own.get(name, 0) != 0 for own in (changes, *jumps))
    ]
    read = [name for name in changing if name in network.rate_sources]
    people = frozenset(states).difference(absent)
    in_shares = (
        all(
            degree_of_scaling(own[x], people) == 1
            for own in (changes, *jumps)
            for x in read
            if x in own
        )
        and all(
            f.source in read and f.target in read
            for f in network.all_flows
            if f.is_pulse and {f.source, f.target} & {*read}
        )
        and all(degree_of_scaling(rate, people) == 0 for rate in rates)
        and sympy.Add(*(changes.get(name, 0) for name in read)).expand() != 0
        and any(
            flow.source is None or flow.target not in read
            for flow in network.flows
            if not {flow.source, flow.target} & infected
        )
    )
    if in_shares:  # Even those that keep their size then lose their share.
        read = [name for name in network.names if name in network.rate_sources - infected]
    tables = network.table.forcing.items()
    degrees = {symbols[name]: 2.0 if table.type == "table" else 1.0 for name, table in tables}
    degrees |= {symbols[name]: _TAME_DEGREE + 1 for name in ("t", *network.clocks)}

    def demography_of(names: list[str], in_shares: bool = False) -> Demography:
        own = [changes.get(name, sympy.S.Zero) for name in names]
        program = network.translate(own, axes=network.axes(names))
        pulses = tuple(
            network.translate([each.get(name, 0) for name in names], axes=network.axes(names))
            for each in jumps
        )
        is_pulsed = any(name in each for each in jumps for name in names)
        seasonal = is_pulsed or not program.names.isdisjoint(["t", *network.forcings])
        sinks = any(not x.has(symbols[name]) for x, name in zip(own, names, strict=True))
        rows = tuple(network.rows(names))
        return Demography(
            rows, program, pulses * is_pulsed, seasonal, sinks or bool(network.strata), in_shares
        )

    def count(rates: _Rates) -> int:
        return sum(int(np.prod(network.layout.shape(axes))) for _, axes in rates)

    checked = [*first, *never_negative, *imports, *demography]
    return Structure(
        linear=linear,
        pulses=tuple(
            _maps(network, pulse.flows)[0] for pulse in network.pulses if network.pulsed_infected
        ),
        checked=network.translate([x for x, _ in checked], axes=[axes for _, axes in checked]),
        never_negative=count(never_negative),
        imports=count(imports),
        read=demography_of(read, in_shares),
        every=demography_of(changing),
        is_tame=all(_degree(flow.rate, degrees) <= _TAME_DEGREE for flow in network.flows),
    )


def _is_net(flow: Flow, variable: "sympy.Symbol") -> bool:
    """A net flow such as m * (I1 - I2) rightly falls as its target fills."""
    from ...symbolic.rates import is_net

    own = variable.name == flow.target
    return own and (not flow.network.strata or is_net(flow.rate, {variable}))


def _entries(network: Network, flows: list[Flow]) -> "tuple[Entries, list[sympy.Expr]]":
    import sympy

    from ...models.spec.linearisation import entries, tangent

    (F, V), rows = entries(network), network.firsts(network.infected)
    births: dict[tuple[int, int], sympy.Expr] = {}
    for flow in (flow for flow in flows if flow.source not in rows):
        for variable, slope in tangent(flow).slopes.items():
            place = rows[str(flow.target)], rows[variable.name]
            gain = sympy.Max(slope, 0, evaluate=False) if _is_net(flow, variable) else slope
            births[place] = births.get(place, 0) + gain
    rates = [*F.values(), *V.values()]
    values, gains = network.translate(rates), network.translate(births.values())
    return Entries(tuple(F), tuple(V), values, tuple(births), gains), rates


def _maps(network: Network, flows: Sequence[Flow]) -> "tuple[Maps, list[sympy.Expr]]":
    import sympy

    from ...models.spec.linearisation import require_all_carriers, tangent

    require_all_carriers(network)
    flows = [flow for flow in flows if {flow.source, flow.target} & {*network.infected}]
    F, V, leaving, births = (dict.fromkeys(network.infected, sympy.S.Zero) for _ in range(4))
    rates = [sympy.Add(*tangent(flow).slopes.values()) for flow in flows]
    for flow, rate in zip(flows, rates, strict=True):
        if flow.source in F:
            V[flow.source] += flow.at_end(0, rate)
            leaving[flow.source] += flow.at_end(0, rate)
        if flow.target in F:
            gain, is_new = flow.at_end(1, rate), flow.label in network.new_infections
            (F if is_new else V)[flow.target] += gain if is_new else -gain
            births[flow.target] += 0 if flow.source in F else gain

    def program(*parts: "dict[str, sympy.Expr]") -> Program:
        axes = network.axes(network.infected) * len(parts)
        return network.translate([x for part in parts for x in part.values()], axes=axes)

    placing = Sparse.picking(network.rows(network.infected), network.size).T
    return Maps(program(F, V), program(leaving), program(births), placing), [
        x for x in rates if x != 0
    ]


def _least_contacts(network: Network, rates: "list[sympy.Expr]") -> _Rates:
    """The least entry of each matrix that the infected meet. Parameters are checked as input."""
    from ...symbolic.conversion import AlongStrata, along_strata

    infected = {network.symbols[name] for name in network.infected}
    matrices = {
        node.args[0]
        for rate in rates
        for node in rate.atoms(AlongStrata)
        if node.operation.kind == "product" and not node.args[0].is_Symbol
    }
    sizes = network.layout.sizes
    least = along_strata(Operation("least", sizes, tuple(range(len(sizes)))))
    return [
        (least(x) - least(-x) / 10**9, ())
        for x in sorted(matrices, key=str)
        if not x.free_symbols & infected
    ]


def _degree(node: "sympy.Expr", known: "dict[sympy.Expr, float]") -> float:
    """The degree of `node` as a polynomial in the symbols that `known` starts with, or infinity."""
    from ...symbolic.rates import is_product

    if node not in known:
        parts = [_degree(argument, known) for argument in node.args]
        if not any(parts):
            known[node] = 0
        elif node.is_Add or is_product(node):
            known[node] = max(parts) if node.is_Add else sum(parts)
        elif node.is_Pow and node.exp.is_Integer and node.exp > 0:
            known[node] = parts[0] * int(node.exp)
        else:
            known[node] = float("inf")
    return known[node]
