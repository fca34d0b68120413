"""A model as a function of named parameters, however the user gave it."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeGuard, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..errors import InputError, suggest
from ..models.base import Model
from ..numerics.attempts import Attempt
from ..numerics.checks import Check, as_real, enforce, finite, is_traced, require_float64
from ..numerics.closures import Program, Traced, program_and_constants
from ..numerics.types import Numbers, Real, RealLike
from .quantities import Quantity

if TYPE_CHECKING:
    from ..models.named.base import NamedModel

# A model, or a function that builds one from named arguments.
Buildable = Model | Callable[..., Model]

# Fields that describe a user's function or another field: changed alone, they would contradict it.
_NOT_PARAMETERS = {"period", "breakpoints", "support", "max_age"}


class Family(eqx.Module):
    """`family(values)` is the model with the parameters `names` set to `values`.

    Every other number is a leaf, so a family with other numbers shares compiled code with this one.
    """

    source: "Model | _Builder"
    names: tuple[str, ...] = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True, default=())
    """If given, `values` is one vector that holds every entry of parameters of these shapes."""

    def entrywise(self, values: Iterable[Real]) -> "tuple[Family, np.ndarray]":
        """The family over each entry of parameters like these, and the vector of their entries."""
        arrays = [np.asarray(value, float) for value in values]
        shapes = tuple(x.shape for x in arrays) if any(x.ndim for x in arrays) else ()
        return Family(self.source, self.names, shapes), np.concatenate([[], *map(np.ravel, arrays)])

    def split(self, vector: Numbers) -> list[Real]:
        """A vector of entries as one value for each parameter."""
        if not self.shapes:
            return list(vector)
        ends = np.cumsum([math.prod(shape) for shape in self.shapes]).tolist()
        spans = zip([0, *ends], ends, self.shapes, strict=False)
        return [vector[first:end].reshape(shape) for first, end, shape in spans]

    def __call__(self, values: Iterable[Real]) -> Model:
        values = self.split(cast(Numbers, values)) if self.shapes else list(values)
        if isinstance(self.source, _Builder):
            return self.source(values)
        changes = dict(zip(self.names, values, strict=True))
        if is_named(self.source):
            return self.source.with_parameters(**changes)
        return _with_fields(self.source, changes)

    def attempts(self, quantity: Quantity) -> tuple[Attempt, ...]:
        """The methods for a quantity, which depend on the form of the model and not its values."""
        model = self.source
        if isinstance(model, _Builder):
            found = []
            point = jax.ShapeDtypeStruct((len(self.names),), np.float64)
            jax.eval_shape(lambda point: found.append(quantity.attempts(self(point))), point)
            return found[0]
        return quantity.attempts(model)


def is_named(model: object) -> "TypeGuard[NamedModel]":
    """Whether the model has `.parameters`, as those from files and `Compartments` do."""
    return isinstance(model, Model) and hasattr(type(model), "with_parameters")


def family_of(
    model: Buildable, names: Iterable[str], at: Mapping[str, Real] | None = None
) -> Family:
    """The family over `names` of a model or of a function that builds one.

    The other parameters take their values from `at`, or else from the model or its defaults.
    """
    require_float64()
    names = tuple(names)
    fixed = {name: value for name, value in (at or {}).items() if name not in names}
    _require_known(model, (*names, *fixed))
    if isinstance(model, Model):
        return Family(Family(model, tuple(fixed))(fixed.values()) if fixed else model, names)
    return Family(_Builder(model, names, fixed), names)


def parameter_values(
    model: Buildable, names: Iterable[str] | None = None, at: Mapping[str, Real] | None = None
) -> dict[str, Real]:
    """The values of `names`, or of all parameters: from `at`, or else the model's own."""
    rank = None if is_named(model) and model.spec.strata else 0
    given = {name: as_real(value, repr(name), rank) for name, value in (at or {}).items()}
    enforce(finite(value, repr(name)) for name, value in given.items())
    values = _own_values(model) | given
    every = _own_values(model) if rank is None else values
    names = list(every if names is None else [names] if isinstance(names, str) else names)
    _require_known(model, (*names, *given))
    if is_named(model) and model.spec.strata:
        return dict(zip(names, map(model.with_parameters(**given).parameter, names), strict=True))
    found = {}
    for name in names:
        if (value := values.get(name)) is None:
            raise InputError(f"The function's argument {name!r} has no value. Give one in `at`.")
        found[name] = value
    return found


def bounds_of(name: str, bounds: RealLike) -> Numbers:
    """A parameter's lower and upper bound, checked where they are concrete."""
    what = f"The bounds of {name!r}"
    pair = as_real(bounds, what, ndim=1)
    if len(pair) != 2:
        raise InputError(f"{what} must be a pair (low, high), but there are {len(pair)} numbers.")
    ascending = Check(pair[0] < pair[1], f"The pair of bounds of {name!r} must ascend", pair)
    enforce([finite(pair, f"Each bound of {name!r}"), ascending])
    return pair


