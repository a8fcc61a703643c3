"""Real models on four ranks. test_models_on_ranks.py starts it."""

import math
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from fake_gpu import fake_gpu, fake_nccl
from gpu_runs import Run
from support import assert_near, backward, batch, copies, rows, small_network, train, weights
from torch.distributed.algorithms.join import Join
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

from dlearn import ATCDIGing, Topology
from dlearn.experiment.cli import main
from dlearn.optim import collecting, in_place
from dlearn.tensors import from_bytes, to_bytes
from dlearn.transport import torch_group, transport_of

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


def a_consolidated_checkpoint_keeps_each_ranks_options(rank):
    def build(held):
        models = copies(small_network(), len(held))
        return models, ATCDIGing(
            models, Topology.ring(5), [0.01, 0.02, 0.03, 0.04, 0.05], momentum=0.5
        )

    held = [range(1), range(1, 3), range(3, 4), range(4, 5)][rank]
    (models, optimizer), (fresh, resumed) = build(held), build(held)
    optimizer.param_groups[0]["lr"] /= 1 + rank
    optimizer.param_groups[0]["momentum"] /= 1 + rank
    train(models, optimizer, 3, held.start)
    with mock.patch.object(collecting, "PIECE_BYTES", 24):
        optimizer.consolidate_state_dict(to=2)
    box = [optimizer.state_dict()]
    dist.broadcast_object_list(box, 2)
    resumed.load_state_dict(from_bytes(to_bytes(box[0])))
    train(models, optimizer, 3, held.start)
    train(fresh, resumed, 3, held.start)
    assert rows(fresh).equal(rows(models))

    alone = build(range(5))[1]
    alone.load_state_dict(box[0])
    assert_near(alone.step_sizes, [0.01, 0.02 / 2, 0.03 / 2, 0.04 / 3, 0.05 / 4])


def a_site_of_two_processes_is_one_agent(rank):
    """Each of its ranks has half of its rows."""
    mesh = init_device_mesh("cpu", (2, 2), mesh_dim_names=("site", "inside"))
    site, half = mesh.get_coordinate()
    pair, options = Topology.from_matrix([[0.8, 0.2], [0.2, 0.8]]), {**ADAMW, "max_grad_norm": 0.5}
    inputs, targets = (part.chunk(2)[half] for part in batch(site))
    expected = copies(small_network(), 2)
    whole = ATCDIGing(expected, pair, **options)
    train(expected, whole, 4)

    def trained(model, saved=None, steps=4):
        optimizer = ATCDIGing(model, pair, process_group=mesh.get_group("site"), **options)
        if saved:
            optimizer.load_state_dict(saved)
        for _ in range(steps):
            optimizer.zero_grad()
            ((model(inputs) - targets).square().mean() / 2).backward()
            optimizer.step()
        return optimizer

    wrapped = DistributedDataParallel(small_network(), process_group=mesh.get_group("inside"))
    average = trained(wrapped).average_model(torch.compile(wrapped, backend="eager"))
    assert_near(rows([wrapped]), rows(expected)[[site]])
    assert_near(rows([average]), rows(expected).mean(0, keepdim=True))

    sharded, resumed = (fully_shard(small_network(), mesh=mesh["inside"]) for _ in range(2))
    optimizer = trained(sharded, steps=2)
    optimizer.consolidate_state_dict()
    box = [optimizer.state_dict()]
    dist.broadcast_object_list(box, group=mesh.get_group("site"), group_src=0)
    optimizer = trained(resumed, box[0], steps=2)
    values = [parameter.full_tensor().detach().flatten() for parameter in resumed.parameters()]
    assert_near(torch.cat(values), rows(expected)[site])
    with pytest.raises(ValueError, match="full state_dict"):
        optimizer.average_model(resumed)
    with pytest.raises(ValueError, match="their shard"):
        ATCDIGing(resumed, Topology.ring(4), **options)


