"""Renewal epidemics against their compartment twins in SciPy, and against a fine uniform grid."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import seasonal_jax as sj
from seasonal_jax.epidemic.timing import final_size_timing, final_size_with_campaign
from seasonal_jax.models.named.description import from_description
from tests.epidemic.references import attack_rate, integrate, renewal, slope
from tests.reference import gradient_tolerance

SINUSOID = {"type": "sinusoid", "amplitude": "eps"}
TERMS = {"type": "steps", "starts": ["opens", 40], "values": ["1 + eps", "1 - eps"]}


def stage(kind, mean, **more):
    return {"type": kind, "mean": mean, **more}


def build(body, season=SINUSOID, immunity="lifelong", change=None, **parameters):
    """A model whose rate c is divided by q at time T."""
    data = {
        "parameters": {"eps": 0.4, "seed": 1e-3, "T": 20, "q": 1.25} | parameters,
        "renewal": body | {"population": 1, "initial_infected": "seed", "immunity": immunity},
        "interventions": [{"at": "T", "set": change or {"c": "c / q"}}],
    }
    if season:
        data |= {"period": 60, "forcing": {"season": season}}
        data["renewal"]["forcing"] = "season"
    return from_description(data)


def values_of(model):
    return {name: float(value) for name, value in model.parameters.items()}


def on_a_grid(model, latent, infectious, end=60):
    p = values_of(model)

    def contact(t):
        return p["c"] * (1 + p["eps"] * np.cos(2 * np.pi * t / 60)) / (p["q"] if t > p["T"] else 1)

    return renewal(contact, latent, infectious, p["seed"], end, model.immunity == "lifelong")


def erlang():
    body = {"mean_r0": "c", "generation_time": stage("gamma", "D", shape="k")}
    return build(body, TERMS, c=1.7, D=4, k=2, opens=7.3)


def erlang_twin(eps, seed, T, q, c, D, k, opens, end=900, campaign=(0, 0, 1)):
    assert k == 2
    begin, length, multiplier = campaign

    def field(t, y, middle):
        first, second, cases = y
        rate = c * (1 + eps if opens <= middle % 60 < 40 else 1 - eps) / (q if middle > T else 1)
        rate *= multiplier if begin < middle < begin + length else 1
        new = rate * (1 - cases) * 2 / D * second
        return [new - 2 / D * first, 2 / D * (first - second), new]

    jumps = [T, begin, begin + length, *np.arange(opens, end, 60), *np.arange(40, end, 60)]
    return integrate(field, [seed, 0, seed], [0, end], jumps)[-1, -1]


@pytest.mark.parametrize(
    "changes",
    [{}, {"c": 0.8}, {"eps": 1}, {"T": 7.3}, {"c": 0.05, "T": 150, "q": 0.02}],
    ids=["one wave", "below threshold", "closed season", "two jumps at once", "late wave"],
)
def test_erlang_stages_under_steps_equal_their_compartment_twin(changes):
    model = erlang().with_parameters(**changes)
    assert sj.final_size(model) == pytest.approx(erlang_twin(**values_of(model)), rel=1e-7)


def test_without_seasons_any_shape_obeys_the_final_size_relation():
    for shape in (0.5, 2.7, 50):
        model = erlang().with_parameters(k=shape, eps=0, q=1)
        assert sj.final_size(model) == pytest.approx(attack_rate(1.7, 1e-3), rel=1e-7)


def delayed_seis():
    body = {"latent": stage("fixed", "L"), "infectious": stage("exponential", 3)}
    return build(body | {"contact_rate": "c"}, immunity="none", c=0.8, L=2.5)


def test_the_delayed_seis_settles_at_one_over_r0():
    run = sj.simulate(delayed_seis().with_parameters(eps=0, q=1), np.linspace(0, 400, 61))
    assert run.states["S"][-1] == pytest.approx(1 / 2.4, rel=1e-8)
    assert run.states["E"][-1] / run.states["I"][-1] == pytest.approx(2.5 / 3, rel=1e-8)
    assert run.incidence[-1] == pytest.approx(float(run.states["I"][-1]) / 3, rel=1e-8)


@pytest.mark.parametrize("latent", [2.5, 0, 20])
def test_the_delayed_seis_under_seasons(latent):
    model = delayed_seis().with_parameters(L=latent)
    run = sj.simulate(model, np.arange(61))
    expected = on_a_grid(model, [latent], [stats.expon(scale=3)])
    np.testing.assert_allclose(1e-3 + run.cumulative["S -> E"], expected, rtol=1e-6)
    np.testing.assert_allclose(sum(run.states.values()), 1, rtol=1e-12)


def test_what_a_renewal_model_cannot_do_is_refused():
    with pytest.raises(sj.InputError, match=r"no final size.*until"):
        sj.final_size(delayed_seis())
    with pytest.raises(sj.InputError, match="among is for compartment models"):
        sj.final_size(erlang(), among="I")
    with pytest.raises(sj.InputError, match=r"population.*initial_infected.*immunity"):
        sj.simulate(sj.load_model("flu_stages"), [1])
    with pytest.raises(sj.InputError, match="single fixed generation time"):
        sj.final_size(build({"mean_r0": "c", "generation_time": stage("fixed", 5)}, None, c=2))
    with pytest.raises(sj.InputError, match="duration"):
        build({"contact_rate": 1, "infectious": stage("fixed", "D")}, change={"D": 2}, D=3)


def test_a_renewal_epidemic_lowers_for_a_gpu(as_on_a_gpu):
    exported = jax.export.export(jax.jit(sj.final_size), platforms=["cuda"])(erlang())
    assert "callback" not in exported.mlir_module()


def test_the_appendix_multiplier_agrees_with_a_simulated_gamma_infectious_period():
    body = {"contact_rate": "c", "infectious": stage("gamma", 4, shape=3)}
    rate = 0.2
    contact = rate / (1 - (1 + rate * 4 / 3) ** -3)
    model = build(body, None, change={"c": 0}, c=contact, T=100, seed=1e-20)
    removed = sj.simulate(model, [100, 200]).states["R"]
    multiplier = float(sj.lockdown_multiplier(rate, sj.Gamma(4, 3)))
    assert removed[1] / removed[0] == pytest.approx(multiplier, rel=1e-6)
    assert multiplier > 1.05 * contact * 4  # It is not R0.


@pytest.mark.slow
def test_gradients_in_jump_times_and_durations_equal_the_twins():
    model = erlang()
    values = values_of(model)
    chosen = {name: values[name] for name in ("T", "D", "opens", "eps")}
    size = jax.value_and_grad(lambda changes: sj.final_size(model.with_parameters(**changes)))
    value, gradient = size(chosen)
    for name, found in gradient.items():
        expected = slope(erlang_twin, values, name)
        assert abs(found - expected) <= gradient_tolerance(expected, value, values[name]), name


@pytest.mark.slow
def test_timing_and_campaigns_equal_the_twins():
    model, times = erlang(), np.array([3.0, 25.0, 50.0])
    values = values_of(model)

    def pulse(t, size):
        return erlang_twin(**values, campaign=(t - 1e-3, 2e-3, 1 + size))

    expected = [(pulse(t, 0.1) - pulse(t, -0.1)) / 4e-4 for t in times]
    np.testing.assert_allclose(final_size_timing(model, times), expected, rtol=1e-5)
    expected = erlang_twin(**values, campaign=(15, 30, 0.3))
    assert final_size_with_campaign(model, 15, 30, 0.3) == pytest.approx(expected, rel=1e-7)


@pytest.mark.slow
def test_sums_of_stages_of_every_kind():
    histogram = {"type": "histogram", "edges": [0, 1, 3], "weights": [1, 3]}
    body = {
        "contact_rate": "c",
        "latent": [stage("fixed", 1), stage("lognormal", 2, sd=1)],
        "infectious": [histogram, stage("weibull", 2, shape=2.5)],
    }
    model = build(body, c=0.7)
    variance = np.log(1.25)
    latent = [1, stats.lognorm(variance**0.5, scale=2 * np.exp(-variance / 2))]
    infectious = [
        stats.rv_histogram(([1, 3], [0, 1, 3]), density=False),
        stats.weibull_min(2.5, scale=2 / special.gamma(1.4)),
    ]
    expected = on_a_grid(model, latent, infectious)[-1]
    assert sj.final_size(model, until=60) == pytest.approx(expected, rel=1e-7)


@pytest.mark.slow
def test_the_long_tail_after_the_last_intervention():
    model = build({"contact_rate": "c", "infectious": stage("fixed", 4)}, None, c=0.5, q=1)
    for number, seed in [(2, 1e-3), (1, 1e-9), (1.001, 1e-12), (0.5, 1e-9), (1.5, 1e-100)]:
        found = sj.final_size(model.with_parameters(c=number / 4, seed=seed))
        assert found == pytest.approx(attack_rate(number, seed), rel=1e-7, abs=0)
    assert sj.final_size(model.with_parameters(seed=0)) == 0
