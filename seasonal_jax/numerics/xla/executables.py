"""Compile quickly, and turn a compiled program into bytes and back.

JAX's own cache is keyed by the lowered program, so it saves nothing of the tracing and lowering,
which take as long as compiling. An executable that is stored whole needs neither.
"""

import contextvars
import functools
import math
import pickle
from typing import Literal

import jax
from jax.stages import Compiled, Lowered

from . import TUNED

Effort = Literal["least", "usual", "heavy", "most"]
effort_in_force: contextvars.ContextVar[Effort] = contextvars.ContextVar("effort", default="usual")

_Options = dict[str, str | bool | int]

# The older code generator takes half the time, and leaves the digits as they are.
_SIMPLE_KERNELS: _Options = {"xla_cpu_use_fusion_emitters": False}
# XLA lifts work out of nested loops one level at a time, and copies every inner loop each time.
_UNOPTIMISED: _Options = {
    "xla_backend_optimization_level": 0,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,while-loop-constant-sinking",
}
_OPTIMISED: _Options = {"xla_backend_optimization_level": 2}
# XLA gives sums of 4096 numbers or more to a library, where those of a batch take ten times as
# long.
_OWN_SUMS: _Options = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
_OPTIONS: dict[Effort, _Options] = {
    "least": _SIMPLE_KERNELS | _UNOPTIMISED,
    "usual": _SIMPLE_KERNELS,
    "heavy": _SIMPLE_KERNELS | _OPTIMISED | _OWN_SUMS,
    "most": _OWN_SUMS,
}
_unknown_options: set[str] = set()


def compile_with(lowered: Lowered, effort: Effort) -> Compiled:
    """The executable. Less `effort` compiles sooner and runs slower.

    "usual" leaves the level of optimisation to `XLA_FLAGS`, and "heavy" work is always optimised.
    """
    if not TUNED or jax.default_backend() != "cpu":
        return lowered.compile()
    options = {
        name: value for name, value in _OPTIONS[effort].items() if name not in _unknown_options
    }
    try:
        # JAX's annotation leaves out the whole numbers that XLA takes.
        return lowered.compile(options)  # type: ignore[arg-type]
    except jax.errors.JaxRuntimeError as error:
        if not (refused := {name for name in options if name in str(error)}):
            raise
    _unknown_options.update(refused)
    return compile_with(lowered, effort)


@functools.cache
def machine() -> str | None:
    """What must be the same wherever stored code runs, or None if none is to be stored."""
    if not TUNED or jax.default_backend() != "cpu":
        return None
    from jax._src.lib import xla_client

    return str(xla_client.get_topology_for_devices(jax.devices()).fingerprint())


def compile_to_store(lowered: Lowered, effort: Effort) -> tuple[Compiled, bytes | None]:
    """The executable, and its bytes unless it calls back into this process.

    One that came out of JAX's own cache would be stored without its machine code. So this one never
    enters that cache, and the caller gives it a name that no other program has.
    """
    from jax._src.config import persistent_cache_min_compile_time_secs
    from jax.experimental.serialize_executable import serialize

    with persistent_cache_min_compile_time_secs(math.inf):
        compiled = compile_with(lowered, effort)
    unloaded = compiled._executable._unloaded_executable  # type: ignore[attr-defined]
    if unloaded.host_callbacks:
        return compiled, None
    return compiled, pickle.dumps((len(unloaded.device_list), serialize(compiled)))


def from_bytes(content: bytes) -> Compiled:
    """The program that `compile_to_store` gave on such a `machine`."""
    from jax.experimental.serialize_executable import deserialize_and_load

    if b"lapack_" in content:  # Lowering would have loaded these routines.
        from jax._src.lib import lapack

        lapack._lapack.initialize()
    devices, (code, inputs, outputs) = pickle.loads(content)
    return deserialize_and_load(
        code, inputs, outputs, execution_devices=jax.local_devices()[:devices]
    )
