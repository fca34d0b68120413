"""Follow cohorts through their ages, and add up the infections that they cause on each element."""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...models.multitype import ROUNDING, AgeStructured, sign_faults
from ...numerics import linear
from ...numerics.perron import EPS, reachable
from ...numerics.polynomials import gauss_integrals, gauss_legendre
from ...status import Status
from .mesh import SAME, TERMS, Mesh

_NODES = 16


class _Cohorts(NamedTuple):
    age: Array
    step: Array
    element: Array
    survival: Array  # Π exp(−shift · age)
    mass: Array  # The most that one panel has held of each entry of the kernel
    ended: Array  # Entries whose formula has stopped making sense, past max_age
    output: Array
    status: Array
    rounds: Array


def follow(
    model: AgeStructured, mesh: Mesh, births: Array, shift: Array, tolerance: Array, horizon: Array
) -> tuple[Array, Array]:
    """∫ exp(−shift · τ) K(birth + τ, τ) P(birth + τ) dτ up to `horizon`, for each polynomial P.

    Returns an array over (birth, element, polynomial, new type, infecting type), folded onto one
    period, and a status. Each cohort chooses its own Gauss panels, which end at every edge and
    declared age. A panel is accepted if its interpolant is within `tolerance` at both ends.
    """
    nodes, weights = gauss_legendre(_NODES)
    barycentric = (-1.0) ** np.arange(_NODES) * np.sqrt(nodes * (1 - nodes) * weights)
    count, types = len(births), model.types
    span = lax.stop_gradient(jnp.abs(births) + horizon + mesh.period)
    longest = lax.stop_gradient(model.max_age) / 8
    knots = jnp.append(mesh.ages, horizon)
    # Where the terms of a formula cancel, rounding is relative to its values elsewhere.
    some_times, some_ages = model.probes()
    height = lax.stop_gradient(model.rates(some_times[:, None], some_ages)[0].max(axis=(0, 1)))
    limit = 2000 + 200 * len(knots) + jnp.minimum(8 * mesh.size * horizon / mesh.period, 1e5)

    def advance(now: _Cohorts) -> _Cohorts:
        edge = mesh.bounds(now.element)[1] - births
        knot = knots[jnp.argmin(jnp.where(knots > now.age[:, None], knots, jnp.inf), axis=1)]
        stop = jnp.where(edge <= knot, edge, knot)
        reaches = now.age + 1.1 * now.step >= stop
        end = jnp.where(reaches, stop, now.age + now.step)
        width = end - now.age
        length = lax.stop_gradient(width)
        beyond = now.age >= model.max_age

        # The ends are read just inside, on the right side of any jump.
        inset = jnp.clip(16 * EPS * span / jnp.maximum(length, 1e-300), 1e-10, nodes[0] / 2)
        ends = jnp.stack([inset, 1 - inset], axis=1)
        to_ends = barycentric / (ends[..., None] - nodes)
        to_ends /= to_ends.sum(axis=-1, keepdims=True)
        ages = now.age[:, None] + width[:, None] * jnp.append(np.tile(nodes, (count, 1)), ends, 1)
        times = births[:, None] + ages
        kernel, *transitions = model.rates(times, ages)
        faults = _faults(ROUNDING * height, kernel, *transitions)
        # Past max_age, a formula that turns negative or undefined has simply ended.
        kernel = jnp.where((faults > 0) | now.ended[:, None], 0.0, kernel)
        if transitions:
            leaving = transitions[0] + shift * np.eye(types)
            leaving = jnp.where(jnp.all(faults > 0, (2, 3), keepdims=True), 0.0, leaving)
            alive, survival = _survive(now.survival, leaving, width, to_ends)
            kernel, watched = kernel @ alive, [(leaving @ alive, jnp.ones(()))]
        else:
            discount = jnp.exp(jnp.minimum(-shift * ages, 700.0))
            kernel, survival, watched = kernel * discount[..., None, None], now.survival, []
            # A kernel that still matters under such a discount is about to underflow.
            faint = _wide(shift * now.age < -600, kernel) & (
                kernel * _wide(now.age, kernel) > 1e-11 * now.mass[:, None]
            )
            faults = jnp.maximum(faults, faint * Status.NOT_CONVERGED.value)
        inner = kernel[:, :_NODES] * (width[:, None] * weights)[..., None, None]
        mass = jnp.maximum(now.mass, lax.stop_gradient(jnp.abs(inner).sum(axis=1)))

        # Only the size of what lies past max_age is wanted.
        allowed = jnp.where(beyond, 1e-3, tolerance)
        watched.append((kernel, mass + 1e-3 * mass.max(axis=2, keepdims=True)))
        excess = reduce(jnp.maximum, (_excess(*x, length, to_ends, allowed) for x in watched))
        # Only next to a declared age may panels shrink without end. Elsewhere that is a jump
        # which was not declared, and whose derivative would be lost.
        nearest = jnp.abs(jnp.append(knots, 0.0) - now.age[:, None]).min(axis=1)
        stuck = length < 1e-9 * nearest + 64 * EPS * now.age + 1e-100 * longest
        sliver = reaches & (length < SAME * span)
        active = now.age < horizon
        accepted = active & ((excess <= 1) | sliver | (beyond & stuck))
        status = jnp.maximum(faults.max((1, 2, 3)), (stuck & ~accepted) * Status.NOT_CONVERGED)

        basis = mesh.basis(now.element[:, None], times[:, :_NODES])
        caused = jnp.sum(basis[..., None, None] * inner[:, :, None], axis=1)
        caused = jnp.where(_wide(accepted, caused), caused, 0.0)
        step = length * jnp.clip(0.8 * jnp.nan_to_num(excess, nan=jnp.inf) ** -0.1, 0.15, 4.0)
        step = jnp.where(accepted & reaches, jnp.maximum(step, now.step), step)
        step = jnp.where(accepted & stuck, jnp.maximum(step, 2 * length), step)
        return _Cohorts(
            age=jnp.where(accepted, end, now.age),
            step=jnp.minimum(step, longest),
            element=now.element + (accepted & reaches & (edge <= knot)),
            survival=jnp.where(_wide(accepted, survival), survival, now.survival),
            mass=jnp.where(jnp.isfinite(mass), mass, now.mass),
            ended=now.ended | (_wide(accepted & beyond, now.ended) & faults.any(axis=1)),
            output=now.output.at[np.arange(count), now.element % mesh.size].add(caused),
            status=jnp.where(active & ~beyond, status, 0).max(),
            rounds=now.rounds + 1,
        )

    def unfinished(now: _Cohorts) -> Array:
        return jnp.any(now.age < horizon) & (now.status == Status.OK) & (now.rounds < limit)

    start = _Cohorts(
        age=jnp.zeros(count),
        step=jnp.full(count, longest / 4),
        element=mesh.locate(births),
        survival=jnp.tile(np.eye(types), (count, 1, 1)),
        mass=jnp.zeros((count, types, types)),
        ended=jnp.zeros((count, types, types), bool),
        output=jnp.zeros((count, mesh.size, TERMS, types, types)),
        status=jnp.zeros((), int),
        rounds=jnp.zeros((), int),
    )
    last = lax.while_loop(unfinished, advance, start)
    unfinished_status = jnp.where(jnp.any(last.age < horizon), Status.NOT_CONVERGED, Status.OK)
    return last.output, jnp.maximum(last.status, unfinished_status)


