"""A first look at a linearised model: what is wrong with it, and what its mean would give."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...numerics.attempts import first_failure
from ...numerics.linear import gauss_jordan, matmul
from ...numerics.period_mesh import PROBES, Mesh, misfit
from ...numerics.perron import EPS, log_class_radii, reachable
from ...numerics.sharpness import hides_feature
from ...numerics.types import Index, Numbers, Vector
from ...numerics.xla.fusion import with_stored_waves
from ...status import Status
from .system import LARGE, System

# Each probe is compared with the same date this many periods on, to see trends as well.
_PERIODS_AHEAD = np.resize([1, 1, 7, 1, 1, 4099], PROBES)


class RateSummary(NamedTuple):
    """The mean and the peak size of F and V, stacked, and whether both are smooth in each cell."""

    mean: Array
    peak: Array
    smooth: Array
    status: Array
    fastest: Array
    """The greatest rate at which a compartment is left."""


def sample_rates(system: System, mesh: Mesh) -> RateSummary:
    """Sample the rates over one period. No derivative."""
    period = system.edges[-1]

    def look(cells: Mesh, nodes: np.ndarray) -> tuple[Array, Array]:
        """Each rate's share of its mean, and its greatest value and that of its negative."""
        t, duration = cells.times(system.edges, nodes)
        values = with_stored_waves(system.sample, t)
        extremes = jnp.stack([values.max(axis=1), -values.min(axis=1)])
        return values.mean(axis=1) * (duration / period), extremes

    def watch(cell: Mesh) -> Array:
        t = cell.probes(system.edges)[0]
        values = with_stored_waves(system.watched, t)
        later = with_stored_waves(system.watched, t + _PERIODS_AHEAD * period)
        lag = (jnp.abs(later - values) / _PERIODS_AHEAD)[:, 1:-1].max(axis=1)
        beyond = jnp.abs(later - system.watched(1.5 * period)[:, None])[:, 1:-1].max(axis=1)
        roughness = jnp.where(hides_feature(system.sharpness, t), jnp.inf, misfit(values))
        return jnp.stack([jnp.abs(values).max(axis=1), roughness, lag, beyond])

    def probe(index: Index, totals: tuple[Vector, Array, Array]) -> tuple[Vector, Array, Array]:
        cell = mesh.split(index)
        share, extremes = look(cell, np.linspace(0, 1, PROBES if system.size <= LARGE else 12))
        return (
            totals[0] + share,
            jnp.maximum(totals[1], extremes),
            jnp.maximum(totals[2], watch(cell)),
        )

    if system.is_tame:
        nodes = (np.arange(8) + 0.5) / 8
        if system.size <= LARGE:
            shares, extremes = look(mesh, nodes)
        else:  # A cell at a time, so that a batch stays in the cache.
            each = lax.map(lambda k: look(mesh.split(k), nodes), np.arange(len(mesh.piece)))
            shares, extremes = (jnp.moveaxis(x, 0, -1) for x in each)
        mean, extremes = shares.sum(axis=1), extremes.max(axis=2)
        repeats = smooth = jnp.asarray(True)
    else:
        rates, watched = (len(jax.eval_shape(f, period)) for f in (system.sample, system.watched))
        start = jnp.zeros(rates), jnp.full((2, rates), -jnp.inf), jnp.zeros((4, watched))
        mean, extremes, (size, misfits, lag, beyond) = lax.fori_loop(0, mesh.count, probe, start)
        repeats = jnp.all(lag <= 1e-8 * size) | (system.may_be_one_period & jnp.all(beyond == 0))
        smooth = jnp.all(misfits <= 1e-9 * size)
    status = first_failure(
        (~jnp.isfinite(mean).all(), Status.NOT_FINITE),
        (~repeats, Status.NOT_PERIODIC),
        otherwise=system.check_signs(-extremes[1], extremes[0]),
    )
    mean, peak = (jnp.stack(system.matrices_of(x)) for x in (mean, extremes.max(axis=0)))
    if system.has_pulses and mean.shape[-1] == system.size:
        pulses = system.pulses_as_rates()
        mean, peak = mean + pulses, peak + jnp.abs(pulses)
    return RateSummary(mean, peak, smooth, status, system.fastest(extremes.max(axis=0)))


class Residence(NamedTuple):
    """V⁻¹, whether everyone leaves, and how often a case can come back to a stage."""

    time: Array
    finite: Array
    visits: Array


def residence(V: Numbers) -> Residence:
    """The mean time spent in each stage from each stage, under constant rates."""
    fixed = lax.stop_gradient(V)
    # Rows in the unit of their own exit rate, so that a fast stage does not swamp a slow one.
    unit = jnp.where(jnp.diag(fixed) > 0, jnp.diag(fixed), 1.0)
    inverse = gauss_jordan(V / unit)
    known = lax.stop_gradient(inverse)
    visits = jnp.diag(known).max()
    # Every stage is left if the jumps between stages die out; rounding must not decide that.
    finite = (jnp.diag(known) > 0.99).all() & (jnp.diag(fixed) > 0).all() & (visits < 1e-3 / EPS)
    finite &= jnp.all(known >= -1e-9 * jnp.abs(known).max())
    return Residence(inverse / unit[:, None], finite, visits)


def creates_nobody(V: Array) -> Array:
    """Whether transitions only move and remove cases."""
    return jnp.all(V.sum(axis=0) >= -1e-12 * jnp.abs(V).sum(axis=0))


def reproducing(F: Array, V: Array) -> Array:
    """Which compartments lie on a closed chain of transitions that includes a new infection."""
    reach = reachable(jnp.abs(F) + jnp.abs(V))
    together = reach & reach.T
    return jnp.any(together & jnp.any(together & (F != 0), axis=1), axis=1)


class Averaged(NamedTuple):
    """Scales from the mean model: starting points and tolerances, never answers."""

    log_r0: Array
    generation_rate: Array
    fastest: Array
    residence: Residence


def averaged(found: RateSummary, reproduction: bool) -> Averaged:
    """With `reproduction`, `fastest` bounds the rates once F is divided by R0."""
    F, V = found.mean
    stay = residence(V)
    generation = matmul(F, stay.time)
    # To first order, discounting at a small rate s multiplies R0 by 1 − s · (generation time).
    s = 1e-6 / jnp.diag(stay.time).sum()
    discounted = generation - s * matmul(generation, stay.time)
    log_r0, lower = jax.vmap(log_class_radii)(jnp.stack([generation, discounted])).max(axis=1)
    usable = stay.finite & jnp.isfinite(log_r0) & (lower < log_r0)
    rate = jnp.where(usable, s / (log_r0 - lower), 0.0)
    log_r0 = jnp.where(usable, log_r0, 0.0)
    envelope = found.peak[0] * (jnp.exp(-log_r0) if reproduction else 1) + found.peak[1]
    return Averaged(log_r0, rate, jnp.exp(log_class_radii(envelope).max()), stay)
