"""What users do with torch.optim.SGD, done with every algorithm."""

import copy
import io
import math

import numpy as np
import pytest
import torch
from reference import TRANSCRIPTIONS
from support import (
    ALGORITHMS,
    EXACT,
    assert_near,
    backward,
    batch,
    copies,
    rows,
    small_network,
    steps_for,
    train,
)
from torch import nn
from torch.optim import lr_scheduler

from dlearn import DGD, ATCDIGing, Topology

N = 4
RING = Topology.ring(N)
every = pytest.mark.parametrize("algorithm", ALGORITHMS)


def build(algorithm, form=lambda models: models, topology=RING, **options):
    models = [small_network(seed) for seed in range(N)]
    return models, algorithm(form(models), topology, steps_for(algorithm, N), **options)


def plain(algorithm, count, **options):
    models, optimizer = build(algorithm, **options)
    train(models, optimizer, count)
    return rows(models)


def stored(value):
    buffer = io.BytesIO()
    torch.save(value, buffer)
    return buffer.getvalue()


@every
@pytest.mark.parametrize("options", [{}, {"momentum": 0.9, "weight_decay": 0.1}])
def test_one_agent_is_sgd(algorithm, options):
    ours, theirs = copies(small_network(), 2)

    def groups(model):
        head = {"params": model[2].parameters(), "lr": 0.02, "momentum": 0.5, "weight_decay": 0}
        return [{"params": model[0].parameters()}, head]

    train([ours], algorithm(groups(ours), Topology.ring(1), 0.1, **options), 20)
    train([theirs], torch.optim.SGD(groups(theirs), 0.1, **options), 20)
    assert_near(rows([ours]), rows([theirs]), 1e-14)


@pytest.mark.parametrize(
    "form",
    [
        nn.ModuleList,
        lambda models: (model.parameters() for model in models),
        lambda models: [model.named_parameters() for model in models],
        lambda models: [
            [{"params": m[0].parameters()}, {"params": m[2].parameters()}] for m in models
        ],
    ],
)
def test_all_forms_of_params_agree(form):
    assert_near(plain(ATCDIGing, 5, form=form), plain(ATCDIGing, 5))


def test_the_tracker_follows_momentum_and_decay():
    targets, lr = np.arange(N)[:, None], np.array(steps_for(ATCDIGing, N))[:, None]
    x = [torch.ones(1, dtype=torch.float64, requires_grad=True) for _ in range(N)]
    optimizer = ATCDIGing([[own] for own in x], RING, lr[:, 0], momentum=0.8, weight_decay=0.3)
    w, expected = RING.matrix().numpy(), np.ones((N, 1))
    y = m = 1.3 * expected - targets
    for _ in range(15):
        for own, target in zip(x, targets, strict=True):
            own.grad = own.detach() - target[0]
        optimizer.step()
        expected = w @ (expected - lr * y)
        new = 0.8 * m + 1.3 * expected - targets
        y, m = w @ (y + new - m), new
    assert_near(torch.stack(x).detach(), expected)


@every
def test_groups_have_their_own_steps_per_agent(algorithm):
    first, second = steps_for(algorithm, N), steps_for(algorithm, N, 0.2)[::-1]
    x = [[torch.zeros(2, dtype=torch.float64, requires_grad=True) for _ in "ab"] for _ in range(N)]
    groups = [
        [{"params": a}, {"params": b, "lr": lr}] for (a, b), lr in zip(x, second, strict=True)
    ]
    optimizer = algorithm(groups, RING, first)
    for _ in range(8):
        for agent, own in enumerate(x):
            for tensor in own:
                tensor.grad = tensor.detach() - agent
        optimizer.step()
    for index, lr in enumerate((first, second)):
        expected = TRANSCRIPTIONS[algorithm.__name__](
            lambda k: RING.matrix().numpy(),
            lambda x: x - np.arange(N)[:, None],
            np.zeros((N, 2)),
            np.array(lr)[:, None],
            8,
        )
        assert_near(torch.stack([own[index] for own in x]).detach(), expected)


@pytest.mark.parametrize("algorithm", EXACT)
@pytest.mark.parametrize("change", ["add group", "thaw", "edit", "new steps", "cast"])
def test_the_limit_survives_a_change_midway(algorithm, change):
    inputs, targets = (torch.cat(part) for part in zip(*map(batch, range(N)), strict=True))
    best = torch.linalg.lstsq(torch.cat([inputs, torch.ones(len(inputs), 1)], 1), targets)[0]
    models = copies(nn.Linear(3, 1).double(), N)
    params = [[model.weight] for model in models] if change == "add group" else models
    optimizer = algorithm(params, RING, steps_for(algorithm, N, 0.1))
    for model in models:
        model.bias.requires_grad_(change != "thaw")
    train(models, optimizer, 7)
    if change == "add group":
        optimizer.add_param_group({"params": [model.bias for model in models]})
    elif change == "edit":
        models[1].load_state_dict(nn.Linear(3, 1).state_dict())
    elif change == "new steps":
        optimizer.step_sizes = steps_for(algorithm, N, 0.08)[::-1]
    for model in models:
        model.bias.requires_grad_()
        if change == "cast":
            model.float().double()
    train(models, optimizer, 550)
    assert_near(rows(models), best.T.expand(N, -1), 1e-8)


