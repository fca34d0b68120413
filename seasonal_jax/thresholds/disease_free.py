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
    Times and sizes are in the model's own units, and the sizes are differentiable. In a
    population that grows or shrinks they are the shares that settle, times the first total.

    >>> state = sj.disease_free_state(sj.load_model("measles_school_terms"))
    >>> round(float(state["S"])), round(float(state["R"]))
    (500000, 4500000)
    """
    if not isinstance(model, Compartments):
        raise InputError(
            f"Only a compartment model has a disease-free state, not {type(model).__name__}."
        )
    is_constant(model)
    ways = (False, True) if structure(model.spec).read.in_shares else (False,)
    attempts = [Attempt(_states, "forward", settings=(in_shares,)) for in_shares in ways]
    found = cascade(attempts, (model, as_real(times, "times", None)))
    sizes = model.by_compartment(value_or_raise(found, "the disease-free state"))
    return {name: jnp.asarray(size) for name, size in sizes.items()}


def _states(subject: tuple[Compartments, Array], in_shares: bool) -> Estimate:
    model, times = subject
    parts = structure(model.spec)
    state, error, status = disease_free(model, parts.read if in_shares else parts.every)
    system = lax.stop_gradient(about(model, state))
    seen = sample_rates(system.lean(), even_mesh(system.edges)).status
    status = jnp.where(status == Status.OK, seen, status)
    if parts.read.in_shares and not in_shares:  # It has grown without end, or died out.
        left = state(jnp.zeros(())).sum() > 1e-6 * model.disease_free_guess().sum()
        status = jnp.where((status == Status.OK) & left, status, Status.NOT_CONVERGED)
    status = jnp.where(jnp.isfinite(times).all(), status, Status.INVALID_INPUT)
    sizes = jnp.broadcast_to(jnp.moveaxis(state(times), 0, -1), (*times.shape, model.spec.size))
    return Estimate(sizes, error, status, Method.COLLOCATION)