def _faults(noise: Array, kernel: Array, transitions: Array | None = None) -> Array:
    """A status for each entry at each point of each panel. A fault in B spoils every entry."""
    faults = [(~jnp.isfinite(kernel), Status.NOT_FINITE), (kernel < -noise, Status.NEGATIVE_RATE)]
    if transitions is not None:
        moves, exits = (x[..., None, None] for x in sign_faults(transitions))
        faults += [
            (~jnp.isfinite(transitions).all((2, 3), keepdims=True), Status.NOT_FINITE),
            (moves > 0, Status.NEGATIVE_RATE),
            (exits < 0, Status.SURVIVAL_ABOVE_ONE),
        ]
    return reduce(jnp.maximum, (where * status.value for where, status in faults))


def _wide(flags: Array, like: Array) -> Array:
    """One flag for each cohort, shaped to broadcast against `like`."""
    return flags.reshape(-1, *[1] * (like.ndim - 1))


def _excess(values: Array, scale: Array, length: Array, to_ends: Array, allowed: Array) -> Array:
    """The error of a panel's interpolant at its ends, as a multiple of what is allowed."""
    values = lax.stop_gradient(values) * _wide(length, values)
    miss = jnp.abs(_at_ends(to_ends, values[:, :_NODES]) - values[:, _NODES:]).max(axis=1)
    room = _wide(allowed, miss) * (jnp.abs(values[:, :_NODES]).mean(axis=1) + 1e-4 * scale)
    return (miss / (room + 1e-290)).max(axis=(1, 2))


def _at_ends(to_ends: Array, values: Array) -> Array:
    return jnp.sum(to_ends[..., None, None] * values[:, None], axis=2)


def _survive(start: Array, leaving: Array, width: Array, to_ends: Array) -> tuple[Array, Array]:
    """Π′ = −BΠ over a panel by Gauss collocation: Π at the nodes and insets, and at the end."""
    count, _, types, _ = leaving.shape
    size = _NODES * types
    steps = leaving[:, :_NODES] * _wide(width, leaving)
    coupling = gauss_integrals(_NODES)[:, None, :, None] * steps.transpose(0, 2, 1, 3)[:, None]
    system = np.eye(size) + coupling.reshape(count, size, size)
    alive = jax.vmap(linear.solve)(system, jnp.tile(start, (1, _NODES, 1))).reshape(steps.shape)
    # Pivoting leaves rounding errors in entries that must be 0, which would link separate types.
    possible = jax.vmap(reachable)(jnp.any(steps != 0, axis=1) | (start != 0))[:, None]
    alive -= lax.stop_gradient(jnp.where(possible, 0.0, alive))
    end = start - jnp.tensordot(steps @ alive, gauss_legendre(_NODES)[1], (1, 0))
    return jnp.append(alive, _at_ends(to_ends, alive), axis=1), end
