"""The steady or periodic state that a system of non-negative quantities reaches from a start.

Time is crossed in jumps of 2ᵏ steps of the linearised system, as long as the linearisation holds,
so an approach over decades costs a few jumps, yet stays in the basin of the start. Newton's method
then finishes, with conserved totals held at their starting values.

`field_of(parameters)` gives the equations. The search leaves out the parameters' derivatives.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from .batching import zeros_like_result
from .linear import high_power, inverse, matmul, solve
from .orbit import ORBIT_ERROR, Jump, Orbit, collocate, replay
from .period_mesh import Mesh, even_mesh
from .perron import EPS
from .roots import implicit_root
from .stepping import Field
from .undefined import without_derivative

State = TypeVar("State", Array, Orbit)
_MOST_STEPS, _MOST_NEWTON = 400, 30


class Attractor(NamedTuple, Generic[State]):
    """A state or an `Orbit`, its relative error, and whether it was found."""

    state: State
    error: Array
    found: Array


class _Step(NamedTuple):
    """Near the state x, one `unit` of time changes x by about `unit * rate`."""

    x: Array
    rate: Array
    jacobian: Array
    unit: Array
    end: Array
    valid: Array
    orbit: Orbit | None = None


class _Pace(NamedTuple):
    """A step lasts `fraction` of a unit. What changes little in `forever` units is conserved."""

    fraction: float
    forever: float
    first_jump: int
    accuracy: float
    """That of the sampled drift of a conserved total."""


_STEADY = _Pace(2.0**-10, 2.0**38, 12, 1e-6)
_PERIODIC = _Pace(1.0, 2.0**26, 0, 0.05)
# A map that is integrated in logarithms keeps its totals only to the tolerance.
_MAPPED = _PERIODIC._replace(forever=2.0**17)


def steady_state(
    field_of: Callable[[PyTree], Callable[[Array], Array]], parameters: PyTree, start: Array
) -> Attractor[Array]:
    """Where y′ = field(y) comes to rest from `start`, differentiable in any mode."""
    fixed = field_of(lax.stop_gradient(parameters))

    def step(x: Array) -> _Step:
        jacobian, rate = jax.jacfwd(lambda x: (fixed(x),) * 2, has_aux=True)(x)
        fastest = jnp.sqrt(jnp.abs(jacobian * jacobian.T).max())
        unit = 1 / jnp.where(fastest > 0, fastest, 1.0)
        end = x + _STEADY.fraction * unit * rate
        return _Step(x, rate, jacobian, unit, end, jnp.isfinite(end).all())

    last, scale, error, found = _search(step, lax.stop_gradient(start), _STEADY)
    marked = _unless_jumping(lambda p: field_of(p)(last.x)[None], parameters, last, scale, _STEADY)
    field = field_of(marked)
    return Attractor(_anchored_root(field, start, last, scale, _STEADY, True), error, found)


def periodic_state(
    field_of: Callable[[PyTree], tuple[Field, Jump | None]],
    parameters: PyTree,
    edges: Array,
    base: Mesh,
    start: Array,
    capacity: int,
    sinks: bool = False,
) -> Attractor[Orbit]:
    """The periodic orbit that y′ = field(t, y) approaches from `start`, with any jumps.

    It has forward derivatives. Say whether there are `sinks`, components that nothing leaves: how
    the conserved totals are shared between them can depend on the parameters, and following that
    takes longer to compile.
    """
    (fixed, fixed_jump), fixed_edges = (
        field_of(lax.stop_gradient(parameters)),
        lax.stop_gradient(edges),
    )

    def step(x: Array) -> _Step:
        orbit, jacobian, finished = collocate(fixed, fixed_edges, base, x, capacity, fixed_jump)
        slope = jacobian - np.eye(len(x))
        return _Step(x, orbit.end - x, slope, jnp.ones(()), orbit.end, finished, orbit)

    def change(x: Array) -> Array:
        assert last.orbit is not None
        return replay(field, edges, last.orbit, x, jump).end - x

    def changes(parameters: PyTree) -> Array:
        assert last.orbit is not None
        (times,), durations = even_mesh(fixed_edges).times(fixed_edges, np.array([0.5]))
        states = jax.vmap(last.orbit.interpolant().__call__)(times)
        field, jump = field_of(parameters)
        parts = jax.vmap(field)(times, states) * durations[:, None]
        if jump is None:
            return parts
        numbers = jnp.arange(len(edges))
        before = jax.vmap(last.orbit.before_edge)(numbers)
        return jnp.vstack([parts, (jax.vmap(jump)(numbers, before) - before).sum(axis=0)])

    last, scale, error, found = _search(step, lax.stop_gradient(start), _PERIODIC)
    field, jump = field_of(_unless_jumping(changes, parameters, last, scale, _PERIODIC))
    x = _anchored_root(change, start, last, scale, _PERIODIC, sinks)
    assert last.orbit is not None
    return Attractor(replay(field, edges, last.orbit, x, jump), error + ORBIT_ERROR, found)


class FixedState(NamedTuple):
    """A state that a map leaves as it is, its relative error, and whether it was found."""

    state: Array
    error: Array
    found: Array
    scale: Array
    neutral: Array
    """The projector on the directions of conserved totals, in units of `scale`."""
    jacobian: Array
    """That of the map in the same units."""

    @property
    def multiplier(self) -> Array:
        """The largest modulus of the eigenvalues that belong to no conserved total."""
        rest = np.eye(len(self.state)) - self.neutral
        return jnp.exp(high_power(rest @ self.jacobian @ rest, 31)[1])


def fixed_state(advance: Callable[[Array], Array], start: Array, guess: Array) -> FixedState:
    """By Newton's method from a positive `guess`, stable or not, with the totals of `start`.

    Steps are taken in logarithms, so that a component of 1e-15 keeps its digits. No derivative.
    """

    def improve(carry: tuple[FixedState, Array]) -> tuple[FixedState, Array]:
        x = carry[0].state
        scale = _scale(x, start)
        jacobian, end = jax.jacfwd(lambda z: (advance(z * scale),) * 2, has_aux=True)(x / scale)
        ratios = jnp.where((x > 0) & (end > 0), end / scale, 1.0)
        jacobian = jacobian / (scale * ratios)[:, None]
        change = jnp.where((x > 0) & (end > 0), jnp.log(ratios), (end - x) / scale)
        linear = jacobian * ratios[:, None] - np.eye(len(x))
        neutral = _neutral_projector(linear, _MAPPED)
        newton = inverse(jacobian - np.eye(len(x)) - neutral)
        drift = neutral @ (neutral @ (newton @ ((x - start) / scale)))
        correction = newton @ (change + drift)
        error = jnp.abs(correction).max()
        following = jnp.where(x > 0, x * jnp.exp(-correction / jnp.maximum(error, 1.0)), end)
        found = (error < 1e-8) & (jnp.abs(change).max() < 1e-7)
        count = jnp.where(found | ~jnp.isfinite(error), _MOST_NEWTON, carry[1] + 1)
        return FixedState(following, error, found, scale, neutral, jacobian), count

    square, no = jnp.zeros((len(guess),) * 2), jnp.asarray(False)
    first = FixedState(guess, jnp.asarray(jnp.inf), no, guess, square, square), jnp.asarray(0)
    return lax.while_loop(lambda carry: carry[1] < _MOST_NEWTON, improve, first)[0]


def with_derivatives(found: FixedState, advance: Callable[[Array], Array], start: Array) -> Array:
    """The state, with its forward derivatives in `start` and in what `advance` closes over."""
    scale, neutral = found.scale, found.neutral
    slope = found.jacobian - np.eye(len(scale))
    totals = neutral @ neutral @ inverse(slope - neutral)

    def residual(z: Array) -> Array:
        return advance(z * scale) / scale - z + totals @ (z - start / scale)

    return (
        implicit_root(
            residual, found.state / scale, lambda _, b: solve(slope + totals, b), forward_only=True
        )
        * scale
    )


class _Search(NamedTuple):
    step: _Step
    candidate: Array
    doublings: Array
    span: Array  # The matrix that took the rate to the candidate.
    peak: Array
    polished: Array
    error: Array
    found: Array
    count: Array  # type: ignore[assignment]


def _search(
    evaluate: Callable[[Array], _Step], start: Array, pace: _Pace
) -> tuple[_Step, Array, Array, Array]:
    """The last step, the scale of each component, the relative error and success."""

    def iterate(search: _Search) -> _Search:
        old, new = search.step, evaluate(search.candidate)
        surprise = search.span @ (
            new.rate - old.rate - matmul(old.jacobian, (new.x - old.x)[:, None])[:, 0]
        )
        bend = jnp.max(jnp.abs(surprise) / (jnp.maximum(old.x, new.x) + 1e-300))
        linear = new.valid & (bend < 0.03) & jnp.all(new.x >= 0)
        accepted = linear | (search.count == 0) | (search.doublings == 0) | (search.polished > 0)
        step = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), new, old)
        gain = jnp.select([~accepted, bend < 1e-9, bend < 1e-3, bend < 1e-2], [-2, 8, 2, 1], 0)
        gain = jnp.where(search.doublings == 0, jnp.minimum(gain + 1, 4), gain)
        doublings = jnp.where(search.count == 0, pace.first_jump, search.doublings + gain).clip(
            0, 60
        )
        peak = jnp.maximum(search.peak, step.x)

        scale = _scale(step.x, peak)
        change = step.unit * step.rate / scale
        neutral, shifted = _neutral_part(step, scale, pace)
        newton = inverse(shifted)
        drift = neutral @ (neutral @ (newton @ ((step.x - start) / scale)))
        correction = jnp.where((step.x == 0) & (change == 0), 0.0, newton @ (change + drift))
        error = jnp.abs(correction).max()
        near = (search.polished > 0) | (jnp.abs(newton @ change).max() < 1e-6)
        # A total that has drifted was not conserved: the state depends on the path, or grows.
        conserved = jnp.abs(drift).max() < 1e-5
        at_rest = jnp.abs(change).max() * pace.forever < 0.05
        clear = jnp.abs(jnp.trace(neutral) - jnp.round(jnp.trace(neutral))) < 0.05
        found = near & step.valid & conserved & at_rest & clear & (error < 2e-9)
        stop = ~step.valid | (near & ~conserved) | (found & (error < 1e-12)) | (search.polished > 3)

        span = _span(step, doublings, pace)
        jumped = step.x + span @ step.rate
        # What a jump has emptied to within rounding is 0; it fills again if anything feeds it.
        jumped = jnp.where(jnp.abs(jumped) < 1e-9 * step.x, 0.0, jumped)
        candidate = jnp.where(doublings == 0, step.end, jumped)
        candidate = jnp.where(near, step.x - correction * scale, candidate)
        count = jnp.where(stop, _MOST_STEPS, search.count + 1)
        polished = search.polished + near
        return _Search(step, candidate, doublings, span, peak, polished, error, found, count)

    evaluate = jax.jit(evaluate)
    blank = zeros_like_result(evaluate, start)
    zero, no = jnp.asarray(0), jnp.asarray(False)
    search = _Search(blank, start, zero, blank.jacobian, start, zero, jnp.zeros(()), no, zero)
    search = lax.while_loop(lambda search: search.count < _MOST_STEPS, iterate, search)
    return search.step, _scale(search.step.x, search.peak), search.error + 4 * EPS, search.found


def _scale(x: Array, peak: Array) -> Array:
    usual = jnp.where(peak.max() > 0, peak.max(), 1.0)
    return jnp.where(x > 0, x, jnp.where(peak > 0, peak, usual))


def _span(step: _Step, doublings: Array, pace: _Pace) -> Array:
    """The sum of the first 2ᵏ powers of a step's Jacobian J, from J − I to keep slow rates."""

    def double(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        total, excess = state
        return 2 * total + matmul(excess, total), 2 * excess + matmul(excess, excess)

    length = pace.fraction * step.unit
    start = length * np.eye(len(step.x)), length * step.jacobian
    return lax.fori_loop(0, doublings, double, start)[0]


def _neutral_part(step: _Step, scale: Array, pace: _Pace) -> tuple[Array, Array]:
    """The projector on the directions that never relax, and the Jacobian made regular with it."""
    jacobian = step.unit * step.jacobian * scale / scale[:, None]
    neutral = _neutral_projector(jacobian, pace)
    return neutral, jacobian - neutral


def _neutral_projector(jacobian: Array, pace: _Pace) -> Array:
    resolvent = inverse(np.eye(len(jacobian)) - pace.forever * jacobian)
    return lax.fori_loop(0, 5, lambda _, power: matmul(power, power), resolvent)


def _unless_jumping(
    rate: Callable[[PyTree], Array],
    parameters: PyTree,
    last: _Step,
    scale: Array,
    pace: _Pace,
) -> PyTree:
    """The parameters, with no derivative in those whose least change moves a conserved total.

    However slowly it moves, the state that is reached in the end is another. So it is with a rate
    of vaccination of 0. The rows of `rate` add up to the change at the last state.
    """

    def jumps(parameters: PyTree) -> PyTree:
        parts, pull_back = jax.vjp(lambda p: last.unit * rate(p) / scale, parameters)
        weights = 2 + np.sin(np.arange(len(scale)))
        both = jnp.stack([weights @ _neutral_part(last, scale, pace)[0], weights])
        count = min(len(parts), 32)
        stretches = np.arange(count)[:, None] == np.arange(len(parts)) * count // len(parts)
        each = stretches[:, :, None] * both[:, None, None]
        (slopes,) = jax.vmap(jax.vmap(pull_back))(each)
        return jax.tree.map(
            lambda x: jnp.abs(x[0].sum(0)) > pace.accuracy * jnp.abs(x[1]).sum(0) + 1e-13, slopes
        )

    return without_derivative(parameters, jumps)


def _anchored_root(
    rate: Callable[[Array], Array],
    start: Array,
    last: _Step,
    scale: Array,
    pace: _Pace,
    moving_totals: bool,
) -> Array:
    """`last.x` as the root of `rate` whose conserved totals are those of `start`."""
    neutral, frozen = _neutral_part(last, scale, pace)

    def change(z: Array) -> Array:
        return last.unit * rate(z * scale) / scale

    def residual(z: Array) -> Array:
        if moving_totals:
            jacobian, value = jax.jacfwd(lambda z: (change(z),) * 2, has_aux=True)(z)
            shifted = jacobian - neutral
        else:
            shifted, value = frozen, change(z)
        # The rows of neutral · shifted⁻¹ are the conserved totals, even if `neutral` is rough.
        return value + neutral @ (neutral @ solve(shifted, z - start / scale))

    return implicit_root(residual, last.x / scale) * scale
