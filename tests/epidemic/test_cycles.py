"""Endemic cycles against closed forms, and against SciPy run until it repeats."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.integrate import odeint
from typer.testing import CliRunner

import seasonal_jax as sj
from seasonal_jax.cli.app import app
from tests.epidemic.references import integrate

slow = pytest.mark.slow


def sirs(beta="beta", **keys):
    return sj.Compartments(
        **{
            "flows": {
                "S -> I": f"{beta} * S * I",
                "I -> R": "I / 4",
                "R -> S": "R / 40",
                "-> C": "I",
            },
            "initial": {"S": "N - 0.01", "I": 0.01, "R": 0, "C": 0},
            "infected": ["I"],
            "parameters": {"beta": 0.5, "N": 1},
        }
        | keys
    )


def test_without_seasons_it_is_the_equilibrium_of_a_conserved_total():
    cycle = sj.endemic_cycle(sirs())
    infected = (1 - 0.5) / 11
    slopes = np.array([[-0.5 * infected - 1 / 40, -0.25 - 1 / 40], [0.5 * infected, 0]])
    assert (cycle.periods, cycle.stable) == (1, True)
    assert cycle.infections == pytest.approx(infected / 4, rel=1e-8)
    assert cycle.multiplier == pytest.approx(np.exp(np.linalg.eigvals(slopes).real.max()), rel=1e-6)
    with pytest.raises(sj.SolveError, match="dies out"):
        sj.endemic_cycle(sirs().with_parameters(beta=0.2))


@slow
def test_derivatives_follow_the_total_and_a_sweep_marks_extinction():
    found = jax.jit(jax.grad(lambda model: sj.endemic_cycle(model, 1).infections))(sirs())
    assert found.parameters == pytest.approx({"beta": 1 / 44, "N": 1 / 44}, rel=1e-6)
    with pytest.warns(sj.SeasonalWarning, match="dies out"):
        swept = sj.sweep(sirs(), "endemic_infections", {"beta": [0.2, 1]})
    np.testing.assert_allclose(swept["endemic_infections"], [np.nan, 0.75 / 44], rtol=1e-7)


@slow
def test_a_cycle_with_a_table_and_a_pulse_against_scipy():
    table = {"x": {"type": "table", "times": [0, 50], "values": [0.3, 0.9]}}
    pulses = [{"at": 50, "flows": {"S -> R": "S / 5"}}]
    cycle = sj.endemic_cycle(sirs("x", forcing=table, pulses=pulses, period=100))

    def field(t, y, _):
        new = np.interp(t, [0, 50, 100], [0.3, 0.9, 0.3]) * y[0] * y[1]
        return [(1 - y[0] - y[1]) / 40 - new, new - y[1] / 4, new]

    state = np.array([0.99, 0.01, 1])
    for _ in range(25):
        state = integrate(field, [*state[:2], 1], [0, 50])[-1] * [0.8, 1, 1]
        state = integrate(field, state, [50, 100])[-1]
    assert (cycle.periods, cycle.infections) == (1, pytest.approx(state[2] - 1, rel=1e-6))
    np.testing.assert_allclose(cycle.states["I"][::100], state[1], rtol=1e-6)


def run(*words):
    return CliRunner().invoke(app, ["cycle", "measles_cycles", *words])


@slow
def test_measles_doubles_its_period_on_the_way_to_chaos(tmp_path):
    biennial = json.loads(run("--set", "eps=0.15", "--json").stdout)
    assert biennial == {
        "periods": 2,
        "infections": pytest.approx(0.018885795456, rel=1e-6),
        "multiplier": pytest.approx(np.exp(-0.04), rel=1e-3),
        "stable": True,
    }
    assert "not what will happen" in run("--set", "eps=0.15", "--periods", "1").stdout
    assert "traced several times does not count" in run("--periods", "2").stderr
    assert "no stable cycle of up to 8" in run("--set", "eps=0.28").stderr
    diagram = run("--vary", "eps=0:0.25:26", "--json", "--plot", str(tmp_path / "cycles.png"))
    assert json.loads(diagram.stdout)["doublings"] == pytest.approx([0.054173, 0.239554], abs=1e-5)


def test_models_that_can_have_no_cycle_say_so():
    with pytest.raises(sj.InputError, match="needs a compartment model"):
        sj.endemic_cycle(sj.load_model("seis_fixed_latency"))
    with pytest.raises(sj.InputError, match="do not repeat"):
        sj.endemic_cycle(sirs("beta * (t > 5)", period=10))


@slow
@pytest.mark.filterwarnings("ignore:The counts vary more")
def test_counts_from_the_cycle_against_scipy_run_until_it_repeats():
    fit = {"observe": "S -> I", "likelihood": "poisson", "initial": "cycle"}
    model = sirs(
        "beta * (1 + cos(2 * pi * t / 100) / 5) / N",
        initial={"S": "N - 1", "I": 1, "R": 0, "C": 0},
        parameters={"beta": 0.5, "N": 1000},
        period=100,
        fit=fit | {"estimate": {"beta": [0.3, 1]}},
    )
    days, counts = np.arange(10.0, 101, 10), [190, 140, 90, 60, 45, 50, 75, 130, 190, 210]

    def by_scipy(beta):
        def field(y, t):
            new = beta * (1 + np.cos(2 * np.pi * t / 100) / 5) * y[0] * y[1] / 1000
            return [(1000 - y[0] - y[1]) / 40 - new, new - y[1] / 4, new]

        times = np.append(-3000, np.append(0, days))
        run = odeint(field, [999, 1, 0], times, rtol=1e-12, atol=1e-12, mxstep=10**6)
        return stats.poisson(np.diff(run[1:, 2])).logpmf(counts).sum()

    found = sj.fit(model, pd.DataFrame({"day": days, "value": counts}), starts=2, derived=False)
    best = optimize.minimize_scalar(lambda beta: -by_scipy(beta), bounds=(0.3, 1))
    assert found.estimates["beta"].value == pytest.approx(best.x, rel=1e-4)
    assert found.log_likelihood == pytest.approx(-best.fun, abs=1e-4)
