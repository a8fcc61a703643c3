"""LocalDIGing in one process: its equations, its limit, and the optimizer's contract."""

import copy
import functools
import warnings
from unittest import mock

import numpy as np
import pytest
import torch
from local_support import COUNTS, LR, START, Agents, N, gradient, optimum
from reference import chebyshev_to_leave, local_adamw, local_diging
from support import assert_near, copies, networks, rows, small_network, train
from torch.distributed.algorithms.join import Join

from dlearn import LocalDIGing, Topology
from dlearn.mixing import Traffic, build_mixer
from dlearn.tensors import from_bytes, to_bytes
from dlearn.transport.channel import Channel
from dlearn.transport.placement import Placement

PATH, RING = Topology.path(N), Topology.ring(N)
P, D = chebyshev_to_leave(PATH.matrix().numpy(), 1 / 8), np.array(LR)[:, None]
ADAMW = {"optimizer_class": torch.optim.AdamW}
BALANCED = {kind: one for kind, one in networks(N).items() if "directed" not in kind}


@pytest.mark.parametrize(
    ("options", "symbols"),
    [
        ({}, {}),
        ({"outer_momentum": 0.2, "tracking": False}, {"beta": 0.2, "tracking": False}),
        ({"overlap": 2}, {"overlap": 2}),
        ({"overlap": 50}, {"overlap": 50}),
        ({"max_grad_norm": 0.5}, {"limit": 0.5}),
        ({"optimizer_class": torch.optim.SGD}, {}),
    ],
    ids=str,
)
def test_iterates_are_those_of_the_equations(options, symbols):
    agents, counts = Agents(PATH, **options), np.random.default_rng(0).integers(1, 7, (6, N))
    for count in counts:
        agents.optimizer.local_steps = count
        agents.train(count.max())
    assert agents.optimizer.exchanges == 6
    assert agents.optimizer.steps_taken == counts.max(1).sum()
    x, y = local_diging(lambda k: P, gradient, START, D, counts, **symbols)
    assert_near(agents.x, x)
    assert_near(agents.answer(), P @ y)


def test_each_round_of_a_mix_has_its_own_failing_links():
    topology = RING.with_link_failures(0.4)
    agents = Agents(topology)
    x, rounds = agents.train(24), agents.optimizer.prepared_engine().traffic.rounds // 4

    def p(k):
        weights = [topology.matrix(k * rounds + turn).numpy() for turn in range(rounds)]
        return functools.reduce(np.matmul, reversed(weights))

    assert rounds > 2
    assert_near(x, local_diging(p, gradient, START, D, [COUNTS] * 4)[0])


@pytest.mark.parametrize("sign", [1, -1])
def test_adamw_shares_its_moments(sign):
    options = {"betas": (0.8, 0.95), "weight_decay": 0.1, "maximize": sign < 0}
    expected, _ = local_adamw(lambda k: P, gradient, START, D, [COUNTS] * 5, 0.7, 0.8, 0.95, 0.1)
    assert_near(Agents(PATH, **ADAMW, **options).train(30, sign), expected, 1e-10)


@pytest.mark.parametrize(("inner", "vectors"), [("SGD", 2), ("RMSprop", 2), ("Adam", 3)])
@pytest.mark.parametrize("tracking", [True, False])
def test_what_is_sent(inner, vectors, tracking):
    options = {"optimizer_class": getattr(torch.optim, inner), "tracking": tracking}
    agents = Agents(Topology.complete(N), **options)
    traffic = agents.optimizer.prepared_engine().traffic
    agents.train(5)
    assert traffic.bytes_sent == 0
    agents.train(1)
    assert traffic.bytes_sent == N * (N - 1) * (vectors - (not tracking)) * 3 * 8


@pytest.mark.parametrize(
    ("topology", "options"),
    [
        (PATH, {}),
        (PATH, {"overlap": 2}),
        (PATH, {"momentum": 0.3, "max_grad_norm": 1.0}),
        (PATH.compressed(4), {}),
        (RING.with_link_failures(0.3).compressed(4), {"overlap": 1}),
    ],
    ids=str,
)
def test_it_reaches_the_pooled_optimum_with_counts_that_change(topology, options):
    agents, generator = Agents(topology, **options), np.random.default_rng(1)
    for exchanges in range(1, 121):
        agents.optimizer.local_steps = generator.integers(1, 7, N)
        agents.train_until(exchanges)
    assert_near(agents.answer(), [optimum()] * N, 1e-10)


def test_without_tracking_it_does_not():
    agents = Agents(PATH, tracking=False)
    agents.train_until(100)
    assert abs(agents.answer() - optimum()).max() > 0.05


@pytest.mark.parametrize("options", [{}, {"overlap": 2}, {"weight_decay": 0.5}], ids=str)
def test_adam_comes_close_at_4_bits(options):
    """At a constant step Adam never quite rests. The gradient starts near 1."""
    options = {"optimizer_class": torch.optim.Adam, "local_steps": 6, **options}
    agents = Agents(RING.compressed(4), lr=0.02, **options)
    agents.train_until(70)
    x = agents.answer()
    assert_near((gradient(x) + options.get("weight_decay", 0) * x).mean(0), 0, 5e-3)


@pytest.mark.parametrize("kind", BALANCED)
def test_a_large_outer_momentum_is_stable_on_every_graph(kind):
    """With no gradients only the momentum could drive the agents apart."""
    agents = Agents(BALANCED[kind], local_steps=1, outer_momentum=0.95)
    agents.train(60, sign=0)
    assert_near(agents.x, [START.mean(0)] * N, 1e-6)


