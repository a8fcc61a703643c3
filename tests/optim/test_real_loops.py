"""Habits of real training loops: the result is right, or an error or a warning names the cause."""

import copy
import warnings

import numpy as np
import pytest
import torch
import torch.distributed.checkpoint as dcp
from support import ALGORITHMS, EXACT, assert_near, backward, copies, rows, small_network, train
from torch import nn

from dlearn import (
    DGD,
    EXTRA,
    NIDS,
    AgentStack,
    ATCDIGing,
    FastATCDIGing,
    FastNIDS,
    Topology,
)
from dlearn.transport.torch_group import sends_from_gpu

RING = Topology.ring(4)
every_exact = pytest.mark.parametrize("algorithm", [*EXACT, FastATCDIGing, FastNIDS])
TARGETS = torch.randn(4, 6, generator=torch.Generator().manual_seed(0)) * 3


def descend(algorithm, count, change=lambda step, g: g, start=None, schedule=None, **options):
    """Each agent pulls towards its own target. The distance from their mean after each step."""
    stack = AgentStack(nn.Linear(6, 1, bias=False), 4)
    x = stack.module.weight
    x.data = torch.zeros_like(x) if start is None else start[:, None].clone()
    optimizer, errors = algorithm(stack, RING, 0.1, **options), []
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, schedule or (lambda step: 1))
    for step in range(count):
        x.grad = change(step, x.detach()[:, 0] - TARGETS)[:, None]
        optimizer.step()
        scheduler.step()
        errors.append((x[:, 0] - TARGETS.mean(0)).abs().max().item())
    return errors


@pytest.mark.parametrize("mode", ["autocast", "high", "medium"])
@pytest.mark.parametrize("algorithm", [ATCDIGing, NIDS, FastATCDIGing])
def test_reduced_precision_does_not_reach_the_mix(algorithm, mode, monkeypatch):
    def run():
        stack = AgentStack(nn.Linear(3000, 1, bias=False), 4)
        stack.module.weight.data = torch.linspace(0, 1, 12_000).view(4, 1, -1)
        optimizer = algorithm(stack, RING, 0.1)
        for _ in range(3):
            optimizer.step()
        return stack.module.weight.detach()

    def coarse(a, b):
        """What such a setting does on hardware that follows it."""
        follows = a.dtype == torch.float32 and torch.get_float32_matmul_precision() != "highest"
        return torch.mm(a.bfloat16().float(), b.bfloat16().float()) if follows else torch.mm(a, b)

    monkeypatch.setattr(torch.Tensor, "mm", coarse, raising=False)
    expected = run()
    try:
        torch.set_float32_matmul_precision("highest" if mode == "autocast" else mode)
        with torch.autocast("cpu", torch.bfloat16, enabled=mode == "autocast"):
            assert_near(run(), expected, 1e-6)
    finally:
        torch.set_float32_matmul_precision("highest")


@every_exact
@pytest.mark.parametrize("momentum", [0, 0.3])
def test_one_huge_gradient_is_forgotten(algorithm, momentum):
    def spike(step, g):
        return g * torch.tensor([1, 1e9 if step == 20 else 1, 1, 1])[:, None]

    assert descend(algorithm, 900, spike, momentum=momentum)[-1] < 1e-4


@every_exact
def test_max_grad_norm_keeps_the_limit_or_is_refused(algorithm):
    if algorithm in (NIDS, FastNIDS):
        with pytest.raises(ValueError, match="takes no max_grad_norm"):
            descend(algorithm, 1, max_grad_norm=1.0)
        return
    with warnings.catch_warnings(action="error"):
        errors = descend(algorithm, 300, max_grad_norm=1.0)
    assert errors[-1] < 1e-5
    assert errors[9] > TARGETS.mean(0).abs().max() - 10 * 0.1


def test_one_agent_clips_as_torch_does():
    ours, theirs = copies(small_network(), 2)
    train([ours], ATCDIGing(ours, Topology.ring(1), 0.1, max_grad_norm=0.3), 10)
    sgd = torch.optim.SGD(theirs.parameters(), 0.1)
    for _ in range(10):
        sgd.zero_grad()
        backward([theirs])
        assert nn.utils.clip_grad_norm_(theirs.parameters(), 0.3) > 0.3
        sgd.step()
    assert_near(rows([ours]), rows([theirs]))


@pytest.mark.parametrize("first", [0, 100])
def test_clipping_each_agents_own_gradient_is_pointed_out(first):
    noise = torch.Generator().manual_seed(0)

    def clip(step, g):
        g = g + torch.randn(g.shape, generator=noise)
        return g / g.norm(dim=1, keepdim=True) * 0.5 if step >= first else g

    with pytest.warns(UserWarning, match="max_grad_norm=0.5") as said:
        descend(ATCDIGing, first + 70, clip)
    assert len(said) == 1


@pytest.mark.parametrize("algorithm", [EXTRA, NIDS, FastNIDS])
@pytest.mark.parametrize(
    "schedule",
    [
        lambda step: min(1e-8 + step / 50, 1),
        lambda step: min(1e-8 * 2**step, 1),
        lambda step: 1 if step < 3 else min(1e-8 + (step - 3) / 20, 1),
    ],
)
def test_a_warm_up_throws_no_one_away(algorithm, schedule):
    errors = descend(algorithm, 400, start=-TARGETS, schedule=schedule)
    assert max(errors) < 3 * TARGETS.abs().max()
    assert errors[-1] < 1e-5


@pytest.mark.parametrize("algorithm", [EXTRA, NIDS])
def test_a_cyclic_schedule_stays_exact(algorithm):
    assert descend(algorithm, 700, schedule=lambda step: (1 + np.cos(step / 9)) / 2)[-1] < 1e-4


