"""Expressions: their values against Python's own arithmetic, and what is refused."""

import contextlib
import math

import jax
import numpy as np
import pytest
import sympy
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

import seasonal_jax as sj
from seasonal_jax.symbolic.conversion import to_sympy, to_text
from seasonal_jax.symbolic.expression import Expression
from seasonal_jax.symbolic.numeric import translate
from seasonal_jax.symbolic.parser import parse

# Each of these means something else to SymPy or to Python.
VALUES = {"S": 0.7, "E": 1.3, "I": 0.2, "N": 3.0, "e": 0.9, "beta": 2.5, "lambda": 0.4, "β": 1.1}
VALUES = {name: np.float64(value) for name, value in VALUES.items()}
SYMBOLS = {name: sympy.Symbol(name, real=True) for name in VALUES}
PIECES = [
    *VALUES,
    *"+-*/^(),._ 0123456789",
    *("**", "1e308", "1e-320", "999999", "pi", "t", "exp(", "log(", "sqrt(", "min(", "abs("),
    *("'", '"', "[", "]", ":", "=", "\n", "\0", "²", "−", "٣", "__import__", "if", "1j", "0x"),
]


def both_values(text):
    """The value as written, and by way of SymPy as the solvers get it."""
    expression = parse(text)
    return expression.evaluate(VALUES), translate([to_sympy(expression, SYMBOLS)])(VALUES)[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2 ** -1", 0.5),
        ("1 / 2 / 4", 0.125),
        ("1 - 2 - 3", -4),
        ("1 / 2 * 4", 2),
        ("2 * -3 + +1", -5),
        ("1_000.5 + .5 + 1. + 1e2", 1102),
        ("S * E * I / N", 0.7 * 1.3 * 0.2 / 3),
        ("e * exp(1)", 0.9 * math.e),
        ("lambda + beta * β", 0.4 + 2.5 * 1.1),
        ("min(S, E, I) + max(0,5) + abs(-N)", 8.2),
        ("sqrt(N) * tanh(S) * log(E)", 3**0.5 * math.tanh(0.7) * math.log(1.3)),
        ("cos(pi) + sin(pi / 2)\n + 1", 1),
        ("(1e6 * S / (1e6 * E))^60", (0.7 / 1.3) ** 60),
        ("1 - 0.9 - 0.1", 0),
    ],
)
def test_values(text, expected):
    assert both_values(text) == pytest.approx((expected, expected), rel=1e-13, abs=0)


def test_a_number_keeps_every_digit():
    assert both_values("0.12345678901234568") == (0.12345678901234568,) * 2


def _combine(parts):
    operators = {
        "+": lambda a, b: a + b,
        "*": lambda a, b: a * b,
        "/": lambda a, b: a / b,
        "^": lambda a, b: a**b,
    }
    functions = {"sqrt": np.sqrt, "exp": np.exp, "tanh": np.tanh, "abs": abs}
    return st.one_of(
        st.builds(
            lambda sign, a, b: (f"({a[0]} {sign} {b[0]})", operators[sign](a[1], b[1])),
            st.sampled_from(list(operators)),
            parts,
            parts,
        ),
        st.builds(
            lambda name, a: (f"{name}({a[0]})", functions[name](a[1])),
            st.sampled_from(list(functions)),
            parts,
        ),
        st.builds(lambda a, b: (f"min({a[0]}, {b[0]})", min(a[1], b[1])), parts, parts),
    )


LEAVES = st.sampled_from([*VALUES.items(), ("2", np.float64(2)), ("0.5", np.float64(0.5))])


@settings(max_examples=150)
@given(st.recursive(LEAVES, _combine, max_leaves=6))
def test_random_formulas_keep_their_value_through_sympy_and_back(case):
    text, expected = case
    assume(1e-30 < expected < 1e30)
    again = to_text(to_sympy(parse(text), SYMBOLS).replace(_is_whole_power, _as_power))
    assert [*both_values(text), parse(again).evaluate(VALUES)] == pytest.approx([expected] * 3)


def _is_whole_power(node):
    return type(node).__name__ == "Power"


def _as_power(node):
    return sympy.Pow(*node.args, evaluate=False)


@settings(max_examples=1000)
@given(st.text(max_size=20) | st.lists(st.sampled_from(PIECES), max_size=12).map("".join))
@example("1._0")
@example("(-8)^(1/3)")
@example("(S - S)^-1")
@example("log(S - S)")
@example("sqrt(S - S - 1) + max(1 / (S - S), 1)")
@example("exp(exp(exp(S - S + 9)))")
@example("(3 * S)^999999^1")
def test_any_text_gives_an_expression_or_the_packages_own_error(text):
    with contextlib.suppress(sj.InputError):
        expression = parse(text)
        assert isinstance(expression, Expression)
        expression.evaluate(dict.fromkeys(expression.names, np.float64(0.5)))
        to_sympy(expression, {name: sympy.Symbol(name, real=True) for name in expression.names})


@pytest.mark.parametrize(
    "code",
    [
        "open({path!r}, 'w')",
        "__import__('pathlib').Path({path!r}).touch()",
        "exp(open({path!r}, 'w').write('1'))",
        "(lambda: open({path!r}, 'w'))()",
    ],
)
def test_python_in_an_expression_is_not_run(code, tmp_path):
    with pytest.raises(sj.InputError, match="not allowed"):
        parse(code.format(path=str(tmp_path / "mark")))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("9^9^9^9", "passes the limit"),
        ("9**9**9**9", "passes the limit"),
        ("10^400", "not a finite"),
        ("1e999", "not a finite"),
        ("log(-1)", "not a finite"),
        ("S / (1 - 1)", "division by zero"),
        ("(" * 5000 + "1" + ")" * 5000, "Nesting"),
        ("-" * 5000 + "1", "Nesting"),
        ("S+" * 60_000 + "S", "limit is 100,000"),
        (" ", "empty"),
        ("0,3 * S", "as in 0.3"),
        ("min(S, 0,5)", "Write 0.5"),
        ("2 S", r"2 \* S"),
        ("beta(1 + S)", r"beta \* \("),
        ("I(t)", "Write I alone"),
        ("ln(2)", "Write log"),
        ("S × I", r"Write \* instead"),
        ("1 − S", "Write - instead"),
        ("(S + I", "never closed"),
        ("S + I)", "never opened"),
        ("S *", "missing"),
        ("max(S)", "two or more"),
        ("exp", r"Write exp\("),
        ("S.real", "not allowed"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_refused_says_why(text, message):
    with pytest.raises(sj.InputError, match=message):
        parse(text)


def test_whole_powers_and_settled_sums_keep_their_derivatives():
    def function(x):
        return parse("x^2 + (1 - 0.9 - 0.1 - x)").evaluate({"x": x})

    assert jax.jit(lambda x: (jax.grad(function)(x), jax.hessian(function)(x)))(0.0) == (-1, 2)
