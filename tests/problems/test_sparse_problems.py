"""Sparse rows give what the same rows give dense."""

import copy

import numpy as np
import pytest
import torch
from scipy import sparse
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import LogisticRegression
from support import assert_near, summary, weights

from dlearn.errors import InputError
from dlearn.problems import Huber, Logistic, Ridge, Softmax
from dlearn.problems.sparse import SparseBatch
from dlearn.sparse import SparseRows
from dlearn.tensors import csr_tensor

RNG = np.random.default_rng(0)
PARTS = [RNG.normal(size=(rows, 7)) * (RNG.random((rows, 7)) < 0.3) for rows in (1, 30, 12, 5)]
PARTS[2][:] = 0
SHIFT = RNG.normal(size=7)


def scrambled(rows):
    """Each entry in two halves, and a row's columns from last to first."""
    flipped = sparse.csr_array(rows[:, ::-1])
    columns = rows.shape[1] - 1 - flipped.indices.repeat(2)
    return sparse.csr_array((flipped.data.repeat(2) / 2, columns, 2 * flipped.indptr), rows.shape)


FORMS = {
    "scrambled": scrambled,
    "csr": sparse.csr_matrix,
    "coo": sparse.coo_array,
    "torch coo": lambda rows: torch.tensor(rows).to_sparse(),
    "torch csr": lambda rows: torch.tensor(rows).to_sparse_csr(),
    "some dense": lambda rows: rows if len(rows) < 9 else sparse.csc_array(rows),
    "shifted": lambda rows: SparseRows(sparse.csr_array(rows + SHIFT), SHIFT),
}


def assert_alike(ours, dense):
    assert isinstance(ours._batches[0], SparseBatch)
    x, v = torch.randn(2, dense.n, dense.dimension, generator=torch.manual_seed(0)).double()
    assert_near(ours.gradients(x), dense.gradients(x), 1e-11)
    assert_near(ours.hessians(x)(v), dense.hessians(x)(v), 1e-11)
    assert ours.loss(x[0]) == pytest.approx(dense.loss(x[0]), 1e-12)
    assert (ours.L >= dense.L * (1 - 1e-12)).all()
    np.testing.assert_allclose(ours.L, dense.L, rtol=2e-4, atol=ours.l2)
    assert_near(ours.mu, dense.mu)


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("kind", [Ridge, Huber, Logistic, Softmax])
def test_every_form_gives_the_dense_derivatives_and_bounds(kind, intercept, form):
    targets = [np.arange(len(rows)) % (2 if kind is Logistic else 3) for rows in PARTS]
    dense = kind(PARTS, targets, intercept=intercept)
    ours = kind([FORMS[form](rows) for rows in PARTS], targets, intercept=intercept)
    assert_alike(copy.deepcopy(ours), dense)
    single, x = ours.to(torch.device("cpu"), torch.float32), torch.ones(4, dense.dimension)
    assert_near(single.gradients(x), dense.gradients(x), 1e-4)


@pytest.mark.parametrize("parts", [PARTS, PARTS[2:3]], ids=["some", "all zero"])
@pytest.mark.parametrize("form", ["scrambled", "shifted", "torch coo"])
@pytest.mark.parametrize("mkl", sorted({False, torch.backends.mkl.is_available()}))
def test_newtons_sums_are_the_dense_ones(monkeypatch, mkl, form, parts):
    monkeypatch.setattr(torch.backends.mkl, "is_available", lambda: mkl)
    targets = [np.arange(len(rows)) % 3 for rows in parts]
    ours = Softmax(list(map(FORMS[form], parts)), targets).share().opening()
    for name, expected in Softmax(parts, targets).share().opening().items():
        assert_near(ours[name], expected)


