"""A large model's step reuses its state's memory, and must be the same step."""

import math
import warnings

import pytest
import torch
from support import assert_near, backward, batch, copies, networks, rows, small_network, train
from torch import nn, optim

from dlearn import AgentStack, ATCDIGing, Topology
from dlearn.mixing import local
from dlearn.optim import in_place
from dlearn.tensors import from_bytes, to_bytes

RING = Topology.ring(4)
TOPOLOGIES = {
    **{name: one for name, one in networks(4).items() if "directed" not in name},
    "4 bits": RING.compressed(4),
    "8 bits, failing": RING.with_link_failures(0.3).compressed(8),
    "lost messages": RING.with_message_loss(0.3),
}


@pytest.fixture
def both_ways(monkeypatch):
    """Runs a function with the ordinary step and then in place, and compares its results."""

    def compare(run, tolerance=1e-12):
        expected, advance, calls = run(), in_place.advance, []
        monkeypatch.setattr(in_place, "MIN_WIDTH", 1)
        monkeypatch.setattr(local, "PIECE", 20)
        monkeypatch.setattr(in_place, "advance", lambda *given: calls.append(advance(*given)))
        assert_near(run(), expected, tolerance)
        assert calls

    return compare


@pytest.mark.parametrize("name", TOPOLOGIES)
def test_on_any_network(both_ways, name):
    def run():
        models = copies(small_network(), 4)
        optimizer = ATCDIGing(models, TOPOLOGIES[name], 0.01, optimizer_class=optim.AdamW)
        train(models, optimizer, 8)
        return [*rows(models).flatten(), optimizer.state_dict()["state"]["header"]["bytes_sent"]]

    both_ways(run)


@pytest.mark.parametrize("max_grad_norm", [None, 0.3])
@pytest.mark.parametrize(
    "options",
    [
        {"optimizer_class": optim.AdamW},
        {"optimizer_class": optim.Adam, "foreach": True, "weight_decay": 0.1, "maximize": True},
        # This one writes to its gradient.
        {"optimizer_class": optim.SGD, "momentum": 0.9, "nesterov": True, "foreach": True},
    ],
)
def test_through_a_freeze_a_resume_and_a_bad_batch(both_ways, options, max_grad_norm):
    def run():
        models = copies(small_network(), 4)
        optimizer = ATCDIGing(models, RING, 0.01, max_grad_norm=max_grad_norm, **options)
        for frozen in (False, True, False):
            for model in models:
                model[0].requires_grad_(not frozen)
            train(models, optimizer, 3)
            optimizer.load_state_dict(from_bytes(to_bytes(optimizer.state_dict())))
            models[2][2].bias.grad[0] = math.nan
            with pytest.raises(FloatingPointError, match="agent 2"):
                optimizer.step()
        return rows(models)

    both_ways(run)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_with_a_stack(both_ways, dtype):
    inputs, targets = (torch.stack(p).to(dtype) for p in zip(*map(batch, range(4)), strict=True))

    def run():
        stack = AgentStack(small_network().to(dtype), 4)
        optimizer = ATCDIGing(stack, RING, 0.01, optimizer_class=optim.AdamW, max_grad_norm=0.5)
        for _ in range(5):
            optimizer.zero_grad()
            (stack(inputs) - targets).square().mean().backward()
            optimizer.step()
        return rows(map(stack.agent, range(4))).float()

    both_ways(run, 1e-6)


def test_clipped_gradients_are_still_noticed(both_ways):
    def run():
        models = copies(small_network(), 4)
        optimizer = ATCDIGing(models, RING, 0.05, optimizer_class=optim.AdamW)
        with warnings.catch_warnings(record=True, action="always") as caught:
            for _ in range(6):
                optimizer.zero_grad()
                backward(models)
                nn.utils.clip_grad_norm_(models[3].parameters(), 0.25)
                optimizer.step()
        assert "agent 3 keeps the norm 0.25" in str(caught[0].message)
        return rows(models)

    both_ways(run)
