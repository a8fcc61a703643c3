"""Every algorithm against its equations, on every kind of network."""

import numpy as np
import pytest
import torch
from reference import TRANSCRIPTIONS
from support import ALGORITHMS, EXACT, assert_near, networks, steps_for, supported

from dlearn import DGD, EXTRA, NIDS, ATCDIGing, DIGing, PushDIGing, Topology, solve
from dlearn.mixing import Traffic, build_mixer
from dlearn.problems import Ridge
from dlearn.solver.run import ConvexRun
from dlearn.transport.channel import Channel
from dlearn.transport.placement import Placement

N = 6
NETWORKS = networks(N)


def data(n):
    generator = np.random.default_rng(0)
    return generator.normal(size=(n, 5, 3)), generator.normal(size=(n, 5)) + np.arange(n)[:, None]


def run_both(algorithm, topology, count):
    """A non-quadratic loss, from different starting points."""
    a, b = data(topology.n)
    start = np.random.default_rng(1).normal(size=(topology.n, 3))
    lr = steps_for(algorithm, topology.n)
    x = [torch.tensor(row, requires_grad=True) for row in start]
    optimizer = algorithm([[own] for own in x], topology, lr)
    for _ in range(count):
        optimizer.zero_grad()
        for own, rows, targets in zip(x, torch.tensor(a), torch.tensor(b), strict=True):
            (rows @ own - targets).cosh().log().sum().backward()
        optimizer.step()

    def gradient(x):
        return np.einsum("nmd,nm->nd", a, np.tanh(np.einsum("nmd,nd->nm", a, x) - b))

    expected = TRANSCRIPTIONS[algorithm.__name__](
        lambda k: topology.matrix(k).numpy(), gradient, start, np.array(lr)[:, None], count
    )
    return torch.stack(x).detach(), expected


@pytest.mark.parametrize(("algorithm", "kind"), supported(N))
def test_iterates_are_those_of_the_equations(algorithm, kind):
    for count in (1, 2, 25):
        assert_near(*run_both(algorithm, NETWORKS[kind], count))


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("n", [1, 2, 40])
def test_one_two_and_sparsely_mixed_agents(algorithm, n):
    assert_near(*run_both(algorithm, Topology.ring(n), 10))


@pytest.mark.parametrize("width", [1, 50, 9000])
@pytest.mark.parametrize("n", [6, 40])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_every_kernel_is_the_matrix_product(n, width, dtype):
    rows = torch.randn(width, n, dtype=dtype, generator=torch.Generator().manual_seed(0)).T
    for kind, topology in networks(n).items():
        mixed = build_mixer(topology.network, Traffic(), Channel(Placement.alone(n), 1)).mix(
            3, rows
        )
        assert mixed.dtype == dtype, kind
        assert_near(mixed, topology.matrix(3) @ rows.double(), 1000 * torch.finfo(dtype).eps)


@pytest.mark.parametrize(("algorithm", "kind"), [p for p in supported(N) if p[0] in EXACT])
def test_exact_methods_reach_the_pooled_optimum(algorithm, kind):
    a, b = data(N)
    rows = a.reshape(-1, 3)
    best = np.linalg.solve(rows.T @ rows / len(rows) + np.eye(3), rows.T @ b.ravel() / len(rows))
    problem, lr = Ridge(a, b, l2=1, intercept=False), steps_for(algorithm, N, 0.005)
    result = solve(problem, NETWORKS[kind], algorithm=algorithm, lr=lr, tol=1e-11)
    assert result.status == "converged"
    assert_near(result.x, np.tile(best, (N, 1)), 1e-10)


@pytest.mark.parametrize("algorithm", [ATCDIGing, EXTRA, NIDS])
@pytest.mark.parametrize("kind", ["ring", "complete", "accelerated"])
def test_float32_does_not_drift_from_the_optimum(algorithm, kind):
    problem, lr = Ridge(*data(N), l2=1), steps_for(algorithm, N, 0.01)
    run = ConvexRun(problem, NETWORKS[kind], algorithm, lr, tol=0, seed=0, dtype=torch.float32)
    run.advance(4000)
    assert run.measure()["residual"] < 1e-4


def test_dgd_stalls_and_says_so(caplog):
    result = solve(Ridge(*data(N)), NETWORKS["ring"], algorithm=DGD, lr=0.05, steps=2000)
    assert result.status == "max_steps"
    assert result.history["residual"][-1] > 1e-2
    assert "DGD stalls" in caplog.text


@pytest.mark.parametrize(
    ("algorithm", "kind"),
    [(one, kind) for one in ALGORITHMS for kind in NETWORKS if (one, kind) not in supported(N)],
)
def test_a_network_that_gives_a_wrong_limit_is_refused(algorithm, kind):
    instead = "PushDIGing" if kind.startswith("directed") else "ATCDIGing"
    with pytest.raises(ValueError, match=f"Use {instead}"):
        algorithm([[torch.zeros(1, requires_grad=True)] for _ in range(N)], NETWORKS[kind], 0.1)


def test_extra_refuses_unequal_steps_whenever_they_come():
    params = [[torch.zeros(1, requires_grad=True)] for _ in range(2)]
    with pytest.raises(ValueError, match=r"unequal steps.*NIDS"):
        EXTRA(params, Topology.ring(2), [0.1, 0.2])
    optimizer = EXTRA(params, Topology.ring(2), 0.1)
    with pytest.raises(ValueError, match="unequal steps"):
        optimizer.step_sizes = [0.1, 0.2]
    optimizer.param_groups[0]["lr_ratios"] = torch.tensor([0.5, 1])
    with pytest.raises(ValueError, match="unequal steps"):
        optimizer.step()


def test_nids_refuses_an_agent_that_cannot_move():
    with pytest.raises(ValueError, match="agent 1, whose step is 0"):
        solve(Ridge(*data(2)), Topology.ring(2), algorithm=NIDS, lr=[0.1, 0])


@pytest.mark.parametrize(
    ("algorithm", "rounds", "numbers"),
    [(ATCDIGing, 19, 76), (DIGing, 10, 80), (PushDIGing, 10, 90), (DGD, 10, 40), (NIDS, 9, 36)],
)
def test_rounds_and_bytes_are_counted(algorithm, rounds, numbers):
    """Ten steps, four parameters and twelve directed links."""
    for topology, factor in ((Topology.ring(N), 1), (Topology.ring(N).accelerated(3), 3)):
        result = solve(Ridge(*data(N)), topology, algorithm=algorithm, lr=0.01, steps=10, tol=0)
        assert result.gossip_rounds == rounds * factor
        assert result.history["bytes_sent"][-1] == numbers * 12 * 8 * factor