@every
def test_closures_hooks_accumulation_and_zeroing_in_place(algorithm):
    models, optimizer = build(algorithm)
    calls = []
    optimizer.register_step_pre_hook(lambda *_: calls.append("before"))
    optimizer.register_step_post_hook(lambda *_: calls.append("after"))

    def closure():
        optimizer.zero_grad(set_to_none=False)
        backward(models)
        backward(models)
        for model in models:
            for parameter in model.parameters():
                parameter.grad /= 2
        return 7

    assert [optimizer.step(closure) for _ in range(6)] == [7] * 6
    assert calls == ["before", "after"] * 6
    assert_near(rows(models), plain(algorithm, 6))


def test_clipping_bounds_the_step_and_step_leaves_gradients_alone():
    models = copies(small_network(), N)
    optimizer, before = ATCDIGing(models, RING, 1.0, weight_decay=1e-12), rows(models)
    backward(models)
    for model in models:
        nn.utils.clip_grad_norm_(model.parameters(), 0.01)
    gradient = models[0][0].weight.grad.clone()
    optimizer.step()
    assert 0 < (rows(models) - before).norm(dim=1).max() <= 0.01
    assert models[0][0].weight.grad.equal(gradient)


@every
@pytest.mark.parametrize(
    "schedule",
    [
        lambda o: lr_scheduler.StepLR(o, 2, 0.5),
        lambda o: lr_scheduler.LambdaLR(o, lambda k: k / 8),
        lambda o: lr_scheduler.CosineAnnealingLR(o, 6, eta_min=0.01),
        lambda o: lr_scheduler.OneCycleLR(o, 0.1, total_steps=10),
        lambda o: lr_scheduler.CyclicLR(o, 0.01, 0.1, 3),
    ],
)
def test_schedulers_keep_the_ratios(algorithm, schedule):
    models, optimizer = build(algorithm)
    lr = np.array(optimizer.step_sizes)
    twin = torch.optim.SGD(small_network().parameters(), lr.max())
    schedulers = schedule(optimizer), schedule(twin)
    for _ in range(8):
        assert_near(optimizer.step_sizes, twin.param_groups[0]["lr"] * lr / lr.max())
        train(models, optimizer, 1)
        twin.step()
        for scheduler in schedulers:
            scheduler.step()
    assert rows(models).isfinite().all()


def test_a_scheduled_step_is_the_one_taken():
    x = torch.zeros(1, requires_grad=True)
    optimizer = ATCDIGing([x], Topology.ring(1), 1.0)
    scheduler = lr_scheduler.ExponentialLR(optimizer, 0.5)
    for _ in range(3):
        x.grad = torch.ones(1)
        optimizer.step()
        scheduler.step()
    assert x.item() == -1.75


@every
def test_frozen_parameters_stay_untouched(algorithm):
    models, optimizer = build(algorithm, weight_decay=0.1, momentum=0.5)
    train(models, optimizer, 2)
    heads = [model[2].requires_grad_(False) for model in models]
    frozen, before = rows(heads), rows(models)
    train(models, optimizer, 3)
    assert rows(heads).equal(frozen)
    assert not rows(models).equal(before)


@every
def test_a_parameter_thaws_with_the_state_that_it_froze_with(algorithm):
    """Two separable parameters that take turns end as if each had trained alone."""
    x = [[torch.zeros(2, dtype=torch.float64, requires_grad=True) for _ in "ab"] for _ in range(N)]
    lr = steps_for(algorithm, N)
    optimizer = algorithm(x, RING, lr)
    for turn in [0, 1] * 6:
        for agent, own in enumerate(x):
            own[turn].requires_grad_().grad = own[turn].detach() - agent
            own[1 - turn].requires_grad_(False).grad = None
        optimizer.step()
        optimizer.load_state_dict(optimizer.state_dict())
    expected = TRANSCRIPTIONS[algorithm.__name__](
        lambda k: RING.matrix().numpy(),
        lambda x: x - np.arange(N)[:, None],
        np.zeros((N, 2)),
        np.array(lr)[:, None],
        6,
    )
    assert_near(torch.stack([own[0] for own in x]).detach(), expected)


