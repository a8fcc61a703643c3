"""Codes for missing values, limits in place of numbers, and rows that only look like data."""

import numpy as np
import pandas as pd
import pytest

from dlearn.data import Preprocessing
from dlearn.data.new_rows import read_rows
from dlearn.errors import InputError


@pytest.fixture
def read(load_data, write_file):
    def call(content, target="y", **settings):
        if not isinstance(content, str):
            content = pd.DataFrame({"x": content, "y": np.arange(len(content)) % 2})
            content = content.to_csv(index=False)
        path = write_file(content)
        return load_data(path=path, target=target, agents=1, test_fraction=0, **settings)

    return call


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([120, 250, 310, -999], "-999"),
        ([-3.5, 0.5, 8, -99.9], "-99.9"),
        ([20, 45, 80, 998, 999], "999,998"),
        ([20, 45, 80, -9, 999], "-9,999"),
        ([0, 1, 9], "9"),
        (["no", "yes", "."], "."),
        (["no", "yes", "-99"], "-99"),
        ([20, 60, 95, 99], None),
        ([1, 3, 5, 7, 9], None),
        ([-1, 0, 1], None),
        ([-1, 1], None),
        ([-9, -4, 3, 12], None),
        ([10, 500, 900, 999], None),
        (["+", "-"], None),
    ],
)
def test_likely_codes_are_pointed_out(read, caplog, values, codes):
    read(values * 4)
    if codes is None:
        assert "missing_values" not in caplog.text
    else:
        assert f"'data.missing_values={{x:[{codes}]}}'" in caplog.text


@pytest.mark.parametrize(
    ("marks", "rows"),
    [(-999, 3), ([-999.0, "."], 2), ({"X": [-999, 0]}, 2), ({"z": 0}, 3), ("Unknown", 3)],
)
def test_marked_cells_are_missing(read, marks, rows):
    content = "x;z;kind;y\n-999,0;1;a;0,5\n0;2;.;1,5\n2,5;0;b;2\n3,5;4;unknown;3\n"
    assert len(read(content, missing="drop", missing_values=marks).targets) == rows


@pytest.mark.parametrize("mark", ["NA", "?"])
def test_a_mark_that_data_categorical_keeps_is_pointed_out(read, caplog, mark):
    assert f"x={mark}" in read([1, 2, mark] * 2, categorical="x").feature_names
    assert f"'data.missing_values={{x:[{mark}]}}'" in caplog.text
    settings = {"categorical": "x", "missing": "drop", "missing_values": {"x": [mark]}}
    assert read([1, 2, mark] * 2, **settings).dropped == 2


def test_marks_hold_for_new_rows_and_sparse_rows(read, write_file, tmp_path):
    read([1, 2, 6, -999], missing="impute", missing_values=[-999]).preprocessing.save(tmp_path)
    write_file("x\n-999\n7\n", "new.csv")
    features = read_rows(tmp_path / "new.csv", Preprocessing.load(tmp_path), {})[1]
    assert features.tolist() == [[3], [7]]
    rows = "1 1:-9 2:1\n0 1:2\n1 2:-9\n"
    for marks, imputed in [(-9, 2), ({"x2": -9}, 1)]:
        assert read(rows, None, missing="impute", missing_values=marks).imputed == imputed
    with pytest.raises(InputError, match="cannot hold 0"):
        read(rows, None, missing_values=0)


@pytest.mark.parametrize("policy", ["drop", "impute"])
def test_limits_are_quoted_before_they_are_lost(read, caplog, policy):
    read([3, 4, 5, 6, "<1", "<1", "78+", "NA"], missing=policy)
    assert (
        "'x' has 3 cell(s) that are not numbers, and count as missing: '<1', '78+'." in caplog.text
    )


def test_labels_that_start_with_a_number_have_no_units(read, caplog):
    for labels in (["0_no", "1_yes"], ["1st", "2nd", "3rd", "4th"], ["1 low", "2 mid", "3 high"]):
        read(labels * 3)
    assert "units" not in caplog.text


ANSWERS = "".join(f"{'ab'[i % 2]},{'cd'[i // 6]},{'ef'[i % 3 % 2]}\n" for i in range(12))
MEASURES = "".join(f"{i},{i * 1.5},{i % 2}\n" for i in range(12))


@pytest.mark.parametrize(
    "body",
    [
        "Response,Response,Response\n" + ANSWERS,
        "Response,,Response\n" + ANSWERS,
        'How old?,How far?,Happy?\n"{""Id"":1}","{""Id"":2}","{""Id"":3}"\n' + MEASURES,
        "years,km,\n" + MEASURES,
    ],
)
def test_more_header_rows_are_no_data(read, caplog, body):
    data = read("p,q,y\n" + body)
    assert (len(data.targets), len(data.classes)) == (12, 2)
    assert "part of the header" in caplog.text


def test_a_row_that_was_passed_over_leaves_no_trace(read, caplog):
    read("p,q,y\n%,km,\n" + MEASURES)
    assert "percentages" not in caplog.text
    with pytest.raises(InputError, match="'r' is empty everywhere"):
        read("p,q,y,r\nyears,km,,kg\n" + MEASURES)


def test_marked_words_do_not_make_a_column_text(read):
    rows = "".join(f"{i if i % 3 == 2 else 'unknown'},{'ab'[i % 2]}\n" for i in range(12))
    data = read("x,y\n" + rows, missing="impute", missing_values="unknown")
    assert (data.feature_names, data.imputed) == (["x"], 8)


def test_a_tick_box_repeats_its_second_header(read):
    rows = "p,q,y,colour\nResponse,Response,Response,Red\n" + ANSWERS.replace("\n", ",Red\n", 4)
    assert read(rows, missing="impute").classes == ["e", "f"]


def test_an_unusual_first_row_is_data(read):
    assert len(read("p,q,y\nrare,odd,e\n" + ANSWERS).targets) == 13
    assert len(read("p,q,y\n<1,78+,1\n" + MEASURES, missing="impute").targets) == 13
    assert read("p,q,y\n<1,78+,\n" + MEASURES, missing="drop").dropped == 1
    assert len(read("p,q,y\nrare,odd,new\n" + ANSWERS, header=1).targets) == 13


GAUGE = "".join(f"2000  {i:2}  {2000 + i / 12:.3f}   3.9{i}   45.8\n" for i in range(1, 9))


@pytest.mark.parametrize(
    "comment",
    [
        "#          date    level   flow rate",
        "#     decimal date  level   flow rate",
        "# monthly level of the river",
    ],
)
def test_a_comment_with_as_many_words_as_columns_is_no_header(read, comment):
    with pytest.raises(InputError, match="do not line up with its 5 columns"):
        read(f"{comment}\n{GAUGE}", "level")
    assert read(f"{comment}\n{GAUGE}", 4).targets[0] == 3.91


def test_a_comment_that_lines_up_is_the_header(read):
    assert read(f"# yr mon      date  level   flow\n{GAUGE}", "level").targets[0] == 3.91
    assert read("# x y\n1 7.5 0.25\n2 2.5 1\n").feature_names == ["#", "x"]


def test_an_exponent_shows_the_decimal_mark(read):
    assert read("x\ty\n1\t2.400E+02\n2\t1.255E+01\n").targets.tolist() == [240, 12.55]
