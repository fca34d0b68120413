"""`project`: what follows the last count of a fit, and what a change of parameters would avert."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from ...epidemic import methods as epidemic
from ...errors import InputError, SolveError
from ...models.named.base import NamedModel
from ...models.named.compartments import Compartments
from ...models.spec.schema import ObservedTable
from ...numerics.checks import seed_of, whole_number
from ...numerics.types import Real
from ..calibration.diagnostics import warn
from ..calibration.interval import Interval
from ..calibration.predictor import Predictor, expected
from ..calibration.problem import Spans, in_model_time, predictor_of
from ..calibration.result import Fit
from .draws import draw
from .result import LEFT_OUT, Bands, Projection
from .scenarios import Changes, Scenarios

MAX_TIMES = 5000
_ENDS = (0.025, 0.975)
# Counts are cheap beside a solve, so each draw of the parameters gets several.
_COUNTS_PER_DRAW = 10


def project(
    fit: Fit,
    times: ArrayLike,
    scenarios: Mapping[str, Changes] | None = None,
    *,
    seed: int = 0,
    draws: int = 400,
) -> Projection:
    """The counts that should follow a fit's last one, with 95% bands, and what scenarios avert.

    Args:
        fit: The result of `fit` or `load_fit`.
        times: Ascending dates or values of t, after the last count. An observed flow is summed
            since the time before, and for the first since the last count.
        scenarios: For each name, the parameters that change at the last count. A value is a number
            or an expression in the values then in force, such as "beta / 2".
        seed: Chooses the draws.
        draws: How many sets of parameters are drawn. All scenarios use the same ones.

    >>> result = sj.fit(sj.load_model("france_fit"), "france_2020", derived=False)
    >>> ahead = sj.project(result, [25, 30], {"stricter": {"contacts": "contacts / 2"}}, draws=50)
    >>> ahead.averted["stricter"].lower > 0
    True
    """
    _require_usable(fit)
    seed, draws = seed_of(seed), whole_number(draws, "draws", 40, 100_000)
    begin = last_count(fit)
    asked, t = _times(fit, times, begin)
    plan = Scenarios(fit.model, begin, {} if scenarios is None else scenarios)
    predictor = _predictor(fit, plan.model, begin, t)
    # With plain numbers the predictor raises the solver's reason.
    central = np.array(
        [
            predictor(values) if (mu := expected(predictor, values)) is None else mu
            for values in plan.values({})
        ]
    )
    drawn = draw(fit, draws, np.random.default_rng([seed, 0]))
    solved = [_solved(predictor, plan, each) for each in drawn.parameters]
    kept = [index for index, each in enumerate(solved) if each is not None]
    if 2 * len(kept) < draws:
        raise SolveError(
            f"The model could be solved for only {len(kept)} of {draws} draws of its parameters. "
            "Narrow the bounds in [fit] to values for which it can be simulated, and fit again."
        )
    samples = np.stack([each for each in solved if each is not None], axis=1)

    rows = len(fit.all_parts) * len(t)
    curves = {
        name: _bands(fit, mu[:rows], sample[:, :rows], drawn.spreads[kept], seed)
        for name, mu, sample in zip(plan.changes, central, samples, strict=True)
    }
    totals, sampled = central[:, rows:].sum(axis=-1), samples[..., rows:].sum(axis=-1)
    averted = _intervals(plan, totals[0] - totals, sampled[0] - sampled)
    notes = plan.overridden(float(t[-1]))
    if len(kept) < draws:
        notes.append(
            f"{draws - len(kept)} of {draws} draws could not be solved and were left out, so the "
            "bands may be too narrow."
        )
    for name, mu in zip(list(plan.changes)[1:], central[1:], strict=True):
        if np.array_equal(mu, central[0]):
            notes.append(
                f"The scenario {name!r} changes nothing: its values are in force already, or only "
                "the initial state or an earlier intervention reads them."
            )
    warn(notes)
    return Projection(
        fit=fit,
        times=asked,
        t=t,
        begin=begin,
        curves=curves,
        infections=_intervals(plan, totals, sampled),
        averted=dict(list(averted.items())[1:]),
        draws=len(kept),
        seed=seed,
        notes=(LEFT_OUT, *notes, *(f"From the fit: {note}" for note in fit.notes)),
    )


def last_count(fit: Fit) -> float:
    """The t of the latest count that the fit used."""
    return float(in_model_time(fit.model, fit.cases.times, fit.cases.source).max())


def _require_usable(fit: object) -> None:
    if not isinstance(fit, Fit):
        raise InputError(
            f"project takes the result of sj.fit or sj.load_fit, not {type(fit).__name__}."
        )
    if not np.isfinite(fit.covariance).all():
        raise InputError("The fit has no covariance to draw from. Fit again with narrower bounds.")


def _times(fit: Fit, times: ArrayLike, begin: float) -> tuple[np.ndarray, np.ndarray]:
    """The times as dates or numbers, and as t."""
    try:
        asked = np.atleast_1d(np.asarray(times))
        asked = asked.astype(float if asked.dtype.kind in "iuf" else "datetime64[D]")
    except (TypeError, ValueError):
        raise InputError("times must be numbers, or dates such as '2020-04-15'.") from None
    if asked.ndim != 1 or not 1 <= len(asked) <= MAX_TIMES:
        raise InputError(f"times must be a list of 1 to {MAX_TIMES:,} times.")
    t = in_model_time(fit.model, asked, "times")
    if not (np.isfinite(t).all() and (np.diff(t, prepend=begin) > 0).all()):
        raise InputError(
            f"times must be finite, ascending and after the last count, at t = {begin:.10g}."
        )
    return asked, t


def _predictor(fit: Fit, model: NamedModel, begin: float, t: np.ndarray) -> Predictor:
    """Of each series at the times, and then of each flow of infections over all of them."""
    assert model.fit_table is not None
    observed = []
    for index, own in enumerate(model.fit_table.observed.values()):
        groups = [part.group for part in fit.all_parts if part.observed == index]
        observed.append((own, [Spans.up_to(t, begin, own.observe, group) for group in groups]))
    if isinstance(model, Compartments):
        infections = model.infections or model.new_infections
    else:
        infections = epidemic.solvers(model).names(model)[1][:1]
    whole = [Spans(0, np.array([begin]), t[-1:])]
    observed += [(ObservedTable(observe=flow), whole) for flow in infections]
    return predictor_of(model, observed, begin)


def _solved(predictor: Predictor, plan: Scenarios, drawn: Mapping[str, Real]) -> np.ndarray | None:
    """A row for each scenario. If one fails, the draw cannot be compared and all are dropped."""
    try:
        found = [expected(predictor, values) for values in plan.values(drawn)]
    except InputError:
        return None
    return None if any(each is None for each in found) else np.array(found)


def _bands(
    fit: Fit, central: np.ndarray, sample: np.ndarray, spreads: np.ndarray, seed: int
) -> dict[str, Bands]:
    random, blocks, count = np.random.default_rng([seed, 1]), fit.blocks, len(fit.all_parts)
    found = {}
    for part, mu, means in zip(
        fit.all_parts, np.split(central, count), np.split(sample, count, axis=1), strict=True
    ):
        repeated = np.broadcast_to(means, (_COUNTS_PER_DRAW, *means.shape))
        scatter = blocks[part.observed].noise.distribution(repeated, spreads[:, [part.observed]])
        counts = scatter.rvs(size=repeated.shape, random_state=random)
        ends = np.quantile(counts, _ENDS, axis=(0, 1), method="inverted_cdf").astype(float)
        found[part.name] = Bands(mu, *_ends(means), *ends)
    return found


def _ends(sample: np.ndarray) -> np.ndarray:
    # These quantiles enclose 95% on average, however few the draws. NumPy's usual ones enclose
    # less.
    return np.quantile(sample, _ENDS, axis=0, method="weibull")


def _intervals(plan: Scenarios, values: np.ndarray, samples: np.ndarray) -> dict[str, Interval]:
    return {
        name: Interval(float(value), *_ends(sample).tolist())
        for name, value, sample in zip(plan.changes, values, samples, strict=True)
    }
