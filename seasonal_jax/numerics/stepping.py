"""What an adaptive integration is told, and what it keeps track of."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Generic, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PyTree

from ..status import Status
from .types import Code, Flag, Index, Real, Scalar, Truth, Vector

if TYPE_CHECKING:
    import diffrax

Notes = TypeVar("Notes")
Field = Callable[[Scalar, Vector], Vector]

# A tape holds at most this many numbers, which is 256 MB.
_TAPE_NUMBERS = 2**25


class Stepping(NamedTuple):
    """A solver and its tolerance. Steps times the fastest rate of decay stay below `reach`."""

    solver: "Literal['explicit', 'implicit'] | diffrax.AbstractAdaptiveSolver"
    tolerance: float
    max_steps: int

    @property
    def reach(self) -> float:
        """Infinite for an implicit solver, and otherwise well within the region of stability."""
        if isinstance(self.solver, str):
            return 2.0 if self.solver == "explicit" else float("inf")
        return float("inf") if hasattr(self.solver, "root_finder") else 1.0


class Step(NamedTuple):
    """A step that has been tried, from time t for a time h. It carries no derivative."""

    t: Scalar
    h: Scalar
    before: Vector
    after: Vector
    error: Vector


class Tape(NamedTuple):
    """The first `count` steps: their ends as fractions of their pieces, the states before them,
    and whatever tells their pieces apart."""

    count: Index  # type: ignore[assignment]
    spans: Float[Array, "capacity 2"]
    states: Float[Array, "capacity n"]
    labels: PyTree[Array]

    @classmethod
    def blank(cls, steps: int, size: int, label: PyTree[Array]) -> "Tape":
        """With room for these steps, as far as memory allows."""
        room = min(steps, _TAPE_NUMBERS // size)
        labels = jax.tree.map(lambda x: jnp.zeros((room, *x.shape), x.dtype), label)
        return cls(jnp.zeros((), int), jnp.zeros((room, 2)), jnp.zeros((room, size)), labels)

    @property
    def is_whole(self) -> Flag:
        """Whether every step found room."""
        return self.count < len(self.spans)

    def recorded(self, kept: Truth, *entry: PyTree[Array]) -> "Tape":
        """With the span, state and label of a step, which the next overwrites unless `kept`."""

        def write(rows: Array, row: Array) -> Array:
            return lax.dynamic_update_index_in_dim(
                rows, row, self.count, 0, allow_negative_indices=False
            )

        return Tape(self.count + kept, *jax.tree.map(write, self[1:], entry))


class Progress(NamedTuple, Generic[Notes]):
    """How an integration stands at time `t`. `culprit` says which row a failure is due to."""

    t: Scalar
    h: Scalar
    steps_left: Index
    status: Index
    culprit: Index
    notes: Notes

    @classmethod
    def first(cls, t: Scalar, h: Scalar, steps: int, notes: Notes) -> "Progress[Notes]":
        """At the start, with `h` as the step to try."""
        t, h = lax.stop_gradient((jnp.asarray(t, float), jnp.asarray(h, float)))
        steps_left, status, culprit = (jnp.asarray(x, int) for x in (steps, Status.OK.value, 0))
        return cls(t, h, steps_left, status, culprit, notes)

    @property
    def ok(self) -> Array:
        """Whether nothing has failed."""
        return self.status == Status.OK.value

    def failing(self, condition: Truth, status: Status, culprit: Code = 0) -> "Progress[Notes]":
        """With this status if the condition holds, unless it has failed already."""
        now = condition & self.ok
        return self._replace(
            status=jnp.where(now, status.value, self.status),
            culprit=jnp.where(now, culprit, self.culprit),
        )


class Rules(abc.ABC, Generic[Notes]):
    """What a problem knows about its own steps, within one piece."""

    @abc.abstractmethod
    def prepare(self, progress: Progress[Notes], y: Vector) -> tuple[Progress[Notes], Scalar]:
        """Look at the state that has been reached, and give the longest step that is safe."""

    @abc.abstractmethod
    def review(self, progress: Progress[Notes], step: Step) -> tuple[Progress[Notes], Scalar]:
        """The progress should the step be accepted, and its relative error."""


class Piece(NamedTuple):
    """A field that is smooth from `begin` for `length`, and what corrects the end of each step."""

    field: Field
    begin: Scalar
    length: Scalar
    project: Callable[[Vector], Vector] = lambda y: y


def resized(h: Real, ratio: Array, order: int = 8) -> Array:
    """The step to try after one of size `h` whose error was `ratio` times the tolerance."""
    root = jnp.sqrt(jnp.sqrt(jnp.sqrt(ratio))) if order == 8 else ratio ** (1 / order)
    # An error estimate is a small difference, so its last digits depend on how XLA arranged the
    # arithmetic. Without them, one device and several take the same steps.
    factor = jnp.round(0.85 * 64 / root) / 64
    return jnp.asarray(h * jnp.where(factor > 0.2, jnp.minimum(factor, 5.0), 0.2))
