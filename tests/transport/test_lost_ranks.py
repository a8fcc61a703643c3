"""`on_lost_rank="continue"`, with real processes. As a script, this file runs the scenes."""

import os
import signal
import sys
import tempfile
import time
from multiprocessing import get_context
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from forks import forked, forked_ranks
from support import ROOT, assert_near, finish, finish_all
from torch.distributed.algorithms.join import Join

from dlearn import ATCDIGing, DIGing, PushDIGing, Topology

TARGETS = [1.0, 2.0, 6.0, 11.0, 20.0]


@pytest.mark.skipif(sys.platform != "linux", reason="the ranks are forked")
def test_random_faults():
    with forked(ROOT / "benchmarks" / "faults.py", 3, 2) as process:
        assert "3 of 3 runs right" in finish(process)


@pytest.mark.skipif(sys.platform != "linux", reason="the ranks are forked")
def test_scenes():
    with forked(__file__) as process:
        assert finish(process).count("passed") == len(SCENES)


WITHOUT_THE_STORE = """
import os, time, torch, torch.distributed as dist
from dlearn import ATCDIGing, Topology
dist.init_process_group("gloo")
rank, group = dist.get_rank(), dist.new_group([1, 2])
if rank:
    x = torch.full((2**18,), float(rank), requires_grad=True)
    optimizer = ATCDIGing([x], Topology.ring(2), 0.1, process_group=group, timeout=60)
dist.barrier()
while rank and not os.path.exists("gone"):
    time.sleep(0.01)
if rank:
    optimizer.step()
    print("mean", x.mean().item())
"""


def test_long_rows_need_no_store_which_ends_with_rank_0(tmp_path):
    with forked_ranks(3, "-c", WITHOUT_THE_STORE, cwd=tmp_path) as (first, *others):
        finish(first)
        (tmp_path / "gone").touch()
        assert finish_all(others).count("mean 1.5") == 2


ENDING = """
import torch, torch.distributed as dist
from dlearn import ATCDIGing, Topology
dist.init_process_group("gloo")
model = torch.nn.Linear(400_000, 1)
optimizer = ATCDIGing(model, Topology.ring(3), 0.1, on_lost_rank="continue", timeout=1e5)
optimizer.step()
optimizer.consolidate_state_dict()
"""


def test_a_run_without_a_fault_does_not_wait_for_its_timeout_at_the_end(monkeypatch):
    monkeypatch.setenv("TORCHELASTIC_RUN_ID", "none")
    with forked_ranks(3, "-c", ENDING) as processes:
        assert finish_all(processes).count("cannot keep torchrun from ending") == 1


def test_it_is_refused_where_it_cannot_work():
    def build(topology, choice="continue", algorithm=ATCDIGing):
        params = [[torch.zeros(1, requires_grad=True)] for _ in range(4)]
        return algorithm(params, topology, 0.1, on_lost_rank=choice)

    assert build(Topology.ring(4)).lost_agents == []
    with pytest.raises(ValueError, match='"raise" or "continue"'):
        build(Topology.ring(4), "ignore")
    with pytest.raises(ValueError, match="unbalance"):
        build(Topology.one_peer_exponential(4))
    with pytest.raises(ValueError, match="unbalance"):
        build(Topology.one_peer_exponential(4).compressed(8), algorithm=PushDIGing)


def start(topology, algorithm=ATCDIGing, lr=0.3, **options):
    x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    return x, algorithm([x], topology, lr, on_lost_rank="continue", timeout=2, **options)


def train(rank, x, optimizer, count, deaths=None):
    for step in range(count):
        if (deaths or {}).get(rank) == step:
            os.kill(os.getpid(), signal.SIGKILL)
        x.grad = x.detach() - TARGETS[rank]
        optimizer.step()


def survivors_that_are_cut_apart_say_so(rank):
    x, optimizer = start(Topology.path(3))
    with pytest.raises(ConnectionError, match=r"without agents \[1\].*cut apart.*\{0\}, \{2\}"):
        train(rank, x, optimizer, 50, {1: 5})


