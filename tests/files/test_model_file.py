"""Model files as people write and save them."""

import codecs
import contextlib
import pickle
import tomllib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import seasonal_jax as sj
from seasonal_jax.files.models.examples import example_files
from seasonal_jax.models.named.description import from_description

TEXTS = {name: path.read_text(encoding="utf-8") for name, path in example_files().items()}


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "mine.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return sj.load_model(path)

    return load


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", TEXTS)
def test_each_example_loads_prints_and_travels(name):
    model = sj.load_model(name)
    written = tomllib.loads(TEXTS[name])["parameters"]
    assert {key: np.asarray(x).tolist() for key, x in model.parameters.items()} == {
        key: x["values"] if isinstance(x, dict) else x for key, x in written.items()
    }
    for copy in (from_description(model.description), pickle.loads(pickle.dumps(model))):
        assert copy.description == model.description
    for shown in (repr(model), model._repr_html_()):
        assert all(parameter in shown for parameter in model.parameters)


@pytest.mark.parametrize(
    ("mark", "encoding", "name"),
    [
        (codecs.BOM_UTF8, "utf-8", "β"),
        (b"", "utf-16", "β"),
        (codecs.BOM_UTF16_BE, "utf-16-be", "β"),
        (b"", "utf-16-le", "β"),
        (b"", "utf-32", "β"),
        (b"", "cp1252", "létalité"),
        (b"", "cp1252", "µ"),
        (b"", "cp1253", "β"),
        (b"", "cp1251", "заражение"),
    ],
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends_read_like_a_clean_file(load, mark, encoding, name, newline):
    text = TEXTS["plain_sir"].replace("beta =", f'"{name}" =').replace("beta *", f"{name} *")
    saved = load(mark + text.replace("\n", newline).encode(encoding))
    assert saved.description == load(text).description and saved.parameters[name] == 0.3


@pytest.mark.parametrize("encoding", ["gbk", "cp932", "cp949"])
def test_a_lone_greek_letter_in_an_east_asian_code_page_keeps_the_numbers(load, encoding):
    text = TEXTS["plain_sir"].replace("beta =", '"β" =').replace("beta *", "β *")
    assert list(load(text.encode(encoding)).parameters.values()) == [0.3, 0.1, 0.01]


def test_a_stray_byte_and_a_decomposed_accent_leave_names_as_they_are(load):
    text = TEXTS["plain_sir"].replace("beta =", '"βé" =').replace("beta *", "βe\u0301 *")
    assert load(b"# R\xe9union\n" + text.encode()).parameters["βé"] == 0.3


MISTAKES = {
    "flu_seir": [
        # TOML
        ('"E / latent"', "“E / latent”", 'Line 26.*straight ones: "E -> I" = "E / latent"'),
        ("eps = 0.2", "eps = 0,2", "Line 8.*decimal point.*: eps = 0.2"),
        ("eps = 0.2", 'eps = "0,2"', r"\[parameters\] eps.*decimal point: 0.2"),
        ("eps = 0.2", "eps = .2", "eps = 0.2"),
        ("eps = 0.2", "β = 0.2", 'in quotes.*: "β" = 0.2'),
        ("N = 1e6", "N = 1,000,000", "N = 1000000"),
        ('"E -> I"', "E -> I", '"E -> I" = "E / latent"'),
        ('"E / latent"', "E / latent", 'in quotes: "E -> I" = "E / latent"'),
        ("[flows]", "[flows", "not valid TOML"),
        ("R = 0", "R = 0\nR = 1", "given twice"),
        # Keys
        ("[parameters]", "[paramters]", "Did you mean 'parameters'"),
        ("amplitude", "amplitdue", r"\[forcing.season\] amplitdue.*Did you mean 'amplitude'"),
        ('"sinusoid"', '"sinusiod"', "Did you mean 'sinusoid'"),
        ('"day"', '"days"', "time_unit.*Did you mean 'day'"),
        ("period = 365\n", "", "needs the model's period"),
        ('infected = ["E", "I"]\n', "", "infected: A compartment model needs this"),
        ("N = 1e6", "N = 1e6\nstart = 100", r"\[parameters\] start.*top of the file"),
        ("R = 0", "R = 0\nstart = 100", r"\[initial\] start.*top of the file"),
        ("R = 0", "R = 0\n[interventions]\nat = 1", "double brackets"),
        # Names
        ("E / latent", "E / latnet", "\"E -> I\".*Did you mean 'latent'"),
        ('"I -> R"', '"I -> Q"', "no compartment 'Q'"),
        ('"I -> R"', '"I - R"', "one arrow"),
        ('"I -> R"', '"E->I"', "given twice"),
        ('["E", "I"]', '["E", "J"]', "no compartment 'J'"),
        ("N = 1e6", "N = 1e6\nS = 1", "already a parameter"),
        ("N = 1e6", "N = 1e6\nt = 1", "already the time"),
        ("N = 1e6", 'N = 1e6\n[definitions]\na = "b"\nb = "a"', "circular"),
        ('amplitude = "eps"', 'amplitude = "I"', "cannot depend on I"),
        ('"S -> E"', '"S -> R"', "no infection flow"),
        ("R = 0", "R = 0\n[[interventions]]\nat = 1\nset = { esp = 0 }", "Did you mean 'eps'"),
        # Values
        ("eps = 0.2", "eps = 1.2", "eps = 1.2.*between -1 and 1"),
        ("eps = 0.2", "eps = nan", r"\[parameters\] eps.*finite"),
        ("eps = 0.2", "eps = true", "must be a number"),
        ("eps = 0.2", 'eps = "1 / latent"', r"\[definitions\]"),
        ("latent = 1.5", "latent = -1.5", '"E -> I".*latent = -1.5.*negative'),
        ("latent = 1.5", "latent = 0", '"E -> I".*latent = 0.*not a finite'),
        ("N = 1e6", "N = 5", r"\[initial\] S.*N = 5.*but is -5"),
        ("period = 365", "period = 0", "period.*positive"),
        ("* season", "* season * (1 + 1.1 * cos(2 * pi * t / 365))", "negative.*in the period"),
        ("R = 0", "R = 0\n[[interventions]]\nat = 1\nset = { mean_r0 = -1 }", "After.*negative"),
        ("E / latent", "E * 9^9^9^9", "passes the limit"),
        ("E / latent", "E * N^N^N^N", "not a finite"),
    ],
    "delayed_seir": [
        ("L = 6", "L = -6", r"\[renewal\] latent.*L = -6"),
        ("c0 = 0.45", "c0 = -1", "c0 = -1"),
        ('{ type = "exponential", mean = 5 }', "5", "must be a duration such as"),
        ('"exponential"', '"gamma"', "shape is missing"),
        ("contact_rate =", "mean_r0 =", "Give either"),
        ('forcing = "season"', 'forcing = "seasons"', "Did you mean 'season'"),
        ('= "c0"', '= "c0 * season"', "would act twice"),
        ('= "c0"', '= "c0 * (1 + cos(t))"', "one factor on all transmission"),
        ('c0 = "c0 / q"', "L = 3", "cannot change a duration"),
        ("= 20", "= 2e6", "must not exceed the population"),
        ("[renewal]", "[flows]\n[renewal]", "exactly one of"),
    ],
    "two_seasons_matrix": [
        ("[[0, 0.1], [0, 0]]", "[[0, 0.1]]", "square"),
        (", [[0, 0.1], [0, 0]]", "", "one for each season"),
        ("clutch = 2.4", "clutch = -1", "births.*clutch = -1"),
    ],
}


@pytest.mark.parametrize(
    ("name", "old", "new", "message"), [(k, *row) for k, rows in MISTAKES.items() for row in rows]
)
def test_a_mistake_gets_the_file_the_place_and_the_cause(load, name, old, new, message):
    assert old in TEXTS[name]
    with pytest.raises(sj.InputError, match=f"mine.toml: .*{message}"):
        load(TEXTS[name].replace(old, new, 1))


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("flu_seir", "* season ", "", "Nothing reads this forcing.*Multiply a rate by season"),
        ("flu_stages", 'forcing = "season"', "", 'Write forcing = "season"'),
        ("flu_seir", "I / infectious", "1 / infectious", '"I -> R".*multiply it by I'),
    ],
)
def test_a_likely_slip_is_warned_of_at_every_reading(load, name, old, new, message):
    for _ in range(2):
        with pytest.warns(sj.SeasonalWarning, match=message):
            load(TEXTS[name].replace(old, new))


