"""The chance that one imported case starts a major outbreak."""

from typing import cast

import jax.numpy as jnp
from jax import Array

from ..errors import InputError
from ..models.base import Model
from ..numerics.attempts import Attempt, value_or_raise
from ..numerics.driver import cascade
from ..numerics.types import RealLike
from .families import family, linear_model
from .introduction import as_times, blank_bad_times, type_index
from .ode import branching, methods
from .ode.linearise import OdeModel, is_constant, refuse_infecting_pulses, require_matrices


def emergence_probability(model: Model, start: RealLike, kind: str | int | None = None) -> Array:
    """The chance that the chain of infection from one case never dies out while infection is rare.

    The case enters the infected compartment `kind` (by default the first) at the time `start`, in
    the model's own unit. An array of times costs no more than one, and gives a result of its
    shape. The model is a compartment model or a `LinearODE`, before any intervention. Every flow
    from outside into an infected compartment is a new case, whatever `new_infections` says. The
    chance is 0 on every date if R0 is at most 1.

    >>> round(float(sj.emergence_probability(sj.load_model("plain_sir"), 0.0)), 6)
    0.666667
    """
    model = linear_model(model)
    if family(model, "methods") is not methods:
        raise InputError(
            f"The chance of emergence needs a compartment model or a LinearODE, but this is a "
            f"{type(model).__name__}: it gives the mean number of new cases, and not their "
            "distribution. Write the model as flows between compartments."
        )
    refuse_infecting_pulses(model, "the chance of emergence")
    require_matrices(model, "the chance of emergence")
    index, start = type_index(model, kind), as_times(model, start, "start")
    solve = branching.constant if is_constant(cast("OdeModel", model)) else branching.periodic
    found = cascade([Attempt(solve, "forward")], (model, jnp.ravel(start)))
    chances = value_or_raise(found, "the chance of emergence")
    return chances[:, index].reshape(start.shape) * blank_bad_times(model, start)
