import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from seasonal_jax.numerics.sparse import Sparse
from seasonal_jax.numerics.xla import TUNED
from seasonal_jax.numerics.xla.cosine import cosine_of_turns
from seasonal_jax.numerics.xla.one_kernel import in_one_kernel

RANDOM = np.random.default_rng(1)
MATRIX, LONG = RANDOM.random((20, 20)) / 20, RANDOM.random((3, 2000))


def iterate(scale, matrix, long, unused, empty):
    """Holds what XLA would give to a library: matrix products and long reductions."""

    def step(carry):
        count, x = carry
        x = jnp.sin(scale * x @ matrix) + jnp.einsum("ik,ik->i", long, long * scale).max() / 1e3
        return count + 1, x + (long * x[0, 0]).max() + jnp.any(long > scale) + empty.sum()

    count, x = lax.while_loop(lambda carry: carry[0] < 3, step, (0, matrix))
    return {"count": count, "total": (x[:2] @ x[:, :3]).sum() + (scale * long).mean()}


def plain(scale):
    return iterate(scale, MATRIX, LONG, np.ones(2), np.zeros(0))["total"]


def merged(scale):
    return in_one_kernel(lambda: iterate(scale, MATRIX, LONG, np.ones(2), np.zeros(0)))["total"]


@pytest.mark.parametrize(
    "transform",
    [
        lambda f: f,
        lambda f: lambda x: jax.vmap(f)(x * np.arange(1.0, 4)),
        lambda f: lambda x: jax.jacfwd(jax.jacfwd(lambda y: f(y.prod())))(x * np.ones(8)),
    ],
    ids=["value", "vmap", "second derivatives"],
)
def test_merging_changes_no_result(transform):
    lowered = jax.jit(transform(merged)).lower(0.9)
    assert ("xla_cpu_small_call" in lowered.as_text()) == TUNED
    np.testing.assert_allclose(lowered.compile()(0.9), jax.jit(transform(plain))(0.9), rtol=1e-11)


def test_the_long_sums_of_a_sparse_product_stay_in_the_kernel():
    matrix = Sparse.of((20, 20), *np.indices((20, 20)), MATRIX)

    def cubed(x):
        return in_one_kernel(lambda: lax.fori_loop(0, 3, lambda _, x: matrix @ x, x))

    x = LONG.reshape(-1, 20)
    expected = x @ np.linalg.matrix_power(MATRIX.T, 3)
    np.testing.assert_allclose(jax.jit(jax.vmap(cubed))(x), expected, rtol=1e-13)


def test_what_cannot_be_merged_still_runs():
    def shuffle(x):
        return jnp.sort(x).at[np.array([2, 0])].add(x[:2]).cumsum()

    x = np.array([3.0, 1.0, 2.0])
    assert jax.jit(lambda x: in_one_kernel(lambda: shuffle(x)))(x).tolist() == [2.0, 4.0, 10.0]


def test_the_cosine_and_its_derivatives():
    turns = np.append(np.linspace(-2, 2, 801), 1e6 + 0.125)
    angle = 2 * np.pi * (turns % 1)
    first = jax.grad(cosine_of_turns)
    value, slope, curvature = (
        jax.jit(jax.vmap(f))(turns) for f in (cosine_of_turns, first, jax.grad(first))
    )
    assert np.abs(value).max() <= 1
    np.testing.assert_allclose(value, np.cos(angle), atol=2e-15)
    np.testing.assert_allclose(slope / (2 * np.pi), -np.sin(angle), atol=4e-15)
    np.testing.assert_allclose(curvature / (2 * np.pi) ** 2, -np.cos(angle), atol=6e-15)
