"""Labels, text columns, bad cells, and files per agent."""

import gzip

import numpy as np
import pytest
import torch

from dlearn.errors import InputError

HOLES = "x,kind,y\n1,a,0\n\n2,b,1\noops,a,0\n6,,1\n3,a,\n"


@pytest.fixture
def read(load_data, write_file):
    def call(content, **settings):
        defaults = {"target": "y", "agents": 1, "test_fraction": 0}
        return load_data(path=write_file(content), **defaults | settings)

    return call


@pytest.mark.parametrize(
    ("low", "high", "classes"),
    [
        ("0", "1.0", ["0", "1"]),
        ("-1", "+1", ["-1", "1"]),
        ("2", "10", ["2", "10"]),
        ("FALSE", "TRUE", ["FALSE", "TRUE"]),
        ("None", "Severe", ["None", "Severe"]),
    ],
)
def test_labels_map_in_order_and_are_reported(read, caplog, low, high, classes):
    caplog.set_level("INFO")
    data = read(f"x,y\n1,{high}\n5,{low}\n2,{high}\n")
    assert (data.classes, data.targets.tolist()) == (classes, [1, 0, 1])
    assert f"'{classes[0]}' -> 0, '{classes[1]}' -> 1" in caplog.text


def test_the_task_follows_the_target_unless_it_is_given(read):
    grades = "x,y\n" + "".join(f"{i % 7},{i % 3}\n" for i in range(30))
    prices = "x,y\n" + "".join(f"{i % 7},{100 + i}\n" for i in range(30))
    assert read(grades).classes == ["0", "1", "2"]
    assert read(grades, task="regression").targets.dtype == torch.float64
    assert read(prices).targets.tolist() == list(range(100, 130))
    assert len(read(prices, categorical=["y"]).classes) == 30
    with pytest.raises(InputError, match="continuous: use problem=ridge"):
        read(prices, task="classification")


def test_bad_cells_can_be_dropped(read, own_units, caplog):
    data = read(HOLES, missing="drop")
    np.testing.assert_allclose(own_units(data), [[1, 1, 0], [2, 0, 1]])
    assert "Dropped 3 of 5 rows" in caplog.text


def test_bad_cells_can_be_imputed(read, own_units, caplog):
    data = read(HOLES, missing="impute")
    expected = [[1, 1, 0], [2, 0, 1], [3, 1, 0], [6, 2 / 3, 1 / 3]]
    np.testing.assert_allclose(own_units(data), expected, atol=1e-12)
    np.testing.assert_allclose(data.features.std(0, correction=0), 1)
    assert "Dropped 1 of 5 rows" in caplog.text
    assert "Imputed 2 bad cell(s)" in caplog.text


def test_categorical_columns_are_read_as_written(read):
    data = read("zip,region,y\n007,NA,0\n7,EU,1\n", categorical=["ZIP", "region"])
    assert data.feature_names == ["zip=007", "zip=7", "region=EU", "region=NA"]


def test_constant_columns_become_zero_and_offsets_cost_no_precision(read):
    data = read("c,t,y\n" + "".join(f"0.1,{1e12 + i % 2},{i % 2}\n" for i in range(1000)))
    assert data.features[:, 0].abs().max() < 1e-15
    assert data.preprocessing.scale.tolist() == [1, 0.5]


@pytest.mark.parametrize(
    ("cell", "resemblance"),
    [
        ("{}", "a row id"),
        ("P{}", "a row id"),
        ("2024-01-0{}", "a date"),
        ("2024010{}", "a date"),
        ("{} kg", "numbers with units"),
    ],
)
def test_ids_and_dates_are_pointed_out(read, caplog, cell, resemblance):
    content = "c,x,y\n" + "".join(f"{cell.format(i)},{i * i},{i % 2}\n" for i in range(1, 9))
    assert read(content, exclude=["c"]).feature_names == ["x"]
    assert not caplog.text
    read(content)
    assert f"'c' looks like {resemblance}" in caplog.text
    assert "data.exclude=[c]" in caplog.text


