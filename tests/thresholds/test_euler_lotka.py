import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import seasonal_jax as sj

SEIR = sj.Stages(7.0, latent=sj.Exponential(4), infectious=sj.Exponential(1))


def lognormal_number(r):
    sigma = np.sqrt(np.log(1 + (3 / 5) ** 2))
    law = stats.lognorm(sigma, scale=5 * np.exp(-(sigma**2) / 2))
    return 1 / integrate.quad(lambda x: law.pdf(x) * np.exp(-r * x), 0, np.inf, epsabs=1e-13)[0]


@pytest.mark.parametrize(
    ("kernel", "rate", "number"),
    [
        (SEIR, 0.225, 2.3275),
        (SEIR, -0.2, 0.16),
        (SEIR, 0.0, 1.0),
        (sj.Gamma(5, 2.5), 0.3, 1.6**2.5),
        (sj.Fixed(5), -0.1, np.exp(-0.5)),
        (sj.LogNormal(5, 3), 0.2, lognormal_number(0.2)),
        (sj.KernelFunction(lambda x: 3.0 + 0 * x, 4), 0.25, 1 / (1 - np.exp(-1))),
    ],
)
def test_there_and_back(kernel, rate, number):
    assert sj.growth_to_reproduction_number(rate, kernel) == pytest.approx(number, rel=1e-9)
    assert sj.reproduction_number_to_growth(number, kernel) == pytest.approx(rate, abs=1e-10)


def test_derivatives():
    def number(r, latent):
        kernel = sj.Stages(1.0, latent=sj.Exponential(latent), infectious=sj.Exponential(1))
        return sj.growth_to_reproduction_number(r, kernel)

    np.testing.assert_allclose(jax.grad(number, (0, 1))(0.225, 4.0), [6.8, 0.225 * 1.225])
    slope = jax.grad(sj.reproduction_number_to_growth)(2.3275, SEIR)
    assert slope == pytest.approx(1 / 6.8)


def test_impossible_values():
    with pytest.raises(sj.InputError, match="tail"):
        sj.growth_to_reproduction_number(-0.3, SEIR)
    with pytest.raises(sj.InputError, match="positive"):
        sj.reproduction_number_to_growth(0.0, SEIR)
    with pytest.raises(sj.SolveError, match="too heavy"):
        sj.reproduction_number_to_growth(0.5, sj.LogNormal(5, 3))
    with pytest.raises(sj.InputError, match="Expected a kernel"):
        sj.growth_to_reproduction_number(0.1, 5.0)
    batch = jax.vmap(sj.growth_to_reproduction_number, (0, None))(jnp.array([-2.0, 0.225]), SEIR)
    np.testing.assert_allclose(batch, [np.nan, 2.3275])
