"""l1, the free intercept and `Custom`, against scikit-learn's own estimators."""

import numpy as np
import pytest
import torch
from scipy import sparse
from sklearn import linear_model
from support import ALGORITHMS, assert_near, summary

from dlearn import ATCDIGing, FastATCDIGing, FastNIDS, Topology, solve
from dlearn.problems import Custom, Logistic, Ridge, Softmax

ROWS, RING = 300, Topology.ring(5)
RNG = np.random.default_rng(0)
X = RNG.normal(size=(ROWS, 12)) * (RNG.random((ROWS, 12)) < 0.4) * np.geomspace(0.5, 2, 12)
SCORES = X[:, 6:] @ RNG.normal(size=6) + 0.5 * RNG.normal(size=ROWS) + 1
CLASSES = np.digitize(SCORES, [0, 2])
PARTS = np.split(SCORES.argsort(), [20, 90, 150, 260])
EXACTLY = {"tol": 1e-12, "max_iter": 100_000}


def split(values, form=np.asarray):
    return [form(values[part]) for part in PARTS]


def fitted(model, targets):
    model.fit(X, targets)
    return np.column_stack([np.atleast_2d(model.coef_), model.intercept_]).ravel()


def logistic(l2, l1=0.0):
    strength = {"C": 1 / (ROWS * (l1 + l2)), **EXACTLY}
    if not l1:
        return linear_model.LogisticRegression(solver="newton-cg", **strength)
    model = linear_model.LogisticRegression(solver="saga", l1_ratio=l1 / (l1 + l2), **strength)
    if model.get_params().get("penalty") == "l2":  # before scikit-learn 1.8
        model.set_params(penalty="elasticnet")
    return model


FREE = {"penalize_intercept": False}
CASES = {
    "ridge": (Ridge, {"l2": 0.1}, SCORES, linear_model.Ridge(0.1 * ROWS)),
    "lasso": (Ridge, {"l2": 0, "l1": 0.05}, SCORES, linear_model.Lasso(0.05, **EXACTLY)),
    "elastic net": (
        Ridge,
        {"l2": 0.05, "l1": 0.05},
        SCORES,
        linear_model.ElasticNet(0.1, l1_ratio=0.5, **EXACTLY),
    ),
    "logistic": (Logistic, {"l2": 0.01, **FREE}, SCORES > 2, logistic(0.01)),
    "softmax": (Softmax, {"l2": 0.01, **FREE}, CLASSES, logistic(0.01)),
    "sparse logistic": (Logistic, {"l2": 0, "l1": 0.02, **FREE}, SCORES > 2, logistic(0, 0.02)),
    "sparse softmax": (Softmax, {"l2": 0.01, "l1": 0.01, **FREE}, CLASSES, logistic(0.01, 0.01)),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    ("algorithm", "form"), [(ATCDIGing, np.asarray), (FastATCDIGing, sparse.csr_array)]
)
def test_the_model_is_scikit_learns(case, algorithm, form):
    kind, options, targets, model = CASES[case]
    problem, expected = kind(split(X, form), split(targets), **options), fitted(model, targets)
    result = solve(problem, RING, algorithm=algorithm, tol=1e-10, lr_spread=0.3)
    assert result.status == "converged"
    assert_near(result.x, np.tile(expected, (5, 1)), 1e-6)
    assert_near(problem.optimum(), expected, 1e-6)
    assert ((result.x.numpy() == 0) == (expected == 0)).all()
    assert (expected == 0).any() == ("l1" in options)


def test_an_l1_that_leaves_nothing_ends_at_once():
    problem = Ridge(split(X), split(SCORES), l1=100, intercept=False)
    result = solve(problem, RING)
    assert (result.status, result.steps, result.x.any()) == ("converged", 0, False)
    assert not problem.optimum().any()


@pytest.mark.parametrize("algorithm", [*ALGORITHMS[1:], FastNIDS])
def test_an_algorithm_that_is_not_exact_with_l1_refuses_it(algorithm):
    with pytest.raises(ValueError, match="l1 exactly"):
        solve(Ridge(split(X), split(SCORES), l1=0.1), RING, algorithm=algorithm)


