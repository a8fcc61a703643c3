"""lr="auto" as a user meets it. Run as a script, this file is one rank of a job."""

import io
import sys

import numpy as np
import pytest
import torch
import torch.distributed as dist
from forks import forked
from support import ALGORITHMS, assert_near, finish, networks, supported

from dlearn import DGD, EXTRA, ATCDIGing, DecentralizedOptimizer, PushDIGing, Topology, solve
from dlearn.errors import InputError
from dlearn.problems import Huber, Logistic, Ridge, Softmax
from dlearn.solver.run import ConvexRun
from dlearn.transport import transport_of


class Reckless(DecentralizedOptimizer):
    """ATC-DIGing with steps 100 times as long as it is told."""

    def update(self, x, g, lr, state):
        return ATCDIGing.update(self, x, g, 100 * lr, state)


def shards(kind, n=6, seed=0):
    """Agents whose features differ in scale by three times."""
    rng = np.random.default_rng(seed)
    features = rng.standard_normal((n, 15, 4)) * np.geomspace(0.5, 1.5, n)[:, None, None]
    scores = features @ rng.standard_normal((4, 3)) + rng.standard_normal((n, 15, 3))
    targets = {Logistic: scores[..., 0] > 0, Softmax: scores.argmax(2)}.get(kind, scores[..., 0])
    return features, targets


def small(kind, n=6, l2=0.1):
    return kind(*shards(kind, n), l2=l2)


