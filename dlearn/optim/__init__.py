"""The `torch.optim` contract round the engine, and the public optimizers."""

from dlearn.optim.algorithms import (
    DGD,
    EXTRA,
    NIDS,
    ATCDIGing,
    DIGing,
    FastATCDIGing,
    FastNIDS,
    PushDIGing,
)
from dlearn.optim.optimizer import DecentralizedOptimizer

__all__ = [
    "DGD",
    "EXTRA",
    "NIDS",
    "ATCDIGing",
    "DIGing",
    "DecentralizedOptimizer",
    "FastATCDIGing",
    "FastNIDS",
    "PushDIGing",
]
