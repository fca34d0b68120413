"""One quantity compiled for any number of points, on every local device."""

import functools
import math
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from jax.sharding import AxisType, Mesh, PartitionSpec

from ...numerics.driver import Estimate
from ..family import Family
from ..quantities import Quantity

# A block is the points that are solved side by side under vmap. On a CPU its largest array has to
# stay in cache, and past 256 points XLA splits each operation between threads, at a loss.
_CPU_BLOCK = {"points": 256, "bytes": 2**19}
_ACCELERATOR_BLOCK = {"points": 2**15, "bytes": 2**27}
# Points that are solved in turn gain nothing from a large block, and may take long.
_IN_TURN_POINTS = 16
_BLOCKS_PER_CALL = 64
# A compiled call cannot be interrupted, so calls are cut to about this long.
_SECONDS_PER_CALL = 0.25

_compiling = threading.Lock()


@dataclass(frozen=True)
class Rows:
    """What follows the value: its derivatives in the coordinates `wrt`, then perhaps its error."""

    wrt: tuple[int, ...] = ()
    error: bool = False

    @property
    def count(self) -> int:
        return 1 + len(self.wrt) + self.error


def _solve_point(
    family: Family, quantity: Quantity, point: jax.Array, rows: Rows, stage: int
) -> tuple[list[jax.Array], jax.Array, bool]:
    """The rows, the status, and whether this stage is the last."""

    def value(chosen: list[jax.Array]) -> tuple[jax.Array, tuple[Estimate, bool]]:
        replaced = dict(zip(rows.wrt, chosen, strict=True))
        model = family(replaced.get(i, point[i]) for i in range(len(point)))
        outcome = quantity.stage(model, stage)
        return outcome[0].value, outcome

    chosen = [point[i] for i in rows.wrt]
    slopes, outcome = jax.grad(value, has_aux=True)(chosen) if chosen else ([], value([])[1])
    estimate, is_last = outcome
    # A parameter that the quantity does not depend on would otherwise keep its 0 at a failure.
    slopes = [jnp.where(estimate.succeeded, slope, jnp.nan) for slope in slopes]
    errors = [estimate.error] if rows.error else []
    return [estimate.value, *slopes, *errors], jnp.asarray(estimate.status, jnp.int8), is_last


class Kernel:
    """A compiled loop of one method over blocks of points.

    The buffers have one shape and the number of blocks is an argument, so no size of sweep
    compiles again. Each device takes its share of every block.
    """

    is_last: bool

    def __init__(
        self,
        structure: Any,
        leaves: tuple[jax.ShapeDtypeStruct, ...],
        rows: Rows,
        stage: int,
        devices: tuple[Any, ...],
    ) -> None:
        @jax.jit
        def one(leaves: tuple[jax.Array, ...], point: jax.Array) -> Any:
            family, quantity = jax.tree.unflatten(structure, leaves)
            values, status, self.is_last = _solve_point(family, quantity, point, rows, stage)
            return values, status

        count = len(jax.tree.unflatten(structure, leaves)[0].names)
        traced = one.trace(leaves, jax.ShapeDtypeStruct((count,), jnp.float64))
        equations = list(_equations(traced.jaxpr.jaxpr, set()))
        # The cascade's own batching rule takes points in turn, and skips those that are NaN.
        self.in_turn = any(equation.primitive.name == "custom_vmap_call" for equation in equations)
        block = _block_size(equations, devices[0].platform, self.in_turn)
        self.width = block * len(devices)
        self.blocks_per_call = 1
        loop = _sharded(functools.partial(_loop_over_blocks, one, rows.count), devices)
        points = jax.ShapeDtypeStruct((count, _BLOCKS_PER_CALL, self.width), jnp.float64)
        self.compiled = jax.jit(loop).lower(leaves, points, np.int32(0)).compile()

    @property
    def appetite(self) -> int:
        """How many points the next call should be given."""
        return self.blocks_per_call * self.width

    def __call__(self, leaves: tuple[Any, ...], points: np.ndarray) -> tuple[np.ndarray, ...]:
        """The rows of values, and the statuses, at up to `appetite` points."""
        count = points.shape[1]
        blocks = -(-count // self.width)
        buffer = np.empty((len(points), _BLOCKS_PER_CALL * self.width))
        buffer[:, :count] = points
        buffer[:, count : blocks * self.width] = np.nan if self.in_turn else points[:, -1:]
        began = time.perf_counter()
        shaped = buffer.reshape(len(points), -1, self.width)
        results = jax.tree.leaves(self.compiled(leaves, shaped, np.int32(blocks)))
        *values, status = (np.asarray(row).reshape(-1)[:count] for row in results)
        affordable = _SECONDS_PER_CALL * blocks / max(time.perf_counter() - began, 1e-9)
        self.blocks_per_call = int(min(max(affordable, 1), _BLOCKS_PER_CALL))
        return np.stack(values), status


def kernel_for(structure: Any, leaves: tuple[Any, ...], rows: Rows, stage: int) -> Kernel:
    """The kernel of a flattened `(family, quantity)`, compiled once however many threads ask."""
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    with _compiling:
        return _cached_kernel(structure, shapes, rows, stage, tuple(jax.local_devices()))


_cached_kernel = functools.lru_cache(maxsize=64)(Kernel)


def _loop_over_blocks(
    one: Callable[..., Any], rows: int, leaves: Any, points: jax.Array, blocks: jax.Array
) -> tuple[list[jax.Array], jax.Array]:
    width = points.shape[2]

    def solve(block: jax.Array) -> Any:
        return jax.vmap(one, in_axes=(None, 1))(leaves, block)

    def skip(_: jax.Array) -> Any:
        return [jnp.zeros(width)] * rows, jnp.zeros(width, jnp.int8)

    # The branch also keeps XLA from fusing a solver into the update of the output, where it
    # recomputes every shared term: the gradient of a continued fraction then never finishes.
    return jax.lax.map(
        lambda index: jax.lax.cond(index < blocks, solve, skip, points[:, index]),
        jnp.arange(_BLOCKS_PER_CALL),
    )


def _sharded(loop: Callable[..., Any], devices: tuple[Any, ...]) -> Callable[..., Any]:
    if len(devices) == 1:
        return loop
    return jax.shard_map(
        loop,
        mesh=Mesh(np.array(devices), ("points",), axis_types=(AxisType.Auto,)),
        in_specs=(PartitionSpec(), PartitionSpec(None, None, "points"), PartitionSpec()),
        out_specs=PartitionSpec(None, "points"),
        check_vma=False,  # The solvers' loops start from constants, which the check refuses.
    )


def _block_size(equations: list[JaxprEqn], platform: str, in_turn: bool) -> int:
    """The largest power of two for which a block's largest array fits the platform's budget."""
    if in_turn:
        return _IN_TURN_POINTS
    limits = _CPU_BLOCK if platform == "cpu" else _ACCELERATOR_BLOCK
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