def bundled(name, kind, by_target=False, standardise=True):
    from sklearn import datasets  # slow to import, and the ranks do not need it

    features, targets = getattr(datasets, f"load_{name}")(return_X_y=True)
    rows = np.random.default_rng(0).permutation(len(targets))[: len(targets) * 4 // 5]
    if standardise:
        deviations = features[rows].std(0)
        features = (features - features[rows].mean(0)) / np.where(deviations, deviations, 1)
    parts = np.array_split(rows[targets[rows].argsort(kind="stable")] if by_target else rows, 12)
    return kind([features[part] for part in parts], [targets[part] for part in parts], l2=0.01)


def start(problem, topology, algorithm=ATCDIGing, tol=1e-8, lr="auto", **options):
    return ConvexRun(problem, topology, algorithm, lr, tol=tol, seed=0, **options)


def finished(*arguments, steps=10_000, **options):
    run = start(*arguments, **options)
    run.advance(steps)
    return run


def assert_solved(run, residual=1e-6):
    assert run.status == "converged"
    assert run.measure()["residual"] <= residual


@pytest.mark.parametrize("by_target", [False, True])
@pytest.mark.parametrize(
    ("name", "kind"),
    [("breast_cancer", Logistic), ("diabetes", Ridge), ("diabetes", Huber), ("digits", Softmax)],
)
def test_solves_the_bundled_sets(name, kind, by_target):
    assert_solved(finished(bundled(name, kind, by_target), Topology.ring(12), steps=5000))


@pytest.mark.parametrize("graph", ["ring", "star", "complete"])
@pytest.mark.parametrize("kind", [Ridge, Logistic, Softmax])
def test_is_about_as_fast_as_the_best_equal_step(kind, graph):
    problem, topology = small(kind), getattr(Topology, graph)(6)
    auto = finished(problem, topology)
    assert_solved(auto)
    for lr in np.geomspace(0.02, 8, 20).tolist():
        rival = finished(problem, topology, lr=lr, steps=int(auto.step / 1.5))
        assert rival.status != "converged", f"lr={lr} takes {rival.step}, and auto {auto.step}"


def test_an_accelerated_ring_of_200_takes_at_most_150_steps():
    rng = np.random.default_rng(0)
    features = rng.standard_normal((200, 50, 20))
    problem = Ridge(features, features.sum(2) + rng.standard_normal((200, 50)), l2=0.1)
    assert_solved(finished(problem, Topology.ring(200).accelerated(), steps=150))


@pytest.mark.parametrize(("algorithm", "network"), supported(6))
def test_every_algorithm_gets_a_sound_step_on_every_network(algorithm, network):
    steps = 600 if algorithm is DGD else 10_000
    run = finished(small(Logistic), networks(6)[network], algorithm, steps=steps)
    if algorithm is DGD:
        assert run.measure()["residual"] < 0.5
        assert (run.backoffs, len(set(run.step_sizes.tolist()))) == (0, 1)
    else:
        assert_solved(run)


@pytest.mark.parametrize("n", [1, 2])
@pytest.mark.parametrize("algorithm", [one for one in ALGORITHMS if one is not DGD])
def test_one_and_two_agents(algorithm, n):
    assert_solved(finished(small(Softmax, n), Topology.ring(n), algorithm))


@pytest.mark.parametrize("redraw", [False, True])
def test_spread_steps(redraw):
    problem, ring = small(Ridge), Topology.ring(6)
    assert_solved(finished(problem, ring, lr_spread=0.9, lr_redraw=redraw))
    with pytest.raises(InputError, match="unequal steps"):
        start(problem, ring, EXTRA, lr_spread=0.1, lr_redraw=redraw)


def test_huber_from_deep_in_its_linear_zone():
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((12, 1, 3))
    rows /= np.linalg.norm(rows, axis=2, keepdims=True)
    targets = rows @ [200, -200, 100] + 0.1 * rng.standard_normal((12, 1))
    problem = Huber(rows, targets, l2=0, intercept=False, threshold=2)
    failing = Topology.erdos_renyi(12).with_link_failures(0.6)
    assert_solved(finished(problem, failing, lr_spread=0.5, lr_redraw=True, steps=1500))


@pytest.mark.parametrize("kind", [Ridge, Huber, Logistic])
def test_agents_without_curvature(kind):
    features, targets = shards(kind)
    features[:3] = 0
    assert_solved(finished(kind(features, targets, l2=0, intercept=False), Topology.ring(6)))
    flat = kind(0 * features, targets, l2=0, intercept=False)
    run = finished(flat, Topology.ring(6), tol=0, steps=100)
    assert (run.status, run.backoffs, run.x.abs().max()) == (None, 0, 0)


def test_unstandardised_features_are_slow_but_stable():
    problem = bundled("breast_cancer", Logistic, standardise=False)
    losses = solve(problem, Topology.ring(12), steps=2000).history["loss"]
    assert losses[-1] == min(losses) < losses[0] / 2


def test_steps_follow_the_agents_and_the_curvature():
    steps = start(small(Ridge), Topology.complete(6)).step_sizes.tolist()
    assert steps[0] > steps[3] > steps[5]
    problem = bundled("breast_cancer", Logistic)
    run = finished(problem, Topology.complete(12), tol=1e-4)
    assert min(run.step_sizes.tolist()) > 3 * 2 / problem.L.mean()
    state = run.engine.state["algorithm"]
    assert_near(state["y"].sum(0), state["g"].sum(0))


@pytest.mark.parametrize("kind", [Ridge, Logistic, Huber])
def test_backs_off_recovers_and_says_so(kind, caplog):
    run = finished(small(kind), Topology.ring(6), Reckless)
    assert_solved(run)
    assert caplog.text.count("lr=auto backed off") == run.backoffs > 0


def test_gives_up_on_an_algorithm_that_no_step_can_save():
    class Doubling(DecentralizedOptimizer):
        def update(self, x, g, lr, state):
            return 2 * x + 1

    assert finished(small(Ridge), Topology.ring(6), Doubling).status == "diverged"


def test_an_explicit_lr_is_never_altered():
    run = finished(small(Ridge), Topology.ring(6), lr=5.0)
    assert (run.status, run.backoffs, run.step_sizes.tolist()) == ("diverged", 0, [5.0] * 6)


def test_spends_one_gradient_a_step_and_never_asks_for_the_optimum(monkeypatch):
    problem, calls = small(Logistic), []
    gradients = problem.gradients
    monkeypatch.setattr(problem, "gradients", lambda x: calls.append(x) or gradients(x))
    run = finished(problem, Topology.ring(6), Reckless, tol=0, steps=400, residual=False)
    assert run.backoffs > 0
    assert len(calls) == 1 + 400
    assert "_optimum" not in vars(problem)


@pytest.mark.parametrize(("dtype", "residual"), [(torch.float64, 1e-13), (torch.float32, 1e-4)])
@pytest.mark.parametrize("network", ["ring", "failing"])
def test_rests_at_rounding_level(network, dtype, residual):
    run = finished(small(Logistic), networks(6)[network], tol=0, steps=1500, dtype=dtype)
    assert (run.status, run.backoffs) == (None, 0)
    assert run.measure()["residual"] < residual


def reloaded(saved):
    file = io.BytesIO()
    torch.save(saved, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize(
    ("algorithm", "network", "options"),
    [
        (ATCDIGing, "failing", {"lr_spread": 0.5, "lr_redraw": True}),
        (Reckless, "ring", {"lr_spread": 0.2}),
        (PushDIGing, "directed", {}),
    ],
)
def test_cutting_measuring_and_resuming_change_nothing(algorithm, network, options):
    arguments = (small(Logistic), networks(6)[network], algorithm)
    whole, run = finished(*arguments, **options), start(*arguments, **options)
    while run.status is None:
        run.advance(run.step + 1)
        run.measure()
        if run.step % 37 == 5 or run.status:
            saved, run = reloaded(run.save()), start(*arguments, **options)
            run.restore(*saved)
    assert torch.equal(run.x, whole.x)
    assert (run.status, run.backoffs) == ("converged", whole.backoffs)
    assert run.measure() == whole.measure()


def test_a_run_resumed_with_another_tol_takes_the_same_steps():
    arguments = (small(Softmax), Topology.ring(6))
    rough, resumed = finished(*arguments, tol=1e-2), start(*arguments, tol=0)
    resumed.restore(*reloaded(rough.save()))
    resumed.advance(150)
    assert torch.equal(resumed.x, finished(*arguments, tol=0, steps=150).x)
    loose = start(*arguments, tol=1e-3)
    loose.restore(*resumed.save())
    assert (loose.status, loose.step) == ("converged", 150)


JOBS = [
    (Ridge, ATCDIGing, "ring"),
    (Softmax, ATCDIGing, "failing"),
    (Huber, PushDIGing, "directed"),
    (Logistic, Reckless, "complete"),
]


def job(kind, algorithm, network, group=None):
    held = transport_of(group).block(7)
    problem = kind(*(part[held] for part in shards(kind, 7)), l2=0.05, process_group=group)
    return start(problem, networks(7)[network], algorithm, tol=0)


def test_ranks_take_the_steps_of_one_process_and_one_process_can_resume_them(tmp_path):
    with forked(__file__, tmp_path, 0) as leader, forked(__file__, tmp_path, 1) as follower:
        output = finish(leader) + finish(follower)
    ranks = [torch.load(tmp_path / f"{rank}.pt", weights_only=True) for rank in range(2)]
    backoffs = 0
    for settings, (first, shared), (second, _) in zip(JOBS, *ranks, strict=True):
        alone, resumed = job(*settings), job(*settings)
        resumed.restore({name: torch.cat([first[name], second[name]]) for name in first}, shared)
        backoffs += resumed.backoffs
        for step in (100, 300):
            alone.advance(step)
            resumed.advance(step)
            assert_near(resumed.x, alone.x)
            assert resumed.step_sizes.tolist() == alone.step_sizes.tolist()
    assert output.count("lr=auto backed off") == backoffs > 0


if __name__ == "__main__":
    folder, rank = sys.argv[1], int(sys.argv[2])
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    runs = [job(*settings, dist.group.WORLD) for settings in JOBS]
    for one in runs:
        one.advance(100)
    torch.save([one.save() for one in runs], f"{folder}/{rank}.pt")
    dist.destroy_process_group()
