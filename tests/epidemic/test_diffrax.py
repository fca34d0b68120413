"""A model in the user's own `diffeqsolve`, and the user's own solver in ours."""

import diffrax
import jax
import numpy as np
import pytest

import seasonal_jax as sj
from benchmarks import ages
from tests.epidemic.references import attack_rate, slope
from tests.epidemic.test_compartments import lockdown, lockdown_in_scipy, values_of


def susceptibles(problem, args, first, last):
    jumps = problem.jump_ts(first, last)
    steps = diffrax.PIDController(rtol=1e-11, atol=1e-14, jump_ts=jumps)
    run = diffrax.diffeqsolve(
        problem.term,
        diffrax.Tsit5(),
        first,
        last,
        None,
        problem.y0,
        args,
        stepsize_controller=steps,
    )
    return sum(size[-1] for name, size in run.ys.items() if name.startswith("S"))


def test_interventions_in_a_solve_of_ones_own():
    problem, values = sj.ode(lockdown()), values_of(lockdown())
    assert list(problem.y0) == ["S", "I", "R"] and problem.jump_ts(10, 300).tolist() == [40, 120]
    for changes in ({}, {"cut": 0.7}):
        left = susceptibles(
            problem, problem.args | jax.tree.map(jax.numpy.float64, changes), 10, 300
        )
        expected = lockdown_in_scipy(**values | changes, until=300)
        assert 1 - left == pytest.approx(expected, rel=1e-8)


@pytest.mark.slow
def test_school_terms_no_jumps_and_a_gradient_in_a_solve_of_ones_own():
    problem = sj.ode(ages.model(2))
    infected = ages.population(2).sum() - susceptibles(problem, problem.args, 260, 500)
    assert infected == pytest.approx(ages.InSciPy(2).final_size(500), rel=1e-7)
    problem = sj.ode(sj.load_model("plain_sir"))
    gradient = jax.grad(lambda args: -susceptibles(problem, args, 0, 900))(problem.args)
    expected = slope(lambda beta: attack_rate(10 * beta, 0.01), {"beta": 0.3}, "beta")
    assert gradient["beta"] == pytest.approx(expected, rel=1e-6)


def test_jumps_repeat_and_follow_an_intervention_that_moves_them():
    model = sj.Compartments(
        period=10,
        flows={"S -> I": "terms * S * I", "I ->": "I"},
        initial={"S": 1, "I": 0.1},
        infected=["I"],
        parameters={"opens": 2},
        forcing={"terms": {"type": "steps", "starts": ["opens", 7], "values": [2, 1]}},
        interventions=[{"at": 15, "set": {"opens": 4}}],
    )
    assert sj.ode(model).jump_ts(-5, 25).tolist() == [-3, 2, 7, 12, 15, 17, 24]
    assert sj.ode(model).jump_ts(3, 6) is None


@pytest.mark.parametrize(
    "solver",
    [
        diffrax.Tsit5(),
        pytest.param(diffrax.Kvaerno5(), marks=pytest.mark.slow),
        pytest.param(diffrax.Bosh3(), marks=pytest.mark.slow),
    ],
    ids=lambda solver: type(solver).__name__,
)
def test_a_chosen_solver_gives_the_same_size_and_gradient(solver):
    def size(begin):
        return sj.final_size(lockdown().with_parameters(begin=begin), solver=solver)

    values, (value, gradient) = values_of(lockdown()), jax.value_and_grad(size)(40.0)
    assert value == pytest.approx(lockdown_in_scipy(**values), rel=1e-7)
    assert gradient == pytest.approx(slope(lockdown_in_scipy, values, "begin"), rel=1e-5)


@pytest.mark.slow
def test_an_implicit_solver_on_a_stiff_model():
    model = sj.load_model("flu_seir").with_parameters(eps=0, latent=1e-5)
    run = sj.simulate(model, [0, 1000], solver=diffrax.Kvaerno5())
    assert run.states["R"][-1] == pytest.approx(1e6 * attack_rate(1.5, 1e-5), rel=1e-7)


@pytest.mark.parametrize(
    ("name", "solver", "message"),
    [
        ("plain_sir", "tsit5", "such as diffrax.Tsit5"),
        ("plain_sir", diffrax.Tsit5, "such as diffrax.Tsit5"),
        ("plain_sir", diffrax.Euler(), "estimates no error"),
        ("plain_sir", diffrax.KenCarp4(), "single ordinary term"),
        ("delayed_seir", diffrax.Tsit5(), "has delays"),
    ],
)
def test_solvers_that_cannot_serve_are_named(name, solver, message):
    with pytest.raises(sj.InputError, match=message):
        sj.final_size(sj.load_model(name), solver=solver)


def test_only_compartments_are_an_ode():
    with pytest.raises(sj.InputError, match="Only a compartment model"):
        sj.ode(sj.load_model("delayed_seir"))
    with pytest.raises(sj.InputError, match="finite"):
        sj.ode(lockdown()).jump_ts(0, np.inf)
