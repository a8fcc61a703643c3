"""No real GPU is used here: fake_gpu.py holds the code to a GPU's rules."""

import pytest
import torch
from fake_gpu import fake_gpu
from gpu_runs import RUNS, Run
from support import assert_near, small_network, weights

from dlearn import AgentStack, ATCDIGing, Topology
from dlearn.optim import in_place
from dlearn.tensors import from_bytes, to_bytes


def test_the_rules_are_enforced():
    with fake_gpu("mps") as gpu:
        x = torch.ones(3).to("mps")
        for fault in (x.numpy, x.double, lambda: x + torch.ones(3), lambda: torch.ones(3)[x > 0]):
            with pytest.raises((TypeError, RuntimeError), match=r"NumPy|float64|two devices"):
                fault()
        gpu.waits.clear()
        assert (x * 2).sum().item() == 6
        assert x.cpu().tolist() == x.tolist()
        assert len(gpu.waits) == 3


def check(name, device, **options):
    expected = Run(name, "cpu", **options)
    expected.steps(6)
    with fake_gpu(device) as gpu:
        run = Run(name, device, **options)
        run.steps(3)
        run.optimizer.consolidate_state_dict()
        saved, run = to_bytes(run.optimizer.state_dict()), Run(name, device, **options)
        run.optimizer.load_state_dict(from_bytes(saved))
        waits = run.steps(3, gpu)
        assert_near(run.result(), expected.result(), 1e-6)
        assert run.optimizer.average_model(run.models)[0].weight.device == gpu.device
        assert run.optimizer.consensus_error() == pytest.approx(
            expected.optimizer.consensus_error(), rel=1e-3
        )
    if device == "cuda":
        assert len(waits) == 1, waits


@pytest.mark.parametrize("name", RUNS)
def test_each_algorithm_resumes_to_the_hosts_result_and_waits_once_in_a_step(name):
    check(name, "cuda")


@pytest.mark.parametrize("name", ["AdamW", "FastNIDS", "4 bits", "LocalDIGing, AdamW"])
def test_without_float64(name):
    check(name, "mps")


def test_a_large_model_in_half_precision(monkeypatch):
    monkeypatch.setattr(in_place, "MIN_WIDTH", 1)
    check("AdamW", "cuda", dtype=torch.bfloat16)


def test_a_stack_and_the_repair_of_rounding_errors():
    def run(device):
        stack = AgentStack(small_network().float(), 4).to(device)
        optimizer = ATCDIGing(stack, Topology.ring(4), 0.05)
        for _ in range(2):
            stack(torch.arange(24.0).view(4, 2, 3).to(device)).sum().backward()
            optimizer.step()
        optimizer.prepared_engine().rebalance()
        return stack.average()[0].weight.detach().cpu()

    with fake_gpu("mps"):
        actual = run("mps")
    assert_near(actual, run("cpu"), 1e-6)


@pytest.mark.parametrize(
    ("device", "settings"),
    [
        ("cuda", ["problem=mlp", "optimizer=adamw"]),
        ("mps", ["problem=mlp"]),
        ("cuda", []),
        ("cuda", ["algorithm=newton"]),
    ],
)
def test_the_command(command, device, settings):
    settings = [*settings, "data=breast_cancer", "topology=ring", "agents=3", "steps=8"]
    expected = weights(command(*settings).folder)
    with fake_gpu(device):
        folder = command(*settings, f"device={device}").folder
    assert_near(weights(folder), expected, 1e-5)
