"""A population in discrete time, with one matrix or one pair of matrices for each season."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from jaxtyping import Float

from ..errors import InputError, Undefined
from ..numerics.checks import Check, as_real, concrete, non_negative
from ..numerics.types import Numbers, RealLike
from ..status import Status
from ..symbolic.arithmetic import library
from .base import Model

Matrices = Float[Numbers, "seasons types types"]


class PeriodicMatrix(Model):
    """P(t+1) = (births[t] + survival[t]) P(t), as in section 4 of Bacaër & Ait Dads (2011).

    Both arguments have shape (seasons, types, types), and entry [t, i, j] is what one individual
    of type j adds to type i in step t. The period is the number of seasons, and r is per step.

    >>> model = sj.PeriodicMatrix(births=[[[1.5]], [[0.5]]], survival=[[[0.0]], [[0.0]]])
    >>> round(float(sj.reproduction_number(model)) ** 2, 9)
    0.75

    With `projection` in place of both, P(t+1) = projection[t] P(t), and there is r but no R0.
    Each matrix has a column for each stage of its season, and a row for each stage of the next.

    >>> model = sj.PeriodicMatrix(projection=[[[0.5], [0.25]], [[2.0, 4.0]]])
    >>> round(float(np.exp(sj.growth_rate(model) * model.period)), 9)
    2.0
    """

    births: Matrices | None
    survival: Matrices | None
    projection: tuple[Float[Numbers, "_next_stages _stages"], ...] | None

    def __init__(
        self,
        births: RealLike | None = None,
        survival: RealLike | None = None,
        *,
        projection: RealLike | None = None,
    ) -> None:
        require_one_form(births is not None, survival is not None, projection is not None)
        if projection is not None:
            self.births, self.survival, self.projection = None, None, _as_chain(projection)
            return
        self.births = as_real(births, "births", None)
        self.survival = as_real(survival, "survival", None)
        self.projection = None
        for name, shape in (("births", self.births.shape), ("survival", self.survival.shape)):
            if len(shape) != 3 or shape[1] != shape[2] or 0 in shape:
                raise InputError(
                    f"{name} must be a list of square matrices, one for each season, with shape "
                    f"(seasons, types, types), but has shape {shape}."
                )
        if self.births.shape != self.survival.shape:
            raise InputError(
                f"births has shape {self.births.shape} and survival {self.survival.shape}. "
                "Give both the same seasons and types."
            )

    @property
    def period(self) -> int:
        """The number of seasons."""
        return len(self.projection or self.split()[0])

    @property
    def types(self) -> int:
        """The number of types, in the season that has most."""
        if self.projection is None:
            return self.split()[0].shape[-1]
        return max(matrix.shape[-1] for matrix in self.projection)

    def split(self, what: str = "R0") -> tuple[Matrices, Matrices]:
        """The births and the survival. If there are none, the error says that `what` needs them."""
        if self.births is None or self.survival is None:
            raise Undefined(f"Cannot compute {what}: {Status.NO_REPRODUCTION_NUMBER.message}")
        return self.births, self.survival

    def steps(self) -> Matrices:
        """Each season's whole matrix, made square and of one size by stages that stay empty.

        These add only zeros to the eigenvalues of the product.
        """
        if self.projection is None:
            births, survival = self.split()
            return births + survival
        xp, size = library(*self.projection), self.types
        return xp.stack([xp.pad(x, [(0, size - n) for n in x.shape]) for x in self.projection])

    def checks(self) -> Iterator[Check]:
        if self.projection is not None:
            yield _non_negative_entries(self.steps(), "projection")
            return
        births, survival = self.split()
        yield _non_negative_entries(births, "births")
        yield _non_negative_entries(survival, "survival")
        totals = survival.sum(axis=1)
        yield _at_first_failure(
            Check(totals <= 1 + 1e-12, "must be at most 1", totals),
            lambda t, column: (
                "survival cannot be above 1 (count new individuals under births): "
                f"in {season_name(t)}, the sum of column {column + 1}"
            ),
        )


def is_projection(model: object) -> bool:
    """Whether this linear model does not tell births from survival, and so has no R0."""
    return isinstance(model, PeriodicMatrix) and model.projection is not None


def require_births(model: object, what: str) -> None:
    """Raise if this linear model does not tell births from survival, as `what` needs it to."""
    if isinstance(model, PeriodicMatrix):
        model.split(what)


def require_one_form(births: bool, survival: bool, projection: bool) -> None:
    """Raise unless what is given is births and survival, or else a projection."""
    remedy = "Give both births and survival, or projection alone (which has r but no R0)."
    if projection and (births or survival):
        other = "births" if births else "survival"
        raise InputError(f"projection cannot stand beside {other}, which it includes. {remedy}")
    if not projection and not (births and survival):
        raise InputError(f"The key {'survival' if births else 'births'} is missing. {remedy}")


def require_chain(shapes: Sequence[tuple[int, ...]]) -> None:
    """Raise unless each season's matrix can multiply that of the season before, all year round."""
    for t, (rows, _) in enumerate(shapes):
        following = (t + 1) % len(shapes)
        if rows != (columns := shapes[following][1]):
            raise InputError(
                f"The projection of {season_name(t)} has {rows} row(s), but that of "
                f"{season_name(following)}, which follows it, has {columns} column(s). Give each "
                "matrix a column for each stage of its season, and a row for each of the next."
            )


def season_name(t: int) -> str:
    """A season both as a reader counts it and as an expression does."""
    return f"season {t + 1} (t = {t})"


def entry_name(name: str, t: int, row: int, column: int) -> str:
    """The subject of a sentence about one entry."""
    return f"In {season_name(t)}, row {row + 1}, column {column + 1} of {name}"


def _as_chain(projection: object) -> tuple[Numbers, ...]:
    listed = isinstance(projection, list | tuple) or getattr(projection, "ndim", 0) > 0
    seasons: list[object] = list(projection) if listed else []  # type: ignore[call-overload]
    if not seasons:
        raise InputError(
            f"projection must be a list of each season's matrix, but is {projection!r:.60}."
        )
    matrices = []
    for t, entries in enumerate(seasons):
        name = f"The projection of {season_name(t)}"
        matrices.append(matrix := as_real(entries, name, None))
        if matrix.ndim != 2 or not matrix.size:
            raise InputError(
                f"{name} must be a matrix, as a list of rows, but has shape {matrix.shape}."
            )
    require_chain([matrix.shape for matrix in matrices])
    return tuple(matrices)


def _non_negative_entries(matrices: Matrices, name: str) -> Check:
    check = non_negative(matrices, "")
    return _at_first_failure(check, lambda *place: entry_name(name, *place))


def _at_first_failure(check: Check, subject: Callable[..., str]) -> Check:
    """If it is known to fail: with the value at fault, and `subject(*its index)` said first."""
    ok, values = concrete(check.ok), concrete(check.value)
    if ok is None or values is None or ok.all():
        return check
    place = tuple(np.argwhere(~ok)[0])
    return Check(ok, f"{subject(*place)} {check.message.strip()}", values[place])
