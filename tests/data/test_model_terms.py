"""The settings that choose a regression's terms, and the counts that its report needs."""

import numpy as np
import pandas as pd
import pytest
from thread_ranks import run_job, table

from dlearn.data import Preprocessing
from dlearn.data.dataset import Factor, Site
from dlearn.data.new_rows import read_rows
from dlearn.errors import InputError

SITES = ["basel", "bern", "chur"]


@pytest.fixture
def trial():
    """`row` tells each row's other cells."""
    row = np.arange(90)
    return pd.DataFrame(
        {
            "row": row * 1.5,
            "clinic": np.array(SITES)[row // 30],
            "arm": np.where(row % 2, "treated", "control"),
            "dose": (row % 7).astype(float),
            "log_years": row / 100,
            "label": row % 3,
        }
    )


@pytest.fixture
def read(load_data, write_file, trial):
    def call(frame=trial, **settings):
        path = write_file(frame.to_csv(index=False))
        return load_data(partition="column", column="clinic", path=path, target="label", **settings)

    return call


@pytest.fixture
def write_sites(write_file):
    def write(frame, folder="sites"):
        return [
            write_file(rows.drop(columns="clinic").to_csv(index=False), f"{folder}/{name}.csv")
            for name, rows in frame.groupby("clinic")
        ]

    return write


def test_include_chooses_and_orders_the_columns(read, trial):
    trial.loc[4, "log_years"] = None
    data = read(include=["DOSE", "arm"])
    assert data.feature_names == ["dose", "arm=control", "arm=treated"]
    assert data.factors == [Factor("arm", ["control", "treated"], range(1, 3), "control")]


def test_a_reference_level_changes_no_feature(read):
    plain = read(categorical=["dose"])
    chosen = read(categorical=["dose"], reference={"Arm": "treated", "dose": 3.0})
    assert [factor.reference for factor in plain.factors] == ["control", "0"]
    assert [factor.reference for factor in chosen.factors] == ["treated", "3"]
    assert chosen.fingerprint == plain.fingerprint


@pytest.mark.parametrize(
    ("positive", "classes", "events"),
    [(0, ["1 or 2", "0"], [0]), ([2, 1.0], ["0", "1 or 2"], [1, 2])],
)
def test_positive_makes_the_event_class_one(read, own_units, positive, classes, events):
    data = read(positive=positive)
    assert data.classes == classes
    rows = (own_units(data)[:, 0] / 1.5).round()
    assert data.targets.tolist() == np.isin(rows % 3, events).tolist()


def test_offsets_follow_their_rows_into_prediction(read, trial, own_units, write_file, tmp_path):
    trial.loc[4, "log_years"] = None
    data = read(offset="log_years", task="regression", missing="impute")
    assert "log_years" not in data.feature_names
    assert (data.dropped, data.imputed) == (1, 0)
    np.testing.assert_allclose(data.offsets, own_units(data)[:, 0] / 150, atol=1e-12)
    np.testing.assert_allclose(data.test_offsets, own_units(data, True)[:, 0] / 150, atol=1e-12)
    doubled = read(trial.assign(log_years=2 * trial.log_years), offset="log_years", missing="drop")
    assert doubled.fingerprint != read(offset="log_years", missing="drop").fingerprint

    data.preprocessing.save(tmp_path)
    stored = Preprocessing.load(tmp_path)
    write_file(trial[7:9].to_csv(index=False), "new.csv")
    assert read_rows(tmp_path / "new.csv", stored, {})[2].tolist() == [0.07, 0.08]
    for rows, message in [(trial, "never imputed"), (trial.drop(columns="log_years"), "lacks")]:
        write_file(rows.to_csv(index=False), "new.csv")
        with pytest.raises(InputError, match=message):
            read_rows(tmp_path / "new.csv", stored, {})


def test_site_effects_are_named_after_the_column(read, own_units):
    data = read(site_effects=True, include=["row"])
    assert data.factors == [Factor("clinic", SITES, range(1, 4), "basel")]
    rows = own_units(data, test=True)
    assert rows[:, 1:].argmax(1).tolist() == ((rows[:, 0] + 0.1) // 45).tolist()
    assert rows[:, 1:].argmax(1).tolist() == data.test_sites.tolist()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"include": ["doze"]}, "data.include: .* Did you mean 'dose'"),
        ({"reference": {"arm": "placebo"}}, "no level 'placebo'"),
        ({"reference": {"dose": 1}}, "data.categorical"),
        ({"reference": "control"}, "columns and levels"),
        ({"positive": [1, 5]}, "never '5'"),
        ({"positive": [0, 1, 2]}, "every class"),
        ({"positive": 1, "task": "regression"}, "makes two classes"),
        ({"offset": "label"}, "not the target"),
        ({"offset": "arm"}, "column 'arm'.* not a number"),
        ({"missing_values": {"doze": 0}}, "data.missing_values: .* no column 'doze'"),
    ],
)
def test_bad_terms_name_their_setting(read, settings, message):
    with pytest.raises(InputError, match=message):
        read(**settings)


