"""Accelerate, with one agent per process. docs/frameworks.md explains it.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/accelerate_loop.py FOLDER [CHECKPOINT]
"""

import sys

import torch
from accelerate import Accelerator
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from dlearn import ATCDIGing, Topology

EPOCHS = 3
folder, checkpoint = sys.argv[1], sys.argv[2] if len(sys.argv) > 2 else None
accelerator = Accelerator(cpu=True, step_scheduler_with_optimizer=False)
rank, size = accelerator.process_index, accelerator.num_processes

torch.manual_seed(rank)
inputs = torch.randn(64, 4) + rank  # Each rank sees another part of the space.
data = TensorDataset(inputs, inputs.sin().sum(1, keepdim=True))
sampler = DistributedSampler(data, num_replicas=1, rank=0)  # shuffles by epoch, and drops nothing
loader = DataLoader(data, batch_size=16, sampler=sampler)  # Preparing it would shard it.

torch.manual_seed(0)  # Nothing is broadcast, so this gives all ranks the same start.
model = nn.Sequential(nn.Linear(4, 16), nn.Tanh(), nn.BatchNorm1d(16), nn.Linear(16, 1))
model = accelerator.prepare_model(model, evaluation_mode=True)  # no DDP wrapper; it still trains
decentralized = ATCDIGing(
    model, Topology.ring(size), lr=0.01, optimizer_class=torch.optim.AdamW, max_grad_norm=1.0
)
scheduler = torch.optim.lr_scheduler.LinearLR(decentralized, 1.0, 0.0, EPOCHS * len(loader))
optimizer, scheduler = accelerator.prepare(decentralized, scheduler)

first_epoch = 0
if checkpoint:
    accelerator.load_state(checkpoint)
    first_epoch = scheduler.state_dict()["last_epoch"] // len(loader)  # It counts steps.

for epoch in range(first_epoch, EPOCHS):
    sampler.set_epoch(epoch)
    for batch in loader:
        inputs, targets = (tensor.to(accelerator.device) for tensor in batch)
        optimizer.zero_grad()
        accelerator.backward(nn.functional.mse_loss(model(inputs), targets))
        optimizer.step()
        scheduler.step()
    decentralized.consolidate_state_dict()
    accelerator.save_state(f"{folder}/epoch-{epoch}")

average = decentralized.average_model(model)
accelerator.save(average.state_dict(), f"{folder}/average.pt")
accelerator.end_training()
