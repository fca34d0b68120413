"""Every reference value, and its gradient in forward and in reverse mode."""

import jax
import pytest

import seasonal_jax as sj
from seasonal_jax.analysis.summary import summarise
from tests.reference import ROWS, VALUE_TOLERANCE, gradient_tolerance

FUNCTIONS = {
    "R0": sj.reproduction_number,
    "growth_rate": sj.growth_rate,
    "final_size": sj.final_size,
}
# Each gradient is a compilation of its own, so the quick tests take only these.
QUICK = {
    ("seis_fixed_latency", "R0"),
    ("flu_seir", "R0"),
    ("h1n1_sir", "final_size"),
    ("france_two_phase", "final_size"),
    ("two_seasons_matrix", "R0"),
}


def model_name(row):
    return row["model"].removesuffix(".toml")


def label(row):
    settings = ",".join(f"{name}={value:g}" for name, value in row["set"].items())
    return f"{model_name(row)}-{row['quantity']}-{settings}"


def model_of(row):
    return sj.load_model(model_name(row)).with_parameters(**row["set"])


def assert_value(row, found):
    # The references have 12 digits, which is all that a value at the threshold can be held to.
    tolerance = VALUE_TOLERANCE[row["quantity"]]
    assert float(found) == pytest.approx(row["value"], rel=tolerance, abs=1e-12)


@pytest.mark.parametrize("row", ROWS, ids=label)
def test_value(row):
    assert_value(row, FUNCTIONS[row["quantity"]](model_of(row)))


def gradient_case(row):
    quick = (model_name(row), row["quantity"]) in QUICK
    return pytest.param(row, id=label(row), marks=() if quick else pytest.mark.slow)


@pytest.mark.parametrize("row", [gradient_case(row) for row in ROWS if row["gradient"]])
def test_gradient(row):
    model = model_of(row)
    # All rows of one model take the same parameters, and so share a compilation.
    names = {name for other in ROWS if other["model"] == row["model"] for name in other["gradient"]}
    point = {name: float(model.parameters[name]) for name in names}

    def function(values):
        return FUNCTIONS[row["quantity"]](model.with_parameters(**values))

    value, reverse = jax.value_and_grad(function)(point)
    forward = jax.jacfwd(function)(point)
    assert_value(row, value)
    for name, expected in row["gradient"].items():
        tolerance = gradient_tolerance(expected, row["value"], point[name])
        assert float(reverse[name]) == pytest.approx(expected, rel=0, abs=tolerance), name
        assert float(forward[name]) == pytest.approx(expected, rel=0, abs=tolerance), name


@pytest.mark.slow
@pytest.mark.parametrize(
    "row", [row for row in ROWS if isinstance(model_of(row), sj.Compartments)], ids=label
)
def test_summary(row):
    """For a single answer, a compartment model takes other methods than for many."""
    model = model_of(row)
    found = summarise(model).findings[row["quantity"]]
    assert_value(row, found.value)
    for name, expected in row["gradient"].items():
        tolerance = gradient_tolerance(expected, row["value"], float(model.parameters[name]))
        assert found.gradient[name] == pytest.approx(expected, rel=0, abs=tolerance), name
