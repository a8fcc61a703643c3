"""`data.test_path`: test rows in a file of their own."""

import numpy as np
import pytest
from sklearn.preprocessing import StandardScaler
from sparse_samples import libsvm, matrix

from dlearn.errors import InputError
from dlearn.sparse import SparseRows

TRAIN = "x,kind,y\n1,a,no\n2,b,yes\n3,b,no\n6,c,yes\n"


@pytest.fixture
def read(load_data, write_file):
    def call(test, train=TRAIN, target="y", **settings):
        paths = {"path": write_file(train, "train"), "test_path": write_file(test, "test")}
        return load_data(**paths, target=target, agents=2, **settings)

    return call


def test_test_rows_take_the_training_rows_columns_and_moments(read, own_units):
    data = read("y,note,Kind,x\nyes,hm,c,10\nno,ok,b,20\n")
    assert (len(data.targets), data.test_targets.tolist()) == (4, [1, 0])
    np.testing.assert_allclose(data.preprocessing.mean, [3, 0.25, 0.5, 0.25])
    expected = [[10, 0, 0, 1], [20, 0, 1, 0]]
    np.testing.assert_allclose(own_units(data, test=True), expected, atol=1e-12)


@pytest.mark.parametrize("width", [400, 600])
def test_libsvm_test_rows_may_be_narrower_or_wider(read, width):
    features, labels = matrix()
    features[:, -1] -= 1.7e9
    test = np.resize(features[:30], (30, width))
    data = read(libsvm(test, labels[:30]), libsvm(features, labels), None)
    assert isinstance(data.test_features, SparseRows)
    expected = StandardScaler().fit(features).transform(np.pad(test, [(0, 0), (0, 100)])[:, :500])
    np.testing.assert_allclose(data.test_features.to_dense(), expected, atol=1e-10)
    assert data.test_targets.tolist() == labels[:30].tolist()


def test_new_categories_are_imputed_and_bad_cells_follow_the_setting(read, caplog):
    test = "x,kind,y\n1,new,no\n2,?,yes\n"
    data = read(test, missing="drop", standardize=False)
    assert data.test_features.tolist() == [[1, 0.25, 0.5, 0.25]]
    assert "'new' is none of the training categories" in caplog.text
    with pytest.raises(InputError, match="test, row 3, column 'kind'"):
        read(test)


def test_an_absent_column_is_imputed_only_on_request(read):
    with pytest.raises(InputError, match="lacks the model's columns 'x'"):
        read("kind,y\na,no\n")
    data = read("kind,y\na,no\n", missing="impute", standardize=False)
    assert data.test_features.tolist() == [[3, 1, 0, 0]]


def test_categories_that_look_like_numbers(read):
    data = read("x,kind,y\n1,007,no\n", TRAIN.replace(",a,", ",007,"), standardize=False)
    assert data.test_features.tolist() == [[1, 1, 0, 0]]


def test_labels_with_a_trailing_dot(read, caplog):
    assert read("x,kind,y\n1,a,yes.\n2,a,no.\n").test_targets.tolist() == [1, 0]
    assert "trailing dot" in caplog.text


def test_a_continuous_target(read):
    assert read("x,y\n1,7.5\n", "x,y\n1,0.5\n2,1.5\n").test_targets.tolist() == [7.5]


@pytest.mark.parametrize(
    ("test", "train", "message"),
    [
        ("x,kind,y\n1,a,no\n1,a,NO\n", TRAIN, r"labels 'NO' \(first in row 3\).*'no', 'yes'"),
        ("x,y\n1,-1\n", "x,y\n1,0\n2,1\n", "labels '-1'.*classes are '0', '1'"),
        ("x,kind\n1,a\n", TRAIN, "lacks the target 'y'"),
        ("1 1:5 2:6\n", "1 0:1 1:2\n0 0:3 1:1\n", "shifts every feature"),
        ("1 0:5 1:6\n", "1 1:1 2:2\n0 1:3 2:1\n", "shifts every feature"),
    ],
)
def test_a_file_that_does_not_fit(read, test, train, message):
    with pytest.raises(InputError, match=message):
        read(test, train, None if ":" in train else "y")


def test_the_path_is_checked(load_data, write_file, tmp_path):
    inside = [write_file(TRAIN, f"split/{name}.csv") for name in ("test", "train")]
    for test_path, message in [
        (inside[0], "also read as training data"),
        (tmp_path, "no data files"),
        (tmp_path / "absent", "no file"),
        (tmp_path / "split", "also read as training data"),
    ]:
        with pytest.raises(InputError, match=message):
            load_data(path=tmp_path / "split", target="y", test_path=test_path)


def test_the_fingerprint_covers_the_test_rows(read):
    first, same, other = (read(f"x,kind,y\n{x},a,no\n").fingerprint for x in (1, 1, 2))
    assert first == same != other
