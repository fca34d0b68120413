"""Eigenfunctions of a `PeriodicMatrix`.

The incidence U(t) holds those born in step t, and W(t) is the value of one of them, who is first
present at t + 1. A projection marks nobody as newborn, so there U(t) holds all who are present at
t + 1: it is the stable distribution over that season's stages.
"""

import jax.numpy as jnp
from jax import Array, lax

from ...models.periodic_matrix import PeriodicMatrix, is_projection, require_births
from ...numerics.attempts import Attempt, Estimate, value_or_raise
from ...numerics.driver import cascade
from ...status import Method
from ..mode_status import mode_status
from . import methods


def eigenfunctions(model: PeriodicMatrix, quantity: str, times: Array) -> tuple[Array, Array]:
    """Incidence and reproductive value over (time, type)."""
    if quantity == "R0":
        require_births(model, "the eigenfunctions for R0")
    incidence, value, _ = _solve(model, quantity, "the eigenfunctions")
    season = jnp.mod(jnp.nan_to_num(times), model.period).astype(int)
    return incidence[season], value[season]


def generation_time(model: PeriodicMatrix) -> Array:
    """The mean age of parents in steps, weighted by reproductive value, once growth is stable."""
    require_births(model, "the generation time")
    return _solve(model, "growth_rate", "the generation time")[2]


def _solve(model: PeriodicMatrix, quantity: str, what: str) -> tuple[Array, Array, Array]:
    return value_or_raise(cascade([Attempt(_modes, settings=(quantity,))], model), what)


def _modes(model: PeriodicMatrix, quantity: str) -> Estimate:
    if quantity == "R0":
        root = methods.reproduction_number(model)
        steps = methods.scaled_steps(model, -jnp.log(root.value))
    else:
        root, steps = methods.growth_rate(model), jnp.asarray(model.steps())
    arrivals = steps if is_projection(model) else model.split()[0]
    found, levels = methods.dominant(steps)
    growth = jnp.exp(found.value / model.period)
    steps = steps / growth
    right, left = found.right * jnp.exp(levels), found.left * jnp.exp(-levels)
    back_again, present = lax.scan(lambda x, step: (step @ x, x), right, steps)
    value = lax.scan(lambda y, step: (y @ step,) * 2, left, steps, reverse=True)[1]
    incidence = jnp.einsum("tij,tj->ti", arrivals, present)
    total = incidence.sum(axis=1).mean()
    newborn = jnp.roll(value, -1, axis=0)
    weight = jnp.sum(incidence * newborn, axis=1).mean()
    modes = incidence / total, newborn * (total / weight), growth / weight

    # Both vectors return to themselves, unless they have left the range of float64.
    error = jnp.abs(left @ back_again - 1) + jnp.abs(value[0] @ right - 1)
    in_range = (error < 1e-8) & jnp.isfinite(modes[0]).all() & jnp.isfinite(modes[1]).all()
    extinct = (root.value == 0) if quantity == "R0" else (weight == 0)
    status = mode_status(root.status, extinct, in_range)
    return Estimate(modes, error, status, Method.MATRIX_PRODUCT)
