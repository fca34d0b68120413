"""The differential equations of a compartment model, as one vector field on arrays."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ...models.named.compartments import Compartments
from ...models.named.environment import sharpness_of
from ...models.spec.jumps import is_beat
from ...numerics.sharpness import Sharpness
from ...numerics.sparse import Sparse
from ...numerics.types import Index, Numbers, Real, Scalar, Vector
from ...numerics.xla.fusion import not_repeated
from ..schedule import Campaign, Regime, Schedule
from .variables import PLAIN, SCALE, SHARES, SPREADERS, Variables

Rates = Float[Array, " flows"]

# The value of s when nobody is infected. No growth changes it, and unlike −∞ it makes no NaN.
NOBODY = -1e300
# A rate that is not linear in the infected is read at this scale when they are fewer still.
_LINEAR = 1e-60


class Equations:
    """A model's initial vector `first`, and the rate of change of any such vector z."""

    def __init__(
        self,
        model: Compartments,
        variables: Variables,
        campaign: Campaign | None = None,
        state: Numbers | None = None,
    ) -> None:
        self.model, self.variables = model, variables
        read = variables.rates.names.union(*(amounts.names for amounts in variables.pulses))
        used = [name for name in model.spec.forcings if name in read or is_beat(name)]
        self.schedule = Schedule(model, used, campaign, pack=True)
        self._initial = state = model.initial_state() if state is None else jnp.asarray(state)
        infected = self.initial(model.spec.rows(model.infected)).sum()
        nominal = jnp.where(state.max() > 0, 1e-9 * state.max(), 1.0)
        # A number of people that is small for this model, but that must not be lost.
        self.few = lax.stop_gradient(jnp.where(infected > 0, infected, nominal))
        self.first = self._encode()

    def initial(self, rows: Sequence[int]) -> Vector:
        """These states at the start."""
        return Sparse.picking(rows, len(self._initial)) @ self._initial

    @property
    def seeds(self) -> Vector:
        """The spreaders at the start."""
        return self.initial(self.variables.rows[len(self.variables.plain) :])

    def _encode(self) -> Vector:
        variables, seeds = self.variables, self.seeds
        if variables.floating:
            scale = jnp.where(seeds.sum() > 0, seeds.sum(), 1.0)
            level = jnp.where(seeds.sum() > 0, jnp.log(scale), NOBODY)
            shares = seeds / scale + jnp.where(seeds.sum() > 0, 0.0, 1 / len(seeds))
        else:
            level, shares = jnp.log(self.few), seeds / self.few
        counters = jnp.zeros(variables.to_counters.shape[0])
        return self._joined(
            self.initial(variables.rows[: len(variables.plain)]), shares, level, counters
        )

    def _joined(self, plain: Vector, shares: Vector, level: Scalar, counters: Vector) -> Vector:
        held = self.variables.level - len(plain)
        return jnp.concatenate([plain, shares[:held], level[None], counters])

    def shares(self, z: Vector) -> Vector:
        """Each spreader over exp(s)."""
        shares = z[self.variables.shares]
        return shares if len(shares) else jnp.ones(len(self.variables.spreaders))

    def compartments(self, z: Vector) -> Vector:
        """The plain compartments, then the spreaders."""
        variables = self.variables
        return jnp.append(z[: len(variables.plain)], jnp.exp(z[variables.level]) * self.shares(z))

    def inputs(self, regime: Regime, t: Scalar, z: Vector) -> dict[str, Real]:
        """What the programs of the `variables` read."""
        variables, shares = self.variables, self.shares(z)
        scale = jnp.exp(z[variables.level])
        if variables.floating:
            scale = jnp.where(scale > _LINEAR, scale, _LINEAR)
        state = {PLAIN: z[: len(variables.plain)], SPREADERS: scale * shares, SHARES: shares}
        seasons = regime.seasons(t)
        if self.model.spec.strata:  # Each would be computed anew for every group.
            seasons = {
                name: not_repeated(jnp.asarray(x), t) if regime.forcings[name].degree else x
                for name, x in seasons.items()
            }
        return {**regime.parameters, **seasons, **state, SCALE: scale, "t": t}

    def rates(self, regime: Regime, t: Scalar, z: Vector) -> Rates:
        """The rate of each flow, over exp(s) for those that are driven."""
        rates = jnp.asarray(self.variables.rates(self.inputs(regime, t, z)))
        if regime.multiplier is None:
            return rates
        return rates * jnp.where(self.variables.new, regime.multiplier, 1.0)

    def sharpness(self, regime: Regime, t: Scalar) -> Sharpness:
        """What shows the features of the rates that are too short to be sampled."""
        network = self.model.spec
        # The forcings of flows that are left out can have any value.
        seasons = network.unit_forcings(network.forcings) | regime.seasons(t)
        return sharpness_of(network, {**seasons, **regime.parameters, "t": t})

    def arrivals(self, regime: Regime, t: Scalar, z: Vector) -> Vector:
        """The rates at which spreaders would arise if there were none, as by importation."""
        variables = self.variables
        rates = self.rates(regime, t, jnp.where(self.is_share, 0.0, z))
        return Sparse.picking(np.flatnonzero(variables.imports), len(rates)) @ rates

    @property
    def is_share(self) -> np.ndarray:
        """Which entries of z are shares."""
        mask = np.zeros(self.variables.size, bool)
        mask[self.variables.shares] = True
        return mask

    def field(self, regime: Regime, t: Scalar, z: Vector) -> Vector:
        """dz/dt."""
        return self.change(self.rates(regime, t, z), z)

    def pulsed(self, regime: Regime, t: Scalar, z: Vector, which: Index) -> Vector:
        """z after the jump `which` of the schedule, which may be a pulse."""
        variables = self.variables
        if not variables.pulses:
            return z
        inputs, numbers = self.inputs(regime, t, z), self.schedule.pulse_numbers()
        pairs = zip(numbers, variables.pulses, strict=True)
        amounts = jnp.asarray(sum(jnp.where(which == k, each(inputs), 0.0) for k, each in pairs))
        if regime.multiplier is not None:
            amounts *= jnp.where(variables.new, regime.multiplier, 1.0)
        people, level, before = self.in_people(amounts, z), z[variables.level], self.shares(z)
        shares = before + self.spreading(amounts, z)
        if variables.floating:
            growth = shares.sum() / before.sum()
            # Where more are taken than there are, the NaN fails the solve.
            is_over, growth = growth == 0, jnp.where(growth == 0, 1.0, growth)
            level = jnp.where(is_over, NOBODY, level + jnp.log(growth))
            shares = jnp.where(is_over, before, shares / growth)
        plain = z[: len(variables.plain)] + variables.to_plain @ people
        counters = z[variables.level + 1 :] + variables.to_counters @ people
        return self._joined(plain, shares, level, counters)

    def in_people(self, rates: Rates, z: Vector) -> Rates:
        """The same rates in the model's own units."""
        return rates * _where(self.variables.driven, jnp.exp(z[self.variables.level]))

    def spreading(self, rates: Rates, z: Vector) -> Vector:
        """The rate of change of each spreader, over exp(s)."""
        variables = self.variables
        if variables.imports.any():
            rates = rates * _where(variables.imports, jnp.exp(-z[variables.level]))
        return variables.to_spreaders @ rates

    def change(self, rates: Rates, z: Vector) -> Vector:
        """dz/dt when the flows have these rates."""
        variables, shares = self.variables, self.shares(z)
        people, spreading = self.in_people(rates, z), self.spreading(rates, z)
        growth = spreading.sum() / shares.sum() if variables.floating else jnp.zeros(())
        mixing = spreading - growth * shares
        return self._joined(
            variables.to_plain @ people, mixing, growth, variables.to_counters @ people
        )


def _where(mask: np.ndarray, factor: Scalar) -> Array:
    return factor if mask.all() else jnp.where(mask, factor, 1.0)