def under_nccls_rules(rank):
    own = range(rank, rank + 1)
    names = ["AdamW", "NIDS", "4 bits", "lost messages", "LocalDIGing, AdamW"]
    expected = {name: Run(name, "cpu") for name in names}
    for run in expected.values():
        run.steps(6)
    with fake_gpu() as gpu, fake_nccl() as groups:
        for name in names:
            run, resumed = Run(name, "cuda", own), Run(name, "cuda", own)
            run.steps(3)
            saved = run.optimizer.state_dict()
            with mock.patch.object(collecting, "PIECE_BYTES", 24):
                run.optimizer.consolidate_state_dict()
            resumed.models[0].load_state_dict(run.models[0].state_dict())
            resumed.optimizer.load_state_dict(saved)
            waits = resumed.steps(3, gpu)
            assert len(waits) == 1, (name, waits)
            assert_near(resumed.result()[0], expected[name].result()[rank], 1e-6)
            average = resumed.optimizer.average_model(resumed.models)
            assert_near(rows([average]).cpu()[0], expected[name].result().mean(0), 1e-6)

        run = Run("ATCDIGing", "cuda", own)
        early = run.optimizer.state_dict()
        with Join([run.optimizer]):
            run.steps(1 + rank)
        assert run.optimizer.steps_taken == 4
        for saved in (early, None):
            resumed = Run("ATCDIGing", "cuda", own)
            if rank or saved:
                resumed.optimizer.load_state_dict(run.optimizer.state_dict() if rank else saved)
            with pytest.raises(ValueError, match="different steps, from 0 to 4"):
                resumed.steps(1)
        assert len(groups) == 1


def a_large_model_on_a_gpu_steps_in_place_over_either_backend(rank):
    expected = Run("AdamW", "cpu")
    expected.steps(2)
    for is_nccl in (True, False):
        with fake_gpu(), fake_nccl(is_nccl), mock.patch.object(in_place, "MIN_WIDTH", 1):
            run = Run("AdamW", "cuda", range(rank, rank + 1))
            run.steps(2)
            assert_near(run.result()[0], expected.result()[rank], 1e-6)


def the_command_under_nccls_rules():
    def run(device):
        folder = Path(sys.argv[1], device)
        settings = ["problem=mlp", "data=breast_cancer", "topology=ring", "agents=4", "steps=4"]
        with (
            mock.patch("sys.argv", ["", *settings, f"device={device}", f"hydra.run.dir={folder}"]),
            mock.patch("dlearn.experiment.folder.plots.png", return_value=bytes(24)),
            pytest.raises(SystemExit) as ending,
        ):
            main()
        assert not ending.value.code
        dist.barrier()
        return folder

    with fake_gpu(), fake_nccl(world=False) as groups:
        folder = run("cuda")
    assert groups
    assert_near(weights(folder), weights(run("cpu")), 1e-5)


def only_a_fault_of_the_network_is_lost_contact(rank):
    with pytest.raises(RuntimeError, match="Invalid scalar type"):
        transport_of(dist.group.WORLD).sum(torch.zeros(1, dtype=torch.uint16))

    # The others stall, while rank 0 is out of batches.
    model, group = small_network(), dist.new_group()
    optimizer = ATCDIGing(model, Topology.ring(4), 0.1, process_group=group, timeout=0.2)
    if rank == 0:
        with (
            mock.patch.object(torch_group, "GRACE_SECONDS", 0),
            pytest.raises(ConnectionError, match="lost contact"),
            Join([optimizer]),
        ):
            pass


if __name__ == "__main__":
    dist.init_process_group("gloo")
    rank = dist.get_rank()
    a_step_in_place_is_the_same_step(rank)
    a_consolidated_checkpoint_keeps_each_ranks_options(rank)
    a_site_of_two_processes_is_one_agent(rank)
    under_nccls_rules(rank)
    a_large_model_on_a_gpu_steps_in_place_over_either_backend(rank)
    the_command_under_nccls_rules()
    only_a_fault_of_the_network_is_lost_contact(rank)
    dist.barrier()
    print(f"rank {rank} passed", flush=True)
    dist.destroy_process_group()
