"""Newton's method, against scikit-learn, statsmodels, SciPy and a linear program."""

import pickle

import networkx as nx
import numpy as np
import pytest
import statsmodels.api as sm
import torch
from scipy import optimize, sparse, special
from sklearn import linear_model
from support import assert_near, networks

from dlearn import ATCDIGing, FastATCDIGing, LocalDIGing, Newton, Topology, solve
from dlearn.errors import InputError
from dlearn.problems import Custom, Huber, Logistic, Poisson, Ridge, Softmax
from dlearn.tensors import from_bytes, to_bytes
from dlearn.transport.memory import MemoryJob

RING, CUTS, ROWS = Topology.ring(5), [20, 90, 100, 220], 300
RNG = np.random.default_rng(0)
X = RNG.normal(size=(ROWS, 4)) * (RNG.random((ROWS, 4)) < 0.7)
DESIGN, SCORE = np.c_[X, np.ones(ROWS)], X @ [0.8, -0.5, 0.3, 0] + 0.2
OFFSETS = RNG.normal(size=ROWS) / 2
TARGETS = {
    Ridge: SCORE + RNG.normal(size=ROWS),
    Huber: SCORE + RNG.standard_t(2, ROWS),
    Logistic: (SCORE + RNG.logistic(size=ROWS) > 0) * 1.0,
    Softmax: np.digitize(SCORE + RNG.logistic(size=ROWS), [-0.5, 1]),
    Poisson: RNG.poisson(np.exp(SCORE + OFFSETS)),
}


def build(kind, x=X, y=None, form=np.asarray, held=slice(None), l2=0, **options):
    if kind in (Logistic, Softmax):
        options["penalize_intercept"] = False
    if kind is Poisson:
        options["offsets"] = np.split(OFFSETS, CUTS)[held]
    targets = np.split(TARGETS[kind] if y is None else y, CUTS)[held]
    return kind([form(part) for part in np.split(x, CUTS)][held], targets, l2, **options)


def newton(problem, topology=RING, **options):
    return solve(problem, topology, algorithm=Newton, **options)


def gradient(kind, w, l2):
    """Of the pooled objective, in NumPy."""
    y, w = TARGETS[kind], w.numpy().reshape(-1, 5)
    z = DESIGN @ w.T
    slopes = {
        Ridge: lambda: z - y[:, None],
        Huber: lambda: np.clip(z - y[:, None], -1, 1),
        Logistic: lambda: special.expit(z) - y[:, None],
        Softmax: lambda: special.softmax(z, 1) - np.eye(3)[y],
        Poisson: lambda: np.exp(z + OFFSETS[:, None]) - y[:, None],
    }[kind]()
    return slopes.T @ DESIGN / ROWS + l2 * w * [1, 1, 1, 1, 0]


@pytest.fixture
def no_hessian(monkeypatch):
    monkeypatch.setattr("dlearn.problems.newton.linear_share.MAX_HESSIAN", 0)
    monkeypatch.setattr("dlearn.problems.custom.MAX_HESSIAN", 0)


@pytest.mark.parametrize("l2", [0, 0.1])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("kind", TARGETS)
def test_the_pooled_gradient_vanishes_within_ten_sums(kind, form, l2):
    result = newton(build(kind, form=form, l2=l2))
    assert (result.status, result.steps <= 10) == ("converged", True)
    assert (result.x == result.x[0]).all()
    assert_near(gradient(kind, result.x[0], l2), 0, 1e-11)
    residual = result.history["residual"][-1]
    assert residual is None if (kind, l2) == (Softmax, 0) else residual < 1e-10  # It has many.


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("kind", TARGETS)
def test_it_goes_over_to_lbfgs(no_hessian, kind, form):
    problem = build(kind, form=form, l2=0.01)
    result = newton(problem)
    assert (result.status, result.steps < 40) == ("converged", True)
    assert_near(gradient(kind, result.x[0], 0.01), 0, 1e-8)
    sent = np.diff(result.history["bytes_sent"]) / np.diff(result.history["step"])
    assert sent[-1] <= 4 * 8 * (2 * problem.dimension + 10)  # a gradient up, and a point down


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("hessian", [True, False])
@pytest.mark.parametrize("kind", [Ridge, Huber, Logistic, Poisson])
def test_the_features_need_no_scaling(request, kind, hessian, form):
    expected = newton(build(kind)).x[0].numpy()
    if not hessian:
        request.getfixturevalue("no_hessian")
    units, origins = np.array([1e6, 1, 1e-5, 1]), np.array([0, 1e6, 0, 0])
    result = newton(build(kind, X * units + origins, form=form))
    w = result.x[0].numpy()
    assert (result.status, result.steps <= (12 if hessian else 70)) == ("converged", True)
    assert_near([*w[:4] * units, w[4] + w[:4] @ origins], expected, 1e-8 if hessian else 1e-5)


def test_bursts_of_words_are_no_units(no_hessian):
    rng = np.random.default_rng(0)
    counts = (rng.random((ROWS, 400)) < 2 / np.arange(2, 402)) * rng.geometric(0.6, (ROWS, 400))
    counts[np.arange(40), np.arange(360, 400)] = 300
    share = build(Logistic, counts, form=sparse.csr_array, l2=1e-4).share()
    assert_near(share.scale(share.opening()), 1)


