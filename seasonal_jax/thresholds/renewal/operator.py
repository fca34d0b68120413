"""The next-generation operator v ↦ ∫ φ(x) exp(−sx) p(t − x) v(t − x) dx, acting on g = log v."""

import functools
import itertools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int

from ...models.forcing import Forcing
from ...models.renewal import Renewal
from ...numerics import mesh as meshes
from ...numerics.mesh import Corners, Mesh
from ...numerics.types import Numbers, Real, Scalar
from .accuracy import mean_age
from .convolution import Extra, Source, columns, convolve
from .profiles import Link, chain
from .tables import Extent, Folded, Table, extent, fold, tabulate

PARTING = 1e-13
"""Jumps and delays are moved apart by multiples of this fraction of the period.

Whole numbers of days make corners coincide, and a derivative needs each to have its own edge.
"""


class Image(NamedTuple):
    """What the operator makes of g."""

    value: Array
    functions: Array
    """g, then each link's own result."""
    reports: Array
    """What each link's convolution reported."""
    table_error: Array


class Operator(eqx.Module):
    """The operator for the kernel without its constant factor.

    With `direction` −1 time runs backwards, which turns the equation for incidence into that for
    the reproductive value.
    """

    forcing: Forcing
    links: list[Link]
    folded: Folded
    delays: Array
    age: Array
    direction: Real

    def __init__(self, model: Renewal, direction: Real = 1.0) -> None:
        assert model.forcing is not None
        self.forcing, self.direction = model.forcing, direction
        self.links = chain(model.kernel)
        self.folded = fold([link.profile for link in self.links], self.forcing.period)
        self.delays = jnp.array([self._delay(link) + link.profile.origin for link in self.links])
        self.age = mean_age(model.kernel)

    def _delay(self, link: Link) -> Real:
        return 0.0 if link.delay is None else link.delay + 0.5 * PARTING * self.forcing.period

    def season(self, t: Array, inside: Array) -> Array:
        """p, in this operator's direction of time."""
        return self.forcing(self.direction * t, self.direction * inside)

    def tables(self, s: Array) -> tuple[Table, Extent]:
        """Every link's table for the growth rate s."""
        tables = jax.vmap(tabulate, (0, None))(self.folded, s)
        masses = jnp.array([link.profile.mass(s) for link in self.links])
        return tables, jax.vmap(extent)(*lax.stop_gradient((tables, masses)))

    def empty_reports(self, mesh: Mesh, extra: Extra, nodes: np.ndarray = meshes.NODES) -> Array:
        """Room for what `apply` reports."""
        rows = mesh.capacity * len(nodes)
        return jnp.zeros((len(self.links), rows, columns(extra, mesh.capacity)))

    def apply(
        self,
        mesh: Mesh,
        g: Array,
        tables: tuple[Table, Extent],
        extra: Extra = "nothing",
        reports: Array | None = None,
        between: tuple[np.ndarray, Image] | None = None,
    ) -> Image:
        """The image of g. Given other nodes and that image, `between` evaluates it at them."""
        nodes, known = (meshes.NODES, None) if between is None else between
        points = mesh.points(nodes)
        peak = jnp.max(self.season(mesh.points(), mesh.points(np.array([0.5]))))

        def link(
            carry: tuple[Array, Array],
            row: tuple[Int[Numbers, ""], Int[Numbers, ""], Scalar, Table, Extent],
        ) -> tuple[tuple[Array, Array], None]:
            functions, reports = carry
            slot, origin, delay, table, reach = row

            def p(t: Array, inside: Array) -> Array:
                return jnp.where(origin == 0, self.season(t, inside), 1.0)

            values = (functions if known is None else known.functions)[origin]
            source = Source(mesh, values, p, jnp.maximum(peak, 1.0))
            found, reports = convolve(source, table, reach, points - delay, extra, reports, slot)
            found = jnp.where(mesh.active[:, None], found - table.s * delay, 0.0)
            return (functions.at[slot + 1].set(found), reports), None

        functions = jnp.zeros((len(self.links) + 1, *points.shape))
        start = (
            functions.at[0].set(g) if known is None else functions,
            self.empty_reports(mesh, extra, nodes) if reports is None else reports,
        )
        origins = np.array([link.source for link in self.links])
        rows = np.arange(len(origins)), origins, self.delays, *tables
        (functions, reports), _ = lax.scan(link, start, rows)
        finals = [functions[i + 1] for i, link in enumerate(self.links) if link.final]
        value = functools.reduce(jnp.logaddexp, finals)
        return Image(value, functions, reports, jnp.sum(tables[1].error))

    def corners(self) -> Corners:
        """Where each jump of p leaves a corner, generation after generation."""
        period, jumps = self.forcing.period, self.direction * self.forcing.breakpoints
        if not len(jumps):
            return Corners(jnp.zeros(()), jnp.reshape(period, 1), np.zeros(1, int))
        # Of jumps at one time, the one that the forcing lists first must stay first.
        ranks = np.argsort(np.argsort(~self.forcing.leaps, kind="stable"))
        jumps = jumps + PARTING * period * ranks * self.direction
        ages, first = [jnp.zeros(1)], [jnp.zeros(0)]
        for link in self.links:
            moves = link.profile.bounded or link.delay is not None
            later = (ages[link.source][:, None] + link.profile.knots).ravel()[:256]
            ages.append(later + self._delay(link))
            first += ages[-1:] * moves
        finals = (age for age, link in zip(ages[1:], self.links, strict=True) if link.final)
        generation, sets = jnp.concatenate(list(finals)), [ages[0], jnp.concatenate(first)]
        for count in range(2, 9 if len(sets[1]) else 2):
            picks = itertools.combinations_with_replacement(range(len(generation)), count)
            chosen = np.array(list(itertools.islice(picks, 4000 // len(jumps) + 1)))
            if len(chosen) * len(jumps) > 4000:
                break
            sets.append(generation[chosen].sum(axis=1))
        rank = np.repeat(np.arange(len(sets)), [len(x) * len(jumps) for x in sets])
        offsets = (jnp.concatenate(sets)[:, None] + (jumps - jumps[0])).ravel()
        times = jumps[0] + jnp.append(jnp.mod(offsets, period), period)
        return Corners(jumps[0], times, np.append(rank, 0))

    def first_mesh(self, corners: Corners, least_capacity: int = 0) -> Mesh:
        """Edges at the sharpest corners, a few after each jump, and a few spread evenly."""
        period, jumps = self.forcing.period, len(self.forcing.breakpoints)
        sharp = np.flatnonzero(corners.rank <= 1)
        if len(sharp) > 300:
            sharp = np.flatnonzero(corners.rank == 0)
        even = 12 + 4 * self.forcing.degree
        # A kernel with corners can ring for hundreds of generations after each jump.
        needed = 512 if corners.rank.max() else 80 + even + 40 * jumps
        # It echoes a zero of a smooth forcing as well.
        needed += 192 * any(link.profile.bounded or link.delay is not None for link in self.links)
        capacity = 32 * -(-max(min(needed, 512), len(sharp) + even + 64, least_capacity) // 32)
        others = period * (np.arange(even) + 0.5) / even
        if 0 < jumps <= 40:
            after = jnp.minimum(self.age * np.array([2.1, 6.1, 18.1]), period)
            later = (corners.times[:jumps] - corners.start)[:, None] + after
            others = jnp.append(others, jnp.where(after < period / even, later % period, period))
        return meshes.build(corners, sharp, corners.start + others, capacity)
