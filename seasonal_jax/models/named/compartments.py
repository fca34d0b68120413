"""Compartment models: named states, and flows between them."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import sympy
from jax import Array

from ...numerics.checks import Check, non_negative
from ...symbolic.arithmetic import library, operand
from ...symbolic.conversion import to_text
from ...symbolic.numeric import Program
from ..spec.messages import Key, blame, fault, validate
from ..spec.network import Flow, Network
from ..spec.rate_checks import rate_checks
from ..spec.scope import Scope
from .base import NamedModel, labelled, show

Parameters = Mapping[str, Any] | None


class Compartments(NamedModel):
    """A compartment model, from the keys of a model file, with text or SymPy expressions.

    `flows` gives total rates per unit of time, not rates per head. `initial` lists every
    compartment, and `infected` those that carry infection. The other keys are `parameters`,
    `definitions`, `forcing`, `period`, `start`, `new_infections`, `disease_free`,
    `interventions`, `time_unit`, `origin` and `fit`.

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
    own_symbols: frozenset[sympy.Symbol] = eqx.field(static=True)

    def __init__(self, **keys: Any) -> None:
        symbols: set[sympy.Symbol] = set()
        given = keys.pop("parameters", None) or {}
        values = {}
        if isinstance(given, Mapping):
            # Tracers cannot be validated as data, so they go round the schema.
            values = {str(k): v for k, v in given.items() if isinstance(v, jax.core.Tracer)}
            given = {name: 0 if str(name) in values else value for name, value in given.items()}
        table = validate(_as_data(keys | {"parameters": given}, (), symbols))
        for other in ("renewal", "matrices"):
            if getattr(table, other) is not None:
                raise fault((other,), "A compartment model cannot also have this table.")
        super().__init__(Network.of(table), table.parameters | values)
        self.own_symbols = frozenset(symbols)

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
    def symbols(self) -> Mapping[str, sympy.Symbol]:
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
        return self.spec.stoichiometry

    @property
    def depends_on_time(self) -> bool:
        """Whether a rate reads t or a forcing."""
        return not self.spec.rate_sources.isdisjoint(["t", *self.spec.table.forcing])

    def linearisation(self) -> tuple[sympy.ImmutableMatrix, sympy.ImmutableMatrix]:
        """F and V per unit of time, with the infected at 0 and the uninfected as symbols."""
        return self.spec.linearisation

    def disease_free_equations(self) -> dict[str, sympy.Expr]:
        """The derivative of each uninfected compartment while nobody is infected."""
        return dict(self.spec.disease_free_equations)

    def with_constant_forcings(self, values: Mapping[str, float | str]) -> "Compartments":
        """The model with these forcings held at the given numbers or expressions."""
        data = self.spec.table.as_data()
        data["forcing"] = {k: v for k, v in data.get("forcing", {}).items() if k not in values}
        data["definitions"] = data.get("definitions", {}) | dict(values)
        return Compartments(**data | {"parameters": self.parameters})

    def initial_state(self) -> Array:
        """The compartments at `start`."""
        return jnp.asarray(self._at_start()(list(self.names)))

    def disease_free_guess(self) -> Array:
        """The state from which the disease-free state is sought."""
        return jnp.asarray(self.spec.disease_free_guess(self._at_start()))

    def _at_start(self) -> Scope:
        network, scope, start = self.spec, self.scope(), self.start
        amounts = [*network.initial.values(), *(network.table.disease_free or {}).values()]
        forcings = scope.forcings(sorted(network.sources(amounts) & set(network.table.forcing)))
        seasons = {name: forcing(start) for name, forcing in forcings.items()}
        return scope.given(seasons | {"t": start}, network.initial_rules)

    def function(self, expressions: Iterable[Any]) -> Callable[..., list[Array]]:
        """Turn SymPy expressions in `symbols` into `f(t, state, parameters=None, inside=None)`.

        `state` is indexed by a compartment's position. Steps are read at the time `inside`.
        """
        network = self.spec
        program = Program(expressions, network.varying)
        forcings = [name for name in network.table.forcing if name in program.names]
        states = {name: row for name, row in network.position.items() if name in program.names}

        def evaluate(
            t: Any, state: Any, parameters: Parameters = None, inside: Any = None
        ) -> list[Array]:
            values = {k: operand(v) for k, v in (self.parameters | dict(parameters or {})).items()}
            for name, forcing in Scope(network, values).forcings(forcings).items():
                values[name] = forcing(t, inside)
            values |= {name: operand(state[row]) for name, row in states.items()}
            values["t"] = operand(t)
            return [jnp.asarray(result) for result in program(values)]

        return evaluate

    def flow_rates(
        self, t: Any, state: Any, parameters: Parameters = None, inside: Any = None
    ) -> Array:
        """The rate of each flow, along the first axis."""
        rates = self.function(flow.rate for flow in self.flows)(t, state, parameters, inside)
        return jnp.stack(jnp.broadcast_arrays(*rates))

    def body_checks(self, scope: Scope, at: Any, changed: set[str] | None) -> Iterator[Check]:
        network, initial, begin = self.spec, self._at_start(), self.start
        if changed is None:
            for section in ("initial", "disease_free"):
                for name, amount in (getattr(network.table, section) or {}).items():
                    yield initial.require(non_negative, (section, name), amount)
        else:
            begin = library(at, begin).maximum(at, begin)
        yield from rate_checks(network, scope, initial(list(self.names)), begin, changed)

    def outline(self) -> tuple[str, list[tuple[str, str]]]:
        initial = [f"{name} = {show(amount)}" for name, amount in self.spec.initial.items()]
        return "Compartment model", [
            *labelled("initial", initial),
            *labelled("flows", [f"{flow.label}: {show(flow.amount)}" for flow in self.flows]),
            ("infected", show(", ".join(self.infected))),
            ("new infections", show(", ".join(self.new_infections))),
        ]


def _as_data(value: Any, key: Key, symbols: set[sympy.Symbol]) -> Any:
    """Python arguments as the plain data of a file; the user's symbols are added to `symbols`."""
    if isinstance(value, sympy.Basic):
        with blame(key):
            text = to_text(value)
        symbols |= value.free_symbols
        return float(value) if key[0] == "parameters" and value.is_number else text  # type: ignore
    if isinstance(value, jax.core.Tracer):
        raise fault(key, "A traced value must be a parameter. Name it in `parameters`.")
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        value = value.tolist()
    if isinstance(value, Mapping):
        symbols.update(name for name in value if isinstance(name, sympy.Symbol))
        entries = ((str(name), entry) for name, entry in value.items() if entry is not None or key)
        return {name: _as_data(entry, (*key, name), symbols) for name, entry in entries}
    if isinstance(value, Sequence) and not isinstance(value, str):
        return [_as_data(entry, (*key, index), symbols) for index, entry in enumerate(value)]
    return value
