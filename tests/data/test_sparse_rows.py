"""LIBSVM and one-hot rows that stay sparse."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.io
import torch
from scipy import sparse
from sklearn.impute import SimpleImputer
from sklearn.preprocessing import StandardScaler
from sparse_samples import WIDTH, libsvm, matrix, visits, write_all

from dlearn.errors import InputError
from dlearn.experiment.trainers import interface
from dlearn.sparse import SparseRows, dense_rows
from dlearn.transport import Alone

# Computed by release 1, which held these rows dense. Its runs resume only while they match.
RELEASE_1 = {
    "libsvm": "8e32484d55acc2a375f0c39da2d179832d1b55113a7bd81dbd0bd6ea03f57752",
    "roles": "8d94c9ba68d51bdc09389d1129ac4b3fdcf5f156ed03110973db0fc71d522b22",
    "folder": "e83262cf672f516337a452155633e6d1da5593ac7d7409d082e2eaf2cef02950",
    "one-hot": "f52521143da414a70cb32cec42a224f8feaa10576a628da8706700fa155995be",
}


@pytest.fixture
def read(load_data, write_file):
    """One agent with every row, so the rows keep their order."""

    def call(content, **settings):
        return load_data(path=write_file(content), agents=1, test_fraction=0, **settings)

    return call


def standardised(features):
    """By scikit-learn, once the large offset is gone."""
    features = np.where(features > 1e9, features - 1.7e9, features)
    return StandardScaler().fit_transform(SimpleImputer().fit_transform(features))


def assert_rows(rows, expected, tolerance=1e-6):
    assert isinstance(rows, SparseRows)
    np.testing.assert_allclose(rows.to_dense(), expected, rtol=0, atol=tolerance)


def test_libsvm_rows_are_imputed_and_standardised(read):
    features, labels = matrix()
    features[[5, 8], [3, WIDTH - 1]] = np.nan
    data = read(libsvm(features, labels), missing="impute", exclude=["x7"])
    assert_rows(data.features, standardised(np.delete(features, 6, axis=1)))
    assert data.features.values.nnz <= np.count_nonzero(features)
    assert data.feature_names[5:7] == ["x6", "x8"]


def test_one_hot_rows_are_imputed_and_standardised(read):
    frame = visits()
    frame.loc[4, "town"] = None
    data = read(frame.to_csv(index=False), target="label", missing="impute")
    expected = pd.get_dummies(frame.drop(columns="label"), prefix_sep="=", dtype=float)
    expected.loc[4, expected.columns.str.startswith("town")] = np.nan
    assert_rows(data.features, standardised(expected[data.feature_names].to_numpy()))


def test_a_large_offset_costs_products_no_digits(read):
    rows = read(libsvm(*matrix())).features
    weights = torch.linspace(-1, 1, WIDTH, dtype=torch.float64)[:, None]
    torch.testing.assert_close(rows @ weights, rows.to_dense() @ weights, rtol=0, atol=1e-12)


def test_rows_kept_as_they_are_still_impute_the_mean(read):
    features, labels = matrix()
    features[5, 3] = np.nan
    data = read(libsvm(features, labels), missing="impute", standardize=False)
    assert_rows(data.features, SimpleImputer().fit_transform(features), 1e-15)
    assert not data.features.shift.any()


def test_bad_cells_are_named_or_dropped(read):
    features, labels = matrix()
    features[[5, 5, 9], [30, 3, 2]] = np.nan
    content = libsvm(features, labels)
    with pytest.raises(InputError, match=r"row 6, column 'x4'.*3 bad cells"):
        read(content)
    data = read(content, missing="drop", standardize=False)
    assert_rows(data.features, np.delete(features, [5, 9], axis=0), 0)


def test_small_or_full_tables_stay_dense(read):
    assert isinstance(read(libsvm(*matrix(rows=50))).features, torch.Tensor)
    features, labels = matrix()
    features[:, :150] = 1
    data = read(libsvm(features, labels), standardize=False)
    assert torch.equal(data.features, torch.from_numpy(features))


def test_the_fingerprints_of_release_1_still_match(load_data, tmp_path):
    for kind, settings in write_all(tmp_path).items():
        data = load_data(**settings)
        assert isinstance(data.features, SparseRows)
        assert data.fingerprint == RELEASE_1[kind], kind


def test_memory_follows_the_nonzeros_and_the_fingerprint_follows_them_too(read):
    content = "".join(f"{row % 2} {row + 1}:1 110000:{row % 5}\n" for row in range(5000))
    expected = read(content).fingerprint  # and the imports are done
    tracemalloc.start()
    data = read(content)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert data.features.shape == (5000, 110_000)  # 4.4 GB when dense
    assert peak < 100e6
    assert data.fingerprint == expected
    for change in (" 3:2 ", " 4:1 "):
        assert read(content.replace(" 3:1 ", change)).fingerprint != expected


@pytest.mark.parametrize(
    ("limit", "rows", "message"),
    [
        ("MAX_NONZEROS", 600, "nonzero values, and the limit is 100"),
        ("MAX_VALUES", 50, "100 values"),
    ],
)
def test_limits(read, monkeypatch, limit, rows, message):
    monkeypatch.setattr(f"dlearn.data.limits.{limit}", 100)
    with pytest.raises(InputError, match=message):
        read(libsvm(*matrix(rows)))
    with pytest.raises(InputError, match=message):
        read(visits(rows).to_csv(index=False), target="label")


def test_agents_files_that_count_from_0_and_from_1(load_data, write_file, caplog):
    features, labels = matrix(rows=20)
    paths = [write_file(libsvm(features, labels, zero_based=True), name) for name in "ab"]
    load_data(path=paths)
    assert "shifted" not in caplog.text
    write_file(libsvm(features, labels), "b")
    load_data(path=paths)
    assert "shifted by one" in caplog.text


@pytest.mark.parametrize("form", [sparse.coo_matrix, sparse.csc_array, sparse.csr_array])
def test_a_scipy_matrix_as_a_table(read, tmp_path, form):
    features, labels = matrix()
    scipy.io.savemat(tmp_path / "t.mat", {"X": form(features), "y": labels})
    data = read((tmp_path / "t.mat").read_bytes(), standardize=False)
    assert_rows(data.features, features, 0)
    assert (data.feature_names[0], data.targets.tolist()) == ("x1", labels.tolist())


def test_a_scipy_matrix_is_checked(read, tmp_path):
    rows, path = sparse.csc_array(np.eye(3)), tmp_path / "t.npz"
    scipy.io.savemat(path, {"X": rows, "y": np.zeros(2)}, appendmat=False)
    with pytest.raises(InputError, match="one value for each of 3 rows"):
        read(path.read_bytes())
    scipy.io.savemat(path, {"X": rows * 1j, "y": np.zeros(3)}, appendmat=False)
    with pytest.raises(InputError, match="neither real numbers"):
        read(path.read_bytes())
    rows.indices[0] = 99
    sparse.save_npz(path, rows)
    with pytest.raises(InputError, match="cannot be read as an npz archive"):
        read(path.read_bytes())


def test_dense_rows_takes_a_batch_per_agent(read):
    rows = read(libsvm(*matrix())).features
    picks = torch.tensor([[3, 3, 1], [0, 599, 7]])
    assert torch.equal(dense_rows(rows, picks), rows.to_dense()[picks])


def test_the_test_metric(load_data, write_file, monkeypatch):
    data = load_data(path=write_file(libsvm(*matrix())))
    weights = torch.linspace(-1, 1, WIDTH, dtype=torch.float64)[:, None]
    right = (data.test_features.to_dense() @ weights > 0)[:, 0] == data.test_targets
    monkeypatch.setattr("dlearn.sparse.BATCH_VALUES", 7 * WIDTH)

    def predict(rows):
        assert rows.numel() <= 7 * WIDTH
        return rows @ weights

    outputs = interface.in_batches(predict, data.test_features, 1)
    metric = interface.test_metric([outputs], data, Alone())
    assert metric == {"test_accuracy": pytest.approx(right.double().mean().item())}
