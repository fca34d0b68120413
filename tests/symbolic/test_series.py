"""Power series of expressions, against mpmath."""

import jax
import mpmath
import numpy as np
import pytest
import sympy

from seasonal_jax.symbolic.conversion import FUNCTIONS
from seasonal_jax.symbolic.series import expand

SMOOTH = sorted(FUNCTIONS.keys() - {"floor", "heaviside", "abs", "min", "max"})


@pytest.mark.parametrize("length", [1, 5])
def test_every_smooth_function_of_a_model_file_has_its_series(length):
    terms = [FUNCTIONS[name](sympy.Symbol("x")) for name in SMOOTH]
    series = np.array([0.4, 0.7, -0.2, 0, 0])[:length, None]
    found = jax.jit(lambda x: expand(terms, {"x": x}, {}))(series)
    for name, each in zip(SMOOTH, found, strict=True):
        function = getattr(mpmath, name)
        expected = mpmath.taylor(lambda h, f=function: f(0.4 + 0.7 * h - 0.2 * h**2), 0, length - 1)
        np.testing.assert_allclose(each[:, 0], np.array(expected, float), rtol=1e-11, err_msg=name)
