"""What a reader of R0 must be told, because the number is true and would mislead."""

import jax

from ..errors import SeasonalError
from ..models.named.base import NamedModel
from ..models.named.compartments import Compartments
from ..numerics.attempts import Attempt, Use
from ..numerics.driver import cascade
from ..thresholds.api import estimate
from ..thresholds.ode.disease_free import population_growth
from ..thresholds.ode.structure import structure


def number_at_start(model: NamedModel) -> float | None:
    """R at the start, or None if it cannot be found or is R0 by construction."""
    if not isinstance(model, Compartments) or (held := model.held_at_start()) is model:
        return None
    try:
        found = jax.device_get(estimate(held, "R0", use=Use.ONCE))
    except SeasonalError:
        return None
    return float(found.value) if found.succeeded else None


def about_the_population(model: NamedModel) -> str | None:
    """A note, if R0 and r come from the shares of a population that grows or shrinks."""
    if not isinstance(model, Compartments) or not structure(model.spec).read.in_shares:
        return None
    found = jax.device_get(cascade([Attempt(population_growth, "forward")], model, Use.ONCE))
    rate = float(found.value)
    if not abs(rate) * float(model.period or 1) > 1e-12:
        return None
    return (
        f"Without disease the population {'grows' if rate > 0 else 'shrinks'} at {abs(rate):.6g} "
        f"per {model.time_unit or 'unit of time'}. R0 and the growth rate are for the number "
        "infected, once the shares of the uninfected have settled. The share infected grows only "
        f"if the growth rate is above {rate:.6g}."
    )


def about_one_season(model: NamedModel, number: float, size: float) -> str | None:
    """A warning, if an epidemic of this size is far beyond what an R0 below 1 suggests."""
    if number >= 1:
        return None
    if isinstance(model, Compartments):
        state = model.first_states()[0]
        seeds, people = state[model.spec.rows(model.infected)].sum(), state.sum()
    else:
        seeds, people = model.initial_infected, model.population  # type: ignore[attr-defined]
    seeds, people = float(seeds), float(people)
    if not size > max(2 * seeds / (1 - number), 10 * seeds, 0.01 * people):
        return None
    causes = ["one season"] * (model.period is not None)
    causes += ["the time after an intervention"] * bool(model.spec.table.interventions)
    if not causes:
        return None
    return (
        f"R0 is {number:.4g}, and yet {size:.4g} are infected. R0 below 1 says that infection dies "
        f"out in the long run at the first rates, while {' or '.join(causes)} can carry a large "
        "epidemic on the way."
    )
