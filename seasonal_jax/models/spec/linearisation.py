"""The flows of a compartment model while hardly anyone is infected, in SymPy."""

import functools

import sympy

from ...errors import InputError, Undefined
from ...symbolic.linearise import Lineariser, Tangent
from .carriers import hidden_carrier
from .flows import Flow
from .messages import fault, where
from .network import Network

Entries = dict[tuple[int, int], sympy.Expr]


@functools.lru_cache(maxsize=16)
def _lineariser(network: Network, as_maps: bool) -> Lineariser:
    return Lineariser([network.symbols[name] for name in network.infected], as_maps)


def tangent(flow: Flow) -> Tangent:
    """A flow's rate with nobody infected, and its slope in each infected compartment."""
    rate = flow.rate
    try:
        return _lineariser(flow.network, flow.is_pulse or bool(flow.network.strata))(rate)
    except InputError as error:
        place = where(flow.key)
        raise Undefined(f"{place}: {error} So R0 and r do not exist.") from None


def disease_free_equations(network: Network) -> dict[str, sympy.Expr]:
    """The derivative of each uninfected compartment while nobody is infected."""
    terms: dict[str, list[sympy.Expr]] = {n: [] for n in network.names if n not in network.infected}
    for flow in network.flows:
        for name, sign in ((flow.source, -1), (flow.target, 1)):
            if name in terms:
                terms[name].append(sign * tangent(flow).value)
    return {name: sympy.Add(*parts) for name, parts in terms.items()}


def entries(network: Network) -> tuple[Entries, Entries]:
    """The nonzero entries of F and V. The infected obey x′ = (F − V) x while they are few."""
    rows = {name: index for index, name in enumerate(network.infected)}
    require_all_carriers(network)
    F: dict[tuple[int, int], list[sympy.Expr]] = {}
    V: dict[tuple[int, int], list[sympy.Expr]] = {}
    for flow in network.flows:
        if flow.source not in rows and flow.target not in rows:
            continue
        new = flow.label in network.new_infections
        for variable, slope in tangent(flow).slopes.items():
            column = rows[variable.name]
            if flow.source in rows:
                V.setdefault((rows[flow.source], column), []).append(slope)
            if flow.target in rows:
                entry = (F if new else V).setdefault((rows[flow.target], column), [])
                entry.append(slope if new else -slope)
    return _summed(F), _summed(V)


def matrices(network: Network) -> tuple[sympy.ImmutableMatrix, sympy.ImmutableMatrix]:
    """F and V."""
    size = len(network.infected)
    F, V = (sympy.ImmutableMatrix(sympy.SparseMatrix(size, size, x)) for x in entries(network))
    return F, V


def _summed(terms: dict[tuple[int, int], list[sympy.Expr]]) -> Entries:
    totals = {place: sympy.Add(*terms[place]) for place in sorted(terms)}
    return {place: total for place, total in totals.items() if total != 0}


def require_all_carriers(network: Network) -> None:
    """Raise if a compartment that passes infection on is missing from `infected`."""
    inward = (flow for flow in network.flows if flow.target in network.infected)
    if any(tangent(flow).value != 0 for flow in inward) and (found := hidden_carrier(network)):
        name, flow = found
        raise fault(
            ("infected",),
            f'{name} is missing. Only infection fills it, and it drives "{flow.label}", so R0 '
            f"and r would leave that route out. Add {name} to the list.",
        )
