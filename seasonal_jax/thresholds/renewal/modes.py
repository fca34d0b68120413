"""The eigenfunctions of a renewal model.

Incidence is U = p·v, where v is the operator's positive eigenfunction. The reproductive value
obeys R·W(t) = ∫ φ(x) exp(−sx) p(t + x) W(t + x) dx, which is v's equation with time reversed.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp
from jaxtyping import Float

from ...models.forcing import Forcing
from ...models.renewal import Renewal
from ...numerics.attempts import Attempt, Estimate, value_or_raise
from ...numerics.driver import cascade
from ...numerics.mesh import Mesh
from ...numerics.polynomials import gauss_legendre
from ...numerics.types import Numbers
from ...status import Method, Status
from ..api import growth_rate
from . import collocation, unforced
from .eigenvalue import Eigenvalue
from .operator import Operator

_TOLERANCE = 1e-6
# A mesh's edges, its number of elements, and a logarithm at its nodes.
_Logarithm = tuple[Array, Array, Array]


def eigenfunctions(model: Renewal, quantity: str, times: Array) -> tuple[Array, Array]:
    """U and W at `times`, each as one column."""
    what = "the eigenfunctions"
    if model.forcing is None:
        found = cascade([Attempt(unforced.solve, vectorised=True, settings=(quantity,))], model)
        ones = jnp.ones((len(times), 1)) + 0 * value_or_raise(found, what)
        return ones, ones
    attempts = (
        Attempt(_solve, "forward", arguments=(quantity != "R0", d), heavy=True) for d in (1.0, -1.0)
    )
    forward, backward = (value_or_raise(cascade([attempt], model), what) for attempt in attempts)
    return _normalised(model.forcing, forward, backward, times)


def generation_time(model: Renewal) -> Array:
    """The mean age of infectors when cases are weighted by their reproductive value."""
    return 1 / jax.grad(lambda m: growth_rate(Renewal(model.kernel.scaled(m), model.forcing)))(1.0)


def _solve(model: Renewal, growth: Array, direction: Array) -> Estimate:
    eigenvalue = Eigenvalue(model, growth)
    found = collocation.eigenfunction(Operator(model, direction), eigenvalue, pointwise=True)
    trusted = found.converged & (found.worst_residual < _TOLERANCE)
    method = Method.POSITIVE_EIGENFUNCTION
    status = eigenvalue.estimate(found.u, found.error, trusted, method, _TOLERANCE).status
    status = jnp.where(eigenvalue.kernel.laplace(0.0) > 0, status, Status.NO_TRANSMISSION)
    value = found.mesh.edges, found.mesh.count, found.g
    return Estimate(value, found.worst_residual, status, method)


def _at(logarithm: _Logarithm, t: Array) -> Array:
    edges, count, values = logarithm
    return Mesh(edges, jnp.zeros(0), count.astype(int)).evaluate(values, t)


@jax.jit
def _normalised(
    forcing: Forcing, forward: _Logarithm, backward: _Logarithm, times: Array
) -> tuple[Array, Array]:
    period, start = forcing.period, forward[0][0]
    edges = jnp.sort(jnp.append(forward[0], start + jnp.mod(-backward[0] - start, period)))
    # Within one element U can rise by thousands of powers of e, up to a jump at its end.
    ends = 3.0 ** -np.arange(1, 9) / 6
    cuts = np.sort(np.concatenate([np.linspace(0, 1, 7), ends, 1 - ends]))
    nodes, weights = gauss_legendre(10)

    def panel(_: None, span: Float[Numbers, "2"]) -> tuple[None, Array]:
        widths = jnp.diff(edges)[:, None]
        t = edges[:-1, None] + widths * (span[0] + span[1] * nodes)
        sizes = widths * span[1] * weights * forcing(t, edges[:-1, None] + widths / 2) / period
        v = _at(forward, t)
        both = jnp.stack([v, v + _at(backward, -t)])
        peak = jax.lax.stop_gradient(jnp.max(both, axis=(1, 2)))
        total = jnp.sum(sizes * jnp.exp(both - peak[:, None, None]), axis=(1, 2))
        return None, peak + jnp.log(total + 1e-300)

    parts = jax.lax.scan(panel, None, np.column_stack([cuts[:-1], np.diff(cuts)]))[1]
    of_v, of_product = logsumexp(parts, axis=0)
    incidence = forcing(times) * jnp.exp(_at(forward, times) - of_v)
    return incidence[:, None], jnp.exp(_at(backward, -times) + of_v - of_product)[:, None]
