"""Gauss's, Radau's and Lobatto's rules on [0, 1], and polynomials through their nodes."""

from functools import cache, reduce

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre


@cache
def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@cache
def to_legendre(count: int) -> np.ndarray:
    """The matrix that takes values at the `count` Gauss nodes to Legendre coefficients."""
    return np.linalg.inv(legendre.legvander(2 * gauss_legendre(count)[0] - 1, count - 1))


def legendre_terms(x: Array, count: int) -> list[Array]:
    """The first `count` Legendre polynomials of [0, 1] at `x`."""
    z = 2 * x - 1
    terms = [jnp.ones_like(z), z]
    for k in range(1, count - 1):
        terms.append((2 * k + 1) / (k + 1) * z * terms[k] - k / (k + 1) * terms[k - 1])
    return terms[:count]


def lagrange_at(x: Array, nodes: np.ndarray) -> Array:
    """The Lagrange polynomials of any few `nodes` at one point, as products of their factors."""
    others = np.array([np.delete(nodes, k) for k in range(len(nodes))])
    factors = (x - others) / (nodes[:, None] - others)
    return reduce(jnp.multiply, jnp.unstack(factors, axis=1))


@cache
def gauss_radau(count: int) -> np.ndarray:
    """The Radau nodes on (0, 1], the last of which is exactly 1."""
    roots = legendre.legroots([0] * (count - 1) + [-1, 1]).real
    return np.append((np.sort(roots)[:-1] + 1) / 2, 1.0)


@cache
def radau_integrals(count: int) -> np.ndarray:
    """The matrix of Radau IIA, which integrates from 0 to each node given the values at all."""
    return _integrals(gauss_radau(count))


@cache
def gauss_integrals(count: int) -> np.ndarray:
    """The same for Gauss's nodes."""
    return _integrals(gauss_legendre(count)[0])


def _integrals(nodes: np.ndarray) -> np.ndarray:
    roots, count = 2 * nodes - 1, len(nodes)
    primitives = legendre.legval(roots, legendre.legint(np.eye(count), lbnd=-1)).T / 2
    return primitives @ np.linalg.inv(legendre.legvander(roots, count - 1))


@cache
def radau_to_legendre(count: int) -> np.ndarray:
    """The matrix that takes values at 0 and at the `count` Radau nodes to Legendre coefficients."""
    return np.linalg.inv(legendre.legvander(2 * np.append(0.0, gauss_radau(count)) - 1, count))


@cache
def gauss_lobatto(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1], with a node at each end."""
    last = legendre.Legendre.basis(count - 1)
    nodes = np.concatenate([[-1], np.sort(last.deriv().roots().real), [1]])
    return (nodes + 1) / 2, 1 / (count * (count - 1) * last(nodes) ** 2)


def legendre_series(coefficients: Array, x: Array) -> Array:
    """Σₖ coefficients[k] Pₖ(x) on [0, 1]; each coefficient broadcasts against `x`."""
    terms = legendre_terms(x, len(coefficients))
    return jnp.asarray(sum(c * term for c, term in zip(coefficients, terms, strict=True)))


def extrapolation_weights(counts: np.ndarray) -> np.ndarray:
    """Weights that take values at steps 1 / `counts` to step 0."""
    return np.array([np.prod([n / (n - m) for m in counts if m != n]) for n in counts])
