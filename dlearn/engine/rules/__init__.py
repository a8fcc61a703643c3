"""One file per update rule: its equations, what it accepts, and what `lr=auto` must know of it."""

from dlearn.engine.rules.atc_diging import ATCDIGing
from dlearn.engine.rules.dgd import DGD
from dlearn.engine.rules.diging import DIGing
from dlearn.engine.rules.extra import EXTRA
from dlearn.engine.rules.fast_atc_diging import FastATCDIGing
from dlearn.engine.rules.fast_nids import FastNIDS
from dlearn.engine.rules.local_diging import LocalDIGing
from dlearn.engine.rules.nids import NIDS
from dlearn.engine.rules.push_diging import PushDIGing

__all__ = [
    "DGD",
    "EXTRA",
    "NIDS",
    "ATCDIGing",
    "DIGing",
    "FastATCDIGing",
    "FastNIDS",
    "LocalDIGing",
    "PushDIGing",
]
