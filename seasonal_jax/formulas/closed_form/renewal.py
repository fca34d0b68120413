"""Closed forms for renewal models."""

from collections import Counter
from typing import Any

import sympy

from ...errors import InputError
from ...models.durations.basic import Duration
from ...models.forcing import Forcing, Harmonics, Sinusoid, Steps
from ...models.kernels import GenerationTime, Stages
from ...models.named.base import NamedModel
from ...models.named.description import from_description
from ...models.renewal import Renewal
from ...models.spec.schema import HistogramTable, StageTable
from ...numerics.types import Numbers
from ...symbolic.algebra import numbers, tidy
from .derivation import Derivation

_ARGUMENTS = {
    "fixed": ("mean",),
    "exponential": ("mean",),
    "gamma": ("mean", "shape"),
    "lognormal": ("mean", "sd"),
    "weibull": ("mean", "shape"),
    "histogram": ("edges", "weights"),
    "sinusoid": ("amplitude", "peak"),
    "harmonics": ("cos", "sin"),
    "steps": ("starts", "values"),
}


def derive(derivation: Derivation) -> None:
    """Record φₙ(s), R0 and r without seasons, and the series in the amplitude."""
    spec: Any = derivation.model.spec
    table, seasons = spec.renewal, [sympy.Symbol(name) for name in spec.seasons]
    strength = derivation.amount(getattr(table, spec.strength)).xreplace(
        dict.fromkeys(seasons, sympy.S.One)
    )
    delays, infectious = table.generation_time or table.latent or [], table.infectious or []
    total = strength * (sum(_mean(derivation, stage) for stage in infectious) if infectious else 1)
    kinds = {stage.type for stage in delays + infectious}
    if unknown := sorted(kinds - {"fixed", "exponential", "gamma", "histogram"}):
        transform = sympy.Function("phi")(derivation.s)
        derivation.notes.append(
            f"The Laplace transform of a {unknown[0]} duration has no closed form, so phi(s) "
            "stands for that of the kernel. sj.expansion gives the numbers."
        )
    else:
        transform = strength * sympy.Mul(*(_laplace(derivation, stage) for stage in delays))
        transform *= _survival_laplace(derivation, infectious) if infectious else 1
    if len(seasons) > 1:
        derivation.notes.append("Without seasons, each forcing is replaced by its own mean.")
    mean = sympy.Mul(*map(derivation.means().__getitem__, seasons))
    derivation.results["R0"] = tidy(mean * total)
    rate = (
        None
        if unknown
        else derivation.attempt(_lotka_root, derivation, mean * total, delays, infectious)
    )
    if rate is None and not unknown:
        rate = derivation.attempt(_quadratic_root, derivation, mean * transform)
    factor = "" if mean == 1 else " times the forcing's mean"
    missing = f"The growth rate has no closed form. It is the s at which phi_0(s){factor} is 1."
    derivation.record("growth_rate", rate, missing)
    derivation.add_series(transform, total, list(spec.seasons))


def _bins(
    derivation: Derivation, stage: HistogramTable
) -> list[tuple[sympy.Expr, sympy.Expr, sympy.Expr]]:
    """The mass and the two edges of each bin of a histogram."""
    edges, weights = (
        [*map(derivation.amount, stage.edges)],
        [*map(derivation.amount, stage.weights)],
    )
    return [(w / sum(weights), *edges[i : i + 2]) for i, w in enumerate(weights)]


def _mean(derivation: Derivation, stage: StageTable) -> sympy.Expr:
    if stage.type == "histogram":
        return sum(mass * (a + b) / 2 for mass, a, b in _bins(derivation, stage))
    return derivation.amount(stage.mean)


def _shape(derivation: Derivation, stage: StageTable) -> sympy.Expr:
    return derivation.amount(stage.shape) if stage.type == "gamma" else sympy.S.One


def _laplace(derivation: Derivation, stage: StageTable) -> sympy.Expr:
    s, exp = derivation.s, sympy.exp
    if stage.type == "histogram":
        bins = _bins(derivation, stage)
        derivation.spans += [b - a for _, a, b in bins]
        return sum(mass / (b - a) * (exp(-s * a) - exp(-s * b)) for mass, a, b in bins) / s
    if stage.type == "fixed":
        return exp(-s * _mean(derivation, stage))
    return (1 + s * _mean(derivation, stage) / _shape(derivation, stage)) ** -_shape(
        derivation, stage
    )