def test_a_gradient_on_a_frozen_parameter_is_pointed_out():
    models = copies(small_network(), 4)
    optimizer = ATCDIGing(models, RING, 0.1)
    backward(models)
    nn.ModuleList(models).requires_grad_(False)
    with pytest.warns(UserWarning, match="requires_grad is off"):
        optimizer.step()


def frozen_apart():
    models = copies(small_network(), 4)
    nn.init.normal_(models[2][0].bias)
    return [model[0].requires_grad_(False) and model for model in models]


class Layers(nn.ModuleList):
    def forward(self, x):
        return x


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (frozen_apart, "frozen parameters differ"),
        (lambda: [small_network(seed) for seed in range(4)], "unrelated weights"),
        (lambda: Layers(nn.Linear(2, 2) for _ in range(4)), "model.parameters()"),
    ],
)
def test_a_doubtful_start_is_pointed_out(build, message):
    with pytest.warns(UserWarning, match=message):
        ATCDIGing(build(), RING, 0.1)


def test_a_sound_start_gets_no_warning():
    with warnings.catch_warnings(action="error"):
        for models in (
            nn.ModuleList(copies(small_network(), 4)),
            [nn.Linear(3, 1).double() for _ in range(4)],
        ):
            train(models, ATCDIGing(models, RING, 0.1), 200)


@pytest.mark.parametrize("form", [lambda model: model, lambda model: model.named_parameters()])
def test_layers_in_another_order_are_refused(form):
    models = [nn.ModuleDict([(n, nn.Linear(2, 2)) for n in order]) for order in ("ab", "ba")]
    with pytest.raises(ValueError, match=r"a\.weight would be mixed with b\.weight"):
        ATCDIGing([form(model) for model in models], Topology.ring(2), 0.1)


def test_a_resized_parameter_is_named():
    models = copies(nn.Embedding(5, 2), 4)
    optimizer = ATCDIGing(models, RING, 0.1)
    for model in models:
        model.weight.data = torch.ones(7, 2)
    with pytest.raises(ValueError, match=r"\(5, 2\).*\(7, 2\)"):
        optimizer.step()


@pytest.mark.filterwarnings("ignore")
def test_distributed_checkpoint_cannot_drop_the_tracker_unseen(tmp_path):
    models = copies(small_network(), 4)
    trained, fresh = (ATCDIGing(models, RING, 0.1) for _ in range(2))
    train(models, trained, 3)
    dcp.save(trained.state_dict(), checkpoint_id=tmp_path)
    state = fresh.state_dict()
    dcp.load(state, checkpoint_id=tmp_path)
    with pytest.raises(ValueError, match=r"lost algorithm/g, algorithm/y"):
        fresh.load_state_dict(state)


def test_state_dict_hooks_see_the_stored_form():
    models = copies(small_network(), 4)
    optimizer, seen = ATCDIGing(models, RING, 0.1), []
    train(models, optimizer, 2)
    optimizer.register_state_dict_post_hook(lambda _, saved: {"wrapped": saved}, prepend=True)
    optimizer.register_load_state_dict_pre_hook(lambda _, saved: saved["wrapped"])
    optimizer.register_load_state_dict_post_hook(lambda o: seen.append(o.state["progress"]["step"]))
    saved = optimizer.state_dict()
    train(models, optimizer, 2)
    optimizer.load_state_dict(saved)
    assert ("header" in saved["wrapped"]["state"], seen) == (True, [2])


def test_compiled_steps_and_stacks(caplog):
    stacks = [AgentStack(small_network(), 4) for _ in range(2)]
    compiled = torch.compile(stacks[1], backend="eager")
    plain, optimizer = ATCDIGing(stacks[0], RING, 0.1), ATCDIGing(compiled, RING, 0.1)
    for step, stack in zip(
        (plain.step, torch.compile(optimizer.step, backend="eager")), stacks, strict=True
    ):
        for _ in range(3):
            stack(torch.arange(24.0).view(4, 2, 3).double()).sum().backward()
            step()
    assert rows([optimizer.average_model(compiled)]).equal(rows([stacks[0].average()]))
    assert "Traceback" not in caplog.text


def test_buffers_of_unequal_size():
    models = copies(nn.Linear(2, 1), 4)
    for agent, model in enumerate(models):
        model.register_buffer("cache", torch.ones(agent + 1), persistent=False)
    optimizer = DGD(models, RING, 0.1)
    assert len(optimizer.average_model(models).cache) == 1
    for model in models:
        model.register_buffer("counts", model.cache.clone())
    with pytest.raises(ValueError, match="counts differs in shape"):
        optimizer.average_model(models)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_consolidated_state_brings_back_parameters_and_buffers(algorithm):
    model = nn.Sequential(nn.Linear(3, 2), nn.BatchNorm1d(2), nn.Linear(2, 1)).double()
    models, fresh = copies(model, 4), copies(model, 4)
    optimizer, resumed = algorithm(models, RING, 0.05), algorithm(fresh, RING, 0.05)
    train(models, optimizer, 3)
    optimizer.consolidate_state_dict()
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    train(models, optimizer, 3)
    train(fresh, resumed, 3)
    assert rows(fresh).equal(rows(models))
    assert fresh[3][1].running_mean.equal(models[3][1].running_mean)
    assert not optimizer.state_dict()["state"].get("model")


@pytest.mark.parametrize(
    ("backends", "expected"),
    [
        ("cpu:gloo,cuda:gloo", (False, False)),
        ("cuda:nccl", (True, True)),
        ("cpu:gloo,cuda:nccl", (False, True)),
    ],
)
def test_messages_lie_where_the_backend_reads_them(backends, expected):
    assert tuple(sends_from_gpu(backends, on_gpu) for on_gpu in (False, True)) == expected
