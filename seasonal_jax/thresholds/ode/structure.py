"""What the flows of a compartment model become when hardly anyone is infected, in SymPy."""

from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from ...models.spec.network import Network

# Up to this degree in the forcings, rates cannot hide a pulse between the nodes of a coarse mesh.
_TAME_DEGREE = 4


class Structure(NamedTuple):
    """Expressions in the uninfected compartments, the parameters, the forcings and t."""

    # By (row, column) among the infected.
    F: dict[tuple[int, int], Any]
    V: dict[tuple[int, int], Any]
    # The terms of F − V that add a case while its parent stays where it is.
    births: dict[tuple[int, int], Any]
    # By position among all compartments: the rates of change without disease that are not 0.
    changes: dict[int, Any]
    # The positions in `changes` that some rate reads; the others only keep count.
    read: tuple[int, ...]
    never_negative: list[Any]
    imports: list[Any]
    demography: list[Any]
    is_tame: bool


@lru_cache(maxsize=64)
def structure(network: "Network") -> Structure:
    """The analysis of a model's flows, which does not depend on the values of its parameters."""
    import sympy

    from ...symbolic.linearise import Lineariser

    F, V = (dict(matrix.todok()) for matrix in network.linearisation)
    symbols, rows = network.symbols, {name: row for row, name in enumerate(network.infected)}
    states = [symbols[name] for name in network.names]
    linearise = Lineariser([symbols[name] for name in rows])
    absent = {symbols[name]: sympy.S.Zero for name in rows}
    births: dict[tuple[int, int], Any] = {}
    changes: dict[int, Any] = {}
    never_negative, imports, demography = [], [], []
    for flow in network.flows:
        if flow.source in rows or flow.target in rows:
            value, slopes = linearise(flow.rate)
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
    changes = {position: change for position, change in sorted(changes.items()) if change != 0}
    read = tuple(row for row in changes if network.names[row] in network.rate_sources)
    degrees = {symbols[name]: 1.0 for name in network.table.forcing}
    degrees[symbols["t"]] = _TAME_DEGREE + 1
    is_tame = all(_degree(flow.rate, degrees) <= _TAME_DEGREE for flow in network.flows)
    return Structure(F, V, births, changes, read, never_negative, imports, demography, is_tame)


def _degree(node: Any, known: dict[Any, float]) -> float:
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
