"""Taylor coefficients of R0 and r in the amplitude of a sinusoid.

They come from perturbation theory and share no formula with the solvers, so each checks the other.
"""

from typing import TYPE_CHECKING, cast

import numpy as np
from jax import Array

from ...errors import InputError, SolveError
from ...models.base import Model
from ...models.renewal import Renewal
from ...numerics.attempts import value_or_raise
from ...numerics.checks import concrete
from ...status import Status
from ...thresholds.api import QUANTITIES, require_quantity
from ...thresholds.families import linear_model
from . import renewal

if TYPE_CHECKING:
    from ...models.named.compartments import Compartments

MAX_ORDER = 60


def require_order(order: object, most: int = MAX_ORDER) -> int:
    """The order of an expansion, as a Python integer."""
    if isinstance(order, bool) or not isinstance(order, int | np.integer) or not 0 <= order <= most:
        raise InputError(f"The order must be a whole number from 0 to {most}, but is {order!r}.")
    return int(order)


def expansion(model: Model, quantity: str, order: int = 2) -> Array:
    """The Taylor coefficients of "R0" or "growth_rate" in the sinusoid's amplitude, at 0.

    Entry k multiplies amplitude**k, and has the unit of the quantity: none for R0, and one over
    the model's time for r. The model is a renewal or compartment model forced by a sinusoid,
    whose own amplitude is not used; everything else keeps its value.

    >>> np.round(sj.expansion(sj.load_model("seis_fixed_latency"), "R0"), 6).tolist()
    [1.2, 0.0, -0.258057]
    """
    require_quantity(quantity)
    order, model = require_order(order), linear_model(model)
    if isinstance(model, Renewal):
        found = renewal.estimate(model, quantity, order)
    elif hasattr(model, "linearisation"):
        from . import compartments  # brings in SymPy

        found = compartments.estimate(cast("Compartments", model), quantity, order)
    else:
        raise InputError(
            "An expansion needs a renewal or compartment model forced by a sinusoid, but this is "
            f"a {type(model).__name__}. Use jax.grad or jax.hessian in your own amplitude instead."
        )
    what = f"the expansion of {QUANTITIES[quantity]} to order {order}"
    if concrete(found.status) == Status.NOT_CONVERGED:
        raise SolveError(
            f"Cannot compute {what}. Either rounding swamps the high orders, as it does when "
            "generations are very short against the period (ask for a lower order), or there is "
            "no series: uncoupled groups tie, or a min, max or abs switches at amplitude 0."
        )
    return value_or_raise(found, what)
