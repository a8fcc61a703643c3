import math

import networkx as nx
import numpy as np
import pytest
from scipy import linalg

from dlearn import Topology, solve
from dlearn.problems import Huber, Ridge
from dlearn.theory import complexity, guarantee


def test_a_case_worked_by_hand():
    # L = 4, mean mu = 1, kappa = 4, n = 4: 10·L·δ·√n·√κ = 80.
    result = guarantee(L=[4, 2, 1, 1], mu=[1] * 4, delta=0.5, lr=[0.002] * 4)
    assert result.holds
    assert result.max_step == pytest.approx(0.25 / 80)
    assert result.rate == pytest.approx(math.sqrt(1 - 0.002 / 3))
    assert guarantee([4, 2, 1, 1], [1] * 4, 0.5, 0.003124).rate == pytest.approx(0.5 + 0.24992**0.5)


def test_unequal_steps_shrink_the_range():
    result = guarantee([1, 1], [1, 1], 0.1, [0.01, 0.0095])
    assert result.max_step == pytest.approx(0.9 * (0.9 - 4 * 3**0.5 * 0.05) / 2**0.5)


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        (([2, 4], [1, 1], 0, 1 / 6), "too large"),
        (([1, 1], [1, 1], 0.5, [1e-6, 2e-6]), "differ too much"),
        (([1, 1], [0, 0], 0.5, 1e-6), "strongly convex"),
        (([1, 1], [1, 1], 1, 1e-6), "does not mix"),
        (([1, 1], [1, 1], 0.5, [0, 1e-6]), "is 0"),
    ],
)
def test_the_failing_condition_is_named(arguments, reason):
    result = guarantee(*arguments)
    assert (result.holds, result.rate) == (False, None)
    assert reason in result.reason


@pytest.mark.parametrize("seed", range(60))
def test_the_true_rate_never_exceeds_the_guaranteed_one(seed):
    generator = np.random.default_rng(seed)
    n, p = generator.integers(2, 7), generator.integers(1, 4)
    topology = Topology(nx.gnp_random_graph(n, 1) if seed % 4 == 0 else nx.path_graph(n))
    roots = generator.normal(size=(n, p, p)) * generator.uniform(0.05, 1)
    hessians = roots @ roots.transpose(0, 2, 1) + generator.uniform(0.5, 2) * np.eye(p)
    mu, L = np.linalg.eigvalsh(hessians)[:, [0, -1]].T
    room = (1 - topology.delta) / (4 * math.sqrt(3) * L.max() / mu.mean())
    shape = 1 - generator.uniform(0, 0.9 * room, n)
    lr = shape / shape.max() * guarantee(L, mu, topology.delta, shape).max_step
    lr *= generator.uniform(0.05, 0.999)
    result = guarantee(L, mu, topology.delta, lr)
    assert result.holds

    w, h = np.kron(topology.matrix().numpy(), np.eye(p)), linalg.block_diag(*hessians)
    x_part = np.hstack([w, -w * np.repeat(lr, p)])
    identity = np.eye(n * p)
    update = np.vstack([x_part, w @ (np.hstack([-h, identity]) + h @ x_part)])
    # Runs stay where the trackers sum to the gradients.
    basis = linalg.null_space(np.kron(np.ones(n), np.eye(p)) @ np.hstack([-h, identity]))
    assert abs(np.linalg.eigvals(basis.T @ update @ basis)).max() <= result.rate < 1


def test_complexity_estimates():
    estimate = complexity([4] * 9, [1] * 9, 0.5, math.exp(-2))
    assert estimate == pytest.approx((24 / 0.25 * 2, (6 + 1) / 0.25 * 2))
    assert complexity([4] * 9, [1] * 9, 0, math.exp(-1)).atc_diging == pytest.approx(4)


def test_lr_theorem_is_covered_or_refused():
    generator = np.random.default_rng(0)
    data = generator.normal(size=(4, 30, 2)), generator.normal(size=(4, 30))
    problem, ring = Ridge(*data, l2=1), Topology.ring(4)
    result = solve(problem, ring, lr="theorem")
    assert result.status == "converged"
    assert guarantee(problem.L, problem.mu, ring.delta, result.step_sizes).holds
    with pytest.raises(ValueError, match="does not change"):
        solve(problem, ring.with_link_failures(0.1), lr="theorem")
    with pytest.raises(ValueError, match="strongly convex"):
        solve(Huber(*data), ring, lr="theorem")
