"""Arrays over strata, from invented files in the shapes that people publish."""

import math
import os
import subprocess
import sys
from datetime import date
from itertools import product

import numpy as np
import openpyxl
import pandas as pd
import pytest

from seasonal_jax.errors import InputError, SeasonalWarning
from seasonal_jax.tables.arrays import read_array, source
from seasonal_jax.tables.labels import Stratum, find_label, parse_band
from seasonal_jax.tables.reciprocity import seems_transposed

pytestmark = pytest.mark.filterwarnings("error::seasonal_jax.errors.SeasonalWarning")


def listed(name, *labels):
    return Stratum(name, labels, False)


def counted(size, name="age"):
    return Stratum(name, tuple(str(number + 1) for number in range(size)), True)


AGE = listed("age", "0-4", "5-14", "15+")
TOWN = listed("town", "New Ash", "Elm")
RISK = listed("risk", "none", "high")
MATRIX = [[1.5, 2, 3], [4, 5.25, 6], [7, 8, 0.5]]


@pytest.fixture
def write(tmp_path):
    def save(text, name="table.csv"):
        """Rows are parted by slashes."""
        (tmp_path / name).write_text(text.replace("/", "\n") + "\n", encoding="utf-8")
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    ("band", "spellings"),
    [
        ((0, 5), "00-04|0 to 4|[0,5)|<5|0–4 years|under 5|A00..A04|X0.4|X.0.5.|Age 0-4|<=4"),
        ((75, math.inf), "X75.|75+|>=75|75 and over|[75,Inf)|≥ 75|A75+|75 years or older"),
        ((0, 1), "0|<1|00|X0|under 1 year"),
        (None, "adult|4-0|0.4|1 4|V1|2020|<0|"),
    ],
)
def test_bands_are_read_by_meaning(band, spellings):
    assert {parse_band(text) for text in spellings.split("|")} == {band}


def test_a_label_is_found_exactly_before_loosely():
    assert find_label("a", ["A", "a"]) == 1
    assert find_label(" newash", TOWN.labels) == 0
    assert find_label("[5,15)", AGE.labels) == 1
    assert find_label("5-9", AGE.labels) is None
    assert find_label("<5", ["0-4", "00-04"]) is None


@pytest.mark.parametrize(
    "text",
    [
        "1.5,2,3/4,5.25,6/7,8,0.5",
        "1,5;2;3/4;5,25;6/7;8;0,5",
        "Contacts, 2008//1.5,2,3/4,5.25,6/7,8,0.5//Source: a survey of 500 people",
        "# contacts in 2008/1.5e0 2 3/4 5.25 6/7 8 5e-1",
        "# 15+ 0-4 5-14/0.5 7 8/3 1.5 2/6 4 5.25",
        '"","V1","V2","V3"/"1",1.5,2,3/"2",4,5.25,6/"3",7,8,0.5',
        '"";"V1";"V2";"V3"/"1";1,5;2;3/"2";4;5,25;6/"3";7;8;0,5',
        '"V1" "V2" "V3"/"1" 1.5 2 3/"2" 4 5.25 6/"3" 7 8 0.5',
        '"X0.4" "X5.14" "X15."/"0-4" 1.5 2 3/"5-14" 4 5.25 6/"15+" 7 8 0.5',
        "X.5,X5.14,X15./1.5,2,3/4,5.25,6/7,8,0.5",
        "15+,0-4,5-14/0.5,7,8/3,1.5,2/6,4,5.25",
        "15+,0.5,7,8/0-4,3,1.5,2/5-14,6,4,5.25",
        "who,size,15+,<5,05-14/5 to 14,90,6,4,5.25/15+,80,0.5,7,8/0-4,70,3,1.5,2",
        ",0-4,5-14,15+,Total/0-4,1.5,2,3,6.5/5-14,4,5.25,6,15/15+,7,8,0.5,15/Total,12,15,9,37",
        ",0-4,14-May,15+/0-4,1.5,2,3/14-May,4,5.25,6/15+,7,8,0.5",
    ],
)
def test_a_matrix_reads_the_same_however_it_was_saved(write, text):
    assert read_array(write(text), [AGE, AGE]).tolist() == MATRIX


@pytest.mark.parametrize(
    "text",
    [
        "10/-2.5/30",
        "10,-2.5,30",
        "0/10.0/-2.5/30.0",
        '"x"/10/-2,5/30',
        '"x"/"1" 10/"2" -2.5/"3" 30',
        ",0/0,10/1,-2.5/2,30",
        "0,10/1,-2.5/2,30",
        "dim_0,0/15+,30/00-04,10/05-14,-2.5",
        "15+,0-4,5-14/30,10,-2.5",
        '"","age","n"/"1","15+",30/"2","0-4",10/"3","5-14",-2.5',
        "land,n,age/Oz,10,0-4/Oz,-2.5,5-14/Oz,30,15+/Oz,37.5,All ages",
    ],
)
def test_a_vector_reads_the_same_however_it_was_saved(write, text):
    assert read_array(write(text), [AGE]).tolist() == [10, -2.5, 30]


