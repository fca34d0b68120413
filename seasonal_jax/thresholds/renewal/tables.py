"""Profiles folded onto one period and tabulated, so that a convolution spans one period."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int

from ...numerics.polynomials import gauss_legendre, legendre_series, to_legendre
from ...numerics.types import Number, Numbers
from .profiles import Profile

_ORDER = 12
_NEGLIGIBLE = 1e-18
# Stretching ages by this much parts knots that are a whole number of periods apart.
_STRETCH = 1 + 1e-13


def _turns(whole: int = 32) -> tuple[np.ndarray, np.ndarray]:
    """Numbers of periods, with weights, that sum a slowly varying tail over all periods.

    Past the first terms the sum is an integral, with two Euler-Maclaurin corrections.
    """
    nodes, weights = gauss_legendre(7)
    edges = np.log(whole - 0.5) + np.array([0, 0.6, 1.3, 2.1, 3, 4, 5, 6.2, 7.5, 9, 11, 14])
    far = np.exp(edges[:-1, None] + np.diff(edges)[:, None] * nodes)
    near = np.append(np.ones(whole), [0.0, 0.0])
    near[-4:] += np.array([0, -1, 1, 0]) / 24 - 17 / 5760 * np.array([-1, 3, -3, 1])
    sizes = far * np.diff(edges)[:, None] * weights
    return np.append(np.arange(whole + 2), far), np.append(near, sizes)


_TURNS, _TURN_WEIGHTS = _turns()


class Table(NamedTuple):
    """Σₖ w(x + kT) exp(−s (x + kT)) for 0 < x < T, as a polynomial on each panel.

    If `logarithmic`, the edges are logarithms of ages and the polynomial is the logarithm of
    the weight per unit of log age. Otherwise the polynomial leaves out exp(−sx).
    """

    logarithmic: Array
    edges: Array
    coefficients: Array
    """By order, then the polynomial and its derivative in s, then by panel."""
    s: Array

    def sample(
        self, panel: Int[Numbers, "..."], position: Array
    ) -> tuple[Array, Array, Array, Array]:
        """The age, then a and b in weight = b · exp(a), then d weight / ds over exp(a)."""
        left, right = self.edges[panel], self.edges[panel + 1]
        local = jnp.clip((position - left) / jnp.where(right > left, right - left, 1.0), -0.1, 1.1)
        own = self.coefficients[:, :, panel]
        value, slope = legendre_series(own[:, 0], local), legendre_series(own[:, 1], local)
        return (
            jnp.where(self.logarithmic, jnp.exp(position * self.logarithmic), position),
            jnp.where(self.logarithmic, value, -self.s * position),
            jnp.where(self.logarithmic, 1.0, value),
            jnp.where(self.logarithmic, slope, slope - position * value),
        )


class Extent(NamedTuple):
    """Which panels of a table matter, and how accurate it is."""

    first: Array
    last: Array
    beyond: Array
    """The logarithm of a bound on the mass from each panel on."""
    error: Array
    """The relative error in the mass."""


class Folded(NamedTuple):
    """The terms factors · exp(logs − s · offsets) of a table's sums, by node, panel and turn."""

    logarithmic: Array
    edges: Array
    offsets: Array
    logs: Array
    factors: Array


def fold(profiles: list[Profile], period: Number) -> Folded:
    """The profiles' terms, stacked. Panels of no length pad the shorter ones."""
    all_edges = [_edges(profile, period) for profile in profiles]
    count, folded = max(map(len, all_edges)), []
    for profile, edges in zip(profiles, all_edges, strict=True):
        edges = jnp.pad(edges, (0, count - len(edges)), mode="edge")
        at = (edges[:-1] + jnp.diff(edges) * gauss_legendre(_ORDER)[0][:, None])[..., None]
        if profile.bounded:
            offsets, logs = period * _TURNS + 0 * at, jnp.zeros(())
            factors = profile.weight((at + offsets) / _STRETCH) / _STRETCH * _TURN_WEIGHTS
        else:
            offsets = period * _TURNS + jnp.exp(at)
            logs, factors = profile.log_weight(offsets) + at, jnp.asarray(_TURN_WEIGHTS)
        terms = jnp.broadcast_arrays(offsets, logs, factors)
        folded.append(Folded(jnp.asarray(not profile.bounded), edges, *terms))
    return jax.tree.map(lambda *parts: jnp.stack(parts), *folded)


def _edges(profile: Profile, period: Number) -> Array:
    if not profile.bounded:
        return profile.log_edges(period, left=14, far=8)
    knots = (profile.knots - profile.origin) * _STRETCH
    span = jnp.where(knots[-1] < period, knots[-1], period)
    return jnp.sort(jnp.append(jnp.mod(jnp.append(knots, profile.cuts(span)), period), span))


def tabulate(folded: Folded, s: Array) -> Table:
    """One profile's table for the growth rate s."""
    exponents = folded.logs - s * folded.offsets
    peak = lax.stop_gradient(jnp.max(exponents, axis=-1)) * folded.logarithmic
    terms = folded.factors * jnp.exp(jnp.minimum(exponents - peak[..., None], 600.0))
    total, moment = jnp.sum(terms, axis=-1), jnp.sum(terms * folded.offsets, axis=-1)
    divisor = jnp.where(folded.logarithmic, total, 1.0)
    # A polynomial through astronomically negative logarithms could overshoot.
    logs = jnp.where(jnp.max(peak, axis=0) < -3e4, -3e4, jnp.log(divisor) + peak)
    values = jnp.stack([jnp.where(folded.logarithmic, logs, total), -moment / divisor], axis=1)
    return Table(folded.logarithmic, folded.edges, jnp.tensordot(to_legendre(_ORDER), values, 1), s)


def extent(table: Table, mass: Array) -> Extent:
    """Judge a table against the mass that it should have."""
    nodes, weights = gauss_legendre(24)
    widths, panels = jnp.diff(table.edges), np.arange(len(table.edges) - 1)
    _, exponent, factor, _ = table.sample(panels, table.edges[:-1] + widths * nodes[:, None])
    shares = widths * (weights @ (factor * jnp.exp(exponent))) / mass
    peaks = jnp.max(exponent + jnp.log(jnp.abs(factor) * widths), axis=0)
    # Errors of interpolation cancel in the mass, and under a smooth integrand to second order.
    sizes = jnp.abs(table.coefficients[:, 0])
    rough = (sizes[-1] + sizes[-2]) / jnp.where(table.logarithmic, 1.0, sizes[0] + 1e-300)
    error = jnp.abs(jnp.sum(shares) - 1) + jnp.abs(shares) @ jnp.minimum(rough, 1.0) ** 2
    later = panels >= panels[:, None]
    first = jnp.sum(later.T @ shares < _NEGLIGIBLE) * table.logarithmic
    beyond = jnp.max(jnp.where(later, peaks, -jnp.inf), axis=1)
    return Extent(first, jnp.max(jnp.where(widths > 0, panels, 0)), beyond, error)