def test_a_step_in_inference_mode_and_a_cleared_state():
    models, optimizer = build(ATCDIGing)
    backward(models)
    with torch.inference_mode():
        optimizer.step()
    train(models, optimizer, 2)
    assert rows(models).equal(plain(ATCDIGing, 3))
    twins = copy.deepcopy(models)
    optimizer.state.clear()
    train(models, optimizer, 2)
    train(twins, ATCDIGing(twins, RING, optimizer.step_sizes), 2)
    assert_near(rows(models), rows(twins))


@every
def test_a_missing_gradient_counts_as_zero(algorithm):
    results = []
    for blank in (lambda p: None, torch.zeros_like):
        models, optimizer = build(algorithm)
        for step in range(6):
            optimizer.zero_grad()
            backward(models)
            for parameter in models[step % N][step % 2 * 2].parameters():
                parameter.grad = blank(parameter)
            optimizer.step()
        results.append(rows(models))
    assert results[0].equal(results[1])


class Awkward(nn.Module):
    """Tied weights, a sparse embedding, odd layouts and several dtypes."""

    def __init__(self, odd):
        super().__init__()
        torch.manual_seed(0)
        self.words = nn.Embedding(5, 3, sparse=odd).double()
        self.first, self.second = nn.Linear(3, 3).double(), nn.Linear(3, 3).double()
        self.second.weight = self.first.weight
        self.kernel = nn.Parameter(torch.randn(2, 3, 2, 2, dtype=torch.float64))
        self.turned = nn.Parameter(torch.randn(3, 2, dtype=torch.float64))
        self.gain = nn.Parameter(torch.tensor(0.5))
        self.phase = nn.Parameter(torch.tensor([0.5 + 1j], dtype=torch.complex128))
        if odd:
            self.kernel.data = self.kernel.data.to(memory_format=torch.channels_last)
            self.turned.data = self.turned.data.T.contiguous().T

    def forward(self, inputs):
        hidden = self.second(self.first(inputs + self.words(torch.tensor(2))).tanh())
        out = hidden @ (self.turned + self.kernel.mean((2, 3)).T)
        return out.sum(1, keepdim=True) * self.gain + self.phase.abs()


@every
def test_awkward_models_train_like_plain_ones(algorithm):
    odd, usual = copies(Awkward(True), N), copies(Awkward(False), N)
    for models in (odd, usual):
        train(models, algorithm(models, RING, 0.02), 5)
    assert_near(rows(odd), rows(usual))
    assert odd[0].kernel.is_contiguous(memory_format=torch.channels_last)
    assert odd[0].gain.dtype == torch.float32
    assert all(
        not a.equal(b) for a, b in zip(odd[0].parameters(), Awkward(True).parameters(), strict=True)
    )


def test_one_awkward_agent_is_sgd():
    ours, theirs = Awkward(True), Awkward(True)
    train([ours], ATCDIGing(ours.parameters(), Topology.ring(1), 0.02), 5)
    train([theirs], torch.optim.SGD(theirs.parameters(), 0.02), 5)
    assert_near(rows([ours]), rows([theirs]), 1e-6)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_keeps_an_exact_float32_tracker(dtype):
    x = [torch.zeros(50, dtype=dtype, requires_grad=True) for _ in range(N)]
    optimizer = ATCDIGing([[own] for own in x], RING, 0.01)
    torch.manual_seed(0)
    for _ in range(100):
        for own in x:
            own.grad = torch.randn(50).to(dtype)
        optimizer.step()
    optimizer.load_state_dict(optimizer.state_dict())
    tracker = optimizer.state["algorithm"]["y"]
    assert (tracker.dtype, x[0].dtype) == (torch.float32, dtype)
    assert_near(tracker.sum(0), sum(own.grad.float() for own in x), 2e-5)


@every
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_bad_gradient_raises_and_changes_nothing(algorithm, bad):
    options = {"momentum": 0.5}
    if not algorithm.needs_static_undirected:
        options["topology"] = RING.with_link_failures(0.5)
    models, optimizer = build(algorithm, **options)
    train(models, optimizer, 3)
    models[2][2].bias.grad[0] = bad
    with pytest.raises(FloatingPointError, match="agent 2"):
        optimizer.step()
    train(models, optimizer, 3)
    assert rows(models).equal(plain(algorithm, 6, **options))


def test_large_finite_gradients_are_not_taken_for_infinite():
    x = torch.zeros(4, requires_grad=True)
    x.grad = torch.full((4,), 3e38)
    DGD([x], Topology.ring(1), 1e-38).step()
    assert_near(x.detach(), -3, 1e-5)


