"""Reverse mode for an adaptive integration: go back over the steps on its tape.

The cost is about three times that of the steps, whatever the number of parameters. Only one step
is differentiated, and never the loops or the error control round it.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr
from jaxtyping import Float, PyTree

from .linear import entry
from .roots import is_perturbed
from .stepping import Tape
from .types import Index, Scalar, Vector
from .xla.one_kernel import in_one_kernel

Replay = Callable[[PyTree[Array], Float[Array, " 2"], Vector], Vector]
Gradient = dict[int, Array]
# From the costate at the end, that at the start and the gradient in what the steps close over.
PullBack = Callable[[Vector], tuple[Vector, Gradient]]
Search = Callable[[PullBack, Vector, Gradient], tuple[Vector, Gradient]]


def _once(pull_back: PullBack, costate: Vector, _: Gradient) -> tuple[Vector, Gradient]:
    return pull_back(costate)


def change_along(
    replay: Replay, tape: Tape, start: Vector, costate: Vector, search: Search = _once
) -> Scalar:
    """0, with the first derivatives of `costate` · (the last state), through `start` and through
    whatever `replay` closes over. `replay(label, span, state)` repeats one step of the tape.
    Its state may have more entries than the tape holds, which are 0.

    A `search(pull_back, costate, zeros)` may go back several times, to find the costate that it
    needs.
    """
    first = jax.tree.map(lambda rows: rows[0], (tape.labels, tape.spans))
    step = jax.make_jaxpr(replay)(*first, lax.stop_gradient(start))
    return _change(step.jaxpr, search, step.consts, start, *lax.stop_gradient((tape, costate)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _change(
    step: Jaxpr, search: Search, inputs: list[Array], start: Vector, tape: Tape, costate: Vector
) -> Scalar:
    return jnp.zeros(())


def _change_jvp(
    step: Jaxpr, search: Search, primals: PyTree[Array], tangents: PyTree[Array]
) -> tuple[Scalar, Scalar]:
    inputs, _, tape, costate = primals
    changes = {place: x for place, x in enumerate(tangents[0]) if is_perturbed(x)}
    moving = {place: inputs[place] for place in changes}

    zeros = jax.tree.map(jnp.zeros_like, moving)

    def back(done: Index, totals: tuple[Vector, Gradient]) -> tuple[Vector, Gradient]:
        rows = jax.tree.leaves((tape.labels, tape.spans, tape.states))
        *known, state = (entry(x, tape.count - 1 - done) for x in rows)
        state = jnp.pad(state, (0, len(totals[0]) - len(state)))

        def forward(state: Vector, moving: Gradient) -> Vector:
            values = [moving.get(place, x) for place, x in enumerate(inputs)]
            return jax.core.eval_jaxpr(step, values, *known, state)[0]

        costate, gradient = jax.vjp(forward, state, moving)[1](totals[0])
        return costate, jax.tree.map(jnp.add, totals[1], gradient)

    def pull_back(costate: Vector) -> tuple[Vector, Gradient]:
        count = jnp.where(tape.is_whole, tape.count, 0)
        return lax.fori_loop(0, count, back, (costate, zeros))

    costate, gradient = in_one_kernel(lambda: search(pull_back, costate, zeros), size=len(costate))
    slope = sum((jnp.sum(gradient[place] * x) for place, x in changes.items()), jnp.zeros(()))
    return jnp.zeros(()), slope + (costate @ tangents[1] if is_perturbed(tangents[1]) else 0.0)


_change.defjvp(_change_jvp, symbolic_zeros=True)