LONG = "x,y\n" + "1,0\n2,1\n" * 200
FAULTS = [
    (HOLES, {}, r"table\.csv, row 5, column 'x': 'oops' is not a number \(3 bad cells"),
    ("x,y\n1,0\ninf,1\n", {}, "row 3, column 'x': the value is not finite"),
    ("x,y\n1,a\n2,NA\n", {}, "row 3, column 'y': 'NA' marks a missing value"),
    ("x,y\n1,0\n2\n", {}, "row 3, column 'y': the cell is empty"),
    ("x;y\n1,5;0\n2,5;1\n3.5;0\n", {}, "row 4, column 'x': '3.5' is not written like"),
    ("x,y\n$1,0\n€2,1\n", {}, "row 3, column 'x'"),
    (LONG + "1O,1\n", {}, "row 402, column 'x': '1O' is not a number"),
    ("x,y\n1,5,0\n2,1\n3,0\n", {}, "row 2 has more cells"),
    (LONG + "1,2,3\n", {}, "row 402 has more cells"),
    (LONG + "1,2,3,4,5\n", {}, "row 402 has more cells"),
    ('x,t,y\n1,a,0\n2,"b,1\n3,c,0\n', {}, "row 3: a quote"),
    ('x,z,t,y\n1,1,a,0\n2,1,"b,1\n3,1,c",0\n4,1,a,1\n', {}, "row 3: a quote"),
    ("t,x,y\na,1,0.5\nb,2,1\nTotal,3,1.5\n", {}, "row 4 .* totals"),
    ("x,t,y\n1,a,0.5\n2,b,1\n3,Total,1.5\n", {}, "row 4 .* totals"),
    ("t,x,y\na,1,0.5\nb,2,1\nAverage,1.5,0.75\n", {}, "row 4 .* totals"),
    ("x,X,y\n1,2,0\n", {}, "two columns named 'X'"),
    ("x,label\n1,0\n", {"target": "lable"}, r"Did you mean 'label'\? Its columns are 'x', 'label'"),
    ("x,y\n1,0\n", {"target": None}, "set data.target"),
    ("x,y\n1,0\n", {"exclude": ["z"]}, "data.exclude: .* no column 'z'"),
    ("x,y\n1,0\n", {"exclude": ["x"]}, "no column left"),
    ("x,y\n1,a\n2,a\n", {}, "'a' in every row"),
    ("x,y\n1,a\n2,b\n", {"task": "regression"}, "problem=logistic"),
    ("x,y\n,0\n,1\n", {"missing": "drop"}, "column 'x' is empty everywhere"),
    ("x,y\n1,\n2,\n", {"missing": "impute"}, "target 'y' is empty everywhere"),
    ("x,z,y\n,1,0\n1,,1\n", {"missing": "drop"}, r"'x' \(1\), 'z' \(1\). No row would be left"),
    ("x,y\n1e200,0\n-1e200,1\n", {}, "too large"),
    ("x,y\n", {}, "no rows of data"),
    ("", {}, "is empty"),
    ("x,y\n1,0\n", {"encoding": "rot13"}, "not a text encoding"),
    (b"\x80\x04\x95\x10\x00\x00\x00\x00", {}, "neither text"),
    (gzip.compress(LONG.encode())[:-9], {}, "cannot be unpacked"),
    (b"PAR1 and no more", {}, "cannot be read as Parquet"),
    ("1 1:1\n0 99999999999:1\n", {}, "row 2: .* past the limit of 2,000,000 features"),
    ("1 1:1\n0 2000000000:1\n", {}, "row 2: .* past the limit of 2,000,000 features"),
    ("1 1:1\n# note\n0 2:x\n", {}, "row 3: '2:x' is not index:value"),
    ("1 1:1\n\n0 2:nan\n", {"target": None}, "row 3, column 'x2'"),
    ("x,y\n" + "".join(f"k{i},{i % 2}\n" for i in range(10_001)), {}, r"10,000.*exclude=\[x\]"),
]


@pytest.mark.parametrize(("content", "settings", "message"), FAULTS, ids=[f[2] for f in FAULTS])
def test_faults_name_their_place_and_cause(read, content, settings, message):
    with pytest.raises(InputError, match=message):
        read(content, **settings)


def test_a_folder_of_files_equals_a_column_of_agents(load_data, patients, write_file, tmp_path):
    patients.loc[patients.site == "Oslo", ["label", "größe"]] = ["yes", "klein"]
    whole = write_file(patients.to_csv(index=False))
    for site, rows in patients.groupby("site"):
        rows = rows.drop(columns="site")
        if site != "Zürich":  # the first agent's file sets the order of the features
            rows = rows.iloc[:, ::-1].rename(columns=str.title)
        write_file(rows.to_csv(index=False, sep=";", decimal=","), f"sites/{site}.csv")
    write_file("clutter", "sites/.DS_Store")
    settings = {"target": "label", "nodes": ["Zürich", "Oslo", "São Paulo"]}
    folder = load_data(path=tmp_path / "sites", **settings)
    column = load_data("file", "column", path=whole, column="site", **settings)
    assert folder.agent_names == column.agent_names == settings["nodes"]
    assert (folder.sizes, folder.feature_names) == (column.sizes, column.feature_names)
    for part in ("features", "targets", "test_features", "test_targets"):
        torch.testing.assert_close(getattr(folder, part), getattr(column, part))


@pytest.mark.parametrize(
    ("second", "settings", "message"),
    [
        ("z,y\n1,0\n", {}, r"b\.csv differ .* lacks: 'x'\. It adds: 'z'"),
        ("y,x\n1,?\n", {}, r"b\.csv, row 2, column 'x'"),
        ("y,x\n1,?\n", {"missing": "drop"}, "every row of 'b'"),
        ("x,y\n1,0\n", {"agents": 12}, "split among 2 agents"),
        ("x,y\n1,0\n", {"partition": "sorted"}, "leave partition unset"),
    ],
)
def test_faults_in_files_per_agent(load_data, write_file, second, settings, message):
    paths = [write_file("x,y\n1,0\n2,1\n", "a.csv"), write_file(second, "b.csv")]
    with pytest.raises(InputError, match=message):
        load_data(path=paths, target="y", **settings)


def test_units_and_truth_values_across_files(load_data, write_file, caplog):
    first = write_file("x,on,y\n$1,TRUE,0.5\n$2,FALSE,1\n", "a.csv")
    second = write_file("x,on,y\n€1,True,0.5\n€2,False,1\n", "b.csv")
    with pytest.raises(ValueError, match="one currency"):
        load_data(path=[first, second], target="y")
    data = load_data(path=[first, second], target="y", exclude=["x"])
    assert data.feature_names == ["on=FALSE", "on=TRUE"]
    load_data(path=write_file("x,y\n45%,0.5\n45,1\n"), target="y", agents=1, test_fraction=0)
    assert "mixes percentages" in caplog.text
