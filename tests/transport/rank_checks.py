"""What each rank checks in a job. test_distributed.py starts it."""

import math
from datetime import timedelta
from unittest import mock

import numpy as np
import pytest
import torch
import torch.distributed as dist
from scipy import sparse
from support import (
    assert_near,
    backward,
    copies,
    networks,
    rows,
    sent_messages,
    small_network,
    steps_for,
    supported,
    train,
)
from torch import nn

from dlearn import DGD, AgentStack, ATCDIGing, FastATCDIGing, FastNIDS, PushDIGing, Topology, solve
from dlearn.problems import Custom, Logistic, Ridge, Softmax

N = 7
COLLECTIVES = ("all_reduce", "all_gather", "broadcast", "barrier", "gather", "reduce")


def block(rank, size):
    """Unequal blocks: one agent each, and the rest on the last rank."""
    return slice(rank, rank + 1 if rank < size - 1 else N)


def one_process(algorithm, topology, count):
    models = [small_network(seed) for seed in range(topology.n)]
    optimizer = algorithm(models, topology, steps_for(algorithm, topology.n), momentum=0.5)
    train(models, optimizer, count)
    return models, optimizer


def every_algorithm_on_every_network(own):
    for algorithm, kind in supported(N):
        topology = networks(N)[kind]
        expected, whole = one_process(algorithm, topology, 6)
        models = [small_network(seed) for seed in range(N)[own]]
        optimizer = algorithm(models, topology, steps_for(algorithm, N), momentum=0.5)
        forbidden = dict.fromkeys(COLLECTIVES, mock.Mock(side_effect=AssertionError))
        with mock.patch.multiple(dist, **forbidden):
            train(models, optimizer, 6, own.start)
        assert_near(rows(models), rows(expected[own]))
        assert optimizer._engine.traffic.bytes_sent == whole._engine.traffic.bytes_sent
    assert_near(rows([optimizer.average_model(models)])[0], rows(expected).mean(0))
    assert_near(optimizer.consensus_error(), whole.consensus_error())


