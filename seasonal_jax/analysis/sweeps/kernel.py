"""One quantity compiled for any number of points, on every local device."""

import functools
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from jax.sharding import AxisType, Mesh, PartitionSpec

from ...numerics import compiled
from ...numerics.attempts import Attempt, Estimate
from ...numerics.batching import lockstep_pays
from ...numerics.driver import cascade
from ...numerics.types import Index, Numbers, Vector
from ..family import Family
from ..quantities import Quantity

# The value, its derivatives and perhaps its error; and the status.
Solved = tuple[list[Array], Array]

# A block is the points that are solved side by side under vmap. On a CPU its largest array has to
# stay in cache, and past 256 points XLA splits each operation between threads, at a loss.
_CPU_BLOCK = {"points": 256, "bytes": 2**19}
_ACCELERATOR_BLOCK = {"points": 2**15, "bytes": 2**27}
# Points that are solved in turn gain nothing from a large block, and may take long.
_IN_TURN_POINTS = 16
_BLOCKS_PER_CALL = 64
# A compiled call cannot be interrupted, so calls are cut to about this long.
_SECONDS_PER_CALL = 0.25


@dataclass(frozen=True)
class Rows:
    """What follows the value: its derivatives in the coordinates `wrt`, then perhaps its error."""

    wrt: tuple[int, ...] = ()
    error: bool = False

    @property
    def count(self) -> int:
        return 1 + len(self.wrt) + self.error


class Point(NamedTuple):
    """What is solved at each point, and by which method."""

    family: Family
    quantity: Quantity
    rows: Rows
    attempt: Attempt


def _solve_point(work: Point, point: Vector) -> Solved:
    family, quantity, rows, attempt = work

    def value(chosen: list[Array]) -> tuple[Array, Estimate]:
        replaced = dict(zip(rows.wrt, chosen, strict=True))
        model = family(replaced.get(i, point[i]) for i in range(len(point)))
        found = cascade([attempt], quantity.subject(model))
        return found.value, found

    chosen = [point[i] for i in rows.wrt]
    slopes, estimate = jax.grad(value, has_aux=True)(chosen) if chosen else ([], value([])[1])
    # A parameter that the quantity does not depend on would otherwise keep its 0 at a failure.
    slopes = [jnp.where(estimate.succeeded, slope, jnp.nan) for slope in slopes]
    errors = [jnp.asarray(estimate.error)] if rows.error else []
    return [estimate.value, *slopes, *errors], jnp.asarray(estimate.status, jnp.int8)


class Kernel:
    """A compiled loop of one method over blocks of points.

    The buffers have one shape and the number of blocks is an argument, so no size of sweep
    compiles again. Each device takes its share of every block.
    """

    def __init__(self, work: Point) -> None:
        devices, count = jax.local_devices(), len(work.family.names)
        # The driver's own batching rule takes points in turn, and skips those that are NaN.
        self.in_turn = not work.attempt.vectorised
        block = _IN_TURN_POINTS if self.in_turn else _block_size(work)
        self.width = block * len(devices)
        self.blocks_per_call = 1
        points = np.empty((count, _BLOCKS_PER_CALL, self.width))
        arguments = work, len(devices), points, np.int32(0)
        self.compiled = compiled.program(_on_every_device, *arguments, effort="most")

    @property
    def appetite(self) -> int:
        """How many points the next call should be given."""
        return self.blocks_per_call * self.width

    def __call__(self, leaves: Sequence[Numbers], points: np.ndarray) -> tuple[np.ndarray, ...]:
        """The rows of values, and the statuses, at up to `appetite` points."""
        count = points.shape[1]
        blocks = -(-count // self.width)
        buffer = np.empty((len(points), _BLOCKS_PER_CALL * self.width))
        buffer[:, :count] = points
        buffer[:, count : blocks * self.width] = np.nan if self.in_turn else points[:, -1:]
        began = time.perf_counter()
        shaped = buffer.reshape(len(points), -1, self.width)
        results = jax.tree.leaves(self.compiled(*leaves, shaped, np.int32(blocks)))
        *values, status = (np.asarray(row).reshape(-1)[:count] for row in results)
        affordable = _SECONDS_PER_CALL * blocks / max(time.perf_counter() - began, 1e-9)
        self.blocks_per_call = int(min(max(affordable, 1), _BLOCKS_PER_CALL))
        return np.stack(values), status


def kernel_for(work: Point) -> Kernel:
    """The kernel, made once however many threads or sweeps ask."""
    skeleton, arrays = compiled.split(work)
    return compiled.kept((Kernel, skeleton, *map(np.shape, arrays)), lambda: Kernel(work))


def _loop_over_blocks(work: Point, points: Array, blocks: Index) -> Solved:
    width, rows = points.shape[2], work.rows.count

    def solve(block: Array) -> Solved:
        return jax.vmap(functools.partial(compiled.staged, _solve_point, work), in_axes=1)(block)

    def skip(_: Array) -> Solved:
        return [jnp.zeros(width)] * rows, jnp.zeros(width, jnp.int8)

    # The branch also keeps XLA from fusing a solver into the update of the output, where it
    # recomputes every shared term: the gradient of a continued fraction then never finishes.
    return jax.lax.map(
        lambda index: jax.lax.cond(index < blocks, solve, skip, points[:, index]),
        jnp.arange(_BLOCKS_PER_CALL),
    )


def _on_every_device(work: Point, devices: int, points: Array, blocks: Index) -> Solved:
    if devices == 1:
        return _loop_over_blocks(work, points, blocks)
    skeleton, arrays = compiled.split(work)
    return jax.shard_map(
        lambda arrays, *rest: _loop_over_blocks(skeleton.build(arrays), *rest),
        mesh=Mesh(np.array(jax.local_devices()), ("points",), axis_types=(AxisType.Auto,)),
        in_specs=(PartitionSpec(), PartitionSpec(None, None, "points"), PartitionSpec()),
        out_specs=PartitionSpec(None, "points"),
        check_vma=False,  # The solvers' loops start from constants, which the check refuses.
    )(arrays, points, blocks)


def _block_size(work: Point) -> int:
    """The largest power of two for which a block's largest array fits the platform's budget."""
    if work.attempt.block and not lockstep_pays():
        return work.attempt.block
    point = np.zeros(len(work.family.names))
    traced = jax.make_jaxpr(functools.partial(compiled.staged, _solve_point, work))(point)
    equations = _equations(traced.jaxpr, set())
    limits = _ACCELERATOR_BLOCK if lockstep_pays() else _CPU_BLOCK
    shapes = (getattr(result.aval, "shape", ()) for each in equations for result in each.outvars)
    fitting = max(limits["bytes"] // (8 * max(map(math.prod, shapes))), 1)
    return min(limits["points"], 1 << (fitting.bit_length() - 1))


def _equations(jaxpr: Jaxpr, seen: set[int]) -> Iterator[JaxprEqn]:
    """Every operation, those inside loops and calls included."""
    seen.add(id(jaxpr))
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            if id(inner) not in seen:
                yield from _equations(inner, seen)
