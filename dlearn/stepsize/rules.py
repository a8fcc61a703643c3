"""Steps that are set once: given numbers and "theorem". Also the factors of `lr_spread`."""

from typing import Any

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from dlearn.errors import InputError
from dlearn.optim.settings import read_steps
from dlearn.problems.base import Problem
from dlearn.theory import guarantee
from dlearn.topology import Topology


def fixed_steps(lr: Any, problem: Problem, topology: Topology) -> Tensor:
    """One step per agent of the whole job, for any `lr` but "auto"."""
    if not isinstance(lr, str):
        return read_steps(lr, topology.n)
    if lr == "theorem":
        return read_steps(theorem_step(problem, topology), topology.n)
    raise InputError(f"lr must be 'auto', 'theorem', a number or one per agent; got {lr!r}")


def outside_theorem(topology: Topology) -> str | None:
    """Why the theorem says nothing of this network, if so."""
    network = topology._network
    if not network.static:
        return "the theorem needs a graph that does not change"
    if not network.symmetric:
        return "the theorem needs an undirected graph"
    return None


def theorem_step(problem: Problem, topology: Topology) -> float:
    """The equal step with the best guaranteed rate."""
    L, mu = (problem._all_agents(bound).numpy() for bound in (problem.L, problem.mu))
    limit = guarantee(L, mu, topology.delta, 1.0)
    if reason := outside_theorem(topology) or (None if limit.max_step else limit.reason):
        raise InputError(f"lr=theorem cannot be used, since {reason}. Use lr=auto.")

    def slowness(share: float) -> float:
        return guarantee(L, mu, topology.delta, share * limit.max_step).rate or 1.0

    best = optimize.minimize_scalar(slowness, bounds=(1e-3, 1 - 1e-6), method="bounded")
    return float(best.x) * limit.max_step


def spread_out(steps: Tensor, spread: float, redraw: bool, seed: int, step: int) -> Tensor:
    """Each step times U(1 − spread, 1 + spread). Every rank and every resumed run gets the same."""
    if not spread:
        return steps
    generator = np.random.default_rng([seed, 0x57E9, step if redraw else 0])
    return steps * torch.from_numpy(generator.uniform(1 - spread, 1 + spread, len(steps)))
