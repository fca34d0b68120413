"""Follow the endemic cycle along one parameter, and find where its period doubles."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.optimize import brentq

from ..epidemic.compartments.cycles import ROUNDS, Cycle
from ..epidemic.cycle import cycle_estimate, cycle_problem
from ..errors import SolveError
from ..models.named.base import NamedModel
from ..status import Status

_WITHOUT_CYCLE = (Status.DIES_OUT, Status.NO_CYCLE)


class Diagram(NamedTuple):
    """For each of the `values`, the stable cycle, or the status that says why there is none."""

    parameter: str
    values: np.ndarray
    cycles: list[Cycle | Status]
    doublings: list[float]


def follow_cycles(model: NamedModel, parameter: str, values: np.ndarray) -> Diagram:
    """Each value starts near the cycle of the one before, so the diagram keeps to one branch."""
    first = cycle_problem(model).model

    def solve(value: float, state: np.ndarray | None, periods: int = 0) -> Cycle | Status:
        at = first.with_parameters(**{parameter: value})
        start = np.asarray(at.initial_state())
        if state is not None and np.allclose(start, first.initial_state(), rtol=1e-12, atol=0):
            start = state  # Otherwise its conserved totals could be those of another value.
        found = jax.device_get(
            cycle_estimate(at, periods, start, 0 if periods and start is state else ROUNDS)
        )
        return found.value if found.succeeded else Status(int(found.status))

    def flip(value: float, cycle: Cycle) -> float:
        found = solve(value, np.asarray(cycle.states[0]), int(cycle.periods))
        return np.nan if isinstance(found, Status) else float(found.flip)

    def nudged(cycle: Cycle) -> np.ndarray:
        """Off a cycle that may have lost its stability, with nobody added or lost."""
        state = np.array(cycle.states[0])
        homes = first.spec.drawn_on
        for row in homes:
            if homes[row]:
                state[homes[row][0]] += 0.02 * state[row]
                state[row] *= 0.98
        return state

    found: list[Cycle | Status] = []
    doublings: list[float] = []
    last: tuple[float, Cycle] | None = None
    for value in values.tolist():
        cycle = solve(value, last and nudged(last[1]))
        if isinstance(cycle, Status) and cycle not in _WITHOUT_CYCLE:
            raise cycle.exception(
                f"Cannot follow the cycles at {parameter} = {value:.6g}: {cycle.message}"
            )
        if last is not None and last[1].flip * flip(value, last[1]) < 0:
            span = abs(value - last[0])
            try:
                root = brentq(flip, last[0], value, args=(last[1],), xtol=1e-7 * span)
            except (ValueError, RuntimeError):
                raise SolveError(
                    f"The cycle is lost between {parameter} = {last[0]:.6g} and {value:.6g}. Use "
                    "more values."
                ) from None
            doublings += [root] * all(abs(root - other) > 1e-4 * span for other in doublings)
        found.append(cycle)
        last = last if isinstance(cycle, Status) else (value, cycle)
    return Diagram(parameter, values, found, doublings)
