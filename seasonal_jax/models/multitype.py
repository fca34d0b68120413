"""Renewal equations with several types, as in Bacaër & Ait Dads (2011), section 2."""

import abc
from collections.abc import Callable, Iterator
from typing import NotRequired, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ..errors import InputError
from ..numerics.checks import Check, as_real, finite, non_negative, positive
from ..numerics.closures import Traced
from ..numerics.types import Flag, Number, Numbers, Real, RealLike, Scalar
from .base import Model

Rate = Callable[[Scalar, Scalar], RealLike]

# A sum that should vanish may miss by this fraction of its terms.
ROUNDING = 1e-12


class AgeStructured(Model):
    """A linear model given by matrices that depend on the time t and the age of infection τ."""

    period: Number
    max_age: Number
    breakpoints: Float[Numbers, " breakpoints"]
    age_breakpoints: Float[Numbers, " ages"] | None

    @property
    @abc.abstractmethod
    def functions(self) -> dict[str, Traced]:
        """The user's functions by name: that of new infections, then any of transitions."""

    @property
    def types(self) -> int:
        """The number of types."""
        return _size(next(iter(self.functions.values())))

    @property
    def ages(self) -> Array:
        """The ages at which the functions may jump, with `max_age` last."""
        declared = self.breakpoints if self.age_breakpoints is None else self.age_breakpoints
        return jnp.append(declared, self.max_age)

    def rates(self, t: Real, age: Real) -> list[Array]:
        """Each of `functions`, with the broadcast shape of `t` and `age` before the matrix axes."""
        t, age = jnp.broadcast_arrays(t, age)
        shape = (*t.shape, self.types, self.types)
        return [jax.vmap(f)(t.ravel(), age.ravel()).reshape(shape) for f in self.functions.values()]

    def probes(self) -> tuple[Numbers, Numbers]:
        """Times over a period and ages up to `max_age`, chosen to miss round numbers."""
        ages = np.append(np.geomspace(1.1e-4, 0.03, 16), (np.arange(24) + 0.8541) / 24)
        return (np.arange(24) + 0.381966) / 24 * self.period, ages * self.max_age

    def checks(self) -> Iterator[Check]:
        yield positive(self.period, "The period")
        yield positive(self.max_age, "max_age")
        yield finite(self.breakpoints, "Each breakpoint")
        if self.age_breakpoints is not None:
            yield non_negative(self.age_breakpoints, "Each of age_breakpoints")
        found = _inspect(lax.stop_gradient(self))
        for name, (largest, repeats) in zip(self.functions, found["each"], strict=True):
            yield finite(largest, f"Each entry of {name}(t, tau) up to max_age")
            yield Check(
                repeats,
                f"{name}(t, tau) must repeat in t with the stated period. Correct the period, or "
                "read a table at t % period",
            )
        name = next(iter(self.functions))
        yield Check(
            found["least"] >= 0,
            f"Each entry of {name}(t, tau) counts new infections and must not be negative",
            found["least"],
        )
        if "move" in found:
            yield Check(
                found["move"] <= 0,
                "Each entry of B(t, tau) off the diagonal is minus a rate of moving between "
                "types and must not be positive",
                found["move"],
            )
            yield Check(
                found["exit"] >= 0,
                "Survival is above 1: the sum of each column of B(t, tau) is a rate of leaving "
                "and must not be negative",
                found["exit"],
            )

    def _set_span(
        self, period: Real, max_age: Real, breakpoints: RealLike | None, ages: RealLike | None
    ) -> None:
        self.period = as_real(period, "The period")
        self.max_age = as_real(max_age, "max_age")
        self.breakpoints = as_real(() if breakpoints is None else breakpoints, "breakpoints", 1)
        self.age_breakpoints = None if ages is None else as_real(ages, "age_breakpoints", 1)


