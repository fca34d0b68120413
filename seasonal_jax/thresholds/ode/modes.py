"""Eigenfunctions of `LinearODE` and `Compartments`.

With A = F/R0 − V or A = F − V − r, both x′ = A x and y′ = −Aᵀ y have a positive periodic solution.
The incidence is F x and the reproductive value is y.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...numerics.attempts import Attempt, Estimate, value_or_raise
from ...numerics.driver import cascade
from ...numerics.orbit import (
    ORBIT_ERROR,
    Jump,
    Orbit,
    blank_orbit,
    capacity_for,
    collocate,
    replay,
    units,
)
from ...numerics.period_mesh import Mesh, integral, overlay
from ...numerics.perron import perron
from ...numerics.roots import implicit_root
from ...numerics.stepping import Field
from ...numerics.types import Flag, Index, Numbers, Scalar, Vector
from ...status import Method, Status
from ..api import estimate
from ..mode_status import mode_status
from . import unforced
from .linearise import OdeModel, is_constant, linearise, refuse_infecting_pulses, require_matrices
from .system import System

# Plain times are padded to a multiple of this, so that calls share a compilation.
_TIMES = 256

# The next start, the shift, the orbit, whether it has closed, and the number of tries.
_Search = tuple[Vector, Scalar, Orbit, Flag, Index]


def eigenfunctions(model: OdeModel, quantity: str, times: Array) -> tuple[Array, Array]:
    """Incidence and reproductive value over (time, type)."""
    incidence, value, _ = value_or_raise(_solve(model, quantity, times), "the eigenfunctions")
    return incidence[: len(times)], value[: len(times)]


def generation_time(model: OdeModel) -> Array:
    """The mean age of infectors, weighted by reproductive value, once growth is stable."""
    return value_or_raise(_solve(model, "growth_rate", np.zeros(1)), "the generation time")[2]


def _solve(model: OdeModel, quantity: str, times: Numbers) -> Estimate:
    refuse_infecting_pulses(model, "the eigenfunctions")
    require_matrices(model, "the eigenfunctions")
    if not isinstance(times, jax.core.Tracer):
        times = np.pad(times, (0, -len(times) % _TIMES))
    if is_constant(model):
        return cascade([Attempt(_constant, "forward", settings=(quantity,))], (model, times))
    root = estimate(model, quantity)
    value = jnp.where(root.succeeded, root.value, 1.0)
    divisor, rate = (value, jnp.zeros(())) if quantity == "R0" else (jnp.ones(()), value)
    subject = model, times, divisor, lax.stop_gradient(rate), root.status
    return cascade([Attempt(_periodic, "forward")], subject)


def _constant(subject: tuple[OdeModel, Array], quantity: str) -> Estimate:
    model, times = subject
    rates = unforced.constant(model)
    found, root = unforced.dominant(rates, quantity)
    incidence = found.right if quantity == "R0" else rates.F @ found.right
    total, weight = incidence.sum(), found.left @ incidence
    both = (jnp.tile(x, (len(times), 1)) for x in (incidence / total, found.left * total / weight))
    extinct = (found.value == 0) if quantity == "R0" else (weight == 0)
    return root._replace(value=(*both, 1 / weight), status=mode_status(root.status, extinct))


def _periodic(subject: tuple[OdeModel, Array, Array, Array, Array]) -> Estimate:
    model, times, divisor, rate, status = subject
    system, mesh, *_ = linearise(model, adaptive=True)
    period, needed = system.edges[-1], (status == Status.OK) & (divisor > 0)
    bases = jax.tree.map(lambda *both: jnp.stack(both), mesh, mesh.reversed())
    orbits, solved = lax.map(lambda base: _solution(system, base, divisor, rate, needed), bases)
    x, y = (jax.tree.map(lambda leaf, k=k: leaf[k], orbits) for k in (0, 1))

    x_at, y_at = x.interpolant(), y.interpolant()

    def at(t: Array) -> tuple[Array, Array]:
        return system.rates(t)[0] @ x_at(t), y_at(t)

    def sums(t: Array) -> Array:
        incidence, value = at(t)
        return jnp.stack([incidence.sum(), value @ incidence])

    # Each of the two has its own fast transients, on opposite sides of a jump.
    cells = overlay(x.mesh, y.mesh, len(system.edges) - 1)
    cells = cells._replace(count=jnp.where(solved.all(), cells.count, 0))
    total, weight = integral(sums, system.edges, cells) / period
    incidence, value = lax.map(at, jnp.mod(jnp.where(jnp.isfinite(times), times, 0.0), period))
    modes = incidence / total, value * (total / weight), x.values[0, 0] @ y.end / weight
    extinct = (divisor == 0) | (solved.all() & (weight == 0))
    converged = solved.all() & jnp.isfinite(modes[0]).all() & jnp.isfinite(modes[1]).all()
    return Estimate(modes, ORBIT_ERROR, mode_status(status, extinct, converged), Method.COLLOCATION)


def _solution(
    system: System, base: Mesh, divisor: Array, rate: Array, needed: Array
) -> tuple[Orbit, Array]:
    """x, or y if `base` is reversed, and whether it was found. `rate` need only be close."""
    backwards, size = base.width[0] < 0, system.size
    capacity = capacity_for(size)

    def field(system: System, divisor: Array, rate: Array) -> Field:
        def slope(t: Array, x: Array) -> Array:
            F, V = system.rates(t)
            A = F / divisor - V - rate * np.eye(size)
            return jnp.where(backwards, -A.T, A) @ x

        return slope

    def jump(system: System, divisor: Array) -> Jump | None:
        def across_edge(edge: Index, x: Vector) -> Vector:
            new, lost = system.pulse_matrices(edge)
            change = new / divisor - lost
            return x + jnp.where(backwards, change.T, change) @ x

        return across_edge if system.has_pulses else None

    fixed, fixed_divisor = lax.stop_gradient((system, divisor))
    period = fixed.edges[-1]

    def improve(state: _Search) -> _Search:
        start, shift, *_, count = state
        slope = field(fixed, fixed_divisor, shift)
        orbit, monodromy, finished = collocate(
            slope, fixed.edges, base, start, capacity, jump(fixed, fixed_divisor)
        )
        found = perron(monodromy)
        # The cells suit only the solution that they were chosen for, so that has to come round.
        closed = jnp.all(jnp.abs(orbit.end - start) <= 1e-9 * start + 1e-270)
        closed &= jnp.all(jnp.abs(found.right - start) <= 1e-8 * start + 1e-270)
        shift = jnp.where(closed, shift, shift + jnp.log(found.value) / period)
        return found.right, shift, orbit, finished & closed, jnp.where(finished, count + 1, 6)

    no, blank = jnp.asarray(False), blank_orbit(fixed.edges, size, capacity)
    state = jnp.ones(size) / size, rate, blank, no, jnp.asarray(0)
    _, shift, orbit, solved, _ = lax.while_loop(
        lambda state: needed & ~state[3] & (state[4] < 6), improve, state
    )
    solved &= jnp.abs(shift - rate) * period < 1e-5 * (1 + jnp.abs(rate) * period)
    solved &= orbit.extremes(lambda x: x.max(keepdims=True))[0][0] > 1e-250
    scale = units(orbit.values[0, 0])

    def again(unknown: Array) -> Orbit:
        slope = field(system, divisor, unknown[0] / period)
        return replay(slope, system.edges, orbit, unknown[1:] * scale, jump(system, divisor))

    def residual(unknown: Array) -> Array:
        return jnp.append(unknown[1:] @ scale - 1, again(unknown).end / scale - unknown[1:])

    return again(
        implicit_root(residual, jnp.append(shift * period, orbit.values[0, 0] / scale))
    ), solved