@pytest.mark.parametrize("hessian", [True, False])
def test_a_loss_of_your_own(request, hessian):
    if not hessian:
        request.getfixturevalue("no_hessian")
    data = zip(np.split(DESIGN, CUTS), np.split(TARGETS[Logistic], CUTS), strict=True)

    def probit(w, rows, events):
        return -torch.special.log_ndtr((2 * events - 1) * (rows @ w)).sum()

    expected = sm.Probit(TARGETS[Logistic], DESIGN).fit(disp=0, tol=1e-12).params
    assert_near(newton(Custom(probit, data, 5)).x[0], expected, 1e-7)


def test_random_problems_end_where_scikit_learn_does():
    for seed in range(15):
        rng = np.random.default_rng(seed)
        width, l2 = rng.integers(1, 90), 10 ** rng.uniform(-6, 0)
        x = rng.normal(size=(ROWS, width)) @ rng.normal(size=(width, width)) + rng.normal()
        y = x[:, 0] + rng.logistic(size=ROWS) > np.quantile(x[:, 0], rng.uniform(0.2, 0.95))
        model = linear_model.LogisticRegression(
            C=1 / (l2 * ROWS), solver="newton-cholesky", tol=1e-14
        ).fit(x, y)
        expected = np.append(model.coef_, model.intercept_)
        result = newton(build(Logistic, x, y, l2=l2))
        assert result.status == "converged"
        assert_near(result.x[0], expected, 1e-6 * np.abs(expected).max())


def is_separable(x, y):
    margins = np.c_[x, np.ones(len(x))] * (2 * y - 1)[:, None]
    best = optimize.linprog(-margins.sum(0), -margins, np.zeros(len(x)), bounds=(-1, 1))
    return best.fun < -1e-7


def test_no_optimum_is_a_linear_programs_verdict():
    verdicts = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        x = np.c_[rng.normal(size=(24, 3)), rng.random(24) < 0.15]
        y = x[:, 0] * rng.uniform(0, 5) + rng.logistic(size=24) > 0
        status = newton(Logistic(np.split(x, 2), np.split(y, 2), 0), Topology.path(2)).status
        verdicts.append(is_separable(x, y))
        assert status == ("no_optimum" if verdicts[-1] else "converged"), seed
    assert 10 < sum(verdicts) < 30


@pytest.mark.parametrize("kind", [Logistic, Softmax, Poisson])
@pytest.mark.parametrize(("algorithm", "steps"), [(Newton, 99), (ATCDIGing, 50)])
def test_separation_names_its_term(caplog, kind, algorithm, steps):
    marker = (TARGETS[kind] == 0) & (np.arange(ROWS) % 4 == 0)
    result = solve(build(kind, np.c_[X, marker]), RING, algorithm=algorithm, steps=steps)
    assert result.status == ("no_optimum" if algorithm is Newton else "max_steps")
    assert "no finite optimum: the coefficients of 'feature 4' run off" in caplog.text
    with pytest.raises(InputError, match="not converged"):
        result.covariance()


def test_a_gradient_method_does_not_call_separation_converged():
    marker = (TARGETS[Logistic] == 0) & (np.arange(ROWS) % 4 == 0)
    result = solve(build(Logistic, np.c_[X, marker]), RING, algorithm=FastATCDIGing, tol=1e-5)
    assert result.status == "no_optimum"


def fitted(kind, robust):
    y, options = TARGETS[kind], {"cov_type": "HC0" if robust else "nonrobust"}
    if kind is Ridge:
        return sm.OLS(y, DESIGN).fit(**options)
    if kind is Poisson:
        return sm.Poisson(y, DESIGN, offset=OFFSETS).fit(disp=0, tol=1e-12, **options)
    return (sm.Logit if kind is Logistic else sm.MNLogit)(y, DESIGN).fit(disp=0, **options)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("kind", [Ridge, Logistic, Softmax, Poisson])
def test_the_covariance_is_statsmodels(kind, form, robust):
    ours = newton(build(kind, form=form)).covariance(robust)
    ours = ours[5:, 5:] if kind is Softmax else ours
    np.testing.assert_allclose(ours, fitted(kind, robust).cov_params(), rtol=1e-7, atol=1e-12)


def test_hubers_covariance_is_statsmodels():
    def unit_scale(model, residuals):
        return 1.0

    model = sm.RLM(TARGETS[Huber], DESIGN, M=sm.robust.norms.HuberT(1.0))
    expected = model.fit(scale_est=unit_scale, tol=1e-14, conv="coefs", maxiter=500)
    np.testing.assert_allclose(newton(build(Huber)).covariance(), expected.bcov_scaled, rtol=1e-7)