@pytest.mark.parametrize(
    "topology",
    [Topology.ring(40), Topology.star(70), Topology.ring(9, directed=True), RING.accelerated(9)],
    ids=str,
)
def test_a_mix_leaves_an_eighth_of_a_disagreement(topology):
    n, network = topology.n, LocalDIGing.network_for(topology.network)
    p = build_mixer(network, Traffic(), Channel(Placement.alone(n))).mix(0, torch.eye(n).double())
    assert np.linalg.norm(p - 1 / n, 2) <= 1 / 8
    assert network.rounds >= topology.network.rounds


def test_exchange_ends_a_round_at_any_step():
    by_hand, by_count = (Agents(PATH, local_steps=count) for count in (None, 4))
    for count in (3, 1, 4):
        by_hand.train(count)
        by_hand.optimizer.exchange()
        by_count.train(count)
        if count < 4:
            by_count.optimizer.exchange()
    expected, _ = local_diging(lambda k: P, gradient, START, D, [[3] * N, [1] * N, [4] * N])
    assert_near(by_hand.x, expected)
    assert_near(by_count.x, expected)


def test_the_last_exchange_adds_no_lead():
    agents = Agents(PATH, overlap=1)
    agents.train(8)
    counts = [COUNTS, np.minimum(COUNTS, 2)]
    assert_near(
        agents.answer(), local_diging(lambda k: P, gradient, START, D, counts, overlap=1)[1]
    )


@pytest.mark.parametrize("overlap", [0, 2])
@pytest.mark.parametrize("steps", [6, 8])
def test_an_edit_is_kept_after_the_last_exchange_and_warned_of_without(steps, overlap):
    def edited(agents):
        for own in agents.own:
            own.detach().fill_(5)
        agents.train(18, sign=0)
        return agents.answer()

    settled, leading = (Agents(PATH, tracking=False, overlap=overlap) for _ in range(2))
    for agents in (settled, leading):
        agents.train(steps)
    settled.answer()
    with warnings.catch_warnings(action="error"):
        assert_near(edited(settled), 5)
    with pytest.warns(UserWarning, match="repeats that change"):
        edited(leading)


def test_a_finished_agent_ignores_its_gradient():
    agents, clean = Agents(PATH, **ADAMW), Agents(PATH, **ADAMW)
    agents.train(1)

    def spoil(*_):
        agents.own[1].grad.fill_(np.nan)

    agents.optimizer.register_step_pre_hook(spoil)
    assert np.array_equal(agents.train(5), clean.train(6))


@pytest.mark.parametrize(
    ("topology", "options"),
    [
        (PATH, {"momentum": 0.5}),
        (RING.with_link_failures(0.3).compressed(4), {"overlap": 3, **ADAMW}),
    ],
    ids=["momentum", "everything"],
)
def test_it_resumes_at_every_step_bit_for_bit(topology, options):
    unbroken, agents = Agents(topology, **options), Agents(topology, **options)
    for _ in range(20):
        x, state = agents.save()
        agents = Agents(topology, **options).load(x, from_bytes(to_bytes(state)))
        assert np.array_equal(agents.train(1), unbroken.train(1))
    assert agents.optimizer.steps_taken == 20
    assert np.array_equal(copy.deepcopy(agents).train(9), unbroken.train(9))


def test_a_scheduler_scales_every_agents_step():
    agents = Agents(PATH, local_steps=2, outer_momentum=0.0, tracking=False)
    scheduler, x = torch.optim.lr_scheduler.ExponentialLR(agents.optimizer, 0.5), START
    for step in range(4):
        agents.train(1)
        scheduler.step()
        x = x - D * 0.5**step * gradient(x)
        x = P @ x if step % 2 else x
    assert_near(agents.x, x)


@pytest.mark.parametrize("options", [{}, {"overlap": 2, **ADAMW}], ids=["sgd", "adamw"])
def test_a_layer_that_thaws_in_a_round_is_not_thrown_by_the_momentum(options):
    models = copies(small_network(), 3)
    optimizer = LocalDIGing(models, Topology.ring(3), 1e-4, local_steps=4, **options)
    start = rows(models)
    for is_thawed in (False, True, False, True):
        for model in models:
            model[0].requires_grad_(is_thawed)
        train(models, optimizer, 5)
    moved = (rows(models) - start).abs()
    assert 0 < moved[:, :16].max() < 0.01
    assert_near(optimizer.state["algorithm"]["c"].sum(0), 0)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"local_steps": 0}, "local_steps"),
        ({"local_steps": 2.5}, "local_steps"),
        ({"local_steps": "auto"}, "local_steps"),
        ({"local_steps": [1, 2]}, "2 counts for 5 agents"),
        ({"local_steps": [1, 2, 3, -4, 5]}, "agent 3"),
        ({"outer_momentum": 1}, "outer_momentum"),
        ({"tracking": "no"}, "true or false"),
        ({"overlap": -1}, "overlap"),
    ],
    ids=str,
)
def test_bad_options_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        Agents(PATH, **options)


def test_what_it_cannot_work_with_is_refused():
    with pytest.raises(ValueError, match="doubly stochastic"):
        Agents(networks(N)["directed"])
    with pytest.raises(ValueError, match="every message"):
        Agents(RING.with_message_loss(0.1))
    with pytest.raises(ValueError, match="own local_steps"):
        Join([Agents(PATH).optimizer])
    with (
        mock.patch("dlearn.topology.thorough.MOST_ROUNDS", 5),
        pytest.raises(ValueError, match="better-connected"),
    ):
        Agents(PATH.with_link_failures(0.5))