def test_site_effects_need_sites_and_a_free_name(load_data, write_sites, trial):
    paths = write_sites(trial.rename(columns={"arm": "Site"}))
    for path, message in [(paths[0], "needs sites"), (paths, "has one of that name")]:
        with pytest.raises(InputError, match=message):
            load_data(path=path, target="label", site_effects=True)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_counts_cover_all_sites_on_every_rank(write_sites, trial, size, caplog):
    trial.loc[[1, 61, 62, 63, 64, 65], "label"] = None
    trial.loc[[2, 40], "dose"] = None
    parts, sent = run_job([table(write_sites(trial), missing="impute", site_effects=True)] * size)
    for data in parts:
        assert data.sites == [
            Site("basel", 23, 6, 1),
            Site("bern", 24, 6, 0),
            Site("chur", 20, 5, 5),
        ]
        assert (data.dropped, data.imputed) == (6, 2)
        assert data.factors[-1] == Factor("site", SITES, range(5, 8), "basel")
    assert np.bincount(np.concatenate([data.test_sites for data in parts])).tolist() == [6, 6, 5]
    assert caplog.text.count("Dropped 6 of 90 rows") == caplog.text.count("Imputed 2 ") == size
    assert len(sent[0]) <= 9


@pytest.mark.parametrize("size", [1, 3])
def test_a_folder_of_test_files_goes_to_their_sites(write_sites, trial, own_units, size, tmp_path):
    write_sites(trial.iloc[[0, 1, 70, 71, 72]], "tests")
    data = table(
        write_sites(trial), test_path=tmp_path / "tests", site_effects=True, offset="log_years"
    )
    parts, sent = run_job([data] * size)
    assert [site.held_out for site in parts[0].sites] == [2, 0, 3]
    assert np.concatenate([part.test_sites for part in parts]).tolist() == [0, 0, 2, 2, 2]
    rows = np.concatenate([own_units(part, test=True) for part in parts])
    assert rows[:, -3:].argmax(1).tolist() == [0, 0, 2, 2, 2]
    offsets = np.concatenate([part.test_offsets for part in parts])
    assert offsets.tolist() == [0, 0.01, 0.7, 0.71, 0.72]
    assert parts[0].fingerprint == run_job([data])[0][0].fingerprint
    assert len(sent[0]) <= 11


def test_test_files_with_other_names_are_pooled(write_sites, trial, write_file, tmp_path):
    for name, rows in [("may", trial[:3]), ("june", trial[3:7])]:
        write_file(rows.to_csv(index=False), f"tests/{name}.csv")
    parts, _ = run_job([table(write_sites(trial), test_path=tmp_path / "tests")] * 2)
    assert [(len(part.test_targets), part.test_sites) for part in parts] == [(4, None), (3, None)]
