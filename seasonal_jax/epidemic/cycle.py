"""What follows an invasion: the endemic cycle."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..display import html_table, text_table
from ..errors import InputError, Undefined
from ..models.base import Model
from ..models.named.compartments import Compartments
from ..numerics.attempts import Estimate, value_or_raise
from ..numerics.checks import concrete, whole_number
from ..numerics.driver import cascade
from ..numerics.types import Numbers
from ..numerics.undefined import without_derivative
from .compartments import cycles
from .methods import solve_or_raise
from .problem import Problem, Times
from .simulate import Columns, Trajectory, as_trajectory

LABEL = "the endemic infections"
OTHER_STARTS = "Other starts may reach other cycles."
_TIMES_A_PERIOD = 100


class EndemicCycle(eqx.Module):
    """What `endemic_cycle` returns, in the model's own units."""

    periods: int | Array
    """The length of the cycle."""
    infections: Array
    """New infections a period; without a period, a unit of time."""
    multiplier: Array
    """The largest modulus of the Floquet multipliers over the whole cycle. It has no derivative."""
    _model: Compartments = eqx.field(repr=False)
    _state: Array = eqx.field(repr=False)

    @property
    def stable(self) -> bool | Array:
        """Whether states nearby approach it."""
        known = concrete(self.multiplier)
        return self.multiplier < 1 if known is None or known.ndim else bool(known < 1)

    @property
    def times(self) -> Array:
        """Even times over the whole cycle, from the model's start."""
        if not isinstance(self.periods, int):
            raise InputError("Under jit or vmap, the times of a cycle need `periods` to be given.")
        period = 1.0 if self._model.period is None else self._model.period
        steps = np.arange(self.periods * _TIMES_A_PERIOD + 1) / _TIMES_A_PERIOD
        return jnp.asarray(self._model.start + period * steps)

    @property
    def trajectory(self) -> Trajectory:
        """The cycle at `times`, as `simulate` gives it. Pure counters start from `[initial]`."""
        times = Times(self.times, self._model.start, "Each of the times")
        problem = Problem(self._model, times, state=self._state)
        return as_trajectory(problem, solve_or_raise(problem, "trajectory", "the endemic cycle"))

    @property
    def states(self) -> Columns:
        """Each compartment at `times`."""
        return self.trajectory.states

    def table(self) -> tuple[str, list[tuple[str, str]]]:
        """A title and rows of text."""
        if (known := concrete(self.infections)) is None or known.ndim:
            return "Endemic cycles", [("shape", str(self.infections.shape))]
        model, multiplier = self._model, float(self.multiplier)
        per = "period" if model.period is not None else model.time_unit or "unit of time"
        rows = [("periods", str(self.periods))] * model.depends_on_time
        rows += [("infections", f"{known:.7g} a {per}"), ("multiplier", f"{multiplier:.5g}")]
        rows += [("stable", "yes" if self.stable else "no, so this is not what will happen")]
        title = "Endemic cycle" if model.depends_on_time else "Endemic equilibrium"
        return title, [*rows, ("note", OTHER_STARTS)]

    def __repr__(self) -> str:
        return text_table(*self.table())

    def _repr_html_(self) -> str:
        return html_table(*self.table())


def cycle_problem(model: Model, state: Numbers | None = None) -> Problem[Compartments]:
    """What the methods for a cycle take. Raises if the model can have none."""
    if not isinstance(model, Compartments):
        raise InputError(
            f"An endemic cycle needs a compartment model, but this is a {type(model).__name__}."
        )
    model = model.without_interventions()
    once = (not each.repeats for each in model.environment().forcings.values())
    if any(once) or (model.depends_on_time and model.period is None):
        raise Undefined(
            "The rates change with time but do not repeat with a period, so there is no cycle. "
            "State the `period`, or make a lasting change an intervention."
        )
    cycles.variables_for(model)
    return Problem(model, state=state)


def cycle_estimate(
    model: Model, periods: int = 0, state: Numbers | None = None, rounds: int = cycles.ROUNDS
) -> Estimate:
    """A `Cycle` that is reached from a state, or from `[initial]`. A failure raises nothing."""
    return cascade(cycles.attempts(periods, rounds), cycle_problem(model, state))


def endemic_cycle(model: Model, periods: int | None = None) -> EndemicCycle:
    """The cycle of up to 8 periods that `[initial]` leads to, before any intervention.

    It has `.periods`, `.infections` (new infections a period), `.multiplier`, `.stable`, `.times`
    and `.states[name]`. With `periods`, it is a cycle of exactly that length, stable or not.
    Without seasons it is the endemic equilibrium. Other starts may reach other cycles.

    >>> sis = sj.Compartments(
    ...     flows={"S -> I": "2 * S * I", "I -> S": "I"},
    ...     initial={"S": 0.9, "I": 0.1},
    ...     infected=["I"],
    ... )
    >>> round(float(sj.endemic_cycle(sis).infections), 8)
    0.5
    """
    wanted = 0 if periods is None else whole_number(periods, "periods", 1, cycles.LONGEST)
    cycle = value_or_raise(cycle_estimate(model, wanted), "the endemic cycle")
    known = concrete(cycle.periods)
    length = wanted or (lax.stop_gradient(cycle.periods) if known is None else int(known))
    moving = without_derivative(cycle.infections, lambda x: jnp.ones(x.shape, bool))
    multiplier = cycle.multiplier + (moving - lax.stop_gradient(moving))
    return EndemicCycle(
        length, cycle.infections, multiplier, cycle_problem(model).model, cycle.states[0]
    )