def with_definitions(lines):
    return TEXTS["plain_sir"].replace("[definitions]", "\n".join(["[definitions]", *lines]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("#" * 4_000_001, "limit for a model file"),
        ("a = " + "[" * 5000 + "]" * 5000, "nested too deeply"),
        ("a = " + "9" * 5000, "too long"),
        ("[initial]\n" + "".join(f"x{k} = 0\n" for k in range(2001)), "limit is 2,000"),
        (with_definitions(["a0 = 2", *(f'a{k + 1} = "a{k} * a{k}"' for k in range(60))]), "limits"),
        (with_definitions(["a0 = 2", *(f'a{k + 1} = "sin(a{k})"' for k in range(500))]), "limits"),
        ("", "exactly one of"),
        (b"PK\x03\x04\x00\x00" + bytes(range(256)), "not a text file"),
        ("a = 1".encode("utf-16")[:-1], "cut short"),
    ],
    ids=lambda value: repr(value[:16]),
)
def test_limits_and_files_that_are_no_models(load, content, message):
    with pytest.raises(sj.InputError, match=message):
        load(content)


def test_finding_the_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for path, message in [("flu_sier", "Did you mean 'flu_seir'"), (".", "folder"), (3, "a path")]:
        with pytest.raises(sj.InputError, match=message):
            sj.load_model(path)
    (tmp_path / "flu_seir.toml").write_text(TEXTS["plain_sir"])
    assert "seed" in sj.load_model("flu_seir").parameters


ODD = [None, True, -1, 0, 1e308, "", "t", "I", "S -> E", [], [[]], ["x"], [1], {}, {"type": 1}]


@pytest.mark.filterwarnings("ignore::seasonal_jax.SeasonalWarning")
@settings(max_examples=400)
@given(
    st.sampled_from(["france_fit", "weekly_histogram", "delayed_seir", "two_seasons_matrix"]),
    st.data(),
)
def test_any_value_under_any_key_gives_a_model_or_the_packages_own_error(name, data):
    def places(node):
        for key in node if isinstance(node, dict) else range(len(node)):
            yield node, key
            if isinstance(node[key], dict | list):
                yield from places(node[key])

    keys = tomllib.loads(TEXTS[name])
    found = list(places(keys))
    node, key = found[data.draw(st.integers(0, len(found) - 1))]
    node[key] = data.draw(st.sampled_from(ODD))
    if node[key] is None:
        del node[key]
    with contextlib.suppress(sj.InputError):
        repr(from_description(keys))