@pytest.mark.parametrize("unscale_first", [False, True])
def test_grad_scaler_unscales_and_skips_overflows(unscale_first):
    models, optimizer = build(ATCDIGing)
    scaler = torch.amp.GradScaler("cpu", init_scale=1024)
    for step in range(5):
        optimizer.zero_grad()
        for agent, model in enumerate(models):
            inputs, targets = batch(agent)
            scaler.scale((model(inputs) - targets).square().mean() / 2).backward()
        if step == 2:
            models[1][0].bias.grad[0] = math.inf
        if unscale_first:
            scaler.unscale_(optimizer)
        scaler.step(optimizer)
        scaler.update()
    assert_near(rows(models), plain(ATCDIGing, 4))


@every
@pytest.mark.parametrize("convert", [list, np.array, torch.tensor, lambda lr: np.float32(lr[0])])
def test_state_round_trips(algorithm, convert):
    topology = RING if algorithm.needs_static_undirected else RING.with_link_failures(0.5)
    models = [small_network(seed) for seed in range(N)]
    optimizer = algorithm(models, topology, convert(steps_for(algorithm, N)), momentum=0.5)
    train(models, optimizer, 3)
    loaded = torch.load(io.BytesIO(stored(optimizer.state_dict())), weights_only=True)
    twins = []
    for source in (loaded, loaded, optimizer.state_dict()):
        twin = copy.deepcopy(models)
        twins.append((twin, algorithm(twin, topology, 1.0)))
        twins[-1][1].load_state_dict(source)
    twins.append(copy.deepcopy((models, optimizer)))
    train(models, optimizer, 4)
    for twin, restored in twins:
        train(twin, restored, 4)
        assert rows(twin).equal(rows(models))


def test_a_mismatched_state_is_refused():
    models, optimizer = build(ATCDIGing)
    train(models, optimizer, 2)
    saved = optimizer.state_dict()
    others = {
        "algorithm": DGD(models, RING, 0.1),
        "number of agents": ATCDIGing(models[:3], Topology.ring(3), 0.1),
        "shapes": ATCDIGing(copies(nn.Linear(2, 2), N), RING, 0.1),
    }
    for name, other in others.items():
        with pytest.raises(ValueError, match=name):
            other.load_state_dict(saved)
    with pytest.raises(ValueError, match="not saved by a dlearn"):
        optimizer.load_state_dict(torch.optim.SGD(models[0].parameters(), 0.1).state_dict())
    saved["state"]["header"]["version"] = 99
    with pytest.raises(ValueError, match="version 99"):
        optimizer.load_state_dict(saved)


def test_one_model_is_saved_alone():
    models, optimizer = build(ATCDIGing)
    before = len(stored(models[0].state_dict()))
    train(models, optimizer, 2)
    assert len(stored(models[0].state_dict())) == before


def test_average_and_consensus_error():
    models = [nn.Sequential(nn.Linear(3, 2), nn.BatchNorm1d(2)).double() for _ in range(N)]
    for agent, model in enumerate(models):
        for _ in range(agent):
            model(batch(agent)[0])
    optimizer, x = ATCDIGing(models, RING, 0.1), rows(models)
    mean = optimizer.average_model(models)
    assert_near(rows([mean])[0], x.mean(0))
    assert_near(mean[1].running_mean, sum(model[1].running_mean for model in models) / N)
    assert mean[1].num_batches_tracked == 3
    assert rows(models).equal(x)
    assert optimizer.consensus_error() == pytest.approx(((x - x.mean(0)).norm() / x.norm()).item())


def partly_frozen():
    models = copies(small_network(), N)
    models[2][0].requires_grad_(False)
    return models


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"params": copies(small_network(), 3)}, "4 agents, but params holds 3"),
        ({"params": small_network().parameters()}, "params holds 1"),
        ({"params": []}, "empty"),
        ({"params": [small_network()] * N}, "agents 0 and 1 share"),
        ({"params": [*copies(small_network(), 3), nn.Linear(3, 1)]}, "same shapes: agent 3"),
        ({"params": partly_frozen()}, "frozen on agent 2"),
        ({"lr": [0.1, 0.1]}, "2 step sizes for 4 agents"),
        (
            {
                "params": [{"params": [nn.Linear(1, 1)], "maximize": True}],
                "topology": Topology.ring(1),
            },
            "maximize",
        ),
        ({"params": [nn.LazyLinear(1) for _ in range(N)]}, "lazy"),
        ({"lr": -1}, "not negative, got -1"),
        ({"lr": [0.1, math.nan, 0.1, 0.1]}, "nan for agent 1"),
        ({"lr": math.inf}, "finite"),
        ({"lr": "auto"}, "solve"),
        ({"momentum": -0.1}, "momentum"),
        ({"weight_decay": math.nan}, "weight_decay"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        ATCDIGing(
            **{"params": copies(small_network(), N), "topology": RING, "lr": 0.1, **arguments}
        )
