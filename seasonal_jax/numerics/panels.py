"""Functions on [0, ∞) as a growing row of polynomial panels, and their convolutions.

Each panel has its own power of e, so a function may span any number of orders of magnitude.
Integrals are split at the edges of both factors, which makes them differentiable in those edges.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from .polynomials import gauss_integrals, gauss_legendre, to_legendre
from .types import Flag, Index, Numbers, Real, Scalar

ORDER = 10
NODES, WEIGHTS = gauss_legendre(ORDER)
# The logarithm of 0. Unlike −∞ it can be subtracted from itself.
NOTHING = -1e300

_TO_POWERS = np.column_stack(
    [
        np.pad(np.polynomial.legendre.leg2poly([0] * k + [1]), (0, ORDER - k - 1))
        for k in range(ORDER)
    ]
) @ to_legendre(ORDER)
INTEGRATION = gauss_integrals(ORDER)
_NEGLIGIBLE = 34.0


class Scaled(NamedTuple):
    """The number exp(`level`) · `factor`."""

    level: Array | float
    factor: Array

    def at_level(self, level: Real = 0.0) -> Array:
        """The number over exp(level)."""
        return jnp.exp(self.level - level) * self.factor

    @property
    def size(self) -> Array:
        """The logarithm of its absolute value, as a constant."""
        return lax.stop_gradient(jnp.maximum(self.level + jnp.log(jnp.abs(self.factor)), NOTHING))

    def plus(self, other: "Scaled") -> "Scaled":
        """The sum."""
        level = lax.stop_gradient(jnp.maximum(self.level, other.level))
        return Scaled(level, self.at_level(level) + other.at_level(level))


# The kernel's panel, the history's panel, the age, the time, and the integral so far.
_Integral = tuple[Index, Index, Scalar, Scalar, Scaled]


def times_vector(matrix: Float[Numbers, "*rows columns"], vector: Array) -> Array:
    """`matrix @ vector`, in a form that fuses with its neighbours when both are small."""
    return jnp.sum(matrix * vector, axis=-1)


def roughness(values: Array) -> Array:
    """How far values at the nodes are from a polynomial of lower degree."""
    return jnp.abs(times_vector(to_legendre(ORDER)[-2:], lax.stop_gradient(values))).sum()


class Panels(NamedTuple):
    """`used` panels between `edges`. Each is a polynomial or, if `logarithmic`, its exponential.

    `masses` is the logarithm of the integral of the absolute value up to each panel's end, and
    `peaks` that of the greatest value from each panel on, once `with_peaks` has found it.
    """

    used: Array
    edges: Array
    levels: Array
    powers: Array
    logarithmic: Array
    masses: Array
    peaks: Array

    @classmethod
    def empty(cls, capacity: int) -> "Panels":
        """Room for `capacity` panels."""
        edges = jnp.where(np.arange(capacity + 1) == 0, 0.0, jnp.inf)
        nothing, powers = jnp.full(capacity, NOTHING), jnp.zeros((capacity, ORDER))
        return cls(
            jnp.asarray(0), edges, nothing, powers, jnp.zeros(capacity, bool), nothing, nothing
        )

    @property
    def end(self) -> Array:
        """The last edge."""
        return self.edges[self.used]

    @property
    def full(self) -> Array:
        """Whether there is no room for another panel."""
        return self.used >= len(self.levels)

    def extended(
        self, end: Array, values: Scaled, keep: Array, logs: Float[Array, " nodes"] | None = None
    ) -> "Panels":
        """With one more panel if `keep`, from its values at the nodes or their better `logs`."""
        k, nodal, level = self.used, values.factor, values.level
        logarithmic: Flag | bool = False
        if logs is not None:
            logarithmic = roughness(logs) * jnp.abs(nodal).max() < roughness(nodal)
            nodal = jnp.where(logarithmic, logs - level, nodal)
        mass = Scaled(level, (end - self.end) * times_vector(WEIGHTS, jnp.abs(values.factor))).size
        return Panels(
            k + keep,
            self.edges.at[k + 1].set(jnp.where(keep, end, jnp.inf)),
            self.levels.at[k].set(level),
            self.powers.at[k].set(times_vector(_TO_POWERS, nodal)),
            self.logarithmic.at[k].set(logarithmic),
            self.masses.at[k].set(jnp.logaddexp(jnp.where(k, self.masses[k - 1], NOTHING), mass)),
            self.peaks,
        )

    def with_peaks(self) -> "Panels":
        """The finished function, fit to be the kernel of a convolution."""
        levels = jnp.where(np.arange(len(self.levels)) < self.used, self.levels, NOTHING)
        highest = lax.scan(lambda a, b: (jnp.maximum(a, b),) * 2, levels[-1], levels, reverse=True)[
            1
        ]
        return self._replace(peaks=highest)

    def find(self, x: Numbers, side: str = "right") -> Array:
        """The number of the panel that holds x, which is `used` beyond the end."""
        return jnp.maximum(jnp.searchsorted(self.edges, x, side).astype(int) - 1, 0)

    def coordinate(self, k: Array, x: Array) -> Array:
        """x on the scale from −1 to 1 of panel k."""
        width = self.edges[k + 1] - self.edges[k]
        z = 2 * (x - self.edges[k]) / jnp.where((width > 0) & (width < np.inf), width, 1.0) - 1
        # In a panel only a few roundings wide, x can fall well outside.
        return jnp.clip(z, -1.01, 1.01)

    def read(self, k: Array, x: Array) -> Scaled:
        """The values at x of panel k."""
        z, powers = self.coordinate(k, x), self.powers[k]
        total = powers[-1]
        for n in range(ORDER - 2, -1, -1):
            total = total * z + powers[n]
        logarithmic, level = self.logarithmic[k], self.levels[k]
        return Scaled(
            level + jnp.where(logarithmic, total, 0.0), jnp.where(logarithmic, 1.0, total)
        )

    def at(self, x: Array, inside: Scalar | None = None) -> Scaled:
        """The value at one x, which is 0 beyond the end. `inside` settles the side of a jump."""
        k = self.find(x if inside is None else inside)
        level, factor = self.read(k, x)
        within = k < self.used
        return Scaled(jnp.where(within, level, NOTHING), jnp.where(within, factor, 0.0))


@jax.jit
def convolve(kernel: Panels, history: Panels, t: Array) -> Scaled:
    """∫ kernel(x) history(t − x) dx, from the recent past back until the rest is negligible."""
    beyond = t >= history.end
    age = jnp.where(beyond, t - history.end, 0.0)
    last = jnp.where(t < 0, -1, jnp.minimum(history.find(t), history.used - 1))

    def matters(carry: _Integral) -> Array:
        i, j, _, _, total = carry
        bound = kernel.peaks[i] + history.masses[j]
        return (i < kernel.used) & (j >= 0) & ~(bound < total.size - _NEGLIGIBLE)

    def add_next(carry: _Integral) -> _Integral:
        # Age and time are both kept, since a narrow panel of one is lost in the other's rounding.
        i, j, x, u, total = carry
        older, earlier = kernel.edges[i + 1], history.edges[j]
        in_age = older - x <= u - earlier
        width = jnp.where(in_age, older - x, u - earlier)
        first, second = kernel.read(i, x + width * NODES), history.read(j, u - width * NODES)
        terms = Scaled(first.level + second.level, first.factor * second.factor)
        level = lax.stop_gradient(jnp.maximum(total.level, terms.level.max()))  # type: ignore[union-attr]
        part = width * times_vector(WEIGHTS, terms.at_level(level))
        x, u = jnp.where(in_age, older, x + width), jnp.where(in_age, u - width, earlier)
        return i + in_age, j - ~in_age, x, u, Scaled(level, total.at_level(level) + part)

    nothing = Scaled(jnp.asarray(NOTHING), jnp.zeros(()))
    start = kernel.find(age, "left"), last, age, jnp.where(beyond, history.end, t), nothing
    return lax.while_loop(matters, add_next, start)[-1]


@jax.jit
def own_weights(kernel: Panels, h: Array) -> Array:
    """The matrix that convolves a new panel of width h, from its nodes to its nodes."""

    def row(node: Array) -> Array:
        def add_next(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            i, moments = carry
            low, high = kernel.edges[i], kernel.edges[i + 1]
            width = jnp.where(high <= node * h, high, node * h) - low
            x = low + width * NODES
            z = 2 * (node - x / jnp.where(h > 0, h, 1.0)) - 1
            weights = width * WEIGHTS * kernel.read(i, x).at_level()
            return i + 1, moments + times_vector(jnp.stack([z**n for n in range(ORDER)]), weights)

        def within(carry: tuple[Array, Array]) -> Array:
            return (carry[0] < kernel.used) & (kernel.edges[carry[0]] <= node * h)

        moments = lax.while_loop(within, add_next, (jnp.asarray(0), jnp.zeros(ORDER)))[1]
        return times_vector(_TO_POWERS.T, moments)

    return lax.map(row, NODES)
