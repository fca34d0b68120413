"""A jaxpr as bytes that another process can evaluate and differentiate.

`jax.export` would keep no forward derivatives. Pickling the function instead would fail for a
lambda, and would pick up whatever its globals have become since it was traced.
"""

import contextlib
import functools
import importlib
import io
import pickle
import sys
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    Primitive,
    Var,
    jaxpr_as_fun,
    new_jaxpr_eqn,
)

from ..errors import InputError

# A custom derivative, as of `jax.nn.relu`, is Python code that calls the function again. So it is
# traced, and the derivatives within it in turn, to this order.
_ORDERS = 4
_FORWARD, _REVERSE = "custom_jvp_call", "custom_vjp_call"


class Pickled(NamedTuple):
    """The bytes, and the release of JAX that can read them."""

    release: str
    content: bytes


def dumps(jaxpr: Jaxpr) -> Pickled:
    """What `loads` turns into a jaxpr with the same values and derivatives."""
    try:
        return Pickled(jax.__version__, _dumps(jaxpr, _ORDERS))
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise pickle.PicklingError(
            f"A function of this model holds something that cannot be pickled ({error}). "
            "Write it with jax.numpy alone, or build the model in the process that uses it."
        ) from error


def loads(pickled: Pickled) -> Jaxpr:
    """The jaxpr. Operations change their parameters between releases, so others are refused."""
    if pickled.release != jax.__version__:
        raise InputError(
            f"This model's functions were pickled with JAX {pickled.release}, and this is JAX "
            f"{jax.__version__}. Install the same release, or build the model again."
        )
    return pickle.loads(pickled.content)


def _dumps(jaxpr: Jaxpr | ClosedJaxpr, orders: int) -> bytes:
    file = io.BytesIO()
    _Pickler(file, orders).dump(jaxpr)
    return file.getvalue()


class _Pickler(pickle.Pickler):
    def __init__(self, file: io.BytesIO, orders: int) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self.orders = orders

    def reducer_override(self, part: object) -> tuple[Callable[..., object], tuple[object, ...]]:
        # JAX knows a primitive, and the marker of the default layout, by its identity.
        if isinstance(part, Primitive) or type(part).__name__ == "AutoLayoutSingleton":
            return _imported, _home(part)
        if isinstance(part, np.ndarray) and type(part) is not np.ndarray:
            return np.asarray, (np.asarray(part),)  # JAX's own subclass comes back broken.
        if not isinstance(part, JaxprEqn):
            return NotImplemented
        ends = part.invars, part.outvars
        if part.primitive.name not in (_FORWARD, _REVERSE):
            return new_jaxpr_eqn, (*ends, part.primitive, part.params, part.effects)
        rule = None
        if self.orders:
            # A rule may raise on purpose. The copy then raises when it is differentiated, too.
            with contextlib.suppress(Exception):
                rule = _traced_rule(part)
        stored = None if rule is None else _dumps(rule, self.orders - 1)
        return _with_rule, (
            *ends,
            part.primitive.name,
            _dumps(part.params["call_jaxpr"], 0),
            stored,
        )


@functools.cache
def _home(part: Hashable) -> tuple[str, str]:
    """A module that holds the object, one of JAX's if possible, and its name there."""
    for module in sorted(sys.modules, key=lambda name: not name.startswith("jax.")):
        for name, value in list(getattr(sys.modules.get(module), "__dict__", {}).items()):
            if value is part:
                return module, name
    raise pickle.PicklingError(f"no module holds {part}")


def _imported(module: str, name: str) -> object:
    return getattr(importlib.import_module(module), name)


def _is_real(x: Array | jax.core.AbstractValue) -> bool:
    return jnp.issubdtype(getattr(x, "dtype", bool), jnp.inexact)


def _reals(arrays: Sequence[Array], like: Sequence[Array]) -> list[Array]:
    return [x for x, kind in zip(arrays, like, strict=True) if _is_real(kind)]


def _padded(changes: Sequence[Array], like: Sequence[Array]) -> list[Array | np.ndarray]:
    """The inverse of `_reals`, with JAX's empty tangents for whole numbers and flags."""
    given = iter(changes)
    return [next(given) if _is_real(x) else np.zeros(x.shape, jax.dtypes.float0) for x in like]


def _traced_rule(equation: JaxprEqn) -> ClosedJaxpr:
    """From the inputs and their tangents to the outputs and theirs; or back, for cotangents."""
    body = equation.params["call_jaxpr"]
    outputs = [Var(result.aval) for result in equation.outvars]
    alone = equation.replace(invars=body.jaxpr.invars, outvars=outputs)
    jaxpr = body.jaxpr.replace(eqns=[alone], outvars=outputs)

    def call(*inputs: Array) -> list[Array]:
        return jax.core.eval_jaxpr(jaxpr, body.consts, *inputs)

    def forward(inputs: list[Array], changes: list[Array]) -> list[Array]:
        values, slopes = jax.jvp(call, inputs, _padded(changes, inputs))
        return [*values, *_reals(slopes, values)]

    def reverse(inputs: list[Array], changes: list[Array]) -> list[Array]:
        values, back = jax.vjp(call, *inputs)
        return _reals(back(_padded(changes, values)), inputs)

    is_forward = equation.primitive.name == _FORWARD
    changes = list(filter(_is_real, body.in_avals if is_forward else body.out_avals))
    return jax.make_jaxpr(forward if is_forward else reverse)(list(body.in_avals), changes)


def _with_rule(
    inputs: list[Var | Literal], outputs: list[Var], kind: str, call: bytes, rule: bytes | None
) -> JaxprEqn:
    """The operation `call`, whose derivative is the `_traced_rule`."""
    body, traced = pickle.loads(call), None if rule is None else pickle.loads(rule)

    def function(*arguments: Array) -> list[Array]:
        return jaxpr_as_fun(body)(*arguments)

    def derivative(*arguments: Array) -> list[Array]:
        if traced is None:
            raise InputError(
                "A function of this model has no derivative of this order. A pickled model keeps "
                f"custom derivatives up to order {_ORDERS}; for more, build the model again."
            )
        return jaxpr_as_fun(traced)(*arguments)

    def forward(arguments: Sequence[Array], changes: Sequence[Array]) -> tuple[list, list]:
        results = derivative(*arguments, *_reals(changes, arguments))
        values, slopes = results[: len(outputs)], results[len(outputs) :]
        return values, _padded(slopes, body.out_avals)

    def reverse(arguments: Sequence[Array], changes: Sequence[Array]) -> tuple:
        slopes = derivative(*arguments, *_reals(changes, body.out_avals))
        return tuple(_padded(slopes, body.in_avals))

    custom: jax.custom_jvp | jax.custom_vjp
    if kind == _FORWARD:
        custom = jax.custom_jvp(function)
        custom.defjvp(forward)
    else:
        custom = jax.custom_vjp(function)
        custom.defvjp(lambda *arguments: (custom(*arguments), arguments), reverse)
    (equation,) = jax.make_jaxpr(custom)(*body.in_avals).eqns
    return equation.replace(invars=inputs, outvars=outputs)
