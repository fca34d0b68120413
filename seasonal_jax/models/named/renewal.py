"""A renewal model from the `[renewal]` table of a model file."""

import functools
import operator
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from ...errors import suggest
from ...numerics.checks import Check, non_negative, positive
from ...numerics.types import Real
from ...symbolic.expression import Node, names_in
from ..durations.basic import Duration
from ..kernels import GenerationTime, Stages
from ..renewal import Renewal
from ..spec.amounts import amounts_in, needed
from ..spec.messages import fault
from ..spec.schema import RenewalTable
from ..spec.scope import Scope
from ..spec.specification import Specification
from .base import NamedModel
from .outline import show

_DURATIONS = ("latent", "infectious", "generation_time")


class RenewalSpecification(Specification):
    """`strength` is the key that scales the kernel, and `seasons` the forcings that multiply it."""

    def read_body(self) -> None:
        self.renewal = renewal = self.table.renewal or RenewalTable()
        given = {key for key, value in renewal if value is not None}
        forms = ({"contact_rate", "infectious"}, {"mean_r0", "generation_time"})
        kernel_keys = given & {"contact_rate", "mean_r0", *_DURATIONS}
        if kernel_keys not in (*forms, forms[0] | {"latent"}):
            raise fault(
                ("renewal",),
                "Give either contact_rate and infectious (with latent, if there is one), or "
                f"mean_r0 and generation_time. It has {', '.join(sorted(kernel_keys)) or 'none'}.",
            )
        self.strength = "mean_r0" if "mean_r0" in given else "contact_rate"
        self.seasons = self._read_seasons()
        fixed = {
            **dict.fromkeys(_DURATIONS, "a duration"),
            "population": "the population",
        }
        self.read(("renewal", "initial_infected"), renewal.initial_infected)
        for name, what in fixed.items():
            amounts = dict(amounts_in(getattr(renewal, name), ("renewal", name)))
            for key, amount in amounts.items():
                self.read(key, amount)
            remedy = "Change the contact rate instead, or write the model as compartments."
            self.refuse_intervention_in(amounts.values(), what, remedy)

    def _read_seasons(self) -> tuple[str, ...]:
        key, amount = ("renewal", self.strength), getattr(self.renewal, self.strength)
        self.read(key, amount, ["t", *self.table.forcing])
        factors: dict[str, list[str] | None] = {name: [] for name in self.parameters}
        factors |= {name: [name] for name in self.table.forcing} | {"t": None}
        for name in needed(self.expression(amount), self.definitions, factors):
            factors[name] = _forcing_factors(self.definitions[name].root, factors)
        seasons = _forcing_factors(self.expression(amount).root, factors)
        if seasons is None or len(seasons) > len(self.table.forcing):
            raise fault(
                key,
                "In a renewal model the season is one factor on all transmission. Describe it in "
                'a table [forcing.season], and write forcing = "season" in [renewal].',
            )
        for name in self.renewal.forcing.split("*") if self.renewal.forcing is not None else ():
            if (name := name.strip()) not in self.table.forcing:
                remedy = suggest(name, self.table.forcing)
                raise fault(("renewal", "forcing"), f"There is no [forcing.{name}]. {remedy}")
            if name in seasons:
                raise fault(("renewal", "forcing"), f"{name} would act twice. Use it once.")
            seasons.append(name)
        self.used.update(seasons)
        return tuple(seasons)

    def how_to_force(self, name: str) -> str:
        return f'Write forcing = "{" * ".join([*self.seasons, name])}" in [renewal].'


def _forcing_factors(node: Node, of_names: Mapping[str, list[str] | None]) -> list[str] | None:
    """The forcings that multiply the whole expression, or None if time enters in another way."""
    if all(of_names[name] == [] for name in names_in(node)):
        return []
    if node.kind == "name":
        factors = of_names[node.detail]
        return None if factors is None else list(factors)
    if node.kind != "product":
        return None
    found: list[str] = []
    for sign, child in zip(node.detail, node.children, strict=True):
        factors = _forcing_factors(child, of_names)
        if factors is None or (factors and sign == "/"):
            return None
        found += factors
    return found


class NamedRenewal(NamedModel):
    """A renewal model with named parameters. `linear()` gives the `Renewal` that it describes."""

    if TYPE_CHECKING:
        spec: RenewalSpecification

    def linear(self, parameters: Mapping[str, Real] | None = None) -> Renewal:
        """The linear model at this model's parameters, or at the given ones."""
        return self._linear(self.scope(parameters))

    def _linear(self, scope: Scope) -> Renewal:
        spec, table = self.spec, self.spec.renewal
        amount = getattr(table, spec.strength)
        strength = scope.given(dict.fromkeys(spec.seasons, 1.0))(amount)
        latent, infectious, generation_time = (self._duration(scope, key) for key in _DURATIONS)
        forcings = scope.forcings(spec.seasons)
        seasons = [forcings[name] for name in spec.seasons]
        with scope.blame(("renewal",), [amount, table.infectious, table.generation_time]):
            kernel = (
                Stages(strength, infectious, latent)
                if generation_time is None
                else GenerationTime(strength, generation_time)
            )
            return Renewal(kernel, functools.reduce(operator.mul, seasons) if seasons else None)

    def _duration(self, scope: Scope, key: str) -> Any:
        tables = getattr(self.spec.renewal, key) or ()
        stages: list[Duration] = [scope.build(("renewal", key), table) for table in tables]
        return functools.reduce(operator.add, stages) if stages else None

    @property
    def population(self) -> Real | None:
        """The number of people, or None if the file does not give it."""
        amount = self.spec.renewal.population
        return None if amount is None else self.scope()(amount)

    @property
    def initial_infected(self) -> Real | None:
        """How many are infected at `start`, or None if the file does not give it."""
        amount = self.spec.renewal.initial_infected
        return None if amount is None else self.scope()(amount)

    @property
    def immunity(self) -> str | None:
        """Either "lifelong" or "none", or None if the file does not say."""
        return self.spec.renewal.immunity

    def body_checks(
        self, scope: Scope, at: Real | None, changed: set[str] | None
    ) -> Iterator[Check]:
        yield from self._linear(scope).checks()
        if changed is not None:
            return
        everyone, seeds = self.spec.renewal.population, self.spec.renewal.initial_infected
        key = ("renewal", "initial_infected")
        if everyone is not None:
            yield scope.require(positive, ("renewal", "population"), everyone)
        if seeds is not None:
            yield scope.require(non_negative, key, seeds)
        if everyone is not None and seeds is not None:
            fits = scope(seeds) <= scope(everyone)
            check = Check(fits, "It must not exceed the population", scope(seeds))
            yield scope.explain(check, key, [seeds, everyone])

    def outline(self) -> tuple[str, list[tuple[str, str]]]:
        return "Renewal model", [
            (key, " + ".join(map(show, value)) if key in _DURATIONS else show(value))
            for key, value in self.spec.renewal
            if value is not None and key != "forcing"
        ] + [("forced by", " * ".join(self.spec.seasons) or "nothing")]
