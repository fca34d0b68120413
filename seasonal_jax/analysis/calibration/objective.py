"""The search's loss for a batch of starts, from the cheapest solver that will do."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ...models.named.compartments import Compartments
from ...numerics import compiled
from ...numerics.types import Numbers, Scalar
from .box import Box
from .fixed_steps import fixed_step_counts, reversible_counts
from .noise import Noise
from .predictor import Predictor, derivatives
from .problem import Problem

# Beyond this many fixed steps in all, the model is stiff and step control is the cheaper way.
_MOST_STEPS = 40_000
# The negative binomial size that weighs the counts until a first fit gives a better one.
_FIRST_SPREAD = 10.0
# From so many unknowns on, one pass back costs less than a pass forward for each.
_REVERSE_FROM = 12


_Predictions: TypeAlias = Float[Numbers, "starts rows"]
_Jacobians: TypeAlias = Float[Numbers, "starts rows parameters"]


class _Loss(NamedTuple):
    """A weighted mean of the log deviances of the things observed, each raised by its floor."""

    noises: tuple[Noise, ...]
    counts: tuple[Float[Numbers, " _rows"], ...]
    spreads: Float[Numbers, " observed"]
    floors: Float[Numbers, " observed"]
    weights: Float[Numbers, " observed"]

    def deviances(self, mu: Float[Numbers, " rows"]) -> Float[Array, " observed"]:
        means = jnp.split(mu, np.cumsum([len(y) for y in self.counts])[:-1])
        parts = zip(self.noises, self.counts, means, self.spreads, strict=True)
        sums = jnp.stack([jnp.sum(noise.deviance(y, m, spread)) for noise, y, m, spread in parts])
        return jnp.maximum(sums, 0.0) + self.floors

    def at(self, mu: Float[Numbers, " rows"]) -> Scalar:
        # The logarithm keeps gradients of one size from the worst start to the best.
        return jnp.sum(self.weights * jnp.log(self.deviances(mu)))


def _fixed_step_values(
    predictor: Predictor,
    box: Box,
    loss: _Loss,
    steps: Int[Numbers, ""],
    points: Float[Numbers, "starts parameters"],
) -> tuple[Float[Array, " starts"], _Predictions]:
    predicted = jax.vmap(lambda z: fixed_step_counts(predictor, box.named(z), steps))(points)
    return jax.vmap(loss.at)(predicted), predicted


def _reverse_batch(
    predictor: Predictor,
    box: Box,
    loss: _Loss,
    lengths: tuple[int, int],
    points: Float[Numbers, "starts parameters"],
) -> tuple[tuple[Array, Array], Array]:
    def one(z: Float[Array, " parameters"]) -> tuple[Scalar, Scalar]:
        mu, covered = reversible_counts(predictor, box.named(z), *lengths)
        return loss.at(mu), covered

    return jax.vmap(jax.value_and_grad(one, has_aux=True))(points)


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
    loss: _Loss, predicted: _Predictions, jacobians: _Jacobians
) -> tuple[Float[Array, " starts"], Float[Array, "starts parameters"]]:
    values, slopes = jax.vmap(jax.value_and_grad(loss.at))(predicted)
    return values, jnp.sum(slopes[..., None] * jacobians, axis=1)


class LogDeviance:
    """The log of the deviance, whose minima are the likelihood's maxima whatever the spread.

    For the negative binomial that holds only at the best size, and for several things observed
    only at the right weights. `rank` approaches both.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, blocks = problem, problem.blocks
        self.steps = 1 if isinstance(problem.predictor.model, Compartments) else None
        self.reverse = problem.unknowns >= _REVERSE_FROM
        self._jumps = 0
        counts = tuple(problem.cases.values[each.rows] for each in blocks)
        self._sizes = np.array([len(y) for y in counts], float)
        self._whole = np.array([each.noise.whole_numbers for each in blocks])
        # Without a floor, a perfect fit to a few counts would outweigh all the other series.
        floors = np.where(self._whole & (len(blocks) > 1), self._sizes, 1e-30)
        noises, spreads = tuple(x.noise for x in blocks), np.full(len(blocks), _FIRST_SPREAD)
        self.loss = _Loss(noises, counts, spreads, floors, self._sizes / self._sizes.sum())

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.reverse and self.steps:
            return self._in_reverse(points, self.steps)
        return self._forward(points, self.steps, order=1)[:2]

    def losses(self, points: np.ndarray) -> np.ndarray:
        """The loss alone."""
        return self._values(points, self.steps)[0]

    def _values(self, points: np.ndarray, steps: int | None) -> tuple[np.ndarray, np.ndarray]:
        """The losses and the predictions."""
        if not (self.reverse and steps):
            return self._forward(points, steps, order=0)[::2]
        arguments = self.problem.predictor, self.problem.box, self.loss, np.array(steps), points
        losses, predicted = compiled.run(_fixed_step_values, *arguments)
        return np.asarray(losses), np.asarray(predicted)

    def _forward(
        self, points: np.ndarray, steps: int | None, order: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if steps is None:
            predicted, jacobians = _exact_batch(self.problem, points, order)
        else:
            predicted, jacobians = compiled.run(
                _fixed_step_batch, self.problem.predictor, self.problem.box, np.array(steps), points
            )
        losses, gradients = compiled.run(_losses, self.loss, predicted, jacobians)
        return np.asarray(losses), np.asarray(gradients), np.asarray(predicted)

    def _in_reverse(self, points: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
        predictor, box = self.problem.predictor, self.problem.box
        while True:
            (losses, covered), gradients = jax.device_get(
                compiled.run(
                    _reverse_batch, predictor, box, self.loss, (steps, self._jumps), points
                )
            )
            if covered.min() == 1 or self._jumps * steps > _MOST_STEPS:
                return np.where(covered == 1, losses, np.nan), np.asarray(gradients)
            # How often the seasons jump may depend on the parameters, so it is learnt by trying.
            pieces = len(predictor.times) + self._jumps
            self._jumps += int(pieces * (1.25 / max(float(covered.min()), 0.05) - 1)) + 1

    def refine(self, points: np.ndarray, share: float, tolerance: float) -> bool:
        """Halve the steps until a `share` of the points meet `tolerance`; True if it had to."""
        before = self.steps
        if before is None:
            return False
        coarse = self._values(points, before)[1]
        # Values that the model refuses are NaN however short the steps are.
        valid = sum(
            np.isfinite(mu).all() or self.problem.predictor.accepts(self.problem.box.named(z))
            for z, mu in zip(points, coarse, strict=True)
        )
        typical = np.concatenate([np.full(len(y), np.abs(y).mean()) for y in self.loss.counts])
        while self.steps:
            if 2 * self.steps * len(self.problem.predictor.times) > _MOST_STEPS:
                self.steps = None
                break
            fine = self._values(points, 2 * self.steps)[1]
            with np.errstate(all="ignore"):
                size = np.abs(fine) + typical
                close = (np.abs(fine - coarse) / size).max(axis=1) < tolerance
            if close.sum() >= share * valid:
                break
            self.steps, coarse = 2 * self.steps, fine
        return self.steps != before

    def rank(self, points: np.ndarray) -> np.ndarray:
        """Each point's log-likelihood at the spread of the best one, which is then kept."""
        losses, predicted = self._values(points, self.steps)
        if not np.isfinite(losses).any():
            return np.full(len(points), -np.inf)
        best = predicted[np.nanargmin(losses)]
        spreads = self.problem.best_spreads(best)
        self.loss = self.loss._replace(spreads=spreads)
        if len(spreads) > 1:
            # -2 log L moves as D for counts, which is D d(log D), and as n log D for the others.
            weights = np.where(self._whole, self.loss.deviances(best), self._sizes)
            self.loss = self.loss._replace(weights=weights / weights.sum())
        heights = np.array([self.problem.log_likelihood(mu, spreads) for mu in predicted])
        return np.where(np.isfinite(heights), heights, -np.inf)
