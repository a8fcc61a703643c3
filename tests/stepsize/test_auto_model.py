"""The parts of lr="auto", each against a direct computation."""

import numpy as np
import pytest
import torch
from support import EXACT

from dlearn import ATCDIGing, Topology
from dlearn.problems import Logistic
from dlearn.problems.lanczos import extremes
from dlearn.stepsize.curvature import CurvatureMeter
from dlearn.stepsize.watchdog import Verdict, Watchdog


def spectral_radius(W, steps, curvatures):
    """Of ATC-DIGing on scalar quadratics, without the eigenvalue 1 that keeps Σy = Σg."""
    D, H, identity = np.diag(steps), np.diag(curvatures), np.eye(len(W))
    step = np.block([[W, -W @ D], [W @ H @ (W - identity), W - W @ H @ W @ D]])
    values = np.linalg.eigvals(step)
    return abs(np.delete(values, abs(values - 1).argmin())).max()


@pytest.mark.parametrize("algorithm", EXACT)
def test_predicted_decay_is_the_optimizers_own(algorithm):
    ring, gain = Topology.ring(10), 0.1
    # With equal curvatures, a start whose mean is zero leaves only the disagreement.
    x = [torch.tensor(agent - 4.5, dtype=torch.float64, requires_grad=True) for agent in range(10)]
    optimizer, errors = algorithm([[own] for own in x], ring, lr=gain), []
    for _ in range(300):
        for own in x:
            own.grad = own.detach().clone()
        optimizer.step()
        errors.append(torch.stack(x).std().item())
    measured = 1 - (max(errors[270:]) / max(errors[70:100])) ** (1 / 200)
    b, c = algorithm.error_polynomial(np.linalg.eigvalsh(ring.matrix())[-2], gain)
    assert 1 - abs(1 - np.roots([1, -b, c])).max() == pytest.approx(measured, 0.05)
    # The prediction also covers flatter directions, which are slower under EXTRA and NIDS.
    assert measured / 3 < algorithm.step_model(ring.network).decay(gain) < 1.05 * measured


@pytest.mark.parametrize("graph", ["ring", "star", "grid", "complete"])
def test_critical_step_is_stable_and_close_to_the_true_limit(graph):
    topology = getattr(Topology, graph)(9)
    local = np.random.default_rng(0).uniform(1, 10, 9)
    model = ATCDIGing.step_model(topology.network)
    shares = model.shares(local)
    steps = shares * model.critical_step(shares, local, local.mean())
    W = topology.matrix().numpy()
    assert spectral_radius(W, 0.97 * steps, local) < 1 < spectral_radius(W, 1.15 * steps, local)


def test_lanczos_sees_only_the_directions_that_its_start_lies_along():
    diagonals = torch.tensor([[0.1, 1, 2, 7], [0.1, 1, 2, 7], [0, 0, 0, 0]], dtype=torch.float64)
    start = torch.ones_like(diagonals)
    start[1, 0] = 0
    lowest, highest = extremes(diagonals.mul, start, products=8)
    np.testing.assert_allclose(lowest, [0.1, 1, 0], atol=1e-12)
    np.testing.assert_allclose(highest, [7, 7, 0], atol=1e-12)


def test_curvature_near_the_optimum_is_the_hessians_and_not_the_bound():
    rng = np.random.default_rng(0)
    features = rng.standard_normal((3, 40, 4)) * [1, 2, 3, 4]
    problem = Logistic(features, features.sum(2) > 0, l2=0.01, intercept=False)
    zero, x = torch.zeros(3, 4).double(), problem.optimum().repeat(3, 1) + 1e-3
    found = CurvatureMeter(problem, zero, problem.gradients(zero)).measure(x, problem.gradients(x))
    bends = 0.25 / np.cosh(features @ x[0].numpy() / 2) ** 2
    hessians = np.einsum("ar,ari,arj->aij", bends, features, features) / 40 + 0.01 * np.eye(4)
    np.testing.assert_allclose(found.local, np.linalg.eigvalsh(hessians)[:, -1], rtol=0.012)
    np.testing.assert_allclose(
        found[1:3], np.linalg.eigvalsh(hessians.mean(0))[[0, -1]], rtol=0.012
    )
    assert (found.local < problem.L.numpy() / 3).all()


@pytest.mark.parametrize(
    ("step", "speed", "distance", "verdict"),
    [
        pytest.param(10, 0.1, 1, Verdict.SOUND, id="settling"),
        pytest.param(10, 1, 1, Verdict.UNDECIDED, id="too soon to tell"),
        pytest.param(100, 1, 1, Verdict.UNSTABLE, id="oscillating"),
        pytest.param(100, 1, 90, Verdict.SOUND, id="travelling"),
        pytest.param(10, 1e4, 1, Verdict.UNSTABLE, id="blowing up"),
        pytest.param(100, 1, 1e5, Verdict.UNSTABLE, id="thrown far away"),
        pytest.param(10, np.nan, np.nan, Verdict.UNSTABLE, id="overflowed"),
    ],
)
def test_watchdog(step, speed, distance, verdict):
    assert Watchdog(calmest=1, patience=50).judge(step, speed, distance, noise=1e-15) is verdict


def test_a_large_directed_graph_is_judged_like_a_small_one(monkeypatch):
    network = Topology.one_peer_exponential(100).network
    dense = ATCDIGing.step_model(network).decay(0.02)
    monkeypatch.setattr("dlearn.stepsize.modes.DENSE_LIMIT", 10)
    assert ATCDIGing.step_model(network).decay(0.02) == pytest.approx(dense, 0.1)
