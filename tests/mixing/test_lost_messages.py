"""Lost and late messages: the draws, the equations, exactness, and what is refused."""

import copy

import networkx as nx
import numpy as np
import pytest
import reference
import torch
from support import assert_near, networks, steps_for, summary, weights

import dlearn
from dlearn import ATCDIGing, DIGing, FastATCDIGing, PushDIGing, Topology, solve
from dlearn.problems import Ridge
from dlearn.solver.run import ConvexRun
from dlearn.stepsize.model import Plan
from dlearn.stepsize.unequal import UnequalSteps
from dlearn.stepsize.watchdog import Verdict, Watchdog
from dlearn.topology.faults import Faults

N, WIDTH = 6, 4
RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(N, 20, WIDTH)), RNG.normal(size=(N, 20)) + np.arange(N)[:, None]
PROBLEM = Ridge(A, B, l2=0.5, intercept=False)
ROWS = A.reshape(-1, WIDTH)
OPTIMUM = np.linalg.solve(ROWS.T @ ROWS + 0.5 * len(ROWS) * np.eye(WIDTH), ROWS.T @ B.ravel())
FAULTS = {"lost": (0.3, 0), "late": (0, 5), "both": (0.3, 5)}


def faulty(topology, loss=0.3, delay=3, seed=0):
    return topology.with_message_loss(loss, seed).with_delays(delay, seed)


def gradient(x):
    return np.einsum("nmd,nm->nd", A, np.einsum("nmd,nd->nm", A, x) - B) / 20 + 0.5 * x


def transcription(topology):
    """A mix in NumPy, which takes only the weights and the draws from dlearn."""
    faults, full = topology.network.faults, np.zeros((N, N))
    for graph in topology.network.graphs:
        full = np.maximum(full, graph.matrix.toarray())
    ways = np.nonzero(full - np.diag(np.diag(full)))

    def lateness(k):
        late = np.full((N, N), np.inf)
        late[ways] = faults.lateness(len(ways[0]), k)
        return np.where(late > faults.delay, np.inf, late)

    return reference.faulty_mix(
        lambda k: full if k is None else topology.matrix(k).numpy(), lateness, (N, WIDTH)
    )


def descend(optimizer, x, count):
    """Agent i's loss is ½‖x − i‖², for each of its parameters."""
    for _ in range(count):
        for agent, own in enumerate(x):
            for parameter in own:
                parameter.grad = parameter.detach() - agent if parameter.requires_grad else None
        optimizer.step()


def zeros(dtype=torch.float64):
    return [[torch.zeros(2, dtype=dtype, requires_grad=True) for _ in "ab"] for _ in range(N)]


def values(x):
    return torch.stack([torch.cat(own) for own in x]).detach()


def test_the_draws_have_the_stated_law_and_depend_only_on_the_seed_and_the_step():
    faults = Faults(loss=0.3, loss_seed=1, delay=3, delay_seed=1)
    late = np.stack([faults.lateness(50, step) for step in range(400)])
    assert_near(np.bincount(late.ravel()) / late.size, [0.175] * 4 + [0.3], 0.01)
    for earlier, later in (
        (late[:-1], late[1:]),
        (late[:-16], late[16:]),
        (late.T[1:], late.T[:-1]),
    ):
        assert abs(np.corrcoef(earlier.ravel(), later.ravel())[0, 1]) < 0.03
    assert (faults.lateness(50, 7) == late[7]).all()
    assert (faults._replace(loss_seed=2).lateness(50, 7) != late[7]).any()
    assert (faults._replace(delay_seed=2).lateness(50, 7) != late[7]).any()


@pytest.mark.parametrize(("loss", "delay"), [(0.6, 0), (0, 5), (0.5, 8)])
def test_the_mean_age_is_that_of_the_draws(loss, delay):
    faults, ages = Faults(loss=loss, delay=delay), []
    late = np.stack([faults.lateness(200, step) for step in range(150)])
    sent = np.arange(150)[:, None]
    for now in range(50, 150):
        ages.append(now - np.where((late <= delay) & (sent + late <= now), sent, -1).max(0))
    assert np.mean(ages) == pytest.approx(faults.mean_age, rel=0.05)


