"""The positive eigenfunction v = exp(g) under a smooth forcing, with g a short Fourier series.

This is the equation of `collocation`, on one fixed grid and with one fixed quadrature in age. It
is many times cheaper, and is enough for generations of days under a yearly sinusoid. It takes a
single chain of links, so not an infectious period that is a sum.
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...models.durations.basic import ContinuousDuration
from ...models.renewal import Renewal
from ...numerics.attempts import Estimate
from ...numerics.linear import Factors, lu_factor, lu_solve
from ...numerics.polynomials import gauss_legendre
from ...numerics.roots import implicit_root
from ...numerics.types import Index, Matrix, Number, Scalar, Vector
from ...status import Method
from .accuracy import ROUNDING, TOLERANCE
from .eigenvalue import Eigenvalue
from .profiles import Profile, chain

_MODES, _AGES = 48, 88
_SIZE = 2 * _MODES + 1
_K = np.arange(1, _MODES + 1)
_BEYOND = np.linspace(0, 1, 49) ** 1.5


def _basis(offset: float) -> np.ndarray:
    """1, cos kθ and sin kθ on the grid moved by `offset` spacings."""
    angles = 2 * np.pi * np.outer(np.arange(_SIZE) + offset, _K) / _SIZE
    return np.column_stack([np.ones(_SIZE), np.cos(angles), np.sin(angles)])


_ANALYSIS = np.linalg.inv(_basis(0))


class _Rule(NamedTuple):
    """For each link: ages, weights as factor · exp(log), and the harmonics' phases at the ages."""

    ages: Array
    logs: Array
    factors: Array
    cos: Array
    sin: Array
    cut: Array
    """1 at the ages where the rule cuts the weight off, and beyond."""


