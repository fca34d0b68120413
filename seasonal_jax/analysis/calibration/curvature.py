"""The likelihood near its peak, from the error-controlled solver and exact second derivatives."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.optimize import lsq_linear

from ...numerics.types import Number, Numbers, Scalar
from .noise import Noise
from .predictor import derivatives
from .problem import Problem

_NEWTON_STEPS = 40
# After scaling to a unit diagonal, less curvature than this is the solver's own error.
_FLAT = 1e-8
# No direction is given a standard deviation beyond this many widths of the box.
_WIDEST = 10.0


class Peak(NamedTuple):
    """A point z with what is known there. Derivatives are in z and then in each log spread."""

    z: np.ndarray
    spreads: np.ndarray
    log_likelihood: float
    gradient: np.ndarray
    information: np.ndarray  # Minus the Hessian.
    predicted: np.ndarray
    jacobian: np.ndarray
    converged: bool = False

    @property
    def on_bound(self) -> np.ndarray:
        """For each parameter, whether it is at a bound."""
        return (self.z == 0) | (self.z == 1)


@eqx.filter_jit
def _noise_derivatives(
    noise: Noise, y: Float[Numbers, " rows"], mu: Float[Numbers, " rows"], log_spread: Number
) -> tuple[Float[Array, "rows 2"], Float[Array, "rows 2 2"]]:
    """Each observation's gradient and Hessian in its prediction and in log spread."""

    def one(point: Float[Array, "2"], y: Scalar) -> Scalar:
        return noise.log_density(y, point[0], jnp.exp(point[1]))

    points = jnp.stack([mu, jnp.full_like(mu, log_spread)], axis=1)
    return jax.vmap(jax.grad(one))(points, y), jax.vmap(jax.hessian(one))(points, y)


def examine(problem: Problem, z: np.ndarray, order: int = 2) -> Peak | None:
    """The likelihood at z, at its best spread; None if the solve fails there.

    With `order` 1 the information leaves out the predictions' own curvature.
    """
    if (found := derivatives(problem.predictor, problem.box, z, order)) is None:
        return None
    mu, jacobian, *second = found
    p, spreads = len(z), problem.best_spreads(mu)
    gradient, hessian = np.zeros(p + len(spreads)), np.zeros((p + len(spreads),) * 2)
    for k, (block, spread) in enumerate(zip(problem.blocks, spreads, strict=True), p):
        rows, own = block.rows, jacobian[block.rows]
        point = problem.cases.values[rows], mu[rows], np.array(np.log(spread))
        slope, bend = map(np.asarray, _noise_derivatives(block.noise, *point))
        hessian[:p, :p] += own.T @ (bend[:, 0, :1] * own)
        hessian[:p, :p] += np.tensordot(slope[:, 0], second[0][rows], 1) if second else 0.0
        hessian[k, :p] = hessian[:p, k] = bend[:, 0, 1] @ own
        hessian[k, k] = bend[:, 1, 1].sum()
        gradient[:p] += slope[:, 0] @ own
        gradient[k] = slope[:, 1].sum()
    if not np.isfinite(hessian).all():
        return None
    value = float(problem.log_likelihood(mu, spreads))
    return Peak(z, spreads, value, gradient, -(hessian + hessian.T) / 2, mu, jacobian)


def principal_axes(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Columns A with covariance A Aᵀ, and the scaled curvature (negative at a saddle) of each."""
    scale = np.sqrt(np.abs(np.diag(information)) + _WIDEST**-2)
    curvatures, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    directions = vectors / scale[:, None]
    known = np.where(np.abs(curvatures) < _FLAT, 0.0, np.abs(curvatures))
    floor = (np.abs(directions).max(axis=0) / _WIDEST) ** 2
    return directions / np.sqrt(np.maximum(known, floor)), curvatures


def polish(problem: Problem, z: np.ndarray) -> Peak | None:
    """Climb from z to the peak by Newton's method within the bounds."""
    peak = examine(problem, z)
    for _ in range(_NEWTON_STEPS):
        if peak is None:
            return None
        step, gain = _newton_step(peak)
        if gain < 1e-9 and np.array_equal(_advance(peak.z, step) % 1 == 0, peak.on_bound):
            return peak._replace(converged=True)
        for length in 0.25 ** np.arange(8 if gain > 1e-6 else 1):
            trial = examine(problem, _advance(peak.z, length * step))
            if trial is not None and trial.log_likelihood > peak.log_likelihood - 1e-9:
                break
        else:  # What little is left to gain may be lost in the solver's error.
            return peak._replace(converged=gain < 1e-2)
        if gain < 1e-7:
            return trial._replace(converged=True)
        peak = trial
    return peak and peak._replace(converged=_newton_step(peak)[1] < 1e-2)


def _advance(z: np.ndarray, step: np.ndarray) -> np.ndarray:
    moved = z + step
    return np.where(moved < 1e-13, 0.0, np.where(moved > 1 - 1e-13, 1.0, moved))


def _newton_step(peak: Peak) -> tuple[np.ndarray, float]:
    """The best step for the local quadratic at a fixed spread, and the gain that it promises."""
    p = len(peak.z)
    gradient, information = peak.gradient[:p], peak.information[:p, :p]
    held = ((peak.z == 0) & (gradient < 0)) | ((peak.z == 1) & (gradient > 0))
    step, free = np.zeros_like(peak.z), np.flatnonzero(~held)
    if not free.size:
        return step, 0.0
    axes, _ = principal_axes(information[np.ix_(free, free)])
    # With root = A⁻¹, the gain g·d - |root d|²/2 is greatest where |root d - Aᵀg| is least.
    root, target = np.linalg.inv(axes), axes.T @ gradient[free]
    step[free] = lsq_linear(root, target, (-peak.z[free], 1 - peak.z[free]), method="bvls").x
    return step, float(gradient @ step - np.sum((root @ step[free]) ** 2) / 2)
