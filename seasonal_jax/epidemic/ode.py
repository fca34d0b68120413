"""A compartment model as diffrax takes it."""

from collections.abc import Mapping
from typing import cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..errors import InputError
from ..models.named.compartments import Compartments
from ..numerics.checks import as_real, concrete, enforce, finite
from ..numerics.types import Real, Scalar
from ..symbolic.arithmetic import library

_MOST_JUMPS = 1_000_000


class _VectorField(eqx.Module):
    """It holds no numbers, so that a solve with other parameters does not compile again."""

    structure: jax.tree_util.PyTreeDef = eqx.field(static=True)
    parameters: tuple[str, ...] = eqx.field(static=True)

    def __call__(
        self, t: Real, y: Mapping[str, Scalar], args: Mapping[str, Real] | None
    ) -> dict[str, Scalar]:
        if missing := [name for name in self.parameters if name not in (args or {})]:
            raise InputError(f"The term needs args=ode.args, with a value for {missing[0]!r}.")
        model = jax.tree.unflatten(self.structure, [(args or {})[name] for name in self.parameters])
        state = jnp.concatenate([jnp.ravel(y[name]) for name in model.names])
        rates = model.flow_rates(t, state, model.parameters_at(t))
        changes = model.spec.changes(model.names, model.flows) @ rates
        return cast(dict[str, Array], model.by_compartment(changes))


class ODE(eqx.Module):
    """What `ode` returns: `term`, `y0` and `args` for `diffrax.diffeqsolve`, and `jump_ts`."""

    term: diffrax.ODETerm
    y0: dict[str, Scalar]
    args: dict[str, Array]
    _model: Compartments = eqx.field(repr=False)

    def jump_ts(self, t0: float, t1: float) -> Float[Array, " jumps"] | None:
        """The times between t0 and t1 at which a rate jumps, in order, or None if there are none.

        Under `jit` or `vmap`, jumps whose times are traced may also lie outside that span.
        """
        model = self._model
        given = [concrete(as_real(t, name)) for t, name in ((t0, "t0"), (t1, "t1"))]
        ends = [end for end in given if end is not None]
        if len(ends) < len(given):
            raise InputError("t0 and t1 decide how many jumps there are, so neither can be traced.")
        enforce(finite(end, "Each of t0 and t1") for end in ends)
        low, high = sorted(map(float, ends))
        changes = model.scope()([each.at for each in model.spec.table.interventions])
        xp = library(changes)
        times = [changes]
        # An intervention may move the jumps of a season, so each stretch has its own.
        for begin in [-np.inf, *changes]:
            end = xp.min(xp.where(changes > begin, changes, np.inf), initial=np.inf)
            in_force = model.environment(model.parameters_after(changes <= begin))
            for forcing in in_force.forcings.values():
                if not forcing.smooth:
                    jumps = forcing.jumps
                    if forcing.repeats:
                        jumps = _periods(low, high, forcing.period) + jumps % forcing.period
                    due = (jumps > begin) & (jumps < end)
                    times.append(library(due).where(due, jumps, np.inf).ravel())
        every = library(*times).concatenate(times)
        if (known := concrete(every)) is None:
            return jnp.sort(jnp.minimum(every, 2 * high - low + 1))
        distinct, first = np.unique(known, return_index=True)
        within = first[(distinct > low) & (distinct < high)]
        return jnp.asarray(every[within]) if len(within) else None  # diffrax takes no empty list.


def _periods(low: float, high: float, period: Real) -> Float[np.ndarray, "periods 1"]:
    """The start of each period that meets the span."""
    known = concrete(period)
    if known is None:
        raise InputError("The period decides how many jumps there are, so it cannot be traced.")
    first, last = np.floor(low / known), np.floor(high / known)
    if last - first > _MOST_JUMPS:
        raise InputError(f"From t0 to t1 there are over {_MOST_JUMPS:,} periods. Shorten the span.")
    return np.arange(first, last + 1)[:, None] * period


def ode(model: Compartments) -> ODE:
    """A compartment model for your own `diffrax.diffeqsolve`, seasons and interventions included.

    The state `y0` is a dict by compartment and holds at `model.start`; `args` is a dict of the
    parameters. Times and rates are in the model's units. Nothing checks such a solve: choose an
    absolute tolerance far below the fewest infected who may start a later wave.

    >>> import diffrax
    >>> problem = sj.ode(sj.load_model("france_two_phase"))
    >>> steps = diffrax.PIDController(rtol=1e-9, atol=1e-9, jump_ts=problem.jump_ts(0, 300))
    >>> run = diffrax.diffeqsolve(
    ...     problem.term, diffrax.Tsit5(), 0, 300, None, problem.y0, problem.args,
    ...     stepsize_controller=steps,
    ... )
    >>> round(float(run.ys["R"][-1]))
    22601
    """
    if not isinstance(model, Compartments):
        raise InputError(f"Only a compartment model has flows, not a {type(model).__name__}.")
    if model.spec.pulses:
        raise InputError(
            "A pulse changes the state at once, which a term of diffrax cannot do. For a solver of "
            "your choice, use sj.simulate(model, times, solver=...)."
        )
    field = _VectorField(jax.tree.structure(model), model.spec.parameters)
    y0 = cast(dict[str, Array], model.by_compartment(model.initial_state()))
    args = {name: jnp.asarray(value) for name, value in model.parameters.items()}
    return ODE(diffrax.ODETerm(field), y0, args, model)
