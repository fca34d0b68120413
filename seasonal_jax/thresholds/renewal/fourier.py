"""The Fourier system (13) of Bacaër & Ouifki (2007), which is tridiagonal (14) for a sinusoid.

The dominant eigenvector of the low harmonics is found by repeated squaring. Steps need thousands
of harmonics more: those are applied by FFT, with the low ones as a preconditioner. The error
comes from solving at three truncations, and from the condition number, which is what refuses
short generations.
"""

from collections.abc import Callable
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...models.kernels import Kernel
from ...models.renewal import Renewal
from ...numerics.attempts import Estimate
from ...numerics.linear import high_power, lu_factor, lu_solve
from ...numerics.roots import implicit_root
from ...numerics.types import Index, Number, Scalar, Vector
from ...status import Method
from .accuracy import ROUNDING
from .eigenvalue import Eigenvalue

_TRUNCATIONS = np.array([0.6, 0.8, 1.0])


class _System(eqx.Module):
    """The system up to a harmonic. Vectors hold v₀, Re v₁, Im v₁, Re v₂, …"""

    kernel: Kernel
    frequencies: Array
    season: Array

    def __init__(self, model: Renewal, count: int) -> None:
        assert model.forcing is not None
        self.kernel = model.kernel.factorised()[1]
        self.frequencies = 2j * np.pi * np.arange(count) / model.forcing.period
        # On this grid the product p·v has no aliasing among the harmonics that are kept.
        harmonics = model.forcing.coefficients(np.arange(2 * count - 1))
        self.season = jnp.fft.irfft(harmonics, 4 * count, norm="forward")

    def values(self, v: Array) -> Array:
        pairs = jnp.concatenate([v[:1], jnp.zeros(1), v[1:]]).reshape(-1, 2)
        return jnp.fft.irfft(lax.complex(*pairs.T), len(self.season), norm="forward")

    def transform(self, s: Array) -> Array:
        return self.kernel.laplace(s + self.frequencies)

    def apply(self, phi: Array, v: Array) -> Array:
        image = phi * jnp.fft.rfft(self.season * self.values(v), norm="forward")[: len(phi)]
        return jnp.append(image[0].real, jnp.column_stack([image.real, image.imag])[1:])


# The unknowns, the relative size of the last correction, and the number of steps.
_Relaxation = tuple[Vector, Scalar | float, Index | int]
# u, the eigenvector, the mismatch, and the number of steps.
_Search = tuple[Scalar, Vector, Scalar | float, Index | int]


def solve(model: Renewal, growth: Array) -> Estimate:
    """R0 or r, if the harmonics converge and float64 can hold the eigenfunction."""
    forcing, stages = model.forcing, model.kernel.durations
    assert forcing is not None
    low = 64 if forcing.smooth and forcing.degree <= 4 else 192
    steps = not forcing.smooth and not forcing.is_tabulated
    cheap = bool(stages) and all(stage.closed_form for stage in stages)
    system = _System(model, low if forcing.smooth else 32768 if cheap and steps else 4096)
    eigenvalue = Eigenvalue(model, growth)

    def residual(system: _System, eigenvalue: Eigenvalue, unknowns: Array) -> Array:
        v, (s, level) = unknowns.at[0].set(1.0), eigenvalue.parts(unknowns[0])
        return system.apply(system.transform(s), v) * jnp.exp(-level) - v

    coarse, fine, frozen = lax.stop_gradient((_System(model, low), system, eigenvalue))
    start = _dominant(coarse, frozen)
    factors = lu_factor(jax.jacfwd(lambda x: residual(coarse, frozen, x))(start))
    size, total = len(start), 2 * len(system.frequencies) - 1

    def relax(
        function: Callable[[Array], Array], x: Array, kept: Array | float = 1.0
    ) -> tuple[Vector, Scalar | float]:
        """A zero of `function`, and the relative size of the last correction."""

        def step(state: _Relaxation) -> _Relaxation:
            x, _, count = state
            mismatch = function(x)
            change = kept * jnp.append(lu_solve(factors, mismatch[:size]), -mismatch[size:])
            scale = jnp.max(jnp.abs(x - change)) + 1e-300
            return x - change, jnp.max(jnp.abs(change)) / scale, count + 1

        state: _Relaxation = x, jnp.inf, 0
        return lax.while_loop(lambda s: (s[1] > 1e-13) & (s[2] < 80), step, state)[:2]

    def truncated(x: Vector, fraction: Number) -> tuple[Vector, tuple[Scalar, Scalar]]:
        kept = jnp.arange(total) <= 2 * jnp.floor(fraction * total / 2)
        x, change = relax(lambda x: kept * residual(fine, frozen, x), kept * x, kept)
        return x, (x[0], cast(Scalar, change))

    found, each = lax.scan(truncated, jnp.pad(start, (0, total - size)), _TRUNCATIONS)
    roots, changes = each
    v = fine.values(found.at[0].set(1.0))
    s, level = frozen.parts(found[0])
    rows = jnp.sum(jnp.abs(lu_solve(factors, np.eye(size))), axis=1)
    condition = rows[0] * jnp.max(v) ** 0.5
    quadrature = fine.kernel.laplace_error(s + fine.frequencies) * jnp.exp(-level)
    noise = ROUNDING / 10 + quadrature * jnp.max(fine.season)
    error = jnp.abs(jnp.diff(roots)) @ np.array([1.0, 5.0]) + condition * (noise + changes[-1])

    def solve_linear(linear: Callable[[Array], Array], right: Array) -> Array:
        x, change = relax(lambda x: linear(x) - right, jnp.zeros(total))
        return x * jnp.where(change < 1e-8, 1.0, jnp.nan)

    u = implicit_root(lambda x: residual(system, eigenvalue, x), found, solve_linear)[0]
    # Where v sinks to the level of rounding, a whole interval of false eigenvalues fits it. Under
    # steps v may truly vanish, and then only the conditioning of the whole system can tell.
    positive = jnp.min(v) > (-1e-3 if steps else 1e-9) * jnp.max(v)
    trusted = positive & (jnp.max(rows) < 1e9) & (changes[-1] < 1e-9)
    return eigenvalue.estimate(u, error, trusted, Method.FOURIER)


def _dominant(system: _System, eigenvalue: Eigenvalue) -> Array:
    """u, followed by the dominant eigenvector's harmonics."""
    identity = jnp.eye(2 * len(system.frequencies) - 1)
    apply = jax.vmap(system.apply, (None, 1), 1)

    def step(state: _Search) -> _Search:
        u, _, _, count = state
        (s, level), (in_s, in_level) = eigenvalue.parts(u), eigenvalue.rates(u)
        phi, slope = jax.jvp(system.transform, (s,), (in_s,))
        matrix = apply(phi, identity)
        # The shift separates the positive eigenvalue from others of the same modulus.
        projector = high_power(matrix / matrix[0, 0] + 0.25 * identity, 22)[0]
        right, left = projector[:, 0] / projector[0, 0], projector[0]
        image = left @ matrix @ right
        mismatch = jnp.log(image / (left @ right)) - level
        change = -mismatch / (left @ system.apply(slope, right) / image - in_level)
        return eigenvalue.moved(u, change), right, eigenvalue.growth * jnp.abs(mismatch), count + 1

    state: _Search = eigenvalue.first_guess(), identity[0], jnp.inf, 0
    u, right, *_ = lax.while_loop(lambda s: (s[2] > 1e-6) & (s[3] < 20), step, state)
    return right.at[0].set(u)
