"""From parameter values to the expected counts, and to their exact derivatives."""

from collections.abc import Iterator, Mapping
from itertools import combinations_with_replacement

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...epidemic import methods as epidemic
from ...epidemic.problem import Problem, Times
from ...epidemic.simulate import Trajectory, as_trajectory, simulate
from ...errors import InputError
from ...models.named.base import NamedModel
from ...numerics import compiled
from ...numerics.attempts import Attempt, Estimate, Use
from ...numerics.driver import first_success, worthwhile
from ...numerics.types import Code, Numbers, Real, Vector
from ...status import Status
from .box import Box


class Predictor(eqx.Module):
    """Parameter values to the expected counts.

    The model is solved at `times`. Each count is the level at one of them, `times[rows[i]]`, or the
    flow since the time before that.
    """

    model: NamedModel
    observe: str = eqx.field(static=True)
    scale: float | str = eqx.field(static=True)
    times: tuple[float, ...] = eqx.field(static=True)
    rows: tuple[int, ...] = eqx.field(static=True)
    earliest_start: float = eqx.field(static=True)

    @property
    def is_flow(self) -> bool:
        return "->" in self.observe

    def __call__(self, values: Mapping[str, Real]) -> Array:
        model, times = self._request(values)
        run = simulate(model, times)
        return self.counts(model, self._series(run))

    def accepts(self, values: Mapping[str, Real]) -> bool:
        """Whether the model takes these values, which wide bounds do not ensure."""
        try:
            self.model.with_parameters(**values)
        except InputError:
            return False
        return True

    def methods(self) -> tuple[Attempt, ...]:
        """The solvers of `simulate`, at its tolerances, the cheapest first.

        The looser one of sweeps would speed up a stiff search, but be one more program to compile.
        """
        return worthwhile(epidemic.attempts(Problem(self.model), "trajectory"), Use.REPEATEDLY)

    def by_method(self, values: Mapping[str, Real], method: Attempt) -> tuple[Array, Code]:
        """The expected counts and a status, for values that the model `accepts`.

        This has forward derivatives only, which compile in half the time of those of `simulate`.
        """
        model, times = self._request(values)
        question = Problem(model, Times(times, model.start, "A time"))
        found = method.solve(question, *method.arguments, *method.settings)
        return self.counts(model, self._series(as_trajectory(question, found.value))), found.status

    def _series(self, run: Trajectory) -> Array:
        series = (run.cumulative if self.is_flow else run.states)[self.observe]
        return series.reshape(len(series), -1).sum(axis=1)

    def _request(self, values: Mapping[str, Real]) -> tuple[NamedModel, Numbers]:
        model = self.model.with_parameters(**values)
        times: Numbers = np.array(self.times)
        if not model.spec.sources([model.spec.table.start]).isdisjoint(model.spec.whole(values)):
            times = jnp.maximum(times, model.start)  # Until a later start, nothing happens.
        return model, times

    def counts(self, model: NamedModel, series: Array) -> Array:
        """The expected counts, from the level or the running total of the flow at `times`."""
        rows, times = np.array(self.rows), np.array(self.times)
        when = (times[rows] + times[rows - 1]) / 2 if self.is_flow else times[rows]
        amounts = series[rows] - series[rows - 1] if self.is_flow else series[rows]
        return amounts * model.evaluate(self.scale, model.parameters_at(when))


def _along(
    predictor: Predictor, box: Box, method: Attempt, z: Vector, u: Vector, v: Vector
) -> Estimate:
    """The counts, their derivatives along u, along v and along both, and the status.

    One small program thus serves every order and any number of parameters.
    """

    def along_u(z: Vector) -> tuple[tuple[Array, Array], Array]:
        mu, slope, status = jax.jvp(
            lambda z: predictor.by_method(box.named(z), method), (z,), (u,), has_aux=True
        )
        return (mu, slope), status

    (mu, du), (dv, duv), status = jax.jvp(along_u, (z,), (v,), has_aux=True)
    return Estimate(jnp.stack([mu, du, dv, duv]), 0.0, status, 0)


def _directions(count: int, order: int) -> Iterator[tuple[int, int]]:
    if order == 2:
        return combinations_with_replacement(range(count), 2)
    return ((i, min(i + 1, count - 1)) for i in range(0, count if order else 1, 2))


def derivatives(
    predictor: Predictor, box: Box, z: np.ndarray, order: int
) -> list[np.ndarray] | None:
    """The counts at z and their derivatives in z up to `order`; None if the solve fails there."""
    if not predictor.accepts(box.named(z)):
        return None
    shape, unit = (len(predictor.rows), len(z), len(z)), np.eye(len(z))
    first, second = np.empty(shape[:2]), np.empty(shape)
    methods = predictor.methods()
    for i, j in _directions(len(z), order):

        def solve(method: Attempt, u: np.ndarray = unit[i], v: np.ndarray = unit[j]) -> Estimate:
            return jax.device_get(compiled.run(_along, predictor, box, method, z, u, v))

        found, _, status, _ = first_success(methods, solve)
        if not Status(int(status)).succeeded or not np.isfinite(found[: (1, 3, 4)[order]]).all():
            return None
        mu, first[:, i], first[:, j], second[:, i, j] = found
        second[:, j, i] = second[:, i, j]
    return [mu, first, second][: order + 1]
