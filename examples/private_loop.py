"""Differential privacy with Opacus: a site noises its gradients before dlearn sees them.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/private_loop.py
"""

from itertools import chain, islice, repeat

import torch
import torch.distributed as dist
from opacus import PrivacyEngine
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from dlearn import ATCDIGing, Topology

STEPS = 60  # the same at all sites, however many rows each has
dist.init_process_group("gloo")
rank, size = dist.get_rank(), dist.get_world_size()

inputs = torch.randn(2000, 20, generator=torch.Generator().manual_seed(rank))
inputs[:, 0] += 2 * rank - 1  # Each site sees mostly one class.
labels = (inputs[:, 0] + inputs[:, 1] > 0).long()
loader = DataLoader(TensorDataset(inputs, labels), batch_size=100)

torch.manual_seed(0)  # Nothing is broadcast, so this gives all sites the same start.
model = nn.Linear(20, 2)
torch.seed()  # Whoever knows a site's seed can subtract its noise.
decentralized = ATCDIGing(model, Topology.ring(size), lr=0.3)
privacy = PrivacyEngine(accountant="rdp")
private, optimizer, loader = privacy.make_private(
    module=model, optimizer=decentralized, data_loader=loader, noise_multiplier=1.5, max_grad_norm=1
)

for batch, targets in islice(chain.from_iterable(repeat(loader)), STEPS):
    optimizer.zero_grad()
    nn.functional.cross_entropy(private(batch), targets).backward()
    optimizer.step()

average = decentralized.average_model(private.to_standard_module())
accuracy = (average(inputs).argmax(1) == labels).float().mean()
print(f"site {rank}: accuracy {accuracy:.3f}, ε = {privacy.get_epsilon(1e-5):.2f} at δ = 1e-5")
dist.destroy_process_group()
