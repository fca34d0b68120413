"""A model with strata written out term by term, for the algebra that needs a symbol for each."""

import functools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy

from ...errors import InputError
from ...numerics.types import Real
from ...symbolic.arithmetic import library
from ...symbolic.conversion import AlongStrata, Power, exact
from .network import Network

_MOST_ENTRIES = 1500


def longhand(network: Network, parameters: Mapping[str, Real]) -> dict[str, Any]:
    """The keys of that model. `contacts[0-4,5+]` is called `contacts_0_4_5` in it."""
    layout, table = network.layout, network.table
    count = sum(map(layout.count, [*network.names, *network.parameters]))
    if count > _MOST_ENTRIES:
        raise InputError(
            f"In symbols the model would have {count:,} states and parameters, and the limit is "
            f"{_MOST_ENTRIES:,}. Use fewer groups."
        )
    if network.clocks or layout.axes.keys() & table.forcing.keys():
        raise InputError(
            "A model with strata cannot be written in symbols if it has a condition on t, a pulse "
            "or a forcing for each group."
        )
    taken = set(network.kinds)

    def spelt(entry: str) -> str:
        if "[" not in entry:
            return entry
        name = re.sub(r"\W+", "_", entry).strip("_")
        while name in taken:
            name += "_"
        taken.add(name)
        return name

    names = {x: list(map(spelt, network.strata.entries(x))) for x in network.symbols}

    @functools.cache
    def spread(node: sympy.Expr) -> Any:
        if node.is_Symbol:
            symbols = np.array([sympy.Symbol(name) for name in names[node.name]], object)
            return layout.from_rows(symbols, node.name)
        if isinstance(node, AlongStrata):
            found = node.operation(*map(spread, node.args))
            return found if node.args else np.frompyfunc(exact, 1, 1)(found)
        if not node.args:
            return np.array(node, object)
        function = sympy.Pow if isinstance(node, Power) else node.func
        return np.frompyfunc(function, len(node.args), 1)(*map(spread, node.args))

    def entries(amount: float | str, axes: tuple[int, ...]) -> list[sympy.Expr]:
        return list(layout.rows(spread(network.symbolic(("definitions",), amount)), axes))

    def each(amounts: Mapping[str, float | str]) -> dict[str, sympy.Expr]:
        pairs = (
            zip(names[x], entries(y, *network.axes([x])), strict=True) for x, y in amounts.items()
        )
        return dict(pair for some in pairs for pair in some)

    states = [*(entry for name in network.names for entry in names[name]), ""]
    flows: dict[str, sympy.Expr] = {}
    new = []
    for flow in network.flows:
        ends = (flow.places(side, network.position) for side in (0, 1))
        for source, target, rate in zip(*ends, entries(flow.amount, flow.axes), strict=True):
            if source != target and rate != 0:
                label = f"{states[source]} -> {states[target]}".strip()
                flows[label] = flows.get(label, 0) + rate
                new += [label] * (flow.label in network.new_infections)

    def single(amount: object) -> object:
        if isinstance(amount, dict):
            return {
                key: x if key in ("type", "interpolation") else single(x)
                for key, x in amount.items()
            }
        if isinstance(amount, list):
            return list(map(single, amount))
        return entries(amount, ())[0] if isinstance(amount, str) else amount

    data = table.as_data()
    return {
        **{key: data[key] for key in ("time_unit", "origin") if key in data},
        **{key: single(data[key]) for key in ("period", "start", "forcing") if key in data},
        "parameters": {
            entry: value
            for name, values in parameters.items()
            for entry, value in zip(names[name], library(values).ravel(values), strict=True)
        },
        "initial": each(network.initial),
        "disease_free": network.disease_free and each(network.disease_free),
        "infected": [entry for name in network.infected for entry in names[name]],
        "new_infections": new,
        "flows": flows,
    }
