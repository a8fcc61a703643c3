"""Decentralized optimizers: a base class, and one file per algorithm."""

from dlearn.optim.algorithms.atc_diging import ATCDIGing
from dlearn.optim.algorithms.dgd import DGD
from dlearn.optim.algorithms.diging import DIGing
from dlearn.optim.algorithms.extra import EXTRA
from dlearn.optim.algorithms.fast_atc_diging import FastATCDIGing
from dlearn.optim.algorithms.fast_nids import FastNIDS
from dlearn.optim.algorithms.nids import NIDS
from dlearn.optim.algorithms.push_diging import PushDIGing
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
