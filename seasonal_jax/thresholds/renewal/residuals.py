"""How far the operator's image is from its interpolant between the nodes, and what that costs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.legendre import legvander

from ...numerics.mesh import DEGREE, NODES, TO_LEGENDRE, Mesh
from ...numerics.polynomials import gauss_legendre, legendre_series
from .operator import Image, Operator
from .tables import Extent, Table

_NODES, _WEIGHTS = gauss_legendre(DEGREE + 2)
# From the adjoint's weights at the nodes to the two highest Legendre coefficients of its density.
_ROUGHNESS = np.linalg.inv(legvander(2 * NODES - 1, DEGREE - 1))[-2:] / TO_LEGENDRE[0, 1:]


class Residuals(NamedTuple):
    """The residuals by link, element and check node, and the quadrature's errors at those nodes."""

    values: Array
    quadrature: Array

    @property
    def peaks(self) -> Array:
        """The largest in each element."""
        return jnp.max(jnp.abs(self.values), axis=(0, 2))

    @property
    def local_errors(self) -> Array:
        """The largest error in each element, or in the integral over it for any other."""
        return jnp.maximum(self.peaks, 3 * jnp.max(self.quadrature, axis=(0, 1)))

    @property
    def split_fraction(self) -> Array:
        """Where to split each element: near an end at which the residual is concentrated."""
        size = jnp.max(jnp.abs(self.values), axis=0)
        first, second = size[:, :3].max(axis=1), size[:, -4:].max(axis=1)
        return jnp.where(first > 5 * second, 0.22, jnp.where(second > 3 * first, 0.7, 0.5))

    def weighted(self, influence: Array) -> Array:
        """Each element's contribution to the error in an eigenvalue with this adjoint."""
        mass = jnp.sum(jnp.abs(influence), axis=-1)
        spread = jnp.sqrt(self.values**2 @ _WEIGHTS)
        # A smooth adjoint is orthogonal to the residual, so only its rough part multiplies it.
        rough = jnp.minimum(jnp.abs(influence @ _ROUGHNESS.T).sum(axis=-1), mass)
        errors = mass * (2 * jnp.abs(self.values @ _WEIGHTS) + spread**2) + rough * spread / 2
        by_node = (mass[..., None] * _WEIGHTS).reshape(len(mass), -1)
        return errors.sum(axis=0) + 2 * jnp.tensordot(by_node, self.quadrature)


def between_nodes(
    operator: Operator, mesh: Mesh, tables: tuple[Table, Extent], image: Image
) -> Residuals:
    """Apply each link again, at other nodes and with a finer quadrature."""
    check = operator.apply(mesh, image.value, tables, "quadrature_error", None, (_NODES, image))

    def residual(values: Array, found: Array) -> Array:
        expected = legendre_series(mesh.coefficients(values)[:, :, None], jnp.asarray(_NODES))
        return jnp.where(mesh.active[:, None], found - expected, 0.0)

    # The final links' results are interpolated only as their sum.
    final = np.array([link.final for link in operator.links])[:, None, None]
    pair = (jnp.where(final, x.value, x.functions[1:]) for x in (image, check))
    return Residuals(jax.vmap(residual)(*pair), check.reports)
