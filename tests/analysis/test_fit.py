"""Fits against SciPy: its integrator, its distributions, its optimiser and finite differences."""

import dataclasses
import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from scipy.integrate import solve_ivp
from typer.testing import CliRunner

import seasonal_jax as sj
from seasonal_jax.analysis.calibration.fixed_steps import fixed_step_counts
from seasonal_jax.analysis.calibration.noise import NOISES
from seasonal_jax.analysis.calibration.problem import pose
from seasonal_jax.cli.app import app
from seasonal_jax.plots.fit import plot_fit

pytestmark = pytest.mark.filterwarnings("ignore::seasonal_jax.SeasonalWarning")

DAYS = np.arange(1.0, 31)
BOUNDS = {"beta": {"min": 0.1, "max": 5}, "gamma": {"min": 0.05, "max": 2}}


def sir(rate="beta", keys=None, **fit):
    return sj.Compartments(
        parameters={"beta": 1.0, "gamma": 0.5, "N": 5000, "p": 0.6, "k": 1.0, "t0": 0.0},
        initial={"S": "N - 5", "I": 5, "R": 0},
        infected=["I"],
        flows={"S -> I": f"{rate} * S * I / N", "I -> R": "gamma * I"},
        fit={"observe": "S->I", "scale": "p", "likelihood": "negative_binomial", "estimate": BOUNDS}
        | fit,
        **(keys or {}),
    )


def solve_sir(beta, gamma, times):
    def change(t, x):
        return -beta * x[0] * x[1] / 5000, (beta * x[0] / 5000 - gamma) * x[1]

    span = 0, max(times)
    return solve_ivp(change, span, [4995, 5], "DOP853", times, rtol=1e-12, atol=1e-12).y


def reported(beta, gamma):
    return -0.6 * np.diff(solve_sir(beta, gamma, np.append(0, DAYS))[0])


def frame(values, times=DAYS):
    return pd.DataFrame({"day": times, "cases": values})


COUNTS = np.random.default_rng(1).negative_binomial(15, 15 / (15 + reported(0.7, 0.3)))


def scipy_loss(logs):
    beta, gamma, size = np.exp(logs)
    return -stats.nbinom.logpmf(COUNTS, size, size / (size + reported(beta, gamma))).sum()


@pytest.fixture(scope="module")
def result():
    return sj.fit(sir(), frame(COUNTS), profile=True)


@pytest.fixture(scope="module")
def best():
    options = {"xatol": 1e-8, "fatol": 1e-10}
    return optimize.minimize(
        scipy_loss, np.log([0.7, 0.3, 15]), method="Nelder-Mead", options=options
    )


def test_the_optimum_is_scipys(result, best):
    found = [each.value for each in (*result.estimates.values(), result.spread["size"])]
    assert found == pytest.approx(np.exp(best.x), rel=1e-5)
    assert result.log_likelihood == pytest.approx(-best.fun, abs=1e-5)
    assert result.curve.predicted == pytest.approx(reported(*np.exp(best.x[:2])), rel=1e-4)
    assert float(result.model.parameters["beta"]) == result.estimates["beta"].value
    assert result.notes == ()


def test_what_is_reported_comes_from_the_solver_of_simulate():
    # Between counts this far apart it is the tolerance, and not the next count, that sets a step.
    days = np.arange(8.0, 49, 8)
    counts = np.round(-0.6 * np.diff(solve_sir(0.7, 0.3, np.append(0, days))[0])) + 1
    found = sj.fit(sir(likelihood="poisson"), frame(counts, days), starts=4, derived=False)
    times = np.append(0, days)
    simulated = 0.6 * np.diff(sj.simulate(found.model, times).cumulative["S -> I"])
    beta, gamma = (each.value for each in found.estimates.values())
    assert found.curve.predicted == pytest.approx(simulated, rel=1e-11)
    by_scipy = -0.6 * np.diff(solve_sir(beta, gamma, times)[0])
    assert found.curve.predicted == pytest.approx(by_scipy, rel=1e-9)
    height = stats.poisson.logpmf(counts, simulated).sum()
    assert found.log_likelihood == pytest.approx(height, abs=1e-10)


