"""The reproduction number of the population as it starts, and when R0 alone would mislead."""

from jax import Array

from ..errors import InputError
from ..models.base import Model
from ..models.named.compartments import Compartments
from ..numerics.attempts import value_or_raise
from .api import estimate
from .families import linear_model

LABEL = "R at the start"
# Closer than this, the two numbers tell the same story on either side of 1.
_APART = 1.25


def held_at_start(model: Model) -> Compartments:
    """The model whose R0 is the reproduction number at the start."""
    if not isinstance(model, Compartments):
        raise InputError(
            f"R at the start needs the [initial] of a compartment model, which a "
            f"{type(linear_model(model)).__name__} lacks. Use R0."
        )
    return model.held_at_start()


def initial_reproduction_number(model: Model) -> Array:
    """R0's definition, with the uninfected held at `[initial]` and the infected put back.

    It has no unit. R0 itself refers to the disease-free state, which vaccination, births or deaths
    can take far from the start.

    >>> measles = sj.load_model("measles_school_terms")  # 6% are susceptible, and later 10%
    >>> print(f"{sj.initial_reproduction_number(measles) / sj.reproduction_number(measles):.3f}")
    0.600
    """
    return value_or_raise(estimate(held_at_start(model), "R0"), LABEL)


def why_they_differ(number: float, at_start: float) -> str | None:
    """A warning, if R0 says that nothing spreads while the start says that it does."""
    if not number < 1 < at_start or at_start < _APART * number:
        return None
    return (
        f"R0 is {number:.4g}, but R at the start is {at_start:.4g}, so an epidemic can take off. "
        "R0 refers to the disease-free state, where vaccination, deaths or the like have "
        f"left {'far fewer people' if number > 1e-9 else 'nobody'} to infect."
    )
