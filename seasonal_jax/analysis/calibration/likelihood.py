"""The log-likelihood as a plain JAX function."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from ...errors import InputError
from ...models.named.base import NamedModel
from ...numerics.checks import all_hold, as_real, enforce, positive
from ...numerics.types import Real
from .diagnostics import warn
from .problem import pose
from .series import Block

_Spread = Mapping[str, Real] | Real | None


def log_likelihood(model: NamedModel, data: object, **reading: Any) -> Callable[..., Array]:
    """The log-likelihood of the model's `[fit]` table, constants included, as a JAX function.

    Args:
        model: A compartment or renewal model with a `[fit]` table.
        data: The result of `read_cases`, or a source for it; `reading` are then its options.

    Returns:
        `f(parameters, spread=None)`, which works under `jit`, `vmap`, `grad` and `hessian`.
        `parameters` maps names to values; the others keep the model's, and bounds are not applied.
        `spread` is the standard deviation (normal), that of the logarithm (lognormal) or the size
        (negative binomial); the Poisson has none. For several `[[fit.series]]` it maps the names
        that `Fit.spread` has, such as "size[deaths]", to values.

    >>> f = sj.log_likelihood(sj.load_model("france_fit"), "france_2020")
    >>> bool(f({"q": 1.7}, spread=0.03) > f({"q": 2.0}, spread=0.03))
    True
    """
    problem = pose(model, data, reading)
    warn(problem.notes)

    def function(parameters: Mapping[str, Real], spread: _Spread = None) -> Array:
        if not isinstance(parameters, Mapping):
            example = {problem.box.names[0]: 1.0}
            raise InputError(f"Give the parameters by name, as in {example}.")
        spreads = [as_real(each, "spread") for each in _for_each(problem.blocks, spread)]
        enforce(checks := [positive(each, "spread") for each in spreads])
        value = problem.log_likelihood(problem.predictor(parameters), spreads)
        return value * jnp.where(all_hold(checks), 1.0, jnp.nan)

    return function


def _for_each(blocks: Sequence[Block], spread: _Spread) -> list[Real]:
    names = [each.spread for each in blocks if each.spread]
    if isinstance(spread, Mapping):
        given = dict(spread)
    else:
        given = {} if spread is None else {names[0] if names else "": spread}
    if set(given) == set(names):
        return [given[each.spread] if each.spread else 1.0 for each in blocks]
    if blocks[1:] and names:
        raise InputError(f"Give `spread` by name, as in {dict.fromkeys(names, 1.0)}.")
    wanted = f"needs `spread`, its {names[0]}" if names else "has no `spread`"
    raise InputError(f"The {blocks[0].likelihood} likelihood {wanted}.")
