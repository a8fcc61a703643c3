"""Lightning, with one agent per process. docs/frameworks.md explains it.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/lightning_loop.py FOLDER [CHECKPOINT]
"""

import os
import sys

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from dlearn import ATCDIGing, Topology
from dlearn.integrations.lightning import LocalStrategy

folder, checkpoint = sys.argv[1], sys.argv[2] if len(sys.argv) > 2 else None
rank, size = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])

torch.manual_seed(rank)
inputs = torch.randn(64, 4) + rank  # Each rank sees another part of the space.
data = TensorDataset(inputs, inputs.sin().sum(1, keepdim=True))


class Regression(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(4, 16), nn.Tanh(), nn.BatchNorm1d(16), nn.Linear(16, 1))

    def training_step(self, batch):
        inputs, targets = batch
        return nn.functional.mse_loss(self.net(inputs), targets)

    def configure_optimizers(self):
        ring = Topology.ring(self.trainer.world_size)
        # Given the module, and not its parameters, it saves each agent's buffers too.
        return ATCDIGing(self, ring, lr=0.01, optimizer_class=torch.optim.AdamW, max_grad_norm=1.0)


torch.manual_seed(0)  # Nothing is broadcast, so this gives all ranks the same start.
model = Regression()
trainer = lightning.Trainer(
    strategy=LocalStrategy(),
    accelerator="cpu",
    devices=size,
    max_epochs=3,
    callbacks=[ModelCheckpoint(folder, "{epoch}", save_top_k=-1)],
    logger=False,
    enable_progress_bar=False,
)
trainer.fit(model, DataLoader(data, batch_size=16, shuffle=True), ckpt_path=checkpoint)

average = trainer.optimizers[0].average_model(model.net)
if trainer.is_global_zero:
    torch.save(average.state_dict(), f"{folder}/average.pt")
