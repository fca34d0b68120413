"""The search for log μ or r on meshes that are halved until three results in a row agree."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array, lax
from jaxtyping import PyTree

from ...numerics.period_mesh import Mesh
from ...numerics.perron import EPS
from ...numerics.propagators import STABLE_STEP
from ...numerics.roots import SECANT_ERROR, Secant, is_perturbed, secant
from ...numerics.types import Flag, Index, Real, Scalar
from .linearise import STATE_ELASTICITY
from .sampling import Averaged
from .system import System

# Half of the promised relative error. Near the threshold r gets a tenth of it per generation.
TOLERANCE = 5e-9

# The arrays of a system that are differentiated in, by their numbers.
Leaves = dict[int, Array]
Slopes = Callable[
    [Callable[[Leaves], System], Leaves, PyTree[Array], Scalar], tuple[Scalar, Leaves]
]


class Search(NamedTuple):
    """`evaluate(level, log μ)` gives log ρ and workings shaped like `blank`."""

    evaluate: Callable[[Index, Real], tuple[Scalar, PyTree[Array]]]
    blank: PyTree[Array]
    most_steps: int
    stiff: bool


class Solution(NamedTuple):
    """log μ or r on the mesh halved `level` times. `slope` is the derivative of log ρ in it."""

    x: Array
    slope: Array
    error: Array
    level: Array
    workings: PyTree[Array]
    converged: Array


def refine(
    search: Search, system: System, mesh: Mesh, scales: Averaged, reproduction: bool, needed: Array
) -> Solution:
    """Solve for log μ, or else for r."""
    period, most = system.edges[-1], search.most_steps
    reach = mesh.spans(system.edges)[1].max() * scales.fastest / STABLE_STEP
    visits = jnp.where(scales.residence.finite, scales.residence.visits, 1.0)
    if not search.stiff:
        needed &= 4 * mesh.count * reach < most
    rate = jnp.where(scales.generation_rate > 0, scales.generation_rate, scales.fastest)
    guess = Secant(-scales.log_r0, period * rate, jnp.asarray(jnp.inf), search.blank)

    State = tuple[Index, Secant, Scalar, Flag, Solution]

    def halve(state: State) -> State:
        level, root, last_change, fresh, best = state
        active = needed & ~best.converged & (search.stiff | (reach < 1 << level))
        evaluate = partial(search.evaluate, level)
        rounding = 16 * EPS * system.size * jnp.sqrt(mesh.count << level)
        tolerance: Real
        if reproduction:

            def at(root: Secant) -> tuple[Scalar, Secant]:
                value, workings = evaluate(root.x)
                return value, root._replace(workings=workings)

            new, solved = secant(at, root, active)
            tolerance, floor = TOLERANCE, 16 * EPS * visits + SECANT_ERROR
        else:
            idle = jnp.zeros(()), search.blank
            value, workings = lax.cond(unvmap_any(active), evaluate, lambda _: idle, 0.0)
            new = Secant(value / period, period, root.span, workings)
            solved = active & jnp.isfinite(new.x)
            tolerance = TOLERANCE * jnp.maximum(jnp.abs(new.x), 0.1 * scales.generation_rate)
            floor = 16 * EPS * (visits * rate + jnp.abs(new.x))
            tolerance = jnp.where(scales.generation_rate > 0, tolerance, tolerance + 4 * floor)
        change = jnp.where(fresh, jnp.inf, jnp.abs(new.x - root.x))
        # Two results can agree by chance; the change before that shows how large errors can be.
        error = jnp.maximum(change, last_change / 1024) + floor + rounding / new.slope
        converged = solved & (error <= tolerance)
        latest = Solution(new.x, new.slope, error, level, new.workings, converged)
        best = jax.tree.map(partial(jnp.where, active), latest, best)
        root = jax.tree.map(partial(jnp.where, solved), new, guess)
        return level + 1, root, jnp.where(solved, change, jnp.inf), ~solved, best

    def unfinished(state: State) -> Array:
        # One level for a whole batch, so that its elements share the evaluation of their seasons.
        return unvmap_any(needed & ~state[-1].converged & (mesh.count << state[0] <= most))

    zero, no, infinity = jnp.asarray(0), jnp.asarray(False), jnp.asarray(jnp.inf)
    nothing = Solution(guess.x, guess.slope, infinity, zero, guess.workings, no)
    return lax.while_loop(unfinished, halve, (zero, guess, infinity, ~no, nothing))[-1]


def value_and_error(
    x: Array, found: Solution, scales: Averaged, reproduction: bool, state_error: Array
) -> tuple[Array, Array]:
    """R0 or r and its absolute error, from `x`, which is `found.x` with its derivatives."""
    if reproduction:
        return jnp.exp(-x), jnp.exp(-found.x) * (found.error + STATE_ELASTICITY * state_error)
    turnover = jnp.abs(found.x) + scales.generation_rate
    return x, found.error + STATE_ELASTICITY * state_error * turnover


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit(slopes: Slopes, system: System, known: PyTree[Array], found: Array, x: Array) -> Array:
    """The root `x` with its derivatives in `system`, or with none unless it was `found`.

    `slopes(build, values, known, x)` differentiates the equation in x and in `values`, the leaves
    that move, from which `build` makes the system. `implicit_root` would take a pass for each.
    """
    return x


def _implicit_rule(
    slopes: Slopes, primals: PyTree[Array], tangents: PyTree[Array]
) -> tuple[Scalar, Scalar]:
    system, known, found, _ = primals
    leaves, structure = jax.tree.flatten(system)
    moving = {
        index: tangent
        for index, tangent in enumerate(jax.tree.leaves(tangents[0]))
        if is_perturbed(tangent)
    }

    def build(values: Leaves) -> System:
        return jax.tree.unflatten(structure, [values.get(i, leaf) for i, leaf in enumerate(leaves)])

    x = implicit(slopes, *primals)
    slope, gradient = slopes(build, {i: leaves[i] for i in moving}, known, x)
    # Where R0 is 0 there is no root, and its NaN must not reach the derivative that replaces it.
    weights = {i: jnp.where(found, -gradient[i] / slope, 0.0) for i in moving}
    return x, sum((jnp.sum(weights[i] * moving[i]) for i in moving), jnp.zeros(()))


implicit.defjvp(_implicit_rule, symbolic_zeros=True)
