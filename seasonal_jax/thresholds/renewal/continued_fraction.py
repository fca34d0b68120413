"""Equations (10) and (11) of Bacaër & Ouifki (2007), for a sinusoidal factor.

With e = ε²/4 and tₙ = φₙ / (R − φₙ − e φₙ tₙ₊₁), both read R − φ₀ (1 + 2e Re t₁) = 0: for R0 the
unknown is R, and for r it is the s in φₙ(s), with R = 1. No φₙ is a divisor, so it may vanish.

The equation has several roots, and in float64 it has false ones when generations are short. A
root is accepted only if its eigenfunction, whose harmonics are vₙ = (ε/2) tₙ vₙ₋₁, is positive
by a margin that truncation and rounding cannot explain. Only the largest root has such a one.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...models.durations import Exponential, Fixed
from ...models.forcing import Sinusoid
from ...models.kernels import Kernel, Stages
from ...models.renewal import Renewal
from ...numerics.cascade import Estimate
from ...numerics.pairs import Pair
from ...numerics.roots import implicit_root
from ...status import Method, Status
from .accuracy import ROUNDING, error_scale, judged, mean_age
from .unforced import lotka_root

SHALLOW, DEEP = 11, 96
# Well inside the tolerance, so that derivatives are accurate too.
_TARGET = 2e-10
_START_DEPTH = 3

Spectrum = tuple[Array, Any]
"""φ₀, and φ₁, φ₂, …: a list of pairs up to the depth SHALLOW, and a pair of arrays beyond it."""


def solve(model: Renewal, quantity: str, depth: int) -> Estimate:
    """The largest root at this depth, accepted only if the depth was enough."""
    # R0 is proportional to the kernel's factor, which may be 0.
    factor, kernel = model.kernel.factorised() if quantity == "R0" else (1.0, model.kernel)
    forcing = model.forcing
    assert isinstance(forcing, Sinusoid)
    root, error, trusted, status = _search(*lax.stop_gradient((kernel, forcing)), quantity, depth)
    equation = _equation(kernel, forcing, quantity)
    root = implicit_root(lambda x: _mismatch(*equation(x, depth))[0], root)
    limit = _TARGET * error_scale(quantity != "R0", factor * root, mean_age(kernel))
    found = judged(factor * root, factor * error, limit, trusted, Method.CONTINUED_FRACTION)
    return found._replace(status=jnp.where(status > Status.NOT_CONVERGED, status, found.status))


def unchecked_root(model: Renewal, depth: int) -> Array:
    """The largest real root of (11) at this depth, right or wrong, for comparison with R0."""
    forcing = model.forcing
    assert isinstance(forcing, Sinusoid)
    phi = model.kernel.laplace(2j * np.pi * np.arange(depth + 1) / forcing.period)
    spectrum = phi[0].real, Pair(phi[1:].real, phi[1:].imag)

    def below_zero(number: Array) -> Array:
        return _mismatch(number, forcing.amplitude**2 / 4, spectrum)[0] <= 0

    def narrow(_: Any, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        grid = jnp.linspace(*bracket, 2000)
        first = jnp.argmax(jax.vmap(below_zero)(grid))
        return grid[jnp.maximum(first - 1, 0)], grid[first]

    return lax.fori_loop(0, 5, narrow, (2.001 * spectrum[0], jnp.zeros(())))[1]


def _spectrum(kernel: Kernel, s: Any, omega: Array, depth: int) -> Spectrum:
    mean = kernel.laplace(s)
    if depth <= SHALLOW and isinstance(kernel, Stages):
        stages, last = kernel.durations[:-1], kernel.infectious
        simple = all(isinstance(stage, Fixed | Exponential) for stage in stages)
        if simple and isinstance(last, Exponential):
            return mean, _by_rotation(kernel, mean, s, omega, depth)
    phi = kernel.laplace(s + 1j * omega * np.arange(1, depth + 1))
    if depth > SHALLOW:
        return mean, Pair(phi.real, phi.imag)
    return mean, [Pair(phi[n].real, phi[n].imag) for n in range(depth)]


def _by_rotation(kernel: Stages, mean: Array, s: Any, omega: Array, depth: int) -> list[Pair]:
    """φₙ for fixed and exponential stages, with one sine and one cosine in all."""
    delays = [stage.mean for stage in kernel.durations if isinstance(stage, Fixed)]
    lags = [omega / (s + 1 / d.mean) for d in kernel.durations if isinstance(d, Exponential)]
    angle = omega * sum(delays)
    turn, rotated, harmonics = Pair(jnp.cos(angle), -jnp.sin(angle)), Pair(mean, 0.0), []
    for n in range(1, depth + 1):
        phi = rotated = rotated * turn if delays else rotated
        for lag in lags:
            phi = phi * Pair(1.0, n * lag).reciprocal()
        harmonics.append(phi)
    return harmonics


def _equation(kernel: Kernel, forcing: Sinusoid, quantity: str) -> Callable[..., Any]:
    """The arguments of `_mismatch` as a function of the unknown and the depth."""
    e, omega = forcing.amplitude**2 / 4, 2 * np.pi / forcing.period
    if quantity != "R0":
        return lambda s, depth: (1.0, e, _spectrum(kernel, s, omega, depth))
    known: dict[int, Spectrum] = {}

    def at(number: Array, depth: int) -> Any:
        return number, e, _spectrum(kernel, 0.0, omega, depth)

    return at


def _mismatch(number: Any, e: Array, spectrum: Spectrum) -> tuple[Array, tuple[Array, Any]]:
    """The left side of the equation, the squared divisor of t₁, and t₁, t₂, …"""
    mean, harmonics = spectrum

    def level(state: tuple[Pair, Any], phi: Pair) -> tuple[tuple[Pair, Any], Pair]:
        pull = phi * Pair(1 + e * state[0].re, e * state[0].im)
        divisor = Pair(number - pull.re, -pull.im)
        t = phi * divisor.reciprocal()
        return (t, divisor.squared_modulus()), t

    zero = jnp.zeros(())
    (t, pole), ratios = _scan(level, (Pair(zero, zero), zero), harmonics, reverse=True)
    return number - mean * (1 + 2 * e * t.re), (pole, ratios)


def _scan(step: Callable[..., Any], state: Any, items: Any, reverse: bool = False) -> Any:
    """`lax.scan` over arrays; over a list it is unrolled, which lets XLA fuse the levels."""
    if not isinstance(items, list):
        return lax.scan(step, state, items, reverse=reverse)
    results = []
    for item in items[:: -1 if reverse else 1]:
        state, result = step(state, item)
        results.append(result)
    return state, results[:: -1 if reverse else 1]


def _search(kernel: Kernel, forcing: Sinusoid, quantity: str, depth: int) -> tuple[Any, ...]:
    """The root, its error, whether its eigenfunction is positive, and the status of the bound."""
    equation, amplitude = _equation(kernel, forcing, quantity), jnp.abs(forcing.amplitude)
    if quantity == "R0":
        x, status, low = (1 + amplitude) * kernel.laplace(0.0), jnp.asarray(Status.OK), 0.0
    else:
        (x, status), low = lotka_root(kernel, 1 + amplitude), kernel.abscissa
    scale = error_scale(quantity != "R0", x, mean_age(kernel))

    def newton(x: Array, depth: int, until: float, limit: int) -> Array:
        fixed = equation(x, depth)

        def at(x: Array) -> tuple[Array, Array]:
            value, (pole, _) = _mismatch(
                *((x, *fixed[1:]) if quantity == "R0" else equation(x, depth))
            )
            return value, pole

        def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x, _, count = state
            (value, pole), (slope, pole_slope) = jax.jvp(at, (x,), (jnp.ones_like(x),))
            # Multiplying out the nearest pole keeps the descent from stepping over the root.
            change = value / (slope + value * jnp.maximum(pole_slope / pole, 0.0))
            return jnp.maximum(x - change, (x + low) / 2), jnp.abs(change), count + 1

        def unfinished(state: tuple[Array, Array, Array]) -> Array:
            return (state[1] > until * scale) & (state[2] < limit)

        return lax.while_loop(unfinished, step, (x, jnp.full_like(x, jnp.inf), jnp.asarray(0)))[0]

    if depth <= SHALLOW:
        x = newton(newton(x, _START_DEPTH, 1e-2, 8), depth, 3e-4, 6)
    else:
        x = newton(x, depth, 1e-7, 40)

    value, slope, (_, ratios) = jax.jvp(
        lambda x: _mismatch(*equation(x, depth)), (x,), (jnp.ones_like(x),), has_aux=True
    )
    least, tail = _eigenfunction_bounds(ratios, amplitude, depth)
    number = x if quantity == "R0" else 1.0
    s = (0.0 if quantity == "R0" else x) + 2j * np.pi * np.arange(depth + 1) / forcing.period
    # A positive eigenfunction has |vₙ| ≤ 1, which bounds the effect of an error in each φₙ.
    noise = ROUNDING * number + 4 * kernel.laplace_error(s) * number / equation(x, 1)[2][0]
    change = value / slope
    error = (noise + 20 * number * tail) / jnp.abs(slope) + 100 * change**2 / scale
    return x - change, error, least > 1e-8 + 4 * jnp.sqrt(tail), status


def _eigenfunction_bounds(ratios: Any, amplitude: Array, depth: int) -> tuple[Array, Array]:
    """The least sampled value of the eigenfunction (whose mean is 1), and its last |vₙ|²."""

    def next_harmonic(v: Pair, t: Pair) -> tuple[Pair, Pair]:
        v = v * t * (amplitude / 2)
        return v, v

    last, harmonics = _scan(next_harmonic, Pair(jnp.ones(()), jnp.zeros(())), ratios)
    if isinstance(harmonics, list):
        harmonics = Pair(*(jnp.stack(part) for part in zip(*harmonics, strict=True)))
    angles = np.pi / (depth + 1) * np.outer(np.arange(1, depth + 1), np.arange(2 * depth + 2))
    samples = harmonics.re @ np.cos(angles) - harmonics.im @ np.sin(angles)
    return 1 + 2 * jnp.min(samples), last.squared_modulus()
