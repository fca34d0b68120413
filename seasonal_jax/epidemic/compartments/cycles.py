"""The endemic cycle of a compartment model: a fixed point of the map over its periods.

The model runs on from its start, and Newton's method is tried for each length that the last
periods suggest. A cycle is taken as reached if it is stable and the run is already so near that the
linearised map describes it. Its derivatives are those of the equation that it satisfies.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ...models.named.compartments import Compartments
from ...numerics.attempts import Attempt, Estimate, first_failure
from ...numerics.attractor import FixedState, fixed_state, with_derivatives
from ...numerics.batching import zeros_like_result
from ...numerics.linear import lu_factor
from ...numerics.sparse import Sparse
from ...numerics.stepping import Stepping
from ...numerics.types import Flag, Index, Numbers, Scalar, Vector
from ...numerics.xla.one_kernel import in_one_kernel
from ...status import Method, Status
from ..problem import Problem
from .equations import Equations
from .flow_analysis import variables_of
from .integration import Integration, Point
from .solvers import EXPLICIT, IMPLICIT, counted_flows
from .variables import Counting, Variables

LONGEST = 8
# Each round runs on for twice as many periods as the one before, up to this many rounds.
ROUNDS = 8
_KEPT = 2 * LONGEST
_RUNNING_IN = 1e-8
# The period of a model without seasons, in its shortest times. Its run is longer to make up.
_MOMENTS, _LONGER = 4, 32
# States that differ by less than this, as logarithms, are the same point of a cycle.
_SAME = 1e-5


class Cycle(NamedTuple):
    """`infections` are a period's. `states` begin each period, and the last fills the rest."""

    infections: Scalar
    periods: Scalar
    multiplier: Scalar
    flip: Scalar
    """It changes sign where a multiplier passes −1."""
    states: Float[Array, "longest n"]


def attempts(periods: int = 0, rounds: int = ROUNDS, whole: bool = True) -> tuple[Attempt, ...]:
    """The ways to a `Cycle`, or unless `whole` to its infections. With 0 `periods` any stable one
    will do. With 0 `rounds` Newton's method begins at the start itself."""
    arguments = periods, rounds
    return tuple(
        Attempt(_estimate, "forward", settings=(each, whole), arguments=arguments, heavy=True)
        for each in (EXPLICIT, IMPLICIT)
    )


def variables_for(model: Compartments) -> Variables:
    """All compartments but those that only keep count."""
    left = {flow.source for flow in model.spec.all_flows if flow.source != flow.target}
    followed = tuple(name for name in model.names if name in left)
    return variables_of(model.spec, Counting(counted_flows(model, None), (), followed))


class _Map:
    """From the states that `variables` follow at the start of a period to those at its end."""

    def __init__(self, problem: Problem[Compartments], stepping: Stepping) -> None:
        self.model, self.stepping = problem.model, stepping
        self.variables = variables_for(self.model)
        self.whole = (
            self.model.initial_state() if problem.state is None else jnp.asarray(problem.state)
        )
        self.picking = Sparse.picking(self.variables.rows, len(self.whole))
        self.start = self.picking @ self.whole
        # Without seasons any length will do, and its fixed point is the equilibrium.
        idle = lax.stop_gradient(_MOMENTS * self.integration(self.start).moment)
        self.period = jnp.asarray(self.model.period if self.model.depends_on_time else idle)

    def in_model(self, x: Vector) -> Vector:
        """All the model's states."""
        followed = np.isin(np.arange(len(self.whole)), self.variables.rows)
        return jnp.where(followed, self.picking.T @ x, self.whole)

    def integration(self, x: Vector, tolerance: float | None = None) -> Integration:
        stepping = self.stepping._replace(tolerance=tolerance or self.stepping.tolerance)
        return Integration(Equations(self.model, self.variables, state=self.in_model(x)), stepping)

    def run(
        self, integration: Integration, point: Point, count: Index, kept: int
    ) -> tuple[Point, Float[Array, "kept n"]]:
        """The point so many periods on, and the states after the last few of them."""

        def one_period(_: Index, carry: tuple[Point, Array]) -> tuple[Point, Array]:
            point, states = carry
            progress = point.progress._replace(steps_left=integration.first.progress.steps_left)
            point = integration.advance(point._replace(progress=progress), point.t + self.period)
            return point, jnp.vstack([states[1:], integration.equations.compartments(point.z)])

        blank = jnp.zeros((kept, len(self.start)))
        return in_one_kernel(
            lambda: lax.fori_loop(0, count, one_period, (point, blank)), len(self.start)
        )

    def over(self, count: Index, x: Vector) -> tuple[Point, Float[Array, "longest n"]]:
        """The same from the state x."""
        integration = self.integration(x)
        return self.run(integration, integration.first, count, LONGEST)

    def end(self, count: Index, x: Vector) -> Vector:
        point, states = self.over(count, x)
        return states[-1] * jnp.where(point.progress.ok, 1.0, jnp.nan)


