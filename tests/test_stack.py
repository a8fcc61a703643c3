import copy

import pytest
import torch
from support import ALGORITHMS, assert_near, batch, rows, small_network, steps_for, train
from torch import nn

from dlearn import AgentStack, ATCDIGing, Topology
from dlearn.modules import copy_module

N = 3


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell, self.norm = nn.LSTM(1, 2, batch_first=True), nn.BatchNorm1d(2)

    def forward(self, inputs):
        return self.norm(self.cell(inputs[..., None])[0][:, -1]).sum(1, keepdim=True)


class Branching(nn.Module):
    """It fails under vmap only after it has changed its buffers."""

    def __init__(self):
        super().__init__()
        self.norm, self.out = nn.BatchNorm1d(3, momentum=None), nn.Linear(3, 1)
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, inputs):
        self.calls = self.calls + 1
        hidden = self.norm(inputs)
        return self.out(hidden if inputs.sum() > 0 else -hidden)


class Words(nn.Module):
    def __init__(self, sparse):
        super().__init__()
        self.table, self.out = (
            nn.Embedding(2, 3, 0, 0.5 if sparse else None, sparse=sparse),
            nn.Linear(3, 2),
        )
        if not sparse:
            self.out.weight = self.table.weight

    def forward(self, inputs):
        return self.out(self.table((inputs > 0).long()).mean(1))[:, :1]


class Stateful(nn.Linear):
    def __init__(self):
        super().__init__(3, 1)
        self.register_buffer("level", torch.zeros(()))

    def forward(self, inputs):
        if self.training:
            self.level.data = 0.9 * self.level.data + inputs.mean()
        return super().forward(inputs) - self.level


def with_frozen_layer():
    model = small_network()
    model[0].requires_grad_(False)
    return model


def with_reused_layer():
    layer = nn.Linear(3, 3)
    return nn.Sequential(layer, nn.Tanh(), layer, nn.Linear(3, 1))


MODELS = {
    "batch norm": lambda: nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Linear(4, 1)),
    "convolution": lambda: nn.Sequential(nn.Unflatten(1, (1, 3)), nn.Conv1d(1, 1, 3), nn.Flatten()),
    "recurrent": Recurrent,
    "branching": Branching,
    "tied": lambda: Words(sparse=False),
    "sparse": lambda: Words(sparse=True),
    "assigns to data": Stateful,
    "weight norm": lambda: nn.utils.weight_norm(nn.Linear(3, 1)),
    "frozen": with_frozen_layer,
    "reused": with_reused_layer,
}


@pytest.mark.parametrize(
    ("algorithm", "make"),
    [(one, small_network) for one in ALGORITHMS]
    + [pytest.param(ATCDIGing, make, id=name) for name, make in MODELS.items()],
)
@pytest.mark.filterwarnings("ignore:.*weight_norm")
def test_a_stack_trains_like_a_list(algorithm, make):
    torch.manual_seed(0)
    model, lr = make().double(), steps_for(algorithm, N)
    models, stack = [copy_module(model) for _ in range(N)], AgentStack(model, N)
    listed, stacked = (algorithm(params, Topology.path(N), lr) for params in (models, stack))
    inputs, targets = (torch.stack(part) for part in zip(*map(batch, range(N)), strict=True))
    train(models, listed, 6)
    for _ in range(6):
        stacked.zero_grad()
        ((stack(inputs) - targets).square().mean((1, 2)).sum() / 2).backward()
        stacked.step()
    pairs = [(stack.agent(agent), models[agent]) for agent in range(N)]
    for ours, theirs in [*pairs, (stack.average(), listed.average_model(models))]:
        assert type(ours) is type(theirs)
        torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), rtol=0, atol=1e-12)
        assert_near(ours.eval()(inputs[0]).detach(), theirs.eval()(inputs[0]).detach())
    assert_near(stack.eval()(inputs)[1].detach(), models[1](inputs[1]).detach())


def test_dropout_differs_between_agents_and_stops_in_eval():
    stack, inputs = AgentStack(nn.Dropout(0.5), 2), torch.ones(2, 1, 200)
    assert not torch.equal(*stack(inputs))
    assert stack.eval()(inputs).equal(inputs)


def test_an_agent_is_a_small_independent_copy():
    stack = AgentStack(small_network(), 50)
    agent = stack.agent(3)
    assert agent[0].weight.untyped_storage().nbytes() == 12 * 8
    agent[0].weight.data.zero_()
    assert rows([stack.agent(3)]).equal(rows([small_network()]))


def test_misuse_is_named():
    stack = AgentStack(small_network(), N)
    with pytest.raises(ValueError, match=r"\[3, batch, ...\]"):
        stack(torch.zeros(5, 3))
    with pytest.raises(RuntimeError, match="shapes"):
        stack(torch.zeros(N, 5, 7, dtype=torch.float64))
    with pytest.raises(IndexError, match="no agent 3"):
        stack.agent(3)
    with pytest.raises(ValueError, match="mixes an AgentStack"):
        ATCDIGing([stack, small_network()], Topology.ring(2), 0.1)

    class Policy(nn.Module):
        def forward(self, inputs):
            return torch.distributions.Normal(inputs, 1)

    with pytest.raises(ValueError, match="type Normal"):
        AgentStack(Policy(), N)(torch.zeros(N, 1))


def test_stacks_may_come_in_groups_and_in_lists():
    body, head = AgentStack(nn.Linear(1, 1), 2), copy.deepcopy(AgentStack(nn.Linear(1, 1), 2))
    before = rows([body, head])
    ATCDIGing([body, head], Topology.ring(2), 0.1).step()
    assert rows([body, head]).equal(before)
    groups = [{"params": body.parameters(), "weight_decay": 1}, {"params": head.parameters()}]
    ATCDIGing(groups, Topology.ring(2), 0.1).step()
    assert_near(rows([body, head]), before * torch.tensor([[0.9], [1]]), 1e-6)
