"""From parameter values to the expected counts, and to their exact derivatives."""

from collections.abc import Iterator, Mapping
from itertools import combinations_with_replacement
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...epidemic import methods as epidemic
from ...epidemic.compartments import cycles
from ...epidemic.cycle import cycle_estimate, cycle_problem
from ...epidemic.problem import Problem, Times
from ...epidemic.simulate import Trajectory, as_trajectory
from ...errors import InputError
from ...models.named.base import NamedModel
from ...numerics import compiled
from ...numerics.attempts import Attempt, Estimate, Use, value_or_raise
from ...numerics.driver import first_success, worthwhile
from ...numerics.types import Code, Numbers, Real, Vector
from ...status import Status
from .box import Box


class Reading(NamedTuple):
    """The counts of one compartment or flow.

    Count i is the level at `times[ends[i]]`, or the flow from `times[begins[i]]` to then, in the
    group `groups[i]` of the stratum `by`. Other strata are added up.
    """

    observe: str
    scale: float | str
    by: str | None
    begins: tuple[int, ...]
    ends: tuple[int, ...]
    groups: tuple[int, ...]

    @property
    def is_flow(self) -> bool:
        return "->" in self.observe


class Predictor(eqx.Module):
    """Parameter values to the expected counts of each reading in turn, from a solve at `times`."""

    model: NamedModel
    readings: tuple[Reading, ...] = eqx.field(static=True)
    times: tuple[float, ...] = eqx.field(static=True)
    earliest_start: float = eqx.field(static=True)

    def __call__(self, values: Mapping[str, Real]) -> Array:
        question = self._question(values)
        if self.on_cycle:
            cycle = value_or_raise(cycle_estimate(question.model), "the endemic cycle")
            question = question._replace(state=cycle.states[0])
        found = epidemic.solve_or_raise(question, "trajectory", "the trajectory")
        return self._counts_in(as_trajectory(question, found), question.model)

    @property
    def on_cycle(self) -> bool:
        """Whether the trajectory starts on the endemic cycle, and not from `[initial]`."""
        table = self.model.fit_table
        return table is not None and table.initial == "cycle"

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
        question, cycle = self._question(values), None
        if self.on_cycle:
            search = cycles.attempts()[self.methods().index(method)]
            arguments = map(jnp.asarray, search.arguments)
            cycle = search.solve(cycle_problem(question.model), *arguments, *search.settings)
            question = question._replace(state=cycle.value.states[0])
        run, _, status, _ = method.solve(question, *method.arguments, *method.settings)
        if cycle is not None:
            status = jnp.where(cycle.succeeded, status, cycle.status)
        return self._counts_in(as_trajectory(question, run), question.model), status

    def _question(self, values: Mapping[str, Real]) -> Problem:
        model = self.model.with_parameters(**values)
        times: Numbers = np.array(self.times)
        if not model.spec.sources([model.spec.table.start]).isdisjoint(model.spec.whole(values)):
            times = jnp.maximum(times, model.start)  # Until a later start, nothing happens.
        return Problem(model, Times(times, model.start, "A time"))

    def _counts_in(self, run: Trajectory, model: NamedModel) -> Array:
        series = {
            each.observe: (run.cumulative if each.is_flow else run.states)[each.observe]
            for each in self.readings
        }
        return self.counts(model, series)

    def counts(self, model: NamedModel, series: Mapping[str, Array]) -> Array:
        """The expected counts, from the levels and the running totals of flows at `times`."""
        return jnp.concatenate([self._read(model, x, series[x.observe]) for x in self.readings])

    def _read(self, model: NamedModel, reading: Reading, series: Array) -> Array:
        spec, times = model.spec, np.array(self.times)
        strata = epidemic.solvers(model).strata_of(model).get(reading.observe, ())
        axes = tuple(spec.strata.axis(each.name) for each in strata)
        # Groups mostly share their intervals, each of which is then worked out once.
        spans, which = np.unique([reading.begins, reading.ends], axis=1, return_inverse=True)
        begins, ends = spans
        series = series.reshape(len(times), *spec.layout.shape(axes))
        amounts = series[ends] - series[begins] if reading.is_flow else series[ends]

        def scale_at(t: Real) -> Real:
            return model.scope(model.parameters_at(t)).over(axes, reading.scale)

        moved = spec.whole(name for each in spec.table.interventions for name in each.set)
        if moved.isdisjoint(spec.sources([reading.scale])):
            amounts *= model.scope().over(axes, reading.scale)
        else:
            amounts *= jax.vmap(scale_at)((times[begins] + times[ends]) / 2)
        added = tuple(k for k, each in enumerate(strata, 1) if each.name != reading.by)
        return amounts.sum(added).reshape(len(ends), -1)[which.ravel(), np.array(reading.groups)]


def _counts_by(predictor: Predictor, method: Attempt) -> Estimate:
    mu, status = predictor.by_method({}, method)
    return Estimate(mu, 0.0, status, 0)


def expected(predictor: Predictor, values: Mapping[str, Real]) -> np.ndarray | None:
    """The expected counts at plain values, by one stored program; None if the solve fails."""
    model = predictor.model.with_parameters(**values)
    times = tuple(np.maximum(predictor.times, float(model.start)).tolist())
    moved = Predictor(model, predictor.readings, times, predictor.earliest_start)

    def solve(method: Attempt) -> Estimate:
        return jax.device_get(compiled.run(_counts_by, moved, method))

    mu, _, status, _ = first_success(predictor.methods(), solve)
    return np.asarray(mu) if Status(int(status)).succeeded and np.isfinite(mu).all() else None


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
    rows = sum(len(each.ends) for each in predictor.readings)
    shape, unit = (rows, len(z), len(z)), np.eye(len(z))
    first, second = np.empty(shape[:2]), np.empty(shape)
    methods = predictor.methods()
    effort: compiled.Effort = "heavy" if predictor.on_cycle else "usual"
    for i, j in _directions(len(z), order):

        def solve(method: Attempt, u: np.ndarray = unit[i], v: np.ndarray = unit[j]) -> Estimate:
            return jax.device_get(
                compiled.run(_along, predictor, box, method, z, u, v, effort=effort)
            )

        found, _, status, _ = first_success(methods, solve)
        if not Status(int(status)).succeeded or not np.isfinite(found[: (1, 3, 4)[order]]).all():
            return None
        mu, first[:, i], first[:, j], second[:, i, j] = found
        second[:, j, i] = second[:, i, j]
    return [mu, first, second][: order + 1]
