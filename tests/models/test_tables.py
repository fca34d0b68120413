"""Seasons from tables and series, against SciPy's splines and against a sinusoid."""

import jax
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.interpolate import CubicSpline

import seasonal_jax as sj
from tests.epidemic.references import integrate, slope

slow = pytest.mark.slow
TIMES, VALUES = np.array([10, 45, 60, 130, 250, 300.0]), np.array([2, 5, 4, 1, 3, 2.5])


def spline(values=VALUES):
    return CubicSpline([*TIMES, 375], [*values, values[0]], bc_type="periodic")


def sir(rate, forcing, **keys):
    return sj.Compartments(
        **{
            "flows": {"S -> I": f"{rate} * S * I", "I -> R": "I / 4"},
            "initial": {"S": 0.999, "I": 0.001, "R": 0},
            "infected": ["I"],
            "forcing": {"x": forcing},
            "period": 365,
        }
        | keys
    )


def infected_by(rate, end, jumps):
    def field(t, y, _):
        return [-rate(t) * y[0] * y[1], rate(t) * y[0] * y[1] - y[1] / 4]

    return 1 - integrate(field, [0.999, 0.001], [0, end], jumps)[-1, 0]


@pytest.mark.parametrize("kind", ["linear", "cubic"])
def test_values_means_and_harmonics(kind):
    table, t = sj.Table(TIMES, VALUES, 365, kind), np.linspace(-400, 800, 301)
    exact = spline() if kind == "cubic" else lambda t: np.interp(t, TIMES, VALUES, period=365)
    np.testing.assert_allclose(table(t), exact(t), rtol=1e-12)
    np.testing.assert_allclose(jax.jit(lambda x: x(t))(table), exact(t), rtol=1e-12)

    def mean(factor):
        parts = quad(lambda t: exact(t) * factor(t), 0, 365, points=TIMES, complex_func=True)
        return parts[0] / 365

    harmonics = [mean(lambda t, n=n: np.exp(-2j * np.pi * n * t / 365)) for n in range(3)]
    np.testing.assert_allclose(table.coefficients(np.arange(3)), harmonics, rtol=1e-10)
    both = mean(lambda t: 1 + 0.5 * np.cos(2 * np.pi * t / 365))
    assert (table * sj.Sinusoid(0.5, 365)).mean == pytest.approx(both.real, rel=1e-10)


def fine_table(count=365):
    return 1 + 0.5 * np.cos(2 * np.pi * (np.arange(count) + 0.5) / count)


@slow
def test_a_fine_table_of_a_sinusoid_in_a_renewal_model():
    kernel = sj.Stages(0.075, sj.Exponential(20.0), sj.Exponential(20.0))
    table = sj.Renewal(kernel, sj.Table(None, fine_table(), 365, "cubic"))
    for solve in (sj.reproduction_number, sj.growth_rate):
        expected = float(solve(sj.Renewal(kernel, sj.Sinusoid(0.5, 365))))
        assert solve(table) == pytest.approx(expected, rel=1e-8)


@slow
@pytest.mark.parametrize("name", ["flu_seir", "delayed_seir"])
def test_a_fine_table_of_a_sinusoid_in_an_epidemic(name):
    from seasonal_jax.models.named.description import from_description

    data = sj.load_model(name).with_parameters(eps=0.5).description
    (season,) = data["forcing"]
    smooth = {season: {"type": "sinusoid", "amplitude": 0.5}}
    table = {season: {"type": "table", "values": fine_table().tolist(), "interpolation": "cubic"}}
    models = [from_description(data | {"forcing": each}) for each in (smooth, table)]
    sizes = [float(sj.final_size(model, until=model.start + model.period)) for model in models]
    assert sizes[1] == pytest.approx(sizes[0], rel=1e-7)


@slow
def test_a_table_in_a_product_and_in_timing():
    kernel, table = sj.Stages(0.1, sj.Exponential(4.0)), sj.Table(TIMES, VALUES, 365)
    window = sj.Steps([50, 100], [0.5, 1], 365)
    expected = (
        0.4 * quad(lambda t: float(table(t) * window(t)), 0, 365, points=[*TIMES, 50, 100])[0]
    )
    assert sj.reproduction_number(sj.Renewal(kernel, table * window)) == pytest.approx(
        expected / 365, rel=1e-8
    )
    in_time = sir("x / 10", {"type": "table", "times": TIMES, "values": VALUES})
    curve = sj.timing_sensitivity(in_time, "R0", TIMES).derivative
    np.testing.assert_allclose(curve, 0.4 * VALUES / 365, rtol=1e-6)