def half_of_the_ranks_falling_silent_may_be_a_partition(rank):
    x, optimizer = start(Topology.complete(4))
    train(rank, x, optimizer, 3)
    time.sleep(4 * (rank >= 2))
    with pytest.raises(ConnectionError, match="without it" if rank >= 2 else "cut in two"):
        train(rank, x, optimizer, 5)


def three_losses_with_a_local_optimizer_and_then_a_checkpoint(rank):
    options = {"optimizer_class": torch.optim.SGD, "momentum": 0.3, "max_grad_norm": 9}
    x, optimizer = start(Topology.complete(5).accelerated(2), **options)
    train(rank, x, optimizer, 120, {0: 4, 3: 4, 4: 9})
    assert optimizer.lost_agents == [0, 3, 4]
    assert_near(x.detach(), 4, 1e-9)
    assert optimizer.consensus_error() < 1e-9
    optimizer.consolidate_state_dict(to=2)
    if rank == 2:
        pair = [[torch.zeros_like(x, requires_grad=True)] for _ in range(2)]
        resumed = ATCDIGing(pair, Topology.ring(2), 1.0, **options)
        resumed.load_state_dict(optimizer.state_dict())
        for [own], target in zip(pair, TARGETS[1:3], strict=True):
            own.grad = own.detach() - target
        resumed.step()
        assert_near(pair[0][0].detach(), 4, 1e-9)
    for refused in (lambda: Join([optimizer]), lambda: optimizer.add_param_group({"params": []})):
        with pytest.raises(ValueError, match="needs all ranks"):
            refused()


def a_rank_that_hangs_in_its_own_code_on_a_directed_graph(rank):
    x, optimizer = start(Topology.exponential(4, directed=True), PushDIGing)
    train(rank, x, optimizer, 3)
    if rank == 1:
        time.sleep(3.5)
        with pytest.raises(ConnectionError, match="gone on without it"):
            train(rank, x, optimizer, 5)
        return
    train(rank, x, optimizer, 150)
    assert_near(x.detach(), 6, 1e-9)


def two_optimizers_that_take_turns(rank):
    both = [start(Topology.path(3), DIGing, 0.1) for _ in range(2)]
    for step in range(250):
        for turn, (x, optimizer) in enumerate(both):
            train(rank, x, optimizer, 1, {2: 0} if (step, turn) == (5, 1) else None)
    for x, optimizer in both:
        assert optimizer.lost_agents == [2]
        assert_near(x.detach(), 1.5, 1e-9)


SCENES = {  # the ranks, and how many of them are killed
    two_optimizers_that_take_turns: (3, 1),
    survivors_that_are_cut_apart_say_so: (3, 1),
    half_of_the_ranks_falling_silent_may_be_a_partition: (4, 0),
    three_losses_with_a_local_optimizer_and_then_a_checkpoint: (5, 3),
    a_rank_that_hangs_in_its_own_code_on_a_directed_graph: (4, 0),
}


def play(scene, rank, size, store):
    dist.init_process_group("gloo", store.as_uri(), rank=rank, world_size=size)
    scene(rank)


if __name__ == "__main__":
    torch.optim.SGD([torch.zeros(1)], 1).step()  # Its first use takes seconds, which is a stall.
    for scene, (size, killed) in SCENES.items():
        with tempfile.TemporaryDirectory() as folder:
            jobs = [(scene, rank, size, Path(folder, "store")) for rank in range(size)]
            ranks = [
                get_context("fork").Process(target=play, args=job, daemon=True) for job in jobs
            ]
            for process in ranks:
                process.start()
            for process in ranks:
                process.join(60)
        codes = sorted(process.exitcode for process in ranks)
        assert codes == [-signal.SIGKILL] * killed + [0] * (size - killed), scene
        print(scene.__name__, "passed")
