"""What scripts do with an optimizer beyond `step()`, when it is another one's local step."""

import copy

import pytest
import torch
from support import assert_near, batch, copies, rows, small_network, train
from torch import nn, optim

from dlearn import AgentStack, ATCDIGing, LocalDIGing, Topology
from dlearn.tensors import from_bytes, to_bytes

ONE, RING = Topology.ring(1), Topology.ring(4)


def ours_and_theirs(kind, groups=lambda model: model.parameters(), **options):
    """One agent of dlearn round `kind`, and `kind` itself, each with its model."""
    ours, theirs = copies(small_network(), 2)
    return [
        (ours, ATCDIGing(groups(ours), ONE, 0.02, optimizer_class=kind, **options)),
        (theirs, kind(groups(theirs), lr=0.02, **options)),
    ]


def assert_alike(pairs):
    assert_near(*(rows([model]) for model, _ in pairs))


def test_one_schedule_free_agent_is_that_optimizer():
    pairs = ours_and_theirs(pytest.importorskip("schedulefree").AdamWScheduleFree)
    for _ in range(2):
        for model, optimizer in pairs:
            optimizer.train()
            train([model], optimizer, 5)
        trained = rows([model])
        for _, optimizer in pairs:
            optimizer.eval()
            optimizer.eval()
            optimizer.load_state_dict(from_bytes(to_bytes(optimizer.state_dict())))
            assert optimizer.param_groups[0]["train_mode"] is False
        assert (rows([model]) - trained).abs().max() > 1e-3
        assert_alike(pairs)


@pytest.mark.parametrize("options", [{}, {"local_steps": 4, "outer_momentum": 0}])
def test_schedule_free_agents_reach_the_pooled_model(options):
    kind = pytest.importorskip("schedulefree").AdamWScheduleFree
    inputs, targets = (torch.cat(part) for part in zip(*map(batch, range(4)), strict=True))
    best = torch.linalg.lstsq(nn.functional.pad(inputs, (0, 1), value=1), targets)[0]
    models = copies(nn.Linear(3, 1).double(), 4)
    algorithm = LocalDIGing if options else ATCDIGing
    optimizer = algorithm(models, RING, 0.1, optimizer_class=kind, **options)
    optimizer.train()
    train(models, optimizer, 300)
    optimizer.eval()
    assert_near(rows([optimizer.average_model(models)]), best.T, 0.02)


class Compiled(optim.SGD):
    """Like torchao's optimizers, it needs its step as a tensor."""

    def add_param_group(self, group):
        super().add_param_group({**group, "lr": torch.tensor(group.get("lr", 0.02)).double()})

    def step(self):
        assert all(isinstance(group["lr"], torch.Tensor) for group in self.param_groups)
        super().step()


@pytest.mark.parametrize("lr", [0.02, torch.tensor(0.02)])
def test_a_step_size_that_is_a_tensor_stays_one(lr):
    results = []
    for options in ({"optimizer_class": Compiled}, {}):
        models = copies(small_network(), 4)
        optimizer = ATCDIGing(models, RING, lr, **options)
        scheduler = optim.lr_scheduler.ExponentialLR(optimizer, 0.8)
        for _ in range(4):
            train(models, optimizer, 1)
            scheduler.step()
        results.append(rows(models))
    assert_near(*results)


class TwoRules(optim.Optimizer):
    """Like the classes that join Muon and Adam: no `lr`, and each group says its kind."""

    def __init__(self, groups):
        assert [group["by_sign"] for group in groups] == [True, False]
        for group in groups:
            group.setdefault("scale", 2.0 if group["by_sign"] else 0.5)
            assert group.keys() == {"params", "lr", "by_sign", "scale"}
            assert all((p.ndim == 2) == group["by_sign"] for p in group["params"])
        super().__init__(groups, {})

    @torch.no_grad()
    def step(self):
        for group in self.param_groups:
            for p in group["params"]:
                p -= group["lr"] * group["scale"] * (p.grad.sign() if group["by_sign"] else p.grad)


def test_a_class_that_needs_kinds_of_groups():
    def groups(model):
        weights, biases = ([p for p in model.parameters() if p.ndim == ndim] for ndim in (2, 1))
        return [
            {"params": weights, "by_sign": True, "lr": 0.01},
            {"params": biases, "by_sign": False, "lr": 0.1},
        ]

    ours, theirs = copies(small_network(), 2)
    pairs = [
        (ours, ATCDIGing(groups(ours), ONE, 1.0, optimizer_class=TwoRules)),
        (theirs, TwoRules(groups(theirs))),
    ]
    for model, optimizer in pairs:
        train([model], optimizer, 3)
        optimizer.state.clear()
        optimizer.param_groups[0]["scale"] *= 3
        train([model], optimizer, 3)
    assert_alike(pairs)


