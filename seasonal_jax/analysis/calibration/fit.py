"""`fit`: estimates and intervals from a model's `[fit]` table and series of counts."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent import futures
from numbers import Integral
from typing import Any

import numpy as np

from ...errors import InputError, SolveError
from ...models.named.base import NamedModel
from ...numerics.checks import seed_of
from ..quantities import HEADLINES
from . import diagnostics, search
from .curvature import Peak, polish
from .derived import compile_quantity, derived_intervals
from .noise import SMALLEST_MEAN
from .objective import LogDeviance
from .predictor import derivatives
from .problem import Problem, pose
from .profile import profile_intervals
from .result import Curve, Fit
from .uncertainty import Uncertainty, parameter_intervals, spread_intervals, uncertainty_at

MAX_STARTS = 4096
# Optima this close to the best in log-likelihood are all polished before one is chosen.
_CLOSE_SECOND = 2.0

# Announces a stage and its number of steps, and returns the function that counts one step.
Stage = Callable[[str, int | None], Callable[[], None]]


def fit(
    model: NamedModel,
    data: object,
    *,
    starts: int | None = None,
    seed: int = 0,
    profile: bool = False,
    derived: bool = True,
    progress: bool = True,
    **reading: Any,
) -> Fit:
    """Maximum-likelihood estimates, with 95% intervals, of the parameters in the `[fit]` table.

    Anything that weakens the result (an estimate on a bound, parameters that cannot be told apart,
    starts that disagree) is in `.notes`, and is also given as a `SeasonalWarning`.

    Args:
        model: A compartment or renewal model. Its parameter values are the first start.
        data: The result of `read_cases`, or a source for it; `reading` are then its options.
            With `by` or `[[fit.series]]` it is the file or data frame that holds all the series.
        starts: How many starts are optimised at once. The default is 32, or 8 for a renewal model.
        seed: Chooses the other starts.
        profile: Also compute profile-likelihood intervals, in `.profile`.
        derived: Carry the intervals through to R0, the growth rate and the final size.
        progress: Show a progress bar on standard error, if that is a terminal or a notebook.

    >>> result = sj.fit(sj.load_model("france_fit"), "france_2020", derived=False)
    >>> round(result.estimates["q"].value, 4)
    1.6835
    """
    problem = pose(model, data, reading)
    objective = LogDeviance(problem)
    starts = (32 if objective.steps else 8) if starts is None else starts
    _check_request(problem, starts, seed)
    with _progress_bar(progress) as stage, _compiling_ahead(problem, derived) as compiled:
        if not objective.steps:  # The search itself needs the first of them.
            stage("Compiling", None)
            futures.wait(compiled[:1])
        ends, heights = _explore(objective, int(starts), int(seed), stage)
        stage("Newton's method", None)
        futures.wait(compiled[:1])
        peak = _best_peak(problem, ends, heights)
        known = uncertainty_at(problem, peak)
        curve = _curve(problem, peak, known)
        notes = [
            *problem.notes,
            *diagnostics.about_the_peak(problem, peak, known),
            *diagnostics.about_the_starts(problem, peak, known, ends, heights),
            *diagnostics.about_the_residuals(problem, peak, curve.residuals),
        ]
        quantities, profiled, profiled_quantities = {}, {}, {}  # type: ignore[var-annotated]
        if derived:
            stage("R0, r and final size", None)
            futures.wait(compiled)
            quantities, failures = derived_intervals(problem, peak, known)
            notes += failures
        if profile:
            tick = stage("Profiles", len(peak.z) + len(quantities))
            profiled, profiled_quantities, failures = profile_intervals(
                problem, peak, known, list(quantities), tick
            )
            notes += failures
    diagnostics.warn(notes)
    axes = problem.box.slopes(peak.z)[:, None] * known.axes
    return Fit(
        estimates=parameter_intervals(problem, peak, known),
        spread=spread_intervals(problem, peak, known),
        derived=quantities,
        profile=profiled,
        derived_profile=profiled_quantities,
        log_likelihood=peak.log_likelihood,
        covariance=axes @ axes.T,
        model=problem.model_at(peak.z),
        cases=problem.cases,
        curve=curve,
        starts=int(starts),
        starts_agreeing=diagnostics.count_agreeing(ends, heights),
        seed=int(seed),
        notes=tuple(notes),
        parts=problem.parts if problem.parts[1:] else (),
    )


def _check_request(problem: Problem, starts: object, seed: object) -> None:
    if not isinstance(starts, Integral) or not 1 <= int(starts) <= MAX_STARTS:
        raise InputError(f"starts must be a whole number from 1 to {MAX_STARTS}, not {starts!r}.")
    seed_of(seed)
    unknowns = problem.unknowns
    if len(problem.cases) < unknowns:
        raise InputError(
            f"{problem.cases.source}: {len(problem.cases)} count(s) cannot settle {unknowns} "
            "unknowns. Widen `from` and `to`, or estimate fewer parameters."
        )


def _explore(
    objective: LogDeviance, count: int, seed: int, stage: Stage
) -> tuple[np.ndarray, np.ndarray]:
    """Where the starts end, and the log-likelihood there by the search's own solver."""
    problem = objective.problem
    first = problem.box.position(problem.predictor.model.parameter)
    batches = search.candidates(first, problem.box.lower == 0, count, seed)
    stage("Compiling", None)
    objective.refine(batches[0], share=0.75, tolerance=0.05)
    points = search.screen(objective.losses, batches, stage("Choosing starts", len(batches)))
    strides = 40 if objective.steps else 15  # An error-controlled solve costs far more.
    points = search.adam(objective, points, strides, stage("Adam", strides))
    objective.refine(points, share=0.75, tolerance=0.01)
    while True:
        objective.rank(points)
        # A change of d in the loss is one of about n d / 2 in the log-likelihood.
        points = search.lbfgs(objective, points, 1e-5 / len(problem.cases), stage("L-BFGS", None))
        heights = objective.rank(points)
        # The best point may lie where rates are faster, and the steps too long, than at the starts.
        best = np.repeat(points[[np.argmax(heights)]], count, axis=0)
        if not objective.refine(best, share=1.0, tolerance=0.002):
            return points, heights


