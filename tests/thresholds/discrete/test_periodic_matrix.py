import jax
import numpy as np
import pytest

import seasonal_jax as sj

SEASONS, TYPES = 3, 2


def random_model(seed):
    rng = np.random.default_rng(seed)
    births, survival = rng.random((2, SEASONS, TYPES, TYPES))
    return 3 * births * (rng.random(births.shape) < 0.7), survival / 2


def block_radius(births, survival):
    """Section 4 of Bacaër & Ait Dads (2011)."""
    cyclic = np.kron(np.roll(np.eye(SEASONS), 1, axis=1), np.eye(TYPES))
    A, B = (jax.scipy.linalg.block_diag(*x) for x in (births, survival))
    return np.abs(np.linalg.eigvals(A @ np.linalg.inv(cyclic - B))).max()


@pytest.mark.parametrize("seed", range(6))
def test_against_the_block_matrix(seed):
    births, survival = random_model(seed)
    found = sj.threshold(sj.PeriodicMatrix(births, survival))
    product = np.linalg.multi_dot(list((births + survival)[::-1]))
    rate = np.log(np.abs(np.linalg.eigvals(product)).max()) / SEASONS
    number = block_radius(births, survival)
    assert abs(found.reproduction_number - number) <= found.reproduction_number_error < 1e-10
    assert abs(found.growth_rate - rate) <= found.growth_rate_error < 1e-10


def test_ties_extremes_and_immortals():
    def model(births, survival=0.0):
        ones = np.ones((SEASONS, 1, 1))
        return sj.PeriodicMatrix(ones * np.diag(births), ones * survival * np.eye(TYPES))

    tied = sj.threshold(model([1.0, 1.0], 0.5))
    assert tied.status == sj.Status.TIE and tied.reproduction_number == pytest.approx(2)
    assert sj.growth_rate(model([1e200, 1.0])) == pytest.approx(200 * np.log(10))
    assert sj.reproduction_number(model([0.0, 0.0], 0.5)) == 0
    with pytest.raises(sj.InputError, match="nobody leaves"):
        sj.reproduction_number(model([1.0, 2.0], 1.0))
    with pytest.raises(sj.InputError, match="above 1"):
        model([1.0, 2.0], 1.1)


def test_too_much_survival_is_reported_as_the_sum_of_a_column():
    survival = np.zeros((SEASONS, TYPES, TYPES))
    survival[2, :, 1] = 0.7, 0.6
    with pytest.raises(
        sj.InputError, match=r"season 3 \(t = 2\), the sum of column 2 .* is 1.3\.$"
    ):
        sj.PeriodicMatrix(0 * survival, survival)


def test_incidence_times_value_is_the_elasticity_of_r0_in_each_season():
    births, survival = random_model(1)
    found = sj.eigenfunctions(sj.PeriodicMatrix(births, survival))

    def log_number(season, change):
        factors = np.exp(change * (np.arange(SEASONS) == season))[:, None, None]
        return np.log(block_radius(births * factors, survival))

    slopes = [(log_number(t, 1e-5) - log_number(t, -1e-5)) / 2e-5 for t in range(SEASONS)]
    shares = np.sum(found.incidence * found.reproductive_value, axis=1) / SEASONS
    np.testing.assert_allclose(shares, slopes, rtol=1e-7)
