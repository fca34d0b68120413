"""The search's loss for a batch of starts, from the cheapest solver that will do."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ...models.named.compartments import Compartments
from ...numerics import compiled
from ...numerics.types import Number, Numbers, Scalar
from .box import Box
from .fixed_steps import fixed_step_counts
from .noise import Noise, total
from .predictor import Predictor, derivatives
from .problem import Problem

# Beyond this many fixed steps in all, the model is stiff and step control is the cheaper way.
_MOST_STEPS = 40_000
# The negative binomial size that weighs the counts until a first fit gives a better one.
_FIRST_SPREAD = 10.0


_Predictions: TypeAlias = Float[Numbers, "starts rows"]
_Jacobians: TypeAlias = Float[Numbers, "starts rows parameters"]


def _fixed_step_batch(
    predictor: Predictor,
    box: Box,
    steps: Int[Numbers, ""],
    points: Float[Numbers, "starts parameters"],
) -> tuple[_Predictions, _Jacobians]:
    def counts(
        z: Float[Array, " parameters"],
    ) -> tuple[Float[Array, " rows"], Float[Array, " rows"]]:
        mu = fixed_step_counts(predictor, box.named(z), steps)
        return mu, mu

    return jax.vmap(jax.jacfwd(counts, has_aux=True))(points)[::-1]


def _exact_batch(
    problem: Problem, points: np.ndarray, order: int
) -> tuple[_Predictions, _Jacobians]:
    """With step control no two starts take the same steps, so they are solved in turn."""
    predicted = np.full((len(points), len(problem.cases)), np.nan)
    jacobians = np.zeros((*predicted.shape, points.shape[1]))
    for row, z in enumerate(points):
        if found := derivatives(problem.predictor, problem.box, z, order):
            predicted[row], jacobians[row] = found[0], found[1] if order else 0.0
    return predicted, jacobians


def _losses(
    noise: Noise,
    y: Float[Numbers, " rows"],
    spread: Number,
    predicted: _Predictions,
    jacobians: _Jacobians,
) -> tuple[Float[Array, " starts"], Float[Array, "starts parameters"]]:
    def loss(mu: Float[Numbers, " rows"]) -> Scalar:
        # The logarithm keeps gradients of one size from the worst start to the best.
        return jnp.log(jnp.maximum(jnp.sum(noise.deviance(y, mu, spread)), 0.0) + 1e-30)

    values, slopes = jax.vmap(jax.value_and_grad(loss))(predicted)
    return values, jnp.sum(slopes[..., None] * jacobians, axis=1)


class LogDeviance:
    """The log of the deviance, whose minima are the likelihood's maxima whatever the spread.

    For the negative binomial that holds only at the best size, which `rank` approaches.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.spread = problem, _FIRST_SPREAD
        self.steps = 1 if isinstance(problem.predictor.model, Compartments) else None

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._evaluate(points, self.steps)[:2]

    def losses(self, points: np.ndarray) -> np.ndarray:
        """The loss alone."""
        return self._evaluate(points, self.steps, order=0)[0]

    def _evaluate(
        self, points: np.ndarray, steps: int | None, order: int = 1
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        predictor, noise, cases, box, _ = self.problem
        if steps is None:
            predicted, jacobians = _exact_batch(self.problem, points, order)
        else:
            predicted, jacobians = compiled.run(
                _fixed_step_batch, predictor, box, np.array(steps), points
            )
        found = compiled.run(
            _losses, noise, cases.values, np.array(self.spread), predicted, jacobians
        )
        return tuple(map(np.asarray, (*found, predicted)))  # type: ignore[return-value]

    def refine(self, points: np.ndarray, share: float, tolerance: float) -> bool:
        """Halve the steps until a `share` of the points meet `tolerance`; True if it had to."""
        before = self.steps
        if before is None:
            return False
        coarse = self._evaluate(points, before)[2]
        # Values that the model refuses are NaN however short the steps are.
        valid = sum(
            np.isfinite(mu).all() or self.problem.predictor.accepts(self.problem.box.named(z))
            for z, mu in zip(points, coarse, strict=True)
        )
        while self.steps:
            if 2 * self.steps * len(self.problem.predictor.times) > _MOST_STEPS:
                self.steps = None
                break
            fine = self._evaluate(points, 2 * self.steps)[2]
            with np.errstate(all="ignore"):
                size = np.abs(fine) + np.abs(self.problem.cases.values).mean()
                close = (np.abs(fine - coarse) / size).max(axis=1) < tolerance
            if close.sum() >= share * valid:
                break
            self.steps, coarse = 2 * self.steps, fine
        return self.steps != before

    def rank(self, points: np.ndarray) -> np.ndarray:
        """Each point's log-likelihood at the spread of the best one, which is then kept."""
        noise, y = self.problem.noise, self.problem.cases.values
        losses, _, predicted = self._evaluate(points, self.steps, order=0)
        if not np.isfinite(losses).any():
            return np.full(len(points), -np.inf)
        self.spread = noise.best_spread(y, predicted[np.nanargmin(losses)])
        heights = np.array([total(noise, y, mu, np.float64(self.spread)) for mu in predicted])
        return np.where(np.isfinite(heights), heights, -np.inf)