def _nodes(profile: Profile, period: Number, offset: float) -> tuple[Array, ...]:
    """Ages from the profile's origin, their weights as a logarithm and a factor, and `cut`."""
    if profile.bounded:
        knots = profile.knots - profile.origin
        pieces = max(1, 6 // (len(knots) - 1))
        nodes, weights = gauss_legendre((12 if pieces > 1 else 6) + bool(offset))
        lengths = jnp.diff(knots)[:, None] / pieces
        ages = (knots[:-1, None] + lengths * (np.arange(pieces)[:, None] + nodes).ravel()).ravel()
        sizes, zeros = (lengths * np.tile(weights, pieces)).ravel(), jnp.zeros(len(ages))
        return ages, zeros, sizes * profile.weight(ages), zeros
    # The trapezoidal rule in log age, with steps that widen exponentially towards age 0.
    stage = lax.stop_gradient(profile.continuous)
    step = jnp.minimum(0.22 * jnp.sqrt(jnp.log1p((stage.sd / stage.mean) ** 2)), 0.125)
    k = np.arange(_AGES) + offset - 40.0
    squeeze = 0.35 + 0.02 * jnp.log(0.125 / step)
    bend = jnp.exp(-squeeze * (k + 22))
    ages = stage.mean * jnp.exp(step * (k - bend))
    sizes = step * (1 + squeeze * bend)
    if offset:
        # A heavy tail can carry infection over a deep trough from far beyond the last age, so the
        # rule that checks looks a whole period further.
        far = ages[-1] + period * _BEYOND[1:]
        ages, sizes = jnp.append(ages, far), jnp.append(sizes, period * np.diff(_BEYOND) / far)
    cut = (jnp.arange(len(ages)) >= _AGES - 1).at[0].set(True)
    return ages, profile.log_weight(ages) + jnp.log(ages), sizes, 1.0 * cut


def _mass_error(model: Renewal, s: Array) -> Array:
    """The relative error in the links' masses, which shows that of their weight functions."""
    assert model.forcing is not None
    error = jnp.zeros(())
    for link in chain(model.kernel):
        ages, logs, factors, _ = _nodes(link.profile, model.forcing.period, 0.0)
        error += jnp.abs(factors @ jnp.exp(logs - s * ages) / link.profile.mass(s) - 1)
    return error


def _rule(model: Renewal, offset: float) -> _Rule:
    assert model.forcing is not None
    links, period = chain(model.kernel), model.forcing.period
    nodes = [_nodes(link.profile, period, offset) for link in links]
    count = max(len(part[0]) for part in nodes)

    def stacked(parts: Iterable[Array], mode: str) -> Array:
        return jnp.stack([jnp.pad(x, (0, count - len(x)), mode) for x in parts])

    modes = "edge", "edge", "constant", "constant"
    ages, logs, factors, cut = map(stacked, zip(*nodes, strict=True), modes)
    starts = [link.profile.origin + (0.0 if link.delay is None else link.delay) for link in links]
    ages += jnp.array(starts)[:, None]
    # The widest stage goes first: a narrow one would keep the dip of log p near a zero of p.
    stages = [link.profile.stage for link in links]
    widths = jnp.array(
        [stage.sd if isinstance(stage, ContinuousDuration) else 0.0 for stage in stages]
    )
    order = jnp.argsort(-widths)
    ages, logs, factors, cut = (x[order] for x in (ages, logs, factors, cut))
    angles = 2 * np.pi / period * ages[..., None] * _K
    times = period * (np.arange(_SIZE) + offset) / _SIZE
    factors = jnp.broadcast_to(factors[..., None], (*ages.shape, _SIZE))
    factors = factors.at[0].multiply(model.forcing(times - ages[0, :, None]))
    return _Rule(ages, logs, factors, jnp.cos(angles), jnp.sin(angles), cut)


def _terms(rule: _Rule, g: Array, s: Array, offset: float) -> tuple[Array, Array]:
    """One link's result on the grid, and each age's share of it."""
    c = _ANALYSIS @ g
    a, b = c[1 : _MODES + 1], c[_MODES + 1 :]
    turned = jnp.hstack([a * rule.cos - b * rule.sin, a * rule.sin + b * rule.cos])
    exponents = c[0] + turned @ _basis(offset)[:, 1:].T + (rule.logs - s * rule.ages)[:, None]
    peak = lax.stop_gradient(jnp.max(exponents, axis=0))
    terms = rule.factors * jnp.exp(exponents - peak)
    total = jnp.sum(terms, axis=0)
    return peak + jnp.log(total), terms / total


def _linearise(rules: _Rule, g: Array, s: Array) -> tuple[Array, Array, Array, Array]:
    """The image of g, each link's source, and each link's derivatives in its source and in s."""
    cos, sin = np.split(_basis(0)[:, 1:], 2, axis=1)

    def link(g: Array, rule: _Rule) -> tuple[Array, tuple[Array, Array, Array]]:
        value, shares = _terms(rule, g, s, 0.0)
        even, odd = shares.T @ rule.cos, shares.T @ rule.sin
        waves = [jnp.ones((_SIZE, 1)), cos * even + sin * odd, sin * even - cos * odd]
        return value, (g, jnp.hstack(waves) @ _ANALYSIS, -rule.ages @ shares)

    value, rest = lax.scan(link, g, rules)
    return value, *rest


def solve(model: Renewal, growth: Array) -> Estimate:
    """R0 or r, if the fixed grid resolves the eigenfunction."""
    eigenvalue, rules = Eigenvalue(model, growth), _rule(model, 0.0)
    found, factors, error = _search(*lax.stop_gradient((model, eigenvalue, rules)))

    def residual(unknowns: Array) -> Array:
        g, (s, level) = unknowns.at[0].set(0.0), eigenvalue.parts(unknowns[0])
        return lax.scan(lambda g, rule: (_terms(rule, g, s, 0.0)[0], None), g, rules)[0] - g - level

    u = implicit_root(
        residual,
        found,
        lambda _, b: lu_solve(factors, b),
        lambda _, b: lu_solve(factors, b, transposed=True),
    )[0]
    method, trusted = Method.POSITIVE_EIGENFUNCTION, error < 1e-4 * eigenvalue.per_generation
    return eigenvalue.estimate(u, error, trusted, method, tolerance=0.3 * TOLERANCE)


# The unknowns, the Jacobian's factors, each link's function and matrix, the residual, the steps.
_Newton = tuple[Vector, Factors, Array, Array, Scalar | float, Index | int]


def _search(model: Renewal, eigenvalue: Eigenvalue, rules: _Rule) -> tuple[Vector, Factors, Scalar]:
    """u followed by g at all nodes but the first, the last Jacobian's factors, and u's error."""

    def step(state: _Newton) -> _Newton:
        unknowns, *_, count = state
        g, u = unknowns.at[0].set(0.0), unknowns[0]
        (s, level), (in_s, in_level) = eigenvalue.parts(u), eigenvalue.rates(u)
        value, sources, matrices, slopes = _linearise(rules, g, s)
        jacobian, column = matrices[0], slopes[0]
        for matrix, slope in zip(matrices[1:], slopes[1:], strict=True):
            jacobian, column = matrix @ jacobian, slope + matrix @ column
        factors = lu_factor((jacobian - np.eye(_SIZE)).at[:, 0].set(in_s * column - in_level))
        residual = value - g - level
        change = -lu_solve(factors, residual)
        moved = (g + change).at[0].set(eigenvalue.moved(u, change[0]))
        functions = jnp.vstack([sources, value])
        return moved, factors, functions, matrices, jnp.max(jnp.abs(residual)), count + 1

    count = len(rules.ages)
    start = jnp.zeros(_SIZE).at[0].set(eigenvalue.first_guess())
    factors = jnp.zeros((_SIZE, _SIZE)), jnp.zeros(_SIZE, jnp.int32)
    state = start, factors, jnp.zeros((count + 1, _SIZE)), jnp.zeros((count, _SIZE, _SIZE))
    first: _Newton = (*state, jnp.inf, 0)
    found, factors, functions, matrices, size, _ = lax.while_loop(
        lambda state: (state[4] > 1e-10) & (state[5] < 20), step, first
    )

    def check(adjoint: Array, row: tuple[_Rule, Vector, Vector, Matrix]) -> tuple[Array, Array]:
        """A link's residual midway between the nodes, by another rule, against its adjoint."""
        rule, source, result, matrix = row
        to_middle = _basis(0.5) @ _ANALYSIS
        value, shares = _terms(rule, source, eigenvalue.parts(found[0])[0], 0.5)
        residual, mass = value - to_middle @ result, jnp.sum(jnp.abs(adjoint))
        weights, top = to_middle @ adjoint, _SIZE * (_ANALYSIS @ adjoint)[1:].reshape(2, -1)[:, -6:]
        spread = jnp.sqrt(jnp.abs(weights) @ residual**2 / mass)
        error = 3 * jnp.abs(weights @ residual) + spread * (jnp.max(jnp.abs(top)) + mass * spread)
        # A rule that cuts off an unbounded weight must have nothing at its two ends.
        error += 10 * mass * jnp.max(rule.cut @ shares)
        return adjoint @ matrix, jnp.where(jnp.max(jnp.abs(residual)) < 1e-3, error, jnp.inf)

    adjoint = lu_solve(factors, np.eye(_SIZE)[0], transposed=True)
    rows = _rule(model, 0.5), functions[:-1], functions[1:], matrices
    errors = lax.scan(check, adjoint, rows, reverse=True)[1]
    rounding = ROUNDING * (100 + jnp.max(jnp.abs(functions)) / 10) + size
    rounding += 3 * _mass_error(model, eigenvalue.parts(found[0])[0])
    return found, factors, jnp.sum(errors) + rounding * jnp.sum(jnp.abs(adjoint))