def test_one_file_serves_as_matrix_and_as_vector(write):
    path = write(",New.Ash,Elm,population/Elm,3,4,900/New Ash,1,2,800")
    assert read_array(path, [TOWN, TOWN]).tolist() == [[1, 2], [3, 4]]
    assert read_array(path, [TOWN], column="Population").tolist() == [800, 900]


def test_position_decides_for_a_count(write):
    assert read_array(write("group_name,value/0,7/1,8/2+,9"), [counted(3)]).tolist() == [7, 8, 9]
    path = write(",a,b,size/b,3,4,900/a,1,2,800")
    assert read_array(path, [counted(2)] * 2).tolist() == [[4, 3], [2, 1]]


@pytest.mark.parametrize(
    "text",
    [
        "1,2/3,4/5,6",
        ",Elm,New Ash/0-4,2,1/5-14,4,3/15+,6,5",
        ",0-4,5-14,15+/New Ash,1,3,5/Elm,2,4,6",
        "t,a,n/Elm,<5,2/Elm,5-14,4/Elm,15+,6/New Ash,<5,1/New Ash,5-14,3/New Ash,15+,5",
    ],
)
def test_two_strata_stand_either_way_round(write, text):
    assert read_array(write(text), [AGE, TOWN]).tolist() == [[1, 2], [3, 4], [5, 6]]


def test_a_long_table_holds_three_strata(write):
    values = np.arange(12.0).reshape(3, 2, 2)
    rows = [
        f"{RISK.labels[k]},2020,{AGE.labels[i]},{TOWN.labels[j]},{values[i, j, k]}"
        for k, i, j in product(range(2), range(3), range(2))
    ]
    path = write("/".join(["r,year,a,t,people", *rows[::-1]]))
    assert np.array_equal(read_array(path, [AGE, TOWN, RISK], column="people"), values)


def test_the_contacts_column_of_a_long_matrix_is_its_second_axis(write):
    path = write("contact,participant,n/Elm,Elm,4/Elm,New Ash,2/New Ash,Elm,3/New Ash,New Ash,1")
    assert read_array(path, [TOWN, TOWN]).tolist() == [[1, 2], [3, 4]]


