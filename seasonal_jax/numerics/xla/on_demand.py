"""A step of a compiled program that is itself traced and compiled only if it is ever reached.

On a CPU the step is a call to Python. That call holds one of XLA's few threads, and would wait for
ever if the work that it starts needed them all, so the work goes to a second CPU client with
threads of its own. Where Python cannot be called, as on a GPU or in an export, the step is in line.
"""

import functools
import threading
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.sharding import Sharding, make_single_device_sharding

from . import TUNED

if TYPE_CHECKING:
    from jaxlib.mlir import ir

    _Lowered = Sequence[ir.Value | Sequence[ir.Value]]

# Which inputs have a leading axis of elements. Without any, the results have none either.
Varying = tuple[bool, ...]


class Step(Hashable, Protocol):
    """Replaces `results` where they are `needed`, in two ways that give the same numbers."""

    def in_line(self, inputs: list[Array], needed: Array, results: list[Array]) -> list[Array]:
        """For one element, in JAX."""

    def on_host(
        self,
        inputs: list[np.ndarray],
        varying: Varying,
        needed: np.ndarray,
        results: list[np.ndarray],
    ) -> None:
        """For the elements whose numbers are `needed`, in place."""


class _Host(threading.local):
    place: Sharding | None = None


_host = _Host()


def place() -> Sharding | None:
    """Where this thread must run what it compiles, if not on the default device."""
    return _host.place


def on_demand(step: Step, inputs: list[Array], needed: Array, results: list[Array]) -> list[Array]:
    """`step.in_line(inputs, needed, results)`, also under `vmap`. It has no derivative."""
    if not TUNED:
        return step.in_line(inputs, needed, results)
    return _step.bind(needed, *inputs, *results, step=step, varying=(False,) * len(inputs))


def _in_line(needed: Array, *arrays: Array, step: Step, varying: Varying) -> list[Array]:
    inputs, results = list(arrays[: len(varying)]), list(arrays[len(varying) :])
    if not needed.ndim:
        return step.in_line(inputs, needed, results)
    axes = [0 if flag else None for flag in varying]
    return jax.vmap(step.in_line, (axes, 0, 0))(inputs, needed, results)


def _if_any(needed: Array, *arrays: Array, step: Step, varying: Varying) -> list[Array]:
    call = functools.partial(_call.bind, needed, *arrays, step=step, varying=varying)
    return lax.cond(needed.any(), call, lambda: list(arrays[len(varying) :]))


def _lower_step(
    context: mlir.LoweringRuleContext, *arrays: "ir.Value", **settings: object
) -> "_Lowered":
    module = context.module_context
    alone = getattr(module.axis_context, "num_devices", 0) == 1
    can_call = alone and not module.lowering_parameters.for_export and _host.place is None
    return mlir.lower_fun(_if_any if can_call else _in_line)(context, *arrays, **settings)


def _lower_call(
    context: mlir.LoweringRuleContext, *arrays: "ir.Value", step: Step, varying: Varying
) -> "_Lowered":
    client = _second_client()

    def call(needed: np.ndarray, *arrays: np.ndarray) -> tuple[np.ndarray, ...]:
        inputs = [np.array(x) for x in arrays[: len(varying)]]
        results = [np.array(x) for x in arrays[len(varying) :]]
        rows = results if needed.ndim else [x[None] for x in results]
        _host.place = client
        try:
            with jax.enable_x64(True):
                step.on_host(inputs, varying, np.flatnonzero(needed), rows)
        finally:
            _host.place = None
        return tuple(results)

    shapes = cast(Sequence[jax.core.ShapedArray], context.avals_in), context.avals_out
    return mlir.emit_python_callback(
        context, call, None, list(arrays), *shapes, has_side_effect=False, returns_token=False
    )[0]


@functools.cache
def _second_client() -> Sharding:
    from jax._src.lib import xla_client

    client = xla_client.make_cpu_client(asynchronous=False)
    return make_single_device_sharding(client.devices()[0])  # type: ignore[attr-defined]


def _batched(
    arrays: Sequence[Array], axes: Sequence[int | None], step: Step, varying: Varying
) -> tuple[list[Array], list[int]]:
    """The elements of nested batches are laid along one axis."""
    size = next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)
    inner = np.delete(arrays[0].shape, [] if axes[0] is None else axes[0]).astype(int).tolist()
    had_axis = [True, *varying, *[True] * (len(arrays) - len(varying) - 1)]

    def along_one_axis(x: Array, axis: int | None, had: bool) -> Array:
        if axis is None and not had:
            return x
        x = x[None] if axis is None else jnp.moveaxis(x, axis, 0)
        x = x[:, None] if inner and not had else x
        rest = x.shape[1 + len(inner) :]
        return jnp.broadcast_to(x, (size, *inner, *rest)).reshape(size * sum(inner or [1]), *rest)

    flat = list(map(along_one_axis, arrays, axes, had_axis))
    varying = tuple(had or axis is not None for had, axis in zip(varying, axes[1:], strict=False))
    results = _step.bind(*flat, step=step, varying=varying)
    return [x.reshape(size, *inner, *x.shape[1:]) for x in results], [0] * len(results)


def _primitive(name: str) -> Primitive:
    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_abstract_eval(lambda _, *kinds, step, varying: kinds[len(varying) :])
    return primitive


_step, _call = _primitive("on_demand"), _primitive("call_on_demand")
_step.def_impl(_in_line)
batching.primitive_batchers[_step] = _batched
mlir.register_lowering(_step, mlir.lower_fun(_in_line))
if TUNED:
    mlir.register_lowering(_step, _lower_step, platform="cpu", cacheable=False)
    mlir.register_lowering(_call, _lower_call, platform="cpu", cacheable=False)
