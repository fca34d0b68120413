"""Derivatives and elasticities, against closed forms and the reference gradients."""

import jax
import numpy as np
import pytest

import seasonal_jax as sj
from tests.reference import ROWS, gradient_tolerance


def sir(beta=3.0, gamma=2.0):
    """R0 = beta / gamma and r = beta − gamma."""
    return sj.Renewal(sj.Stages(beta, sj.Exponential(1 / gamma)))


def test_first_and_second_derivatives_are_the_closed_forms():
    result = sj.sensitivity(sir, "R0", hessian=True)
    assert result.value == pytest.approx(1.5)
    assert result.gradient == pytest.approx({"beta": 0.5, "gamma": -0.75})
    assert result.elasticity == pytest.approx({"beta": 1, "gamma": -1})
    assert result.hessian["beta"] == pytest.approx({"beta": 0, "gamma": -0.25})
    assert result.hessian["gamma"] == pytest.approx({"beta": -0.25, "gamma": 0.75})
    assert "d²/d gamma" in repr(result) and "<table" in result._repr_html_()


def test_parameters_are_ranked_by_the_size_of_their_elasticity():
    result = sj.sensitivity(sir, "growth_rate", at={"gamma": 5})
    assert list(result.elasticity) == list(result.gradient) == ["gamma", "beta"]
    assert result.elasticity == pytest.approx({"gamma": 2.5, "beta": -1.5})


def test_a_quantity_that_is_zero_has_derivatives_and_no_elasticities():
    result = sj.sensitivity(sir, "growth_rate", at={"gamma": 3})
    assert result.gradient == pytest.approx({"beta": 1, "gamma": -1})
    assert np.isnan(list(result.elasticity.values())).all() and "undefined" in repr(result)


def test_a_plain_model_names_its_parameters_by_their_fields():
    result = sj.sensitivity(sir(), "R0")
    assert result.gradient == pytest.approx(
        {"kernel.contact_rate": 0.5, "kernel.infectious.mean": 3}
    )


@pytest.mark.slow
def test_a_final_size_has_the_reference_gradient():
    row = next(r for r in ROWS if "plain_sir" in r["model"] and r["quantity"] == "final_size")
    model = sj.load_model("plain_sir").with_parameters(**row["set"])
    result = sj.sensitivity(model, "final_size")
    for name, slope in row["gradient"].items():
        x = result.parameters[name]
        assert abs(result.gradient[name] - slope) <= gradient_tolerance(slope, row["value"], x)
        assert result.elasticity[name] == pytest.approx(slope * x / row["value"], rel=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": ["betta"]}, "Did you mean 'beta'"),
        ({"parameters": []}, "from 1 to"),
        ({"quantity": "size"}, "Unknown quantity"),
        ({"until": 3}, "only to 'final_size'"),
        ({"at": {"gamma": np.nan}}, "'gamma' must be a finite"),
        ({"quantity": "growth_rate", "at": {"beta": -1}}, "contact_rate"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(sj.InputError, match=message):
        sj.sensitivity(sir, **options)


def test_a_traced_call_is_refused():
    with pytest.raises(sj.InputError, match="cannot run under"):
        jax.grad(lambda beta: sj.sensitivity(sir(beta)).value)(1.0)
