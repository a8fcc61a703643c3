"""A training step against DistributedDataParallel, and the bytes that a rank really sends.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 benchmarks/distributed.py [PARTS]

The parts are steps, local and traffic. benchmarks/slow_links.py runs them over slow links.
Bytes are read from the kernel's counter of what the process wrote, so this needs Linux.
"""

import sys
import time
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks import default_hooks, powerSGD_hook

from dlearn import AgentStack, ATCDIGing, LocalDIGing, Topology

BATCH, STEPS, ROUND = 32, 20, 32
Rival = tuple[nn.Module, torch.optim.Optimizer]


def report(text: str) -> None:
    if dist.get_rank() == 0:
        print(text, flush=True)


def seconds_per_step(model: nn.Module, optimizer: torch.optim.Optimizer, steps: int) -> float:
    if isinstance(optimizer, LocalDIGing):
        steps += -steps % ROUND  # Only whole rounds give the mean.
    inputs, targets = torch.randn(BATCH, 784), torch.randint(10, (BATCH,))
    dist.barrier()
    start = time.perf_counter()
    for _ in range(steps):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(inputs), targets).backward()
        optimizer.step()
    dist.barrier()
    return (time.perf_counter() - start) / steps


def network(seed: int = 0) -> nn.Module:
    """A million parameters."""
    torch.manual_seed(seed)
    layers = [nn.Linear(784, 700), nn.ReLU(), nn.Linear(700, 640), nn.ReLU(), nn.Linear(640, 10)]
    return nn.Sequential(*layers)


def with_ddp(model: nn.Module, hook: Any = None, state: Any = None) -> Rival:
    # Over gloo, PowerSGD's chained calls get out of order unless all gradients share one bucket.
    model = nn.parallel.DistributedDataParallel(model, bucket_cap_mb=25 if state else None)
    if hook:
        model.register_comm_hook(state, hook)
    return model, torch.optim.SGD(model.parameters(), 0.01)


def with_power_sgd(model: nn.Module) -> Rival:
    low_rank = powerSGD_hook.PowerSGDState(None, matrix_approximation_rank=4, start_powerSGD_iter=2)
    return with_ddp(model, powerSGD_hook.powerSGD_hook, low_rank)


def with_dlearn(bits: int = 0, algorithm: Any = ATCDIGing, **options: Any) -> Rival:
    model, ring = network(), Topology.ring(dist.get_world_size())
    return model, algorithm(model, ring.compressed(bits) if bits else ring, 0.01, **options)


def against_ddp() -> None:
    compare(
        {
            "DDP": with_ddp(network()),
            "DDP, fp16 hook": with_ddp(network(), default_hooks.fp16_compress_hook),
            "DDP, PowerSGD of rank 4": with_power_sgd(network()),
            "ATC-DIGing": with_dlearn(),
            'ATC-DIGing, on_lost_rank="continue"': with_dlearn(on_lost_rank="continue"),
            "ATC-DIGing, 8 bits": with_dlearn(8),
            "ATC-DIGing, 4 bits": with_dlearn(4),
        }
    )


def local_steps() -> None:
    compare(
        {
            "DDP": with_ddp(network()),
            "DDP, PowerSGD of rank 4": with_power_sgd(network()),
            "LocalDIGing": with_dlearn(0, LocalDIGing, local_steps=ROUND),
            "LocalDIGing, 4 bits": with_dlearn(4, LocalDIGing, local_steps=ROUND),
        }
    )


def compare(rivals: dict[str, Rival]) -> None:
    torch.manual_seed(dist.get_rank())
    first = [seconds_per_step(*rival, 3) for rival in rivals.values()]  # These set buffers up.
    is_slow = torch.tensor(first[0] > 0.2)
    dist.broadcast(is_slow, 0)
    turns, steps = (5, 4) if is_slow else (15, 16)
    times = torch.tensor(
        [[seconds_per_step(*rival, steps) for rival in rivals.values()] for _ in range(turns)]
    )
    ratios = (times / times[:, :1]).median(0).values
    report(f"| {dist.get_world_size()} ranks | step | over the first |")
    for name, seconds, ratio in zip(rivals, times.median(0).values, ratios, strict=True):
        report(f"| {name} | {1e3 * seconds:.1f} ms | {ratio:.2f} |")


def written_bytes() -> int:
    return int(Path("/proc/self/io").read_text().split("wchar:")[1].split()[0])


def traffic() -> None:
    report("| agents on the ring | bytes per step, reported | measured |")
    for per_rank in (2, 8, 32):
        agents = per_rank * dist.get_world_size()
        optimizer = ATCDIGing(AgentStack(nn.Linear(999, 100), per_rank), Topology.ring(agents), 0.1)
        for _ in range(3):  # The third step also compares the ranks' gradients.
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
    parts = {"steps": against_ddp, "local": local_steps, "traffic": traffic}
    for part in sys.argv[1:] or parts:
        parts[part]()
    dist.destroy_process_group()
