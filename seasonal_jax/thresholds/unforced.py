"""Two stand-ins for R0 that ignore the seasons: the model frozen at a date, and its average."""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..errors import Undefined
from ..models.base import Model
from ..models.multitype import AgeStructured
from ..models.periodic_matrix import PeriodicMatrix, require_births
from ..models.renewal import Renewal
from ..models.table import NO_REPETITION
from ..numerics.attempts import Attempt, Estimate, Use, first_failure, value_or_raise
from ..numerics.driver import cascade
from ..numerics.linear import matmul
from ..numerics.period_mesh import Mesh, integral
from ..numerics.perron import spectral_radius
from ..numerics.types import Numbers, RealLike
from ..status import Method, Status
from .api import estimate
from .families import family, linear_model
from .introduction import as_times, blank_bad_times
from .multitype import unforced as multitype
from .ode.linearise import OdeModel, is_constant, linearise, require_matrices
from .ode.sampling import residence, sample_rates
from .ode.system import System
from .renewal import unforced as renewal


def apparent_reproduction_number(model: Model, time: RealLike) -> Array:
    """The R0 (no unit) that the model would have if its rates stayed as they are at `time`.

    For a seasonal SIR model it is a(time) / b, roughly what an exponential fit to the first weeks
    of an outbreak reports. Unlike R0 it is no threshold. `time` is in the model's unit and may be
    an array. Interventions are left out, as they are for R0.

    >>> model = sj.load_model("flu_stages")  # R0 is 1.5 on average, and 20% more on day 0
    >>> np.array(sj.apparent_reproduction_number(model, [0, 182.5])).round(9).tolist()
    [1.8, 1.2]
    """
    model = linear_model(model)
    family(model, "methods")
    require_births(model, "the apparent reproduction number")
    time = as_times(model, time, "time")
    require_matrices(model, "the apparent reproduction number")
    if _is_unforced(model):
        found = estimate(model, "R0")
    elif isinstance(model, AgeStructured):
        found = multitype.apparent(model, time)
    else:
        found = cascade([Attempt(_frozen, "forward")], (model, time))
    return value_or_raise(found, "the apparent reproduction number") * blank_bad_times(model, time)


def averaged_reproduction_number(model: Model) -> Array:
    """The R0 (no unit) that the model would have with each rate replaced by its seasonal mean.

    It can lie on the other side of 1 from the true R0. For a compartment model the means are those
    of F and V along the disease-free state.

    >>> round(float(sj.averaged_reproduction_number(sj.load_model("flu_stages"))), 9)
    1.5
    """
    return value_or_raise(averaged_estimate(model), "the averaged reproduction number")


def averaged_estimate(model: Model, use: Use = Use.REPEATEDLY) -> Estimate:
    """`averaged_reproduction_number` with a status. A failed solve is NaN and raises nothing."""
    model = linear_model(model)
    family(model, "methods")
    require_births(model, "the averaged reproduction number")
    if _is_unforced(model):
        return estimate(model, "R0", use=use)
    require_matrices(model, "the averaged reproduction number")
    if isinstance(model, AgeStructured):
        return multitype.averaged(model)
    return cascade([Attempt(_averaged, "forward")], model, use)


def _is_unforced(model: Model) -> bool:
    if isinstance(model, Renewal):
        if model.forcing is not None and not model.forcing.repeats:
            raise Undefined(NO_REPETITION)
        return model.forcing is None
    if isinstance(model, PeriodicMatrix | AgeStructured):
        return False
    return is_constant(cast("OdeModel", model))


def _frozen(subject: tuple[Renewal | PeriodicMatrix | OdeModel, Array]) -> Estimate:
    model, time = subject
    if isinstance(model, Renewal):
        assert model.forcing is not None
        return _scaled(model, model.forcing(time))
    if isinstance(model, PeriodicMatrix):
        season = time.ravel().astype(int) % model.period
        births, survival = model.split()
        F, V = births[season], np.eye(model.types) - survival[season]
        status = jnp.asarray(Status.OK.value)
    else:
        system, mesh, status, _ = linearise(model, adaptive=False)
        status = _checked(system, mesh, status)
        rates = system.rates(jnp.mod(time.ravel(), system.edges[-1]))
        F, V = (jnp.moveaxis(matrix, -1, 0) for matrix in rates)
    values, finite = lax.map(lambda pair: _next_generation(*pair), (F, V))
    return _of_matrices(values.reshape(time.shape), finite.all(), status)


def _averaged(model: Renewal | PeriodicMatrix | OdeModel) -> Estimate:
    if isinstance(model, Renewal):
        assert model.forcing is not None
        return _scaled(model, model.forcing.mean)
    if isinstance(model, PeriodicMatrix):
        births, survival = model.split()
        F, V = births.mean(0), np.eye(model.types) - survival.mean(0)
        return _of_matrices(*_next_generation(F, V), jnp.asarray(Status.OK.value))
    system, mesh, status, _ = linearise(model, adaptive=True)
    means = integral(lambda t: jnp.stack(system.rates(t)), system.edges, mesh) / system.edges[-1]
    F, V = means + system.pulses_as_rates() if system.has_pulses else means
    return _of_matrices(*_next_generation(F, V), _checked(system, mesh, status))


def _scaled(model: Renewal, factor: Array) -> Estimate:
    found = renewal.solve(model, "R0")
    return found._replace(
        value=factor * found.value, error=jnp.max(factor, initial=0.0) * found.error
    )


def _checked(system: System, mesh: Mesh, status: Array) -> Array:
    """`status`, or else what a sample of the period finds wrong with the rates."""
    found = sample_rates(lax.stop_gradient(system).lean(), mesh).status
    return first_failure((status != Status.OK, status), otherwise=found)


def _next_generation(F: Numbers, V: Numbers) -> tuple[Array, Array]:
    """The spectral radius of F V⁻¹, and whether it is finite."""
    stay = residence(V)
    return spectral_radius(matmul(cast(Array, F), stay.time)), stay.finite


def _of_matrices(value: Array, finite: Array, status: Array) -> Estimate:
    status = first_failure((status != Status.OK, status), (~finite, Status.NO_EXIT))
    return Estimate(value, 0.0, status, Method.NEXT_GENERATION_MATRIX)
