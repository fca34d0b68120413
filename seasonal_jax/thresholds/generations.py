"""The sizes of the generations that descend from one case."""

from jax import Array

from ..models.base import Model
from ..numerics.checks import whole_number
from ..numerics.types import Real
from .families import family, linear_model
from .introduction import as_times, blank_bad_times, type_index

_MOST_GENERATIONS = 100_000


def generation_sizes(
    model: Model, count: int, start: Real = 0, kind: str | int | None = None, by_type: bool = False
) -> Array:
    """The expected numbers of cases in generations 1 to `count`, while infection is rare.

    Generation 1 holds those infected by one case who was infected at the time `start`, in the
    infected compartment or type `kind` (by default the first). The result has shape (count,), or
    (count, types) with `by_type`. The n-th root of the n-th size tends to R0.

    >>> model = sj.PeriodicMatrix(births=[[[3.0]], [[0.5]]], survival=[[[0.0]], [[0.0]]])
    >>> np.array(sj.generation_sizes(model, 3)).round(9).tolist()
    [3.0, 1.5, 4.5]
    """
    model = linear_model(model)
    solver = family(model, "generations")
    count = whole_number(count, "count", 1, _MOST_GENERATIONS)
    start = as_times(model, start, "start", 0)
    sizes = solver.generation_sizes(model, count, start, type_index(model, kind))
    return blank_bad_times(model, start) * (sizes if by_type else sizes.sum(axis=1))
