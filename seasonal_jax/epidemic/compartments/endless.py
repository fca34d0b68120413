"""Whether the flows of a compartment model let infections go on for ever."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...numerics.perron import reachable
from ...numerics.types import Numbers
from ...symbolic.arithmetic import library
from .variables import Variables


class Outlook(NamedTuple):
    """Whether each flow of some `Variables` can carry people without end, and is driven to."""

    renewed: Numbers
    endless: Numbers
    replenished: Numbers
    """Whether its source is refilled whatever the epidemic does, by births or without loss."""


def outlook(variables: Variables, running: Numbers) -> Outlook:
    """What follows when only the `running` flows are in force; NumPy in, NumPy out.

    A flow is renewed if births reach its source, or if its people can come round to it again. It
    is endless if, besides, a chain of transmission that uses only renewed flows drives it. So
    births of mosquitoes leave a final size, as long as the people they bite run out.
    """
    xp, flows = library(running), variables.flows
    names = (
        *dict.fromkeys(
            n for f in flows for n in (f.source, f.target, *sorted(f.carriers or ())) if n
        ),
        None,
    )

    def members(groups: Iterable[Iterable[str | None]]) -> np.ndarray:
        return np.array([[name in group for name in names] for group in map(set, groups)], float)

    sources, targets = members([f.source] for f in flows), members([f.target] for f in flows)
    inside = np.array([name is not None for name in names])
    net = np.array([flow.net for flow in flows])
    # Row and column None stand for births; nobody returns from death.
    moves = (sources.T * running) @ targets + (targets.T * (running & net)) @ sources
    leads_to = 1.0 * reachable(moves * inside)
    returns = ((targets * inside) @ leads_to * sources).sum(axis=1) > 0
    renewed = running & (returns | (sources @ leads_to[-1] > 0))

    infected, carriers = variables.infected, [flow.carriers for flow in flows]
    drivers = members([None] if found is None else found for found in carriers)
    into = np.array([flow.target in infected for flow in flows])
    within = into & np.array([flow.source in infected for flow in flows])
    feeding = into & ~within & renewed
    infects = 1.0 * reachable((drivers.T * (feeding | (within & running))) @ targets)
    on_cycle = feeding & ((targets @ infects * drivers).sum(axis=1) > 0)
    lasting = xp.maximum(on_cycle.astype(float) @ targets, ~inside) @ infects
    lost = (sources @ leads_to.T == 0) | (moves[:, -1] > 0)
    intact = returns & ~((targets @ leads_to > 0) & lost).any(axis=1)
    born = sources @ leads_to[-1] > 0
    return Outlook(renewed, renewed & (drivers @ lasting > 0), born | intact)