def scipy_covariance(best):
    steps = 1e-3 * np.eye(3)
    hessian = [
        [
            sum(i * j * scipy_loss(best.x + i * a + j * b) for i in (1, -1) for j in (1, -1))
            for a in steps
        ]
        for b in steps
    ]
    of_logs = np.linalg.inv(np.array(hessian) / 4e-6)[:2, :2] * 30 / 28
    return of_logs * np.exp(np.add.outer(best.x[:2], best.x[:2]))


def test_hessian_intervals_and_their_passage_to_r0_r_and_the_final_size(result, best):
    assert result.covariance == pytest.approx(scipy_covariance(best), rel=2e-3)
    beta, gamma = np.exp(best.x[:2])
    covariance = scipy_covariance(best) / np.outer([beta, gamma], [beta, gamma])

    def half_width(gradient):
        return stats.t.ppf(0.975, 28) * np.sqrt(gradient @ covariance @ gradient)

    def final_size(r0):
        return optimize.brentq(lambda z: 5000 - z - 4995 * np.exp(-r0 * z / 5000), 5, 5000)

    r0 = beta / gamma
    for found, value, gradient in (
        (result.estimates["beta"], beta, [1, 0]),
        (result.estimates["gamma"], gamma, [0, 1]),
        (result.derived["R0"], r0, [1, -1]),
    ):
        factor = np.exp(half_width(np.array(gradient)))
        assert found == pytest.approx((value, value / factor, value * factor), rel=2e-4)
    sizes = [final_size(each) for each in result.derived["R0"]]
    assert result.derived["final_size"] == pytest.approx(sizes, rel=1e-5)
    r, half = beta - gamma, half_width(np.array([beta, -gamma]))
    assert result.derived["growth_rate"] == pytest.approx((r, r - half, r + half), rel=2e-4)


@pytest.mark.parametrize("name", ["beta", "R0"])
def test_the_likelihood_falls_by_the_stated_amount_at_the_ends_of_a_profile(result, best, name):
    _, lower, upper = (result.profile | result.derived_profile)[name]
    for end in np.log([lower, upper]):
        found = optimize.minimize(
            lambda x, end=end: scipy_loss([end + x[0] * (name == "R0"), *x]), best.x[1:], tol=1e-3
        )
        drop = 15 * np.log1p(stats.t.ppf(0.975, 28) ** 2 / 28)
        assert found.fun - best.fun == pytest.approx(drop, abs=2e-3)


def test_a_seed_fixes_the_result_and_another_finds_the_same_optimum(result):
    again, other = (sj.fit(sir(), frame(COUNTS), seed=seed, derived=False) for seed in (0, 7))
    assert again.estimates == result.estimates
    assert other.estimates["beta"] == pytest.approx(result.estimates["beta"], rel=1e-5)


def test_a_fit_saves_and_loads(result, tmp_path):
    path = tmp_path / "fit.json"
    result.save(path)
    loaded = sj.load_fit(path)
    assert loaded.to_dict() == result.to_dict()
    assert loaded.estimates == result.estimates
    assert repr(loaded) == repr(result)
    assert loaded.to_frame().equals(result.to_frame())
    with pytest.raises(sj.InputError, match="exists already"):
        result.save(path)

    stored = json.loads(path.read_text())
    assert stored["new_infections"] == ["S -> I"]
    reordered = stored | {"estimates": dict(reversed(stored["estimates"].items()))}
    path.write_text(json.dumps(reordered), encoding="utf-16")
    assert list(sj.load_fit(path).estimates) == ["beta", "gamma"]
    for text, message in (
        (json.dumps(stored | {"format_version": 2}), "format version 2"),
        (json.dumps(stored | {"curve": {}}), "damaged"),
        (json.dumps(stored | {"log_likelihood": "high"}), "damaged"),
        (json.dumps(stored | {"covariance": [[1]]}), "damaged: the covariance"),
        (json.dumps(stored | {"curve": stored["curve"] | {"lower": [1]}}), "differ in length"),
        (json.dumps(stored)[:100], "cut short"),
        ("[]", "not a saved fit"),
    ):
        path.write_text(text)
        with pytest.raises(sj.InputError, match=message):
            sj.load_fit(path)