def test_a_class_that_makes_its_own_groups_is_refused():
    class Splitting(optim.SGD):
        def __init__(self, groups, lr):
            super().__init__([{"params": [p]} for p in groups[0]["params"]], lr)

    with pytest.raises(ValueError, match="makes 4 parameter groups of the 1 given"):
        ATCDIGing(small_network(), ONE, 0.1, optimizer_class=Splitting)


class Estimating(optim.SGD):
    """Like Prodigy, it keeps an estimate in its group, and steps by it."""

    def __init__(self, params, lr):
        super().__init__(params, lr)
        self.defaults["d"] = self.param_groups[0]["d"] = 1.0

    def step(self):
        [group] = self.param_groups
        group["d"] += group["params"][0].grad.norm().item()
        for p in group["params"]:
            p.data -= group["lr"] * p.grad / group["d"]


def test_notes_in_groups_are_shown_and_can_be_set():
    pairs = ours_and_theirs(Estimating)
    for model, optimizer in pairs:
        train([model], optimizer, 3)
        optimizer.param_groups[0]["d"] /= 2
        train([model], optimizer, 3)
    ours, theirs = (optimizer.param_groups[0]["d"] for _, optimizer in pairs)
    assert ours == pytest.approx(theirs, rel=1e-12)
    assert_alike(pairs)


def test_one_agents_notes_reach_no_other():
    models, fresh = copies(small_network(), 4), copies(small_network(), 4)
    optimizer, resumed = (
        ATCDIGing(own, RING, 0.1, optimizer_class=Estimating) for own in (models, fresh)
    )
    train(models, optimizer, 3)
    optimizer.consolidate_state_dict()
    saved = optimizer.state_dict()
    saved["param_groups"][0]["d"] = 99.0  # as if another rank had written the file
    resumed.load_state_dict(saved)
    train(models, optimizer, 3)
    train(fresh, resumed, 3)
    assert rows(fresh).equal(rows(models))
    inner = resumed.state_dict()["state"]["local"]["optimizers"]
    assert len({one["param_groups"][0]["d"] for one in inner}) == 4


RESETS = {
    "replace": lambda state, p: state.__setitem__(p, {}),
    "delete": lambda state, p: state.pop(p),
    "clear": lambda state, p: state[p].clear(),
}
EDITS = {
    "zero": lambda state, p: state[p]["exp_avg"].zero_(),
    "assign": lambda state, p: state[p].update(exp_avg_sq=torch.ones_like(p)),
}


@pytest.mark.parametrize("edit", {**RESETS, **EDITS}.values())
@pytest.mark.parametrize("then", ["step", "save", "copy", "freeze"])
def test_an_edit_of_a_parameters_state_is_that_of_adam(edit, then):
    pairs = ours_and_theirs(optim.Adam)
    for index, (model, optimizer) in enumerate(pairs):
        for _ in range(2):
            train([model], optimizer, 3)
            edit(optimizer.state, model[0].weight)
            if then == "save":
                optimizer.load_state_dict(copy.deepcopy(optimizer.state_dict()))
            elif then == "copy":
                model, optimizer = pairs[index] = copy.deepcopy((model, optimizer))
            elif then == "freeze":
                model[2].bias.requires_grad_(not model[2].bias.requires_grad)
        train([model], optimizer, 3)
    assert_alike(pairs)


@pytest.mark.parametrize("reset", RESETS.values())
@pytest.mark.parametrize("options", [{}, {"optimizer_class": optim.SGD}])
@pytest.mark.parametrize("is_stacked", [False, True])
def test_a_reset_reaches_momentum_and_stacks(reset, options, is_stacked):
    ours, theirs = copies(small_network(), 2)
    ours = AgentStack(ours, 1) if is_stacked else ours
    inputs, targets = (part[None] for part in batch(0))
    for model, optimizer in (
        (ours, ATCDIGing(ours, ONE, 0.05, momentum=0.9, **options)),
        (theirs, optim.SGD(theirs.parameters(), 0.05, momentum=0.9)),
    ):
        for step in range(9):
            optimizer.zero_grad()
            (model(inputs) - targets).square().mean().backward()
            optimizer.step()
            if step % 3 == 1:
                reset(optimizer.state, list(model.parameters())[2])
    assert_near(rows([ours]), rows([theirs]))


def test_the_shown_state_is_stored_once():
    (model, optimizer), _ = ours_and_theirs(optim.Adam)
    train([model], optimizer, 1)
    assert all(isinstance(key, str) for key in optimizer.state_dict()["state"])
    assert optimizer.state[model[0].bias]["step"] == 1


def test_an_exchange_may_come_before_or_after_eval():
    kind, results = pytest.importorskip("schedulefree").AdamWScheduleFree, []
    for order in (1, -1):
        models = copies(small_network(), 4)
        optimizer = LocalDIGing(models, RING, 0.05, local_steps=4, optimizer_class=kind)
        optimizer.train()
        train(models, optimizer, 6)
        for call in (optimizer.exchange, optimizer.eval)[::order]:
            call()
        results.append(rows(models))
    assert_near(*results)
