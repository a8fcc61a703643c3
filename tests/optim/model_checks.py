"""Real models on four ranks. test_models_on_ranks.py starts it."""

import math
from unittest import mock

import torch
import torch.distributed as dist
from support import assert_near, backward, copies, rows, small_network

from dlearn import ATCDIGing, Topology
from dlearn.optim import in_place

ADAMW = {"lr": 0.01, "optimizer_class": torch.optim.AdamW}


def a_step_in_place_is_the_same_step(rank):
    def run(topology, held):
        models = copies(small_network(), len(held))
        optimizer = ATCDIGing(models, topology, max_grad_norm=0.5, **ADAMW)
        scaler = torch.amp.GradScaler("cpu", init_scale=4)
        for step in range(5):
            optimizer.zero_grad()
            backward(models, held.start)
            for parameter in optimizer.param_groups[0]["params"]:
                parameter.grad = scaler.scale(parameter.grad)
            if (step, rank) == (2, 1):
                models[0][0].bias.grad[0] = math.inf
            scaler.step(optimizer)
            scaler.update()
        return rows(models), optimizer.prepared_engine().traffic

    one, some = range(rank, rank + 1), [range(1), range(1, 4), range(4, 6), range(6, 7)][rank]
    for topology, held in [
        (Topology.ring(4), one),
        (Topology.star(4), one),
        (Topology.ring(4).with_link_failures(0.5), one),
        (Topology.ring(4).compressed(4), one),
        (Topology.ring(7), some),
    ]:
        expected, traffic = run(topology, held)
        with mock.patch.object(in_place, "MIN_WIDTH", 1):
            actual, same_traffic = run(topology, held)
        assert_near(actual, expected)
        assert traffic == same_traffic


if __name__ == "__main__":
    dist.init_process_group("gloo")
    rank = dist.get_rank()
    a_step_in_place_is_the_same_step(rank)
    dist.barrier()
    print(f"rank {rank} passed", flush=True)
    dist.destroy_process_group()
