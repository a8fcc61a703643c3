"""One small run on any device, for tests under a GPU's rules."""

import torch
from support import copies, rows, small_network

import dlearn
from dlearn import Topology

ADAMW = {"optimizer_class": torch.optim.AdamW, "max_grad_norm": 0.5}
RUNS = {
    **{name: (name, {}) for name in ("ATCDIGing", "DIGing", "PushDIGing", "DGD", "EXTRA", "NIDS")},
    "FastATCDIGing": ("FastATCDIGing", {"momentum": 0.3}),
    "FastNIDS": ("FastNIDS", {"momentum": 0.3}),
    "momentum": ("ATCDIGing", {"momentum": 0.5, "weight_decay": 0.1}),
    "AdamW": ("ATCDIGing", ADAMW),
    "4 bits": ("ATCDIGing", {"network": lambda ring: ring.compressed(4)}),
    "failing links": ("ATCDIGing", {"network": lambda ring: ring.with_link_failures(0.3)}),
    "accelerated": ("ATCDIGing", {"network": lambda ring: ring.accelerated(2)}),
    "lost messages": ("ATCDIGing", {"network": lambda ring: ring.with_message_loss(0.3)}),
    "LocalDIGing": ("LocalDIGing", {"local_steps": 4}),
    "LocalDIGing, AdamW": ("LocalDIGing", {"local_steps": 4, **ADAMW}),
    "LocalDIGing, unequal": ("LocalDIGing", {"local_steps": [1, 2, 4, 4], "overlap": 1}),
}


class Run:
    """These agents of a ring of four, under a falling schedule."""

    def __init__(self, name, device, held=range(4), dtype=torch.float32, **more):
        algorithm, options = RUNS[name]
        options = {**options, **more}
        topology = options.pop("network", lambda ring: ring)(Topology.ring(4))
        self.models = [one.to(dtype).to(device) for one in copies(small_network(), len(held))]
        self.optimizer = getattr(dlearn, algorithm)(self.models, topology, 0.05, **options)
        self.device, self.dtype, self.held = device, dtype, held

    def steps(self, count, gpu=None):
        """Returns the waits in the last one."""
        for _ in range(count):
            self.optimizer.zero_grad()
            for agent, model in zip(self.held, self.models, strict=True):
                inputs = torch.randn(8, 3, generator=torch.Generator().manual_seed(agent))
                outputs = model(inputs.to(self.device, self.dtype))
                (outputs - agent).square().mean().backward()
            self.optimizer.param_groups[0]["lr"] *= 0.9
            before = len(gpu.waits) if gpu else 0
            self.optimizer.step()
        return gpu.waits[before:] if gpu else []

    def result(self):
        return rows(self.models).cpu().float()
