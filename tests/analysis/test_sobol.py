"""Sobol indices, against exact ones and against SciPy driven by solvers that use no JAX."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import seasonal_jax as sj


def product(beta, mean, idle):
    """R0 = beta · mean."""
    return sj.Renewal(sj.Stages(beta, sj.Exponential(mean)))


RANGES = {"idle": (0, 1), "mean": (1, 2), "beta": (0, 1)}


def test_a_product_has_its_exact_indices_and_bounds():
    result = sj.sobol(product, "R0", RANGES, samples=2000)
    variance = (1 / 3) * (7 / 3) - 0.75**2
    alone, together = np.array([1.5**2 / 12, 0.5**2 / 12, 0]) / variance, 1 / 144 / variance
    assert list(result.total) == ["beta", "mean", "idle"] and result.samples == 2048
    assert (result.mean, result.variance) == pytest.approx((0.75, variance), rel=1e-3)
    for shares, intervals, exact in (
        (result.first, result.first_interval, alone),
        (result.total, result.total_interval, alone + together * np.array([1, 1, 0])),
    ):
        np.testing.assert_allclose(list(shares.values()), exact, atol=2e-3)
        low, high = np.transpose(list(intervals.values()))
        assert (low <= exact).all() and (exact <= high).all() and (high - low < 0.2).all()
    bounds = np.array([7 / 3, 1 / 3, 0]) / (np.pi**2 * variance)
    np.testing.assert_allclose(list(result.total_bound.values()), bounds, rtol=2e-3)
    assert "bound on total" in repr(result)


def test_the_seed_alone_decides_the_sample():
    first, again, other = (sj.sobol(product, "R0", RANGES, 64, seed=s) for s in (1, 1, 2))
    assert first == again and first.total != other.total


def seis_by_continued_fraction(x):
    eps, latent, mean_r0 = x
    a = 12 * np.log(2)

    def mismatch(R):
        tail = 0
        for n in range(20, 0, -1):
            phi = mean_r0 * a * np.exp(-2j * np.pi * n * latent) / (a + 2j * np.pi * n)
            tail = eps**2 / 4 / (R / phi - 1 - tail)
        return R / mean_r0 - 1 - 2 * tail.real

    return optimize.newton(mismatch, mean_r0 * (1 + eps), tol=1e-11)


def h1n1_by_odeint(x):
    def size(eps, start):
        def slopes(logs, t):
            contact = 150 * (1 + eps * np.cos(2 * np.pi * t))
            return -contact * np.exp(logs[1]), contact * np.exp(logs[0]) - 100

        logs = integrate.odeint(slopes, np.log([1 - 1e-4, 1e-4]), [start, start + 3], mxstep=9999)
        return 1 - np.exp(logs[-1, 0])

    return np.array([size(*point) for point in x.T])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "quantity", "ranges", "solver"),
    [
        (
            "seis_fixed_latency",
            "R0",
            {"eps": (0, 0.6), "L": (0.1, 0.7), "mean_r0": (1.15, 1.25)},
            seis_by_continued_fraction,
        ),
        ("h1n1_sir", "final_size", {"eps": (0, 0.15), "t0": (0, 1)}, h1n1_by_odeint),
    ],
)
def test_scipy_with_its_own_solver_and_sample_agrees(name, quantity, ranges, solver):
    laws = [stats.uniform(low, high - low) for low, high in ranges.values()]
    theirs = stats.sobol_indices(func=solver, n=512, dists=laws, rng=7)
    ours = sj.sobol(sj.load_model(name), quantity, ranges, samples=512)
    for index, parameter in enumerate(ranges):
        for share, (low, high) in (
            (theirs.first_order[index], ours.first_interval[parameter]),
            (theirs.total_order[index], ours.total_interval[parameter]),
        ):
            assert low <= share <= high < low + 0.4
        assert theirs.total_order[index] <= ours.total_bound[parameter]


def seasonal_sir(eps, peak):
    return sj.Renewal(sj.Stages(2.0, sj.Exponential(0.5)), sj.Sinusoid(eps, peak=peak))


@pytest.mark.parametrize(
    ("quantity", "value"), [("R0", 1), pytest.param("growth_rate", 0, marks=pytest.mark.slow)]
)
def test_a_quantity_that_does_not_vary_is_constant_and_has_no_indices(quantity, value):
    result = sj.sobol(seasonal_sir, quantity, {"eps": (0, 1), "peak": (0, 1)}, samples=64)
    assert result.constant and result.mean == pytest.approx(value, abs=1e-9)
    assert np.isnan([*result.first.values(), *result.total.values()]).all()
    assert "is constant" in repr(result)


@pytest.mark.parametrize(
    ("ranges", "options", "message"),
    [
        ({}, {}, "at least one"),
        (RANGES | {"beta": (1, 0)}, {}, "must ascend"),
        (RANGES | {"beta": (0, np.inf)}, {}, "finite"),
        (RANGES | {"beta": (0, 1, 11)}, {}, "pair"),
        (RANGES | {"betta": (0, 1)}, {}, "Did you mean 'beta'"),
        (RANGES, {"samples": 3}, "16 or more"),
        (RANGES, {"samples": 10**12}, "GB of memory"),
        (RANGES | {"beta": (-1, 1)}, {"samples": 16}, "need every sample.*contact_rate"),
    ],
)
def test_refusals(ranges, options, message):
    with pytest.raises(sj.InputError, match=message):
        sj.sobol(product, "R0", ranges, **options)