def only_needed_rows_travel(rank, size):
    stack = AgentStack(nn.Linear(9, 1), 5)
    optimizer = PushDIGing(stack, Topology.ring(5 * size), 0.1)
    with sent_messages() as sent:
        optimizer.step()
        optimizer.step()
    assert [peer for peer, _ in sent] == 2 * sorted({(rank - 1) % size, (rank + 1) % size})
    assert (
        sum(message.nbytes for _, message in sent)
        == optimizer._engine.traffic.wire_bytes
        == 2 * 2 * 21 * 4
    )
    assert sent[0][1].data_ptr() == sent[len(sent) // 2][1].data_ptr()


def solve_with_automatic_steps(own):
    generator = np.random.default_rng(0)
    features = [generator.normal(size=(5 + i, 3)) * (1 + i / 3) for i in range(N)]
    for kind, classes in ((Ridge, 9), (Logistic, 2), (Softmax, 3)):
        targets = [np.full(len(part), i * classes // N) for i, part in enumerate(features)]
        whole = solve(kind(features, targets, l2=0.1), Topology.ring(N), steps=80)
        problem = kind(features[own], targets[own], l2=0.1, process_group=dist.group.WORLD)
        result = solve(problem, Topology.ring(N), steps=80)
        assert_near(result.x, whole.x[own])
        assert_near(result.history["residual"], whole.history["residual"], 1e-10)


def fast_methods_with_sparse_rows_l1_and_a_custom_loss(own):
    generator = np.random.default_rng(0)
    rows = [generator.normal(size=(9, 4)) * (generator.random((9, 4)) < 0.6) for _ in range(N)]
    counts = [generator.poisson(1 + agent, 9) for agent in range(N)]

    def lasso(part, **options):
        return Ridge(list(map(sparse.csr_array, rows[part])), counts[part], l1=0.1, **options)

    def poisson(part, **options):
        data = zip(rows[part], counts[part], strict=True)
        return Custom(lambda w, a, b: ((a @ w).exp() - b * (a @ w)).mean(), data, 4, **options)

    for build, algorithm in ((lasso, FastATCDIGing), (poisson, FastNIDS)):
        settings = {"topology": Topology.ring(N), "algorithm": algorithm, "steps": 40}
        whole = solve(build(slice(None)), **settings)
        result = solve(build(own, process_group=dist.group.WORLD), **settings)
        assert_near(result.x, whole.x[own])
        assert_near(result.history["residual"], whole.history["residual"], 1e-9)


def a_sub_group_with_each_ranks_own_step(rank, size):
    group = dist.new_group([size - 2, size - 1])
    if (agent := rank - size + 2) >= 0:
        model, lr = small_network(agent), steps_for(ATCDIGing, 2)[agent]
        optimizer = ATCDIGing(
            model.parameters(), Topology.ring(2), lr, momentum=0.5, process_group=group
        )
        train([model], optimizer, 5, agent)
        assert_near(rows([model])[0], rows(one_process(ATCDIGing, Topology.ring(2), 5)[0])[agent])


def disagreements_fail_on_every_rank(rank, size):
    odd, usual = rank == size - 1, Topology.ring(size)
    for algorithm, models, topology, lr, message in (
        (ATCDIGing, [nn.Linear(2, 1)], usual.accelerated(2) if odd else usual, 1, "the graph"),
        (ATCDIGing, [nn.Linear(2 + odd, 1)], usual, 1, "shapes"),
        (DGD if odd else ATCDIGing, [nn.Linear(2, 1)], usual, 1, "the algorithm"),
        (ATCDIGing, [nn.Linear(2, 1)], Topology.ring(size + 1), 1, "the ranks hold"),
        (ATCDIGing, [nn.Linear(2, 1)], usual, -odd, "not negative"),
    ):
        with pytest.raises(ValueError, match=message):
            algorithm(models, topology, lr)


def missing_and_overflowing_gradients_count_as_zero(rank, size):
    everyone, own = copies(small_network(), size), [small_network()]
    whole, optimizer = (ATCDIGing(one, Topology.ring(size), 0.05) for one in (everyone, own))
    scaler = torch.amp.GradScaler("cpu", init_scale=1)
    scaler.scale(torch.ones(()))
    for step in range(5):
        whole.zero_grad()
        backward(everyone)
        if step in (1, 3):
            everyone[1].zero_grad()
        whole.step()

        optimizer.zero_grad()
        backward(own, rank)
        if (rank, step) == (1, 1):
            optimizer.zero_grad()
            optimizer.step()
            continue
        for parameter in own[0].parameters():
            parameter.grad *= math.inf if (rank, step) == (1, 3) else scaler.get_scale()
        scaler.step(optimizer)
        scaler.update()
    assert_near(rows(own)[0], rows(everyone)[rank])
    own[0][0].bias.grad[0] = math.nan
    with pytest.raises(FloatingPointError, match=f"agent {rank} "):
        optimizer.step()


def a_stalled_neighbour_is_named(rank):
    group = dist.new_group([0, 1])
    if rank < 2:
        optimizer = DGD(nn.Linear(1, 1), Topology.ring(2), 0.1, process_group=group, timeout=0.5)
    if rank == 0:
        with pytest.raises(ConnectionError, match=r"neighbour rank 1 \(agents 1 to 1\)"):
            optimizer.step()


def different_optimizers_never_mix(rank):
    group = dist.new_group([0, 1])
    if rank < 2:
        options = {"process_group": group, "timeout": 0.5}
        optimizers = [DGD(nn.Linear(1, 1), Topology.ring(2), 0.1, **options) for _ in range(2)]
        with pytest.raises(ConnectionError, match="out of step"):
            optimizers[rank].step()


if __name__ == "__main__":
    dist.init_process_group("gloo", timeout=timedelta(seconds=120))
    rank, size = dist.get_rank(), dist.get_world_size()
    every_algorithm_on_every_network(block(rank, size))
    only_needed_rows_travel(rank, size)
    solve_with_automatic_steps(block(rank, size))
    if size == 2:
        fast_methods_with_sparse_rows_l1_and_a_custom_loss(block(rank, size))
    a_sub_group_with_each_ranks_own_step(rank, size)
    disagreements_fail_on_every_rank(rank, size)
    missing_and_overflowing_gradients_count_as_zero(rank, size)
    a_stalled_neighbour_is_named(rank)
    if size == 2:
        different_optimizers_never_mix(rank)
    dist.barrier()
    print(f"rank {rank} passed", flush=True)
    dist.destroy_process_group()
