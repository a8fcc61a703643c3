"""Seeded schedules of faults, as in benchmarks/schedules.py, and the cases that they stand for."""

import runpy
from collections import Counter
from contextlib import suppress
from functools import partial
from unittest.mock import Mock

import networkx as nx
import pytest
import torch
from support import ROOT, assert_near

from dlearn import NIDS, ATCDIGing, DIGing, Topology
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


@pytest.mark.parametrize("algorithm", [ATCDIGing, DIGing, NIDS])
def test_what_is_saved_after_a_broken_step_resumes_rightly_or_is_refused(algorithm):
    def program(saved, transport):
        x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
        optimizer = algorithm([x], Topology.ring(3), 0.2, process_group=transport, timeout=5)
        if saved:
            x.data.copy_(saved[transport.rank][0])
            optimizer.load_state_dict(saved[transport.rank][1])
        elif transport.rank == 0:
            moment = job.now + job.random.uniform(0.05, 0.3)
            job.at(moment, lambda: [job.cut(rank, (rank + 1) % 3) for rank in range(3)])
        with suppress(ConnectionError):
            train(optimizer, [x], [TARGETS[transport.rank]], 100)
        return x.detach(), optimizer.state_dict()

    limits = []
    for seed in range(40):
        if len(limits) == 6:
            break
        job = MemoryJob(nx.cycle_graph(3), seed)
        outcomes = MemoryJob(3).run(partial(program, job.run(partial(program, None))))
        if not all("of different steps" in str(one) for one in outcomes):
            limits += [x.item() for x, _ in outcomes]
    assert limits
    assert_near(limits, 3, 1e-6)


def test_a_step_that_is_interrupted_in_one_process_leaves_the_limit_where_it_is(monkeypatch):
    xs = [torch.zeros(1, dtype=torch.float64, requires_grad=True) for _ in range(3)]
    optimizer = ATCDIGing([[x] for x in xs], Topology.path(3), 0.3)
    train(optimizer, xs, TARGETS, 2)
    monkeypatch.setattr(ATCDIGing, "mix", Mock(side_effect=KeyboardInterrupt))
    with pytest.raises(KeyboardInterrupt):
        train(optimizer, xs, TARGETS, 1)
    monkeypatch.undo()
    train(optimizer, xs, TARGETS, 200)
    assert_near(torch.cat(xs).detach(), 3, 1e-9)


def test_a_stale_file_of_another_run_does_not_move_the_limit():
    def program(targets, saved, transport):
        x, optimizer = start(transport, Topology.ring(3))
        if saved:
            optimizer.load_state_dict(saved[transport.rank])
        train(optimizer, [x], [targets[transport.rank]], 80 if saved else 20)
        return x.item() if saved else optimizer.state_dict()

    stale, own = (MemoryJob(3).run(partial(program, one, None)) for one in ([1, 2, 9], TARGETS))
    assert_near(MemoryJob(3).run(partial(program, TARGETS, [stale[0], *own[1:]])), 3, 1e-9)


def test_a_site_that_comes_back_may_evaluate_before_its_first_step():
    def program(transport):
        x, optimizer = start(transport, Topology.ring(3))
        for step in range(optimizer.steps_taken, 100):
            optimizer.consensus_error()
            if step == 5 and transport.rank == 0:
                job.at(job.now, lambda: [job.kill(2), job.start(2)])
            train(optimizer, [x], [TARGETS[transport.rank]], 1)
        return x.item()

    job = MemoryJob(nx.cycle_graph(3))
    assert_near(job.run(program), 3, 1e-9)


def test_a_site_may_leave_and_start_again_while_the_others_wait():
    def program(transport):
        if transport.rank == 2 and job.now < 10:
            raise Killed
        return transport.gather(transport.rank)

    job = MemoryJob(nx.path_graph(3), timeout=60)
    for moment, action, rank in ((5, job.kill, 0), (10, job.start, 2), (40, job.start, 0)):
        job.at(moment, partial(action, rank))
    assert job.run(program) == [[0, 1, 2]] * 3
