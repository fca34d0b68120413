"""What Bacaër & Ouifki (2007) prove about R0 and r, on random models."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import seasonal_jax as sj

quick = settings(max_examples=25)
amplitudes = st.floats(0, 1)
delays = st.floats(0.05, 1.0)
numbers = st.floats(0.5, 3)


def seis(eps, delay, mean_r0, year=1.0):
    infectious = sj.Exponential(0.12 * year)
    kernel = sj.Stages(mean_r0 / infectious.mean, infectious, latent=sj.Fixed(delay * year))
    return sj.Renewal(kernel, sj.Sinusoid(eps, period=year))


def sir(eps, delay, mean_r0, year=1.0):
    kernel = sj.Stages(mean_r0 / (delay * year), sj.Fixed(delay * year))
    return sj.Renewal(kernel, sj.Sinusoid(eps, period=year))


def both(model):
    return np.array([sj.reproduction_number(model), sj.growth_rate(model)])


def close(expected):
    return pytest.approx(np.asarray(expected), rel=1e-8, abs=1e-9)


papers_kernels = pytest.mark.parametrize("build", [seis, sir])


@papers_kernels
@quick
@given(amplitudes, delays, numbers)
def test_even_in_the_amplitude(build, eps, delay, mean_r0):
    assert both(build(-eps, delay, mean_r0)) == close(both(build(eps, delay, mean_r0)))


@papers_kernels
@quick
@given(amplitudes, delays, numbers)
def test_r0_is_proportional_to_the_contact_rate(build, eps, delay, mean_r0):
    unit = sj.reproduction_number(build(eps, delay, 1.0))
    assert sj.reproduction_number(build(eps, delay, mean_r0)) == close(mean_r0 * unit)


@quick
@given(amplitudes, delays, st.integers(1, 4))
def test_r0_is_periodic_in_the_latent_period(eps, delay, years):
    expected = sj.reproduction_number(seis(eps, delay, 1.2))
    assert sj.reproduction_number(seis(eps, delay + years, 1.2)) == close(expected)


@papers_kernels
@quick
@given(amplitudes, st.integers(1, 3), numbers)
def test_seasons_do_nothing_when_the_delay_is_whole_periods(build, eps, years, mean_r0):
    unforced = sj.Renewal(build(eps, years, mean_r0).kernel)
    assert both(build(eps, years, mean_r0)) == close(both(unforced))


@papers_kernels
@quick
@given(amplitudes, delays, numbers)
def test_growth_has_the_sign_of_r0_minus_one(build, eps, delay, mean_r0):
    number, rate = both(build(eps, delay, mean_r0))
    assert np.sign(rate) == np.sign(number - 1) or abs(number - 1) < 1e-9
    assert sj.growth_rate(build(eps, delay, mean_r0 / number)) == close(0)


@papers_kernels
@quick
@given(amplitudes, delays, numbers)
def test_days_and_years_agree(build, eps, delay, mean_r0):
    in_days = both(build(eps, delay, mean_r0, year=365.0))
    assert in_days * [1, 365] == close(both(build(eps, delay, mean_r0)))


@settings(max_examples=12)
@given(amplitudes, st.floats(0.5, 10), st.floats(1, 10), numbers)
def test_influenza_as_stages_and_as_compartments(eps, latent, infectious, mean_r0):
    values = {"eps": eps, "latent": latent, "infectious": infectious, "mean_r0": mean_r0}
    stages, compartments = (
        both(sj.load_model(name).with_parameters(**values)) for name in ("flu_stages", "flu_seir")
    )
    assert stages == pytest.approx(compartments, rel=1e-8, abs=1e-9 / (latent + infectious))