@pytest.mark.parametrize("faults", FAULTS)
@pytest.mark.parametrize("kind", ["ring", "star", "complete", "sequence", "failing", "sleeping"])
def test_iterates_are_those_of_the_equations(kind, faults):
    topology = faulty(networks(N)[kind], *FAULTS[faults], seed=3)
    lr = np.array(steps_for(ATCDIGing, N))[:, None]
    mix_x, mix_y = transcription(topology), transcription(topology)
    x = np.zeros((N, WIDTH))
    y = gradient(x)
    for k in range(40):
        new = mix_x(k, x - lr * y)
        x, y = new, mix_y(k, y + gradient(new) - gradient(x))
    assert_near(solve(PROBLEM, topology, lr=lr[:, 0], steps=40, tol=0).x, x)


@pytest.mark.parametrize("kind", ["ring", "complete", "sequence"])
def test_while_no_message_is_lost_the_iterates_are_the_plain_ones(kind):
    plain = networks(N)[kind]
    first, second = (
        solve(PROBLEM, one, lr=steps_for(ATCDIGing, N), steps=30, tol=0)
        for one in (plain, plain.with_message_loss(1e-12))
    )
    assert_near(second.x, first.x)
    assert second.history["bytes_sent"] == first.history["bytes_sent"]


@pytest.mark.parametrize("seed", range(12))
def test_a_step_per_agent_stays_exact_on_random_networks(seed):
    rng = np.random.default_rng(seed)
    rule = rng.choice(["metropolis", "lazy_metropolis", "max_degree"])
    topology = Topology.erdos_renyi(N, 0.5, seed=seed, weights=str(rule))
    topology = topology.with_link_failures(rng.choice([0, 0.2]), seed)
    topology = faulty(topology, rng.uniform(0, 0.6), int(rng.integers(6)), seed)
    result = solve(PROBLEM, topology, lr=rng.uniform(0.02, 0.08, N), tol=1e-12, steps=5000)
    assert_near(result.x, [OPTIMUM] * N, 1e-10)


@pytest.mark.parametrize("faults", FAULTS)
@pytest.mark.parametrize("graph", ["ring", "star", "grid", "complete"])
def test_auto_converges_without_backing_off(graph, faults):
    topology = faulty(getattr(Topology, graph)(N), *FAULTS[faults])
    run = ConvexRun(PROBLEM, topology, ATCDIGing, "auto", tol=1e-12, seed=0)
    run.advance(2000)
    assert (run.status, run.backoffs) == ("converged", 0)
    assert_near(run.x, [OPTIMUM] * N, 1e-10)


@pytest.mark.parametrize("graph", ["ring", "star", "grid", "complete"])
def test_auto_converges_even_if_every_message_has_the_longest_delay(graph, monkeypatch):
    monkeypatch.setattr(Faults, "lateness", lambda faults, count, _: np.full(count, faults.delay))
    result = solve(PROBLEM, getattr(Topology, graph)(N).with_delays(2), tol=1e-12, steps=4000)
    assert_near(result.x, [OPTIMUM] * N, 1e-10)


@pytest.mark.parametrize("algorithm", [DIGing, PushDIGing, FastATCDIGing])
def test_the_other_trackers_stay_exact(algorithm):
    result = solve(PROBLEM, faulty(Topology.grid(N)), algorithm=algorithm, tol=1e-12, steps=3000)
    assert_near(result.x, [OPTIMUM] * N, 1e-10)


def test_the_fast_method_mixes_for_as_long_as_messages_are_old():
    late = Topology.complete(N).with_delays(20)
    assert solve(PROBLEM, late, algorithm=FastATCDIGing, steps=200).status == "converged"


def test_a_jolt_from_a_rare_message_is_no_oscillation():
    def verdict(jolt):
        return Watchdog(calmest=1, patience=50).judge(100, 2, 30, noise=0, jolt=jolt)

    assert (verdict(1), verdict(5)) == (Verdict.UNSTABLE, Verdict.SOUND)


def test_a_back_off_takes_the_messages_back_too(monkeypatch):
    monkeypatch.setattr(UnequalSteps, "plan", lambda *_: Plan(np.full(N, 3.0), decay=0.05))
    run = ConvexRun(PROBLEM, faulty(Topology.ring(N)), ATCDIGing, "auto", tol=1e-12, seed=0)
    run.advance(5000)
    assert run.backoffs
    assert_near(run.x, [OPTIMUM] * N, 1e-10)


def test_float32_does_not_drift():
    x = zeros(torch.float32)
    descend(ATCDIGing(x, faulty(Topology.ring(N)), 0.05), x, 1500)
    assert_near(values(x), 2.5, 2e-5)


