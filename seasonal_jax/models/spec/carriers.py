"""Find a compartment that passes infection on, but was left out of `infected`.

Asymptomatic cases, a reservoir of pathogen and a state from which people relapse are easily
forgotten. Such a compartment is empty without the disease, so its route would drop out of F and V
and leave an R0 that is plausible and too low.
"""

import numpy as np

from .flows import Flow
from .network import Network
from .scope import Scope


def hidden_carrier(network: Network) -> tuple[str, Flow] | None:
    """An uninfected compartment that only infection fills, and a flow of infection that it drives.

    The answer holds for the structure, so the rates are tried at arbitrary values.
    """
    inward = [flow for flow in network.flows if flow.target in network.infected]
    values = {name: 0.05 + 0.1 * np.sin(k + 1) ** 2 for k, name in enumerate(network.symbols)}
    suspects = _suspects(network, inward)

    def running(flows: list[Flow], values: dict[str, float], empty: set[str]) -> list[Flow]:
        scope = Scope(network, values | dict.fromkeys([*network.infected, *empty], 0.0))
        return [flow for flow in flows if np.any(np.abs(scope(flow.amount)) > 0)]

    def search(values: dict[str, float]) -> tuple[str, Flow] | None:
        empty = set(suspects)
        while filled := running([f for f in network.flows if f.target in empty], values, empty):
            empty -= {flow.target for flow in filled}
        if not running(inward, values, empty) and running(inward, values, set()):
            for name in (name for name in network.names if name in empty):
                for flow in running(inward, values, empty - {name}):
                    return name, flow
        return None

    imports = running(inward, values, suspects)
    # R0 is asked of a model with importation when the parameter for that is 0.
    switches = (
        sorted(network.sources([imports[0].amount]) & {*network.parameters}) if imports else []
    )
    trials = [values, *(values | {name: 0.0} for name in switches)]
    return next(filter(None, map(search, trials)), None)


def _suspects(network: Network, inward: list[Flow]) -> set[str]:
    """The uninfected compartments that something flows into, apart from the susceptible."""
    found = {f.target for f in network.flows if f.target and f.target != f.source} - {
        *network.infected
    }
    if (given := network.disease_free) is not None:
        return {name for name in found if given.get(name, 0) in (0, "0")}
    met = (f for f in inward if network.sources([f.amount]) & {*network.names} - {f.source})
    return found - {flow.source for flow in met}