def _best_peak(problem: Problem, ends: np.ndarray, heights: np.ndarray) -> Peak:
    peaks: list[Peak] = []
    tried: list[int] = []
    for index in np.argsort(-heights):
        if len(tried) == 4 or (peaks and heights[index] < heights.max() - _CLOSE_SECOND):
            break
        same_place = any(np.abs(ends[index] - ends[other]).max() < 0.01 for other in tried)
        same_ridge = peaks and heights[index] > heights.max() - 1e-3
        if not same_place and not same_ridge:
            tried.append(index)
            peaks += filter(None, [polish(problem, ends[index])])
    if not peaks:
        z = ends[np.argmax(heights)]
        # With plain numbers this raises the solver's reason.
        problem.predictor(problem.box.named(z))
        raise SolveError(
            "The likelihood or its derivatives are not finite at any start. Narrow the bounds in "
            "[fit] to values for which the model can be simulated."
        )
    peak = max(peaks, key=lambda peak: peak.log_likelihood)
    for block in problem.blocks:
        cases = problem.cases.take(block.rows)
        if block.noise.spread != "sd":
            cases.refuse(
                (peak.predicted[block.rows] <= SMALLEST_MEAN) & (cases.values > 0),
                "where even the best fit expects no case at all, a count must be 0",
                "Begin later with `from`, or check `start` and the initial state.",
            )
    return peak


def _curve(problem: Problem, peak: Peak, known: Uncertainty) -> Curve:
    mu = peak.predicted
    with np.errstate(all="ignore"):
        half = np.nan_to_num(known.half_width(peak.jacobian) / np.abs(mu), posinf=0.0)
    factor = np.exp(np.minimum(half, 50))
    lower, upper, residuals = np.empty((3, len(mu)))
    for block, spread in zip(problem.blocks, peak.spreads, strict=True):
        noise, rows = block.noise, block.rows
        lower[rows], upper[rows] = noise.distribution(mu[rows], spread).ppf([[0.025], [0.975]])
        y = problem.cases.values[rows]
        residuals[rows] = diagnostics.quantile_residuals(noise, y, mu[rows], spread)
    return Curve(
        predicted=mu,
        lower=np.minimum(mu / factor, mu * factor),
        upper=np.maximum(mu / factor, mu * factor),
        count_lower=lower,
        count_upper=upper,
        residuals=residuals,
    )


@contextlib.contextmanager
def _compiling_ahead(problem: Problem, derived: bool) -> Iterator[list[futures.Future]]:
    """Compile the later stages on another core while the search runs; it is most of their time.

    Nothing is taken from these calls. An error in one is raised when its stage makes the same call.
    """
    worker, z = (
        futures.ThreadPoolExecutor(1),
        problem.box.position(problem.predictor.model.parameter),
    )
    try:
        yield [
            worker.submit(derivatives, problem.predictor, problem.box, z, 0),
            *(worker.submit(compile_quantity, problem, name, z) for name in HEADLINES if derived),
        ]
    finally:
        worker.shutdown(cancel_futures=True)


@contextlib.contextmanager
def _progress_bar(shown: bool) -> Iterator[Stage]:
    from rich import console, progress

    screen = console.Console(stderr=True)
    hidden = not shown or not (screen.is_terminal or screen.is_jupyter)
    columns = (
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.TimeElapsedColumn(),
    )
    bar = progress.Progress(
        *columns, console=screen, transient=True, redirect_stdout=False, disable=hidden
    )

    def stage(name: str, steps: int | None) -> Callable[[], None]:
        for task in bar.task_ids:
            bar.remove_task(task)
        task = bar.add_task(name, total=steps)
        return lambda: bar.advance(task)

    with contextlib.nullcontext() if hidden else bar:
        yield stage
