import json
import subprocess
import sys

import numpy as np
import pytest
import torch
from sklearn import datasets
from sklearn.preprocessing import StandardScaler

from dlearn.data import Preprocessing
from dlearn.errors import InputError


def sorted_rows(*parts):
    rows = np.column_stack(parts).round(9)
    return rows[np.lexsort(rows.T)]


@pytest.mark.parametrize("name", ["breast_cancer", "diabetes", "digits"])
@pytest.mark.parametrize("partition", ["iid", "sorted", "dirichlet"])
def test_bundled_sets_are_scikit_learns_rows_standardised(load_data, name, partition):
    data = load_data(name, partition, test_fraction=0)
    features, targets = getattr(datasets, f"load_{name}")(return_X_y=True)
    expected = sorted_rows(StandardScaler().fit_transform(features), targets)
    np.testing.assert_allclose(sorted_rows(data.features, data.targets), expected, atol=1e-8)
    assert (data.agents, sum(data.sizes), len(data.test_targets)) == (12, len(targets), 0)


def test_only_training_rows_set_the_scale(load_data):
    data = load_data("breast_cancer")
    assert (len(data.targets), len(data.test_targets)) == (455, 114)
    np.testing.assert_allclose(data.features.mean(0), 0, atol=1e-13)
    np.testing.assert_allclose(data.features.std(0, correction=0), 1)
    assert data.test_features.mean(0).abs().max() > 0.01


@pytest.mark.parametrize(("features", "condition"), [(2, 50), (7, 1), (20, 1e4)])
def test_synthetic_condition_number_survives_standardising(load_data, features, condition):
    data = load_data("synthetic", features=features, condition=condition)
    assert np.linalg.cond(np.cov(data.features.T)) == pytest.approx(condition)
    assert data.sizes == [50] * 12
    assert len(data.test_targets) == 150


@pytest.mark.parametrize("heterogeneity", [0, 0.5, 2])
def test_synthetic_agents_differ_by_the_heterogeneity(load_data, own_units, heterogeneity):
    data = load_data("synthetic", heterogeneity=heterogeneity, noise=0, agents=40)
    shards = zip(np.split(own_units(data), 40), np.split(data.targets.numpy(), 40), strict=True)
    weights = np.array([np.linalg.lstsq(x, y, rcond=None)[0] for x, y in shards])
    spread = np.sqrt(weights.var(0, ddof=1).sum())
    assert spread == pytest.approx(heterogeneity, rel=0.1, abs=1e-10)


def test_synthetic_classes_and_wide_rows(load_data):
    assert load_data("synthetic", task="classification").classes == ["0", "1"]
    assert set(load_data("synthetic", classes=4).targets.tolist()) == {0, 1, 2, 3}
    assert load_data("synthetic", rows=2, features=500).features.shape == (24, 500)


def test_paper_data_has_its_solution_far_away_in_the_quadratic_zone(load_data):
    data = load_data("paper")
    features, targets = data.features.numpy(), data.targets.numpy()
    solution = np.linalg.lstsq(features, targets, rcond=None)[0]
    np.testing.assert_allclose(np.linalg.norm(features, axis=1), np.ones(12))
    assert np.linalg.norm(solution) == pytest.approx(300)
    assert 0 < np.abs(features @ solution - targets).max() < 2
    assert (data.sizes, len(data.test_targets)) == ([1] * 12, 0)


def test_fingerprint_follows_the_data_and_its_split(load_data):
    changes = [{}, {"seed": 1}, {"agents": 5}, {"partition": "sorted"}, {"test_fraction": 0.3}]
    prints = [load_data(name, **c).fingerprint for name in ("digits", "synthetic") for c in changes]
    prints.append(load_data("synthetic", noise=0.2).fingerprint)
    assert len(set(prints)) == len(prints)
    assert load_data("digits").fingerprint == prints[0]


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("diabetes", {"task": "classification"}, "problem=ridge"),
        ("digits", {"task": "regression"}, "problem=softmax"),
        ("synthetic", {"task": "regression", "classes": 3}, "problem=softmax"),
        ("diabetes", {"agents": 400}, "400 agents cannot share 354 training rows"),
        ("diabetes", {"agents": 3, "nodes": "abcd"}, "the graph has 4"),
        ("diabetes", {"test_fraction": 1}, "data.test_fraction"),
        ("diabetes", {"partition": "column"}, "needs data=file"),
        ("diabetes", {"partition": "dirichlet", "alpha": 0}, "partition.alpha"),
        ("synthetic", {"agents": 10**7}, "limit is 1,000,000"),
        ("synthetic", {"rows": 10**9}, "values in all"),
        ("synthetic", {"condition": 0.5}, "data.condition"),
    ],
)
def test_bad_settings_name_their_remedy(load_data, name, settings, message):
    with pytest.raises(InputError, match=message):
        load_data(name, **settings)


def test_preprocessing_round_trips_and_refuses_other_files(load_data, tmp_path):
    saved = load_data("breast_cancer").preprocessing
    saved.save(tmp_path)
    loaded = Preprocessing.load(tmp_path)
    assert loaded.schema == saved.schema
    assert torch.equal(loaded.mean, saved.mean)
    assert torch.equal(loaded.scale, saved.scale)
    path = tmp_path / "preprocessing.json"
    content = json.loads(path.read_text())
    for change, message in [({"version": 4}, "version 4"), ({"mean": [0]}, "damaged")]:
        path.write_text(json.dumps(content | change))
        with pytest.raises(InputError, match=message):
            Preprocessing.load(tmp_path)


def test_diabetes_is_the_same_from_older_copies(load_data, monkeypatch):
    expected = load_data("diabetes").fingerprint
    bunch = datasets.load_diabetes(scaled=False)
    bunch.data[bunch.data == 4.804] = 4.803999999999999  # as scikit-learn 1.4 has it
    monkeypatch.setattr(datasets, "load_diabetes", lambda scaled: bunch)
    assert load_data("diabetes").fingerprint == expected


def test_features_can_be_kept_as_they_are(load_data):
    data = load_data("digits", standardize=False, test_fraction=0)
    assert sorted(data.features.tolist()) == sorted(datasets.load_digits().data.tolist())
    with pytest.raises(InputError, match="true or false"):
        load_data("digits", standardize="no")


def test_importing_loads_no_heavy_reader():
    code = "import sys, dlearn.data; print({'pandas', 'sklearn', 'torchvision'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
