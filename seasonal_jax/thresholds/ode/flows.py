"""A `Compartments` about its disease-free state, with F and V as entries or as linear maps."""

import dataclasses
from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...models.named.environment import Environment, sharpness_of
from ...models.spec.network import Network
from ...numerics.linear import entry
from ...numerics.orbit import Orbit
from ...numerics.sharpness import Sharpness
from ...numerics.sparse import Sparse
from ...numerics.types import Flag, Index, Real, Scalar, Vector
from ...numerics.xla.fusion import with_stored_waves
from ...symbolic.program import Program
from .disease_free import DiseaseFree, just_after
from .structure import Entries, Maps, Places, Structure, structure
from .system import LARGE, Matrices, Sample, System, signs


class LinearisedFlows(System):
    """What both forms share."""

    environment: Environment
    state: DiseaseFree
    kinds: Array | None
    """Which pulse comes at each edge, or −1; None if none touches the infected."""
    network: Network = eqx.field(static=True)

    @property
    def _parts(self) -> Structure:
        return structure(self.network)

    @property
    def size(self) -> int:
        return self.network.infected_size

    @property
    def orbit(self) -> Orbit | None:
        return self.state.orbit

    @property
    def is_tame(self) -> bool:
        slow = all(forcing.degree <= 6 for forcing in self.environment.forcings.values())
        return self.orbit is None and slow and self._parts.is_tame

    def sharpness(self, t: Scalar) -> Sharpness:
        return sharpness_of(self.network, self.environment.at(t, self.state.state))

    @property
    def has_pulses(self) -> bool:
        return self.kinds is not None

    def pulse(self, edge: Index, x: Vector) -> tuple[Vector, Vector]:
        both = self._pulsed(edge, x, lambda maps: maps.products)
        return both[: self.size], both[self.size :]

    def takes_too_many(self) -> Flag:
        """Whether a pulse removes more of the infected than there are."""

        def share(edge: Index) -> Vector:
            return self._pulsed(edge, jnp.ones(self.size), lambda maps: maps.leaving)

        return jax.vmap(share)(jnp.arange(len(self.edges))).max() > 1 + 1e-12

    def _pulsed(self, edge: Index, x: Vector, part: Callable[[Maps], Program]) -> Vector:
        assert self.kinds is not None
        pulses, kind = self._parts.pulses, entry(self.kinds, edge)
        state = self.state.before_edge(edge) + pulses[0].placing @ x
        inputs = self.environment.at(entry(self.edges, edge), state, just_after(self.edges, edge))
        return jnp.asarray(
            sum(jnp.where(kind == k, part(maps)(inputs), 0.0) for k, maps in enumerate(pulses))
        )

    def _signs(self, first: list[str], lowest: Vector, highest: Vector) -> Index:
        kinds = first + ["≥"] * self._parts.never_negative + ["="] * self._parts.imports
        marks = np.array(kinds + [""] * (len(lowest) - len(kinds)))
        return signs(lowest, highest, marks == "≥", marks == "≤", marks == "=")


class ListedEntries(LinearisedFlows):
    """A model without strata."""

    @property
    def _listed(self) -> Entries:
        return cast(Entries, self._parts.linear)

    def rates(self, t: Array) -> tuple[Matrices, Matrices]:
        return self.matrices_of(self._evaluate(self._listed.values, t))

    def products(self, t: Scalar, x: Vector, inside: Scalar | None = None) -> tuple[Vector, Vector]:
        (F, V, values, *_), size = self._listed, self.size
        rows = [i for i, _ in F] + [size + i for i, _ in V]
        columns = Sparse.picking([j for _, j in F + V], size)
        rates = with_stored_waves(lambda t: self._evaluate(values, t), t)
        both = Sparse.picking(rows, 2 * size).T @ (rates * (columns @ x))
        return both[:size], both[size:]

    def entries(self, t: Array, factor: Real) -> dict[tuple[int, int], Array]:
        F, V, program, *_ = self._listed
        entries: dict[tuple[int, int], Array] = {}
        inputs = self.environment.at(t, self.state(t))
        values = (program.separately if program.is_small else program)(inputs)
        for index, at in enumerate(F + V):
            value = jnp.asarray(values[index])
            term = jnp.asarray(factor * value) if index < len(F) else -value
            entries[at] = entries[at] + term if at in entries else term
        return entries

    def branching(self, t: Array) -> tuple[Matrices, Matrices]:
        F, V = self.rates(t)
        births = self._matrix(self._listed.B, self._evaluate(self._listed.births, t))
        return births, births - F + V

    def sample(self, t: Array) -> Sample:
        return self._evaluate(self._parts.checked, t)

    def matrices_of(self, sample: Sample) -> tuple[Matrices, Matrices]:
        F, V, *_ = self._listed
        return self._matrix(F, sample[: len(F)]), self._matrix(V, sample[len(F) : len(F + V)])

    def check_signs(self, lowest: Vector, highest: Vector) -> Index:
        F, V, *_ = self._listed
        return self._signs(["≥"] * len(F) + ["" if i == j else "≤" for i, j in V], lowest, highest)

    def _evaluate(self, program: Program, t: Array) -> Sample:
        values = jnp.asarray(program(self.environment.at(t, self.state(t))))
        shape = values.reshape(
            len(values), *[1] * (1 + jnp.ndim(t) - values.ndim), *values.shape[1:]
        )
        return jnp.broadcast_to(shape, (len(values), *jnp.shape(t)))

    def _matrix(self, places: Places, values: Sample) -> Matrices:
        scatter = Sparse.picking([i * self.size + j for i, j in places], self.size**2).T
        return (scatter @ values).reshape(self.size, self.size, *values.shape[1:])


