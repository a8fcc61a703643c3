"""A rank's peak memory in model sizes, with weights and gradients: python benchmarks/memory.py

Three gloo ranks on a ring each train 24 million float32 parameters. The figure is rank 0's peak
resident memory, less what it had before the model was built. It needs Linux.
"""

import ctypes
import multiprocessing
import os
import tempfile
from pathlib import Path

import torch
import torch.distributed as dist
from torch import nn

import dlearn

LAYERS, WIDTH, RANKS = 24, 1000, 3
MODEL_BYTES = 4 * LAYERS * WIDTH**2
ROWS = {
    "AdamW alone": (None, 0, {}),
    "ATCDIGing": ("ATCDIGing", 0, {}),
    "ATCDIGing, max_grad_norm": ("ATCDIGing", 0, {"max_grad_norm": 1.0}),
    "ATCDIGing, 4 bits": ("ATCDIGing", 4, {}),
    "ATCDIGing, 4 bits, max_grad_norm": ("ATCDIGing", 4, {"max_grad_norm": 1.0}),
    "LocalDIGing": ("LocalDIGing", 0, {"local_steps": 2}),
    "LocalDIGing, tracking=False": ("LocalDIGing", 0, {"local_steps": 2, "tracking": False}),
    "LocalDIGing, 4 bits": ("LocalDIGing", 4, {"local_steps": 2}),
}


def resident(field: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(1024 * int(line.split()[1]) for line in lines if line.startswith(field))


def start_measuring() -> int:
    Path("/proc/self/clear_refs").write_text("5")  # The peak starts again from here.
    return resident("VmRSS")


def trained(width: int, algorithm: str | None, bits: int, options: dict) -> torch.optim.Optimizer:
    torch.manual_seed(0)
    model = nn.Sequential(*(nn.Linear(width, width, bias=False) for _ in range(LAYERS)))
    if algorithm is None:
        optimizer = torch.optim.AdamW(model.parameters(), 1e-3, fused=True)
    else:
        ring = dlearn.Topology.ring(RANKS)
        ring = ring.compressed(bits) if bits else ring
        build = getattr(dlearn, algorithm)
        optimizer = build(model, ring, 1e-3, optimizer_class=torch.optim.AdamW, **options)
    torch.manual_seed(dist.get_rank())
    for _ in range(6):
        optimizer.zero_grad()
        model(torch.randn(2, width)).square().sum().backward()
        optimizer.step()
    return optimizer


def measure(rank: int, folder: str, name: str) -> None:
    ctypes.CDLL(None).mallopt(-3, 2**17)  # M_MMAP_THRESHOLD: what is freed leaves the process.
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=RANKS)
    trained(8, *ROWS[name])  # Loads the code that a step needs.
    before = start_measuring()
    optimizer = trained(WIDTH, *ROWS[name])
    lines = [f"| {name} | {(resident('VmHWM') - before) / MODEL_BYTES:.1f} |"]
    if name == "ATCDIGing":
        before, file = start_measuring(), Path(folder, "checkpoint.pt")
        optimizer.consolidate_state_dict()
        if rank == 0:
            torch.save(optimizer.state_dict(), file)
            ratio = (resident("VmHWM") - before) / file.stat().st_size
            lines.append(f"| its consolidated save, in sizes of the file | {ratio:.2f} |")
    if rank == 0:
        print(*lines, sep="\n", flush=True)
    dist.barrier()
    dist.destroy_process_group()


if __name__ == "__main__":
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    torch.set_num_threads(1)
    torch.optim.AdamW([torch.zeros(1)])  # Its imports take seconds, which the forks are spared.
    for name in ROWS:
        with tempfile.TemporaryDirectory() as folder:
            fork = multiprocessing.get_context("fork").Process
            ranks = [fork(target=measure, args=(rank, folder, name)) for rank in range(RANKS)]
            for process in ranks:
                process.start()
            for process in ranks:
                process.join()
