"""Decentralized optimizers: a base class, and one file per algorithm."""

from dlearn.optim.atc_diging import ATCDIGing
from dlearn.optim.base import DecentralizedOptimizer
from dlearn.optim.dgd import DGD
from dlearn.optim.diging import DIGing
from dlearn.optim.extra import EXTRA
from dlearn.optim.nids import NIDS
from dlearn.optim.push_diging import PushDIGing

__all__ = ["DGD", "EXTRA", "NIDS", "ATCDIGing", "DIGing", "DecentralizedOptimizer", "PushDIGing"]
