"""Where one case stands at each age of infection, tabulated for any sum of stages."""

from collections.abc import Callable, Sequence
from functools import reduce, wraps

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool

from ...models.durations.basic import ContinuousDuration, Duration
from ...numerics.panels import NODES, NOTHING, Panels, Scaled, convolve, roughness
from ...numerics.stepping import resized
from ...numerics.types import Flag, Number, Real, Scalar

Parts = Sequence[Duration]
Curve = Callable[[Array], Scaled]
# The panels, the stops that are passed, the last of them, the next width, and whether to go on.
_Progress = tuple[Panels, Bool[Array, " stops"], Scalar, Scalar, Flag]

# A tail is followed this many powers of e down, since a second wave can grow from any depth.
_DEPTH = 3e4
_OLDEST = 1e9


def knots(parts: Parts) -> Array:
    """The ages at which the distribution of a sum of stages is not smooth."""
    each = [
        part.knots if isinstance(part, ContinuousDuration) else jnp.array([part.mean])
        for part in parts
    ]
    return reduce(lambda a, b: (a[:, None] + b).ravel(), each, jnp.zeros(1))


def mean(parts: Parts) -> Scalar:
    """The mean of a sum of stages."""
    return sum((part.mean for part in parts), jnp.zeros(()))  # type: ignore[return-value]


def variance(parts: Parts) -> Number:
    """The variance of a sum of stages."""
    return sum((part.sd**2 for part in _spreads(parts)), jnp.zeros(()))


def _spreads(parts: Parts) -> list[ContinuousDuration]:
    return [part for part in parts if isinstance(part, ContinuousDuration)]


def _delay(parts: Parts) -> Scalar:
    return mean([part for part in parts if not isinstance(part, ContinuousDuration)])


def _once(make: Callable[..., Panels]) -> Callable[..., Panels]:
    """Make each table once for the same stages, since each is a loop to compile."""

    @wraps(make)
    def remembered(tables: "Tables", *groups: Parts) -> Panels:
        key = tuple(tuple(map(id, parts)) for parts in groups)
        if key not in tables.made:  # The stages are kept, so that their ids are not used again.
            tables.made[key] = make(tables, *groups), groups
        return tables.made[key][0]

    return remembered


class Tables:
    """Makes tables to one tolerance. `sound` says whether they all have their known integrals."""

    def __init__(self, tolerance: Array) -> None:
        self.tolerance, self.sound = tolerance, jnp.asarray(True)
        self.made: dict[tuple[tuple[int, ...], ...], tuple[Panels, tuple[Parts, ...]]] = {}

    @_once
    def density(self, parts: Parts) -> Panels:
        """The density of the age at which a case leaves these stages."""
        *earlier, last = _spreads(parts)
        if earlier:
            curve = _convolution(self.density(earlier), self.density([last]))
        else:
            curve = _from_logarithm(last.log_density)
        middle = mean(parts) + 0.0314 * jnp.sqrt(variance(parts))
        return self._tabulate(_delayed(curve, _delay(parts), 0.0), parts, knots(parts), middle, 1.0)

    @_once
    def presence(self, before: Parts, during: Parts) -> Panels:
        """The chance that a case has passed the stages `before` and is in those of `during`."""
        parts = [*before, *during]
        corners = jnp.append(knots(before), knots(parts))
        middle = mean(before) + 0.5157 * mean(during)
        return self._tabulate(self._presence(before, during), parts, corners, middle, mean(during))

    def _presence(self, before: Parts, during: Parts) -> Curve:
        if spreads := _spreads(before):
            curve = _convolution(self.density(spreads), self.presence((), during))
        else:
            curve = _delayed(self._survival(_spreads(during)), _delay(during), 1.0)
        return _delayed(curve, _delay(before), 0.0)

    def _survival(self, spreads: Sequence[ContinuousDuration]) -> Curve:
        if not spreads:
            return lambda x: Scaled(jnp.full(x.shape, NOTHING), jnp.zeros(x.shape))
        first = _from_logarithm(spreads[0].log_survival)
        if len(spreads) == 1:
            return first
        later = self._presence(spreads[:1], spreads[1:])
        return lambda x: first(x).plus(later(x))

    def _tabulate(
        self, curve: Curve, parts: Parts, corners: Array, middle: Number, mass: Real
    ) -> Panels:
        """Panels that end at each corner, and near the `middle`, lest a narrow peak be missed."""
        stops = jnp.append(corners, lax.stop_gradient(middle))
        widths = [mean(parts), *(jnp.minimum(part.sd, part.mean) for part in _spreads(parts))]
        width, longest, mass = lax.stop_gradient((jnp.array(widths).min(), widths[0], mass))

        def add_panel(carry: _Progress) -> _Progress:
            panels, passed, last_stop, h, _ = carry
            begin, ahead = panels.end, jnp.where(passed, jnp.inf, stops)
            which = jnp.argmin(ahead)
            h = jnp.minimum(h, jnp.maximum(lax.stop_gradient(begin) - last_stop, width))
            arrives = begin + 1.01 * h >= ahead[which]
            end = jnp.where(arrives, ahead[which], begin + h)
            values = curve(begin + (end - begin) * NODES)
            level, positive = values.size.max(), jnp.all(values.factor > 0)
            nodal = jnp.where(level > NOTHING, values.at_level(jnp.maximum(level, -1e299)), 0.0)
            logs = values.level + jnp.log(jnp.where(positive, values.factor, 1.0))
            taken = lax.stop_gradient(end - begin)
            ratio = roughness(nodal) * jnp.exp(level) * taken / (self.tolerance * mass + 1e-300)
            keep = (ratio <= 1) | (taken <= 1e-14 * begin)
            logs = jnp.where(positive, logs, jnp.nan)
            panels = panels.extended(end, Scaled(level, nodal), keep, logs)
            arrived = arrives & keep
            over = passed.all() & keep & ((level < -_DEPTH) | (end > _OLDEST * longest))
            return (
                panels,
                passed | (arrived & (np.arange(len(stops)) == which)),
                jnp.where(arrived, lax.stop_gradient(end), last_stop),
                jnp.where(arrived, width, resized(taken, ratio)),
                ~over & ~panels.full & (ratio >= 0) & (h > 1e-280),
            )

        empty = Panels.empty(min(400 + 40 * len(stops), 8000))
        start = empty, jnp.zeros(len(stops), bool), jnp.zeros(()), width, width > 0
        panels = lax.while_loop(lambda carry: carry[-1], add_panel, start)[0]
        found = jnp.where(panels.used, jnp.exp(panels.masses[panels.used - 1]), 0.0)
        self.sound &= ~panels.full & (jnp.abs(found - mass) <= 100 * self.tolerance * mass)
        return panels.with_peaks()


def _from_logarithm(logarithm: Callable[[Array], Array]) -> Curve:
    def curve(x: Array) -> Scaled:
        logs = logarithm(x)
        some = logs > -1e6 * _DEPTH
        return Scaled(jnp.where(some, logs, NOTHING), jnp.where(some, 1.0, 0.0))

    return curve


def _convolution(first: Panels, second: Panels) -> Curve:
    return lambda x: lax.map(lambda x: convolve(second, first, x), x)


def _delayed(curve: Curve, delay: Number, until_then: float) -> Curve:
    def later(x: Array) -> Scaled:
        begun = x > delay
        level, factor = curve(jnp.where(begun, x - delay, 1.0))
        before = 0.0 if until_then else NOTHING
        return Scaled(jnp.where(begun, level, before), jnp.where(begun, factor, until_then))

    return later
