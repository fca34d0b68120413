"""A user's function as a pytree, so that what it closes over can be traced and differentiated."""

from collections.abc import Callable, Hashable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

from ..errors import InputError
from . import jaxpr_pickle
from .checks import require_float64
from .types import Numbers, Real, RealLike


class Program:
    """A jaxpr that equals any other with the same operations in the same order."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.jaxpr = jaxpr
        numbers: dict[Var, int] = {}

        def name(atom: Var | Literal) -> Hashable:
            if isinstance(atom, Literal):
                return repr(np.asarray(atom.val).tolist()), atom.aval
            return numbers.setdefault(atom, len(numbers)), atom.aval

        self.key: Hashable = (
            tuple(map(name, [*jaxpr.constvars, *jaxpr.invars])),
            tuple(
                (e.primitive, tuple(e.params.items()), tuple(map(name, [*e.invars, *e.outvars])))
                for e in jaxpr.eqns
            ),
            tuple(map(name, jaxpr.outvars)),
        )
        try:
            self.hash = hash(self.key)
        except TypeError:
            self.key = self.hash = id(self)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.key == other.key

    def __deepcopy__(self, memo: dict[int, object]) -> "Program":
        return self  # It never changes, and so the copy shares its compiled code.

    def __getstate__(self) -> jaxpr_pickle.Pickled:
        return jaxpr_pickle.dumps(self.jaxpr)

    def __setstate__(self, state: jaxpr_pickle.Pickled) -> None:
        Program.__init__(self, jaxpr_pickle.loads(state))


class Traced(eqx.Module):
    """A function of arrays shaped like `examples` that returns one float64 array.

    Every number that the function uses becomes a leaf, so the same code with other numbers
    shares the methods that are compiled already. `name` stands in error messages.
    """

    constants: list[Numbers]
    program: Program = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self, function: Callable[..., RealLike], *examples: Real, name: str = "The function"
    ) -> None:
        require_float64()
        if not callable(function):
            raise InputError(f"{name} must be a function, but is {function!r:.80}.")
        inputs = [jax.ShapeDtypeStruct(np.shape(x), np.float64) for x in examples]
        try:
            closed = jax.make_jaxpr(lambda *x: jnp.asarray(function(*x), float))(*inputs)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise InputError(
                f"{name} must be written with jax.numpy: jnp.cos for np.cos or math.cos, and "
                "jnp.where for `if`."
            ) from error
        except (TypeError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(
                f"{name} must take {len(examples)} argument(s) and return one array: {error}"
            ) from error
        self.program, self.constants = program_and_constants(closed)
        self.shape = tuple(closed.out_avals[0].shape)

    def __call__(self, *arguments: Real) -> Array:
        inputs = (jnp.asarray(x, float) for x in arguments)
        return jnp.asarray(jax.core.eval_jaxpr(self.program.jaxpr, self.constants, *inputs)[0])

    def __repr__(self) -> str:
        return f"<function with values of shape {self.shape}>"


def program_and_constants(closed: ClosedJaxpr) -> tuple[Program, list[Numbers]]:
    """The operations, and the constants that they read. Float literals become constants too."""
    jaxpr, variables = closed.jaxpr, []
    values: list[Numbers] = [x if isinstance(x, Array) else np.asarray(x) for x in closed.consts]

    def hoist(atom: Var | Literal) -> Var | Literal:
        if not isinstance(atom, Literal) or getattr(atom.aval, "dtype", None) != np.float64:
            return atom
        variables.append(Var(atom.aval))
        values.append(np.asarray(atom.val, np.float64))
        return variables[-1]

    equations = [e.replace(invars=[hoist(atom) for atom in e.invars]) for e in jaxpr.eqns]
    outputs = [hoist(atom) for atom in jaxpr.outvars]
    constvars = [*jaxpr.constvars, *variables]
    return Program(jaxpr.replace(constvars=constvars, eqns=equations, outvars=outputs)), values