def require_untraced(inputs: PyTree) -> None:
    """Refuse traced inputs to an analysis whose results are plain numbers."""
    if is_traced(inputs):
        raise InputError(
            "This analysis cannot run under jax.jit, jax.vmap or jax.grad. Call it outside them, "
            "or use sj.reproduction_number, sj.growth_rate and sj.final_size."
        )


def _own_values(model: Buildable) -> dict[str, Real | None]:
    """Each parameter's value, or None for a function's argument that has no default."""
    if is_named(model):
        return dict(model.parameters)
    if isinstance(model, Model):
        return {
            name: leaf[index] if index else leaf
            for leaf, entries in _fields(model)
            for name, index in entries.items()
        }
    return {
        name: None if argument.default is argument.empty else argument.default
        for name, argument in _arguments(model).items()
        if argument.kind in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY)
        and (argument.default is argument.empty or _is_number(argument.default))
    }


def _is_number(value: object) -> bool:
    return isinstance(value, int | float | np.floating) and not isinstance(value, bool)


def _arguments(function: object) -> Mapping[str, inspect.Parameter]:
    if not callable(function):
        raise InputError(
            "Expected a model, such as sj.load_model(path), or a function that builds one from "
            f"named arguments, but got {function!r:.80}."
        )
    return inspect.signature(function).parameters


def _require_known(model: Buildable, names: Iterable[str]) -> None:
    if isinstance(model, Model):
        known: Mapping[str, object] = _own_values(model)
    else:
        known = arguments = _arguments(model)
        if any(argument.kind is argument.VAR_KEYWORD for argument in arguments.values()):
            return
    for name in names:
        if is_named(model) and model.spec.strata and "[" in name:
            model.spec.entry_named(name)
        elif name not in known:
            raise InputError(f"The model has no parameter {name!r}. {suggest(name, known)}")


def _fields(model: Model) -> list[tuple[Any, dict[str, tuple[int, ...]]]]:
    """Each leaf, with the names of its entries, such as "forcing.values[1]", and their indices."""
    fields = []
    for path, leaf in jax.tree.leaves_with_path(model, is_leaf=_is_function):
        name = jax.tree_util.keystr(path).lstrip(".")
        usable = eqx.is_inexact_array(leaf) and name.rpartition(".")[2] not in _NOT_PARAMETERS
        indices = np.ndindex(leaf.shape) if usable else ()
        fields.append((leaf, {f"{name}{list(i) or ''}".replace(" ", ""): i for i in indices}))
    return fields


def _is_function(node: object) -> bool:
    return isinstance(node, Traced)


def _with_fields(model: Model, changes: Mapping[str, Real]) -> Model:
    leaves = []
    for leaf, entries in _fields(model):
        for name in (name for name in changes if name in entries):
            value = as_real(changes[name], repr(name))
            leaf = jnp.asarray(leaf).at[entries[name]].set(value) if entries[name] else value
        leaves.append(leaf)
    changed = jax.tree.unflatten(jax.tree.structure(model, is_leaf=_is_function), leaves)
    enforce(changed.checks())
    return changed


class _Builder(eqx.Module):
    """What a user's function does today.

    It is traced anew at each use, which is cheap, and compared by its operations. Comparing the
    function object instead would miss a global or a closure that has changed since the last call.
    """

    constants: list[Numbers]
    program: Program = eqx.field(static=True)
    structure: jax.tree_util.PyTreeDef = eqx.field(static=True)

    def __init__(
        self, function: Callable[..., Model], names: Sequence[str], fixed: Mapping
    ) -> None:
        try:
            inspect.signature(function).bind(**dict.fromkeys(names), **fixed)
        except TypeError as error:
            raise InputError(
                f"The function cannot be called with {', '.join([*names, *fixed])} ({error}). "
                "Give each of its arguments a value or a default."
            ) from None

        def build(*values: Real) -> Model:
            model = function(**dict(zip(names, values, strict=True)), **fixed)
            if not isinstance(model, Model):
                raise InputError(f"The function must return a model, but gave {model!r:.80}.")
            return model

        scalars = [jax.ShapeDtypeStruct((), np.float64)] * len(names)
        try:
            closed, shapes = jax.make_jaxpr(build, return_shape=True)(*scalars)
        except jax.errors.JAXTypeError as error:
            raise InputError(
                "The function that builds the model must treat its arguments with jax.numpy: "
                "jnp.exp for np.exp or math.exp, jnp.where for `if`, and no float()."
            ) from error
        self.program, self.constants = program_and_constants(closed)
        self.structure = jax.tree.structure(shapes)

    def __call__(self, values: Sequence[Real]) -> Model:
        inputs = (as_real(value, "A parameter") for value in values)
        leaves = jax.core.eval_jaxpr(self.program.jaxpr, self.constants, *inputs)
        model = jax.tree.unflatten(self.structure, leaves)
        enforce(model.checks())
        return model