def test_the_covariance_of_a_far_column_and_of_aliased_ones():
    expected = fitted(Logistic, False).cov_params()
    far = newton(build(Logistic, X + np.array([1e7, 0, 0, 0]))).covariance()
    np.testing.assert_allclose(far[:4, :4], expected[:4, :4], rtol=1e-6)
    twice = newton(build(Logistic, np.c_[X, 3 * X[:, 0]])).covariance()
    assert twice.diagonal().isnan().tolist() == [True, False, False, False, True, False]
    np.testing.assert_allclose(twice[1:4, 1:4], expected[1:4, 1:4], rtol=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_rounding_over_many_rows_hides_no_aliased_category(seed):
    rng, rows = np.random.default_rng(seed), 40_000
    levels = [np.eye(count)[rng.integers(0, count, rows)] for count in (2, 3, 3, 4)]
    x, y = np.c_[*levels, np.arange(rows) < 5], rng.random(rows) < 0.3
    x = (x - x.mean(0)) / x.std(0)
    result = newton(Logistic([x[:, :-1]], [y], 0), Topology.path(1))
    assert result.covariance().diagonal().isnan().tolist() == [True] * 12 + [False]
    y[:5] = False
    assert newton(Logistic([x], [y], 0), Topology.path(1)).status == "no_optimum"


def test_a_covariance_that_would_mislead_is_refused():
    for result, cause in [
        (newton(build(Ridge, l2=0.1)), "penalty"),
        (newton(build(Logistic), steps=2), "not converged"),
        (solve(build(Logistic), RING, tol=0.1), "short of the optimum"),
        (pickle.loads(pickle.dumps(newton(build(Ridge)))), "copied"),
    ]:
        with pytest.raises(InputError, match=cause):
            result.covariance()


@pytest.mark.parametrize("algorithm", [ATCDIGing, FastATCDIGing, LocalDIGing])
def test_poisson_under_the_gradient_methods(algorithm):
    result = solve(build(Poisson), RING, algorithm=algorithm)
    assert_near(result.x, np.tile(fitted(Poisson, False).params, (5, 1)), 1e-6)


@pytest.mark.parametrize(
    ("counts", "offsets", "cause"),
    [
        ([1, -1], None, "needs counts"),
        ([0, 0], None, "every count is 0"),
        ([1, 2], [[0, 365]], "log scale"),
        ([1, 2], [[0]], "one number for each target"),
        ([1, 2], [[0, -np.inf]], "not finite"),
    ],
)
def test_poisson_refuses(counts, offsets, cause):
    with pytest.raises(InputError, match=cause):
        Poisson([[[0.0], [1.0]]], [counts], offsets=offsets)


@pytest.mark.parametrize("kind", networks(5))
def test_every_kind_of_network(kind):
    topology = networks(5)[kind]
    if kind in ("one_peer", "directed", "directed_failing"):
        with pytest.raises(InputError, match="PushDIGing"):
            newton(build(Logistic), topology)
        return
    result, expected = newton(build(Logistic), topology), newton(build(Logistic))
    assert result.x.equal(expected.x)
    hops = {"ring": 4, "star": 2, "complete": 2, "accelerated": 4}
    if kind in hops:
        assert result.gossip_rounds == hops[kind] * result.steps
    else:  # Messages wait for their links.
        assert result.gossip_rounds > 4 * result.steps


def test_it_takes_no_step_size():
    with pytest.raises(InputError, match="leave lr"):
        newton(build(Ridge), lr=0.1)


@pytest.mark.parametrize("hessian", [True, False])
def test_it_resumes_bit_for_bit_after_any_sum(request, hessian):
    if not hessian:
        request.getfixturevalue("no_hessian")
    problem, topology = build(Huber, X + 1000), RING.with_link_failures(0.4)
    whole, run = Newton(problem, topology), Newton(problem, topology)
    whole.advance(99)
    while run.status is None:
        run.advance(run.step + 1)
        saved, run = from_bytes(to_bytes(run.save())), Newton(problem, topology)
        run.restore(*saved)
    assert run.answer().equal(whole.answer())
    assert run.measure() == whole.measure()


@pytest.mark.parametrize("kind", [Softmax, Poisson])
def test_sites_reach_the_same_fit_over_their_own_links(kind):
    graph = nx.path_graph(5)

    def at_site(transport):
        problem = build(
            kind, held=slice(transport.rank, transport.rank + 1), process_group=transport
        )
        result = newton(problem, Topology(graph))
        return result.x[0], result.covariance(robust=True), result.steps

    alone = newton(build(kind), Topology(graph))
    outcomes = MemoryJob(graph).run(at_site)
    for x, covariance, steps in outcomes:
        assert (x.equal(outcomes[0][0]), steps) == (True, alone.steps)
        assert_near(x, alone.x[0])
        assert_near(covariance, alone.covariance(robust=True))


def test_the_optimum_for_the_residual_takes_few_calls():
    def on_rank(transport):
        held = [slice(2), slice(2, 5)][transport.rank]
        problem = build(Logistic, held=held, l2=0.01, process_group=transport)
        before = transport.usage.collectives
        return problem.optimum(), transport.usage.collectives - before

    for optimum, calls in MemoryJob(2).run(on_rank):
        assert_near(gradient(Logistic, optimum, 0.01), 0, 1e-14)
        assert 0 < calls <= 16