class LinearMaps(LinearisedFlows):
    """A model with strata. A product with F costs what its contacts do, not its size squared."""

    is_lean: bool = eqx.field(static=True, default=False)

    @property
    def _maps(self) -> Maps:
        return cast(Maps, self._parts.linear)

    @property
    def is_tame(self) -> bool:
        # Tame rates are sampled at all times at once, which needs the memory.
        return super().is_tame and (self.is_lean or self.size <= 4 * LARGE)

    def parts(self, x: Vector) -> list[Vector]:
        ends = accumulate(map(self.network.layout.count, self.network.infected), initial=0)
        return [x[first:last] for first, last in pairwise(ends)]

    def lean(self) -> System:
        return dataclasses.replace(self, is_lean=True)

    def fastest(self, peak: Vector) -> Scalar:
        return peak[self._width : self._width + self.size].max()

    def rates(self, t: Array) -> tuple[Matrices, Matrices]:
        both = self._written_out(self._maps.products, t)
        return both[: self.size], both[self.size :]

    def products(self, t: Scalar, x: Vector, inside: Scalar | None = None) -> tuple[Vector, Vector]:
        both = self._apply(self._maps.products, t, x, inside)
        return both[: self.size], both[self.size :]

    def branching(self, t: Array) -> tuple[Matrices, Matrices]:
        (F, V), births = self.rates(t), self._written_out(self._maps.births, t)
        return births, births - F + V

    def sample(self, t: Array) -> Sample:
        def at(t: Scalar) -> Vector:
            ones, maps = jnp.ones(self.size), self._maps
            both = (
                self._apply(maps.products, t, ones)
                if self.is_lean
                else self._written_out(maps.products, t).ravel()
            )
            others = (self._apply(each, t, ones) for each in (maps.leaving, self._parts.checked))
            return jnp.concatenate([both, *others])

        return _at_each(at, t)

    def watched(self, t: Array) -> Sample:
        """With weights too uneven to hide anything."""
        weights = jnp.asarray(2 + np.sin(np.arange(self.size)))
        return _at_each(lambda t: self._apply(self._parts.checked, t, weights), t)

    def matrices_of(self, sample: Vector) -> tuple[Matrices, Matrices]:
        F, V = sample[: self._width].reshape(2, self.size, -1)
        return F, V

    def check_signs(self, lowest: Vector, highest: Vector) -> Index:
        skipped = self._width + self.size
        return self._signs([], lowest[skipped:], highest[skipped:])

    @property
    def _width(self) -> int:
        return 2 * self.size * (1 if self.is_lean else self.size)

    def _apply(
        self, program: Program, t: Scalar, x: Vector, inside: Scalar | None = None
    ) -> Vector:
        # Joined from slices, the state is never written out: the program slices it again.
        network, free = self.network, self.state(t)
        infected = dict(zip(network.infected, self.parts(x), strict=True))
        spans = pairwise(accumulate(map(network.layout.count, network.names), initial=0))
        pairs = zip(network.names, spans, strict=True)
        state = jnp.concatenate([infected.get(name, free[a:b]) for name, (a, b) in pairs])
        return jnp.asarray(program(self.environment.at(t, state, inside)))

    def _written_out(self, program: Program, t: Array) -> Matrices:
        matrix = jax.jacfwd(lambda t, x: self._apply(program, t, x), 1)
        return _at_each(lambda t: matrix(t, jnp.ones(self.size)), t)


def _at_each(function: Callable[[Scalar], Array], t: Array) -> Array:
    return jax.vmap(lambda t: _at_each(function, t), -1, -1)(t) if jnp.ndim(t) else function(t)
