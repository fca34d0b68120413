import math

import pytest

from seasonal_jax.papers.comparison import Comparison


@pytest.mark.parametrize(
    ("published", "computed", "options", "verdict"),
    [
        ("2.33", 2.3275, {}, "agrees"),
        ("2.33", 2.3249, {}, "DISAGREES"),
        ("1.26e4", 12640, {}, "agrees"),
        ("12600", 12640, {}, "DISAGREES"),
        ("1.1360291649", 1.136029, {"tolerance": 1e-6}, "agrees"),
        ("1.1360291649", 1.136029, {}, "DISAGREES"),
        ("38", 37.31, {"instead": "37.3"}, "known difference"),
        ("38", 36.9, {"instead": "37.3"}, "DISAGREES"),
        ("38", math.nan, {"instead": "37.3"}, "DISAGREES"),
    ],
)
def test_agreement_is_judged_by_the_printed_digits(published, computed, options, verdict):
    assert Comparison("x", published, computed, **options).verdict == verdict