def test_a_repair_of_the_trackers_sum_stays_exact():
    x = zeros()
    optimizer = ATCDIGing(x, faulty(Topology.ring(N)), 0.1)
    descend(optimizer, x, 5)
    optimizer._engine.rebalance()
    state = optimizer.state["algorithm"]
    assert_near(state["y"].sum(0), state["g"].sum(0))
    descend(optimizer, x, 400)
    assert_near(values(x), 2.5, 1e-10)


@pytest.mark.parametrize("algorithm", [ATCDIGing, DIGing])
def test_freezing_and_thawing_while_messages_are_in_flight_stays_exact(algorithm):
    x = zeros()
    optimizer = algorithm(x, faulty(Topology.ring(N)), 0.08)
    for is_trained, count in ((True, 4), (False, 5), (True, 3), (False, 2), (True, 600)):
        for own in x:
            own[0].requires_grad_(is_trained)
        descend(optimizer, x, count)
    assert_near(values(x), 2.5, 1e-10)


@pytest.mark.parametrize(
    "later",
    [Topology.ring(N), faulty(Topology.ring(N), seed=1), faulty(Topology.star(N), delay=1)],
    ids=["no faults", "another seed", "another graph"],
)
def test_a_state_with_messages_in_flight_goes_on_exactly_on_another_network(later):
    x = zeros()
    first = ATCDIGing(x, faulty(Topology.ring(N)), 0.1)
    descend(first, x, 5)
    second = ATCDIGing(x, later, 0.1)
    second.load_state_dict(copy.deepcopy(first.state_dict()))
    descend(second, x, 700)
    assert_near(values(x), 2.5, 1e-10)


def test_one_agent_has_no_message_to_lose():
    problem = Ridge(ROWS[None], B.reshape(1, -1), l2=0.5, intercept=False)
    assert_near(solve(problem, faulty(Topology.ring(1)), tol=1e-12).x, [OPTIMUM], 1e-10)


def test_the_command_resumes_bit_for_bit(command):
    settings = ["agents=5", "topology.message_loss=0.3", "topology.delay=4", "tol=0"]
    folder = command(*settings, "steps=21").folder
    command(f"resume={folder}", "steps=50", folder=None)
    assert weights(folder).equal(weights(command(*settings, "steps=50").folder))
    assert not weights(folder).equal(weights(command("agents=5", "tol=0", "steps=50").folder))
    assert "every message" in summary(folder)["theorem"]["reason"]


def test_no_fault_is_the_graph_itself():
    ring = Topology.ring(N, directed=True)
    assert faulty(ring, 0, 0) is ring


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda ring: ring.with_message_loss(1), "probability of a lost message"),
        (lambda ring: ring.with_message_loss(-0.1), "probability of a lost message"),
        (lambda ring: ring.with_message_loss(float("nan")), "probability of a lost message"),
        (lambda ring: ring.with_message_loss(0.1, seed=-1), "seed"),
        (lambda ring: ring.with_delays(1.5), "longest delay"),
        (lambda ring: ring.with_delays(-1), "longest delay"),
        (lambda ring: ring.with_delays(10**6), "at most 1000"),
        (lambda ring: faulty(ring).with_message_loss(0.1), "already"),
        (lambda ring: faulty(ring).with_delays(1), "already"),
        (lambda ring: faulty(ring).compressed(8), "compressed"),
        (lambda ring: faulty(ring.compressed(8)), "compressed"),
        (lambda ring: faulty(ring).accelerated(), "Chebyshev"),
        (lambda ring: faulty(ring.accelerated()), "Chebyshev"),
        (lambda ring: faulty(Topology(nx.cycle_graph(N, nx.DiGraph))), "undirected"),
        (lambda ring: Topology.sequence([faulty(ring), ring]), "plain graph"),
        (lambda ring: solve(PROBLEM, faulty(ring), lr="theorem"), "every message"),
    ],
)
def test_what_is_not_exact_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build(Topology.ring(N))


@pytest.mark.parametrize("name", ["EXTRA", "NIDS", "FastNIDS", "LocalDIGing"])
def test_a_method_that_needs_every_message_is_refused(name):
    with pytest.raises(ValueError, match="every message"):
        solve(PROBLEM, faulty(Topology.ring(N)), algorithm=getattr(dlearn, name))
