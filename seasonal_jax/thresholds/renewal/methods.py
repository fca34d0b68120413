"""Which methods serve a renewal model, and in which order."""

from ...errors import InputError, suggest
from ...models.forcing import Sinusoid
from ...models.renewal import Renewal
from ...numerics.cascade import Attempt
from . import continued_fraction, unforced

METHODS = ("auto", "continued_fraction", "fourier", "positive_eigenfunction")


def attempts(model: Renewal, quantity: str, method: str) -> tuple[Attempt, ...]:
    """The methods to try, cheapest first."""
    if method not in METHODS:
        raise InputError(
            f"Unknown method {method!r} for a renewal model. {suggest(method, METHODS)}"
        )
    if model.forcing is None:
        return (Attempt(unforced.solve, vectorised=True, settings=(quantity,)),)
    assert isinstance(model.forcing, Sinusoid)
    return tuple(
        Attempt(continued_fraction.solve, vectorised=True, settings=(quantity, depth))
        for depth in (continued_fraction.SHALLOW, continued_fraction.DEEP)
    )
