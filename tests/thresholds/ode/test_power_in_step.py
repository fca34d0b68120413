import jax
import numpy as np
import pytest

import seasonal_jax as sj
from benchmarks import ages
from seasonal_jax.thresholds.ode import power_in_step

pytestmark = pytest.mark.slow


def in_step(model, name, values, growth):
    def solve(value):
        return power_in_step.solve(model.with_parameters(**{name: value}), growth)

    return jax.device_get(jax.jit(jax.vmap(solve))(np.array(values)))


@pytest.mark.parametrize("growth", [False, True])
def test_each_point_is_within_its_estimate_of_scipy(growth):
    latents = [0.4, 1.5, 9.0]
    found = in_step(sj.Compartments(**ages.with_strata(3)), "latent", latents, growth)
    rivals = [ages.InSciPy(3, latent=x) for x in latents]
    exact = np.array([x.growth_rate() if growth else x.reproduction_number() for x in rivals])
    assert (found.status == sj.Status.OK).all() and (found.error < 1e-8 * exact).all()
    assert (abs(found.value - exact) < found.error + 1e-11 * exact).all()


def test_a_guess_that_is_the_root_is_confirmed_and_a_stiff_point_is_handed_on():
    model = sj.Compartments(
        period=10,
        infected=["I"],
        strata={"town": 2},
        parameters={"gamma": 1.0, "eps": 0.8},
        forcing={"season": {"type": "sinusoid", "amplitude": "eps"}},
        initial={"S[town]": "1 - I", "I[town]": 1e-6},
        flows={"S -> I": "season * gamma * S * sum(I)", "I ->": "gamma * I"},
    )
    found = in_step(model, "gamma", [1.0, 1e4], growth=False)
    assert list(found.status) == [sj.Status.OK, sj.Status.NOT_CONVERGED]
    assert found.value[0] == pytest.approx(2, rel=1e-8)


def test_a_sweep_of_final_sizes_side_by_side_agrees_with_scipy():
    model, amplitudes = sj.Compartments(**ages.with_strata(6)), [0.0, 0.7]
    with pytest.warns(sj.SeasonalWarning, match="1 of 3 points failed"):
        sizes = sj.sweep(model, "final_size", {"eps": [*amplitudes, 2.0]})["final_size"].values
    exact = [ages.InSciPy(6, eps=eps).final_size() for eps in amplitudes]
    assert sizes[:2] == pytest.approx(exact, rel=1e-6) and np.isnan(sizes[2])
