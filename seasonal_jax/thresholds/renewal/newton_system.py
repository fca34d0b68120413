"""The linear system of one Newton step on the mesh, solved at the size that is in use."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...numerics import linear
from ...numerics.mesh import DEGREE, Mesh
from .operator import Image, Operator

# Each size costs compile time, and each gap between sizes costs run time.
_SIZES = (40, 80, 152, 288)


class Step(NamedTuple):
    """The solution, whose first entry is δu, and how an error in each link's result moves u."""

    solution: Array
    influence: Array


def solve(
    operator: Operator, mesh: Mesh, image: Image, in_s: Array, in_level: Array, right: Array
) -> Step:
    """Solve (∂image/∂g − 1) δg + c δu = right, where δg is 0 at the first node.

    The eigenvalue u moves s at the rate `in_s`, and divides the image by exp(`in_level` · u).
    """
    links, total = operator.links, right.size
    final = np.array([link.final for link in links])[:, None, None]
    shares = jnp.where(final, jnp.exp(image.functions[1:] - image.value), 0.0).reshape(-1, total)
    active = jnp.repeat(mesh.active, DEGREE)
    slopes = (image.reports[:, :, -1] - operator.delays[:, None]) * active * in_s

    def at_size(size: int) -> Array:
        rows = size * DEGREE
        own = [report[:rows, :rows] for report in image.reports]
        # In each link's derivative, the column of the first node's g is replaced by that of u.
        first = np.arange(rows) == 0
        derivatives: list[Array] = []
        jacobian = jnp.where(first, -in_level * active[:rows, None], -jnp.eye(rows))
        for i, link in enumerate(links):
            before = own[i] @ derivatives[link.source - 1] if link.source else own[i] * ~first
            derivatives.append(before + slopes[i, :rows, None] * first)
            if link.final:
                jacobian += shares[i, :rows, None] * derivatives[i]

        factors = linear.lu_factor(jacobian)
        solution = linear.lu_solve(factors, right.ravel()[:rows])
        influence = list(shares[:, :rows] * linear.lu_solve(factors, 1.0 * first, transposed=True))
        for i, link in reversed(list(enumerate(links))):
            if link.source:
                influence[link.source - 1] += influence[i] @ own[i]
        return jnp.pad(jnp.stack([solution, *influence]), ((0, 0), (0, total - rows)))

    sizes = [size for size in _SIZES if size < 0.7 * mesh.capacity] + [mesh.capacity]
    choice = jnp.sum(mesh.count > np.array(sizes))
    found = lax.switch(choice, [partial(at_size, size) for size in sizes]).reshape(-1, *right.shape)
    return Step(found[0], found[1:])
