"""What the flows of a compartment model become when hardly anyone is infected, as programs.

This is all that the solvers know of a model's flows. Only its derivation needs SymPy.
"""

from typing import TYPE_CHECKING, NamedTuple

from ...models.spec.network import Network
from ...numerics.compiled import remembered
from ...symbolic.program import Program

if TYPE_CHECKING:
    import sympy

Places = tuple[tuple[int, int], ...]

# Up to this degree in the forcings, rates cannot hide a pulse between the nodes of a coarse mesh.
_TAME_DEGREE = 4


class Demography(NamedTuple):
    """The rates of change without disease, of the compartments at the positions `rows`."""

    rows: tuple[int, ...]
    changes: Program
    is_seasonal: bool
    has_sinks: bool
    """Whether there is a compartment that nobody leaves."""
    in_shares: bool
    """Whether the total may grow or shrink while F and V read only its shares."""


class Structure(NamedTuple):
    """Programs in the uninfected compartments, the parameters, the forcings and t."""

    F: Places
    V: Places
    entries: Program
    """Those of F, then those of V, at these (row, column) among the infected."""
    B: Places
    births: Program
    """The terms of F − V that add a case while its parent stays where it is."""
    checked: Program
    """The entries, the rates that are never negative, the imports, and all other rates."""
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

    from ...models.spec.linearisation import entries, tangent
    from ...symbolic.rates import degree_of_scaling

    F, V = entries(network)
    symbols, rows = network.symbols, {name: row for row, name in enumerate(network.infected)}
    states = [symbols[name] for name in network.names]
    absent = {symbols[name]: sympy.S.Zero for name in rows}
    births: dict[tuple[int, int], sympy.Expr] = {}
    changes: dict[int, sympy.Expr] = {}
    never_negative, imports, demography = [], [], []
    for flow in network.flows:
        if flow.source in rows or flow.target in rows:
            value, slopes = tangent(flow)
            imports += [value] if value != 0 else []
            for variable, slope in slopes.items():
                # A net flow such as m * (I1 - I2) rightly falls as its target fills.
                net = variable.name == flow.target
                never_negative += [] if net else [slope]
                if flow.source not in rows:
                    place = rows[str(flow.target)], rows[variable.name]
                    gain = sympy.Max(slope, 0, evaluate=False) if net else slope
                    births[place] = births.get(place, 0) + gain
        elif (rate := flow.rate.xreplace(absent)) != 0:
            demography.append(rate)
            # So does logistic growth: a rate is refused only if its coefficient is negative too.
            coefficient = rate.as_independent(*states, as_Add=False)[0]
            never_negative.append(sympy.Max(rate, coefficient, evaluate=False))
            for name, sign in ((flow.source, -1), (flow.target, 1)):
                if name is not None:
                    position = network.position[name]
                    changes[position] = changes.get(position, 0) + sign * rate
    rates = [*F.values(), *V.values()]
    in_F = set(F.values())
    never_negative = [rate for rate in dict.fromkeys(never_negative) if rate not in in_F]
    changing = [row for row in sorted(changes) if changes[row] != 0]
    degrees = {symbols[name]: 1.0 for name in network.table.forcing}
    degrees |= {symbols[name]: _TAME_DEGREE + 1 for name in ("t", *network.clocks)}
    read = [row for row in changing if network.names[row] in network.rate_sources]
    people = frozenset(states)
    in_shares = (
        all(degree_of_scaling(changes[row], people) == 1 for row in read)
        and all(degree_of_scaling(rate, people) == 0 for rate in rates)
        and sympy.Add(*(changes[row] for row in read)).expand() != 0
    )
    if in_shares:  # Even those that keep their size then lose their share.
        sizes = (name for name in network.names if name in network.rate_sources - rows.keys())
        read = [network.position[name] for name in sizes]
        changes = dict.fromkeys(read, sympy.S.Zero) | changes

    def of_rows(rows: list[int], in_shares: bool = False) -> Demography:
        program = network.translate(changes[row] for row in rows)
        seasonal = not program.names.isdisjoint(["t", *network.forcings])
        sinks = any(not changes[row].has(states[row]) for row in rows)
        return Demography(tuple(rows), program, seasonal, sinks, in_shares)

    return Structure(
        F=tuple(F),
        V=tuple(V),
        entries=network.translate(rates),
        B=tuple(births),
        births=network.translate(births.values()),
        checked=network.translate([*rates, *never_negative, *imports, *demography]),
        never_negative=len(never_negative),
        imports=len(imports),
        read=of_rows(read, in_shares),
        every=of_rows(changing),
        is_tame=all(_degree(flow.rate, degrees) <= _TAME_DEGREE for flow in network.flows),
    )


def _degree(node: "sympy.Expr", known: "dict[sympy.Expr, float]") -> float:
    """The degree of `node` as a polynomial in the symbols that `known` starts with, or infinity."""
    if node not in known:
        parts = [_degree(argument, known) for argument in node.args]
        if not any(parts):
            known[node] = 0
        elif node.is_Add or node.is_Mul:
            known[node] = max(parts) if node.is_Add else sum(parts)
        elif node.is_Pow and node.exp.is_Integer and node.exp > 0:
            known[node] = parts[0] * int(node.exp)
        else:
            known[node] = float("inf")
    return known[node]
