"""Files are replaced whole or not at all, and text in them stays text."""

import pandas as pd
import pytest

import seasonal_jax as sj
from seasonal_jax.errors import require_extra
from seasonal_jax.files.output import replacing, write_csv


def test_a_failure_while_writing_leaves_the_old_file_and_no_litter(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(sj.InputError, match="Nothing was changed"), replacing(path) as draft:
        draft.write_text("half")
        raise OSError(28, "No space left on device")
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_a_spreadsheet_finds_no_formulas_and_numbers_keep_their_sign(tmp_path):
    write_csv(pd.DataFrame({"=1+1": ["@x", "-> S"], "β": [-0.1, 1 / 3]}), tmp_path / "out.csv")
    lines = (tmp_path / "out.csv").read_text(encoding="utf-8").splitlines()
    assert lines == ["'=1+1,β", "'@x,-0.1", f"'-> S,{1 / 3!r}"]


def test_a_missing_extra_says_what_to_install():
    with pytest.raises(sj.InputError, match=r"pip install .*\[cluster\]"):
        require_extra("a_module_that_is_absent", "cluster", "A store")
