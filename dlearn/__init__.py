"""Decentralized learning in PyTorch.

The names exported here, in `dlearn.problems` and in `dlearn.theory` are the public interface.
"""

from dlearn import problems, theory
from dlearn.optim import DGD, EXTRA, NIDS, ATCDIGing, DecentralizedOptimizer, DIGing, PushDIGing
from dlearn.solver.solve import solve
from dlearn.stack import AgentStack
from dlearn.topology import Topology

__all__ = [
    "DGD",
    "EXTRA",
    "NIDS",
    "ATCDIGing",
    "AgentStack",
    "DIGing",
    "DecentralizedOptimizer",
    "PushDIGing",
    "Topology",
    "problems",
    "solve",
    "theory",
]
