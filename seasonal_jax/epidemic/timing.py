"""How the final size depends on when transmission is changed."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .problem import Campaign, Problem, Times, solve_or_raise, solvers
from .simulate import as_times


def final_size_timing(model: Any, times: Any) -> Array:
    """The derivative of the final size in a multiplier on all new infections at each of `times`.

    It is a density: multiplying them by 1 + δ for a short time h adds δ · h times this to the final
    size. It is 0 before the model's start.
    """
    solvers(model)
    times, start = as_times(times), model.start
    later = jnp.where(times < start, start, times)
    problem = Problem(model, Times(later, start, "Each of the times"))
    return solve_or_raise(problem, "timing", "the timing of the final size") * (times >= start)


def final_size_with_campaign(model: Any, begin: Any, length: Any, multiplier: Any) -> Array:
    """The final size if new infections are times `multiplier` from `begin` for `length`, once."""
    problem = Problem(model, campaign=Campaign(begin, length, multiplier))
    return solve_or_raise(problem, "size", "the final size")
