"""The seasonal shape of incidence, the reproductive value, and the long run after one case."""

import itertools
from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..display import html_table, text_table
from ..errors import InputError
from ..models.base import Model
from ..models.named.compartments import Compartments
from ..models.periodic_matrix import PeriodicMatrix, require_births
from ..models.renewal import Renewal
from ..numerics.checks import concrete
from ..numerics.types import Numbers, Real, RealLike
from ..tables.labels import Stratum
from .api import QUANTITIES, growth_rate, require_quantity
from .families import family, linear_model
from .introduction import as_times, blank_bad_times, type_index, type_names

if TYPE_CHECKING:
    import xarray as xr

_DEFAULT_TIMES = 200
_TYPES_SHOWN = 8


class Eigenfunctions(eqx.Module):
    """What `eigenfunctions` returns. Both functions have the shape of `times`, then the types."""

    times: Array
    incidence: Array
    reproductive_value: Array
    types: tuple[str | int, ...] = eqx.field(static=True)
    quantity: str = eqx.field(static=True)
    compartments: tuple[tuple[str, tuple[Stratum, ...]], ...] = eqx.field(static=True, default=())
    """In a model with strata, each infected compartment and its own, in the order of the types."""

    @property
    def strata(self) -> tuple[Stratum, ...]:
        """Those that some infected compartment has."""
        return tuple(dict.fromkeys(each for _, own in self.compartments for each in own))

    def groups(self, stratum: Stratum) -> np.ndarray:
        """The position of each type's group in a stratum, or −1 if its compartment lacks that."""
        return np.array(
            [
                place[own.index(stratum)] if stratum in own else -1
                for _, own in self.compartments
                for place in itertools.product(*(range(len(each.labels)) for each in own))
            ]
        )

    def to_xarray(self) -> "xr.Dataset":
        """Both functions over `t` and `type`.

        With strata, each type also has its `compartment` and its label in each stratum, which is
        empty if it has none. So `.incidence.groupby("age").sum()` is the incidence by age.
        """
        import xarray as xr

        if concrete(self.incidence) is None or self.times.ndim > 1:
            raise InputError(
                "A dataset holds one model at one list of times. Ask outside jit and vmap."
            )
        arrays = {
            name: (("t", "type"), np.asarray(getattr(self, name)).reshape(-1, len(self.types)))
            for name in ("incidence", "reproductive_value")
        }
        labels = {"t": ("t", np.ravel(self.times)), "type": ("type", np.array(self.types))}
        if self.compartments:
            names = [str(kind).partition("[")[0] for kind in self.types]
            labels["compartment"] = "type", np.array(names)
        for each in self.strata:
            name = f"{each.name} group" if each.name in {*labels, *arrays} else each.name
            labels[name] = "type", np.array([*each.labels, ""])[self.groups(each)]
        return xr.Dataset(arrays, labels, {"quantity": self.quantity})

    def _table(self) -> tuple[str, list[tuple[object, ...]], tuple[str, ...]]:
        title = f"Eigenfunctions for {QUANTITIES[self.quantity]}"
        times, *both = map(concrete, (self.times, self.incidence, self.reproductive_value))
        rows: list[tuple[object, ...]] = []
        is_cut = bool(self.compartments) and len(self.types) > _TYPES_SHOWN
        for name, values in zip(("incidence", "reproductive value"), both, strict=True):
            if (
                times is None
                or values is None
                or values.shape[:-1] != times.shape
                or not times.size
            ):
                return title, [("shape", self.incidence.shape)], ()
            columns = values.reshape(times.size, -1).T
            greatest = np.argsort(-columns.max(axis=1), kind="stable")[:_TYPES_SHOWN]
            for index in greatest if is_cut else range(len(columns)):
                kind, column = self.types[index], columns[index]
                numbers = column.min(), column.max(), times.ravel()[column.argmax()]
                rows.append((name, kind, *(f"{number:.4g}" for number in numbers)))
        title += f": the {_TYPES_SHOWN} greatest of {len(self.types)} types" * is_cut
        return title, rows, ("function", "type", "least", "greatest", "at time")

    def __repr__(self) -> str:
        return text_table(*self._table())

    def _repr_html_(self) -> str:
        return html_table(*self._table())


