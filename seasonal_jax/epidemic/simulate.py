"""The course of an epidemic."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..display import html_table, text_table
from ..errors import InputError, suggest
from ..models.named.base import NamedModel
from ..numerics.checks import as_real, concrete
from ..numerics.types import Numbers, RealLike
from .methods import solve_or_raise, solvers
from .problem import Problem, Times

if TYPE_CHECKING:
    import pandas as pd
    from diffrax import AbstractAdaptiveSolver


class Columns(eqx.Module, Mapping[str, Array]):  # type: ignore[misc]
    """Arrays by name, in the model's order."""

    names: tuple[str, ...] = eqx.field(static=True)
    table: Array

    def __getitem__(self, name: str) -> Array:
        if name not in self.names:
            raise KeyError(f"There is no {name!r}. {suggest(name, self.names)}")
        return self.table[..., self.names.index(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return repr(dict(self))


class Trajectory(eqx.Module):
    """What `simulate` returns, in the model's own units, with one entry for each of `times`.

    `states[name]` is a compartment, `incidence` the new infections per unit of time, and
    `cumulative["S -> I"]` a flow summed since the start.
    """

    times: Array
    states: Columns
    incidence: Array
    cumulative: Columns

    def to_frame(self, cumulative: bool = False) -> "pd.DataFrame":
        """A pandas frame indexed by t: the compartments, the incidence and, if asked, the flows."""
        import pandas as pd

        if concrete(self.incidence) is None or self.incidence.ndim != 1:
            raise InputError("A data frame holds one trajectory. Ask outside jit and vmap.")
        name = "new infections" if "incidence" in self.states else "incidence"
        columns = {**self.states, name: self.incidence, **(self.cumulative if cumulative else {})}
        index = pd.Index(concrete(self.times), name="t")
        return pd.DataFrame({name: concrete(x) for name, x in columns.items()}, index=index)

    def _table(self) -> tuple[str, list[list[str]], list[str]]:
        arrays = [concrete(x) for x in (self.times, self.states.table, self.incidence)]
        if any(x is None for x in arrays) or self.incidence.ndim != 1:
            return f"Trajectory of shape {self.incidence.shape}", [list(self.states)], []
        table, shown = np.column_stack(arrays), self.states.names[:8]  # type: ignore[arg-type]
        table = table[:, [*range(len(shown) + 1), -1]]
        ends = table if len(table) <= 10 else table[[0, 1, 2, 3, -4, -3, -2, -1]]
        rows = [[f"{value:.6g}" for value in row] for row in ends]
        if len(table) > 10:
            rows.insert(4, ["..."])
        more = f", first 8 of {len(self.states)} compartments" if len(self.states) > 8 else ""
        return f"Trajectory at {len(table)} times{more}", rows, ["t", *shown, "incidence"]

    def __repr__(self) -> str:
        return text_table(*self._table())

    def _repr_html_(self) -> str:
        return html_table(*self._table())


def simulate(
    model: NamedModel, times: RealLike, solver: "AbstractAdaptiveSolver | None" = None
) -> Trajectory:
    """The compartments and the incidence at `times`, from the model's `start` on, in its units.

    The result has `.times`, `.states[name]`, `.incidence`, `.cumulative[flow]` and `.to_frame()`.
    It is differentiable in the parameters and in the times, which may come in any order.
    For a compartment model, `solver` may be an adaptive solver of diffrax.

    >>> run = sj.simulate(sj.load_model("plain_sir"), [0, 25, 50])
    >>> np.round(run.states["I"], 4).tolist()
    [0.01, 0.3, 0.0881]
    """
    problem = _problem(model, times)
    return _wrap(problem, solve_or_raise(problem, "trajectory", "the trajectory", solver))


def as_times(times: RealLike) -> Numbers:
    """`times` as a list of at least one number."""
    values = as_real(times, "times", 1)
    if not len(values):
        raise InputError("times is empty. Give at least one time.")
    return values


def _problem(model: NamedModel, times: RealLike) -> Problem:
    solvers(model)
    return Problem(model, Times(as_times(times), model.start, "Each of the times"))


def _wrap(problem: Problem, arrays: tuple[Array, Array, Array]) -> Trajectory:
    assert problem.times is not None
    states, incidence, cumulative = arrays
    compartments, flows = solvers(problem.model).names(problem.model)
    times = jnp.asarray(problem.times.values)
    return Trajectory(times, Columns(compartments, states), incidence, Columns(flows, cumulative))
