"""Weights of 16 bits, whose updates may each be too small for them."""

import pytest
import torch

from dlearn import NIDS, AgentStack, ATCDIGing, LocalDIGing, Topology
from dlearn.tensors import from_bytes, to_bytes

pytestmark = pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
SLOPES = torch.tensor([[1.0, -2, 3], [2, 1, -1], [3, -5, 1]])  # exact in any precision


def start(dtype, algorithm=ATCDIGing, **options):
    model = torch.nn.Linear(3, 1)
    for parameter in model.parameters():
        torch.nn.init.ones_(parameter)
    stack = AgentStack(model.to(dtype), 3)
    return stack.module, algorithm(stack, Topology.path(3), 1e-4, **options)


def descend(model, optimizer, count):
    for _ in range(count):
        model.weight.grad = SLOPES[:, None].to(model.weight)
        optimizer.step()
    return model.weight.detach().clone()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"algorithm": NIDS},
        {"optimizer_class": torch.optim.AdamW},
        {"algorithm": LocalDIGing, "local_steps": 7, "optimizer_class": torch.optim.AdamW},
    ],
)
def test_a_run_is_the_rounded_run_in_float32(dtype, options):
    half, full = (descend(*start(kind, **options), 100) for kind in (dtype, torch.float32))
    assert half.equal(full.to(dtype))
    assert (half != 1).all()


def test_an_edit_counts_to_the_last_bit(dtype):
    model, optimizer = start(dtype)
    descend(model, optimizer, 5)
    model.weight.data[:, :, 0] = 0
    optimizer.param_groups[0]["lr"] = 0.0
    assert (descend(model, optimizer, 1)[:, :, 0] == 0).all()


def test_what_was_rounded_away_outlasts_a_resume_and_a_freeze(dtype):
    expected = descend(*start(dtype), 60)
    model, optimizer = start(dtype)
    for turn in range(20):
        model.bias.requires_grad_(turn % 2 == 0)
        descend(model, optimizer, 3)
        optimizer.consolidate_state_dict()
        saved = from_bytes(to_bytes(optimizer.state_dict()))
        model, optimizer = start(dtype)
        optimizer.load_state_dict(saved)
    assert model.weight.equal(expected)