def test_derivatives_in_a_point_and_in_its_time():
    table = {"type": "table", "times": [10, "when", *TIMES[2:]], "values": [2, "x1", *VALUES[2:]]}
    model = sir("x / 10", table, parameters={"x1": 5, "when": 45})
    found = sj.sensitivity(model, "R0").gradient
    assert found == pytest.approx({"x1": 0.4 * 25 / 365, "when": 0.4 * (2 - 4) / 2 / 365}, rel=1e-8)


@slow
def test_a_rate_with_corners_of_its_own():
    table = {"type": "table", "times": TIMES, "values": VALUES, "interpolation": "cubic"}
    model = sir("0.3 * sqrt(max(x - level, 0))", table, parameters={"level": 2.2})

    def rate(level):
        corners = [*TIMES, *spline().solve(level, extrapolate=False) % 365]
        return lambda t: 0.3 * np.sqrt(max(spline()(t) - level, 0)), sorted(corners)

    def number(level):
        function, corners = rate(level)
        return (
            4 * quad(function, 0, 365, points=corners, epsabs=0, epsrel=1e-12, limit=999)[0] / 365
        )

    def size(level):
        return infected_by(rate(level)[0], 300, rate(level)[1])

    for quantity, exact, until in (("R0", number, None), ("final_size", size, 300)):
        found = sj.sensitivity(model, quantity, until=until)
        assert found.value == pytest.approx(exact(2.2), rel=1e-6 if until else 1e-8)
        assert found.gradient["level"] == pytest.approx(slope(exact, {"level": 2.2}, "level"), 1e-5)


def test_a_series_holds_its_last_value_with_a_warning():
    model = sir(
        "x / 10", {"type": "series", "times": [0, 10, 30], "values": [2, 6, 4]}, period=None
    )
    expected = infected_by(lambda t: np.interp(t, [0, 10, 30], [0.2, 0.6, 0.4]), 900, [10, 30])
    with pytest.warns(sj.SeasonalWarning, match="last value is held"):
        assert sj.final_size(model) == pytest.approx(expected, rel=1e-7)
    with pytest.raises(sj.InputError, match="does not repeat"):
        sj.reproduction_number(model)


@slow
def test_a_series_in_a_renewal_model():
    from seasonal_jax.models.named.description import from_description

    series = {"type": "series", "times": [0, 10, 900], "values": [2, 6, 4]}
    renewal = {"contact_rate": "x / 10", "infectious": {"type": "exponential", "mean": 4}}
    renewal |= {"population": 1, "initial_infected": 0.001, "immunity": "lifelong"}
    model = from_description({"forcing": {"x": series}, "renewal": renewal})
    expected = infected_by(lambda t: np.interp(t, [0, 10, 900], [0.2, 0.6, 0.4]), 900, [10])
    assert sj.final_size(model) == pytest.approx(expected, rel=1e-6)
    with pytest.raises(sj.InputError, match="does not repeat"):
        sj.growth_rate(model)


def test_a_file_is_read_once_and_its_points_are_kept(tmp_path):
    (tmp_path / "rain.csv").write_text(
        "day,a,b\n" + "".join(f"{30 * k},{k},1\n" for k in range(12))
    )
    table = {"type": "table", "file": tmp_path / "rain.csv", "column": "a"}
    kept = sir("x", table).description["forcing"]["x"]
    assert kept == {"type": "table", "times": list(range(0, 360, 30)), "values": list(range(12))}


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"times": [0, 5, 5], "values": [1, 2, 3]}, "may be repeated"),
        ({"times": [0, 9, 5], "values": [1, 2, 3]}, "ascending"),
        ({"times": [0, 365], "values": [1, 2]}, "less than one period"),
        ({"times": [0, 9], "values": [1, 2, 3]}, "2 times and 3 values"),
        ({"values": [9, 0, 0, 9] * 30, "interpolation": "cubic"}, "rate is negative"),
        ({"values": [[1, 2], [3, 4]]}, "unless by names a stratum"),
        ({"values": [1, 2], "bins": 12}, "read from a file"),
    ],
)
def test_bad_tables_are_refused(table, words):
    with pytest.raises(sj.InputError, match=words):
        sir("x", {"type": "table", **table})


def test_formulas_refuse_a_table():
    for function in (sj.formula, lambda model: sj.expansion(model, "R0")):
        with pytest.raises(sj.InputError, match=r"table of points|sinusoid"):
            function(sir("x", {"type": "table", "values": [1, 2]}))
