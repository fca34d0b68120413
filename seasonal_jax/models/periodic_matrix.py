"""A population in discrete time, with one pair of matrices for each season."""

from collections.abc import Iterator

from jaxtyping import Float

from ..errors import InputError
from ..numerics.checks import Check, as_real, non_negative
from ..numerics.types import Numbers, RealLike
from .base import Model


class PeriodicMatrix(Model):
    """P(t+1) = (births[t] + survival[t]) P(t), as in section 4 of Bacaër & Ait Dads (2011).

    Both arguments have shape (seasons, types, types), and entry [t, i, j] is what one individual
    of type j adds to type i in step t. The period is the number of seasons, and r is per step.

    >>> model = sj.PeriodicMatrix(births=[[[1.5]], [[0.5]]], survival=[[[0.0]], [[0.0]]])
    >>> round(float(sj.reproduction_number(model)) ** 2, 9)
    0.75
    """

    births: Float[Numbers, "seasons types types"]
    survival: Float[Numbers, "seasons types types"]

    def __init__(self, births: RealLike, survival: RealLike) -> None:
        self.births = as_real(births, "births", None)
        self.survival = as_real(survival, "survival", None)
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
        return self.births.shape[0]

    def checks(self) -> Iterator[Check]:
        yield non_negative(self.births, "Each entry of births")
        yield non_negative(self.survival, "Each entry of survival")
        totals = self.survival.sum(axis=1)
        yield Check(
            totals <= 1 + 1e-12,
            "survival cannot be above 1 (count new individuals under births): "
            "each column must sum to at most 1",
            totals,
        )
