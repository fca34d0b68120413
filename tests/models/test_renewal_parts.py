import jax
import mpmath
import numpy as np
import pytest
from scipy import integrate, special, stats

import seasonal_jax as sj
from seasonal_jax.numerics.special import log_upper_gamma

DISTRIBUTIONS = [
    (sj.Exponential(2), stats.expon(scale=2)),
    (sj.Gamma(2, 0.6), stats.gamma(0.6, scale=2 / 0.6)),
    (sj.Gamma(2, 40), stats.gamma(40, scale=2 / 40)),
    (sj.LogNormal(2, 1), stats.lognorm(np.log(1.25) ** 0.5, scale=2 / 1.25**0.5)),
    (sj.Weibull(2, 3), stats.weibull_min(3, scale=2 / special.gamma(4 / 3))),
    (sj.Weibull(2, 0.7), stats.weibull_min(0.7, scale=2 / special.gamma(1 + 1 / 0.7))),
    (sj.Histogram([1, 2, 4], [1, 3]), stats.rv_histogram(([1, 3], [1, 2, 4]), density=False)),
]


@pytest.mark.parametrize(("duration", "twin"), DISTRIBUTIONS, ids=lambda x: type(x).__name__)
def test_durations_match_scipy(duration, twin):
    x, s = np.array([1.3, 2.5, 3.9]), np.array([0.01, 0.7, 0.5 + 6j])
    density, survival, transform, of_survival = jax.jit(
        lambda d: (d.log_density(x), d.log_survival(x), d.laplace(s), d.survival_laplace(s))
    )(duration)
    np.testing.assert_allclose(density, twin.logpdf(x), rtol=1e-12)
    np.testing.assert_allclose(survival, twin.logsf(x), rtol=1e-11)
    np.testing.assert_allclose([duration.mean, duration.sd], [twin.mean(), twin.std()], rtol=1e-7)
    expected = integrate.quad_vec(
        lambda x: twin.sf(x) * np.exp(-s * x), 0, 400, points=[1, 2, 4], epsrel=1e-13
    )[0]
    np.testing.assert_allclose(of_survival, expected, rtol=1e-10)
    np.testing.assert_allclose(transform, 1 - s * expected, atol=1e-11)


@pytest.mark.parametrize("shape", [0.05, 0.5, 1, 2.7, 30, 1000])
def test_the_gamma_tail_is_accurate_far_past_underflow(shape):
    x = np.append(
        shape * np.array([1e-6, 0.1, 0.5, 0.95, 1, 1.1, 2, 10, 1e4]), shape + np.array([0.9, 1.1])
    )
    with mpmath.workdps(40):
        expected = [float(mpmath.log(mpmath.gammainc(shape, v, regularized=True))) for v in x]
    found = jax.jit(log_upper_gamma)(float(shape), x)
    np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-12)


SINUSOID, STEPS = sj.Sinusoid(0.7, 7, 2), sj.Steps([1, 3, 6.5], [2, 0, 0.5], 7)


@pytest.mark.parametrize(
    "forcing",
    [SINUSOID, STEPS, sj.Harmonics([0.3, 0.2], [0.1], 7), SINUSOID * STEPS],
    ids=lambda x: type(x).__name__,
)
def test_fourier_coefficients_match_quadrature(forcing):
    n, p = np.arange(-3, 4), jax.jit(lambda t: forcing(t))
    expected = integrate.quad_vec(
        lambda t: float(p(t)) * np.exp(-2j * np.pi * n * t / 7) / 7, 0, 7, points=[1, 3, 6.5]
    )[0]
    np.testing.assert_allclose(jax.jit(lambda f: f.coefficients(n))(forcing), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: sj.Sinusoid(1.01), "amplitude.*between -1 and 1"),
        (lambda: sj.Sinusoid(np.nan), "amplitude"),
        (lambda: sj.Sinusoid([0.1, 0.2]), "vmap"),
        (lambda: sj.Sinusoid("0.1"), "single number"),
        (lambda: sj.Harmonics([0.6], [0.8001]), "negative"),
        (lambda: sj.Steps([0, 100], [1, 2]), "one period"),
        (lambda: sj.Steps([0.5, 0.1], [1, 2]), "ascending"),
        (lambda: sj.Renewal(sj.Stages(1, sj.Exponential(1)), sj.Steps([0, 0.5], [1, -2])), "-2"),
        (lambda: sj.Fixed(-1), "Fixed"),
        (lambda: sj.Gamma(1, 0), "shape"),
        (lambda: sj.Histogram([1, 2], [1, 1]), "one edge more"),
        (lambda: sj.Histogram([1, 2], [0]), "sum of the weights"),
        (lambda: sj.Stages(-1, sj.Fixed(1)), "contact_rate"),
        (lambda: sj.Stages(1, 5), "must be a duration"),
        (lambda: sj.KernelFunction(lambda x: 1 - x, 2), "value of the kernel"),
        (lambda: sj.Renewal(lambda x: x, SINUSOID), "KernelFunction"),
        (lambda: sj.Renewal(sj.GenerationTime(2, sj.Fixed(1)), SINUSOID), "discontinuous"),
    ],
)
def test_bad_input_names_its_cause(build, words):
    with pytest.raises(sj.InputError, match=words):
        build()
