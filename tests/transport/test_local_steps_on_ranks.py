"""LocalDIGing on ranks that take different numbers of steps."""

import networkx as nx
import numpy as np
import pytest
import torch
from forks import forked_ranks
from local_support import COUNTS, START, Agents, N, gradient, optimum
from site_support import NAMES, on_each, write_roster
from support import ROOT, assert_near, finish_all, summary, weights

from dlearn import Sites, Topology
from dlearn.transport.memory import Killed, MemoryJob

RING = Topology.ring(N)
HELD = [range(2), range(2, 3), range(3, N)]
ADAMW = {"optimizer_class": torch.optim.AdamW}
CONTINUE = {"on_lost_rank": "continue", "timeout": 5}


def outcomes(job, program):
    results = job.run(program)
    for result in results:
        if isinstance(result, Exception):
            raise result
    return results


@pytest.mark.parametrize(
    ("topology", "options"),
    [
        (RING, {}),
        (RING, {"overlap": 2, **ADAMW}),
        (RING.with_link_failures(0.3).compressed(4), {"overlap": 3}),
        (RING, {"local_steps": None}),
    ],
    ids=["plain", "overlap", "4 bits", "by hand"],
)
def test_each_rank_steps_at_its_own_pace_and_resumes_in_a_round(topology, options):
    def program(transport):
        def start():
            return Agents(topology, HELD[transport.rank], process_group=transport, **options)

        agents = start()
        agents.train_until(4)
        if agents.optimizer.local_steps:
            agents.train(1 + transport.rank)
        saved = agents.save()
        agents = start().load(*saved)
        agents.train_until(7)
        return agents.answer(), agents.optimizer.steps_taken

    whole = Agents(topology, **options)
    whole.train_until(7)
    x, steps = zip(*outcomes(MemoryJob(3), program), strict=True)
    assert_near(np.concatenate(x), whole.answer())
    longest = [max(COUNTS[agent] for agent in held) for held in HELD]
    assert list(steps) == [7 * (count if whole.optimizer.local_steps else 3) for count in longest]


@pytest.mark.parametrize("overlap", [0, 2])
@pytest.mark.parametrize("then", ["ends", "compares"])
def test_unequal_numbers_of_exchanges_are_named(then, overlap):
    def program(transport):
        agents = Agents(RING, HELD[transport.rank], process_group=transport, overlap=overlap)
        agents.train(24)  # That is 6, 4 and 4 rounds.
        return agents.answer() if then == "ends" else agents.optimizer.consensus_error()

    error = MemoryJob(3).run(program)[0]
    assert isinstance(error, ConnectionError)
    assert "same number of exchanges" in str(error)
    assert "Join" not in str(error)


def corrections(agents):
    return agents.optimizer.state["algorithm"]["c"].sum(0)


def kill_soon(job, agents, rank, seconds):
    agents.optimizer.prepared_engine()  # Until it has sent, another thread may be running the job.
    job.at(job.now + seconds, lambda: job.kill(rank))


@pytest.mark.parametrize(("seed", "overlap"), [(0, 0), (3, 0), (1, 2), (2, 2)])
def test_survivors_reach_their_own_optimum(seed, overlap):
    topology, options = RING.compressed(8) if seed % 2 else RING, {**CONTINUE, "overlap": overlap}

    def program(transport):
        agents = Agents(topology, HELD[transport.rank], process_group=transport, **options)
        agents.train_until(3)
        if transport.rank == 1:
            kill_soon(job, agents, 1, 0.02 * seed)
        agents.train_until(12)
        c = corrections(agents)
        agents.train_until(115)
        return agents.answer(), c, agents.optimizer.lost_agents, agents.optimizer.steps_taken

    job = MemoryJob(3, seed)
    x, c, lost, steps = zip(*outcomes(job, program)[::2], strict=True)
    assert lost == ([2], [2])
    assert steps == (460, 575)
    assert c[0].norm() > 0.1
    assert_near(sum(c), 0)
    assert_near(np.concatenate(x), [optimum([0, 1, 3, 4])] * 4, 1e-9)


def test_an_exchange_that_is_made_again_gives_fresh_corrections():
    """With a step of zero each gradient stands still, and two agents mix exactly."""

    def program(transport):
        options = {"lr": 0.0, "local_steps": 4, "outer_momentum": 0.0, "overlap": 2, **CONTINUE}
        agents = Agents(Topology.complete(3), [transport.rank], process_group=transport, **options)
        agents.train_until(4)
        if transport.rank == 2:
            agents.optimizer.prepared_engine()
            return None
        agents.train(4 + 2)
        return corrections(agents)

    g = gradient(np.tile(START[:3].mean(0), (N, 1)))[:2]
    assert_near(torch.stack(outcomes(MemoryJob(3), program)[:2]), g.mean(0) - g)


