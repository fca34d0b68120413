"""R0 of `MultiTypeRenewal` and `InfectionAge` with their rates frozen at a date, or averaged."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from ...models.multitype import AgeStructured
from ...numerics.attempts import Attempt, Estimate
from ...numerics.driver import cascade
from ...numerics.perron import spectral_radius
from ...numerics.types import Numbers
from ...status import Method
from .galerkin import CHECK, FINE, TAIL, Scheme, offspring, scheme, verdict
from .mesh import build_mesh

_SPARE = 4  # Elements in the period of a model without seasons


def apparent(model: AgeStructured, times: Numbers) -> Estimate:
    """R0 with the rates of each date, and the worst status among them."""
    return cascade([Attempt(_each_frozen, "forward")], (model, times))


def averaged(model: AgeStructured) -> Estimate:
    """R0 with the mean rates of a period."""
    return cascade([Attempt(_mean, "forward", settings=(n,)) for n in (7, 127)], model)


def _each_frozen(subject: tuple[AgeStructured, Array]) -> Estimate:
    model, times = subject
    values, errors, statuses = lax.map(lambda time: _frozen(model, time)[:3], times.ravel())
    worst = errors.max(initial=0.0), statuses.max(initial=0)
    return Estimate(values.reshape(times.shape), *worst, Method.NEXT_GENERATION_MATRIX)


def _frozen(model: AgeStructured, time: Array) -> Estimate:
    def rates(age: Array, way: Scheme) -> list[Array]:
        return model.rates(time, age)

    # A jump in the date of infection has become one in age, which recurs every period.
    return _without_seasons(model, rates, time - model.breakpoints)


def _mean(model: AgeStructured, spare: int) -> Estimate:
    mesh = build_mesh(model, spare)

    def rates(age: Array, way: Scheme) -> list[Array]:
        # The rates may jump at a breakpoint in t or in t − τ.
        cuts = jnp.mod(jnp.append(model.breakpoints, 0.0) + age - mesh.edges[0], mesh.period)
        ends = jnp.sort(jnp.append(mesh.edges, mesh.edges[0] + cuts))
        widths = jnp.diff(ends)[:, None]
        inset = lax.stop_gradient(jnp.minimum(2e-14 * (mesh.period + age), widths / 4))
        times = ends[:-1, None] + inset + (widths - 2 * inset) * way.nodes
        weights = widths * way.weights / mesh.period
        return [jnp.tensordot(weights, rate, 2) for rate in model.rates(times, age)]

    return _without_seasons(model, rates, jnp.zeros(0))


def _without_seasons(
    model: AgeStructured, rates: Callable[[Array, Scheme], list[Array]], jumps: Array
) -> Estimate:
    """The spectral radius of what one cohort causes when `rates` depend on age alone."""

    def in_one_way(index: Array) -> tuple[Array, Array]:
        way = scheme(index)
        functions: list[Callable[..., Array]] = [
            lambda _, age, k=k: rates(age, way)[k] for k in range(len(model.functions))
        ]
        kind: Callable[..., AgeStructured] = type(model)
        steady = kind(*functions, model.period, model.max_age, jumps, jnp.abs(model.ages[:-1]))
        mesh = build_mesh(steady, _SPARE)
        caused, status = offspring(steady, mesh, jnp.zeros(1), jnp.zeros(()), way)
        return spectral_radius(jnp.tensordot(mesh.widths, caused[0, :, 0], 1)), status

    radii, statuses = lax.map(in_one_way, jnp.arange(3))
    error, tail = (2 * jnp.abs(radii[a] - radii[CHECK]) for a in (FINE, TAIL))
    status = verdict(statuses, error, tail, 1e-8 * radii[FINE])
    return Estimate(radii[FINE], error + tail, status, Method.NEXT_GENERATION_MATRIX)