def test_the_command_writes_true_zeros(command):
    settings = ["data=diabetes", "problem.l1=3", "problem.l2=0", "data.test_fraction=0"]
    folder = command(*settings, "algorithm=fast_atc_diging").folder
    from sklearn.datasets import load_diabetes

    features, targets = load_diabetes(return_X_y=True)
    lasso = linear_model.Lasso(3, **EXACTLY).fit(features / features.std(0), targets)
    weight = torch.load(folder / "model.pt")["weight"][0].numpy()
    assert_near(weight * features.std(0), lasso.coef_, 1e-5)
    assert list(weight == 0) == list(lasso.coef_ == 0) != [False] * 10
    assert summary(folder)["residual"] < 1e-6


def test_a_shifted_share_gets_a_notice(caplog):
    rare = np.quantile(SCORES, 0.96) < SCORES
    w = solve(Logistic(split(X), split(rare)), RING).x[0].numpy()
    predicted = (1 / (1 + np.exp(-X @ w[:-1] - w[-1]))).mean()
    assert f"class 1 to {predicted:.3g}, where its share of the rows is 0.04" in caplog.text
    assert "penalize_intercept" in caplog.text
    caplog.clear()
    solve(Logistic(split(X), split(rare), **FREE), RING)
    solve(Logistic(split(X), split(SCORES > 1)), RING)
    assert "intercept" not in caplog.text


def test_a_free_intercept_needs_rows_of_every_class():
    with pytest.raises(ValueError, match="class 1 has no training rows"):
        Softmax(split(X), split(2 * (SCORES > 1)), **FREE)


def poisson(w, features, counts):
    scores = features @ w[:-1] + w[-1]
    return (scores.exp() - counts * scores).sum() * 5 / ROWS + 0.1 * w[:-1].square().sum() / 2


@pytest.mark.parametrize("algorithm", [ATCDIGing, FastATCDIGing, FastNIDS])
@pytest.mark.parametrize("mean", [1, 300])
def test_a_custom_poisson_regression(algorithm, mean):
    counts = np.random.default_rng(1).poisson(mean * np.exp(SCORES / 8))
    problem = Custom(poisson, zip(split(X), split(counts), strict=True), 13)
    result = solve(problem, RING, algorithm=algorithm, steps=3000)
    model = linear_model.PoissonRegressor(alpha=0.1, solver="newton-cholesky", tol=1e-12)
    assert_near(result.x[0], fitted(model, counts), 1e-6)
    assert result.history["residual"][-1] < 1e-6


def test_custom_penalties_are_those_of_the_linear_problems():
    def squares(w, features, targets):
        return (features @ w - targets).square().sum() * 5 / (2 * ROWS)

    ours = Custom(squares, zip(split(X), split(SCORES), strict=True), 12, l2=0.1, l1=0.05)
    theirs = Ridge(split(X), split(SCORES), l2=0.1, intercept=False, l1=0.05)
    w = solve(ours, RING, algorithm=FastATCDIGing, tol=1e-10).x[0]
    assert_near(w, theirs.optimum(), 1e-8)
    assert ours.loss(w) == pytest.approx(theirs.loss(w))


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (lambda w, a: -(w - a).square().sum(), "agent 0 is not convex"),
        (lambda w, a: w[0] * w[1] + a * w[0] + w.square().sum() / 4, "not convex"),
        (lambda w, a: (w + 2 - a).log().sum(), "agent 2 or its gradient is not finite"),
        (lambda w, a: (w.abs() ** 1.5).sum() + a * w[0], "second derivative"),
        (lambda w, a: w - a, "one number"),
        (lambda w, a: 1.0, "one number"),
        (lambda w, a: torch.tensor(a), "no way from w"),
    ],
)
def test_a_bad_custom_loss_is_named(loss, message):
    with pytest.raises(ValueError, match=message):
        solve(Custom(loss, [0.0, 1.0, 2.0, 3.0, 4.0], 2), RING)


def test_a_loss_that_turns_bad_on_the_way_is_named(caplog):
    def bumpy(w, a):
        return (w - 5).square().sum() / 2 + a * (-((w - 5) ** 2)).exp().sum()

    with pytest.raises(ValueError, match="agent 4 is not convex"):
        solve(Custom(bumpy, [0, 0, 0, 0, 1], 1), RING)
    barrier = Custom(lambda w, a: (w - a).square().sum() - (1 - w).log().sum(), [5.0] * 5, 1)
    assert solve(barrier, RING, lr=1.0).status == "diverged"
    assert "agent 0 was not finite" in caplog.text
    assert_near(solve(barrier, RING).x, 3 - 4.5**0.5, 1e-6)
