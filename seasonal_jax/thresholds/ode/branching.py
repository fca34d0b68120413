"""The chance p that the descendants of one case never die out, by its compartment and date.

With B the rates at which cases cause cases, and D those at which they move or leave, the backward
equation is −p′ = (1 − p) ∘ Bᵀp − Dᵀp. Its largest steady or periodic solution is the answer, and
Newton's method descends to that one from p = 1.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...numerics.attempts import Estimate, first_failure
from ...numerics.linear import gauss_jordan
from ...numerics.orbit import ORBIT_ERROR, Jump, Orbit, blank_orbit, capacity_for, collocate, replay
from ...numerics.period_mesh import integral
from ...numerics.perron import reachable
from ...numerics.roots import implicit_root
from ...numerics.types import Flag, Index, Vector
from ...status import Method, Status
from . import unforced
from .linearise import OdeModel, linearise
from .sampling import creates_nobody, reproducing, residence, sample_rates
from .system import System

_Workings = TypeVar("_Workings")
# p, its peak, the workings, whether it has settled, and the number of steps.
_Descent = tuple[Vector, Vector, _Workings, Flag, Index]

# Where no chance is above this on any date, the process is not told from a critical one.
_EXTINCT = 1e-10
# This much is added to each chance in a period, so that none underflows to 0 for good.
_TRICKLE = 1e-250
_MOST_STEPS = 80


def constant(subject: tuple[OdeModel, Array]) -> Estimate:
    """p over (time, type) for a model without seasons."""
    model, times = subject
    system, *_, status, error = unforced.constant(model)
    births, exits = system.branching(jnp.zeros(()))
    B, D = lax.stop_gradient((births, exits))
    status = _checked(status, D, creates_nobody(D))

    def step(p: Array) -> tuple[Array, Array, Array, None]:
        return -jax.jacfwd(partial(_gain, B, D))(p), p * (p @ B), p, None

    p, peak, _, solved = _descend(step, len(B), None, status == Status.OK)
    p = implicit_root(lambda p: _gain(births, exits, p), p)
    p -= lax.stop_gradient(jnp.where(_alive(B, D, peak), 0.0, p))
    status = first_failure((status != Status.OK, status), (~solved, Status.NOT_CONVERGED))
    return Estimate(jnp.tile(p, (len(times), 1)), error, status, Method.NEXT_GENERATION_MATRIX)


def periodic(subject: tuple[OdeModel, Array]) -> Estimate:
    """p over (time, type) for a seasonal model."""
    model, times = subject
    system, mesh, status, error = linearise(model, adaptive=True)
    fixed, size = lax.stop_gradient(system), system.size
    capacity, base = capacity_for(size), mesh.reversed()

    def rates(t: Array) -> tuple[Array, Array, Array]:
        B, D = fixed.branching(t)
        return B, D, 1.0 - creates_nobody(D)

    seen = sample_rates(fixed.lean(), mesh).status
    B, D, creating = integral(rates, fixed.edges, mesh)
    D += fixed.pulses_as_rates()[1] * fixed.edges[-1] if fixed.has_pulses else 0.0
    status = _checked(jnp.where(status == Status.OK, seen, status), D, creating == 0)

    def field(system: System, t: Array, p: Array) -> Array:
        return -_gain(*system.branching(t), p) - _TRICKLE / fixed.edges[-1]

    def jump(system: System) -> Jump | None:
        def backwards(edge: Index, p: Vector) -> Vector:
            return p - p @ system.pulse_matrices(edge)[1]

        return backwards if system.has_pulses else None

    def step(p: Array) -> tuple[Array, Array, Array, Orbit]:
        orbit, jacobian, finished = collocate(
            partial(field, fixed), fixed.edges, base, p, capacity, jump(fixed)
        )
        excess = jnp.where(finished, orbit.end - jacobian @ p, jnp.nan)
        return jnp.eye(size) - jacobian, excess, orbit.extremes(lambda p: p)[1], orbit

    blank = blank_orbit(fixed.edges, size, capacity)
    _, peak, orbit, solved = _descend(step, size, blank, status == Status.OK)
    alive, reach = _alive(B, D, peak), reachable(B + jnp.abs(D))
    # A group that has lived off the trickle in some season has come back too early.
    lowest = orbit.extremes(lambda p: jnp.where(reach & reach.T, p, 0.0).max(axis=1))[0]
    solved &= jnp.all((lowest > 1e20 * _TRICKLE) | ~(alive & reproducing(B, D)))

    def again(relative: Array) -> Orbit:
        return replay(
            partial(field, system), system.edges, orbit, relative * orbit.values[0, 0], jump(system)
        )

    found = again(implicit_root(lambda z: again(z).end / orbit.values[0, 0] - z, jnp.ones(size)))
    at = found.interpolant().__call__
    p = jax.vmap(at)(jnp.mod(jnp.where(jnp.isfinite(times), times, 0.0), system.edges[-1]))
    p += lax.stop_gradient(jnp.where(alive & (p > 1e10 * _TRICKLE), jnp.minimum(p, 1.0), 0.0) - p)
    status = first_failure((status != Status.OK, status), (~solved, Status.NOT_CONVERGED))
    return Estimate(p, error + ORBIT_ERROR, status, Method.COLLOCATION)


def _gain(B: Array, D: Array, p: Array) -> Array:
    return (1 - p) * (p @ B) - p @ D


def _checked(status: Array, D: Array, conservative: Array) -> Array:
    return first_failure(
        (status != Status.OK, status),
        (~conservative, Status.SURVIVAL_ABOVE_ONE),
        (~residence(D).finite, Status.NO_EXIT),
    )


def _alive(B: Array, D: Array, peak: Array) -> Array:
    """The compartments that lead to one with a real chance."""
    return jnp.any(reachable(B + jnp.abs(D)) & (peak > _EXTINCT)[:, None], axis=0)


def _descend(
    step: Callable[[Array], tuple[Array, Array, Array, _Workings]],
    size: int,
    blank: _Workings,
    needed: Array,
) -> tuple[Array, Array, _Workings, Array]:
    """Newton's method: the last p, its peak over the period, its workings, and success.

    `step(p)` gives an M-matrix and a right side whose solution is the next p. A correction to
    subtract would lose a chance that is far smaller than the one before it.
    """

    def iterate(state: _Descent[_Workings]) -> _Descent[_Workings]:
        p, count = state[0], state[-1]
        matrix, excess, peak, workings = step(p)
        following = jnp.clip(gauss_jordan(matrix) @ excess, _TRICKLE, 1.0)
        change = jnp.abs(following - p) - 1e3 * _TRICKLE
        solved = jnp.all(change <= p * (1e-10 + 1e-13 / peak))
        count = jnp.where(jnp.isfinite(following).all(), count + 1, _MOST_STEPS)
        return following, peak, workings, solved, count

    state = jnp.ones(size), jnp.ones(size), blank, jnp.asarray(False), jnp.asarray(0)
    return lax.while_loop(lambda s: needed & ~s[3] & (s[4] < _MOST_STEPS), iterate, state)[:4]
