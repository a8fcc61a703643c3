"""`optimizer_class=`: a torch optimizer as each agent's local step."""

import copy

import numpy as np
import pytest
import torch
from support import assert_near, batch, copies, rows, small_network, steps_for, summary, train
from torch import nn, optim

from dlearn import (
    DGD,
    EXTRA,
    NIDS,
    AgentStack,
    ATCDIGing,
    DIGing,
    FastATCDIGing,
    FastNIDS,
    PushDIGing,
    Topology,
)

RING = Topology.ring(4)
every = pytest.mark.parametrize("algorithm", [ATCDIGing, DIGing, DGD])
CLASSES = [
    (optim.AdamW, {}),
    (optim.Adam, {"betas": (0.8, 0.9), "amsgrad": True, "weight_decay": 0.1}),
    (optim.SGD, {"momentum": 0.9, "nesterov": True, "foreach": True}),
    (optim.RMSprop, {"momentum": 0.5}),
    (optim.Adagrad, {}),
    (optim.Adafactor, {}),
    (optim.NAdam, {}),
]


@every
@pytest.mark.parametrize(("kind", "options"), CLASSES)
def test_one_agent_is_that_optimizer(algorithm, kind, options):
    ours, theirs = copies(small_network(), 2)

    def groups(model):
        return [{"params": model[0].parameters()}, {"params": model[2].weight, "weight_decay": 0.3}]

    pair = (
        algorithm(groups(ours), Topology.ring(1), 0.02, optimizer_class=kind, **options),
        kind(groups(theirs), 0.02, **options),
    )
    for model, optimizer in zip((ours, theirs), pair, strict=True):
        cycles = "betas" in optimizer.defaults or "momentum" in optimizer.defaults
        scheduler = optim.lr_scheduler.OneCycleLR(optimizer, 0.05, 12, cycle_momentum=cycles)
        for step in range(10):
            model[0].requires_grad_(step not in (3, 4))
            train([model], optimizer, 1)
            scheduler.step()
        if kind is not optim.Adagrad:  # which sets its state up only in its constructor
            optimizer.add_param_group({"params": [model[2].bias], "lr": 0.01})
        model.zero_grad()
        train([model], optimizer, 3)
    assert_near(rows([ours]), rows([theirs]))


@every
def test_sgd_gives_the_papers_iterates(algorithm):
    results = []
    for options in ({}, {"optimizer_class": optim.SGD}):
        models = copies(small_network(), 4)
        train(models, algorithm(models, RING, steps_for(algorithm, 4), **options), 20)
        results.append(rows(models))
    assert_near(*results)


def test_tracked_adamw_is_its_equations():
    targets, lr = (
        np.random.default_rng(0).normal(size=(4, 3)),
        np.array([[0.1], [0.2], [0.1], [0.3]]),
    )
    x = [torch.zeros(3, dtype=torch.float64, requires_grad=True) for _ in range(4)]
    optimizer = ATCDIGing([[own] for own in x], RING, lr[:, 0], optimizer_class=optim.AdamW)
    w, expected, m, v, y = RING.matrix().numpy(), np.zeros((4, 3)), 0, 0, -targets
    for k in range(1, 16):
        for own, target in zip(x, targets, strict=True):
            own.grad = own.detach() - torch.tensor(target)
        optimizer.step()
        m, v = 0.9 * m + 0.1 * y, 0.999 * v + 0.001 * y**2
        move = m / (1 - 0.9**k) / (np.sqrt(v / (1 - 0.999**k)) + 1e-8)
        new = w @ (expected * (1 - 0.01 * lr) - lr * move)
        expected, y = new, w @ (y + new - expected)
    assert_near(torch.stack(x).detach(), expected)


@pytest.mark.parametrize("algorithm", [ATCDIGing, DIGing])
def test_a_preconditioner_per_agent_keeps_the_limit(algorithm):
    inputs, targets = (torch.cat(part) for part in zip(*map(batch, range(4)), strict=True))
    best = torch.linalg.lstsq(torch.cat([inputs, torch.ones(len(inputs), 1)], 1), targets)[0]
    models = copies(nn.Linear(3, 1).double(), 4)
    train(models, algorithm(models, RING, 0.3, optimizer_class=optim.Adagrad), 500)
    assert_near(rows(models), best.T.expand(4, -1), 1e-8)


class Normalised(optim.Optimizer):
    """Looks at all of its parameters at once, and keeps notes in its group."""

    def __init__(self, params, lr, count=0):
        super().__init__(params, {"lr": lr, "count": count})

    def step(self):
        [group] = self.param_groups
        group["count"] += 1
        norm = torch.cat([p.grad.flatten() for p in group["params"]]).norm()
        for p in group["params"]:
            p -= group["lr"] * p.grad / norm / group["count"]


