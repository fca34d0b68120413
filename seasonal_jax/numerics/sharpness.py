"""Find the short features of a function of time that fall between the times at which it is read.

A pulse such as exp(−((t − c) / w)²) is exactly 0 a little way off, so no sampling of its values can
be trusted to meet it. But it is made by a nonlinear operation, whose argument ((t − c) / w)² is
smooth and dips towards c from any distance, however small w is. So the arguments of all such
operations are watched, on a logarithmic scale, and a span is too long while one of them leaps.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Bool, Float, PyTree

# A span this short, relative to the time, is accepted even so. It holds a corner or a pole.
SHORTEST = 1e-11
# Between even probes on the two sides of a simple zero, the distance to it at least triples.
_LEAP = 0.9
_SATURATING = ("exp", "exp2", "expm1", "tanh", "logistic", "erf", "erfc", "atan", "cosh", "sinh")
_COMPARING = ("max", "min", "lt", "le", "gt", "ge")
_CALLS = ("jit", "pjit", "closed_call", "custom_jvp_call")


class Sharpness(NamedTuple):
    """The logarithmic `levels` of smooth operations, and numbers that are 0 at `corners`."""

    levels: Float[Array, "levels ..."]
    corners: Float[Array, "corners ..."]

    def leaps(self) -> Bool[Array, " rows"]:
        """Which rows may hide a feature between even probes, which run along the last axis."""
        corners = self.corners
        steps = jnp.diff(jnp.log(jnp.abs(corners) + 1e-300), axis=1)
        # A corner that lies on the first or the last probe is not between two.
        steps = steps.at[:, 0].multiply(steps[:, 0] < 12).at[:, -1].multiply(steps[:, -1] > -12)
        rises, crossings = jnp.diff(corners, axis=1), jnp.diff(corners > 0, axis=1)
        monotone = (rises >= 0).all(axis=1) | (rises <= 0).all(axis=1)
        # One corner shows in the function's own values. Only several together can cancel.
        alone = ~(crossings & (crossings.sum(axis=0) > 1)).any(axis=1)
        visible = crossings.any(axis=1) & monotone & alone
        in_levels = (jnp.abs(jnp.diff(self.levels, axis=1)) > _LEAP).any(axis=1)
        return jnp.append(in_levels, (jnp.abs(steps) > _LEAP).any(axis=1) & ~visible)

    def least(self) -> Float[Array, " rows"]:
        """How near each row comes to a feature, as a logarithm."""
        return jnp.vstack([self.levels, jnp.log(jnp.abs(self.corners) + 1e-300)]).min(axis=1)


def sharpness(function: Callable[..., PyTree[Array]], *moving: PyTree[Array]) -> Sharpness:
    """Of the operations in `function(*moving)` whose arguments come from `moving`, at one time."""
    traced, found = jax.make_jaxpr(function)(*moving), Sharpness([], [])  # type: ignore[arg-type]
    inputs = [(x, True) for x in jax.tree.leaves(moving)]
    _walk(traced.jaxpr, traced.consts, inputs, found)
    levels, corners = (jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, rows)]) for rows in found)
    return Sharpness(levels.clip(-600, 600), corners)


def probed(at: Callable[[Array], Sharpness], times: Array) -> Sharpness | None:
    """The sharpness at each of the times, or None for a function that can have no short feature."""
    found = jax.vmap(lambda t: at(t), out_axes=-1)(times)
    return found if any(rows.size for rows in found) else None


def hides_feature(at: Callable[[Array], Sharpness], times: Array) -> Bool[Array, ""]:
    """Whether something may happen unseen between these even times."""
    found = probed(at, times)
    return jnp.asarray(False) if found is None else found.leaps().any()


_Value = tuple[Array, bool]  # and whether it moves


def _walk(
    jaxpr: Jaxpr, constants: Sequence[Array], inputs: Sequence[_Value], found: PyTree
) -> list[_Value]:
    values: dict[Var, _Value] = {
        **{name: (x, False) for name, x in zip(jaxpr.constvars, constants, strict=True)},
        **dict(zip(jaxpr.invars, inputs, strict=True)),
    }

    def read(atom: Var | Literal) -> _Value:
        return (atom.val, False) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        given = list(map(read, equation.invars))
        moves = any(flag for _, flag in given)
        if moves and equation.primitive.name in _CALLS:
            inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            results = _walk(inner.jaxpr, inner.consts, given, found)
        else:
            if moves:
                _note(equation, given, found)
            own = jaxpr.replace(
                constvars=[],
                invars=list(dict.fromkeys(x for x in equation.invars if isinstance(x, Var))),
                outvars=equation.outvars,
                eqns=[equation],
                debug_info=jaxpr.debug_info.with_unknown_names(),
            )
            outputs = jax.core.eval_jaxpr(own, [], *(values[x][0] for x in own.invars))
            results = [(x, moves) for x in outputs]
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _note(equation: JaxprEqn, given: Sequence[_Value], found: PyTree) -> None:
    name, u = equation.primitive.name, given[0][0]
    if not jnp.issubdtype(jnp.result_type(u), jnp.floating):
        return
    if name in _SATURATING:
        found.levels.append(jnp.log1p(jnp.abs(u)))
    elif name in _COMPARING:
        other = given[1][0]
        equal = jnp.abs(u - other) <= 1e-14 * jnp.abs(u)
        found.corners.append(jnp.where(equal, 0.0, u - other))
    elif name in ("abs", "sign"):
        found.corners.append(u)
    elif name == "div" and given[1][1]:
        found.levels.append(jnp.log(jnp.abs(given[1][0])))
    elif name in ("pow", "integer_pow", "rsqrt"):
        exponent = given[1][0] if name == "pow" else equation.params.get("y", -0.5)
        if isinstance(exponent, int) and 0 <= exponent <= 12:
            return
        # It is exp(exponent · log u). Near u = 0 it makes a pulse only as a divisor.
        logarithm = jnp.log(jnp.maximum(jnp.abs(u), jnp.where(exponent < 0, 0.0, 0.3)))
        found.levels.append(jnp.log1p(jnp.abs(exponent * logarithm)))
        found.levels.append(jnp.where(exponent < 0, logarithm, 0.0))
