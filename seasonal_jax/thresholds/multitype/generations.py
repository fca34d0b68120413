"""Generation sizes of `MultiTypeRenewal` and `InfectionAge`."""

import jax.numpy as jnp
from jax import Array, lax

from ...models.multitype import AgeStructured
from ...numerics.attempts import Estimate, value_or_raise
from ...numerics.driver import cascade
from ...numerics.lineage import Lineage, descend, disagreement, sizes_of
from ...status import Method, Status
from .galerkin import CHECK, FINE, TAIL, assemble, offspring, scheme, verdict
from .mesh import build_mesh
from .methods import refinements


def generation_sizes(model: AgeStructured, count: int, start: Array, kind: int) -> Array:
    """Sizes over (generation, type) that descend from one case of type `kind` at `start`."""
    found = cascade(refinements(model, _sizes, count, kind), (model, start))
    return value_or_raise(found, "the generation sizes")


def _sizes(subject: tuple[AgeStructured, Array], spare: int, count: int, kind: int) -> Estimate:
    """Equation (12) of Bacaër & Ait Dads (2011), with each generation folded onto one period."""
    model, start = subject
    mesh, shift = build_mesh(model, spare), jnp.zeros(())

    def in_one_way(way: Array) -> tuple[Lineage, Array]:
        first, status = offspring(model, mesh, _just_after(model, start)[None], shift, scheme(way))
        matrix, other_status = assemble(model, mesh, shift, scheme(way))

        def generation(incidence: Array, total: Array) -> tuple[Array, Array]:
            incidence = incidence / total
            return jnp.tensordot(matrix, incidence, 3), mesh.widths @ incidence[:, 0]

        return descend(generation, first[0, ..., kind], count), jnp.maximum(status, other_status)

    (shares, scales), statuses = lax.map(in_one_way, jnp.arange(3))
    fine, check, longer = ((shares[way], scales[way]) for way in (FINE, CHECK, TAIL))
    error, tail = 2 * disagreement(check, fine), 2 * disagreement(longer, check)
    status = verdict(statuses, error, tail, 1e-6)
    status = jnp.where(jnp.isfinite(start), status, Status.INVALID_INPUT)
    return Estimate(sizes_of(fine), error + tail, status, Method.GALERKIN)


def _just_after(model: AgeStructured, time: Array) -> Array:
    """`time` within the first period, moved past any jump by a little more than rounding."""
    return jnp.mod(time, model.period) + 2e-14 * lax.stop_gradient(model.period + model.max_age)
