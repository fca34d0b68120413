"""Whether the flows of a compartment model let infections go on for ever."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ...symbolic.arithmetic import library
from .variables import Layout


class Outlook(NamedTuple):
    """For each flow of a layout, whether it can carry people without end, and is driven to."""

    renewed: Any
    endless: Any


def outlook(layout: Layout, running: Any) -> Outlook:
    """What follows when only the `running` flows are in force; NumPy in, NumPy out.

    A flow is renewed if births reach its source, or if its people can come round to it again. It
    is endless if, besides, a chain of transmission that uses only renewed flows drives it. So
    births of mosquitoes leave a final size, as long as the people they bite run out.
    """
    xp, flows = library(running), layout.flows
    names = (*layout.network.names, None)

    def members(groups: Iterable[Iterable[str | None]]) -> np.ndarray:
        return np.array([[name in group for name in names] for group in map(set, groups)], float)

    sources, targets = members([f.source] for f in flows), members([f.target] for f in flows)
    inside = np.array([name is not None for name in names])
    net = np.array([layout.is_net(flow) for flow in flows])
    # Row and column None stand for births; nobody returns from death.
    moves = (sources.T * running) @ targets + (targets.T * (running & net)) @ sources
    leads_to = _closure(moves * inside)
    returns = ((targets * inside) @ leads_to * sources).sum(axis=1) > 0
    renewed = running & (returns | (sources @ leads_to[-1] > 0))

    infected, carriers = layout.network.infected, [layout.carriers(flow) for flow in flows]
    drivers = members([None] if found is None else found for found in carriers)
    into = np.array([flow.target in infected for flow in flows])
    within = into & np.array([flow.source in infected for flow in flows])
    feeding = into & ~within & renewed
    infects = _closure((drivers.T * (feeding | (within & running))) @ targets)
    on_cycle = feeding & ((targets @ infects * drivers).sum(axis=1) > 0)
    lasting = xp.maximum(on_cycle.astype(float) @ targets, ~inside) @ infects
    return Outlook(renewed, renewed & (drivers @ lasting > 0))


def _closure(links: Any) -> Any:
    """1 where a path leads from the row to the column, the empty path included."""
    reach = ((links + np.eye(len(links))) > 0).astype(float)
    for _ in range(max(len(links) - 2, 0).bit_length()):
        reach = (reach @ reach > 0).astype(float)
    return reach