def test_a_label_stays_text_in_the_figure(result, tmp_path):
    cases = dataclasses.replace(result.cases, name=r"$\broken{ US$")
    figure = plot_fit(dataclasses.replace(result, cases=cases))
    figure.savefig(tmp_path / "fit.svg")
    assert figure.axes[0].get_ylabel() == r"\$\broken{ US\$"
    assert figure.axes[1].lines[-1].get_ydata() == pytest.approx(result.curve.residuals)


def test_zeros_after_an_outbreak_do_not_count_towards_the_degrees_of_freedom():
    counts = np.random.default_rng(2).negative_binomial(5, 5 / (5 + reported(3.0, 1.2)))
    found = sj.fit(sir(), frame(counts), derived=False)
    n = np.minimum(found.curve.predicted, 1).sum()
    value, _, upper = found.estimates["beta"]
    quantile = np.log(upper / value) * value / np.sqrt(found.covariance[0, 0])
    assert n < 20
    assert quantile == pytest.approx(stats.t.ppf(0.975, n - 2))


def test_an_estimate_on_a_bound_says_so():
    with pytest.warns(sj.SeasonalWarning, match="gamma sits on its upper bound, 2"):
        found = sj.fit(sir(), frame(np.round(reported(2.6, 2.3))), derived=False)
    value, lower, upper = found.estimates["gamma"]
    assert lower < value == upper == 2


def test_france_from_the_command_line(tmp_path):
    out, plot = tmp_path / "fit.json", tmp_path / "fit.png"
    arguments = f"fit france_fit france_2020 --no-derived --json --out {out} --plot {plot}".split()
    run = CliRunner().invoke(app, arguments)
    assert run.exit_code == 0, run.output
    q = json.loads(run.stdout)["estimates"]["q"]
    assert q["value"] == pytest.approx(1.683470, abs=2e-6)
    assert sj.load_fit(out).estimates["q"] == (q["value"], q["lower"], q["upper"])
    assert plot.read_bytes().startswith(b"\x89PNG")
    assert CliRunner().invoke(app, arguments).exit_code == 2


@pytest.mark.parametrize("name", NOISES)
def test_each_likelihood_is_scipys_and_its_deviance_moves_with_it(name):
    noise, y = NOISES[name], np.array([1.0, 4, 250, 70000])
    mu, other, spread = np.array([0.3, 5.5, 200, 71234.5]), np.array([2, 3, 260, 6e4]), 2.5
    expected = {
        "normal": stats.norm.logpdf(y, mu, spread),
        "lognormal": stats.lognorm.logpdf(y, spread, scale=mu),
        "poisson": stats.poisson.logpmf(y, mu),
        "negative_binomial": stats.nbinom.logpmf(y, spread, spread / (spread + mu)),
    }[name]
    assert noise.log_density(y, mu, spread) == pytest.approx(expected, rel=1e-9)
    gain = noise.log_density(y, other, spread) - expected
    ratio = (noise.deviance(y, mu, spread) - noise.deviance(y, other, spread)) / gain
    assert ratio == pytest.approx(np.full(4, 2 if noise.whole_numbers else 2 * spread**2))


def test_the_derivatives_of_the_negative_binomial_in_its_size_are_scipys():
    def density(size):
        return NOISES["negative_binomial"].log_density(7.0, 3.0, size)

    k = np.array([1e-3, 0.4, 8, 300])
    first = special.digamma(7 + k) - special.digamma(k) - np.log1p(3 / k) - 4 / (3 + k)
    second = special.polygamma(1, 7 + k) - special.polygamma(1, k)
    second += 3 / (k * (3 + k)) + 4 / (3 + k) ** 2
    found = jax.jit(jax.vmap(jax.value_and_grad(jax.grad(density))))(k)
    assert np.array(found) == pytest.approx(np.array([first, second]), rel=1e-9)


