"""The log-likelihood as a plain JAX function."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from ...errors import InputError
from ...models.named.base import NamedModel
from ...numerics.checks import as_real, enforce, positive
from ...numerics.types import Real
from ...tables.cases.read import as_cases
from .diagnostics import warn
from .noise import total
from .problem import pose


def log_likelihood(model: NamedModel, data: object, **reading: Any) -> Callable[..., Array]:
    """The log-likelihood of the model's `[fit]` table, constants included, as a JAX function.

    Args:
        model: A compartment or renewal model with a `[fit]` table.
        data: The result of `read_cases`, or a source for it; `reading` are then its options.

    Returns:
        `f(parameters, spread=None)`, which works under `jit`, `vmap`, `grad` and `hessian`.
        `parameters` maps names to values; the others keep the model's, and bounds are not applied.
        `spread` is the standard deviation (normal), that of the logarithm (lognormal) or the size
        (negative binomial); the Poisson has none.

    >>> f = sj.log_likelihood(sj.load_model("france_fit"), "france_2020")
    >>> bool(f({"q": 1.7}, spread=0.03) > f({"q": 2.0}, spread=0.03))
    True
    """
    problem = pose(model, as_cases(data, **reading))
    warn(problem.notes)
    noise = problem.noise

    def function(parameters: Mapping[str, Real], spread: Real | None = None) -> Array:
        if not isinstance(parameters, Mapping):
            example = {problem.box.names[0]: 1.0}
            raise InputError(f"Give the parameters by name, as in {example}.")
        if (spread is None) != (noise.spread is None):
            wanted = f"needs `spread`, its {noise.spread}" if noise.spread else "has no `spread`"
            raise InputError(f"The {model.fit_table.likelihood} likelihood {wanted}.")  # type: ignore[union-attr]
        spread = as_real(1.0 if spread is None else spread, "spread")
        enforce([check := positive(spread, "spread")])
        value = total(noise, problem.cases.values, problem.predictor(parameters), spread)
        return value * jnp.where(check.ok, 1.0, jnp.nan)

    return function
