"""`lr="auto"`: a step for each agent, from its curvature and the graph's spectrum."""

import torch
from torch import Tensor

from dlearn.optim import NIDS, ATCDIGing, DecentralizedOptimizer
from dlearn.problems.base import Problem
from dlearn.topology import Topology


def auto_steps(
    problem: Problem, topology: Topology, algorithm: type[DecentralizedOptimizer]
) -> Tensor:
    L = problem._all_agents(problem.L)
    share = torch.ones_like(L) if algorithm.needs_equal_steps else (1 / L) / (1 / L).mean()
    reach = 1.0 if algorithm in (ATCDIGing, NIDS) else 0.25
    return share * reach * (1 - topology.delta) ** 0.5 / L.max()
