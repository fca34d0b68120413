"""Check the flows and the pulses of a compartment model as they are written."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from ...errors import InputError, suggest
from ...symbolic.arrays import Axes
from ...symbolic.functions import ONE, product, total
from .flows import End, Flow, flow_label, written_ends
from .jumps import ClockRule, beat_name
from .messages import Key, blame, fault, where
from .specification import Specification


def require_compartment(network: Specification, key: Key, name: str) -> None:
    """Raise unless `[initial]` lists the name."""
    if name not in network.initial:
        remedy = f"{suggest(name, network.initial)} Every compartment is listed in [initial]."
        raise fault(key, f"There is no compartment {name!r}. {remedy}")


def read_pulses(
    network: Specification, moves: list[tuple[Flow, ...]]
) -> Iterator[tuple[Key, str, tuple[Flow, ...]]]:
    """The key, the clock and the flows of each of `[[pulses]]`, then of each timed move."""
    given: list[tuple[Key, float | str, float | str | None, tuple[Flow, ...]]] = []
    for index, each in enumerate(network.table.pulses):
        flows = read_flows(network, each.flows, ("pulses", index, "flows"))
        flows = tuple(replace(f, label=f"{f.label} (pulse {index + 1})") for f in flows)
        given.append((("pulses", index), each.at, each.every, flows))
    timed = enumerate(network.table.moves)
    given += [(("moves", k), move.at, None, moves[k]) for k, move in timed if move.at is not None]
    for key, at, every, flows in given:
        if network.table.period is None:
            raise fault(
                key, "It comes in every period, so the model needs one, such as period = 365."
            )
        every = network.table.period if every is None else every
        network.read((*key, "at"), at)
        network.read((*key, "every"), every)
        network.refuse_intervention_in(
            [every], "the time between pulses", "Change their size instead."
        )
        first, gap = network.expression(at).root, network.expression(every).root
        rule = ClockRule(True, product("*/", ONE, gap), product("*/", total("-", first), gap))
        clock = beat_name(len(network.clocks))
        network.clocks[clock], network.roots[clock] = (
            rule,
            network.sources([at, every]) | {clock, "t"},
        )
        flows = tuple(replace(flow, is_pulse=True) for flow in flows)
        yield key, clock, flows


def read_flows(
    network: Specification, amounts: Mapping[str, float | str], place: Key
) -> tuple[Flow, ...]:
    """The flows of one table, which stands at this place in the file."""
    flows: dict[str, Flow] = {}
    for text, amount in amounts.items():
        key = (*place, text)
        with blame(key):
            label, written = flow_label(text), written_ends(text)
        source, target = (end and _end(network, key, *end) for end in written)
        ends = source and source.name, target and target.name
        if label in flows:
            raise fault(key, "This flow is given twice. Add the two rates in one expression.")
        network.read(key, amount, ["t", *network.initial, *network.table.forcing], over=None)
        with blame(key):
            axes = _axes_of(network, amount, source, target)
        flows[label] = Flow(label, (source, target), amount, network, (*place, label), axes)
        network.used |= {name for name in ends if name}
        is_fixed = ends[0] not in network.sources([amount]) and amount not in (0, "0")
        if ends[0] and is_fixed and place == ("flows",):
            network.doubts.append(
                f"{where(key)}: The rate does not fall as {ends[0]} empties. A flow is a "
                f"total rate: if this is a rate per head, multiply it by {ends[0]}."
            )
    return tuple(flows.values())


def _end(network: Specification, key: Key, name: str, labels: tuple[str, ...]) -> End:
    require_compartment(network, key, name)
    with blame(key):
        return End(
            name, tuple(network.strata.picks(labels, network.strata.axes.get(name, ())).items())
        )


def _axes_of(network: Specification, amount: float | str, *ends: End | None) -> Axes:
    shape = network.shape(amount) if network.strata else frozenset[int]()
    if network.strata.is_matrix(shape):
        raise InputError("The rate is a matrix. For the sum over contacts, write contacts @ x.")
    for end in filter(None, ends):
        own = {*network.strata.axes.get(end.name, ())} - dict(end.picks).keys()
        if lacking := frozenset(own - shape):
            raise InputError(
                f"{end.name} is by {network.strata.listed(lacking)} and the rate is not, so it "
                "could be for each group or for all together. Multiply it by an array of "
                "shares or of ones, or pick a group: "
                f"{end.name}[{network.strata[min(lacking)].labels[0]!r}]."
            )
    if ends[0] and (loose := shape & dict(ends[0].picks).keys()):
        raise InputError(
            f"It leaves one group of {ends[0].name}, but the rate varies over "
            f"{network.strata.listed(loose)}. Pick the same group in the rate."
        )
    return tuple(sorted(shape))
