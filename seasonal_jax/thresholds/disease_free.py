"""The disease-free state of a compartment model, for users."""

import jax.numpy as jnp
from jax import Array, lax

from ..errors import InputError
from ..models.named.compartments import Compartments
from ..numerics.attempts import Attempt, Estimate, value_or_raise
from ..numerics.checks import as_real
from ..numerics.driver import cascade
from ..numerics.period_mesh import even_mesh
from ..numerics.types import RealLike
from ..status import Method, Status
from .ode.disease_free import disease_free
from .ode.linearise import about, is_constant
from .ode.sampling import sample_rates
from .ode.structure import structure


def disease_free_state(model: Compartments, times: RealLike = 0.0) -> dict[str, Array]:
    """Each compartment at `times`, in the steady or periodic state that R0 and r refer to.

    It is the state reached without infection from `[disease_free]`, before any intervention.
    Times and sizes are in the model's own units, and the sizes are differentiable.

    >>> state = sj.disease_free_state(sj.load_model("measles_school_terms"))
    >>> round(float(state["S"])), round(float(state["R"]))
    (500000, 4500000)
    """
    if not isinstance(model, Compartments):
        raise InputError(
            f"Only a compartment model has a disease-free state, not {type(model).__name__}."
        )
    is_constant(model)
    found = cascade([Attempt(_states, "forward")], (model, as_real(times, "times", None)))
    return dict(zip(model.names, value_or_raise(found, "the disease-free state"), strict=True))


def _states(subject: tuple[Compartments, Array]) -> Estimate:
    model, times = subject
    state, error, status = disease_free(model, structure(model.spec).every)
    system = lax.stop_gradient(about(model, state))
    seen = sample_rates(system, even_mesh(system.edges)).status
    status = jnp.where(status == Status.OK, seen, status)
    status = jnp.where(jnp.isfinite(times).all(), status, Status.INVALID_INPUT)
    sizes = [jnp.broadcast_to(size, times.shape) for size in state(times)]
    return Estimate(sizes, error, status, Method.COLLOCATION)
