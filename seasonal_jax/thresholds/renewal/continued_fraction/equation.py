"""Equations (10) and (11) of Bacaër & Ouifki (2007), as the paper writes them.

For p(t) = 1 + ε cos ωt, let φₙ(s) = ∫ φ(x) exp(−sx − inωx) dx and dₙ = R / φₙ(s) − 1. Then

    d₀ = 2 Re [ (ε²/4) / (d₁ − (ε²/4) / (d₂ − …)) ].

With R = 1 its largest real root s is the growth rate (10), and with s = 0 its largest real root R
is R0 (11). The solver's `kernels` rearrange it, and are tested against it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ....models.forcing import Sinusoid
from ....models.renewal import Renewal
from ....numerics.types import Index, Numbers, Real, RealOrComplex, Scalar


def mismatch(model: Renewal, R: Real, s: Real, depth: int) -> Scalar:
    """The left side less the right, with the fraction cut off after d at `depth`."""
    assert isinstance(model.forcing, Sinusoid)
    epsilon, omega = model.forcing.amplitude, 2 * np.pi / model.forcing.period
    d = R / model.kernel.laplace(s + 1j * omega * np.arange(depth + 1)) - 1

    def level(tail: RealOrComplex, d_n: Numbers) -> tuple[RealOrComplex, None]:
        return epsilon**2 / 4 / (d_n - tail), None

    last: RealOrComplex = 0j
    fraction, _ = lax.scan(level, last, d[:0:-1])
    return jnp.real(d[0] - 2 * fraction)


def unchecked_root(model: Renewal, depth: int) -> Scalar:
    """The largest real root of (11) at this depth, right or wrong, for comparison with R0."""

    def narrow(_: Index, bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        grid = jnp.linspace(*bracket, 2000)
        first = jnp.argmax(jax.vmap(lambda R: mismatch(model, R, 0.0, depth) <= 0)(grid))
        return grid[jnp.maximum(first - 1, 0)], grid[first]

    return lax.fori_loop(0, 5, narrow, (2.001 * model.kernel.laplace(0.0), jnp.zeros(())))[1]