@pytest.mark.parametrize(
    ("options", "loads"),
    [
        ({}, False),
        ({"overlap": 2}, True),
        ({"local_steps": None}, False),
        ({"lr": 0.03, "weight_decay": 0, "overlap": 1, **ADAMW}, True),
    ],
    ids=["afresh", "from its checkpoint", "by hand", "AdamW"],
)
def test_a_site_that_comes_back_takes_over_the_clock(options, loads):
    saved, seen = [], []
    counts = COUNTS if options.get("local_steps", True) else [3] * N

    def program(transport):
        rank = transport.rank
        agents = Agents(RING, [rank], process_group=transport, **CONTINUE, **options)
        if rank == 2 and not saved:
            agents.train_until(3)
            agents.train(2)
            saved.append(agents.save())
            job.kill(2)
            job.at(job.now + 5.5, lambda: job.start(2))
            raise Killed
        if rank == 2:
            if loads:
                agents.load(*saved[0])
            seen.extend([agents.optimizer.exchanges, agents.optimizer.steps_taken])
        agents.train_until(40)
        c = corrections(agents)
        agents.train_until(90)
        if "lr" in options:  # At a constant step Adam never rests.
            agents.optimizer.step_sizes = options["lr"] / 10
        agents.train_until(130)
        return agents.answer(), c, agents.optimizer.steps_taken, agents.optimizer.lost_agents

    job = MemoryJob(nx.cycle_graph(N), timeout=5)
    x, c, steps, lost = zip(*outcomes(job, program), strict=True)
    assert 3 < seen[0] < 38
    assert seen[1] == seen[0] * counts[2]
    assert list(steps) == [130 * count for count in counts]
    assert not any(lost)
    assert_near(sum(c), 0)
    assert_near(np.concatenate(x), [optimum()] * N, 0.01 if "lr" in options else 1e-9)


@pytest.mark.parametrize("on_lost_rank", ["raise", "continue"])
def test_sites_send_in_the_background(tmp_path, on_lost_rank):
    roster, _ = write_roster(tmp_path)
    options = {"lr": 0.05, "local_steps": [4, 2, 6], "overlap": 2, **ADAMW}
    options["on_lost_rank"] = on_lost_rank

    def program(name):
        with Sites(roster, name) as sites:
            agents = Agents(sites.topology, [NAMES.index(name)], process_group=sites, **options)
            agents.train_until(6)
            return agents.answer()

    whole = Agents(Topology.path(3), range(3), **options)
    whole.train_until(6)
    assert_near(np.concatenate(on_each(program)), whole.answer())


OVER_GLOO = """
import pytest, torch
from local_support import Agents
from support import assert_near
from dlearn import Topology

torch.distributed.init_process_group("gloo")
held = [range(2), range(2, 5)][torch.distributed.get_rank()]
options = {"overlap": 2, "optimizer_class": torch.optim.AdamW}
whole, own = (Agents(Topology.ring(5), agents, **options) for agents in (range(5), held))
for agents in (whole, own):
    agents.train_until(5)
    agents.train(1)
    agents.optimizer.consolidate_state_dict()
    agents.train_until(7)
assert_near(own.answer(), whole.answer()[held])
if 0 in held:
    with pytest.raises(ConnectionError, match="exchange 8.*same number of exchanges"):
        own.train(20)
"""


def test_over_gloo():
    with forked_ranks(2, "-c", OVER_GLOO) as ranks:
        finish_all(ranks)


@pytest.mark.parametrize(
    "problem", [["tol=0"], ["problem=mlp", "optimizer=adamw", "dtype=float64"]], ids=str
)
def test_the_command_on_two_ranks_is_that_on_one(command, tmp_path, problem):
    settings = ["algorithm=local_diging", "algorithm.local_steps=[3,2,7]", "algorithm.overlap=2"]
    settings += ["agents=3", "steps=53", *problem]
    with forked_ranks(2, ROOT / "train.py", *settings, f"hydra.run.dir={tmp_path}/two") as ranks:
        finish_all(ranks)
    alone = command(*settings).folder
    assert_near(weights(tmp_path / "two"), weights(alone), 1e-9)
    assert summary(tmp_path / "two")["gossip_rounds"] == summary(alone)["gossip_rounds"]
