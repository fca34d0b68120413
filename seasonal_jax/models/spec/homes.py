"""The uninfected states that the infected came from, and so go back to."""

from collections.abc import Collection

Edge = tuple[int, int]


def homes(infected: Collection[int], edges: Collection[Edge]) -> dict[int, list[int]]:
    """For each infected state, the uninfected ones that its chain of stages draws on.

    A flow between infected states is a stage, unless it is travel or ageing: it joins two that are
    equally far along their chains, beside a flow between the states that those chains begin at.
    """
    inward = [(source, target) for source, target in edges if target in infected]
    nearest, depth = _reach(infected, inward, nearest=True)
    known = set(edges)

    def is_move(source: int, target: int) -> bool:
        return depth.get(source, -1) == depth.get(target) and any(
            (a, b) in known for a in nearest[source] for b in nearest[target]
        )

    found, _ = _reach(infected, [edge for edge in inward if not is_move(*edge)], nearest=False)
    return {row: sorted(each) for row, each in found.items()}


def _reach(
    infected: Collection[int], inward: list[Edge], nearest: bool
) -> tuple[dict[int, set[int]], dict[int, int]]:
    """The uninfected states upstream of each, or only the nearest; and how far off those are."""
    found: dict[int, set[int]] = {row: set() for row in infected}
    depth: dict[int, int] = {}
    steps = 0
    while growing := [
        (target, more)
        for source, target in inward
        if (more := found.get(source, {source}) - found[target])
        and not (nearest and target in depth)
    ]:
        steps += 1
        for target, more in growing:
            found[target] |= more
            depth.setdefault(target, steps)
    return found, depth
