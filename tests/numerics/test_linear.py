import re

import jax
import numpy as np
import pytest

from seasonal_jax.numerics.linear import gauss_jordan, inverse, solve
from seasonal_jax.numerics.sparse import Sparse

RANDOM = np.random.default_rng(2)


@pytest.mark.parametrize("size", [5, 20])
def test_stacks_and_their_derivatives_reach_lapack_one_matrix_at_a_time(size):
    """Two stacks at once on two cores would leave XLA's threads waiting for each other."""
    matrices, right = RANDOM.random((2, 3, size, size)), RANDOM.random(size)

    def both(matrix):
        return inverse(matrix), jax.hessian(lambda s: solve(matrix + s * np.eye(size), right)[0])(
            0.0
        )

    lowered = jax.jit(jax.vmap(jax.vmap(both))).lower(matrices)
    calls = re.findall(r"custom_call @lapack.*: \(tensor<(\w+)>", lowered.as_text())
    assert set(calls) == ({"20x20xf64"} if size == 20 else set())
    inverses, curvatures = lowered.compile()(matrices)
    exact = np.linalg.inv(matrices)
    np.testing.assert_allclose(inverses, exact, rtol=1e-10)
    np.testing.assert_allclose(curvatures, 2 * (exact @ exact @ exact @ right)[..., 0], rtol=1e-9)


@pytest.mark.parametrize("size", [7, 41])
def test_elimination_keeps_zeros_and_tiny_entries(size):
    matrix = np.eye(size) - 1e-5 * np.eye(size, k=-1)
    exact = np.tril(1e-5 ** np.abs(np.subtract.outer(np.arange(size), np.arange(size))))
    np.testing.assert_allclose(jax.jit(gauss_jordan)(matrix), exact, rtol=1e-13)
    full = size * np.eye(size) - RANDOM.random((size, size))
    np.testing.assert_allclose(jax.jit(gauss_jordan)(full), np.linalg.inv(full), rtol=1e-12)


@pytest.mark.parametrize("count", [5, 200])
def test_a_sparse_product_its_transpose_and_a_batch(count):
    rows = (RANDOM.random(count) ** 4 * 9).astype(int)  # Of very different lengths.
    entries = zip(rows.tolist(), RANDOM.integers(6, size=count).tolist(), RANDOM.random(count))  # noqa: B905
    matrix, x, y = Sparse((10, 6), entries), RANDOM.random((4, 6)), RANDOM.random((4, 10))

    @jax.jit
    def products(x, y):
        forward, backward = jax.vjp(jax.vmap(lambda x: matrix @ x), x)
        return forward, backward(y)[0]

    forward, backward = products(x, y)
    np.testing.assert_allclose(forward, x @ matrix.dense().T, rtol=1e-13)
    np.testing.assert_allclose(backward, y @ matrix.dense(), rtol=1e-13)
