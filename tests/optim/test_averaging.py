"""Averages and saved states of the models that are really fine-tuned."""

import warnings

import networkx as nx
import pytest
import torch
from support import assert_near, copies
from torch import nn

from dlearn import AgentStack, ATCDIGing, Topology
from dlearn.transport.memory import MemoryJob

RING = Topology.ring(2)


class Packed(torch.Tensor):
    """Like a quantised weight: it wraps integers, and knows next to no operations."""

    known = ("detach", "clone")

    def __new__(cls, codes):
        return cls._make_wrapper_subclass(cls, codes.shape, dtype=torch.float32)

    def __init__(self, codes):
        self.codes = codes

    def __tensor_flatten__(self):
        return ["codes"], None

    @staticmethod
    def __tensor_unflatten__(parts, *_):
        return Packed(parts["codes"])

    @classmethod
    def __torch_dispatch__(cls, func, types, args, kwargs=None):
        assert func.overloadpacket.__name__ in cls.known, func
        return cls(func(args[0].codes))


def adapted(base, slope):
    model = nn.PReLU(init=slope)
    model.base = nn.Parameter(base, requires_grad=False)
    return model


def test_a_frozen_base_travels_only_if_it_differs():
    def program(transport, last):
        model = adapted(torch.ones(10_000), slope=transport.rank)
        optimizer = ATCDIGing(model, RING, 0.1, process_group=transport)
        model.base[-1] += last * transport.rank
        before = transport.usage.bytes_sent
        average = optimizer.average_model(model)
        return average.weight.item(), average.base[-1].item(), transport.usage.bytes_sent - before

    for slope, last, sent in MemoryJob(2).run(lambda transport: program(transport, 0)):
        assert (slope, last) == (0.5, 1)
        assert sent < 2000
    for slope, last, sent in MemoryJob(2).run(lambda transport: program(transport, 4)):
        assert (slope, last) == (0.5, 3)
        assert sent > 40_000


def test_a_quantised_base_is_kept_and_must_be_the_same():
    models = [adapted(Packed(torch.arange(6, dtype=torch.int8)), slope) for slope in (0, 1)]
    optimizer = ATCDIGing(models, RING, 0.1, optimizer_class=torch.optim.AdamW)
    optimizer.step()
    optimizer.consolidate_state_dict()
    average = optimizer.average_model(models)
    assert average.weight.item() == pytest.approx(0.5, abs=1e-3)
    models[0].base.codes[0] = 7
    assert average.base.codes.tolist() == list(range(6))
    with pytest.raises(ValueError, match="base is quantised or packed, and differs"):
        optimizer.average_model(models)


def test_a_quantised_optimizer_state_is_saved_and_loaded(monkeypatch):
    models = copies(nn.PReLU(), 2)
    optimizer = ATCDIGing(models, RING, 0.1, optimizer_class=torch.optim.SGD, momentum=0.5)
    optimizer.step()
    packed = optimizer.state[models[1].weight]["packed"] = Packed(torch.ones(1, dtype=torch.int8))
    monkeypatch.setattr(Packed, "known", ["detach"])
    optimizer.load_state_dict(optimizer.state_dict())
    packed.codes.zero_()
    assert optimizer.state[models[1].weight]["packed"].codes.tolist() == [1]


def test_learned_buffers_that_differ_are_named():
    model = nn.BatchNorm1d(3)
    model.register_buffer("codebook", torch.eye(3))
    models, stack = copies(model, 2), AgentStack(model, 2)
    optimizer = ATCDIGing(models, RING, 0.1)
    models[1].running_mean += 5
    models[1].codebook *= 1.02
    with warnings.catch_warnings(action="error"):
        assert_near(optimizer.average_model(models).codebook, 1.01 * torch.eye(3), 1e-6)

    for codebook in (models[1].codebook, stack.module.codebook[1]):
        codebook.copy_(torch.eye(3).roll(1, 0))  # The same codes, in another order.
    for average in (lambda: optimizer.average_model(models), stack.average):
        with pytest.warns(UserWarning, match="codebook differ by 71%"):
            average()


def test_between_sites_buffers_are_paired_by_name_and_a_cache_stays_at_home():
    def program(site):
        model = nn.PReLU()
        for name, value in [("low", 0.0), ("high", 10.0)][:: 1 - 2 * site.rank]:
            model.register_buffer(name, torch.tensor(value))
        model.register_buffer("batch", torch.tensor(71.0 * site.rank), persistent=False)
        average = ATCDIGing(model, RING, 0.1, process_group=site).average_model(model)
        return average.low.item(), average.high.item(), average.batch.item()

    assert MemoryJob(nx.path_graph(2)).run(program) == [(0, 10, 0), (0, 10, 71)]


def test_a_scheduler_that_began_from_its_own_step_is_pointed_out():
    def program(rank):
        optimizer = ATCDIGing(nn.PReLU(), RING, 0.1, process_group=rank)
        optimizer.param_groups[0]["lr"] /= 1 + rank.rank
        torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 1)
        optimizer.consolidate_state_dict()
        return optimizer.state_dict()

    saved = MemoryJob(2).run(program)[0]
    with pytest.warns(UserWarning, match="scheduler began from another lr"):
        ATCDIGing(copies(nn.PReLU(), 2), RING, 0.1).load_state_dict(saved)


def test_sites_average_a_layer_whose_wrapper_renames_it():
    from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper

    def program(site):
        layer = nn.BatchNorm1d(1)
        layer.bias.data.fill_(site.rank)
        layer.running_mean.fill_(1 + site.rank / 16)
        model = nn.Sequential(checkpoint_wrapper(layer))
        optimizer = ATCDIGing(model, Topology.ring(2), 0.1, process_group=site)
        stored = optimizer.average_model(model).state_dict()
        return stored["0.bias"].item(), stored["0.running_mean"].item()

    assert MemoryJob(nx.path_graph(2)).run(program) == [(0.5, 1 + 1 / 32)] * 2


def test_the_buffers_of_a_wrapped_layer_are_checked_like_any_other():
    from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper

    def average(*codebooks):
        layers = [nn.PReLU() for _ in codebooks]
        for layer, codebook in zip(layers, codebooks, strict=True):
            layer.register_buffer("codebook", codebook)
        models = [nn.Sequential(checkpoint_wrapper(layer)) for layer in layers]
        return ATCDIGing(models, RING, 0.1).average_model(models)

    with pytest.warns(UserWarning, match="codebook differ by"):
        average(torch.ones(2), -torch.ones(2))
    with pytest.raises(ValueError, match="codebook differs in shape"):
        average(torch.ones(2), torch.ones(3))