class MultiTypeRenewal(AgeStructured):
    """Incidence by type obeys J(t) = ∫ K(t, τ) J(t − τ) dτ.

    `K(t, tau)[i, j]` is the number of new cases of type i a unit of time, at time t, from one case
    of type j infected `tau` earlier. It is written with `jax.numpy`, repeats in t with `period`,
    and may return a single number for one type. From `max_age` on it must be zero or negligible.

    `breakpoints` lists where K jumps: values of t, of t − τ or of τ, in any mixture. With many of
    them it is faster to list the values of τ in `age_breakpoints` instead.

    >>> def K(t, tau):
    ...     return 3 * (1 + 0.8 * jnp.cos(2 * jnp.pi * t)) * jnp.exp(-2 * tau)
    >>> sj.MultiTypeRenewal(K, period=1, max_age=15).types
    1
    """

    K: Traced

    def __init__(
        self,
        K: Rate,
        period: Real,
        max_age: Real,
        breakpoints: RealLike | None = (),
        age_breakpoints: RealLike | None = None,
    ) -> None:
        self.K = _matrix_function(K, "K")
        self._set_span(period, max_age, breakpoints, age_breakpoints)

    @property
    def functions(self) -> dict[str, Traced]:
        return {"K": self.K}


class InfectionAge(AgeStructured):
    """Cases P by type and age of infection obey ∂P/∂t + ∂P/∂τ + B P = 0 and P(t, 0) = ∫ A P dτ.

    `A(t, tau)` holds the rates of new infection and `B(t, tau)` those of leaving and of moving
    between types, per unit of time and with the signs of F and V in `LinearODE`. The other
    arguments are those of `MultiTypeRenewal`: from `max_age` on, either A is zero or hardly
    anyone is left.

    >>> def A(t, tau):
    ...     return 3 * (1 + 0.8 * jnp.cos(2 * jnp.pi * t))
    >>> sj.InfectionAge(A, lambda t, tau: 2 + tau, period=1, max_age=8).types
    1
    """

    A: Traced
    B: Traced

    def __init__(
        self,
        A: Rate,
        B: Rate,
        period: Real,
        max_age: Real,
        breakpoints: RealLike | None = (),
        age_breakpoints: RealLike | None = None,
    ) -> None:
        self.A, self.B = _matrix_function(A, "A"), _matrix_function(B, "B")
        if _size(self.A) != _size(self.B):
            raise InputError(
                f"A and B must have the same shape, one row and one column for each type, but A "
                f"has shape {self.A.shape} and B has shape {self.B.shape}."
            )
        self._set_span(period, max_age, breakpoints, age_breakpoints)

    @property
    def functions(self) -> dict[str, Traced]:
        return {"A": self.A, "B": self.B}


def sign_faults(transitions: Array) -> tuple[Array, Array]:
    """For matrices B, the largest entry off the diagonal and the least column sum: conditions (7).

    Both are 0 where they have the right sign up to rounding.
    """
    noise = ROUNDING * jnp.abs(transitions).sum(axis=-2)
    moves = (transitions * (1 - np.eye(transitions.shape[-1]))).max(axis=-2)
    exits = transitions.sum(axis=-2)
    return (
        jnp.where(moves > noise, moves, 0.0).max(axis=-1),
        jnp.where(exits < -noise, exits, 0.0).min(axis=-1),
    )


def _matrix_function(function: Rate, name: str) -> Traced:
    traced = Traced(function, 0.0, 0.0, name=f"{name}(t, tau)")
    if traced.shape not in [(), (1,), (_size(traced),) * 2] or 0 in traced.shape:
        raise InputError(
            f"{name}(t, tau) must return a square matrix, or one number for one type, but "
            f"returns shape {traced.shape}. For a diagonal matrix, use jnp.diag."
        )
    return traced


def _size(function: Traced) -> int:
    return function.shape[0] if function.shape else 1


class _Inspection(TypedDict):
    """Each function's largest entry and whether it repeats, and the worst entries of each sign."""

    each: list[tuple[Scalar, Flag]]
    least: Scalar
    move: NotRequired[Scalar]
    exit: NotRequired[Scalar]


@jax.jit
def _inspect(model: AgeStructured) -> _Inspection:
    """What a coarse grid shows. The solvers look again at every point that they use."""
    times, ages = model.probes()
    rates = model.rates(jnp.stack([times, times + model.period])[..., None], ages)
    sizes = [jnp.abs(rate).max() for rate in rates]
    drifts = [jnp.abs(rate[1] - rate[0]).max() for rate in rates]
    least = rates[0].min()
    found: _Inspection = {
        "each": [(size, drift <= 1e-9 * size) for size, drift in zip(sizes, drifts, strict=True)],
        "least": jnp.where(least < -ROUNDING * sizes[0], least, 0.0),
    }
    if len(rates) > 1:
        moves, exits = sign_faults(rates[1])
        found |= {"move": moves.max(), "exit": exits.min()}
    return found