def _survival_laplace(derivation: Derivation, stages: list[StageTable]) -> sympy.Expr:
    """The transform of the chance of being in one of these stages."""
    first, *rest = stages
    laplace = _laplace(derivation, first)
    own = _mean(derivation, first) * laplace
    if first.type != "exponential":
        own = (1 - laplace) / derivation.s
        derivation.spans.append(_mean(derivation, first))
    return own + laplace * _survival_laplace(derivation, rest) if rest else own


def _lotka_root(
    derivation: Derivation,
    number: sympy.Expr,
    delays: list[StageTable],
    infectious: list[StageTable],
) -> sympy.Expr | None:
    """The root of φ₀(r) = 1 where φ₀ is R0 exp(−sL) (1 + sm)⁻ᵏ, or has one fixed stage alone."""
    kinds = [stage.type for stage in infectious]
    if kinds == ["fixed"] and not delays:
        # W₀ and W₋₁ are both real here, and one of them gives the false root 0.
        w = [sympy.LambertW(-number * sympy.exp(-number), branch) for branch in (0, -1)]
        root = sympy.Piecewise((number + w[0], number >= 1), (number + w[1], True))
        return root / _mean(derivation, infectious[0])
    if kinds not in ([], ["exponential"]) or any(stage.type == "histogram" for stage in delays):
        return None
    L, shapes = sympy.S.Zero, Counter[sympy.Expr]()
    for stage in delays + infectious:
        if stage.type == "fixed":
            L += _mean(derivation, stage)
        else:
            shapes[_mean(derivation, stage) / _shape(derivation, stage)] += _shape(
                derivation, stage
            )
    if len(shapes) != 1:
        return None if shapes else sympy.log(number) / L
    ((m, k),) = shapes.items()
    if L == 0:
        return (number ** (1 / k) - 1) / m
    return k / L * sympy.LambertW(L / (k * m) * number ** (1 / k) * sympy.exp(L / (k * m))) - 1 / m


def _quadratic_root(derivation: Derivation, transform: sympy.Expr) -> sympy.Expr | None:
    """The root of φ₀(r) = 1 for two exponential stages."""
    if not transform.is_rational_function(derivation.s):
        return None
    equation = sympy.Poly(sympy.fraction(sympy.cancel(1 - transform))[0], derivation.s)
    if equation.degree() != 2:
        return None
    # The leading coefficient is a product of mean durations, so its sign never changes.
    a, b, c = (
        equation if numbers([equation.LC()], derivation.values) > 0 else -equation
    ).all_coeffs()
    return (sympy.sqrt(tidy(b**2 - 4 * a * c)) - b) / (2 * a)


def with_names(model: Renewal) -> NamedModel:
    """A `Renewal` as a model with named parameters, such as `latent_mean` and `period`."""
    kernel, forcing = model.kernel, model.forcing
    if not isinstance(kernel, Stages | GenerationTime) or not isinstance(
        forcing, Sinusoid | Harmonics | Steps | None
    ):
        raise InputError(
            "There are no closed forms for a kernel that is a Python function, for a table, or "
            "for a product of forcings. sj.expansion and sj.threshold give numbers."
        )
    parameters: dict[str, float] = {}

    def named(name: str, value: Numbers) -> list[float] | str:
        if value.ndim:
            return value.tolist()
        parameters[name] = float(value)
        return name

    def table(part: Duration | Forcing, prefix: str) -> dict[str, list[float] | str]:
        kind = type(part).__name__.lower()
        return {"type": kind} | {k: named(prefix + k, getattr(part, k)) for k in _ARGUMENTS[kind]}

    strength = "contact_rate" if isinstance(kernel, Stages) else "mean_r0"
    renewal: dict[str, object] = {strength: named(strength, getattr(kernel, strength))}
    for key in ("latent", "infectious", "generation_time"):
        duration = getattr(kernel, "duration" if key == "generation_time" else key, None)
        if duration is not None:
            marks = [""] if len(duration.parts) == 1 else range(1, len(duration.parts) + 1)
            stages = zip(duration.parts, marks, strict=True)
            renewal[key] = [table(stage, f"{key}{mark}_") for stage, mark in stages]
    data: dict[str, object] = {"parameters": parameters, "renewal": renewal}
    if forcing is not None:
        renewal["forcing"] = "season"
        data |= {
            "period": named("period", forcing.period),
            "forcing": {"season": table(forcing, "")},
        }
    return from_description(data)
