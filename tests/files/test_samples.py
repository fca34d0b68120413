"""Tables of parameter samples, as people and spreadsheets save them."""

import pandas as pd
import pytest

import seasonal_jax as sj
from seasonal_jax.files.samples import read_samples

PARAMETERS = ["eps", "β", "N"]
EXPECTED = {"eps": [0.25, 0.125], "β": [1500.0, 2e-5]}


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("eps,β\n0.25,1500\n0.125,2e-5\n", "utf-8"),
        ("eps;β\r\n0,25;1500\r\n0,125;2E-05\r\n", "utf-8-sig"),
        ("Draws of May\n\nβ\t Eps \n1500\t.25\n\n0.00002\t0.125", "utf-16"),
        ('"","eps","β"\n"1",0.25,1500\n"2",0.125,2e-5\n', "utf-8"),
    ],
)
def test_ordinary_forms_give_the_same_table(tmp_path, text, encoding):
    (path := tmp_path / "a.csv").write_bytes(text.encode(encoding))
    assert read_samples(path, PARAMETERS).to_dict("list") == EXPECTED


def test_a_workbook_is_read(tmp_path):
    pd.DataFrame(EXPECTED).to_excel(tmp_path / "a.xlsx")
    assert read_samples(tmp_path / "a.xlsx", PARAMETERS).to_dict("list") == EXPECTED


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("eps,epz\n1,2\n", "'epz' is not a parameter"),
        ("eps,eps\n1,2\n", "more than one column"),
        ("eps,N\n", "no samples"),
        ("1,2\n3,4\n", "no header"),
        ("eps,N\n1,2\n3,\n", "row 3, column N: '' is not a number"),
        ('eps,N\n0.5,"1,500"\n', "decimal mark or a thousands mark"),
        ("eps;N\n0,5;0.25\n", "row 2, column N.*decimal mark"),
        ("eps\n0,5\n0,25\n", "no name above it"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, text, message):
    (path := tmp_path / "a.csv").write_text(text)
    with pytest.raises(sj.InputError, match=message):
        read_samples(path, PARAMETERS)
