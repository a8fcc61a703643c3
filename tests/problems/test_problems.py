import numpy as np
import pytest
import torch
from sklearn import linear_model
from support import assert_near
from torch.nn import functional

from dlearn.problems import Huber, Logistic, Ridge, Softmax

L2 = 0.3
LOSSES = {
    Ridge: lambda z, y: (z[:, 0] - y).square().sum() / 2,
    Huber: lambda z, y: functional.huber_loss(z[:, 0], y, reduction="sum"),
    Logistic: lambda z, y: functional.softplus(z[:, 0] * (1 - 2 * y), threshold=99).sum(),
    Softmax: lambda z, y: functional.cross_entropy(z, y.long(), reduction="sum"),
}
SHAPES = {"equal": ([6, 6, 6], 3), "unequal": ([1, 40, 9, 10], 3), "wide": ([2, 3, 7], 20)}


def draw(kind, sizes, width):
    generator = np.random.default_rng(0)
    features = generator.normal(size=(sum(sizes), width))
    targets = 2 * generator.normal(size=len(features))
    if kind in (Logistic, Softmax):
        targets = np.arange(len(features)) % (2 if kind is Logistic else 3)
    cuts = np.cumsum(sizes)[:-1]
    return np.split(features, cuts), np.split(targets.astype(float), cuts)


def objectives(kind, features, targets, intercept):
    """The design's f_i, for autograd."""
    scale = len(features) / sum(map(len, features))

    def objective(rows, truth):
        def f(x):
            w = x.view(-1, rows.shape[1] + intercept)
            scores = rows @ w[:, : rows.shape[1]].T + (w[:, -1] if intercept else 0)
            penalised = w[:, : rows.shape[1]] if kind in (Ridge, Huber) else w
            return scale * LOSSES[kind](scores, truth) + L2 / 2 * penalised.square().sum()

        return f

    return [objective(*map(torch.tensor, own)) for own in zip(features, targets, strict=True)]


@pytest.mark.parametrize("kind", LOSSES)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("intercept", [True, False])
def test_gradients_curvature_and_optimum_match_autograd(kind, shape, intercept):
    features, targets = draw(kind, *SHAPES[shape])
    problem = kind(features, targets, l2=L2, intercept=intercept)
    fs = objectives(kind, features, targets, intercept)
    torch.manual_seed(0)
    x, v = torch.randn(2, problem.n, problem.dimension, dtype=torch.float64)
    gradients, products = problem.gradients(x), problem.hessians(x)(v)
    for agent, f in enumerate(fs):
        assert_near(gradients[agent], torch.func.grad(f)(x[agent]))
        hessian = torch.func.jacrev(torch.func.grad(f))(x[agent])
        assert_near(products[agent], hessian @ v[agent])
        low, high = torch.linalg.eigvalsh(hessian)[[0, -1]]
        assert problem.mu[agent] - 1e-12 <= low <= high <= problem.L[agent] + 1e-12
        if kind is Ridge:
            assert_near([problem.mu[agent], problem.L[agent]], [low, high])
    assert problem.loss(x[0]) == pytest.approx(sum(f(x[0]) for f in fs).item() / len(fs))
    assert_near(sum(torch.func.grad(f)(problem.optimum()) for f in fs), 0, 1e-13)


@pytest.mark.parametrize("kind", [Ridge, Softmax])
def test_large_batches_give_the_same_gradients_on_any_number_of_threads(kind):
    features, targets = draw(kind, [50] * 100, 40)
    problem, threads = kind(features, targets, l2=L2), torch.get_num_threads()
    x = torch.randn(100, problem.dimension, dtype=torch.float64)
    fs = objectives(kind, features, targets, True)
    expected = torch.stack([torch.func.grad(f)(row) for f, row in zip(fs, x, strict=True)])
    for count in (1, 2, threads):
        torch.set_num_threads(count)
        assert_near(problem.gradients(x), expected)


def test_badly_scaled_ridge_matches_scikit_learn():
    features, targets = draw(Ridge, [30, 50], 4)
    features = [rows * [1e3, 1, 1e-2, 5] + 40 for rows in features]
    fit = linear_model.Ridge(alpha=80 * L2, solver="svd").fit(
        np.vstack(features), np.hstack(targets)
    )
    optimum = Ridge(features, targets, l2=L2).optimum()
    np.testing.assert_allclose(optimum, [*fit.coef_, fit.intercept_], rtol=1e-8)


def test_no_optimum_is_claimed_where_there_is_no_single_one():
    assert Ridge(*draw(Ridge, [2, 2], 9), l2=0).optimum() is None
    assert Logistic([[[1.0]], [[-1.0]]], [[1], [0]], l2=0).optimum() is None
    assert Ridge(*draw(Ridge, [9, 9], 2), l2=0).optimum() is not None


def test_input_forms_agree():
    features, targets = draw(Logistic, [4, 4], 2)
    expected = Logistic(features, targets).optimum()
    signs = 2 * torch.tensor(np.stack(targets)).long() - 1
    assert_near(Logistic(np.stack(features), signs).optimum(), expected)


def test_memory_follows_the_rows_not_the_widest_agent_or_the_features():
    skewed = Ridge(*draw(Ridge, [5000, *[5] * 99], 2))
    assert sum(batch.real.numel() for batch in skewed._batches) == 5495
    wide = Ridge(*draw(Ridge, [1, 1], 300_000))  # One Gram matrix would take 720 GB.
    assert wide.gradients(torch.zeros(2, wide.dimension)).shape == (2, 300_001)
    assert wide.L.min() > 250_000


ROWS = [np.ones((2, 2)), np.ones((2, 2))]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Ridge(ROWS, [[1, 2]]), "2 agents, targets for 1"),
        (lambda: Ridge(ROWS, [[1, 2], [1]]), "agent 1 has 2 rows of features but 1"),
        (lambda: Ridge([ROWS[0], np.ones((0, 2))], [[1, 2], []]), "agent 1 has no rows"),
        (lambda: Ridge([ROWS[0], np.ones((2, 3))], [[1, 2]] * 2), "one width"),
        (lambda: Ridge(np.ones((2, 2)), [1, 2]), "per agent"),
        (lambda: Ridge(ROWS, [[1, 2], [3, np.nan]]), "agent 1 are not finite in row 1"),
        (lambda: Ridge(ROWS, [["a", "b"]] * 2), "numeric"),
        (lambda: Ridge(ROWS, [[1, 2]] * 2, l2=-1), "l2"),
        (lambda: Logistic(ROWS, [[0, 1], [2, 1]]), "Use Softmax"),
        (lambda: Softmax(ROWS, [[0, 1], [0.5, 1]]), "Use Ridge"),
        (lambda: Huber(ROWS, [[1, 2]] * 2, threshold=0), "threshold"),
    ],
)
def test_bad_data_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
