"""Five agents on a ring learn all ten digits, though each sees only two of them."""

import copy

import torch
from sklearn.datasets import load_digits
from torch import nn

from dlearn import ATCDIGing, Topology

torch.manual_seed(0)
images, labels = map(torch.tensor, load_digits(return_X_y=True))
images = images.float() / 16
shards = [(images[labels // 2 == agent], labels[labels // 2 == agent]) for agent in range(5)]

model = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
models = [copy.deepcopy(model) for _ in shards]
optimizer = ATCDIGing(models, Topology.ring(5), lr=[0.2, 0.3, 0.25, 0.15, 0.3])
scheduler = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.1, total_iters=400)

for _ in range(400):
    optimizer.zero_grad()
    for own, (inputs, targets) in zip(models, shards, strict=True):
        batch = torch.randint(len(inputs), (32,))
        nn.functional.cross_entropy(own(inputs[batch]), targets[batch]).backward()
    optimizer.step()
    scheduler.step()

average = optimizer.average_model(models)
print(f"consensus error {optimizer.consensus_error():.1e}")
print(f"training accuracy {(average(images).argmax(1) == labels).float().mean():.3f}")