def _apart(a: Numbers, b: Numbers) -> Array:
    return jnp.abs(jnp.log((jnp.abs(a) + 1e-300) / (jnp.abs(b) + 1e-300))).max(axis=-1)


class _Search(NamedTuple):
    point: Point
    recent: Float[Array, "kept n"]
    round: Index
    periods: Index
    """The last length that was tried in this round."""
    fixed: FixedState
    status: Index


def _search(mapping: _Map, wanted: Index, rounds: Index) -> _Search:
    running, start = mapping.integration(mapping.start, _RUNNING_IN), mapping.start
    longest = LONGEST if mapping.model.depends_on_time else 1
    plain, lengths = len(mapping.variables.plain), np.arange(1, LONGEST + 1)

    def run_on(search: _Search) -> _Search:
        count = 2 * _KEPT * (1 if mapping.model.depends_on_time else _LONGER) << search.round
        point, recent = mapping.run(running, search.point, count, _KEPT)
        people = jnp.abs(recent[-1]).sum() + start.sum()
        at_rest = jnp.abs(recent[-1] - search.recent[-1])[:plain].sum() < 1e-5 * people
        levels = [each.z[mapping.variables.level] for each in (search.point, point)]
        gone = at_rest & (recent[:, plain:].max() < 1e-12 * people) & (levels[1] <= levels[0])
        status = first_failure(
            (~point.progress.ok, point.progress.status),
            (gone, Status.DIES_OUT),
            otherwise=search.status,
        )
        return _Search(point, recent, search.round + 1, jnp.asarray(0), search.fixed, status)

    def next_length(search: _Search) -> Index:
        near = _apart(search.recent[-1], search.recent[-1 - lengths]) < 0.2
        due = jnp.where(wanted > 0, lengths == wanted, near) & (lengths <= longest)
        return jnp.min(jnp.where(due & (lengths > search.periods), lengths, LONGEST + 1))

    def try_length(search: _Search) -> _Search:
        count, recent = next_length(search), search.recent
        in_phase = (np.arange(_KEPT)[::-1] % count == 0)[:, None]
        logs = jnp.where(in_phase, jnp.log(jnp.abs(recent) + 1e-300), 0.0)
        # The mean over several turns lies inside a spiral, and between the two sides of a flip.
        mean = jnp.where(recent[-1] > 0, jnp.exp(logs.sum(axis=0) / in_phase.sum()), 0.0)
        guess = jnp.where(search.round % 2 == 1, mean, jnp.abs(recent[-1]))
        fixed = fixed_state(lambda x: mapping.end(count, x), start, guess)
        x, states = fixed.state, mapping.over(count, fixed.state)[1]
        shorter = (_apart(states, x) < _SAME)[:-1] & (np.arange(LONGEST - 1) >= LONGEST - count)
        endemic = states[:, plain:].max() > 1e-100 * x.sum()
        before, after = (jnp.log((recent[k] + 1e-300) / (x + 1e-300)) for k in (-1 - count, -1))
        misfit, distance = jnp.abs(after - fixed.jacobian @ before).max(), jnp.abs(before).max()
        reached = (fixed.multiplier < 1) & (distance < 0.2) & (misfit < 0.02 * distance + 1e-5)
        will_do = reached | ((wanted > 0) & (search.round >= jnp.minimum(rounds, 3)))
        found = fixed.found & endemic & ~shorter.any() & will_do
        status = jnp.where(found, Status.OK.value, search.status)
        return search._replace(periods=count, fixed=fixed, status=status)

    def one_round(search: _Search) -> _Search:
        search = lax.cond(rounds > 0, run_on, lambda x: x._replace(round=x.round + 2), search)
        return lax.while_loop(
            lambda x: is_open(x) & (next_length(x) <= LONGEST), try_length, search
        )

    def is_open(search: _Search) -> Flag:
        return search.status == Status.NO_CYCLE

    zero, blank = jnp.asarray(0), zeros_like_result(lambda x: fixed_state(lambda x: x, x, x), start)
    status = jnp.asarray(Status.NO_CYCLE.value)
    search = _Search(running.first, jnp.tile(start, (_KEPT, 1)), zero, zero, blank, status)
    return lax.while_loop(
        lambda x: is_open(x) & (x.round < jnp.maximum(rounds, 1)), one_round, search
    )


