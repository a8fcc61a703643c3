"""Stata, SAS, SPSS and old Excel files.

No library that the tests install writes sas7bdat or xls. So `samples/` holds the made-up rows of
`VISITS`, as ReadStat and xlwt wrote them; the workbook has a sheet of notes and a title besides.
"""

import gzip
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from dlearn.data.tables.formats import read_table
from dlearn.data.tables.table import Options
from dlearn.errors import InputError

SAMPLES = Path(__file__).parent / "samples"
VISITS = pd.DataFrame(
    {"dose": [0, 2.5, np.nan, 4], "event": [0, 1, 0, 1], "town": ["Zürich", "Bern", "Bern", ""]}
)


def copy_sample(name, frame, path):
    Path(path).write_bytes(gzip.decompress((SAMPLES / name).read_bytes()))


WRITERS = {
    "stata 10": partial(pd.DataFrame.to_stata, version=114, write_index=False),
    "stata 14": partial(pd.DataFrame.to_stata, version=118, write_index=False),
    "sas transport 5": partial(pyreadstat.write_xport, file_format_version=5),
    "sas transport 8": pyreadstat.write_xport,
    "sas": partial(copy_sample, "visits.sas7bdat.gz"),
    "spss": pyreadstat.write_sav,
    "packed spss": partial(pyreadstat.write_sav, compress=True),
    "xls": partial(copy_sample, "visits.xls.gz"),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table"


@pytest.mark.parametrize("form", WRITERS)
def test_cells_are_read_as_written(load_data, own_units, path, form):
    WRITERS[form](VISITS, str(path))
    data = load_data(path=path, target="event", missing="drop", agents=1, test_fraction=0)
    assert data.feature_names == ["dose", "town=Bern", "town=Zürich"]
    assert (data.classes, data.targets.tolist(), data.dropped) == (["0", "1"], [0, 1], 2)
    assert own_units(data).tolist() == [[0, 0, 1], [2.5, 1, 0]]


@pytest.mark.parametrize("form", WRITERS)
def test_a_file_that_is_cut_short_is_refused(path, form):
    WRITERS[form](VISITS, str(path))
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2 + 1])
    with pytest.raises(InputError, match="cannot be read as"):
        read_table(path, Options())


@pytest.mark.parametrize("form", ["sas transport 5", "sas transport 8", "spss"])
def test_infinity_is_a_bad_cell_and_a_file_without_rows_is_called_that(path, form):
    frame = pd.DataFrame({"x": [1, np.inf, -np.inf, 1e70]})
    WRITERS[form](frame, str(path))
    np.testing.assert_equal(read_table(path, Options()).numbers("x"), [1, np.nan, np.nan, 1e70])
    WRITERS[form](frame[:0], str(path))
    with pytest.raises(InputError, match="no rows of data"):
        read_table(path, Options())


@pytest.mark.parametrize("rows", [1, 9, 10, 11])
@pytest.mark.parametrize("town", ["", "Bern and around it"])
def test_padding_neither_adds_nor_hides_rows(path, rows, town):
    frame = pd.DataFrame({"x": np.arange(rows) + 1.0, "town": [town] + [""] * (rows - 1)})
    WRITERS["sas transport 5"](frame, str(path))
    assert read_table(path, Options()).numbers("x").tolist() == frame.x.tolist()


@pytest.mark.parametrize("form", ["spss", "stata"])
def test_value_labels_and_missing_codes(load_data, own_units, path, form, caplog):
    refused = 9 if form == "spss" else "a"
    frame = pd.DataFrame(
        {
            "sex": [1, 2, 2, refused],
            "age": [30, 99, 50, 60],
            "size": [1, 2, 1, 1],
            "y": [0, 1, 1, 0],
        }
    )
    labels = {
        "sex": {1: "male", 2: "female", refused: "refused"},
        "age": {99: "unknown"},
        "size": {1: "10", 2: "20"},
        "y": {0: "no", 1: "yes"},
    }
    if form == "spss":
        marks = {"missing_ranges": {"sex": [9]}}
        pyreadstat.write_sav(frame, str(path), variable_value_labels=labels, **marks)
    else:
        marks = {"missing_user_values": {"sex": ["a"]}}
        pyreadstat.write_dta(frame, str(path), variable_value_labels=labels, **marks)
    data = load_data(path=path, target="y", missing="drop", agents=1, test_fraction=0)
    assert data.feature_names == ["sex=female", "sex=male", "age", "size=10", "size=20"]
    expected = [[0, 1, 30, 1, 0], [1, 0, 99, 0, 1], [1, 0, 50, 1, 0]]
    np.testing.assert_allclose(own_units(data), expected, atol=1e-12)
    assert data.classes == ["no", "yes"]
    assert "'age' is read as numbers, since only some have labels: '99=unknown'" in caplog.text


@pytest.mark.parametrize("marks", [9, {"Y": [9]}, "Unknown"])
def test_a_labelled_value_is_marked_by_its_code_or_label(load_data, path, marks, caplog):
    frame = pd.DataFrame({"x": [0, 1, 1, 0], "y": [0, 1, 9, 1]})
    labels = {"x": {0: "No", 1: "Yes"}, "y": {0: "Survived", 1: "Died", 9: "Unknown"}}
    frame.to_stata(path, value_labels=labels, write_index=False)
    settings = {"missing": "drop", "missing_values": marks, "positive": "Died", "test_fraction": 0}
    data = load_data(path=path, target="y", agents=1, **settings)
    assert (data.classes, data.targets.tolist()) == (["Survived", "Died"], [0, 1, 1])
    assert "the labels of 'y' sort otherwise than their codes" in caplog.text


def test_a_label_that_two_values_share(path, caplog):
    labels = {"a": {1: "same", 2: "same"}, "b": {1: "low", 2: "high"}}
    frame = pd.DataFrame({"a": [1, 2], "b": [1, 2]})
    frame.to_stata(path, value_labels=labels, write_index=False)
    table = read_table(path, Options())
    assert (table.numbers("a").tolist(), table["b"].texts) == ([1, 2], ["low", "high"])
    assert "share a label" in caplog.text


@pytest.mark.parametrize(
    ("form", "library", "extra"), [("spss", "pyreadstat", "spss"), ("xls", "xlrd", "excel")]
)
def test_a_missing_library_names_its_extra(path, monkeypatch, form, library, extra):
    WRITERS[form](VISITS, str(path))
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=f"the {extra} extra"):
        read_table(path, Options())
