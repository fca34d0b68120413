"""Which methods serve `LinearODE` and `Compartments`, and in which order."""

from typing import Any

from ...errors import InputError, suggest
from ...models.linear_ode import LinearODE
from ...numerics.cascade import Attempt
from . import floquet, unforced
from .background import has_seasonal_background, is_seasonal
from .monodromy import LARGE, ROBUST, Plan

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
    if not linear and has_seasonal_background(model):
        return (Attempt(floquet.solve, "forward", settings=(quantity, ROBUST)),)
    # Implicit steps cost a large model so much that its explicit ones follow pulses too.
    large = (model.size if linear else len(model.infected)) > LARGE
    explicit = Plan(stiff=False, adaptive=large)
    return (
        Attempt(floquet.solve, vectorised=not large, settings=(quantity, explicit)),
        Attempt(floquet.solve, settings=(quantity, ROBUST)),
    )


def is_constant(model: Any) -> bool:
    """Whether it is known that no rate changes with time."""
    return not isinstance(model, LinearODE) and not is_seasonal(model)
