"""Generation sizes of a `PeriodicMatrix`, with each generation folded onto one period."""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...models.periodic_matrix import PeriodicMatrix, require_births
from ...numerics.attempts import Attempt, Estimate, value_or_raise
from ...numerics.driver import cascade
from ...numerics.lineage import descend, disagreement, sizes_of
from ...numerics.linear import gauss_jordan
from ...numerics.perron import log_class_radii
from ...status import Method, Status


def generation_sizes(model: PeriodicMatrix, count: int, start: Array, kind: int) -> Array:
    """Sizes over (generation, type) that descend from one of type `kind` present at `start`."""
    require_births(model, "the generation sizes")
    attempt = Attempt(_sizes, "forward", settings=(count,))
    found = cascade([attempt], (model, start, np.asarray(kind)))
    return value_or_raise(found, "the generation sizes")


def _sizes(subject: tuple[PeriodicMatrix, Array, Array], count: int) -> Estimate:
    model, start, kind = subject
    births, survival = model.split()
    identity = jnp.eye(model.types)
    period_survival, so_far = lax.scan(
        lambda total, step: (cast(Array, step @ total), total), identity, survival
    )
    all_periods = gauss_jordan(identity - period_survival)

    def offspring(born: Array) -> tuple[Array, Array]:
        """From the births in each step to those of the next generation, and their totals."""
        end, present = lax.scan(
            lambda x, season: (season[0] @ x + season[1], x), 0 * born[0], (survival, born)
        )
        born = jnp.einsum("tij,tj->ti", births, present + so_far @ (all_periods @ end))
        return born, born.sum(axis=0)

    first = jnp.outer(np.arange(model.period) == jnp.mod(start - 1, model.period), identity[kind])

    def lineage(floor: Array) -> tuple[Array, Array]:
        def generation(born: Array, total: Array) -> tuple[Array, Array]:
            return offspring(jnp.where(born > 0, jnp.maximum(born / total, floor), born / total))

        return descend(generation, first, count)

    # If what is about to underflow matters later, the two floors give different sizes.
    shares, scales = lax.map(lineage, jnp.array([1e-250, 1e-240]))
    error = disagreement((shares[0], scales[0]), (shares[1], scales[1]))
    status = jnp.where(error < 1e-8, Status.OK, Status.NOT_CONVERGED)
    status = jnp.where(log_class_radii(period_survival).max() < -1e-13, status, Status.NO_EXIT)
    return Estimate(sizes_of((shares[0], scales[0])), error, status, Method.MATRIX_PRODUCT)
