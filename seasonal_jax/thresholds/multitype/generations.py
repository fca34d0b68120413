"""Generation sizes of `MultiTypeRenewal` and `InfectionAge`."""

import jax.numpy as jnp
from jax import Array, lax

from ...models.multitype import AgeStructured
from ...numerics.attempts import Estimate, value_or_raise
from ...numerics.driver import cascade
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

    def in_one_way(way: Array) -> tuple[Array, Array, Array]:
        first, status = offspring(model, mesh, just_after(model, start)[None], shift, scheme(way))
        matrix, other_status = assemble(model, mesh, shift, scheme(way))

        def descend(incidence: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            sizes = mesh.widths @ incidence[:, 0]
            # Scaled to a total of 1, so that late generations can be compared without overflow.
            total = lax.stop_gradient(jnp.where(sizes.sum() > 0, sizes.sum(), 1.0))
            return jnp.tensordot(matrix, incidence / total, 3), (sizes / total, jnp.log(total))

        shares, growth = lax.scan(descend, first[0, ..., kind], length=count)[1]
        return shares, jnp.cumsum(growth)[:, None], jnp.maximum(status, other_status)

    shares, scales, statuses = lax.map(in_one_way, jnp.arange(3))

    def change(a: int, b: int) -> Array:
        difference = jnp.abs(shares[a] * jnp.exp(scales[a] - scales[b]) - shares[b])
        return lax.stop_gradient(jnp.max(difference / (jnp.abs(shares[b]) + 1e-9)))

    error, tail = 2 * change(CHECK, FINE), 2 * change(TAIL, CHECK)
    status = verdict(statuses, error, tail, 1e-6)
    status = jnp.where(jnp.isfinite(start), status, Status.INVALID_INPUT)
    sizes = jnp.where(shares[FINE] == 0, 0.0, shares[FINE] * jnp.exp(scales[FINE]))
    return Estimate(sizes, error + tail, status, Method.GALERKIN)


def just_after(model: AgeStructured, time: Array) -> Array:
    """`time` within the first period, moved past any jump by a little more than rounding."""
    return jnp.mod(time, model.period) + 2e-14 * lax.stop_gradient(model.period + model.max_age)
