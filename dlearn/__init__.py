"""Decentralized learning in PyTorch.

The names exported here, in `dlearn.problems` and in `dlearn.theory` are the public interface.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

if TYPE_CHECKING:
    from dlearn import problems, theory
    from dlearn.optim import (
        DGD,
        EXTRA,
        NIDS,
        ATCDIGing,
        DecentralizedOptimizer,
        DIGing,
        FastATCDIGing,
        FastNIDS,
        PushDIGing,
    )
    from dlearn.optim.local_diging import LocalDIGing
    from dlearn.solver.newton import Newton
    from dlearn.solver.solve import solve
    from dlearn.stack import AgentStack
    from dlearn.topology import Topology
    from dlearn.transport.sites import Sites

__all__ = [
    "DGD",
    "EXTRA",
    "NIDS",
    "ATCDIGing",
    "AgentStack",
    "DIGing",
    "DecentralizedOptimizer",
    "FastATCDIGing",
    "FastNIDS",
    "LocalDIGing",
    "Newton",
    "PushDIGing",
    "Sites",
    "Topology",
    "problems",
    "solve",
    "theory",
]

_HOMES = {
    "LocalDIGing": "optim.local_diging",
    "Newton": "solver.newton",
    "Sites": "transport.sites",
    "AgentStack": "stack",
    "Topology": "topology",
    "solve": "solver.solve",
}


def __getattr__(name: str) -> Any:
    """Names load on first use, so that a command's --help need not wait for torch."""
    if name not in __all__:
        raise AttributeError(f"module 'dlearn' has no attribute {name!r}")
    if name in ("problems", "theory"):
        return import_module(f"dlearn.{name}")
    return getattr(import_module(f"dlearn.{_HOMES.get(name, 'optim')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
