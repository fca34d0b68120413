"""Eigenfunctions and generations of renewal models, against the closed forms for one stage."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from scipy.integrate import quad

import seasonal_jax as sj


def one_stage(eps, contact, recovery):
    return sj.Renewal(sj.Stages(contact, sj.Exponential(1 / recovery)), sj.Sinusoid(eps))


@pytest.mark.parametrize("quantity", ["R0", "growth_rate"])
@pytest.mark.parametrize(("eps", "contact", "recovery"), [(0.8, 3.0, 2.0), (1.0, 450.0, 300.0)])
def test_eigenfunctions_follow_equation_18(quantity, eps, contact, recovery):
    t = np.linspace(-0.3, 1.1, 11)
    size = (recovery if quantity == "R0" else contact) * eps / (2 * np.pi)
    shape = np.exp(size * np.sin(2 * np.pi * t)) / special.i0(size)
    found = sj.eigenfunctions(one_stage(eps, contact, recovery), quantity, t)
    assert found.incidence[:, 0] == pytest.approx(shape * (1 + eps * np.cos(2 * np.pi * t)), 1e-6)
    assert found.reproductive_value[:, 0] == pytest.approx(1 / shape, rel=1e-6, abs=0)


def terms(jump):
    season = sj.Steps(jnp.array([0.0, jump]), [1.5, 0.25])
    return sj.Renewal(sj.Stages(12.0, sj.Exponential(0.1)), season)


def poisson_generation(n, start, jump):
    """Equation (19): the n-th term of exp(∫ contacts), at a time of recovery with rate 10."""

    def exposure(t):
        years, rest = divmod(t, 1.0)
        return 12 * (0.25 * t + 1.25 * (years * jump + min(rest, jump)))

    def integrand(t):
        total = exposure(t) - exposure(start)
        return 10 * np.exp(-10 * (t - start) + total + stats.poisson.logpmf(n, total))

    edges = np.unique(np.clip([k + x for k in range(12) for x in (0, jump)], start, None))
    return sum(quad(integrand, *span, epsrel=1e-12)[0] for span in itertools.pairwise(edges))


@pytest.mark.slow
def test_generations_under_steps_and_their_derivative_in_a_jump():
    def sizes(jump):
        return sj.generation_sizes(terms(jump), 12, start=0.2)[np.array([0, 3, 11])]

    def expected(jump):
        return np.array([poisson_generation(n, 0.2, jump) for n in (1, 4, 12)])

    found, slope = jax.jvp(sizes, (0.4,), (1.0,))
    assert found == pytest.approx(expected(0.4), rel=1e-6)
    assert slope == pytest.approx((expected(0.40001) - expected(0.39999)) / 2e-5, rel=1e-5)


def test_without_seasons_generations_are_powers_and_eigenfunctions_are_flat():
    model = sj.Renewal(sj.GenerationTime(1.5, sj.Gamma(5.0, 3.0)))
    assert sj.generation_sizes(model, 3) == pytest.approx([1.5, 2.25, 3.375])
    rate = 0.6 * (1.5 ** (1 / 3) - 1)
    age = 5 / (1 + rate / 0.6)
    assert sj.long_run_incidence(model, 10.0) == pytest.approx(np.exp(10 * rate) / age)
