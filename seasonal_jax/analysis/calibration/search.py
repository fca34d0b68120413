"""Find the basins of the likelihood: many starts in step under `vmap`, by Adam and then L-BFGS.

The optimisers move in u, where z = (1 + sin u)/2. Unlike a logistic map this has no flat tails, and
an optimum on a bound is an ordinary minimum in u. They are driven from Python so that the model
is compiled once, for one batch, and not again inside each optimiser and line search.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Float
from scipy.stats import qmc

from ...numerics.types import Numbers

SCREENED_PER_START = 8
LBFGS_STEPS = 300
_PATIENCE = 15

# The loss and its gradient for a batch of z. A row of NaN is not wanted, and need not be solved.
Objective = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_ADAM = optax.scale_by_adam(b1=0.8, b2=0.9)
_LBFGS = optax.scale_by_lbfgs()


def candidates(first: np.ndarray, from_zero: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Batches of `count` points: `first`, and then a scrambled Sobol sequence.

    A range `from_zero` that dwarfs its first value says little about the parameter's size, so half
    of the points take it within a factor of 30 of that value.
    """
    total = count * SCREENED_PER_START
    points = qmc.Sobol(len(first), rng=seed).random_base2(int(np.ceil(np.log2(total))))[:total]
    dwarfed = from_zero & (first > 0) & (first < 1 / 30)
    points[total // 2 :, dwarfed] = first[dwarfed] * 30 ** (2 * points[total // 2 :, dwarfed] - 1)
    # On a bound the gradient in u vanishes, so a start there would never leave.
    points[0] = np.clip(first, 1e-9, 1 - 1e-9)
    return points.reshape(SCREENED_PER_START, count, -1)


def screen(
    loss: Callable[[np.ndarray], np.ndarray], batches: np.ndarray, tick: Callable[[], None]
) -> np.ndarray:
    """One batch of starts: the first candidate, a few unselected ones for variety, and the best."""
    losses = []
    for batch in batches:
        losses.append(loss(batch))
        tick()
    count = batches.shape[1]
    merit = np.nan_to_num(np.concatenate(losses), nan=np.inf, posinf=np.inf)
    merit[np.flatnonzero(np.isfinite(merit))[: max(1, count // 4)]] = -np.inf
    return np.concatenate(batches)[np.argsort(merit, kind="stable")[:count]]


def adam(objective: Objective, z: np.ndarray, steps: int, tick: Callable[[], None]) -> np.ndarray:
    """The best point that each start visits. Long early strides carry it over small bumps."""
    u = _to_angle(z)
    state = _adam_init(u)
    best, least = u, np.full(len(u), np.inf)
    for stride in 0.055 + 0.045 * np.cos(np.pi * np.arange(steps) / steps):
        loss, gradient = _in_angles(objective, u)
        best, least = np.where((loss < least)[:, None], u, best), np.minimum(loss, least)
        step, state = _adam_update(gradient, state)
        # From a point that cannot be solved, fall back towards the best one.
        u = np.where(np.isfinite(loss)[:, None], u - stride * np.asarray(step), (u + best) / 2)
        tick()
    return _from_angle(best)


class _Descent(NamedTuple):
    """Where each start is, and the step that it will try next."""

    u: Float[Numbers, "*starts parameters"]
    loss: Float[Numbers, "*starts"]
    gradient: Float[Numbers, "*starts parameters"]
    step: Float[Array, "*starts parameters"]
    memory: optax.ScaleByLBFGSState


def lbfgs(
    objective: Objective, z: np.ndarray, tolerance: float, tick: Callable[[], None]
) -> np.ndarray:
    """Each start's local minimum, to within `tolerance` in the loss.

    Every round tries one step for each start, which takes it or shortens it; none waits for
    another's line search.
    """
    u = _to_angle(z)
    state = _lbfgs_init(u)
    quiet, patience = np.zeros(len(u)), _PATIENCE
    for _ in range(LBFGS_STEPS):
        moving = quiet < 3
        # Stragglers get a few more rounds once the leader and most of the others have stopped.
        patience -= moving.mean() < 0.5 and not moving[np.argmin(np.asarray(state.loss))]
        if not moving.any() or not patience:
            break
        trial = np.where(moving[:, None], np.asarray(state.u) + np.asarray(state.step), np.nan)
        state = _lbfgs_update(state, trial, *_in_angles(objective, trial))
        promised = -np.sum(np.asarray(state.step) * np.asarray(state.gradient), axis=1)
        quiet = np.where(moving & (promised > tolerance), 0, quiet + 1)
        tick()
    return _from_angle(np.asarray(state.u))


_adam_init = jax.jit(_ADAM.init)
_adam_update = jax.jit(_ADAM.update)


@jax.jit
@jax.vmap
def _lbfgs_init(u: Float[Numbers, "*starts parameters"]) -> _Descent:
    """A state whose first step, of no length, is sure to be taken."""
    return _Descent(
        u, jnp.array(np.inf, float), jnp.zeros_like(u), jnp.zeros_like(u), _LBFGS.init(u)
    )


@jax.jit
@jax.vmap
def _lbfgs_update(
    state: _Descent,
    u: Float[Numbers, "*starts parameters"],
    loss: Float[Numbers, "*starts"],
    gradient: Float[Numbers, "*starts parameters"],
) -> _Descent:
    direction, memory = _LBFGS.update(gradient, state.memory, u)
    # Negative curvature can turn the direction uphill; a long step would leave the basin.
    step = -jnp.sign(direction @ gradient) * direction
    step = jnp.nan_to_num(step / jnp.maximum(1.0, jnp.abs(step).max() / 0.3))
    taken = _Descent(u, loss, gradient, step, memory)
    shortened = state._replace(step=0.25 * state.step)
    sufficient = loss < state.loss + 1e-4 * state.step @ state.gradient  # Armijo's condition.
    return jax.tree.map(lambda a, b: jnp.where(sufficient, a, b), taken, shortened)


def _in_angles(objective: Objective, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    loss, gradient = objective(_from_angle(u))
    usable = np.isfinite(loss) & np.isfinite(gradient).all(axis=1)
    return np.where(usable, loss, np.inf), np.where(usable[:, None], gradient * np.cos(u) / 2, 0.0)


def _to_angle(z: np.ndarray) -> np.ndarray:
    return np.arcsin(2 * z - 1)


def _from_angle(u: np.ndarray) -> np.ndarray:
    return (1 + np.sin(u)) / 2
