"""The solver's kernels against the equation as the paper writes it."""

import jax
import numpy as np
import pytest

import seasonal_jax as sj
from seasonal_jax.thresholds.renewal.continued_fraction import equation
from seasonal_jax.thresholds.renewal.continued_fraction.kernels import Looped, Unrolled

KERNELS = {
    "fixed latency": sj.Stages(10.0, sj.Exponential(0.12), latent=sj.Fixed(0.25)),
    "two stages": sj.Stages(10.0, sj.Exponential(0.12), latent=sj.Exponential(0.3)),
    "gamma": sj.GenerationTime(1.2, sj.Gamma(0.4, 3.0)),
}


@pytest.mark.parametrize("growth", [False, True], ids=["equation 11", "equation 10"])
@pytest.mark.parametrize("name", KERNELS)
def test_both_kernels_evaluate_the_papers_equation(name, growth):
    model, depth = sj.Renewal(KERNELS[name], sj.Sinusoid(0.7, peak=0.1)), 5

    def compare(x):
        R, s = (1.0, x) if growth else (x * model.kernel.laplace(0.0), 0.0)
        found = []
        for kind in (Looped, Unrolled):
            value, (scale, *_) = kind.of(model.kernel, model.forcing, growth, depth)._shape(x)
            found.append(value / scale)
        return equation.mismatch(model, R, s, depth), *found

    paper, looped, unrolled = jax.jit(jax.vmap(compare))(np.linspace(0.7, 1.9, 7))
    np.testing.assert_allclose([looped, unrolled], [paper, paper], rtol=1e-11)


def test_r0_is_the_largest_root_of_the_papers_equation():
    model = sj.load_model("seis_fixed_latency").with_parameters(eps=1.0, L=0.95).linear()
    root = jax.jit(equation.unchecked_root, static_argnums=1)(model, 40)
    assert sj.reproduction_number(model) == pytest.approx(float(root), rel=1e-10)
