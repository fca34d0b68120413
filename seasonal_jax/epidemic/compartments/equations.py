"""The differential equations of a compartment model, in the variables of its `Layout`."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...models.named.compartments import Compartments
from ..schedule import Campaign, Piece, Schedule
from .variables import SCALE, SHARE, Layout

# The value of s when nobody is infected. No growth changes it, and unlike −∞ it makes no NaN.
NOBODY = -1e300
# A rate that is not linear in the infected is read at this scale when they are fewer still.
_LINEAR = 1e-60


class Equations:
    """A model's initial vector `first`, and the rate of change of any such vector z."""

    def __init__(
        self, model: Compartments, layout: Layout, campaign: Campaign | None = None
    ) -> None:
        self.model, self.layout = model, layout
        used = [name for name in model.spec.table.forcing if name in layout.rates.names]
        self.schedule = Schedule(model, lambda values: model.scope(values).forcings(used), campaign)
        self.new = [flow.label in model.new_infections for flow in layout.flows]
        state = model.initial_state()
        self.initial = dict(zip(model.names, state, strict=True))
        infected = sum(self.initial[name] for name in model.infected)
        nominal = jnp.where(state.max() > 0, 1e-9 * state.max(), 1.0)
        # A number of people that is small for this model, but that must not be lost.
        self.few = lax.stop_gradient(jnp.where(infected > 0, infected, nominal))
        self.first = self._encode()

    def _encode(self) -> Array:
        layout = self.layout
        if layout.floating:
            total = sum(self.initial[name] for name in layout.spreaders)
            scale = jnp.where(total > 0, total, 1.0)
            level = jnp.where(total > 0, jnp.log(scale), NOBODY)
            spread = jnp.where(total > 0, 0.0, 1 / len(layout.spreaders))
        else:
            scale, level, spread = self.few, jnp.log(self.few), jnp.zeros(())
        plain = [self.initial[name] for name in layout.plain]
        shares = [self.initial[name] / scale + spread for name in layout.shares]
        return jnp.append(jnp.stack([*plain, *shares, level]), jnp.zeros(len(layout.counters)))

    def shares(self, z: Any) -> list[Any]:
        """Each spreader over exp(s)."""
        layout = self.layout
        if not layout.shares:
            return [np.float64(1.0)] * len(layout.spreaders)
        return [z[row] for row in range(len(layout.plain), layout.level)]

    def compartments(self, z: Any, scale: Any = None) -> dict[str, Any]:
        """The compartments that z holds."""
        layout = self.layout
        scale = jnp.exp(z[layout.level]) if scale is None else scale
        spreaders = zip(layout.spreaders, self.shares(z), strict=True)
        plain = {name: z[row] for row, name in enumerate(layout.plain)}
        return plain | {name: scale * share for name, share in spreaders}

    def values(self, piece: Piece, t: Array, z: Any) -> dict[str, Any]:
        """The value of every symbol in the layout's programs."""
        layout = self.layout
        scale = jnp.exp(z[layout.level])
        if layout.floating:
            scale = jnp.where(scale > _LINEAR, scale, _LINEAR)
        shares = zip(map(SHARE.format, layout.spreaders), self.shares(z), strict=True)
        state = self.compartments(z, scale) | dict(shares) | {SCALE: scale, "t": t}
        return {**piece.parameters, **piece.seasons(t), **state}

    def rates(self, piece: Piece, t: Array, z: Any) -> list[Any]:
        """The rate of each of the layout's flows, over exp(s) for those that are driven."""
        rates = self.layout.rates(self.values(piece, t, z))
        if piece.multiplier is None:
            return rates
        return [r * piece.multiplier if new else r for r, new in zip(rates, self.new, strict=True)]

    def arrivals(self, piece: Piece, t: Array, z: Array) -> Array:
        """The rates at which spreaders would arise if there were none, as by importation."""
        layout = self.layout
        rates = self.rates(piece, t, z.at[len(layout.plain) : layout.level].set(0.0))
        return jnp.array([r for r, flag in zip(rates, layout.imports, strict=True) if flag])

    def field(self, piece: Piece, t: Array, z: Array) -> Array:
        """dz/dt."""
        return jnp.stack(self.change(self.rates(piece, t, z), z))

    def in_people(self, rates: Sequence[Any], z: Any) -> list[Any]:
        """The same rates in the model's own units."""
        scale = jnp.exp(z[self.layout.level])
        return [r * scale if d else r for r, d in zip(rates, self.layout.driven, strict=True)]

    def spreading(self, rates: Sequence[Any], z: Any) -> list[Any]:
        """The rate of change of each spreader, over exp(s)."""
        layout = self.layout
        if any(layout.imports):
            shrink = jnp.exp(-z[layout.level])
            rates = [r * shrink if i else r for r, i in zip(rates, layout.imports, strict=True)]
        return _combine(layout.changes(layout.spreaders), rates)

    def change(self, rates: Sequence[Any], z: Any) -> list[Any]:
        """The entries of dz/dt when the flows have these rates."""
        layout = self.layout
        people, spreading = self.in_people(rates, z), self.spreading(rates, z)
        shares = self.shares(z)
        growth = sum(spreading) / sum(shares) if layout.floating else jnp.zeros(())
        mixing = [f - growth * y for f, y in zip(spreading, shares, strict=True)]
        counted = np.array([[f.label in each for f in layout.flows] for each in layout.counters])
        plain = _combine(layout.changes(layout.plain), people)
        return [*plain, *mixing[: len(layout.shares)], growth, *_combine(counted, people)]


def _combine(signs: np.ndarray, rates: Sequence[Any]) -> list[Any]:
    """`signs @ rates` for a sparse matrix of 1, 0 and −1."""
    totals = []
    for row in signs:
        terms = [rates[k] if row[k] > 0 else -rates[k] for k in np.flatnonzero(row).tolist()]
        totals.append(sum(terms[1:], terms[0]) if terms else np.float64(0.0))
    return totals
