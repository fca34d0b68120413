"""A method of solving, what it returns, and its derivatives."""

import dataclasses
import enum
from collections.abc import Callable, Hashable
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from ..status import Status
from .checks import concrete
from .types import Code, Numbers, Real, Truth

# The numbers of the arrays that are differentiated in, for each order of derivative in turn.
Orders = tuple[tuple[int, ...], ...]
_MOST_DIRECTIONS, _BLOCK = 256, 64


class Estimate(NamedTuple):
    """A value, an estimate of its absolute error, a `Status` code and a `Method` code."""

    value: PyTree[Array]
    error: Real
    status: Code
    method: Code

    @property
    def succeeded(self) -> Truth:
        """Whether the value can be used."""
        return self.status <= Status.TIE.value

    def blanked(self) -> "Estimate":
        """With NaN for a value that cannot be used. A product makes its derivative NaN too."""
        blank = jnp.where(self.succeeded, 1.0, jnp.nan)
        value, error = jax.tree.map(lambda x: x * blank, (self.value, self.error))
        return self._replace(value=value, error=error)


def value_or_raise(estimate: Estimate, what: str) -> PyTree[Array]:
    """The value. A failure that is known now raises; under `jit` or `vmap` it is NaN."""
    code = concrete(estimate.status)
    if code is not None and not (status := Status(int(code.max()))).succeeded:
        raise status.exception(f"Cannot compute {what}: {status.message}")
    return estimate.value


def first_failure(*cases: tuple[Truth, Code], otherwise: Code = Status.OK) -> Array:
    """The status of the first (condition, status) whose condition holds."""
    status = jnp.asarray(otherwise, int)
    for condition, code in reversed(cases):
        status = jnp.where(condition, code, status)
    return status


class Use(enum.IntEnum):
    """How often a program will run, which decides what is worth compiling."""

    ONCE = 0
    REPEATEDLY = 1
    IN_SWEEPS = 2


@dataclasses.dataclass(frozen=True)
class Attempt:
    """A pure function from one subject, such as a model, to an `Estimate`, and how to use it.

    `solve` is defined at the top of a module, and is called as `solve(subject, *arguments,
    *settings)`. Other `settings` compile anew, while the `arguments` are numbers and are traced.
    """

    solve: Callable[..., Estimate]
    mode: Literal["forward", "reverse"] = "reverse"
    """The kind of differentiation that it supports best."""
    vectorised: bool = False
    """Whether a batch runs side by side, and not one element at a time with real branches."""
    settings: tuple[Hashable, ...] = ()
    arguments: tuple[float | np.ndarray, ...] = ()
    fewest_parameters: int = 0
    """Unless this is 0, it serves only for a gradient in at least so many parameters."""
    highest_order: float = float("inf")
    """Higher derivatives than this are left to the next attempt."""
    pays: Use = Use.ONCE
    """The least use that repays its compilation."""
    heavy: bool = False
    """Whether even one solve takes longer than optimising its machine code."""
    block: int | None = None
    """How many points of a sweep run side by side on a CPU, if its largest array does not tell."""

    def serves(self, use: Use, order: int = 0, parameters: int = 0) -> bool:
        """Whether to try it for a derivative of this order in so many parameters."""
        fits = order <= self.highest_order and parameters >= self.fewest_parameters
        return fits and use >= self.pays


class Deferred(eqx.Module):
    """The subject `build(*parts)`, built within the compiled program and differentiated there."""

    build: Callable[..., PyTree] = eqx.field(static=True)
    parts: tuple[PyTree, ...]


def resolved(subject: PyTree) -> PyTree:
    """The subject itself."""
    return subject.build(*subject.parts) if isinstance(subject, Deferred) else subject


def with_jacobians(
    attempt: Attempt,
    orders: Orders,
    build: Callable[[list[Numbers]], PyTree],
    arrays: list[Numbers],
) -> Estimate:
    """The estimate for the subject `build(arrays)`. Each order makes its value a pair: the value
    so far, and its Jacobian as a list over the arrays that are differentiated in."""

    def up_to(order: int, arrays: list[Numbers]) -> Estimate:
        if not order:
            found = attempt.solve(resolved(build(arrays)), *attempt.arguments, *attempt.settings)
            value, error = jax.tree.map(lambda x: jnp.asarray(x, float), found[:2])
            return Estimate(value, error, *(jnp.asarray(code, jnp.int32) for code in found[2:]))
        moving = orders[order - 1]

        def of_moving(values: list[Numbers]) -> tuple[PyTree[Array], Estimate]:
            found = up_to(order - 1, replaced(arrays, moving, values))
            return found.value, found

        reverse = order == 1 and attempt.mode == "reverse"
        values = [arrays[i] for i in moving]
        if not reverse and sum(map(np.size, values)) > _MOST_DIRECTIONS:
            jacobian, found = _jacobian_in_blocks(of_moving, values)
        else:
            differentiate = jax.jacrev if reverse else jax.jacfwd
            jacobian, found = differentiate(of_moving, has_aux=True)(values)
        return found._replace(value=(found.value, jacobian))

    return up_to(len(orders), arrays).blanked()


def _jacobian_in_blocks(
    function: Callable[[list[Numbers]], tuple[PyTree[Array], Estimate]], values: list[Numbers]
) -> tuple[PyTree[Array], Estimate]:
    """`jacfwd`, with the memory of one block of directions."""
    flat, unravel = ravel_pytree(values)

    def block(first: Array) -> tuple[PyTree[Array], Estimate]:
        def along(k: Array) -> tuple[PyTree[Array], Estimate]:
            change = unravel(1.0 * (jnp.arange(len(flat)) == k))
            return jax.jvp(function, (values,), (change,), has_aux=True)[1:]

        return jax.vmap(along, out_axes=(0, None))(first + np.arange(_BLOCK))

    def by_array(slopes: Array) -> list[Array]:
        rows = jnp.moveaxis(slopes.reshape(-1, *slopes.shape[2:])[: len(flat)], 0, -1)
        parts = jnp.split(rows, np.cumsum(list(map(np.size, values)))[:-1], axis=-1)
        return [
            x.reshape((*x.shape[:-1], *np.shape(y))) for x, y in zip(parts, values, strict=True)
        ]

    slopes, found = jax.lax.map(block, np.arange(0, len(flat), _BLOCK))
    return jax.tree.map(by_array, slopes), jax.tree.map(lambda x: x[0], found)


def replaced(arrays: list[Numbers], places: tuple[int, ...], new: list[Numbers]) -> list[Numbers]:
    """The list with the `new` arrays in these places."""
    changes = dict(zip(places, new, strict=True))
    return [changes.get(place, array) for place, array in enumerate(arrays)]
