"""The expansion in the amplitude for a compartment model.

The disease-free state is expanded first, then F and V along it, then the periodic solution of
x′ = (F / R0 − V) x or of x′ = (F − V − r) x. Each order is a linear equation with constant
coefficients, solved harmonic by harmonic. A series has the axes (power, time, ...).
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...errors import InputError, SolveError
from ...models.named.compartments import Compartments
from ...numerics import linear
from ...numerics.attempts import Attempt, Estimate, value_or_raise
from ...numerics.checks import concrete
from ...numerics.driver import cascade
from ...numerics.types import Numbers, Real
from ...status import Status
from ...symbolic.series import constant, expand, multiply, power
from ...thresholds import api
from ...thresholds.disease_free import disease_free_state
from .orders import Disturb, by_order, with_rounding_error

if TYPE_CHECKING:
    import sympy


def estimate(model: Compartments, quantity: str, order: int) -> Estimate:
    """The coefficients of ε⁰ to ε^order."""
    _sinusoids(model)
    model = model.written_out()
    unforced = model.with_constant_forcings(dict.fromkeys(_sinusoids(model), 1.0))
    found = api.estimate(unforced, quantity)
    base = value_or_raise(found, f"{api.QUANTITIES[quantity]} without seasons")
    if concrete(found.status) == Status.TIE:
        raise SolveError(
            "Cannot compute the expansion: without seasons, uncoupled groups tie for the largest "
            "value. Expand a model of each group."
        )
    base = base * jnp.where(found.status == Status.TIE, jnp.nan, 1.0)
    rest = disease_free_state(unforced, np.zeros(1))
    state = jnp.stack([rest[name][0] for name in model.names])
    return cascade([Attempt(_solve, "forward", settings=(quantity, order))], (model, base, state))


def _sinusoids(model: Compartments) -> list[str]:
    network = model.spec
    tables = {k: v for k, v in network.table.forcing.items() if k in network.rate_sources}
    amplitudes = {getattr(table, "amplitude", None) for table in tables.values()}
    if len(amplitudes) != 1 or None in amplitudes or "t" in network.rate_sources or network.pulses:
        raise InputError(
            "An expansion is in the amplitude of a sinusoid. The rates must depend on time only "
            'through forcings of type = "sinusoid", and all of those must have one amplitude.'
        )
    states = network.table.disease_free or network.initial
    if not network.sources(states.values()).isdisjoint(tables):
        raise InputError(
            "An expansion needs a disease-free state whose search does not start from a forcing. "
            "Give [disease_free] in terms of parameters."
        )
    return list(tables)


def _solve(problem: tuple[Compartments, Array, Array], quantity: str, order: int) -> Estimate:
    model, base, state = problem
    length = max(order, 1) + 1
    count = 2 * length - 1  # the terms of order j have harmonics up to j
    angles = 2 * np.pi * np.arange(count) / count  # times are counted from the start
    rates = 2j * np.pi * np.arange(length) / model.period  # type: ignore[operator]
    like = jnp.zeros((length, count))
    seasons = {}
    for name, sinusoid in model.scope().forcings(_sinusoids(model)).items():
        phase = 2 * np.pi * (model.start - sinusoid.peak) / model.period  # type: ignore
        seasons[name] = constant(1.0, like).at[1].set(jnp.cos(angles + phase))

    def compute(disturb: Disturb) -> tuple[Array, Array]:
        values = model.parameters | dict(zip(model.names, state, strict=True))
        series = seasons | _disease_free(model, state, seasons, rates, disturb)
        F, V = (_matrix(matrix, series, values) for matrix in model.linearisation())
        changes, size = _eigenvalue(F, V, base, quantity, rates, disturb)
        return changes[: order + 1].at[0].set(base), size

    return with_rounding_error(compute)


def _matrix(
    matrix: "sympy.MatrixBase", series: dict[str, Array], values: Mapping[str, Real]
) -> Array:
    entries, like = matrix.todok(), next(iter(series.values()))
    result = jnp.zeros((*like.shape, *matrix.shape))
    if not entries:
        return result
    rows, columns = np.array(list(entries)).T
    return result.at[..., rows, columns].set(
        jnp.stack(expand(entries.values(), series, values), -1)
    )


def _waves(right: Array, inverses: Array) -> Array:
    """The periodic solution of x′ = A x + right with mean 0, given each (inω − A)⁻¹ for n ≥ 1."""
    harmonics = jnp.einsum("nij,nj->ni", inverses, jnp.fft.rfft(right, axis=0)[1:])
    return jnp.fft.irfft(jnp.pad(harmonics, ((1, 0), (0, 0))), len(right), axis=0)


def _resolvents(A: Array, rates: Numbers) -> Array:
    return linear.inverse(rates[1:, None, None] * jnp.eye(len(A)) - A)


def _bordered(A: Array, column: Array) -> Array:
    """The inverse of a singular A with one more unknown, and the condition that x sums to 0."""
    return linear.inverse(
        jnp.block([[A, column[:, None]], [jnp.ones((1, len(A))), jnp.zeros((1, 1))]])
    )


def _eigenvalue(
    F: Array, V: Array, base: Array, quantity: str, rates: Numbers, disturb: Disturb
) -> tuple[Array, Array]:
    """The series of R0 or r, and the natural size of that quantity."""
    F0, V0 = disturb(F[0, 0], 0), V[0, 0]
    A = F0 / base - V0 if quantity == "R0" else F0 - V0 - base * jnp.eye(len(F0))
    # The Perron vectors are non-negative, so neither is orthogonal to a border of ones.
    x0 = _bordered(A, jnp.ones(len(A)))[:-1, -1]
    inverse = _bordered(A, -F0 @ x0 / base**2 if quantity == "R0" else -x0)
    resolvents = _resolvents(A, rates)

    def times(matrix: Array, x: Array) -> Array:
        return multiply(matrix, x[:, :, None, :]).sum(axis=-1)

    def next_terms(series: tuple[Array, Array], j: Array) -> tuple[Array, Array]:
        x, value = series[0], series[1][:, None, None]
        if quantity == "R0":
            right = (multiply(power(value, -1.0), times(F, x)) - times(V, x))[j]
        else:
            right = (times(F - V, x) - multiply(value, x))[j]
        mean = -inverse[:, :-1] @ right.mean(axis=0)
        return mean[:-1] + _waves(right, resolvents), mean[-1]

    start = constant(x0, F[..., 0]), constant(base, F[:, 0, 0, 0])
    # For r the size is one over the generation time; the last row holds the left Perron vector.
    size = base if quantity == "R0" else jnp.abs(inverse[-1, :-1] @ F0 @ x0) + jnp.abs(base)
    return by_order(next_terms, start, disturb)[1], size


def _disease_free(
    model: Compartments, state: Array, seasons: dict[str, Array], rates: Numbers, disturb: Disturb
) -> dict[str, Array]:
    """The series of the uninfected compartments; none if the seasons do not move them."""
    equations = model.disease_free_equations()
    if not any(
        symbol.name in seasons for rate in equations.values() for symbol in rate.free_symbols
    ):
        return {}
    names, like = list(equations), next(iter(seasons.values()))
    steady = state[np.array([model.names.index(name) for name in names])]
    values = model.parameters

    def field(y: Array, seasons: dict[str, Array]) -> Array:
        series = seasons | {name: y[..., i] for i, name in enumerate(names)}
        return jnp.stack(expand(equations.values(), series, values), axis=-1)

    def jacobian(season: float) -> Array:
        fixed = {
            name: jnp.full(1, season + 0.1 * i * (season - 1)) for i, name in enumerate(seasons)
        }
        return jax.jacfwd(lambda y: field(y[None], fixed)[0])(steady)

    J = jacobian(1.0)
    # Totals that nothing restores, such as the size of a closed population, keep their value at
    # the start. That holds only if the seasons do not mix them with the other compartments.
    left, sizes, _ = jnp.linalg.svd(lax.stop_gradient(J))
    scale = sizes[0] + jnp.abs(rates[1])
    totals = (left * (sizes <= 1e-12 * scale)) @ left.T
    mixing = totals @ lax.stop_gradient(jacobian(1.37)) @ (jnp.eye(len(J)) - totals)
    inverse, resolvents = linear.inverse(J + scale * totals), _resolvents(J, rates)

    def next_terms(y: Array, j: Array) -> Array:
        right = field(y, seasons)[j]
        waves, mean = _waves(right, resolvents), right.mean(axis=0)
        drift = jnp.abs(totals @ mean).max() > 1e-9 * (jnp.abs(right).max() + scale * steady.max())
        failed = drift | (jnp.abs(mixing).max() > 1e-9 * scale)
        return (waves - inverse @ (mean + scale * totals @ waves[0])) * jnp.where(
            failed, jnp.nan, 1
        )

    y = by_order(next_terms, constant(steady, like[..., None] * steady), disturb)
    return {name: y[..., i] for i, name in enumerate(names)}
