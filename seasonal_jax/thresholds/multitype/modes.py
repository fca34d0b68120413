"""Eigenfunctions of `MultiTypeRenewal` and `InfectionAge`."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...models.multitype import AgeStructured
from ...numerics.attempts import Estimate, value_or_raise
from ...numerics.driver import cascade
from ...numerics.special import not_negative
from ...status import Method
from ..mode_status import mode_status
from .galerkin import FINE, assemble, scheme
from .mesh import Mesh
from .methods import refinements, solve
from .spectrum import tracked

# Of the size of a function nearby. It bounds the coarser of the two schemes that are compared.
_TOLERANCE = 1e-5


def eigenfunctions(model: AgeStructured, quantity: str, times: Array) -> tuple[Array, Array]:
    """Incidence and reproductive value over (time, type)."""
    found = cascade(refinements(model, _eigenfunctions, quantity), (model, times))
    return value_or_raise(found, "the eigenfunctions")


def generation_time(model: AgeStructured) -> Array:
    """The mean age of infectors, weighted by reproductive value, once growth is stable."""
    found = cascade(refinements(model, _generation_time), model)
    return value_or_raise(found, "the generation time")


def _eigenfunctions(subject: tuple[AgeStructured, Array], spare: int, quantity: str) -> Estimate:
    model, times = subject
    found = solve(model, spare, quantity)
    matrix, _ = assemble(model, found.mesh, found.shift, scheme(FINE))
    values, sizes = _evaluate(found.mesh, *tracked(matrix, found.fine)[1:], times)
    checks, _ = _evaluate(found.mesh, found.check.right, found.check.left, times)
    error = lax.stop_gradient(jnp.max(jnp.abs(values - checks) / (sizes + 1e-300), initial=0.0))
    status = mode_status(found.status, found.fine.radius == 0, error <= _TOLERANCE)
    values = not_negative(values)  # Next to a zero, a polynomial may dip just below it.
    return Estimate((values[0], values[1]), error, status, Method.GALERKIN)


def _evaluate(mesh: Mesh, right: Array, left: Array, times: Array) -> tuple[Array, Array]:
    """Both functions, normalised, over (function, time, type), and their size on each element."""
    mean = mesh.widths @ right[:, 0].sum(axis=1) / mesh.period
    both = jnp.stack([right / mean, left * mean * (mesh.period / mesh.widths)[:, None, None]])
    element = mesh.locate(times)
    local = both[:, element % mesh.size]
    return jnp.sum(local * mesh.basis(element, times)[..., None], axis=2), jnp.abs(local).max(2)


def _generation_time(model: AgeStructured, spare: int) -> Estimate:
    found = solve(model, spare, "growth_rate")

    def radius(shift: Array) -> Array:
        return tracked(assemble(model, found.mesh, shift, scheme(FINE))[0], found.fine)[0]

    slope = jax.jvp(radius, (found.shift,), (1.0,))[1]
    return Estimate(-slope, 0.0, mode_status(found.status, found.fine.radius == 0), Method.GALERKIN)
