"""Which methods serve `LinearODE` and `Compartments`, and in which order."""

from typing import Any

from ...errors import InputError, suggest
from ...models.linear_ode import LinearODE
from ...numerics.driver import Attempt
from . import floquet, one_type, small_matrix, unforced
from .disease_free import has_periodic_disease_free, is_seasonal
from .monodromy import EXPLICIT, LARGE, ROBUST

METHODS = ("auto", "floquet")


def attempts(model: Any, quantity: str, method: str) -> tuple[Attempt, ...]:
    """The methods to try, cheapest first."""
    if method not in METHODS:
        raise InputError(
            f"Unknown method {method!r} for a compartment model. {suggest(method, METHODS)}"
        )
    if is_constant(model):
        return (Attempt(unforced.solve, vectorised=True, settings=(quantity,)),)
    linear = isinstance(model, LinearODE)
    if not linear and has_periodic_disease_free(model):
        return (Attempt(floquet.solve, "forward", settings=(quantity, ROBUST)),)
    size = model.size if linear else len(model.infected)
    if size > LARGE:
        first = Attempt(floquet.solve, settings=(quantity, EXPLICIT))
    else:
        solve = one_type.solve if size == 1 else small_matrix.solve
        first = Attempt(solve, vectorised=True, settings=(quantity,))
    return first, Attempt(floquet.solve, settings=(quantity, ROBUST))


def is_constant(model: Any) -> bool:
    """Whether it is known that no rate changes with time."""
    return not isinstance(model, LinearODE) and not is_seasonal(model)
