"""Compartment epidemics against SciPy and the final-size relation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import seasonal_jax as sj
from seasonal_jax.epidemic.methods import solve as estimate
from seasonal_jax.epidemic.problem import Problem
from seasonal_jax.epidemic.timing import final_size_timing, final_size_with_campaign
from tests.epidemic.references import attack_rate, integrate, slope
from tests.reference import gradient_tolerance


def values_of(model):
    return {name: float(value) for name, value in model.parameters.items()}


def sir(infection, interventions=(), seasons=None, **parameters):
    return sj.Compartments(
        flows={"S -> I": infection, "I -> R": "I / 10"},
        initial={"S": "1 - seed", "I": "seed", "R": 0},
        infected=["I"],
        parameters={"seed": 1e-3} | parameters,
        interventions=list(interventions),
        **seasons or {},
    )


def sir_in_scipy(hazard, seed, end, jumps=(), start=0):
    def field(t, y, middle):
        new = hazard(t, y[0], middle) * (1 - y[1])
        return [new - y[0] / 10, new]

    return integrate(field, [seed, seed], [start, end], jumps)[-1, -1]


def lockdown():
    """Seasonal SIR, with contacts times `cut` from `begin` to `end`."""
    events = [{"at": "begin", "set": {"b": "b * cut"}}, {"at": "end", "set": {"b": "b"}}]
    season = {"season": {"type": "sinusoid", "amplitude": "eps"}}
    seasons = {"period": 365, "start": "t0", "forcing": season}
    values = {"b": 0.2, "eps": 0.3, "t0": 10, "begin": 40, "end": 120, "cut": 0.4}
    return sir("b * season * S * I", events, seasons, **values)


def lockdown_in_scipy(seed, b, eps, t0, begin, end, cut, until=4000, campaign=(0, 0, 1)):
    first, last = campaign[0], campaign[0] + campaign[1]

    def hazard(t, infected, middle):
        rate = b * (1 + eps * np.cos(2 * np.pi * t / 365)) * (cut if begin < middle < end else 1)
        return rate * infected * (campaign[2] if first < middle < last else 1)

    return sir_in_scipy(hazard, seed, until, [begin, end, first, last], t0)


@pytest.mark.parametrize(
    "changes",
    [{}, {"cut": 0, "end": 1500}, {"begin": -5}, {"begin": 10}, {"end": 40}, {"eps": 1, "t0": 130}],
    ids=["wave", "wave from 1e-65", "before the start", "at the start", "no length", "off season"],
)
def test_every_wave_is_counted(changes):
    model = lockdown().with_parameters(**changes)
    assert sj.final_size(model) == pytest.approx(lockdown_in_scipy(**values_of(model)), rel=1e-8)


def test_gradients_in_the_start_and_in_the_times_of_interventions():
    model = lockdown()
    values = values_of(model)
    value, gradient = jax.value_and_grad(sj.final_size)(model)
    for name, found in gradient.parameters.items():
        expected = slope(lockdown_in_scipy, values, name)
        assert abs(found - expected) <= gradient_tolerance(expected, value, values[name]), name


def test_until_counts_up_to_a_time():
    model = lockdown()
    for until in (10, 40, 77.7):
        expected = lockdown_in_scipy(**values_of(model), until=until)
        assert sj.final_size(model, until=until) == pytest.approx(expected, rel=1e-8)
    with pytest.raises(sj.InputError, match="until must not be before the model's start"):
        sj.final_size(model, until=9)


def test_timing_is_the_effect_of_a_short_pulse():
    model, times = lockdown(), np.array([5.0, 30.0, 100.0, 300.0])
    values = values_of(model)

    def pulse(t, size):
        return lockdown_in_scipy(**values, campaign=(t - 0.01, 0.02, 1 + size))

    expected = [(pulse(t, 0.02) - pulse(t, -0.02)) / 8e-4 for t in times]
    np.testing.assert_allclose(final_size_timing(model, times), expected, rtol=1e-4, atol=1e-9)
    expected = lockdown_in_scipy(**values, campaign=(100, 60, 0.3))
    assert final_size_with_campaign(model, 100, 60, 0.3) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    ("number", "seed"), [(1, 1e-12), (1.001, 1e-9), (0.999, 1e-9), (3, 1e-200), (1e4, 1e-3), (3, 1)]
)
def test_long_tails_and_tiny_seeds(number, seed):
    model = sj.load_model("plain_sir").with_parameters(beta=number / 10, seed=seed)
    assert sj.final_size(model) == pytest.approx(attack_rate(number, seed), rel=1e-8, abs=0)


def test_stiff_rates_fall_to_the_implicit_method():
    model = sj.load_model("flu_seir").with_parameters(eps=0, latent=1e-5)
    assert sj.final_size(model) == pytest.approx(1e6 * attack_rate(1.5, 1e-5), rel=1e-8)


@pytest.mark.parametrize(
    "changes",
    [{}, {"when": 1000, "height": 12}, {"when": 1000, "height": 300, "width": 0.15}, {"seed": 0}],
    ids=["early pulse", "late pulse", "narrow pulse", "only imported"],
)
def test_a_pulse_written_in_t_with_importation(changes):
    infection = "(0.05 + height * exp(-((t - when) / width)^2)) * S * (I + imported)"
    stop = [{"at": 50, "set": {"imported": 0}}]
    model = sir(infection, stop, height=3, when=200, width=3, imported=1e-4)
    model = model.with_parameters(**changes)
    p = values_of(model)

    def hazard(t, infected, middle):
        pulse = p["height"] * np.exp(-(((t - p["when"]) / p["width"]) ** 2))
        return (0.05 + pulse) * (infected + p["imported"] * (middle < 50))

    expected = sir_in_scipy(hazard, p["seed"], 3000, [50, p["when"] - 5 * p["width"], p["when"]])
    assert sj.final_size(model) == pytest.approx(expected, rel=1e-8)


def test_importation_that_never_stops_reaches_everyone():
    model = sir("0.05 * S * (I + imported)", imported=1e-4)
    assert sj.final_size(model) == pytest.approx(1, rel=1e-8)
    closed = model.with_parameters(imported=0)
    assert sj.final_size(closed) == pytest.approx(attack_rate(0.5, 1e-3), rel=1e-8)


def mosquitoes():
    return sj.Compartments(
        period=365,
        forcing={"season": {"type": "sinusoid", "amplitude": 0.8}},
        flows={
            "Sh -> Ih": "0.12 * Sh * Iv",
            "Ih -> Rh": "Ih / 6",
            "-> Sv": "0.2 * season",
            "Sv -> Iv": "0.12 * Sv * Ih",
            "Sv ->": "Sv / 10",
            "Iv ->": "Iv / 10",
        },
        initial={"Sh": 0.999, "Ih": 0.001, "Rh": 0, "Sv": 2, "Iv": 0.01},
        infected=["Ih", "Iv"],
    )


def mosquito_field(t, y, middle):
    Sh, Ih, _, Sv, Iv = y
    people, vectors = 0.12 * Sh * Iv, 0.12 * Sv * Ih
    births = 0.2 * (1 + 0.8 * np.cos(2 * np.pi * t / 365))
    return [-people, people - Ih / 6, Ih / 6, births - vectors - Sv / 10, vectors - Iv / 10]


def test_among_counts_people_and_not_mosquitoes():
    expected = 1 - integrate(mosquito_field, [0.999, 0.001, 0, 2, 0.01], [0, 2000])[-1, 0]
    assert sj.final_size(mosquitoes(), among=["Ih"]) == pytest.approx(expected, rel=1e-8)
    with pytest.raises(sj.InputError, match="no compartment 'Ig'"):
        sj.final_size(mosquitoes(), among="Ig")
    with pytest.raises(sj.InputError, match="no infection leads into"):
        sj.final_size(mosquitoes(), among="Rh")


def test_a_trajectory_at_many_times_in_any_order():
    times = np.linspace(0, 600, 6001)[::-1]
    run = sj.simulate(mosquitoes(), times)
    chosen = times[::-600]
    expected = integrate(mosquito_field, [0.999, 0.001, 0, 2, 0.01], chosen)
    frame = run.to_frame(cumulative=True).loc[chosen]
    np.testing.assert_allclose(frame[list(run.states)], expected, rtol=1e-7)
    Sh, Ih, _, Sv, Iv = expected.T
    np.testing.assert_allclose(frame["incidence"], 0.12 * (Sh * Iv + Sv * Ih), rtol=1e-7)
    np.testing.assert_allclose(frame["Sh -> Ih"], 0.999 - Sh, rtol=1e-7)


def test_models_without_a_final_size_say_so():
    with pytest.raises(sj.InputError, match=r"births, waning immunity.*`until`"):
        sj.final_size(sj.load_model("measles_school_terms"))
    with pytest.raises(sj.InputError, match="This one is linear"):
        sj.final_size(sj.Renewal(sj.GenerationTime(2, sj.Exponential(1))))


def test_in_a_batch_only_the_element_without_a_final_size_fails():
    model = sj.Compartments(
        flows={"S -> I": "b * S * I", "I -> R": "I", "R -> S": "waning * R"},
        initial={"S": 0.99, "I": 0.01, "R": 0},
        infected=["I"],
        parameters={"b": 2, "waning": 0},
    )

    def solve(b, waning):
        return estimate(Problem(model.with_parameters(b=b, waning=waning)), "size")

    found = jax.jit(jax.vmap(solve))(np.array([2, 2, np.nan]), np.array([0, 0.1, 0]))
    assert list(found.status) == [sj.Status.OK, sj.Status.NO_FINAL_SIZE, sj.Status.INVALID_INPUT]
    np.testing.assert_allclose(found.value, [attack_rate(2, 0.01), np.nan, np.nan], rtol=1e-7)


@pytest.mark.filterwarnings("ignore::seasonal_jax.errors.SeasonalWarning")
def test_a_flow_from_an_empty_compartment_is_located():
    model = sj.Compartments(
        flows={"S -> I": "S * I", "I -> R": "I", "S -> R": 0.1},
        initial={"S": 0.99, "I": 0.01, "R": 0},
        infected=["I"],
    )
    # S runs out after t = 9. The end of that step is named, and not a time that was asked for.
    with pytest.raises(sj.InputError, match=r"goes negative.*It is S, by t = (9|10|11)\."):
        sj.simulate(model, [30, 60, 90])


def test_the_final_size_lowers_for_a_gpu(as_on_a_gpu):
    exported = jax.export.export(jax.jit(sj.final_size), platforms=["cuda"])(lockdown())
    assert "callback" not in exported.mlir_module()
    assert "xla_cpu_small_call" not in exported.mlir_module()


@pytest.mark.slow
def test_second_derivatives_under_jit_and_vmap():
    model = lockdown()

    def size(x):
        return sj.final_size(model.with_parameters(begin=x[0], eps=x[1]))

    def slope_in_begin(**values):
        return slope(lockdown_in_scipy, values, "begin", 1e-2)

    found = jax.jit(jax.vmap(jax.hessian(size)))(jnp.array([[40.0, 0.3], [40.0, 1.5]]))
    expected = [slope(slope_in_begin, values_of(model), name, 1e-2) for name in ("begin", "eps")]
    np.testing.assert_allclose(found[0, 0], expected, rtol=1e-4)
    np.testing.assert_allclose(found[0, :, 0], expected, rtol=1e-4)
    assert np.isnan(found[1]).all()
