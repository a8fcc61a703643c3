"""LocalDIGing in `solve` and in the command."""

import numpy as np
import pytest
import torch
from local_support import A, B, N, optimum
from support import assert_near, summary, weights

from dlearn import LocalDIGing, Topology, solve
from dlearn.problems import Ridge

LOCAL = ["algorithm=local_diging", "agents=3", "topology=ring"]
CONVEX = [*LOCAL, "algorithm.local_steps=[8,3,5]", "algorithm.overlap=2", "topology.bits=8"]
NEURAL = [*LOCAL, "algorithm.local_steps=8", "data=digits", "problem=mlp", "partition=sorted"]


@pytest.mark.parametrize("scale", [1e-3, 1, 1e3])
def test_solve_chooses_its_steps(scale):
    problem = Ridge(scale * A, scale * B, l2=0, intercept=False)
    result = solve(problem, Topology.path(N), algorithm=LocalDIGing, tol=1e-11)
    assert result.status == "converged"
    assert_near(result.x, [optimum()] * N, 1e-10)


def test_a_solve_that_stops_in_a_round_ends_it():
    problem, lr = Ridge(A, B, l2=0, intercept=False), 0.01
    x = np.zeros((N, 3))
    for _ in range(2):
        x -= lr * problem.gradients(torch.tensor(x)).numpy()
    result = solve(problem, Topology.complete(N), algorithm=LocalDIGing, lr=lr, steps=2)
    assert_near(result.x, [x.mean(0)] * N)


def test_the_convex_command_converges(command):
    result = summary(command(*CONVEX, "partition=sorted").folder)
    assert result["status"] == "converged"
    assert result["residual"] < 1e-6


@pytest.mark.parametrize("optimizer", ["sgd", "adamw"])
def test_the_automatic_step_trains_a_network(command, optimizer):
    folder = command(*NEURAL, f"optimizer={optimizer}", "steps=150").folder
    assert summary(folder)["agents_test_accuracy"] > 0.9


@pytest.mark.parametrize("steps", [5, 8])
def test_the_saved_model_has_no_lead(command, steps):
    """The first round cannot depend on the outer momentum, but its lead would."""
    plain, led = (
        command(*NEURAL, f"steps={steps}", f"algorithm.outer_momentum={beta}").folder
        for beta in (0, 0.9)
    )
    assert weights(led).equal(weights(plain))
    assert summary(led)["gossip_rounds"] == 1
    assert summary(led)["consensus_error"] < 1e-6


@pytest.mark.parametrize("stop", [16, 21])
@pytest.mark.parametrize(
    "settings",
    [[*CONVEX, "tol=0"], [*NEURAL, "optimizer=adamw", "schedule_steps=40", "algorithm.overlap=2"]],
    ids=["convex", "neural"],
)
def test_an_extended_run_is_an_unbroken_one(command, settings, stop):
    folder, unbroken = (command(*settings, f"steps={steps}").folder for steps in (stop, 37))
    command(f"resume={folder}", "steps=37", folder=None)
    assert weights(folder).equal(weights(unbroken))
    assert {**summary(folder), "seconds": 0} == {**summary(unbroken), "seconds": 0}


def test_a_round_needs_an_end(command):
    ending = command(*LOCAL, "algorithm.local_steps=null", code=1)
    assert "nobody would call exchange()" in ending.err
