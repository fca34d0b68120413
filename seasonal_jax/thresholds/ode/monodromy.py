"""The matrix that carries x′ = (μ F(t) − V(t)) x across one period."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import Array, lax

from ...numerics.period_mesh import Mesh
from ...numerics.propagators import chain, explicit_scheme, products, stiff_scheme
from ...numerics.types import Index, Real
from ...numerics.wide_matrix import WideMatrix, widen
from ...numerics.xla.fusion import with_stored_waves
from .system import LARGE, System


class Plan(NamedTuple):
    """Whether steps are implicit."""

    stiff: bool

    def block(self, size: int) -> int:
        """How many steps are taken at once."""
        return 8 if size > LARGE else 64

    def most_steps(self, size: int) -> int:
        """The limit on steps, which bounds the memory of a gradient."""
        return self.block(size) * int(np.clip(2**24 // size**2, 256, 2048 if size > LARGE else 512))


EXPLICIT, ROBUST = Plan(stiff=False), Plan(stiff=True)


def monodromy(
    system: System, plan: Plan, mesh: Mesh, level: Index, log_factor: Real, reversible: bool = False
) -> WideMatrix:
    """On `mesh` halved `level` times, with μ = exp(`log_factor`).

    The number of steps is dynamic. Reverse mode needs the `reversible` loop, of fixed length.
    """
    scheme = stiff_scheme() if plan.stiff else explicit_scheme()
    block = plan.block(system.size)
    blocks = -(-(mesh.count << level) // block)

    def advance(index: Array, product: WideMatrix) -> WideMatrix:
        cells = mesh.split(index * block + np.arange(block), level)
        t, h = cells.times(system.edges, scheme.nodes)
        F, V = with_stored_waves(system.rates, t)
        steps, log_scales = scheme.steps(h * (jnp.exp(log_factor) * F - V))
        if system.has_pulses:
            new, lost = jax.vmap(lambda edge: system.pulse_matrices(edge), out_axes=-1)(cells.piece)
            change = jnp.where(cells.begin_piece, jnp.exp(log_factor) * new - lost, 0.0)
            steps = products(steps, change + np.eye(system.size)[..., None])
        log_scale = log_scales.sum()
        fixed = lax.stop_gradient(log_scale)
        return widen(chain(steps) * jnp.exp(log_scale - fixed), fixed) @ product

    identity = widen(jnp.eye(system.size))
    if not reversible:
        return lax.fori_loop(0, blocks, advance, identity)

    @jax.checkpoint
    def if_needed(product: WideMatrix, index: Array) -> tuple[WideMatrix, None]:
        # Under vmap this stays a branch. Blocks past an element's end have steps of length 0.
        return lax.cond(unvmap_any(index < blocks), advance, lambda _, x: x, index, product), None

    indices = jnp.arange(plan.most_steps(system.size) // block)
    return lax.scan(if_needed, identity, indices)[0]