def _repeats(mapping: _Map, x: Vector) -> Flag:
    """Whether the rates are the same in later periods."""
    model, times = mapping.model, mapping.period * (np.arange(61) + 0.318) / 61
    if "t" not in model.spec.rate_sources:
        return jnp.asarray(True)
    first, later = (
        jax.vmap(lambda t: model.flow_rates(t, mapping.in_model(x)))(times + k * mapping.period)
        for k in (0, np.resize([1, 7, 101], 61))
    )
    return jnp.all(jnp.abs(later - first) <= 1e-7 * jnp.abs(first).max(axis=0))


def _estimate(
    problem: Problem[Compartments], wanted: Index, rounds: Index, stepping: Stepping, whole: bool
) -> Estimate:
    mapping, frozen = _Map(problem, stepping), _Map(lax.stop_gradient(problem), stepping)
    search = _search(frozen, wanted, rounds)
    count = jnp.where(search.status == Status.OK, search.periods, 0)
    x = with_derivatives(search.fixed, lambda x: mapping.end(count, x), mapping.start)
    point, states = mapping.over(count, x)
    period = 1.0 if mapping.model.period is None else mapping.model.period
    turns = period / mapping.period
    infections = point.z[-1] / count * turns
    error = lax.stop_gradient(
        infections * search.fixed.error + point.progress.notes.errors.counted * turns
    )
    status = first_failure(
        (~_repeats(frozen, frozen.start), Status.NOT_PERIODIC),
        ((search.status == Status.NO_CYCLE) & (wanted > 0), Status.NO_SUCH_CYCLE),
        (
            (search.status == Status.NOT_CONVERGED) & (stepping == IMPLICIT),
            Status.INTEGRATION_FAILED,
        ),
        otherwise=search.status,
    )
    if not whole:
        return Estimate(infections, error, status, Method.INTEGRATION)
    order = jnp.minimum(np.arange(LONGEST), count - 1)
    states = jax.vmap(mapping.in_model)(
        jnp.where(order[:, None] == 0, x, states[LONGEST - count - 1 + order])
    )
    multiplier = search.fixed.multiplier ** lax.stop_gradient(turns)
    cycle = Cycle(infections, 1.0 * count, multiplier, _flip(search.fixed.jacobian), states)
    return Estimate(cycle, error, status, Method.INTEGRATION)


def _flip(jacobian: Array) -> Scalar:
    """The determinant of (J + I) / 2."""
    factors, order = lu_factor((jacobian + np.eye(len(jacobian))) / 2)
    swaps = jnp.sum(jnp.triu(order[:, None] > order))
    return jnp.prod(jnp.diag(factors)) * (1 - 2 * (swaps % 2))
