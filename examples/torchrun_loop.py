"""One agent per process, in place of DistributedDataParallel and SGD.

torchrun --nproc-per-node 4 --master-addr 127.0.0.1 examples/torchrun_loop.py
"""

import torch
import torch.distributed as dist
from sklearn.datasets import load_digits
from torch import nn

from dlearn import ATCDIGing, Topology

dist.init_process_group("gloo")
rank, size = dist.get_rank(), dist.get_world_size()

images, labels = map(torch.tensor, load_digits(return_X_y=True))
images = images.float() / 16
own = labels.argsort(stable=True).tensor_split(size)[rank]  # only a few of the digits

torch.manual_seed(0)  # Nothing is broadcast, so this gives all ranks the same start.
model = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
optimizer = ATCDIGing(model.parameters(), Topology.ring(size), lr=0.2)

for _ in range(400):
    batch = own[torch.randint(len(own), (32,))]
    optimizer.zero_grad()
    nn.functional.cross_entropy(model(images[batch]), labels[batch]).backward()
    optimizer.step()

average = optimizer.average_model(model)
if rank == 0:
    print(f"training accuracy {(average(images).argmax(1) == labels).float().mean():.3f}")
dist.destroy_process_group()
