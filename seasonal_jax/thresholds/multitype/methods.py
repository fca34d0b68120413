"""R0 and r of `MultiTypeRenewal` and `InfectionAge`, on finer and finer meshes."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...errors import InputError
from ...models.multitype import AgeStructured
from ...numerics.attempts import Attempt, Estimate
from ...numerics.roots import implicit_root
from ...status import Method, Status
from .galerkin import CHECK, FINE, TAIL, assemble, resolutions, scheme, verdict
from .mesh import TERMS, Mesh, build_mesh
from .spectrum import Leading, leading, tracked


def attempts(model: AgeStructured, quantity: str, method: str) -> tuple[Attempt, ...]:
    """The meshes to try for `quantity`."""
    if method not in ("auto", "galerkin"):
        raise InputError(
            f'The method {method!r} does not apply to {type(model).__name__}. Use "auto".'
        )
    return refinements(model, _estimate, quantity)


def refinements(model: AgeStructured, solve: Callable[..., Estimate], *rest: Hashable) -> tuple:
    """An attempt of `solve(subject, spare, *rest)` for each number of spare elements."""
    return tuple(
        Attempt(solve, "forward", settings=(n, *rest), heavy=True) for n in resolutions(model)
    )


class Solution(NamedTuple):
    """`value` and `shift` (r, or 0 for R0) are differentiable; `fine` and `check` are not."""

    mesh: Mesh
    value: Array
    shift: Array
    error: Array
    status: Array
    fine: Leading
    check: Leading


def solve(model: AgeStructured, spare: int, quantity: str) -> Solution:
    """`quantity` on one mesh."""
    mesh = build_mesh(model, spare)
    shift, lag, found, statuses = _search(*lax.stop_gradient((model, mesh)), quantity)
    fine, check = (jax.tree.map(lambda x, way=way: x[way], found) for way in (FINE, CHECK))

    def radius(shift: Array) -> Array:
        return tracked(assemble(model, mesh, shift, scheme(FINE))[0], fine)[0]

    def change(a: int, b: int) -> Array:
        difference = jnp.abs(found.radius[a] - found.radius[b])
        return jnp.where(difference == 0, 0.0, difference / found.radius[b])

    # These are relative errors of the radius. At a corner the two schemes may err alike, and a
    # heavy tail has more to come after what was seen; hence the factors.
    error, tail = 4 * change(CHECK, FINE) + 2e-11, 2 * change(TAIL, CHECK)
    if quantity == "R0":
        value, unit, tolerance = radius(shift), fine.radius, jnp.asarray(1e-8)
    else:
        value = shift = implicit_root(lambda s: radius(s) - 1, shift)
        unit, tolerance = 1 / lag, jnp.maximum(1e-8 * jnp.abs(shift) * lag, 1e-9)
    status = verdict(statuses, error, tail, tolerance)
    if quantity != "R0":
        status = jnp.where(
            (status == Status.OK) & (fine.radius == 0), Status.NO_TRANSMISSION, status
        )
    status = jnp.where((status == Status.OK) & fine.tied, Status.TIE, status)
    return Solution(mesh, value, shift, (error + tail) * unit, status, fine, check)


def _estimate(model: AgeStructured, spare: int, quantity: str) -> Estimate:
    found = solve(model, spare, quantity)
    return Estimate(found.value, found.error, found.status, Method.GALERKIN)


class _Progress(NamedTuple):
    way: Array
    shift: Array
    lag: Array  # The generation time: minus the slope of the log of the radius in the shift
    found: Leading
    statuses: Array
    rounds: Array


def _search(model: AgeStructured, mesh: Mesh, quantity: str) -> tuple[Array, Array, Leading, Array]:
    """The shift, the generation time, and the leading eigenvalue and a status in each way.

    For r the FINE way repeats, as Newton's method takes the radius to 1.
    """

    def advance(now: _Progress) -> _Progress:
        def operator(shift: Array) -> tuple[Array, Array]:
            return assemble(model, mesh, shift, scheme(now.way))

        if quantity == "R0":
            matrix, status = operator(now.shift)
        else:
            matrix, slope, status = jax.jvp(operator, (now.shift,), (1.0,), has_aux=True)
        found = leading(jnp.where(status == Status.OK, matrix, 0.0), mesh.widths)
        lag, step, again, lost = now.lag, jnp.zeros(()), jnp.asarray(False), ~found.converged
        if quantity != "R0":
            searching = (now.way == FINE) & (found.radius > 0)
            moment = -jnp.vdot(found.left, jnp.tensordot(slope, found.right, 3))
            lag = jnp.where(searching, moment / found.radius, lag)
            # A longer step down could pass the rate at which the kernel itself decays.
            excess = jnp.maximum(jnp.log(found.radius), -0.7)
            again = searching & ~lost & ~(jnp.abs(excess) < 3e-12)
            step = jnp.where(again, excess / lag, 0.0)
            lost |= again & (now.rounds > 60)
        status = jnp.where((status == Status.OK) & lost, Status.NOT_CONVERGED, status)
        return _Progress(
            jnp.where(status == Status.OK, now.way + ~again, TAIL + 1),
            now.shift + step,
            lag,
            jax.tree.map(lambda kept, new: kept.at[now.way].set(new), now.found, found),
            now.statuses.at[now.way].set(status),
            now.rounds + 1,
        )

    vectors, flags = jnp.zeros((3, mesh.size, TERMS, model.types)), jnp.zeros(3, bool)
    nothing = Leading(
        jnp.zeros(3), vectors, vectors, jnp.ones((3, model.types), bool), flags, flags
    )
    zero = jnp.zeros((), int)
    first = _Progress(zero, jnp.zeros(()), jnp.ones(()), nothing, jnp.zeros(3, int), zero)
    last = lax.while_loop(lambda now: now.way <= TAIL, advance, first)
    return last.shift, last.lag, last.found, last.statuses
