"""A model whose new infections are multiplied by a constant in the same window of every period."""

from collections.abc import Callable
from typing import TYPE_CHECKING, cast

import jax.numpy as jnp
import numpy as np

from ..errors import InputError
from ..models.base import Model
from ..models.forcing import Steps
from ..models.linear_ode import LinearODE
from ..models.multitype import AgeStructured
from ..models.periodic_matrix import PeriodicMatrix
from ..models.renewal import Renewal
from ..numerics.types import Real
from ..thresholds.families import family, linear_model

if TYPE_CHECKING:
    from ..models.named.compartments import Compartments


def period_of(model: Model) -> Real:
    """The period of the model's seasons, which R0 and r need for a date to have a meaning."""
    model = linear_model(model)
    family(model, "methods")
    period = getattr(model.forcing if isinstance(model, Renewal) else model, "period", None)
    if period is None:
        raise InputError(
            "The model has no seasons, so for R0 and the growth rate every date is alike. "
            "Give it a period and a forcing, or ask about 'final_size'."
        )
    return period


def with_campaign(model: Model, start: float, length: float, multiplier: float) -> Model:
    """The model under the campaign. Other values of the three numbers share its programs."""
    model, period = linear_model(model), float(period_of(model))
    if isinstance(model, PeriodicMatrix):
        during = (np.arange(model.period) - start) % period < length
        factors = np.where(during, multiplier, 1.0)[:, None, None]
        births, survival = model.split("the effect of a campaign")
        return PeriodicMatrix(births * factors, survival)
    start %= period
    window = Steps([start, start + length], [multiplier, 1.0], period)
    if isinstance(model, Renewal):
        assert model.forcing is not None
        return Renewal(model.kernel, model.forcing * window)
    if not isinstance(model, LinearODE | AgeStructured):
        return _compartments_with(cast("Compartments", model), window)
    jumps = jnp.append(model.breakpoints, window.breakpoints)
    if isinstance(model, LinearODE):
        return LinearODE(lambda t: window(t) * model.F(t), model.V, period, jumps)
    infections, *transitions = model.functions.values()
    kind: Callable[..., AgeStructured] = type(model)
    return kind(
        lambda t, age: window(t) * infections(t, age),
        *transitions,
        period,
        model.max_age,
        jumps,
        model.ages[:-1],
    )


def _compartments_with(model: "Compartments", window: Steps) -> "Compartments":
    for flow in model.spec.all_flows:
        if flow.label in model.new_infections and flow.source in model.infected:
            raise InputError(
                f'The new infections "{flow.label}" leave an infected compartment, so cutting them '
                "would also prolong that stage. For a campaign, leave them out of new_infections."
            )
    name = "campaign"
    while any(taken.startswith(name) for taken in model.spec.kinds):
        name += "_"
    begins, ends, factor = (f"{name}_{word}" for word in ("begins", "ends", "factor"))
    data = model.description
    data["parameters"] |= dict(
        zip((begins, ends, factor), map(float, (*window.starts, window.values[0])), strict=True)
    )
    steps = {"type": "steps", "starts": [begins, ends], "values": [factor, 1.0]}
    data["forcing"] = data.get("forcing", {}) | {name: steps}
    data["flows"] = {
        flow.label: f"{name} * ({flow.amount})"
        if flow.label in model.new_infections
        else flow.amount
        for flow in model.flows
        if not flow.is_move
    }
    return type(model)(**data)