def test_a_flow_is_summed_since_the_previous_row_even_if_that_is_missing_or_before_from():
    times, counts = [2, 5, 6, 9, 10, 14], [1, 30, np.nan, 200, 120, 500]
    f = sj.log_likelihood(sir(likelihood="poisson", **{"from": 5, "to": 10}), frame(counts, times))
    mu = -0.6 * np.diff(solve_sir(0.7, 0.3, times)[0])[[0, 2, 3]]
    expected = stats.poisson.logpmf([30, 200, 120], mu).sum()
    values = jax.vmap(lambda gamma: f({"beta": 0.7, "gamma": gamma}))(np.array([0.3, -1.0]))
    assert values[0] == pytest.approx(expected, rel=1e-8)
    assert np.isnan(values[1])


def test_dates_are_lined_up_with_the_models_unit():
    cases = sj.read_cases(pd.DataFrame({"date": ["2020-01-08", "2020-01-22"], "n": [1, 2]}))
    for unit, expected in (("week", (1, 3)), ("year", (7 / 365.25, 21 / 365.25))):
        model = sir(keys={"origin": "2020-01-01", "time_unit": unit}, observe="I")
        assert pose(model, cases).predictor.times == pytest.approx(expected)


def test_rows_that_cannot_be_used_as_they_stand_are_reported():
    def notes(times, values):
        return " ".join(pose(sir(), sj.read_cases(frame(values, times))).notes)

    assert "first row (10) was left out" in notes([10, 11, 12], [5, 3, 4])
    assert "before the model's start" in notes([-2, -1, 0, 1, 2], [5, 3, 4, 1, 2])
    assert "follow a gap, the first at 9" in notes([1, 2, 3, 9], [5, 3, 4, 1])
    assert "running totals" in notes(DAYS, np.cumsum(COUNTS))


DATED = pd.DataFrame({"date": ["2020-03-01", "2020-03-02"], "n": [1, 2]})


@pytest.mark.parametrize(
    ("model", "data", "options", "message"),
    [
        (sir(), frame(COUNTS + 0.5), {}, r"whole counts.*row 0 \(1: "),
        (sir(), frame(-COUNTS), {}, "not negative"),
        (sir(likelihood="lognormal"), frame(0 * COUNTS), {}, "positive counts"),
        (sir(**{"from": 40}), frame(COUNTS), {}, "no rows in the range from 40"),
        (sir(to=2), frame(COUNTS), {}, "cannot settle 3 unknowns"),
        (sir(), DATED, {}, "has dates, but the model has no origin"),
        (sir(estimate={"beta": {"min": 2, "max": 1}}), frame(COUNTS), {}, "beta.*min"),
        (sir(), frame(COUNTS), {"seed": -1}, "seed"),
        (sir(), frame(COUNTS), {"starts": 0}, "starts"),
        (sir(), frame(COUNTS), {"colum": "cases"}, "Did you mean 'column'"),
        (sj.load_model("plain_sir"), frame(COUNTS), {}, r"no \[fit\] table"),
        (sj.Sinusoid(0.1), frame(COUNTS), {}, "named parameters"),
    ],
)
def test_refusals(model, data, options, message):
    with pytest.raises(sj.InputError, match=message):
        sj.fit(model, data, **options)


def test_the_searchs_integrator_follows_steps_interventions_and_a_moving_start():
    keys = {
        "period": 7,
        "start": "t0",
        "forcing": {"week": {"type": "steps", "starts": [0.5, 5.2], "values": [1.2, 0.5]}},
        "interventions": [{"at": "k", "set": {"beta": "beta / 2", "p": 0.9}}],
    }
    estimate = {"t0": {"min": 0, "max": 5}, "k": {"min": 5, "max": 20}}
    problem = pose(sir("week * beta", keys, estimate=estimate), sj.read_cases(frame(COUNTS)))
    values = {"t0": 2.4, "k": 11.3}
    exact = np.asarray(problem.predictor(values))
    assert exact[:2] == pytest.approx(0)
    assert fixed_step_counts(problem.predictor, values, 8) == pytest.approx(exact, rel=1e-5)


