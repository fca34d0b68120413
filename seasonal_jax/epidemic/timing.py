"""How the final size depends on when transmission is changed."""

import jax.numpy as jnp
from jax import Array

from ..models.named.base import NamedModel
from ..numerics.types import Real, RealLike
from .methods import solve_or_raise, solvers
from .problem import Problem, Times
from .schedule import Campaign
from .simulate import as_times


def final_size_timing(model: NamedModel, times: RealLike) -> Array:
    """The derivative of the final size in a multiplier on all new infections at each of `times`.

    It is a density: multiplying them by 1 + δ for a short time h adds δ · h times this to the final
    size. It is 0 before the model's start.
    """
    solvers(model)
    times, start = as_times(times), model.start
    later = jnp.where(times < start, start, times)
    problem = Problem(model, Times(later, start, "Each of the times"))
    return solve_or_raise(problem, "timing", "the timing of the final size") * (times >= start)


def final_size_with_campaign(
    model: NamedModel, begin: Real, length: Real, multiplier: Real
) -> Array:
    """The final size if new infections are times `multiplier` from `begin` for `length`, once."""
    problem = Problem(model, campaign=Campaign(begin, length, multiplier))
    return solve_or_raise(problem, "size", "the final size")