def test_a_workbook_gives_back_bands_that_became_dates(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the census"])
    sheet = book.create_sheet("People")
    labels = ["age", 0, date(2024, 4, 1), date(2024, 9, 5), date(2014, 10, 1), "15+"]
    for row in zip(labels, ["n", 1, 2, 4, 8, 16], strict=True):
        sheet.append([None, *row])
    book.save(tmp_path / "people.xlsx")
    assert read_array(tmp_path / "people.xlsx", [AGE], regroup="sum").tolist() == [3, 12, 16]
    book.copy_worksheet(sheet)
    book.save(tmp_path / "people.xlsx")
    with pytest.raises(InputError, match="any of the sheets 'People'"):
        read_array(tmp_path / "people.xlsx", [AGE], regroup="sum")


def test_finer_bands_are_added_up_without_their_total(write):
    years = "/".join(f"{age},{age + 1}" for age in range(20))
    path = write(f"age,n/00+,310/{years}/20+,100")
    assert read_array(path, [AGE], regroup="sum").tolist() == [15, 105, 190]
    with pytest.warns(SeasonalWarning, match="end with 19.*'19\\+'"):
        assert read_array(write(f"age,n/{years}"), [AGE], regroup="sum")[2] == 90


@pytest.mark.parametrize("reciprocal", [False, True])
def test_a_matrix_is_regrouped_by_its_population(write, reciprocal):
    contacts = np.array([[3, 1, 2, 4], [2, 5, 1, 3], [1, 2, 6, 2], [0.5, 1, 1, 7]])
    path = write("/".join(",".join(map(str, row)) for row in contacts))
    people = write("age,n/15+,90/0,4/1-4,6/5-9,20/10-14,30", "people.csv")
    totals = np.array([[10], [20], [30], [90]]) * contacts
    totals = (totals + totals.T) / 2 if reciprocal else totals
    merge = np.array([[1, 0, 0, 0], [0, 1, 1, 0], [0, 0, 0, 1]])
    ages = ["0-4", "5-9", "10-14", "15+"]
    found = read_array(path, [AGE, AGE], population=people, reciprocal=reciprocal, ages=ages)
    np.testing.assert_allclose(found, merge @ totals @ merge.T / [[10], [50], [90]])
    with pytest.raises(InputError, match=r"straddles.*single years.*`ages`"):
        read_array(path, [AGE, AGE], population=people)


def test_an_unlabelled_matrix_is_in_single_years(write):
    age, people = listed("age", "0-1", "2+"), write("10/30/20", "people.csv")
    found = read_array(write("1,2,3/4,5,6/7,8,9"), [age, age], population=people)
    assert found.tolist() == [[7.5, 5.25], [15, 9]]
    path, people = write("age,0,1,2/0,1,2,3/1,4,5,6/2,7,8,9"), write("0,10/1,30/2+,20", "n.csv")
    with pytest.warns(SeasonalWarning, match="last year, 2, was taken to include"):
        assert np.array_equal(read_array(path, [age, age], population=people), found)


def test_labels_are_not_taken_for_gaps_or_cut_at_their_spaces(write):
    assert read_array(write("none,high/1,2"), [RISK]).tolist() == [1, 2]
    path = write("age,n/0 to 4,1/5 to 9,2/10 to 11,3/12 to 14,4/15+,5")
    assert read_array(path, [AGE], regroup="sum").tolist() == [1, 9, 5]


def test_a_transposed_matrix_is_read_with_a_warning(write):
    path, people = write("1,2,3/4,2,9/12,18,3"), write("40/20/10", "people.csv")
    assert read_array(path, [AGE, AGE], population=people)[0, 1] == 2
    with pytest.warns(SeasonalWarning, match="table.csv: the matrix seems to be transposed"):
        assert read_array(write("1,4,12/2,2,18/3,9,3"), [AGE, AGE], population=people)[0, 1] == 4


@pytest.mark.parametrize("size", [2, 3, 6, 16])
def test_only_a_transposed_matrix_seems_so(size):
    random = np.random.default_rng(size)
    for _ in range(100):
        people = random.permutation(np.geomspace(1e5, 1e6, size))
        arbitrary = random.lognormal(size=(size, size))
        balanced = (arbitrary + arbitrary.T) / people[:, None]
        assert seems_transposed(balanced.T, people)
        assert not seems_transposed(balanced.T, np.ones(size))
        for matrix in (balanced, arbitrary, arbitrary + arbitrary.T, 0 * arbitrary):
            assert not seems_transposed(matrix, people)


SUM = {"regroup": "sum"}


@pytest.mark.parametrize(
    ("text", "by", "options", "message"),
    [
        ("1,2/3,4", [AGE, AGE], {}, "2 rows of entries, but age has 3"),
        ("1,2/3,4/5,6", [AGE, AGE], {}, "2 columns of entries"),
        ("1,2,3/4,5,6,7/7,8,9", [AGE, AGE], {}, "row 2 has 4 cells"),
        ("1,2,3/4,5/7,8,9", [AGE, AGE], {}, "row 2, column 3: the entry is missing"),
        ("1,2,3/4,-5,6/7,8,9", [AGE, AGE], {}, "row 2, column 2: '-5' is negative"),
        ("1,two,3/4,5,6/7,8,9", [AGE, AGE], {}, "row 1, column 2: 'two' is not a number"),
        ("1,2,3/4,5,6/7,8,inf", [AGE, AGE], {}, "'inf' is not a number"),
        ("1/2/3/NA", [AGE], {}, "row 4, column 1: the entry is missing"),
        ("0-4;1.234/5-14;2.345/15+;3.456", [AGE], {}, "could be 1.234 or 1234"),
        ("age,n/0-4,1,234/5-14,2,345/15+,3,456", [AGE], {"column": "n"}, "row 2 has 3 cells"),
        ("t,n/Elm,1/New Ask,2", [TOWN], {}, "'New Ask' is not a group.*'New Ash'"),
        ("t,n/Elm,1/New Ash,2/elm,3", [TOWN], {}, "two rows for 'Elm'"),
        ("a,n/0-4,1/15+,2", [AGE], {}, "no row for '5-14'"),
        ("a,n/0-4,1/5-9,2/10-14,2/15+,2", [AGE], {}, 'regroup = "sum"'),
        ("a,n/0-4,1/2024-03-07,2/15+,2", [AGE], {}, "is a date"),
        ("t,m,n/Elm,1,2/New Ash,3,4", [TOWN], {}, "'m', 'n'. Choose one with `column`"),
        ("t,size/Elm,1/New Ash,3", [TOWN], {"column": "sise"}, "Did you mean 'size'"),
        ("t,r,n/Elm,none,1/Elm,high,2/New Ash,none,3", [TOWN, RISK], {}, "no row for 'New Ash'"),
        ("t,r,n/Elm,none,1/Elm,high,2/Elm,none,3", [TOWN, RISK], {}, "rows 2 and 4 are both"),
        ("0-4,1/5-9,2/15+,3", [AGE], SUM, "gap.*10-14"),
        ("age,n/1,5/2,6/3,7", [listed("age", "0-1", "2+")], SUM, "gap.*ages 0 in"),
        ("0-4,1/5-14,2", [AGE], SUM, r"gap.*15\+"),
        ("0-4,1/5-14,2/10-14,2/15+,3", [AGE], SUM, "overlap"),
        ("0-9,1/10-14,2/15+,3", [AGE], SUM, "'0-9' straddles '0-4', '5-14'"),
        ("0-4,1/5-14,2/15+,3", [listed("age", "0-14")], SUM, r"'15\+' lies outside"),
        ("0-4,1/5-14,2/15+,3/not stated,4", [AGE], SUM, "'not stated'.*not an age band"),
        ("1", [AGE, AGE], SUM, "give `population`"),
        ("1", [AGE, AGE], {"reciprocal": True}, "Give `population`"),
        ("1", [AGE], {"regroup": "mean"}, "cannot be 'mean'"),
        ("1/2/3", [AGE], {"ages": ["0-4", "5+"]}, "lists 2 bands, but the file has 3"),
        ("only words", [AGE], {}, "no numbers"),
    ],
)
def test_a_fault_is_named_with_its_file(write, text, by, options, message):
    with pytest.raises(InputError, match=f"table.csv: .*{message}"):
        read_array(write(text), by, **options)


@pytest.mark.parametrize(("text", "message"), [("1/-2/3", "negative"), ("1/0/3", "nobody in")])
def test_a_fault_of_the_population_names_that_file(write, text, message):
    with pytest.raises(InputError, match=f"people.csv: .*{message}"):
        read_array(write("1,2,3/4,5,6/7,8,9"), [AGE, AGE], population=write(text, "people.csv"))


def test_only_a_regular_file_of_modest_size_is_opened(tmp_path, write, monkeypatch):
    monkeypatch.setattr(source, "MAX_ARRAY_BYTES", 3)
    monkeypatch.setattr(source, "read_grids", lambda *_: pytest.fail("The file was opened."))
    refused = {
        tmp_path: "a folder",
        tmp_path / "https://example.invalid/a.csv": "a URL",
        tmp_path / "absent.csv": "cannot be read",
        write("1/2/3"): "size limit",
    }
    if hasattr(os, "mkfifo"):
        os.mkfifo(tmp_path / "pipe")
        refused[tmp_path / "pipe"] = "not a regular file"
    for path, message in refused.items():
        with pytest.raises(InputError, match=message):
            read_array(path, [AGE])


def test_reading_imports_nothing_heavy(write):
    script = (
        "import pathlib, sys; from seasonal_jax.tables import arrays, labels;"
        "arrays.read_array(pathlib.Path(sys.argv[1]), [labels.Stratum('a', ('x', 'y'), False)]);"
        "print({'pandas', 'jax', 'scipy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, write("1/2")]).strip() == b"set()"


@pytest.mark.parametrize("seed", range(200))
def test_what_pandas_and_numpy_save_is_read_back(tmp_path, seed):
    random = np.random.default_rng(seed)
    size, step = int(random.integers(2, 15)), int(random.choice([1, 5]))
    starts = range(0, step * (size - 1), step)
    age = listed("age", *(f"{at}-{at + step - 1}" for at in starts), f"{step * (size - 1)}+")
    by = [[age], [age, age], [age, TOWN]][random.integers(3)]
    values = random.lognormal(size=[len(each.labels) for each in by]) * 10.0 ** random.integers(4)
    values = np.ceil(values).astype(int) if random.random() < 0.3 else values
    frame, path = pd.DataFrame(values), tmp_path / "saved.csv"
    separator, decimal = [(",", "."), (";", ","), ("\t", "."), (" ", ".")][random.integers(4)]
    style = {"sep": separator, "decimal": decimal}
    form = random.integers(4)
    if form == 0:
        np.savetxt(path, values, delimiter=separator)
    elif form == 1:
        index, header = (bool(flag) for flag in random.integers(2, size=2))
        if len(by) == 1 and not index:
            style, header = {}, header and ["n"]
        frame.to_csv(path, index=index, header=header, **style)
    else:
        spelling = str(random.choice(["{0:02}-{1:02}", "{0} to {1}", "[{0},{2})"]))
        spelt = [spelling.format(at, at + step - 1, at + step) for at in starts] + [age.labels[-1]]
        frame.index = spelt
        frame.columns = ["n"] if len(by) == 1 else spelt if by[1] == age else list(TOWN.labels)
        frame = frame.iloc[random.permutation(size), random.permutation(frame.shape[1])]
        if form == 3 and len(by) == 2:
            frame.stack().rename_axis(["a", "b"]).rename("n").to_csv(path, **style)
        else:
            frame.to_csv(path, **style)
    found = read_array(path, by)
    assert found.dtype == np.float64
    assert np.array_equal(found, values), path.read_text()
