"""The row of `summary --plot` that shows one period."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from typer.testing import CliRunner

import seasonal_jax as sj
from seasonal_jax.cli.app import app
from seasonal_jax.models.named.description import from_description
from seasonal_jax.plots import style
from seasonal_jax.plots.period import draw_period, one_period


def test_summary_draws_the_apparent_number_of_each_season(tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr(style, "save", lambda figure, path: drawn.append(figure))
    model = tmp_path / "birds.toml"
    model.write_text(
        "[parameters]\nb = 1\n[matrices]\n"
        'births = [[["b"]], [[0.25]]]\nsurvival = [[[0.5]], [[0.5]]]'
    )
    result = CliRunner().invoke(app, ["summary", str(model), "--plot", str(tmp_path / "a.png")])
    assert result.exit_code == 0, result.output
    (axis,) = drawn[0].subfigs[1].axes
    np.testing.assert_allclose(axis.patches[0].get_data().values, [2, 0.5])
    number = 4 / (np.sqrt(73) - 5)  # The root of (1 / R + 0.5) (0.25 / R + 0.5) = 1.
    assert [line.get_ydata()[0] for line in axis.lines] == pytest.approx([number, 1])


def test_groups_and_pulses_are_labelled_and_a_series_is_left_out(tmp_path):
    model = sj.Compartments(
        period=20,
        infected=["I"],
        strata={"town": [r"$\bad$", "_b"]},
        forcing={
            "rain": {"type": "table", "by": "town", "times": [3, 11], "values": [[1, 2], [3, 5]]},
            "trend": {"type": "series", "times": [0, 99], "values": [1, 2]},
        },
        initial={"S[town]": 1, "I[town]": 0.1},
        flows={"S -> I": "rain * trend * S * I", "I ->": "I"},
        pulses=[{"at": 12, "every": 10, "flows": {"S ->": "S / 2"}}],
        moves=[{"along": "town", "at": 5, "share": 0.5}],
    )
    period, figure = one_period(model, None), Figure(layout="constrained")
    draw_period(below := figure.subfigures(), period, None)
    style.save(figure, tmp_path / "period.svg")
    (axis,) = below.axes
    assert [line.get_ydata().max() for line in axis.lines[:2]] == pytest.approx([3, 5], rel=1e-5)
    assert [x.get_text() for x in axis.get_legend().texts] == [r"\$\bad\$", " _b"]
    marks = {line.get_label(): list(line.get_xdata()) for line in axis.lines[2:]}
    assert marks == {"Pulse 1: S →": pytest.approx([2, 12]), "Move along town": pytest.approx([5])}


def test_a_renewal_model_shows_only_the_forcings_that_it_reads():
    data = sj.load_model("flu_stages").description
    data["forcing"]["spare"] = {"type": "sinusoid", "amplitude": 0.1}
    with pytest.warns(sj.SeasonalWarning, match="spare"):
        period = one_period(from_description(data), 1.5)
    assert list(period.forcings) == ["season"]
    exact = 1.5 + 0.3 * np.cos(2 * np.pi * period.times / 365)
    np.testing.assert_allclose(period.apparent, exact, rtol=1e-8)


def test_nothing_is_added_without_a_period():
    assert one_period(sj.load_model("plain_sir"), 3.0) is None
