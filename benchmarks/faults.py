"""Kills or stops a random rank at a random moment, and checks where the survivors end.

python benchmarks/faults.py [RUNS] [FIRST_SEED]

Each run draws its ranks, algorithm, graph, message size and fault. Ranks are forked, so this needs
Linux. The exit code is 1 if any run went wrong.
"""

import json
import logging
import multiprocessing
import os
import random
import signal
import socket
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

import dlearn
from dlearn import Topology

STEPS, TIMEOUT, HANG_SECONDS = 330, 3.0, 180
FORK = multiprocessing.get_context("fork")


@dataclass
class Case:
    ranks: int
    agents_each: int
    algorithm: str
    graph: str
    width: int
    victim: int
    fault: str
    step: int  # after which the fault comes, within a few milliseconds


def draw(seed: int) -> Case:
    rng = random.Random(seed)
    ranks = rng.choice([2, 3, 4, 4])
    algorithm = rng.choice(["ATCDIGing", "ATCDIGing", "DIGing", "NIDS", "EXTRA", "FastATCDIGing"])
    graphs = ["ring", "complete", "compressed"] + ["failing"] * ("DIGing" in algorithm)
    return Case(
        ranks=ranks,
        agents_each=rng.choice([1, 2]) if ranks < 4 else 1,
        algorithm=algorithm,
        graph=rng.choice(graphs),
        width=rng.choice([10, 50_000]),  # Long messages are often cut in the middle.
        victim=rng.randrange(ranks),
        fault=("SIGKILL", "SIGSTOP")[seed % 2],
        step=rng.randrange(30),
    )


def train(case: Case, rank: int, steps_taken: Any) -> dict[str, Any]:
    """Agent i minimises ½‖x − t_i‖², so the optimum of any set of agents is their mean target."""
    n = case.ranks * case.agents_each
    topology = {
        "ring": Topology.ring(n),
        "complete": Topology.complete(n),
        "compressed": Topology.ring(n).compressed(4),
        "failing": Topology.complete(n).with_link_failures(0.2),
    }[case.graph]
    targets = torch.randn(n, case.width, dtype=torch.float64, generator=torch.manual_seed(0))
    stack = dlearn.AgentStack(torch.nn.Linear(case.width, 1, bias=False).double(), case.agents_each)
    x, own = stack.module.weight, targets.split(case.agents_each)[rank][:, None]
    build = getattr(dlearn, case.algorithm)
    optimizer = build(stack, topology, 0.1, on_lost_rank="continue", timeout=TIMEOUT)
    for step in range(STEPS):
        steps_taken[rank] = step
        x.grad = x.detach() - own
        optimizer.step()
        if step < 40 and step % 3 == 0:  # so that some faults fall into a collective call
            optimizer.consensus_error()
    optimum = targets[[agent for agent in range(n) if agent not in optimizer.lost_agents]].mean(0)
    errors = [x - optimum, optimizer.average_model(stack).weight - optimum]
    return {"lost": optimizer.lost_agents, "error": max(one.abs().max().item() for one in errors)}


def rank_main(case: Case, rank: int, port: int, steps_taken: Any, folder: Path) -> None:
    notices: list[str] = []
    handler = logging.Handler()
    handler.emit = lambda record: notices.append(record.getMessage())
    logging.getLogger("dlearn").addHandler(handler)
    dist.init_process_group("gloo", f"tcp://127.0.0.1:{port}", rank=rank, world_size=case.ranks)
    try:
        outcome = train(case, rank, steps_taken)
    except ConnectionError as error:
        outcome = {"refused": str(error)}
    (folder / f"{rank}.json").write_text(json.dumps({**outcome, "notices": notices}))


def run(case: Case, rng: random.Random, folder: Path) -> tuple[float, str | None]:
    """The survivors' largest error, and what went wrong, if anything."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    steps_taken = FORK.RawArray("i", [-1] * case.ranks)
    ranks = [
        FORK.Process(target=rank_main, args=(case, rank, port, steps_taken, folder))
        for rank in range(case.ranks)
    ]
    for process in ranks:
        process.start()
    victim, deadline = ranks[case.victim], time.monotonic() + HANG_SECONDS
    while (min(steps_taken) < 0 or steps_taken[case.victim] < case.step) and victim.is_alive():
        time.sleep(0.0005)
    time.sleep(rng.uniform(0, 0.005))
    os.kill(victim.pid, getattr(signal, case.fault))
    if case.fault == "SIGSTOP":  # It wakes while the others still train, or after they have ended.
        ranks[case.victim - 1].join(rng.choice([TIMEOUT + 1, HANG_SECONDS]))
        os.kill(victim.pid, signal.SIGCONT)
    for process in ranks:
        process.join(max(deadline - time.monotonic(), 0))
    hung = [rank for rank, process in enumerate(ranks) if process.is_alive()]
    for process in ranks:
        process.kill()

    outcomes = {int(path.stem): json.loads(path.read_text()) for path in folder.glob("*.json")}
    woken = outcomes.pop(case.victim, {})
    lost = list(range(case.victim * case.agents_each, (case.victim + 1) * case.agents_each))
    if hung or len(outcomes) != case.ranks - 1:
        return 1.0, f"ranks {hung} hung, and only these ended: {outcomes}"
    if any(one.get("lost") != lost or len(one["notices"]) != 1 for one in outcomes.values()):
        return 1.0, f"the survivors did not name the loss once: {outcomes}"
    error = max(one["error"] for one in outcomes.values())
    if case.fault == "SIGSTOP" and "gone on without it" not in woken.get("refused", ""):
        return error, f"the woken rank got no error: {woken}"
    return error, None if error < 1e-8 else "the survivors missed their optimum"


def main(runs: int = 50, first_seed: int = 0) -> None:
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    torch.set_num_threads(1)
    dlearn.ATCDIGing([torch.zeros(1, requires_grad=True)], Topology.ring(1), 1).step()  # imports
    errors, failures = [], 0
    for seed in range(first_seed, first_seed + runs):
        with tempfile.TemporaryDirectory() as folder:
            error, trouble = run(draw(seed), random.Random(seed), Path(folder))
        print(f"{error:.0e} {draw(seed)} {trouble or ''}", flush=True)
        errors, failures = [*errors, error], failures + (trouble is not None)
    print(f"{runs - failures} of {runs} runs right; the largest error is {max(errors):.0e}")
    sys.exit(failures > 0)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
