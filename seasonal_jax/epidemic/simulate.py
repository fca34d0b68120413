"""The course of an epidemic."""

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..display import html_table, text_table
from ..errors import InputError, suggest
from ..models.named.base import NamedModel
from ..models.spec.strata import entry_names
from ..numerics.checks import as_real, concrete
from ..numerics.types import Numbers, RealLike
from ..tables.labels import Stratum
from .methods import solve_or_raise, solvers
from .problem import Problem, Times

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from diffrax import AbstractAdaptiveSolver


class Columns(eqx.Module, Mapping[str, Array]):  # type: ignore[misc]
    """Arrays by name, in the model's order. `table` has a column for each of their entries."""

    names: tuple[str, ...] = eqx.field(static=True)
    table: Array
    strata: tuple[tuple[Stratum, ...], ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls, names: tuple[str, ...], table: Array, strata: Mapping[str, tuple[Stratum, ...]]
    ) -> "Columns":
        """With the strata of those names that have any."""
        return cls(names, table, tuple(strata.get(name, ()) for name in names))

    def __getitem__(self, name: str) -> Array:
        if name not in self.names:
            raise KeyError(f"There is no {name!r}. {suggest(name, self.names)}")
        index = self.names.index(name)
        *before, shape = ([len(each.labels) for each in own] for own in self.strata[: index + 1])
        first = sum(map(math.prod, before))
        return self.table[..., first : first + math.prod(shape)].reshape(
            (*self.table.shape[:-1], *shape)
        )

    @property
    def entries(self) -> list[str]:
        """The name of each column of the table, such as `S[0-4]`."""
        return [
            x
            for name, own in zip(self.names, self.strata, strict=True)
            for x in entry_names(name, own)
        ]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return repr(dict(self))


class Trajectory(eqx.Module):
    """What `simulate` returns, in the model's own units, with one entry for each of `times`.

    `states[name]` is a compartment, `incidence` the new infections per unit of time, and
    `cumulative["S -> I"]` a flow summed since the start. Axes for any strata follow that of time.
    """

    times: Array
    states: Columns
    incidence: Array
    cumulative: Columns

    def to_frame(self, cumulative: bool = False) -> "pd.DataFrame":
        """A pandas frame indexed by t: the compartments, the incidence and, if asked, the flows."""
        import pandas as pd

        self._require_single()
        flows = [self.cumulative] * cumulative
        names = [*self.states.entries, self.incidence_name, *(x for f in flows for x in f.entries)]
        table = np.column_stack([self.states.table, self.incidence, *(f.table for f in flows)])
        return pd.DataFrame(table, pd.Index(concrete(self.times), name="t"), names)

    def to_xarray(self, cumulative: bool = False) -> "xr.Dataset":
        """The same as a dataset over t and the strata, with their labels."""
        import xarray as xr

        self._require_single()
        arrays, labels = {}, {"t": np.asarray(self.times)}
        for columns in (self.states, *[self.cumulative] * cumulative):
            for name, strata in zip(columns.names, columns.strata, strict=True):
                labels |= {each.name: np.array(each.labels) for each in strata}
                arrays[name] = ("t", *(each.name for each in strata)), np.asarray(columns[name])
        if clash := arrays.keys() & labels.keys():
            raise InputError(
                f"A compartment and a stratum are both called {clash.pop()}. Rename one."
            )
        return xr.Dataset(
            arrays | {self.incidence_name: (("t",), np.asarray(self.incidence))}, labels
        )

    @property
    def incidence_name(self) -> str:
        """What tables call the incidence, which a compartment or a stratum may be called too."""
        taken = {*self.states.names, *(each.name for own in self.states.strata for each in own)}
        return "new infections" if "incidence" in taken else "incidence"

    def _require_single(self) -> None:
        if concrete(self.incidence) is None or self.incidence.ndim != 1:
            raise InputError("A data frame holds one trajectory. Ask outside jit and vmap.")

    def _table(self) -> tuple[str, list[list[str]], list[str]]:
        arrays = [concrete(x) for x in (self.times, self.states.table, self.incidence)]
        if any(x is None for x in arrays) or self.incidence.ndim != 1:
            return f"Trajectory of shape {self.incidence.shape}", [list(self.states)], []
        table, shown = np.column_stack(arrays), self.states.entries[:8]  # type: ignore[arg-type]
        table = table[:, [*range(len(shown) + 1), -1]]
        ends = table if len(table) <= 10 else table[[0, 1, 2, 3, -4, -3, -2, -1]]
        rows = [[f"{value:.6g}" for value in row] for row in ends]
        if len(table) > 10:
            rows.insert(4, ["..."])
        count = self.states.table.shape[-1]
        more = f", first 8 of {count} compartments" if count > 8 else ""
        return f"Trajectory at {len(table)} times{more}", rows, ["t", *shown, "incidence"]

    def __repr__(self) -> str:
        return text_table(*self._table())

    def _repr_html_(self) -> str:
        return html_table(*self._table())


def simulate(
    model: NamedModel, times: RealLike, solver: "AbstractAdaptiveSolver | None" = None
) -> Trajectory:
    """The compartments and the incidence at `times`, from the model's `start` on, in its units.

    The result has `.times`, `.states[name]`, `.incidence`, `.cumulative[flow]`, `.to_frame()` and
    `.to_xarray()`. It is differentiable in the parameters and in the times, which may come in any
    order. For a compartment model, `solver` may be an adaptive solver of diffrax.

    >>> run = sj.simulate(sj.load_model("plain_sir"), [0, 25, 50])
    >>> np.round(run.states["I"], 4).tolist()
    [0.01, 0.3, 0.0881]
    """
    problem = _problem(model, times)
    return as_trajectory(problem, solve_or_raise(problem, "trajectory", "the trajectory", solver))


def as_times(times: RealLike) -> Numbers:
    """`times` as a list of at least one number."""
    values = as_real(times, "times", 1)
    if not len(values):
        raise InputError("times is empty. Give at least one time.")
    return values


def _problem(model: NamedModel, times: RealLike) -> Problem:
    solvers(model)
    return Problem(model, Times(as_times(times), model.start, "Each of the times"))


def as_trajectory(problem: Problem, arrays: tuple[Array, Array, Array]) -> Trajectory:
    """What a solver gives for the problem, with its names."""
    assert problem.times is not None
    states, incidence, cumulative = arrays
    compartments, flows = solvers(problem.model).names(problem.model)
    times = jnp.asarray(problem.times.values)
    strata = solvers(problem.model).strata_of(problem.model)
    levels, totals = Columns.of(compartments, states, strata), Columns.of(flows, cumulative, strata)
    return Trajectory(times, levels, incidence, totals)