def test_torch_gets_sorted_rows_and_the_user_keeps_their_own(monkeypatch):
    build, checked = torch.sparse_csr_tensor, []

    def with_checks(*parts, **options):
        checked.append(build(*parts, check_invariants=True))
        return checked[-1]

    monkeypatch.setattr(torch, "sparse_csr_tensor", with_checks)
    for parts in (PARTS, PARTS[1:2]):
        own, targets = list(map(scrambled, parts)), [np.arange(len(rows)) % 3 for rows in parts]
        assert_alike(Softmax(own, targets), Softmax(parts, targets))
        assert (own[0].indices == scrambled(parts[0]).indices).all()
    assert_near(csr_tensor(scrambled(PARTS[1]), checked[0].values()).to_dense(), PARTS[1])
    assert len(checked) == 5


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csc_matrix])
@pytest.mark.parametrize("index", [-1, 10**6])
def test_an_index_outside_the_matrix_is_refused(form, index):
    with pytest.raises(InputError, match="ind"):
        Ridge([form(([1.0, 1.0], [0, index], [0, 1, 2]), (2, 2))], [[1.0, 2.0]])


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("cached", [3, 100])
def test_every_kernel_gives_the_dense_products(monkeypatch, threads, cached):
    monkeypatch.setattr("dlearn.problems.sparse_products.CACHED_COLUMNS", cached)
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    targets = [np.arange(len(rows)) % 2 for rows in PARTS]
    ours = Logistic([sparse.csr_array(rows) for rows in PARTS], targets)
    assert_alike(ours, Logistic(PARTS, targets))


def test_standardised_one_hot_rows_are_held_sparse(monkeypatch):
    rows = np.eye(20)[np.random.default_rng(0).integers(20, size=600)]
    features, targets = (
        ((rows - rows.mean(0)) / rows.std(0)).reshape(3, 200, 20),
        [[0, 1] * 100] * 3,
    )
    dense = Logistic(features, targets)
    monkeypatch.setattr("dlearn.problems.shards.MIN_ENTRIES", 1000)
    assert_alike(Logistic(features, targets), dense)
    assert_alike(Logistic(list(features), targets), dense)
    features[1, 3, 3] = np.nan
    with pytest.raises(ValueError, match="agent 1 are not finite in row 3"):
        Logistic(features, targets)


def test_one_matrix_for_all_agents_is_refused():
    with pytest.raises(ValueError, match="split the matrix by rows"):
        Ridge(sparse.eye_array(3).tocsr(), [[1], [2], [3]])


@pytest.mark.parametrize("standardize", [True, False])
def test_the_command_trains_on_sparse_rows(command, standardize):
    rng = np.random.default_rng(0)
    rows = rng.random((1500, 800)) * (rng.random((1500, 800)) < 0.02)
    labels = rows[:, :400].sum(1) > rows[:, 400:].sum(1) + 1
    dump_svmlight_file(rows, labels, "rows.svm", zero_based=False)
    dump_svmlight_file(rows[:99], labels[:99], "test.svm", zero_based=False)
    settings = ["data=file", "data.path=rows.svm", f"data.standardize={standardize}"]
    fast = ["algorithm=fast_atc_diging", "problem.penalize_intercept=false"]
    folder = command(*settings, *fast, "data.test_path=test.svm").folder
    scale = rows.std(0) if standardize else 1
    model = LogisticRegression(C=100 / 1500, solver="newton-cg", tol=1e-12)
    model.fit(rows / scale, labels)
    assert_near(weights(folder), [*(model.coef_[0] / scale), *model.intercept_], 1e-5)
    assert summary(folder)["test_accuracy"] == model.score(rows[:99] / scale, labels[:99])
    if standardize:
        network = command(*settings, "problem=mlp", "agents=3", "steps=30").folder
        assert summary(network)["loss"] < 0.6


def test_a_lack_of_memory_is_one_line(command, monkeypatch):
    monkeypatch.setattr(Logistic, "zeros", lambda self: torch.empty(2**58))
    assert command(code=1).err.splitlines()[-1].startswith("Error: this run needs more memory")
