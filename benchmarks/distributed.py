"""A training step against DistributedDataParallel, and the bytes that a rank really sends.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 benchmarks/distributed.py

Bytes are read from the kernel's counter of what the process wrote, so this needs Linux.
"""

import copy
import statistics
import time
from pathlib import Path

import torch
import torch.distributed as dist
from torch import nn

from dlearn import AgentStack, ATCDIGing, Topology

STEPS = 20


def report(text: str) -> None:
    if dist.get_rank() == 0:
        print(text, flush=True)


def seconds_per_step(model: nn.Module, optimizer: torch.optim.Optimizer, batch: int) -> float:
    inputs, targets = torch.randn(batch, 784), torch.randint(10, (batch,))
    dist.barrier()
    start = time.perf_counter()
    for _ in range(STEPS):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(inputs), targets).backward()
        optimizer.step()
    return (time.perf_counter() - start) / STEPS


def against_ddp() -> None:
    model = nn.Sequential(
        nn.Linear(784, 700), nn.ReLU(), nn.Linear(700, 640), nn.ReLU(), nn.Linear(640, 10)
    )
    wrapped = nn.parallel.DistributedDataParallel(copy.deepcopy(model))
    rivals = [
        (model, ATCDIGing(model.parameters(), Topology.ring(dist.get_world_size()), 0.01)),
        (wrapped, torch.optim.SGD(wrapped.parameters(), 0.01)),
    ]
    report(f"{sum(p.numel() for p in model.parameters()):,} parameters")
    report("| batch | ATCDIGing | DDP and SGD | ratio |")
    for batch in (8, 32, 128):
        turns = [[seconds_per_step(*rival, batch) for rival in rivals] for _ in range(9)]
        ours, theirs = (1e3 * statistics.median(times) for times in zip(*turns, strict=True))
        report(f"| {batch} | {ours:.1f} ms | {theirs:.1f} ms | {ours / theirs:.2f} |")


def written_bytes() -> int:
    return int(Path("/proc/self/io").read_text().split("wchar:")[1].split()[0])


def traffic() -> None:
    report("| agents on the ring | bytes per step, reported | measured |")
    for per_rank in (2, 8, 32):
        agents = per_rank * dist.get_world_size()
        optimizer = ATCDIGing(AgentStack(nn.Linear(999, 100), per_rank), Topology.ring(agents), 0.1)
        optimizer.step()
        before = optimizer.prepared_engine().traffic.wire_bytes, written_bytes()
        for _ in range(STEPS):
            optimizer.step()
        reported, measured = (
            optimizer.prepared_engine().traffic.wire_bytes - before[0],
            written_bytes() - before[1],
        )
        report(f"| {agents} | {reported // STEPS:,} | {measured // STEPS:,} |")


if __name__ == "__main__":
    dist.init_process_group("gloo")
    if dist.get_world_size() == 2:
        against_ddp()
    traffic()
    dist.destroy_process_group()
