"""Each method for renewal models: right, or refusing, alone and in batches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import brentq

import seasonal_jax as sj
from benchmarks import renewal_models, renewal_study

# Latent and infectious days, ε, and R0 from 150-digit continued fractions.
INFLUENZA = [
    (8.0, 5.0, 1.0, 1.2590411),
    (1.5, 1.5, 0.5, 1.4504543),
    (1.5, 1.5, 1.0, 1.2192871),
    (0.5, 1.0, 0.5, 1.4563480),
    (0.5, 1.0, 1.0, 1.2820416),
]


def influenza(latent, infectious, eps):
    kernel = sj.Stages(1.5 / infectious, sj.Exponential(infectious), sj.Exponential(latent))
    return sj.Renewal(kernel, sj.Sinusoid(eps, period=365.0))


@pytest.mark.parametrize("method", ["continued_fraction", "fourier"])
def test_harmonic_methods_refuse_short_generations_rather_than_err(method):
    statuses = []
    for *parameters, expected in INFLUENZA:
        try:
            found = sj.reproduction_number(influenza(*parameters), method)
        except sj.SolveError as error:
            statuses.append("refused")
            assert '"auto"' in str(error)
        else:
            statuses.append("answered")
            assert found == pytest.approx(expected, abs=6e-8)
    assert (statuses[0], statuses[-1]) == ("answered", "refused")


@pytest.mark.parametrize("method", ["continued_fraction", "fourier"])
def test_the_largest_of_several_roots(method):
    model = sj.load_model("seis_fixed_latency").with_parameters(eps=1.0, L=0.95)
    assert sj.reproduction_number(model, method) == pytest.approx(1.636, abs=5e-4)


def test_a_batch_takes_each_element_to_its_own_method():
    rows = np.array([(40.0, 30.0, 0.1, 0), *INFLUENZA, (1.5, 1.5, 1.2, 0), (np.nan, 1, 0.5, 0)])

    def number(latent, infectious, eps):
        return sj.reproduction_number(influenza(latent, infectious, eps))

    found = np.array(jax.jit(jax.vmap(number))(*rows.T[:3]))
    assert found[0] == pytest.approx(float(number(*rows[0, :3])), rel=1e-12)
    assert found[1:-2] == pytest.approx(rows[1:-2, 3], abs=6e-8)
    assert np.isnan(found[-2:]).all()


@pytest.mark.slow
def test_a_batch_of_gradients_keeps_a_failure_to_its_element():
    slope = jax.grad(lambda eps: sj.reproduction_number(influenza(1.5, 1.5, eps)))
    found = np.array(jax.vmap(slope)(jnp.array([0.01, 0.9, 1.5])))
    assert found[:2] == pytest.approx([float(slope(0.01)), float(slope(0.9))], rel=1e-9)
    assert np.isnan(found[2])


def school(x):
    jump, latent, shape, holiday = x
    kernel = sj.Stages(3.0, sj.Exponential(5.0), latent=sj.Gamma(latent, shape))
    terms = sj.Steps(jnp.array([7.0, jump, 115.0, 200.0]), jnp.array([1.3, holiday] * 2), 365.0)
    return sj.Renewal(kernel, terms)


SCHOOL = np.array([100.0, 8.0, 2.0, 0.6])


def school_exponent(number):
    """The Floquet exponent of the twin with two latent compartments, by matrix exponentials."""
    monodromy = np.eye(3)
    for days, value in zip([93, 15, 85, 172], [1.3, 0.6] * 2, strict=True):
        rates = [[-0.25, 0, 3 * value / number], [0.25, -0.25, 0], [0, 0.25, -0.2]]
        monodromy = expm(days * np.array(rates)) @ monodromy
    return np.log(np.abs(np.linalg.eigvals(monodromy)).max()) / 365


@pytest.mark.parametrize("method", ["auto", pytest.param("fourier", marks=pytest.mark.slow)])
def test_erlang_stages_under_steps_equal_their_compartment_twin(method):
    found = sj.threshold(school(SCHOOL), method)
    number, rate = brentq(school_exponent, 5, 30, xtol=1e-13), school_exponent(1)
    assert abs(found.reproduction_number - number) <= found.reproduction_number_error
    assert found.reproduction_number_error < 1e-8 * number
    assert abs(found.growth_rate - rate) <= found.growth_rate_error < 1e-8 * rate


def delayed_terms(x):
    kernel = sj.Stages(0.4, sj.Fixed(x[2]), latent=sj.Fixed(x[1]))
    return sj.Renewal(kernel, sj.Steps(jnp.array([0.0, x[0]]), jnp.array([1.4, 0.5]), 52.0))


def weibull(x):
    kernel = sj.GenerationTime(1.4, sj.Weibull(x[0], x[1]))
    return sj.Renewal(kernel, sj.Harmonics(jnp.array([x[2], 0.2]), [0.1], 365.0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "build", "point"),
    [
        (sj.reproduction_number, school, SCHOOL),
        (sj.growth_rate, delayed_terms, [30.3, 4.1, 5.7]),
        (sj.growth_rate, weibull, [6.0, 2.5, 0.4]),
        (sj.reproduction_number, lambda x: influenza(*x), [1.5, 1.5, 0.9]),
    ],
    ids=["school", "delays", "weibull", "influenza"],
)
def test_two_derivatives_agree_with_differences(function, build, point):
    point = np.array(point)
    direction = point * np.array([0.7, -1.0, 0.9, 0.4])[: len(point)]

    def value_and_slopes(x):
        """log of the value, and its elasticities."""
        value, slopes = jax.value_and_grad(lambda x: jnp.log(function(build(x))))(x)
        return jnp.append(value, slopes * point)

    exact = jax.jvp(value_and_slopes, (point,), (direction,))[1]
    stencil = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}
    change = sum(w * value_and_slopes(point + k * 4e-3 * direction) for k, w in stencil.items())
    assert np.array(exact) == pytest.approx(np.array(change) / 4e-3, rel=1e-5, abs=1e-5)


def test_a_heavy_tail_has_no_growth_rate_below_the_threshold():
    model = sj.Renewal(sj.GenerationTime(0.8, sj.LogNormal(0.3, 0.2)), sj.Sinusoid(0.3))
    with pytest.raises(sj.SolveError, match="tail is too heavy"):
        sj.growth_rate(sj.Renewal(model.kernel))
    found = sj.threshold(model)
    assert found.status == sj.Status.NO_GROWTH_RATE
    assert np.isnan(found.growth_rate)
    assert 0.7 < found.reproduction_number < 0.9


def test_r0_is_zero_when_no_chain_can_bridge_the_closed_season():
    model = sj.Renewal(sj.Stages(3.0, sj.Fixed(10.0)), sj.Steps([0, 200], [1, 0], 365))
    assert sj.reproduction_number(model) == 0
    with pytest.raises(sj.SolveError, match="R0 is 0"):
        sj.growth_rate(model)


@pytest.mark.slow
def test_a_heavy_tail_carries_infection_over_a_deep_trough():
    # Without latent periods of over a hundred times the mean, R0 would be 7.9457. The value is
    # that of `galerkin_reference`.
    model = renewal_models.draw("harmonics", "lognormal | weibull", 30).model
    assert sj.reproduction_number(model) == pytest.approx(7.97043410089, rel=1e-8)


@pytest.mark.slow
def test_a_fixed_period_echoes_the_zero_of_a_full_sinusoid():
    # A thousand generations a period, and R0 from `galerkin_reference`.
    model = renewal_models.draw("sinusoid", "| fixed", 19).model
    assert sj.reproduction_number(model) == pytest.approx(3.03721249056, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    [("sinusoid", "gamma | gamma"), ("harmonics", "lognormal |"), ("steps", "histogram |")],
    ids=" ".join,
)
def test_a_slice_of_the_accuracy_study(kind, monkeypatch, tmp_path):
    monkeypatch.setenv("SEASONAL_JAX_LEDGER", str(tmp_path))
    counts = renewal_study.run(*kind, range(6))
    assert counts["right"] + counts["has no value"] == 12
