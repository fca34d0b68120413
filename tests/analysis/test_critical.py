"""Where R0 = 1, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import seasonal_jax as sj
from tests.reference import ROWS


def with_r0(value):
    return sj.Renewal(sj.Stages(value, sj.Exponential(1.0)))


def vaccinated(coverage, beta=4.0):
    """R0 = 1 at coverage = 1 − 1 / beta."""
    return with_r0(beta * (1 - coverage))


def hill(x, top):
    """R0 = 1 at x = ±√(log top)."""
    return with_r0(top * jnp.exp(-(x**2)))


def coverage(beta):
    return sj.critical_value(lambda coverage: vaccinated(coverage, beta), "coverage", (0, 1))


def test_the_critical_value_and_its_derivatives_are_the_closed_forms():
    assert coverage(4.0) == pytest.approx(0.75, rel=1e-10)
    assert jax.grad(coverage)(4.0) == pytest.approx(1 / 16, rel=1e-9)
    assert jax.hessian(coverage)(4.0) == pytest.approx(-2 / 64, rel=1e-9)


def test_under_vmap_only_the_element_with_no_crossing_is_nan():
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(coverage)))(jnp.array([2.0, 0.5, 5.0]))
    np.testing.assert_allclose(values, [0.5, np.nan, 0.8], rtol=1e-10)
    np.testing.assert_allclose(slopes, [0.25, np.nan, 0.04], rtol=1e-9)


@pytest.mark.parametrize("bounds", [(0.75, 1), (0, 0.75)])
def test_a_root_at_a_bound_is_found(bounds):
    assert sj.critical_value(vaccinated, "coverage", bounds) == pytest.approx(0.75, rel=1e-9)


@pytest.mark.parametrize(
    ("bounds", "error", "message"),
    [
        ((0, 0.5), sj.SolveError, "no crossing.*between 2 and 4"),
        ((0, 2), sj.InputError, "R0 fails at coverage = 1.0.*contact_rate"),
        ((1, 0), sj.InputError, "must ascend"),
    ],
)
def test_refusals(bounds, error, message):
    with pytest.raises(error, match=message):
        sj.critical_value(vaccinated, "coverage", bounds)


def test_a_parameter_without_effect_is_named_as_such():
    with pytest.raises(sj.SolveError, match="whatever its value"):
        sj.critical_value(lambda coverage: vaccinated(coverage, 0.0), "coverage", (0, 1))


def test_several_crossings_are_listed_and_none_is_chosen():
    with pytest.raises(sj.SolveError, match=r"more than once.*at -1, 1\."):
        sj.critical_value(lambda x: hill(x, np.e), "x", (-3, 2))


def test_a_jump_across_the_threshold_is_not_a_root():
    with pytest.raises(sj.SolveError, match=r"x = 0\.3"):
        sj.critical_value(lambda x: with_r0(jnp.where(x < 0.3, 0.5, 2.0)), "x", (0, 1))


def test_the_curve_has_every_crossing_even_between_the_points_of_the_scan():
    tops = np.array([0.9, 1.00001, 2, 100])
    with pytest.warns(sj.SeasonalWarning) as caught:
        curve = sj.threshold_curve(hill, "x", (-3, 2), along={"top": tops})
    roots = np.sqrt(np.log(tops[1:]))
    expected = [[np.nan] * 2, [-roots[0], roots[0]], [-roots[1], roots[1]], [-roots[2], np.nan]]
    np.testing.assert_allclose(curve["x"], expected, rtol=1e-7)
    assert curve["crossings"].values.tolist() == [0, 2, 2, 1]
    names = [sj.Status(code).name for code in curve["status"].values]
    assert names == ["NO_CROSSING", "SEVERAL_CROSSINGS", "SEVERAL_CROSSINGS", "OK"]
    assert len(caught) == 2


def test_a_lockdown_is_judged_by_r0_once_it_is_in_force():
    france = sj.load_model("france_two_phase")
    assert sj.critical_value(france, "q", (1, 10)) == pytest.approx(2.3275, rel=1e-9)
    with pytest.raises(sj.InputError, match="after"):
        sj.critical_value(france, "q", (1, 10), after=2)


@pytest.mark.slow
def test_the_coverage_that_stops_measles_follows_from_the_reference_r0():
    row = next(r for r in ROWS if "measles_school" in r["model"] and r["quantity"] == "R0")
    model = sj.load_model("measles_school_terms").with_parameters(**row["set"])
    expected = 1 - (1 - model.parameters["coverage"]) / row["value"]
    assert sj.critical_value(model, "coverage", (0, 1)) == pytest.approx(expected, rel=1e-8)
