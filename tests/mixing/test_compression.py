"""Compressed messages: the codec, the equations, exactness and the count of bytes."""

import copy

import numpy as np
import pytest
import reference
import torch
from support import EXACT, assert_near, networks, steps_for, supported

from dlearn import NIDS, ATCDIGing, DecentralizedOptimizer, FastATCDIGing, FastNIDS, Topology, solve
from dlearn.mixing.quantizer import Quantizer
from dlearn.problems import Ridge
from dlearn.solver.run import ConvexRun

N = 6
RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(N, 40, 30)), RNG.normal(size=(N, 40)) + np.arange(N)[:, None]
PROBLEM = Ridge(A, B, l2=1, intercept=False)


@pytest.mark.parametrize("bits", [4, 8])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("width", [1, 2, 31, 256, 257, 1001])
def test_what_is_unpacked_is_what_the_sender_keeps(bits, dtype, width):
    sizes = torch.tensor([0, 1e-30, 1, 1e30], dtype=dtype)[:, None]
    rows = torch.randn(4, width, dtype=dtype, generator=torch.manual_seed(width)) * sizes
    quantizer = Quantizer(bits, width, dtype)
    quantized = quantizer.quantize_difference(rows, torch.zeros_like(rows))
    packed = quantizer.pack(quantized)
    assert packed.nbytes == 4 * (-(-width * bits // 8) + 2 * -(-width // 256))
    kept = quantizer.add_to(torch.zeros_like(rows), quantized)
    assert quantizer.add_to(torch.zeros_like(rows), quantizer.unpack(packed)).equal(kept)
    half_a_level = rows.abs().amax(1) / (2**bits - 2)
    assert ((kept - rows).abs().amax(1) <= 1.07 * half_a_level).all()


@pytest.mark.parametrize("kind", ["ring", "failing", "sequence", "one_peer"])
def test_iterates_are_those_of_the_equations(kind):
    topology = networks(N)[kind]
    lr = np.array(steps_for(ATCDIGing, N))[:, None]
    mix_x, mix_y = (reference.compressed_mix(4, (N, 30)) for _ in "xy")

    def gradient(x):
        return np.einsum("nmd,nm->nd", A, np.einsum("nmd,nd->nm", A, x) - B) / 40 + x

    x = np.zeros((N, 30))
    y = gradient(x)
    for k in range(12):
        w = topology.matrix(k).numpy()
        new = mix_x(w, x - lr * y)
        x, y = new, mix_y(w, y + gradient(new) - gradient(x))
    assert_near(solve(PROBLEM, topology.compressed(4), lr=lr[:, 0], steps=12, tol=0).x, x)


PAIRS = [pair for pair in supported(N) if pair[0] in EXACT and pair[1] != "directed_failing"]
PAIRS += [(FastATCDIGing, "ring"), (FastATCDIGing, "failing"), (FastNIDS, "ring")]


@pytest.mark.parametrize(("algorithm", "kind"), PAIRS)
def test_exact_methods_stay_exact(algorithm, kind):
    topology = networks(N)[kind].compressed(8 if kind == "accelerated" else 4)
    lr = 0.01 if kind == "directed" else "auto"
    result = solve(PROBLEM, topology, algorithm=algorithm, lr=lr, tol=1e-12, steps=5000)
    assert result.status == "converged"
    assert result.history["residual"][-1] < 1e-10


def test_a_users_algorithm_and_l1_get_it_too():
    class Diffusion(DecentralizedOptimizer):
        def update(self, x, g, lr, state):
            adapted = x - lr * g
            corrected = adapted + state.get("correction", 0)
            combined = corrected - self.disagreement(corrected) / 2
            state["correction"] = combined - adapted
            return combined

    ring = Topology.ring(N).compressed(4)
    result = solve(PROBLEM, ring, algorithm=Diffusion, lr=0.1, tol=1e-12)
    assert result.history["residual"][-1] < 1e-10
    assert result.history["bytes_sent"][-1] == result.steps * 12 * (15 + 2)
    lasso = Ridge(A, B, l1=0.1)
    zeros = solve(lasso, ring, tol=1e-10).x == 0
    assert zeros.any()
    assert (zeros == (lasso.optimum() == 0)).all()


@pytest.mark.parametrize(
    ("algorithm", "topology"), [(ATCDIGing, Topology.ring(N)), (FastATCDIGing, Topology.path(N))]
)
def test_it_costs_hardly_a_step_and_an_eighth_of_the_bytes(algorithm, topology):
    plain, small = (
        solve(PROBLEM, one, algorithm=algorithm, tol=1e-10)
        for one in (topology, topology.compressed(4))
    )
    assert small.steps <= 1.2 * plain.steps
    assert small.history["bytes_sent"][-1] <= plain.history["bytes_sent"][-1] / 8


def test_the_fast_method_keeps_few_rounds_on_a_long_ring():
    problem = Ridge(A.reshape(40, 6, 30), B.reshape(40, 6), l2=1)
    ring = Topology.ring(40)
    result = solve(problem, ring.compressed(4), algorithm=FastATCDIGing, tol=1e-12)
    assert result.history["residual"][-1] < 1e-10
    plain_rounds = np.log(0.5) / np.log(ring.delta)
    assert result.gossip_rounds / (2 * result.steps) < plain_rounds / 4


def test_repeated_chebyshev_rounds_are_exact_and_resume(monkeypatch):
    monkeypatch.setattr("dlearn.topology.chebyshev.MOST_COARSE_ROUNDS", 4)
    problem = Ridge(A.reshape(12, 20, 30), B.reshape(12, 20), l2=1)
    path = Topology.path(12).compressed(4)
    first, resumed = (
        ConvexRun(problem, path, FastATCDIGing, "auto", tol=1e-12, seed=0) for _ in "ab"
    )
    assert first.engine.network.repeats > 1 < first.engine.network.chebyshev.rounds
    first.advance(10)
    resumed.restore(*copy.deepcopy(first.save()))
    for run in (first, resumed):
        run.advance(1000)
    assert resumed.x.equal(first.x)
    assert first.measure()["residual"] < 1e-10


@pytest.mark.parametrize("algorithm", [ATCDIGing, NIDS])
@pytest.mark.parametrize("agents", [3, 40])  # a dense product, and a sparse one
def test_a_row_in_pieces_gives_what_a_whole_one_does(monkeypatch, algorithm, agents):
    rng = np.random.default_rng(1)
    problem = Ridge(rng.normal(size=(agents, 2, 768)), rng.normal(size=(agents, 2)), 1, False)
    ring = Topology.ring(agents).compressed(4)
    whole = solve(problem, ring, algorithm=algorithm, lr=1e-3, steps=5, tol=0)
    monkeypatch.setattr("dlearn.mixing.compressed.PIECE", 512)
    assert_near(solve(problem, ring, algorithm=algorithm, lr=1e-3, steps=5, tol=0).x, whole.x)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda ring: ring.compressed(2), "8 or 4"),
        (lambda ring: ring.compressed(8).compressed(4), "already"),
        (lambda ring: ring.compressed(4).accelerated(), "Chebyshev"),
        (lambda ring: ring.accelerated(31).compressed(8), "at most 30"),
        (lambda ring: Topology.sequence([ring.compressed(8), ring]), "plain graph"),
        (lambda ring: networks(N)["directed_failing"].compressed(8), "not exact"),
        (lambda ring: networks(N)["directed"].compressed(8).with_link_failures(0.1), "not exact"),
    ],
)
def test_what_is_not_exact_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build(Topology.ring(N))


def test_a_state_from_another_graph_goes_on_exactly():
    x = [[torch.zeros(3, dtype=torch.float64, requires_grad=True)] for _ in range(4)]
    saved = None
    for graph, count in ((Topology.path(4), 5), (Topology.ring(4), 200)):
        optimizer = ATCDIGing(x, graph.with_link_failures(0.2).compressed(4), 0.2)
        if saved:
            optimizer.load_state_dict(saved)
        for _ in range(count):
            for agent, [own] in enumerate(x):
                own.grad = own.detach() - agent
            optimizer.step()
        saved = optimizer.state_dict()
    assert_near(x[0][0].detach(), 1.5, 1e-10)
