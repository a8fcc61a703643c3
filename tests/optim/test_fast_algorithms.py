"""FastATCDIGing and FastNIDS: their equations, and what lr="auto" makes of them."""

import copy
import dataclasses
import pickle
from functools import reduce

import numpy as np
import pytest
import reference
import torch
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale
from support import assert_near, networks, steps_for

from dlearn import ATCDIGing, FastATCDIGing, FastNIDS, Topology, solve
from dlearn.problems import Huber, Logistic, Ridge, Softmax
from dlearn.solver.run import ConvexRun

N = 6
NETWORKS = networks(N)
NETWORKS["accelerated"] = Topology.path(N).accelerated(3)
STATIC = ["ring", "star", "complete", "accelerated"]
PAIRS = [(FastNIDS, kind) for kind in STATIC]
PAIRS += [(FastATCDIGing, kind) for kind in NETWORKS if not kind.startswith("directed")]
RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(N, 9, 4)), RNG.normal(size=(N, 9)) + np.arange(N)[:, None]


def gradient(x):
    return np.einsum("nmd,nm->nd", A, np.tanh(np.einsum("nmd,nd->nm", A, x) - B))


def mix_of_fast_atc_diging(kind):
    topology = Topology.path(N) if kind == "accelerated" else NETWORKS[kind]
    if kind in STATIC:
        rounds = 3 if kind == "accelerated" else None
        return lambda k: reference.positive_chebyshev(topology.matrix().numpy(), rounds)
    left = 0.25 if kind in ("sequence", "one_peer") else 0.5
    rounds = next(even for even in range(2, 99, 2) if topology.delta**even <= left)
    return lambda k: reduce(
        lambda done, r: topology.matrix(k * rounds + r).numpy() @ done, range(rounds), np.eye(N)
    )


@pytest.mark.parametrize(("algorithm", "kind"), PAIRS)
def test_iterates_are_those_of_the_equations(algorithm, kind):
    start, lr = np.random.default_rng(1).normal(size=(N, 4)), steps_for(algorithm, N, 0.02)
    x = [torch.tensor(row, requires_grad=True) for row in start]
    optimizer = algorithm([[own] for own in x], NETWORKS[kind], lr, momentum=0.7)
    for _ in range(20):
        for own, g in zip(x, gradient(torch.stack(x).detach().numpy()), strict=True):
            own.grad = torch.tensor(g)
        optimizer.step()
    arguments = (gradient, start, np.array(lr)[:, None], 20, 0.7)
    if algorithm is FastNIDS:
        expected = reference.fast_nids(lambda k: NETWORKS[kind].matrix().numpy(), *arguments)
    else:
        expected = reference.fast_atc_diging(mix_of_fast_atc_diging(kind), *arguments)
    assert_near(torch.stack(x).detach(), expected)


def test_the_prox_comes_before_the_mix():
    problem, lr = Ridge(A, B, l2=0, intercept=False, l1=0.3), steps_for(ATCDIGing, N, 0.2)
    result = solve(problem, NETWORKS["ring"], lr=lr, steps=15, tol=0)
    expected = reference.fast_atc_diging(
        lambda k: NETWORKS["ring"].matrix().numpy(),
        lambda x: np.einsum("nmd,nm->nd", A, np.einsum("nmd,nd->nm", A, x) - B) / 9,
        np.zeros((N, 4)),
        np.array(lr)[:, None],
        15,
        beta=0,
        l1=0.3,
    )
    assert_near(result.x, expected)


@pytest.mark.parametrize(("algorithm", "kind"), PAIRS)
@pytest.mark.parametrize("loss", [Ridge, Huber, Logistic, Softmax])
def test_auto_reaches_the_optimum_without_backing_off(algorithm, kind, loss):
    targets = {Logistic: B > 2, Softmax: np.digitize(B, [1.5, 3.5])}.get(loss, B)
    problem = loss(A * np.geomspace(0.3, 3, N)[:, None, None], targets, l2=1e-3)
    run = ConvexRun(problem, NETWORKS[kind], algorithm, "auto", tol=1e-10, seed=0)
    run.advance(5000)
    assert (run.status, run.backoffs) == ("converged", 0)
    assert_near(run.answer(), problem.optimum().expand(N, -1), 1e-7)


@pytest.mark.parametrize("algorithm", [FastATCDIGing, FastNIDS])
@pytest.mark.parametrize("n", [1, 2, 150])
def test_one_two_and_many_agents(algorithm, n):
    features = np.random.default_rng(n).normal(size=(n, 8, 3))
    problem = Ridge(features, features.sum(2), l2=0.1)
    result = solve(problem, Topology.exponential(n), algorithm=algorithm)
    assert result.history["residual"][-1] < 1e-6


@pytest.mark.parametrize("n", [5, 8, 12])
def test_a_directed_ring_does_not_swing(n):
    features = np.random.default_rng(n).normal(size=(n, 30, 5)) * np.geomspace(1, 0.05, 5)
    problem = Logistic(features, features.sum(2) > 0, l2=1e-4, penalize_intercept=False)
    ring = Topology.ring(n, directed=True)
    assert solve(problem, ring, algorithm=FastATCDIGing, steps=500).status == "converged"


def cancer(l2):
    features, targets = load_breast_cancer(return_X_y=True)
    return Logistic(np.array_split(scale(features), 12), np.array_split(targets, 12), l2=l2)


def test_far_fewer_steps_and_rounds_than_the_default_which_says_so(caplog):
    problem, ring = cancer(1e-4), Topology.ring(12)
    fast, nids = (solve(problem, ring, algorithm=one) for one in (FastATCDIGing, FastNIDS))
    assert not caplog.text
    default = solve(problem, ring)
    assert caplog.text.count("fast_atc_diging") == 1
    assert default.steps > 15 * fast.steps
    assert default.gossip_rounds > 10 * nids.gossip_rounds
    assert (fast.gossip_rounds, nids.gossip_rounds) == (4 * (2 * fast.steps - 1), nids.steps)
    caplog.clear()
    solve(problem, ring, steps=5)
    assert "fast_atc_diging" in caplog.text


@pytest.mark.parametrize("algorithm", [FastATCDIGing, FastNIDS])
def test_given_steps_are_kept_and_still_get_a_momentum(algorithm):
    problem, ring = cancer(1e-3), Topology.ring(12)
    result = solve(problem, ring, algorithm=algorithm, lr=0.15)
    assert (result.status, set(result.step_sizes)) == ("converged", {0.15})
    assert solve(problem, ring, lr=0.15, steps=2 * result.steps).status == "max_steps"
    assert solve(Ridge(A, B), NETWORKS["ring"], algorithm=algorithm, lr=9.0).status == "diverged"


def test_a_subclass_with_its_own_step_takes_the_same_path():
    class Counting(FastATCDIGing):
        def step(self, closure=None):
            calls.append(self.step_sizes)
            return super().step(closure)

    calls, problem = [], Ridge(A, B, l1=0.1)
    ours, theirs = (
        solve(problem, NETWORKS["ring"], algorithm=a) for a in (FastATCDIGing, Counting)
    )
    assert len(calls) == ours.steps
    assert_near(theirs.x, ours.x)


def test_the_history_finds_the_optimum_only_when_it_is_read():
    problem = Ridge(A, B)
    result = solve(problem, NETWORKS["ring"])
    assert "_optimum" not in vars(problem)
    for twin in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        assert twin.history == dataclasses.asdict(result)["history"]
    assert result.history["residual"][0] == 1
