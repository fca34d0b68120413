"""Watch what JAX compiles."""

import contextlib

import jax
from jax.extend.core import jaxprs_in_params


@contextlib.contextmanager
def compilations():
    """The names of the programs that are lowered in the block, whether or not a cache has them."""
    seen = []

    def listen(event, *_, fun_name="", **__):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def operations(jaxpr):
    """Every operation of a traced program, those in its loops and calls included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from operations(inner)