def eigenfunctions(
    model: Model, quantity: str = "R0", times: RealLike | None = None
) -> Eigenfunctions:
    """The periodic eigenfunctions for `quantity`, "R0" or "growth_rate", at `times`.

    `.incidence` is U(t), the new infections by type, and `.reproductive_value` is W(t), the weight
    of one new case by its date and type. Neither has a unit: over a period, the sum of U over the
    types has mean 1, and so has the sum of U · W. For the growth rate, early incidence is
    proportional to exp(rt) U(t), and a case counts for exp(−rt) W(t). By default `times` cover one
    period. In discrete time both refer to the cases produced in step t, which are present at t + 1.
    A `projection` has only those for the growth rate. They refer to everyone present at t + 1, and
    are 0 beyond the stages of that season. With strata, a type is an entry such as "E[0-4]", and
    `.to_xarray()` carries the labels.

    >>> model = sj.PeriodicMatrix(births=[[[4.0]], [[1.0]]], survival=[[[0.0]], [[0.0]]])
    >>> np.array(sj.eigenfunctions(model, "R0").incidence[:, 0]).round(4).tolist()
    [1.3333, 0.6667]
    """
    require_quantity(quantity)
    model = linear_model(model)
    solver = family(model, "modes")
    times = _one_period(model) if times is None else as_times(model, times, "times")
    blank = blank_bad_times(model, times)[..., None]
    incidence, value = (
        values.reshape(*times.shape, values.shape[-1]) * blank
        for values in solver.eigenfunctions(model, quantity, times.ravel())
    )
    types, compartments = type_names(model), _compartments(model)
    return Eigenfunctions(jnp.asarray(times), incidence, value, types, quantity, compartments)


def _compartments(model: Model) -> tuple[tuple[str, tuple[Stratum, ...]], ...]:
    if not isinstance(model, Compartments) or not (strata := model.spec.strata):
        return ()
    return tuple((name, strata.over(strata.axes.get(name, ()))) for name in model.infected)


def long_run_incidence(
    model: Model,
    times: RealLike,
    start: Real = 0,
    kind: str | int | None = None,
    by_type: bool = False,
) -> Array:
    """The new infections a unit of time that one case leads to, once transients have died out.

    The case is infected at the time `start`, in the infected compartment or type `kind` (by
    default the first). This is Lemma 6 of Bacaër & Ait Dads (2011) for the linear model:
    exp(r (t − start)) U(t) W(start) / g, with the eigenfunctions for r and the generation time g.
    The result has the shape of `times`, with a last axis of types if `by_type`. It is 0 for a case
    that cannot infect the fastest-growing group of types.

    >>> model = sj.PeriodicMatrix(births=[[[4.0]], [[1.0]]], survival=[[[0.0]], [[0.0]]])
    >>> np.array(sj.long_run_incidence(model, [0, 1, 2])).round(9).tolist()
    [4.0, 4.0, 16.0]
    """
    model = linear_model(model)
    solver = family(model, "modes")
    require_births(model, "the long-run incidence")
    index = type_index(model, kind)
    times, start = as_times(model, times, "times"), as_times(model, start, "start", 0)
    if isinstance(model, PeriodicMatrix):
        start = start - 1  # A case that is present at one step was produced in the step before.
    found = eigenfunctions(model, "growth_rate", jnp.append(times, start))
    weight = found.reproductive_value[-1, index] / solver.generation_time(model)
    growth = jnp.exp(growth_rate(model) * (times - start))
    shape = (*times.shape, len(found.types))
    incidence = weight * growth[..., None] * found.incidence[:-1].reshape(shape)
    return incidence if by_type else incidence.sum(axis=-1)


def _one_period(model: Model) -> Float[Numbers, " times"]:
    if isinstance(model, PeriodicMatrix):
        return np.arange(model.period, dtype=float)
    period = getattr(model.forcing if isinstance(model, Renewal) else model, "period", None)
    return np.zeros(1) if period is None else np.arange(_DEFAULT_TIMES) / _DEFAULT_TIMES * period
