"""A linear model of the infected compartments, given by its two matrices."""

from collections.abc import Callable, Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..errors import InputError
from ..numerics.checks import Check, as_real, finite, positive
from ..numerics.closures import Traced
from ..numerics.types import Number, Numbers, Real, RealLike
from .base import Model

Rates = Callable[[Array], RealLike] | RealLike


class LinearODE(Model):
    """x′ = (F(t) − V(t)) x, with F the rates of new infections and V those of all other changes.

    `F` and `V` are functions of one time, written with `jax.numpy`, that return square matrices
    of rates per unit of the model's time; a constant matrix will do for either. Entry [i, j] is
    the effect of compartment j on compartment i. Both repeat with `period`, and `breakpoints`
    lists every time in a period at which they jump.

    >>> contacts = np.array([[3.0, 1.0], [1.0, 3.0]])
    >>> F = lambda t: (1 + 0.5 * jnp.cos(2 * jnp.pi * t)) * contacts
    >>> round(float(sj.reproduction_number(sj.LinearODE(F, lambda t: 2 * jnp.eye(2), 1.0))), 7)
    2.0
    """

    F: Traced
    V: Traced
    period: Number
    breakpoints: Numbers

    def __init__(self, F: Rates, V: Rates, period: Real, breakpoints: RealLike | None = ()) -> None:
        self.F, self.V = _matrix_function(F, "F"), _matrix_function(V, "V")
        self.period = as_real(period, "The period")
        listed = () if breakpoints is None else breakpoints
        self.breakpoints = as_real(listed, "breakpoints", None).reshape(-1)
        if np.prod(self.F.shape) != np.prod(self.V.shape):
            raise InputError(
                f"F has shape {self.F.shape} and V has shape {self.V.shape}. "
                "Give both one row and one column for each infected compartment."
            )

    @property
    def size(self) -> int:
        """The number of infected compartments."""
        return self.F.shape[0] if self.F.shape else 1

    def matrices(self, t: Real) -> tuple[Array, Array]:
        """F and V at one time."""
        shape = (self.size, self.size)
        return self.F(t).reshape(shape), self.V(t).reshape(shape)

    def checks(self) -> Iterator[Check]:
        yield positive(self.period, "The period")
        yield finite(self.breakpoints, "Each of the breakpoints")


def _matrix_function(given: Rates, name: str) -> Traced:
    if callable(given):
        function = Traced(given, 0.0, name=name)
    else:
        matrix = as_real(given, name, None)
        function = Traced(lambda _: jnp.asarray(matrix), 0.0, name=name)
    shape = function.shape
    if shape not in ((), (1,)) and (len(shape) != 2 or shape[0] != shape[1] or 0 in shape):
        raise InputError(
            f"{name} must give a square matrix, but gives shape {shape}. "
            "For one rate a compartment, use jnp.diag."
        )
    return function