@pytest.mark.parametrize("kind", [optim.Adafactor, Normalised])
def test_a_stack_is_a_list_of_models_and_its_state_round_trips(kind):
    models, stack = copies(small_network(), 4), AgentStack(small_network(), 4)
    train(models, ATCDIGing(models, RING, 0.05, optimizer_class=kind), 6)
    inputs, targets = map(torch.stack, zip(*map(batch, range(4)), strict=True))
    optimizer = ATCDIGing(stack, RING, 0.05, optimizer_class=kind)
    for step in range(6):
        optimizer.zero_grad()
        ((stack(inputs) - targets).square().mean((1, 2)).sum() / 2).backward()
        optimizer.step()
        if step == 1:
            saved, optimizer = (
                optimizer.state_dict(),
                ATCDIGing(stack, RING, 1, optimizer_class=kind),
            )
            optimizer.load_state_dict(saved)
        if step == 3:
            stack, optimizer = copy.deepcopy((stack, optimizer))
    assert_near(rows(map(stack.agent, range(4))), rows(models))


def test_a_cast_takes_the_local_state_along():
    models = copies(small_network().float(), 4)
    optimizer = ATCDIGing(models, RING, 0.01, optimizer_class=optim.Adam)
    optimizer.step()
    before = rows([model.double() for model in models])
    train(models, optimizer, 2)
    assert 0 < (rows(models) - before).abs().max() < 0.03


def test_what_would_be_wrong_is_refused():
    models = copies(small_network(), 4)
    for algorithm in (PushDIGing, EXTRA, NIDS, FastATCDIGing, FastNIDS):
        with pytest.raises(ValueError, match="Use ATCDIGing, DIGing or DGD"):
            algorithm(models, RING, 0.1, optimizer_class=optim.Adam)
    for kind in (optim.LBFGS, optim.SparseAdam, DGD):
        with pytest.raises(ValueError, match="cannot be the local step"):
            ATCDIGing(models, RING, 0.1, optimizer_class=kind)
    with pytest.raises(TypeError, match="'betas'"):
        ATCDIGing(models, RING, 0.1, betas=(0.9, 0.9))
    with pytest.raises(ValueError, match="optimizer_class: None was saved"):
        ATCDIGing(models, RING, 0.1, optimizer_class=optim.Adam).load_state_dict(
            ATCDIGing(models, RING, 0.1).state_dict()
        )


def test_the_command_has_a_sound_default_step(command):
    settings = ["data=digits", "problem=mlp", "partition=sorted", "agents=5", "steps=200"]
    result = command(*settings, "optimizer=adamw", "max_grad_norm=5")
    assert summary(result.folder)["agents_test_accuracy"] > 0.93
    assert "neural problems" in command("optimizer=adamw", code=1).err


class Rebinding(optim.SGD):
    """Replaces the tensors that torch's own optimizers change in place."""

    def step(self):
        [group] = self.param_groups
        for p in group["params"]:
            p.grad = 2 * p.grad
            p.grad.data = p.grad.data / 2
            p.data = p.data - group["lr"] * p.grad


def test_an_optimizer_may_replace_its_tensors():
    ours, plain = copies(small_network(), 4), copies(small_network(), 4)
    train(ours, ATCDIGing(ours, RING, 0.1, optimizer_class=Rebinding), 5)
    train(plain, ATCDIGing(plain, RING, 0.1), 5)
    assert_near(rows(ours), rows(plain))


def test_options_that_changed_after_the_last_step_survive_a_resume():
    models, fresh = copies(small_network(), 4), copies(small_network(), 4)
    optimizer, resumed = (
        ATCDIGing(m, RING, 0.1, optimizer_class=optim.Adam) for m in (models, fresh)
    )
    train(models, optimizer, 3)
    optimizer.consolidate_state_dict()
    optimizer.param_groups[0].update(lr=0.01, betas=(0.5, 0.9))
    resumed.load_state_dict(optimizer.state_dict())
    train(models, optimizer, 3)
    train(fresh, resumed, 3)
    assert rows(fresh).equal(rows(models))


def test_state_from_the_constructor_is_there_at_every_start():
    class Halving(torch.optim.Optimizer):
        def __init__(self, params, lr):
            super().__init__(params, {"lr": lr})
            self.state[self.param_groups[0]["params"][0]]["share"] = 1.0

        def step(self, closure=None):
            [p] = self.param_groups[0]["params"]
            p.sub_(self.state[p]["share"] * p.grad)
            self.state[p]["share"] /= 2

    x = torch.zeros(1, requires_grad=True)
    x.grad = torch.ones(1)
    optimizer = ATCDIGing([x], Topology.complete(1), 1.0, optimizer_class=Halving)
    for expected in (-1.5, -3.0):
        optimizer.step()
        optimizer.step()
        assert x.item() == expected
        optimizer.state.clear()
