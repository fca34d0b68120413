"""The expansion in the amplitude for a renewal model (Bacaër & Ouifki 2007)."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...errors import InputError
from ...models.forcing import Sinusoid
from ...models.kernels import Kernel
from ...models.renewal import Renewal
from ...numerics.attempts import Attempt, Estimate, value_or_raise
from ...numerics.driver import cascade
from ...symbolic.series import compose, multiply
from ...thresholds import api
from .orders import Disturb, by_order, with_rounding_error

_DIFFERENTIATED = 2  # nested derivatives double in cost, so higher ones come from a contour
_CONTOUR = 128


def estimate(model: Renewal, quantity: str, order: int) -> Estimate:
    """The coefficients of ε⁰ to ε^order."""
    if not isinstance(model.forcing, Sinusoid):
        found = "no forcing" if model.forcing is None else type(model.forcing).__name__
        raise InputError(
            f"An expansion is in the amplitude of a Sinusoid, but this model has {found}. "
            "Force it with one sinusoid, of any amplitude."
        )
    unforced = api.estimate(Renewal(model.kernel), quantity)
    base = value_or_raise(unforced, f"{api.QUANTITIES[quantity]} without seasons")
    return cascade([Attempt(_solve, settings=(quantity, order))], (model, base))


def _solve(problem: tuple[Renewal, Array], quantity: str, order: int) -> Estimate:
    model, base = problem
    assert model.forcing is not None
    reach = max(order // 2, 1)  # harmonic n first acts on the mean at order 2n
    shifts = 2j * np.pi * np.arange(reach + 1) / model.forcing.period
    if quantity == "R0":
        # φₙ(0) / (R₀,₀ + δ) is a geometric series in δ.
        taylor = model.kernel.laplace(shifts) / base * (-1 / base) ** np.arange(reach + 1)[:, None]
        doubt = jnp.zeros(reach + 1)
    else:
        taylor, doubt = _taylor(model.kernel, base, shifts, reach)

    def compute(disturb: Disturb) -> tuple[Array, Array]:
        g = disturb(taylor, 0) + (disturb(jnp.ones_like(taylor), 1) - 1) * doubt[:, None]
        changes = _second_order(g) if order < 4 else _any_order(g, order, disturb)
        return changes[: order + 1].at[0].set(base), 1 / jnp.abs(taylor[1, 0])

    return with_rounding_error(compute)


def _second_order(g: Array) -> Array:
    """Equations (8) and (9), which are one formula in terms of `g`.

    `g[k, n]` is the coefficient of δᵏ in φₙ(r₀ + δ), or in φₙ(0) / (R₀,₀ + δ).
    """
    second = -(g[0, 1] / (g[0, 0] - g[0, 1])).real / (2 * g[1, 0].real)
    return jnp.zeros(4).at[2].set(second)


def _any_order(g: Array, order: int, disturb: Disturb) -> Array:
    """Solve uₙ = gₙuₙ + ε (gₙ₋₁uₙ₋₁ + gₙ₊₁uₙ₊₁) / 2 for series u and δ, with u₀ = 1."""
    is_mean = np.arange(g.shape[1]) == 0

    def next_terms(series: tuple[Array, Array], j: Array) -> tuple[Array, Array]:
        u, delta = series
        v = multiply(compose(g, delta[:, None]), u)
        padded = jnp.concatenate([v[j - 1, 1:2].conj(), v[j - 1], jnp.zeros(1)])  # u₋₁ = conj u₁
        right = v[j] + (padded[:-2] + padded[2:]) / 2
        waves = jnp.where(is_mean, 0.0, right) / jnp.where(is_mean, 1.0, 1 - g[0])
        return waves, -right[0].real / g[1, 0].real

    u = jnp.zeros((order + 1, g.shape[1]), complex).at[0, 0].set(1.0)
    return by_order(next_terms, (u, jnp.zeros(order + 1)), disturb)[1]


def _taylor(kernel: Kernel, root: Array, shifts: Array, degree: int) -> tuple[Array, Array]:
    """The Taylor coefficients of φ about each root + shift, and what their rounding scales with."""
    function: Callable[[Array], Array] = lambda s: kernel.laplace(s + shifts)  # noqa: E731
    rows = [function(root)]
    for k in range(1, min(degree, _DIFFERENTIATED) + 1):
        function = partial(_derivative, function, k)
        rows.append(function(root))
    doubt = jnp.zeros(len(rows))
    if degree < len(rows):
        return jnp.stack(rows), doubt
    # Cauchy's formula, on a circle that stays clear of the transform's singularities.
    radius = jnp.minimum(0.7 * (root - kernel.abscissa), 2 / jnp.abs(rows[1][0]))
    radius = lax.stop_gradient(radius)
    turns = np.exp(2j * np.pi * np.arange(_CONTOUR) / _CONTOUR)[:, None]
    samples = kernel.laplace(root + shifts + radius * turns)
    powers = np.arange(len(rows), degree + 1)
    higher = (turns**-powers).T @ samples / _CONTOUR / radius ** powers[:, None]
    doubt = jnp.append(doubt, lax.stop_gradient(jnp.abs(samples).max()) / radius**powers)
    return jnp.concatenate([jnp.stack(rows), higher]), doubt


def _derivative(function: Callable[[Array], Array], divisor: int, s: Array) -> Array:
    return jax.jvp(function, (s,), (jnp.ones_like(s),))[1] / divisor
