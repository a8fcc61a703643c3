"""Kills or stops random ranks at a random moment, and checks where the survivors end.

python benchmarks/faults.py [RUNS] [FIRST_SEED]

Each run draws its ranks, algorithm, graph, message size and faults. Ranks are forked, so this needs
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

TIMEOUT, HANG_SECONDS = 4.0, 240
LONG = 2_000_000  # numbers: a message of 16 MB
FORK = multiprocessing.get_context("fork")


@dataclass
class Case:
    ranks: int
    agents_each: int
    algorithm: str
    graph: str
    width: int
    faults: dict[int, str]  # the signal for each victim
    step: int  # after which they come, within a few moments


def draw(seed: int) -> Case:
    rng = random.Random(seed)
    width = rng.choice([10, 50_000, LONG])  # Long messages are often cut in the middle.
    ranks = rng.choice([3, 4, 4] if width == LONG else [2, 3, 4, 4, 5])
    algorithm = rng.choice(["ATCDIGing", "ATCDIGing", "DIGing", "NIDS", "EXTRA", "FastATCDIGing"])
    graphs = ["ring", "complete", "compressed"] + ["failing"] * ("DIGing" in algorithm)
    if width == LONG:  # These converge in a few steps.
        algorithm, graphs = "ATCDIGing", ["averaging"]
    # Victims are side by side, so a ring holds together. Too many silent ones would be a partition.
    first, count = rng.randrange(ranks), min(rng.choice([1, 2, 2, 3]), ranks - 1)
    faults = {(first + index) % ranks: "SIGKILL" for index in range(count)}
    if seed % 2:
        faults[first] = "SIGSTOP"
    return Case(
        ranks=ranks,
        agents_each=rng.choice([1, 2]) if ranks < 4 and width != LONG else 1,
        algorithm=algorithm,
        graph=rng.choice(graphs),
        width=width,
        faults=faults,
        step=rng.randrange(3 if width == LONG else 30),
    )


def train(case: Case, rank: int, steps_taken: Any) -> dict[str, Any]:
    """Agent i minimises ½‖x − t_i‖², so the optimum of any set of agents is their mean target."""
    n = case.ranks * case.agents_each
    topology = {
        "ring": Topology.ring(n),
        "complete": Topology.complete(n),
        "averaging": Topology.complete(n).accelerated(),
        "compressed": Topology.ring(n).compressed(4),
        "failing": Topology.complete(n).with_link_failures(0.2),
    }[case.graph]
    targets = torch.randn(n, case.width, dtype=torch.float64, generator=torch.manual_seed(0))
    stack = dlearn.AgentStack(torch.nn.Linear(case.width, 1, bias=False).double(), case.agents_each)
    x, own = stack.module.weight, targets.split(case.agents_each)[rank][:, None]
    build = getattr(dlearn, case.algorithm)
    lr, steps = (1.0, 10) if case.width == LONG else (0.1, 330)
    optimizer = build(stack, topology, lr, on_lost_rank="continue", timeout=TIMEOUT)
    for step in range(steps):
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
    deadline, first = time.monotonic() + HANG_SECONDS, min(case.faults)
    survivors = [rank for rank in range(case.ranks) if rank not in case.faults]
    while (min(steps_taken) < 0 or steps_taken[first] < case.step) and ranks[first].is_alive():
        time.sleep(0.0005)
    for victim, fault in case.faults.items():
        time.sleep(rng.choice([0, rng.uniform(0, 0.2 if case.width == LONG else 0.005)]))
        os.kill(ranks[victim].pid, getattr(signal, fault))
    stopped = [victim for victim, fault in case.faults.items() if fault == "SIGSTOP"]
    for victim in stopped:  # It wakes while the others still train, or after they have ended.
        seen = steps_taken[survivors[0]]
        while steps_taken[survivors[0]] < seen + 5 and ranks[survivors[0]].is_alive():
            time.sleep(0.01)
            if time.monotonic() > deadline:
                break
        ranks[survivors[0]].join(rng.choice([0, HANG_SECONDS]))
        os.kill(ranks[victim].pid, signal.SIGCONT)
    for process in ranks:
        process.join(max(deadline - time.monotonic(), 0))
    hung = [rank for rank, process in enumerate(ranks) if process.is_alive()]
    for process in ranks:
        process.kill()

    outcomes = {int(path.stem): json.loads(path.read_text()) for path in folder.glob("*.json")}
    woken = [outcomes.pop(victim, {}) for victim in stopped]
    lost = [a for a in range(case.ranks * case.agents_each) if a // case.agents_each in case.faults]
    if hung or sorted(outcomes) != survivors:
        return 1.0, f"ranks {hung} hung, and only these ended: {outcomes}"
    for one in outcomes.values():
        times_named = [str(one["notices"]).count(f"rank {victim} (") for victim in case.faults]
        if one.get("lost") != lost or set(times_named) != {1}:
            return 1.0, f"the survivors did not name each loss once: {outcomes}"
    error = max(one["error"] for one in outcomes.values())
    if not all("gone on without it" in one.get("refused", "") for one in woken):
        return error, f"the woken rank got no error: {woken}"
    return error, None if error < 1e-8 else "the survivors missed their optimum"


def main(runs: int = 100, first_seed: int = 0) -> None:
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
