"""Seeded schedules of faults, as in benchmarks/schedules.py, and the cases that they stand for."""

import runpy
from collections import Counter

import networkx as nx
import pytest
import torch
from support import ROOT, assert_near

from dlearn import ATCDIGing, Topology
from dlearn.transport.memory import Killed, MemoryJob

Schedule = runpy.run_path(ROOT / "benchmarks" / "schedules.py")["Schedule"]
TARGETS = [1.0, 2.0, 6.0, 11.0]


@pytest.mark.parametrize("first_seed", range(0, 200, 40))
def test_ranks_agree_and_converge_or_raise(first_seed):
    outcomes = Counter()
    for seed in range(first_seed, first_seed + 40):
        schedule = Schedule(seed)
        try:
            outcomes.update([schedule.run(), schedule.resume()])
        except AssertionError as error:
            raise AssertionError(str(schedule)) from error
    assert min(outcomes["went on without some"], outcomes["went on with all"]) > 0
    assert outcomes["resumed"] > 20


def start(transport, topology, width=1):
    x = torch.zeros(width, dtype=torch.float64, requires_grad=True)
    options = {"process_group": transport, "on_lost_rank": "continue", "timeout": 10}
    return x, ATCDIGing([x], topology, 0.3, **options)


def train(optimizer, xs, targets, steps):
    for _ in range(steps):
        for x, target in zip(xs, targets, strict=False):
            x.grad = x.detach() - target
        optimizer.step()


def test_a_checkpoint_reaches_only_the_rank_that_asked():
    def program(transport):
        x, optimizer = start(transport, Topology.ring(4), 4)
        train(optimizer, [x], [0.123456 * (1 + transport.rank)], 1)
        if transport.rank == 0:
            stepped.append(len(job.sent))
        return optimizer.consolidate_state_dict(to=2)

    job, stepped = MemoryJob(4), []
    job.sent = []
    assert job.run(program) == [False, False, True, False]
    gradient = torch.full((4,), -0.123456, dtype=torch.float64).numpy().tobytes()  # of rank 0
    assert {receiver for _, receiver, frame in job.sent[stepped[-1] :] if gradient in frame} == {2}


@pytest.mark.parametrize("victim", [0, 3])
@pytest.mark.parametrize("is_lost_first", [False, True])
def test_a_checkpoint_round_a_loss_resumes_to_the_optimum_of_its_agents(victim, is_lost_first):
    def program(transport):
        x, optimizer = start(transport, Topology.ring(4))
        train(optimizer, [x], [TARGETS[transport.rank]], 10)
        holds_all = is_lost_first or optimizer.consolidate_state_dict(to=1)
        if transport.rank == victim:
            raise Killed
        optimizer.consensus_error()
        if is_lost_first:
            holds_all = optimizer.consolidate_state_dict()
        return optimizer.state_dict() if holds_all else None

    [saved] = [one for one in MemoryJob(4).run(program) if isinstance(one, dict)]
    targets = [one for rank, one in enumerate(TARGETS) if rank != victim or not is_lost_first]
    xs = [torch.zeros(1, dtype=torch.float64, requires_grad=True) for _ in targets]
    resumed = ATCDIGing([[x] for x in xs], Topology.complete(len(xs)), 0.3)
    resumed.load_state_dict(saved)
    train(resumed, xs, targets, 100)
    assert_near(torch.cat(xs).detach(), sum(targets) / len(targets), 1e-9)


@pytest.mark.parametrize("seed", range(10))
def test_survivors_that_are_cut_apart_all_say_so(seed):
    def program(transport):
        x, optimizer = start(transport, Topology.path(3))
        train(optimizer, [x], [1.0], 5)
        if transport.rank == 1:
            raise Killed
        job.stall(transport.rank, job.random.choice([0, 3, 9]))
        train(optimizer, [x], [1.0], 50)

    job = MemoryJob(nx.path_graph(3) if seed % 2 else 3, seed)
    for outcome in job.run(program)[::2]:
        assert "cut apart" in str(outcome)