@pytest.mark.slow
def test_a_stiff_model_is_fitted_with_step_control():
    model = sj.Compartments(
        parameters={"beta": 1.0},
        initial={"S": 4995, "E": 0, "I": 5},
        infected=["E", "I"],
        flows={"S -> E": "beta * S * I / 5000", "E -> I": "1e6 * E", "I ->": "0.3 * I"},
        fit={"observe": "I", "likelihood": "lognormal", "estimate": {"beta": BOUNDS["beta"]}},
    )
    found = sj.fit(model, frame(solve_sir(0.7, 0.3, DAYS)[1]), starts=2, derived=False)
    assert found.estimates["beta"].value == pytest.approx(0.7, rel=1e-5)


def test_parameters_that_cannot_be_told_apart_are_named():
    estimate = BOUNDS | {"k": {"min": 0.2, "max": 5}, "t0": {"min": 0, "max": 1}}
    found = sj.fit(sir("k * beta", estimate=estimate), frame(COUNTS), derived=False)
    notes = " ".join(found.notes)
    assert "beta and k cannot be told apart" in notes
    assert "do not identify t0:" in notes
    assert found.estimates["k"][1:] == (0.2, 5)
    assert found.estimates["gamma"].upper < 2 * found.estimates["gamma"].lower


def test_two_equal_optima_are_reported_and_noiseless_levels_are_recovered():
    estimate = {"k": {"min": -2, "max": 2}, "gamma": BOUNDS["gamma"]}
    model = sir("k^2", observe="I", scale=1, likelihood="normal", estimate=estimate)
    found = sj.fit(model, frame(solve_sir(0.81, 0.3, DAYS)[1] + np.sin(DAYS**2)), derived=False)
    assert any("starts disagree" in note and "about as well" in note for note in found.notes)
    exact = sj.fit(model, frame(solve_sir(0.81, 0.3, DAYS)[1]), derived=False)
    assert np.abs([each.value for each in exact.estimates.values()]) == pytest.approx([0.9, 0.3])
    assert not any("did not settle" in note for note in exact.notes)


@pytest.mark.slow
def test_a_renewal_model_agrees_with_its_compartment_twin(tmp_path, best):
    path = tmp_path / "renewal.toml"
    path.write_text(
        """
        [parameters]
        beta = 1
        gamma = 0.5
        [renewal]
        contact_rate = "beta"
        infectious = { type = "exponential", mean = "1 / gamma" }
        population = 5000
        initial_infected = 5
        immunity = "lifelong"
        [fit]
        observe = "S -> I"
        scale = 0.6
        likelihood = "negative_binomial"
        estimate = { beta = { min = 0.1, max = 5 }, gamma = { min = 0.05, max = 2 } }
        """
    )
    found = sj.fit(sj.load_model(path), frame(COUNTS), starts=2, derived=False)
    assert [each.value for each in found.estimates.values()] == pytest.approx(
        np.exp(best.x[:2]), rel=1e-4
    )
    assert found.covariance == pytest.approx(scipy_covariance(best), rel=2e-3)
    ahead = sj.project(found, [35], {"none": {"beta": 0}}, draws=40)
    infections = -np.diff(solve_sir(*np.exp(best.x[:2]), [30, 35])[0])[0]
    assert ahead.averted["none"].value == pytest.approx(infections, rel=1e-3)


@pytest.mark.slow
def test_nuts_agrees_with_quadrature_of_the_posterior():
    import numpyro
    from numpyro import distributions, infer

    log_likelihood = sj.log_likelihood(sj.load_model("france_fit"), "france_2020")

    def posterior():
        q = numpyro.sample("q", distributions.Uniform(1, 10))
        numpyro.factor("counts", log_likelihood({"q": q}, spread=0.05))

    kernel = infer.NUTS(posterior, forward_mode_differentiation=True)
    sampler = infer.MCMC(kernel, num_warmup=150, num_samples=600, progress_bar=False)
    sampler.run(jax.random.key(0))
    draws = np.asarray(sampler.get_samples()["q"])

    grid = np.linspace(1.45, 1.95, 41)
    weights = np.exp([log_likelihood({"q": q}, spread=0.05) for q in grid])
    mean = np.average(grid, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    assert draws.mean() == pytest.approx(mean, abs=0.3 * sd)
    assert draws.std() == pytest.approx(sd, rel=0.2)
