"""Compartment models: named states, and flows between them."""

import copy
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...errors import SeasonalWarning
from ...numerics.checks import Check, concrete, non_negative
from ...numerics.period_mesh import piece_edges
from ...numerics.sparse import Sparse
from ...numerics.types import Numbers, Real
from ...symbolic.arithmetic import library
from ...tables.reciprocity import seems_transposed
from ..clocks import SAME_MOMENT, Staircase
from ..spec.arrays import numbers_of, with_files_read
from ..spec.flows import Flow
from ..spec.messages import blame, fault, validate, where
from ..spec.network import Network
from ..spec.rate_checks import rate_checks
from ..spec.schema import ArrayTable
from ..spec.scope import Scope
from ..spec.units import repetition_doubts
from .arguments import as_data
from .base import NamedModel
from .environment import Environment, packed
from .outline import labelled, show

if TYPE_CHECKING:
    import sympy

Parameters = Mapping[str, Real] | None


class Compartments(NamedModel):
    """A compartment model, from the keys of a model file, with text or SymPy expressions.

    `flows` gives total rates per unit of time, not rates per head. `initial` lists every
    compartment, and `infected` those that carry infection. The other keys are `parameters`,
    `definitions`, `forcing`, `period`, `start`, `new_infections`, `disease_free`, `strata`,
    `moves`, `pulses`, `interventions`, `time_unit`, `origin` and `fit`.

    >>> sir = sj.Compartments(
    ...     flows={"S -> I": "beta * S * I", "I -> R": "gamma * I"},
    ...     initial={"S": 0.99, "I": 0.01, "R": 0},
    ...     infected=["I"],
    ...     parameters={"beta": 0.3, "gamma": 0.1},
    ... )
    >>> sir.linearisation()
    (Matrix([[S*beta]]), Matrix([[gamma]]))
    """

    spec: Network = eqx.field(static=True)
    own_symbols: frozenset["sympy.Symbol"] = eqx.field(static=True)

    def __init__(self, **keys: Any) -> None:
        symbols: set[sympy.Symbol] = set()
        given = keys.pop("parameters", None) or {}
        values: dict[str, Real] = {}
        if isinstance(given, Mapping):
            # Tracers cannot be validated as data, so they go round the schema.
            given = dict(given)
            for name, value in given.items():
                entries: Any = value.get("values") if isinstance(value, Mapping) else value
                if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(entries)):
                    values[str(name)] = entries
                    given[name] = {**value, "values": 0} if isinstance(value, Mapping) else 0
        table = validate(as_data(keys | {"parameters": given}, (), symbols))
        table = with_files_read(table, Path())
        for other in ("renewal", "matrices"):
            if getattr(table, other) is not None:
                raise fault((other,), "A compartment model cannot also have this table.")
        network = Network.of(table)
        for name, value in table.parameters.items():
            with blame(("parameters", name)):
                if isinstance(value, ArrayTable):
                    value = numbers_of(value.values, network.strata.axes[name], network.strata)
                values.setdefault(name, value)
        super().__init__(network, values)
        self.own_symbols = frozenset(symbols)

    def __check_init__(self) -> None:
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in self.leaves):
            for doubt in (*repetition_doubts(self.spec, self.scope()), *self._transposed()):
                warnings.warn(doubt, SeasonalWarning, stacklevel=2)

    def _transposed(self) -> Iterator[str]:
        """A doubt about each matrix of contacts that the initial population shows to be turned."""
        network, read = self.spec, " ".join(self.spec.expressions)
        contacts = network.sources(f.amount for f in self.flows if f.label in self.infections)
        for name, value in self.parameters.items():
            axes = network.strata.axes.get(name, ())
            is_square = len(axes) == 2 and network.strata.is_matrix(axes)
            if is_square and name in contacts and "transpose" not in read:
                people = self.by_group(self.first_states()[0], axes[0])
                if seems_transposed(np.asarray(value), np.asarray(people)):
                    yield (
                        f"{where(('parameters', name))}: Given the population in [initial], it is "
                        f"far more reciprocal when transposed. {name}[i, j] must be the contacts "
                        f"of one person of group i with group j. If not, write transpose({name})."
                    )

    def by_group(self, state: Numbers, axis: int, names: Iterable[str] | None = None) -> Numbers:
        """The sum of the compartments that have a stratum, or of some, for each of its groups."""
        total, parts = np.zeros(self.spec.layout.sizes[axis]), self.by_compartment(state)
        for name in self.names if names is None else names:
            if axis in (axes := self.spec.strata.axes.get(name, ())):
                total = total + parts[name].sum(tuple(k for k, x in enumerate(axes) if x != axis))
        return total

    def by_compartment(self, state: Numbers) -> dict[str, Numbers]:
        """A state, whose entries run along its last axis, as an array for each compartment."""
        layout, found = self.spec.layout, {}
        for name, first in self.spec.position.items():
            shape = (*state.shape[:-1], *layout.shape(layout.axes.get(name, ())))
            found[name] = state[..., first : first + layout.count(name)].reshape(shape)
        return found

    @property
    def strata(self) -> dict[str, tuple[str, ...]]:
        """The labels of each stratum."""
        return {stratum.name: stratum.labels for stratum in self.spec.strata.all}

    def written_out(self) -> "Compartments":
        """The same model before any intervention, with a name for each entry of each array."""
        if not self.spec.strata:
            return self
        from ..spec.longhand import longhand

        return Compartments(**longhand(self.spec, self.parameters))

    @property
    def names(self) -> tuple[str, ...]:
        """The compartments, in the order of `initial`."""
        return self.spec.names

    @property
    def infected(self) -> tuple[str, ...]:
        """The infected compartments, in the order of the rows of F and V."""
        return self.spec.infected

    @property
    def flows(self) -> tuple[Flow, ...]:
        """The flows, each with a `label`, a `source`, a `target` and a SymPy `rate`."""
        return self.spec.flows

    @property
    def symbols(self) -> Mapping[str, "sympy.Symbol"]:
        """The symbol in the rates for each compartment, parameter and forcing, and for "t"."""
        return self.spec.symbols

    @property
    def new_infections(self) -> tuple[str, ...]:
        """The labels of the flows that make up F. This choice changes R0, and not r."""
        return self.spec.new_infections

    @property
    def infections(self) -> tuple[str, ...]:
        """The labels of the flows from an uninfected compartment into an infected one."""
        return self.spec.infections

    @property
    def stoichiometry(self) -> np.ndarray:
        """What each flow (column) adds to each compartment (row)."""
        return self.spec.changes(self.names, self.flows).dense()

    @property
    def depends_on_time(self) -> bool:
        """Whether a rate reads t or a forcing, or there is a pulse."""
        return "t" in self.spec.rate_sources or bool(self.spec.forcings)

    def linearisation(self) -> tuple["sympy.ImmutableMatrix", "sympy.ImmutableMatrix"]:
        """F and V per unit of time, with the infected at 0 and the uninfected as symbols."""
        from ..spec.linearisation import matrices

        return matrices(self.written_out().spec)

    def disease_free_equations(self) -> dict[str, "sympy.Expr"]:
        """The derivative of each uninfected compartment while nobody is infected."""
        from ..spec.linearisation import disease_free_equations

        return disease_free_equations(self.written_out().spec)

    def with_constant_forcings(self, values: Mapping[str, float | str]) -> "Compartments":
        """The model with these forcings held at the given numbers or expressions."""
        data = self.data_with(self.parameters)
        data["forcing"] = {k: v for k, v in data.get("forcing", {}).items() if k not in values}
        data["definitions"] = data.get("definitions", {}) | dict(values)
        return Compartments(**data)

    def initial_state(self) -> Array:
        """The compartments at `start`, each with all its entries."""
        return jnp.asarray(self.first_states()[0])

    def disease_free_guess(self) -> Array:
        """The state from which the disease-free state is sought."""
        guess = jnp.asarray(self.first_states()[-1])
        if self.spec.table.disease_free is not None:
            return guess
        size, pairs = len(guess), [(a, b) for a, all_ in self.spec.drawn_on.items() for b in all_]
        origins, homes = (Sparse.picking([pair[k] for pair in pairs], size) for k in (0, 1))
        returned = origins @ guess
        if len(pairs) > len(dict(pairs)):  # Some go back to several, in proportion to their sizes.
            sizes = homes @ guess
            sizes = jnp.where(origins @ (origins.T @ sizes) > 0, sizes, 1.0)
            returned *= sizes / (origins @ (origins.T @ sizes))
        return jnp.where(
            np.isin(np.arange(size), list(self.spec.drawn_on)), 0.0, guess + homes.T @ returned
        )

    def held_at_start(self) -> "Compartments":
        """The model whose disease-free state is `[initial]`, with the infected put back."""
        return self._as(self.spec.held_at_start)

    def without_interventions(self) -> "Compartments":
        """The model at its first rates for ever."""
        return self._as(self.spec.without_interventions)

    def _as(self, network: Network) -> "Compartments":
        if network is self.spec:
            return self
        model = copy.copy(self)
        object.__setattr__(model, "spec", network)
        return model

    def breakpoints(self, parameters: Parameters = None) -> Array:
        return self._marks(parameters)[0]

    def _marks(self, parameters: Parameters = None) -> tuple[Array, Array]:
        """The breakpoints, and which pulse comes at each, or −1."""
        times = [super().breakpoints(parameters)]
        kinds, beats = [jnp.full(len(times[0]), -1)], [pulse.clock for pulse in self.spec.pulses]
        for name, clock in self.scope(parameters).forcings(self.spec.forcings).items():
            if isinstance(clock, Staircase) and self.period is not None:
                count = jnp.arange(self.spec.jumps_a_period(name))
                times.append(jnp.mod(clock.jump_time(count), self.period))
                is_new = count < self.period / clock.period - 0.5
                kinds.append(jnp.where(is_new, beats.index(name) if name in beats else -1, -1))
        return jnp.concatenate(times), jnp.concatenate(kinds)

    def pieces(self) -> tuple[Array, Array]:
        """The edges of the smooth pieces of a period, and which pulse comes at each, or −1."""
        (times, kinds), period = self._marks(), self.period
        assert period is not None
        if not self.spec.pulses:
            return piece_edges(period, times), jnp.pad(kinds, 1, constant_values=-1)
        times = jnp.where(times > period * (1 - 4 * SAME_MOMENT), times - period, times)
        order = jnp.argsort(times + SAME_MOMENT * period * (kinds + 1) / 10)
        edges = jnp.hstack([0.0, times[order], period])
        # Rounding must not make any piece run backwards.
        edges += lax.stop_gradient(lax.cummax(edges) - edges)
        return edges, jnp.pad(kinds[order], 1, constant_values=-1)

    def first_states(self) -> Numbers:
        """The state of `[initial]` as a row, then that of `[disease_free]` if there is one."""
        program, scope, start = self.spec.first_states, self.scope(), self.start
        forcings = scope.forcings(
            sorted(program.names & {*self.spec.table.forcing, *self.spec.clocks})
        )
        seasons = {name: f.at(library(start).asarray(start)) for name, f in forcings.items()}
        return program(self.parameters | seasons | {"t": start}).reshape(-1, self.spec.size)

    def environment(self, parameters: Parameters = None) -> Environment:
        """What the rates read, at this model's parameters or at the given ones."""
        scope = self.scope(parameters)
        return Environment(packed(scope.parameters), scope.forcings(self.spec.forcings))

    def function(self, expressions: Iterable["sympy.Expr"]) -> Callable[..., list[Array]]:
        """Turn SymPy expressions in `symbols` into `f(t, state, parameters=None, inside=None)`.

        `state` is indexed by a compartment's position. Steps are read at the time `inside`.
        """
        program = self.spec.translate(expressions)

        def evaluate(
            t: Real, state: Numbers, parameters: Parameters = None, inside: Real | None = None
        ) -> list[Array]:
            scope = self.scope(parameters)
            forcings = scope.forcings([*self.spec.table.forcing, *self.spec.clocks])
            inputs = Environment(scope.parameters, forcings).at(t, state, inside)
            return [jnp.asarray(result) for result in program.separately(inputs)]

        return evaluate

    def flow_rates(
        self, t: Real, state: Numbers, parameters: Parameters = None, inside: Real | None = None
    ) -> Array:
        """The rate of each flow, along the first axis."""
        inputs = self.environment(parameters).at(t, jnp.asarray(state), inside)
        return jnp.asarray(self.spec.rates(inputs))

    def body_checks(
        self, scope: Scope, at: Real | None, changed: set[str] | None
    ) -> Iterator[Check]:
        network, states, begin = self.spec, self.first_states(), self.start
        if changed is None:
            sound = non_negative(states, "Each compartment")
            known = concrete(sound.ok)
            for table, row in [] if known is None else np.argwhere(~known):
                section, entry = (
                    ("initial", "disease_free")[table],
                    network.entries(self.names)[row],
                )
                name = entry.partition("[")[0]
                check = non_negative(states[table, row], "It" if entry == name else entry)
                yield scope.explain(check, (section, name), getattr(network, section)[name])
            yield sound
        else:
            begin = library(at, begin).maximum(at, begin)
        yield from rate_checks(network, scope, states[0], begin, changed)

    def outline(self) -> tuple[str, list[tuple[str, str]]]:
        initial = [
            f"{name} = {show(amount)}" for name, amount in (self.spec.table.initial or {}).items()
        ]
        return "Compartment model", [
            *labelled("initial", initial),
            *labelled("flows", [f"{flow.label}: {show(flow.amount)}" for flow in self.flows]),
            *labelled(
                "pulses",
                [f"{f.label}: {show(f.amount)}" for f in self.spec.all_flows if f.is_pulse],
            ),
            ("infected", show(", ".join(self.infected))),
            ("new infections", show(", ".join(self.new_infections))),
        ]
